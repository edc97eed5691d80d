-- Format version 8.

-- A day can look past midnight. The new columns come last.

ALTER TABLE input_settings ADD COLUMN look_ahead_hours BIGINT DEFAULT 0;
ALTER TABLE runs ADD COLUMN next_date_hash TEXT;
ALTER TABLE baseline_runs ADD COLUMN next_date_hash TEXT;
COMMENT ON COLUMN runs.next_date_hash
    IS 'The input_hash of the next date''s data as the plan had it. NULL if it had none.';
CREATE OR REPLACE VIEW current_runs AS SELECT * FROM runs WHERE is_current;
COMMENT ON VIEW current_runs IS 'For the current run of each date.';

CREATE TABLE handovers (
    run_id BIGINT NOT NULL, trade_date DATE NOT NULL, unit TEXT NOT NULL, is_on BOOLEAN,
    hours_owed BIGINT, stored_mwh DOUBLE
);
COMMENT ON TABLE handovers IS 'With look-ahead: how the plan has each unit and store end the day.';
COMMENT ON COLUMN handovers.is_on IS 'In the last hour. NULL for a store.';
COMMENT ON COLUMN handovers.hours_owed
    IS 'The most hours of minimum up or down time that it may owe the next day. NULL for a store.';
COMMENT ON COLUMN handovers.stored_mwh IS 'MWh in the place of a store''s final_mwh. Else NULL.';
CREATE VIEW current_handovers AS SELECT * FROM handovers
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
COMMENT ON VIEW current_handovers IS 'For the current run of each date.';
CREATE TABLE baseline_handovers AS FROM handovers LIMIT 0;
COMMENT ON TABLE baseline_handovers IS 'For the baseline of the pcm run run_id.';

CREATE TABLE market_faults (
    trade_date DATE NOT NULL, has_load BOOLEAN NOT NULL, has_bids BOOLEAN NOT NULL,
    number BIGINT NOT NULL, file TEXT NOT NULL, cause TEXT NOT NULL, "row" BIGINT, field TEXT
);
COMMENT ON TABLE market_faults
    IS 'With look-ahead: the faults for which a date of the folder is set aside.';
