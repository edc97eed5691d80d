-- With approval, a run waits for the operator before it is released.

CREATE TABLE approvals (
    publication_id BIGINT NOT NULL, trade_date DATE NOT NULL, run_id BIGINT NOT NULL,
    approved_at TIMESTAMPTZ NOT NULL, approved_by TEXT NOT NULL
);
COMMENT ON TABLE approvals IS 'Each run that the operator approved for release.';
COMMENT ON COLUMN approvals.publication_id
    IS 'What it holds for. A run that becomes current again needs a new approval.';
COMMENT ON COLUMN approvals.approved_by IS 'The account that gave it.';

-- A day that is forced final can still show an earlier run, which is not the final one.

CREATE OR REPLACE VIEW released_runs AS
    SELECT r.*, released_at,
        coalesce(r.run_id = c.run_id OR r.created_at > c.closed_at, false) AS is_final
    FROM runs r JOIN releases USING (run_id) LEFT JOIN closed_days c ON c.trade_date = r.trade_date
    WHERE ended_at IS NULL;
COMMENT ON VIEW released_runs IS 'The run of each date whose prices are public.';
