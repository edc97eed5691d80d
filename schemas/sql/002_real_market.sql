-- Format version 2.

-- Submissions count in the order in which they arrived, and can be late or set aside.

ALTER TABLE submissions ADD COLUMN arrived_at TIMESTAMPTZ;
ALTER TABLE submissions ADD COLUMN late_reason TEXT;
ALTER TABLE submissions ADD COLUMN voided_at TIMESTAMPTZ;
ALTER TABLE submissions ADD COLUMN void_reason TEXT;
UPDATE submissions SET arrived_at = (
    SELECT max(received_at) FROM submissions e WHERE e.submission_id <= submissions.submission_id
);
COMMENT ON COLUMN submissions.status IS 'accepted, refused or void.';
COMMENT ON COLUMN submissions.arrived_at IS 'When it came. received_at is when it was read.';
COMMENT ON COLUMN submissions.late_reason IS 'Why the operator took it after gate_close.';

ALTER TABLE runs ADD COLUMN starting_state TEXT;
COMMENT ON COLUMN runs.starting_state IS 'Where the state of units at midnight came from.';
CREATE OR REPLACE VIEW current_runs AS SELECT * FROM runs WHERE is_current;
