-- Format version 5.

-- A receipt says when its file arrived, and what that changed.

ALTER TABLE submissions ADD COLUMN arrived_by TIMESTAMPTZ;
ALTER TABLE submissions ADD COLUMN changes TEXT[] DEFAULT [];
COMMENT ON COLUMN submissions.arrived_by
    IS 'The time of arrival that gate_close judged. NULL if an earlier release took the file.';
COMMENT ON COLUMN submissions.changes IS 'What it changed when it was accepted.';

-- The saving is the fall in consumer cost. New columns come last.

CREATE VIEW savings AS
    SELECT *, saving / nullif(abs(baseline_consumer_cost), 0) AS saving_share,
        cost_rise / nullif(abs(baseline_bid_cost), 0) AS cost_rise_share
    FROM (
        SELECT run_id, trade_date, max_cost_rise,
            baseline_consumer_cost - (baseline_total_cost - baseline_bid_cost) AS baseline_payment,
            payment, baseline_consumer_cost, baseline_bid_cost,
            baseline_consumer_cost - payment - unserved_value - shortage_cost AS saving,
            bid_cost + unserved_value + shortage_cost - baseline_total_cost AS cost_rise
        FROM runs WHERE baseline_consumer_cost IS NOT NULL
    );
COMMENT ON VIEW savings IS 'Each pcm run''s fall in consumer cost, and rise in total cost.';
CREATE VIEW current_savings AS SELECT * FROM savings
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
COMMENT ON VIEW current_savings IS 'For the current run of each date.';

CREATE OR REPLACE VIEW frontier_results AS
    SELECT frontier_id, r.trade_date, run_id, pricing, uplift, r.max_cost_rise, r.payment, saving,
        cost_rise, r.baseline_consumer_cost, baseline_total_cost, r.baseline_bid_cost,
        hit_time_limit
    FROM frontiers JOIN runs r USING (run_id) JOIN savings USING (run_id);
COMMENT ON VIEW frontier_results IS 'The saving and the rise in total cost at each cap.';

CREATE OR REPLACE VIEW comparison_results AS
    WITH compared AS (
        SELECT c.comparison_id, r.*, r.unserved_value + r.shortage_cost AS unmet,
            t.* EXCLUDE (run_id)
        FROM comparisons c JOIN runs r USING (run_id)
        LEFT JOIN (
            SELECT run_id, sum(energy) AS energy, sum(reserve) AS reserve, sum(startup) AS startup,
                sum(no_load) AS no_load, sum(make_whole) AS make_whole
            FROM participant_totals GROUP BY run_id
        ) t USING (run_id)
    )
    SELECT c.comparison_id, c.trade_date, c.run_id, c.mechanism, c.pricing, c.status, c.payment,
        c.energy, c.reserve, c.startup, c.no_load, c.make_whole, c.netted_payment, c.bid_cost,
        c.congestion_rent, c.lost_opportunity_cost, c.gap, c.solve_seconds, c.hit_time_limit,
        same.payment - c.payment AS saving_same_rule,
        c.bid_cost - same.bid_cost AS bid_cost_rise_same_rule,
        today.payment - c.payment AS saving_today,
        today.netted_payment - c.netted_payment AS netted_saving_today,
        c.bid_cost - today.bid_cost AS bid_cost_rise_today,
        c.unserved_value, c.shortage_cost, c.max_cost_rise,
        today.netted_payment - c.payment AS saving_against_practice,
        today.netted_payment + today.unmet - c.payment - c.unmet AS consumer_cost_below_practice,
        c.bid_cost + c.unmet - today.bid_cost - today.unmet AS total_cost_above_practice
    FROM compared c
    LEFT JOIN compared same ON (same.comparison_id, same.trade_date, same.mechanism, same.pricing)
        = (c.comparison_id, c.trade_date, 'bcm', c.pricing)
    LEFT JOIN compared today ON (today.comparison_id, today.trade_date) = (c.comparison_id, c.trade_date)
        AND today.mechanism = 'bcm' AND today.pricing = 'dual';
COMMENT ON VIEW comparison_results IS 'Compared runs. Today is bcm with dual; a saving below 0 costs more.';
COMMENT ON COLUMN comparison_results.saving_against_practice
    IS '$ below the netted payment of bcm with dual prices. It leaves out what is unserved.';
COMMENT ON COLUMN comparison_results.consumer_cost_below_practice
    IS '$ of saving against today''s practice.';
COMMENT ON COLUMN comparison_results.total_cost_above_practice
    IS '$ of cost rise against today''s practice.';
