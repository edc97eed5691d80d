-- Format version 4.

-- A store's final_mwh can give way. The new column comes last.

ALTER TABLE storage_schedules ADD COLUMN lowered_final_mwh DOUBLE;
ALTER TABLE baseline_storage_schedules ADD COLUMN lowered_final_mwh DOUBLE;
COMMENT ON COLUMN storage_schedules.lowered_final_mwh
    IS 'MWh that stood in the place of final_mwh on this day. NULL if it did not give way.';

CREATE OR REPLACE VIEW current_storage_schedules AS SELECT * FROM storage_schedules
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
COMMENT ON VIEW current_storage_schedules IS 'For the current run of each date.';
