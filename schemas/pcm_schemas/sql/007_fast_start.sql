-- Format version 7.

-- Fast-start units can set the price, in a pricing run. The new column comes last.

ALTER TABLE market_units ADD COLUMN fast_start BOOLEAN DEFAULT false;
ALTER TABLE input_units ADD COLUMN fast_start BOOLEAN DEFAULT false;
COMMENT ON COLUMN runs.pricing IS 'candidate, dual or fast_start.';

CREATE TABLE pricing_dispatch (
    run_id BIGINT NOT NULL, trade_date DATE NOT NULL, hour INTEGER NOT NULL,
    interval_start TIMESTAMPTZ NOT NULL, kind TEXT NOT NULL, name TEXT NOT NULL, bus TEXT,
    mw DOUBLE NOT NULL
);
COMMENT ON TABLE pricing_dispatch
    IS 'Under fast_start: each MW of the pricing run that differs from the real dispatch.';
COMMENT ON COLUMN pricing_dispatch.kind
    IS 'energy, charge, a reserve product, served, shed, surplus or dc_flow.';
COMMENT ON COLUMN pricing_dispatch.name IS 'The unit, store, buyer, bus or DC line.';
COMMENT ON COLUMN pricing_dispatch.bus IS 'Of a buyer. Else NULL.';
CREATE VIEW current_pricing_dispatch AS SELECT * FROM pricing_dispatch
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
COMMENT ON VIEW current_pricing_dispatch IS 'For the current run of each date.';
CREATE TABLE baseline_pricing_dispatch AS FROM pricing_dispatch LIMIT 0;
COMMENT ON TABLE baseline_pricing_dispatch IS 'For the baseline of the pcm run run_id.';

-- A line that only the pricing run fills has a shadow price, and so a rent.

CREATE OR REPLACE VIEW binding_lines AS
    SELECT *, shadow_price * flow_mw + 0 AS rent FROM line_flows
    WHERE abs(flow_mw) >= limit_mw - 0.001 OR shadow_price <> 0;
COMMENT ON TABLE binding_limits
    IS 'Each limit reached, really or in a pricing run: of a line, under a contingency, or of an interface.';
COMMENT ON VIEW binding_lines IS 'Lines at their limit or with a shadow price, and their rent.';

-- Today's practice may have either price rule.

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
        AND today.mechanism = 'bcm' AND today.pricing = replace(c.pricing, 'candidate', 'dual');
COMMENT ON VIEW comparison_results
    IS 'Compared runs. Today is bcm with the same prices, or dual ones for candidate. A saving below 0 costs more.';
COMMENT ON COLUMN comparison_results.saving_against_practice
    IS '$ below the netted payment of today''s bcm. It leaves out what is unserved.';
COMMENT ON COLUMN comparison_results.consumer_cost_below_practice
    IS '$ of saving against today''s practice.';
COMMENT ON COLUMN comparison_results.total_cost_above_practice
    IS '$ of cost rise against today''s practice.';
