-- Format version 13.

-- A day that has begun keeps the dates by which its submissions lapsed.

CREATE TABLE kept_dates (
    trade_date DATE NOT NULL, kind TEXT NOT NULL, id TEXT NOT NULL, participant TEXT,
    from_date DATE, to_date DATE
);
COMMENT ON TABLE kept_dates
    IS 'The rows of each unit and line that had dates when the day was last cleared.';
COMMENT ON COLUMN kept_dates.kind IS 'unit, which includes storage, or line, which includes DC lines.';

INSERT INTO kept_dates
    SELECT * FROM (SELECT trade_date FROM publications EXCEPT SELECT trade_date FROM closed_days), (
        FROM (
            SELECT 'unit' AS kind, unit AS id, participant, from_date, to_date FROM market_units
            UNION ALL SELECT 'unit', unit, participant, from_date, to_date FROM market_storage
            UNION ALL SELECT 'line', line, NULL, from_date, to_date FROM market_lines
            UNION ALL SELECT 'line', dc_line, NULL, from_date, to_date FROM market_dc_lines
        ) QUALIFY count(coalesce(from_date, to_date)) OVER (PARTITION BY kind, id) > 0
    );

-- A day whose run has another owner than these rows was cleared before they were written.
DELETE FROM kept_dates k WHERE kind = 'unit' AND EXISTS (
    FROM current_runs r JOIN (FROM input_units UNION ALL BY NAME FROM input_storage) u USING (input_hash)
    WHERE r.trade_date = k.trade_date AND u.unit = k.id AND NOT EXISTS (
        FROM kept_dates d
        WHERE (d.trade_date, d.kind, d.id, d.participant) = (r.trade_date, 'unit', u.unit, u.participant)
            AND d.trade_date BETWEEN coalesce(d.from_date, d.trade_date) AND coalesce(d.to_date, d.trade_date)
    )
);
