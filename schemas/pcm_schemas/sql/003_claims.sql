-- Format version 3.

-- The cap is a share of the baseline's bid cost.

ALTER TABLE runs ADD COLUMN baseline_bid_cost DECIMAL(24, 2);
ALTER TABLE baseline_runs ADD COLUMN baseline_bid_cost DECIMAL(24, 2);
COMMENT ON COLUMN runs.baseline_bid_cost IS '$ of bid cost under bcm.';
COMMENT ON COLUMN runs.max_cost_rise
    IS 'The cap on the rise in total cost, as a share of baseline_bid_cost.';

-- A run is held to the rules that it was cleared under. Only version 1 kept no starting_state.

ALTER TABLE runs ADD COLUMN rules_version INTEGER;
ALTER TABLE baseline_runs ADD COLUMN rules_version INTEGER DEFAULT 2;
COMMENT ON COLUMN runs.rules_version IS 'The version of the rules that it was cleared under.';

UPDATE runs SET
    baseline_bid_cost = (SELECT b.bid_cost FROM baseline_runs b WHERE b.run_id = runs.run_id),
    rules_version = CASE WHEN starting_state IS NULL THEN 1 ELSE 2 END;

-- Views. New columns come last.

CREATE OR REPLACE VIEW current_runs AS SELECT * FROM runs WHERE is_current;
COMMENT ON VIEW current_runs IS 'For the current run of each date.';

CREATE OR REPLACE VIEW frontier_results AS
    SELECT frontier_id, r.trade_date, run_id, pricing, uplift, max_cost_rise, payment,
        baseline_consumer_cost - payment - unserved_value - shortage_cost AS saving,
        bid_cost + unserved_value + shortage_cost - baseline_total_cost AS cost_rise,
        baseline_consumer_cost, baseline_total_cost, baseline_bid_cost
    FROM frontiers JOIN runs r USING (run_id);
COMMENT ON VIEW frontier_results IS 'The saving and the rise in total cost at each cap.';

-- Processors round differently, which can lead the search elsewhere.

COMMENT ON COLUMN runs.hit_time_limit
    IS 'If false, the same inputs give the same result on the same machine.';
