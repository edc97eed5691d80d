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

-- New columns of the inputs. Their defaults are what earlier inputs meant.

ALTER TABLE market_buses ADD COLUMN latitude DOUBLE;
ALTER TABLE market_buses ADD COLUMN longitude DOUBLE;
ALTER TABLE input_buses ADD COLUMN latitude DOUBLE;
ALTER TABLE input_buses ADD COLUMN longitude DOUBLE;
ALTER TABLE market_lines ADD COLUMN emergency_mw DOUBLE;
ALTER TABLE market_lines ADD COLUMN phase_shift_deg DOUBLE DEFAULT 0;
ALTER TABLE input_lines ADD COLUMN emergency_mw DOUBLE;
ALTER TABLE input_lines ADD COLUMN phase_shift_deg DOUBLE DEFAULT 0;
ALTER TABLE market_reserve ADD COLUMN product TEXT DEFAULT 'reserve';
ALTER TABLE market_reserve ADD COLUMN zone TEXT;
ALTER TABLE input_reserve ADD COLUMN product TEXT DEFAULT 'reserve';
ALTER TABLE input_reserve ADD COLUMN zone TEXT;
ALTER TABLE submitted_reserve ADD COLUMN product TEXT DEFAULT 'reserve';
ALTER TABLE submitted_reserve ADD COLUMN zone TEXT;
ALTER TABLE input_settings ADD COLUMN uplift TEXT DEFAULT 'hourly';
ALTER TABLE input_settings ADD COLUMN n_minus_1 BOOLEAN DEFAULT false;
ALTER TABLE input_settings ADD COLUMN load_shed_price DOUBLE;
ALTER TABLE input_settings ADD COLUMN surplus_price DOUBLE;
ALTER TABLE input_settings ADD COLUMN reserve_shortage_price DOUBLE;
ALTER TABLE input_settings ADD COLUMN overload_price DOUBLE;

-- New inputs.

CREATE TABLE market_dc_lines (
    dc_line TEXT NOT NULL, from_bus TEXT NOT NULL, to_bus TEXT NOT NULL, limit_mw DOUBLE,
    file TEXT NOT NULL, "row" BIGINT NOT NULL
);
CREATE TABLE input_dc_lines AS
    SELECT NULL::TEXT AS input_hash, * EXCLUDE (file, "row") FROM market_dc_lines;
COMMENT ON TABLE market_dc_lines IS 'The dc_lines file as last read.';
COMMENT ON TABLE input_dc_lines IS 'The DC lines that a run used. Join on input_hash.';

CREATE TABLE market_contingencies (
    contingency TEXT NOT NULL, line TEXT NOT NULL, file TEXT NOT NULL, "row" BIGINT NOT NULL
);
CREATE TABLE input_contingencies AS
    SELECT NULL::TEXT AS input_hash, * EXCLUDE (file, "row") FROM market_contingencies;
COMMENT ON TABLE market_contingencies IS 'The contingencies file as last read.';
COMMENT ON TABLE input_contingencies IS 'The contingencies that a run used. Join on input_hash.';

CREATE TABLE market_interfaces (
    interface TEXT NOT NULL, line TEXT NOT NULL, weight DOUBLE NOT NULL, limit_mw DOUBLE,
    reverse_limit_mw DOUBLE, file TEXT NOT NULL, "row" BIGINT NOT NULL
);
CREATE TABLE input_interfaces AS
    SELECT NULL::TEXT AS input_hash, * EXCLUDE (file, "row") FROM market_interfaces;
COMMENT ON TABLE market_interfaces IS 'The interfaces file as last read.';
COMMENT ON TABLE input_interfaces IS 'The interfaces that a run used. Join on input_hash.';

CREATE TABLE market_storage (
    unit TEXT NOT NULL, bus TEXT NOT NULL, capacity_mwh DOUBLE NOT NULL,
    discharge_mw DOUBLE NOT NULL, charge_mw DOUBLE, charge_efficiency DOUBLE NOT NULL,
    discharge_efficiency DOUBLE NOT NULL, initial_mwh DOUBLE NOT NULL, final_mwh DOUBLE,
    participant TEXT, file TEXT NOT NULL, "row" BIGINT NOT NULL
);
CREATE TABLE input_storage AS
    SELECT NULL::TEXT AS input_hash, * EXCLUDE (file, "row") FROM market_storage;
COMMENT ON TABLE market_storage IS 'The storage file as last read.';
COMMENT ON TABLE input_storage IS 'The storage that a run used. Join on input_hash.';

CREATE TABLE market_demand_bids (
    trade_date DATE NOT NULL, bus TEXT NOT NULL, mw DOUBLE NOT NULL, price DOUBLE NOT NULL,
    hour BIGINT, participant TEXT NOT NULL, file TEXT NOT NULL, "row" BIGINT NOT NULL
);
CREATE TABLE input_demand_bids AS
    SELECT NULL::TEXT AS input_hash, * EXCLUDE (file, "row") FROM market_demand_bids;
COMMENT ON TABLE market_demand_bids IS 'The demand_bids file as last read.';
COMMENT ON TABLE input_demand_bids IS 'The demand bids that a run used. Join on input_hash.';
CREATE TABLE submitted_demand_bids AS
    SELECT NULL::BIGINT AS submission_id, * FROM market_demand_bids;
COMMENT ON TABLE submitted_demand_bids IS 'The demand bids of accepted submissions.';

CREATE TABLE market_outages (
    trade_date DATE NOT NULL, line TEXT NOT NULL, hour BIGINT, derated_mw DOUBLE,
    file TEXT NOT NULL, "row" BIGINT NOT NULL
);
CREATE TABLE input_outages AS
    SELECT NULL::TEXT AS input_hash, * EXCLUDE (file, "row") FROM market_outages;
COMMENT ON TABLE market_outages IS 'The outages file as last read.';
COMMENT ON TABLE input_outages IS 'The outages that a run used. Join on input_hash.';
CREATE TABLE submitted_outages AS
    SELECT NULL::BIGINT AS submission_id, * FROM market_outages;
COMMENT ON TABLE submitted_outages IS 'The outages of accepted submissions.';

-- New results.

ALTER TABLE runs ADD COLUMN starting_state TEXT;
COMMENT ON COLUMN runs.starting_state IS 'Where the state of units at midnight came from.';
ALTER TABLE runs ADD COLUMN unserved_value DECIMAL(24, 2) DEFAULT 0;
COMMENT ON COLUMN runs.unserved_value IS '$ that buyers bid for what they were not served.';
ALTER TABLE runs ADD COLUMN shortage_cost DECIMAL(24, 2) DEFAULT 0;
COMMENT ON COLUMN runs.shortage_cost IS '$ of shortages at their prices.';
ALTER TABLE runs ADD COLUMN uplift TEXT DEFAULT 'hourly';
COMMENT ON COLUMN runs.uplift IS 'hourly or daily.';
ALTER TABLE runs ADD COLUMN max_cost_rise DOUBLE;
COMMENT ON COLUMN runs.max_cost_rise IS 'The cap on the rise in total cost, as a share.';
ALTER TABLE runs ADD COLUMN baseline_total_cost DECIMAL(24, 2);
COMMENT ON COLUMN runs.baseline_total_cost
    IS '$ of bid cost, unserved value and shortage cost under bcm.';
ALTER TABLE runs ADD COLUMN baseline_consumer_cost DECIMAL(24, 2);
COMMENT ON COLUMN runs.baseline_consumer_cost
    IS '$ of payment, unserved value and shortage cost under bcm.';
ALTER TABLE runs ADD COLUMN started_from_run_id BIGINT;
COMMENT ON COLUMN runs.started_from_run_id IS 'The run that this rerun started from.';
CREATE OR REPLACE VIEW current_runs AS SELECT * FROM runs WHERE is_current;
COMMENT ON VIEW current_runs IS 'For the current run of each date.';

CREATE TABLE storage_schedules (
    run_id BIGINT NOT NULL, trade_date DATE NOT NULL, hour INTEGER NOT NULL,
    interval_start TIMESTAMPTZ NOT NULL, unit TEXT NOT NULL, charge_mw DOUBLE NOT NULL,
    discharge_mw DOUBLE NOT NULL, stored_mwh DOUBLE NOT NULL, bid_cost DOUBLE NOT NULL
);
COMMENT ON TABLE storage_schedules
    IS 'Every storage unit in every hour. stored_mwh is at the end of the hour.';
CREATE VIEW current_storage_schedules AS SELECT * FROM storage_schedules
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
COMMENT ON VIEW current_storage_schedules IS 'For the current run of each date.';

CREATE TABLE demand_awards (
    run_id BIGINT NOT NULL, trade_date DATE NOT NULL, hour INTEGER NOT NULL,
    interval_start TIMESTAMPTZ NOT NULL, participant TEXT NOT NULL, bus TEXT NOT NULL,
    served_mw DOUBLE NOT NULL
);
COMMENT ON TABLE demand_awards IS 'Every buyer in every hour.';
CREATE VIEW current_demand_awards AS SELECT * FROM demand_awards
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
COMMENT ON VIEW current_demand_awards IS 'For the current run of each date.';

CREATE TABLE reserve_awards (
    run_id BIGINT NOT NULL, trade_date DATE NOT NULL, hour INTEGER NOT NULL,
    interval_start TIMESTAMPTZ NOT NULL, unit TEXT NOT NULL, product TEXT NOT NULL,
    mw DOUBLE NOT NULL, price DOUBLE NOT NULL
);
COMMENT ON TABLE reserve_awards IS 'Each award above 0 MW, and the $/MW that it is paid.';
CREATE VIEW current_reserve_awards AS SELECT * FROM reserve_awards
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
COMMENT ON VIEW current_reserve_awards IS 'For the current run of each date.';

CREATE TABLE reserve_requirements (
    run_id BIGINT NOT NULL, trade_date DATE NOT NULL, hour INTEGER NOT NULL,
    interval_start TIMESTAMPTZ NOT NULL, product TEXT NOT NULL, zone TEXT,
    requirement_mw DOUBLE NOT NULL, shadow_price DOUBLE NOT NULL
);
COMMENT ON TABLE reserve_requirements
    IS 'requirement_mw includes better products. A NULL zone is the system.';
CREATE VIEW current_reserve_requirements AS SELECT * FROM reserve_requirements
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
COMMENT ON VIEW current_reserve_requirements IS 'For the current run of each date.';

CREATE TABLE dc_flows (
    run_id BIGINT NOT NULL, trade_date DATE NOT NULL, hour INTEGER NOT NULL,
    interval_start TIMESTAMPTZ NOT NULL, dc_line TEXT NOT NULL, flow_mw DOUBLE NOT NULL,
    limit_mw DOUBLE
);
COMMENT ON TABLE dc_flows IS 'Every DC line in every hour.';
CREATE VIEW current_dc_flows AS SELECT * FROM dc_flows
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
COMMENT ON VIEW current_dc_flows IS 'For the current run of each date.';

CREATE TABLE binding_limits (
    run_id BIGINT NOT NULL, trade_date DATE NOT NULL, hour INTEGER NOT NULL,
    interval_start TIMESTAMPTZ NOT NULL, kind TEXT NOT NULL, name TEXT NOT NULL, contingency TEXT,
    flow_mw DOUBLE NOT NULL, limit_mw DOUBLE NOT NULL, shadow_price DOUBLE NOT NULL
);
COMMENT ON TABLE binding_limits
    IS 'Each limit reached: of a line, under a contingency, or of an interface.';
CREATE VIEW current_binding_limits AS SELECT * FROM binding_limits
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
COMMENT ON VIEW current_binding_limits IS 'For the current run of each date.';

CREATE TABLE shortages (
    run_id BIGINT NOT NULL, trade_date DATE NOT NULL, hour INTEGER NOT NULL,
    interval_start TIMESTAMPTZ NOT NULL, kind TEXT NOT NULL, name TEXT NOT NULL, mw DOUBLE NOT NULL
);
COMMENT ON TABLE shortages IS 'Each shortage: shed, surplus, reserve or overload.';
CREATE VIEW current_shortages AS SELECT * FROM shortages
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
COMMENT ON VIEW current_shortages IS 'For the current run of each date.';

CREATE TABLE skipped_contingencies (
    run_id BIGINT NOT NULL, trade_date DATE NOT NULL, hour INTEGER NOT NULL,
    interval_start TIMESTAMPTZ NOT NULL, contingency TEXT NOT NULL, cut_off_buses TEXT[] NOT NULL
);
COMMENT ON TABLE skipped_contingencies IS 'Contingencies that would split an island.';
CREATE VIEW current_skipped_contingencies AS SELECT * FROM skipped_contingencies
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
COMMENT ON VIEW current_skipped_contingencies IS 'For the current run of each date.';

-- Earlier runs have the same facts in their own tables.
INSERT INTO reserve_awards
    SELECT run_id, trade_date, hour, interval_start, unit, 'reserve', reserve_mw, price
    FROM schedules JOIN reserve_prices USING (run_id, trade_date, hour, interval_start)
    WHERE reserve_mw > 0;
INSERT INTO reserve_requirements
    SELECT run_id, trade_date, hour, interval_start, 'reserve', NULL, requirement_mw, price
    FROM reserve_prices;
INSERT INTO binding_limits
    SELECT run_id, trade_date, hour, interval_start, 'line', line, NULL, flow_mw, limit_mw,
        shadow_price
    FROM binding_lines;

-- The baseline of each pcm run, apart from the results so that no query counts it.

CREATE TABLE baseline_runs AS
    SELECT * EXCLUDE (created_at, revision, is_current) FROM runs LIMIT 0;
CREATE TABLE baseline_prices AS FROM prices LIMIT 0;
CREATE TABLE baseline_reserve_prices AS FROM reserve_prices LIMIT 0;
CREATE TABLE baseline_schedules AS FROM schedules LIMIT 0;
CREATE TABLE baseline_line_flows AS FROM line_flows LIMIT 0;
CREATE TABLE baseline_settlements AS FROM settlements LIMIT 0;
CREATE TABLE baseline_storage_schedules AS FROM storage_schedules LIMIT 0;
CREATE TABLE baseline_demand_awards AS FROM demand_awards LIMIT 0;
CREATE TABLE baseline_reserve_awards AS FROM reserve_awards LIMIT 0;
CREATE TABLE baseline_reserve_requirements AS FROM reserve_requirements LIMIT 0;
CREATE TABLE baseline_dc_flows AS FROM dc_flows LIMIT 0;
CREATE TABLE baseline_binding_limits AS FROM binding_limits LIMIT 0;
CREATE TABLE baseline_shortages AS FROM shortages LIMIT 0;
CREATE TABLE baseline_skipped_contingencies AS FROM skipped_contingencies LIMIT 0;
COMMENT ON TABLE baseline_runs IS 'For the baseline of the pcm run run_id.';
COMMENT ON TABLE baseline_prices IS 'For the baseline of the pcm run run_id.';
COMMENT ON TABLE baseline_reserve_prices IS 'For the baseline of the pcm run run_id.';
COMMENT ON TABLE baseline_schedules IS 'For the baseline of the pcm run run_id.';
COMMENT ON TABLE baseline_line_flows IS 'For the baseline of the pcm run run_id.';
COMMENT ON TABLE baseline_settlements IS 'For the baseline of the pcm run run_id.';
COMMENT ON TABLE baseline_storage_schedules IS 'For the baseline of the pcm run run_id.';
COMMENT ON TABLE baseline_demand_awards IS 'For the baseline of the pcm run run_id.';
COMMENT ON TABLE baseline_reserve_awards IS 'For the baseline of the pcm run run_id.';
COMMENT ON TABLE baseline_reserve_requirements IS 'For the baseline of the pcm run run_id.';
COMMENT ON TABLE baseline_dc_flows IS 'For the baseline of the pcm run run_id.';
COMMENT ON TABLE baseline_binding_limits IS 'For the baseline of the pcm run run_id.';
COMMENT ON TABLE baseline_shortages IS 'For the baseline of the pcm run run_id.';
COMMENT ON TABLE baseline_skipped_contingencies IS 'For the baseline of the pcm run run_id.';

CREATE TABLE frontiers (
    frontier_id BIGINT NOT NULL, trade_date DATE NOT NULL, run_id BIGINT NOT NULL
);
COMMENT ON TABLE frontiers IS 'The runs of each search by pcm frontier.';

-- Views. New columns come last.

CREATE OR REPLACE VIEW participant_totals AS
    SELECT run_id, trade_date, participant,
        coalesce(sum(amount) FILTER (charge = 'energy'), 0) AS energy,
        coalesce(sum(amount) FILTER (charge = 'reserve'), 0) AS reserve,
        coalesce(sum(amount) FILTER (charge = 'startup'), 0) AS startup,
        coalesce(sum(amount) FILTER (charge = 'no_load'), 0) AS no_load,
        coalesce(sum(amount) FILTER (charge = 'make_whole'), 0) AS make_whole,
        coalesce(sum(amount) FILTER (charge = 'load_energy'), 0) AS load_energy,
        coalesce(sum(amount) FILTER (charge = 'load_reserve'), 0) AS load_reserve,
        coalesce(sum(amount) FILTER (charge = 'load_uplift'), 0) AS load_uplift,
        coalesce(sum(amount) FILTER (charge = 'congestion_rent'), 0) AS congestion_rent,
        sum(amount) AS total,
        coalesce(sum(amount) FILTER (charge = 'bid_make_whole'), 0) AS bid_make_whole
    FROM settlements GROUP BY run_id, trade_date, participant;
COMMENT ON VIEW participant_totals IS 'Money by participant and charge, for the day.';
CREATE OR REPLACE VIEW current_participant_totals AS SELECT * FROM participant_totals
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
COMMENT ON VIEW current_participant_totals IS 'For the current run of each date.';

CREATE OR REPLACE VIEW participant_surplus AS
    SELECT run_id, trade_date, participant, sum(amount) AS amount, sum(bid_cost) AS bid_cost,
        sum(amount) - sum(bid_cost) AS surplus
    FROM (
        SELECT run_id, trade_date, participant, total AS amount, 0 AS bid_cost
        FROM participant_totals
        UNION ALL
        SELECT s.run_id, s.trade_date, u.participant, 0, sum(s.bid_cost)::DECIMAL(24, 2)
        FROM schedules s JOIN runs r USING (run_id) JOIN input_units u USING (input_hash, unit)
        GROUP BY s.run_id, s.trade_date, u.participant
        UNION ALL
        SELECT s.run_id, s.trade_date, u.participant, 0, sum(s.bid_cost)::DECIMAL(24, 2)
        FROM storage_schedules s JOIN runs r USING (run_id)
        JOIN input_storage u USING (input_hash, unit)
        GROUP BY s.run_id, s.trade_date, u.participant
    ) GROUP BY run_id, trade_date, participant;
COMMENT ON VIEW participant_surplus IS 'Money received less as-bid cost. For a load, minus its bill.';

CREATE OR REPLACE VIEW run_values AS
    SELECT run_id, 'lmp' AS item, bus AS name, hour, lmp AS value FROM prices
    UNION ALL SELECT run_id, 'reserve_price', NULL, hour, price FROM reserve_prices
    UNION ALL SELECT run_id, 'is_on', unit, hour, is_on::INTEGER FROM schedules
    UNION ALL SELECT run_id, 'energy_mw', unit, hour, energy_mw FROM schedules
    UNION ALL SELECT run_id, 'reserve_mw', unit, hour, reserve_mw FROM schedules
    UNION ALL SELECT run_id, 'energy_mw', unit, hour, discharge_mw - charge_mw
        FROM storage_schedules
    UNION ALL SELECT run_id, product || '_mw', unit, hour, mw FROM reserve_awards
        WHERE product != 'reserve' OR (run_id, unit) IN (SELECT (run_id, unit) FROM storage_schedules)
    UNION ALL SELECT run_id, 'served_mw', participant || ' at ' || bus, hour, served_mw
        FROM demand_awards
    UNION ALL SELECT run_id, kind || '_mw', name, hour, mw FROM shortages WHERE kind != 'reserve'
    UNION ALL SELECT run_id, 'reserve_short_mw', name, hour, mw FROM shortages WHERE kind = 'reserve'
    UNION ALL SELECT run_id, 'amount', participant, NULL, sum(amount)::DOUBLE
        FROM settlements GROUP BY run_id, participant;
COMMENT ON VIEW run_values IS 'The values that revision_changes compares.';

CREATE OR REPLACE VIEW comparison_results AS
    WITH compared AS (
        SELECT c.comparison_id, r.*, t.* EXCLUDE (run_id)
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
        today.netted_payment - c.payment AS saving_against_practice
    FROM compared c
    LEFT JOIN compared same ON (same.comparison_id, same.trade_date, same.mechanism, same.pricing)
        = (c.comparison_id, c.trade_date, 'bcm', c.pricing)
    LEFT JOIN compared today ON (today.comparison_id, today.trade_date) = (c.comparison_id, c.trade_date)
        AND today.mechanism = 'bcm' AND today.pricing = 'dual';
COMMENT ON VIEW comparison_results IS 'Compared runs. Today is bcm with dual; a saving below 0 costs more.';
COMMENT ON COLUMN comparison_results.saving_against_practice
    IS '$ below the netted payment of bcm with dual prices.';

CREATE VIEW frontier_results AS
    SELECT frontier_id, r.trade_date, run_id, pricing, uplift, max_cost_rise, payment,
        baseline_consumer_cost - payment - unserved_value - shortage_cost AS saving,
        bid_cost + unserved_value + shortage_cost - baseline_total_cost AS cost_rise,
        baseline_consumer_cost, baseline_total_cost
    FROM frontiers JOIN runs r USING (run_id);
COMMENT ON VIEW frontier_results IS 'The saving and the rise in total cost at each cap.';
