-- Format version 13.

-- A day that has begun keeps the dates by which its submissions lapsed.

CREATE TABLE kept_dates (
    trade_date DATE NOT NULL, kind TEXT NOT NULL, id TEXT NOT NULL, participant TEXT,
    from_date DATE, to_date DATE
);
COMMENT ON TABLE kept_dates
    IS 'The rows of each unit and line that had dates when the day''s last run was published.';
COMMENT ON COLUMN kept_dates.kind IS 'unit, which includes storage, or line, which includes DC lines.';
