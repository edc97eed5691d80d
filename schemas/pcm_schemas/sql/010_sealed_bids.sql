-- Format version 10.

-- Of a refused file, only its hash, size and first lines are kept.

ALTER TABLE submissions ADD COLUMN size_bytes BIGINT;
ALTER TABLE submissions ADD COLUMN first_lines TEXT;
COMMENT ON COLUMN submissions.content IS 'The file, byte for byte, unless it was refused.';
COMMENT ON COLUMN submissions.size_bytes IS 'NULL if an earlier release took the file.';
COMMENT ON COLUMN submissions.first_lines IS 'How a refused file began.';

-- A day can lose its current run, and a revision says if its rules are new.

ALTER TABLE publications ADD COLUMN withdrawn_at TIMESTAMPTZ;
ALTER TABLE publications ADD COLUMN changed_rules TEXT;
COMMENT ON COLUMN publications.withdrawn_at
    IS 'When the day lost its load or its bids, and with them this current run.';
COMMENT ON COLUMN publications.changed_rules
    IS 'How its mechanism, rules, settings or standing data differ from those of the revision before it.';

-- A day that has begun keeps the offer of a retired unit, unless that offer is void.

CREATE TABLE void_rows (submission_id BIGINT NOT NULL, trade_date DATE NOT NULL, digest TEXT NOT NULL);
COMMENT ON TABLE void_rows
    IS 'A hash of each unit''s offer and each line''s outages that a void took out of a day.';

-- Participants and the public see only released runs.

CREATE TABLE releases (
    trade_date DATE NOT NULL, run_id BIGINT NOT NULL, released_at TIMESTAMPTZ NOT NULL,
    ended_at TIMESTAMPTZ
);
COMMENT ON TABLE releases IS 'Each run that was made public.';
COMMENT ON COLUMN releases.ended_at
    IS 'When a later release took its place, or its day lost its current run. NULL while it stands.';
INSERT INTO releases SELECT trade_date, run_id, closed_at, NULL FROM closed_days;
CREATE VIEW released_runs AS
    SELECT r.*, released_at, r.trade_date IN (SELECT trade_date FROM closed_days) AS is_final
    FROM runs r JOIN releases USING (run_id) WHERE ended_at IS NULL;
COMMENT ON VIEW released_runs IS 'The run of each date whose prices are public.';
