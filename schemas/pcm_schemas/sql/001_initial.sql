-- Format version 1. Released: change the format in a new script, never here.

CREATE TABLE store_format (version INTEGER NOT NULL);
INSERT INTO store_format VALUES (0);

-- The market folder as it was last read.

CREATE TABLE market_settings (signature TEXT NOT NULL, settings TEXT NOT NULL);
CREATE TABLE market_buses (
    bus TEXT NOT NULL, zone TEXT, load_share DOUBLE,
    file TEXT NOT NULL, "row" BIGINT NOT NULL
);
CREATE TABLE market_lines (
    line TEXT NOT NULL, from_bus TEXT NOT NULL, to_bus TEXT NOT NULL,
    reactance DOUBLE NOT NULL, limit_mw DOUBLE,
    file TEXT NOT NULL, "row" BIGINT NOT NULL
);
CREATE TABLE market_units (
    unit TEXT NOT NULL, bus TEXT NOT NULL, p_max_mw DOUBLE NOT NULL, p_min_mw DOUBLE NOT NULL,
    participant TEXT NOT NULL, fuel TEXT, ramp_up_mw DOUBLE, ramp_down_mw DOUBLE,
    startup_mw DOUBLE, shutdown_mw DOUBLE, min_up_h BIGINT NOT NULL, min_down_h BIGINT NOT NULL,
    initial_hours BIGINT, initial_mw DOUBLE, must_run BOOLEAN NOT NULL, condenser BOOLEAN NOT NULL,
    file TEXT NOT NULL, "row" BIGINT NOT NULL
);
CREATE TABLE market_bids (
    trade_date DATE NOT NULL, unit TEXT NOT NULL, product TEXT NOT NULL,
    hour BIGINT, mw DOUBLE, price DOUBLE, hours_off BIGINT,
    file TEXT NOT NULL, "row" BIGINT NOT NULL
);
CREATE TABLE market_load (
    trade_date DATE NOT NULL, hour BIGINT NOT NULL, bus TEXT NOT NULL, mw DOUBLE NOT NULL,
    participant TEXT NOT NULL,
    file TEXT NOT NULL, "row" BIGINT NOT NULL
);
CREATE TABLE market_reserve (
    trade_date DATE NOT NULL, hour BIGINT NOT NULL, mw DOUBLE NOT NULL,
    file TEXT NOT NULL, "row" BIGINT NOT NULL
);

-- Submissions, accepted or refused.

CREATE TABLE submissions (
    submission_id BIGINT NOT NULL, received_at TIMESTAMPTZ NOT NULL, file TEXT NOT NULL,
    participant TEXT, kind TEXT, trade_dates DATE[] NOT NULL, status TEXT NOT NULL,
    reasons TEXT[] NOT NULL, notices TEXT[] NOT NULL, sha256 TEXT, content BLOB, claim TEXT
);
CREATE TABLE submitted_bids AS SELECT NULL::BIGINT AS submission_id, * FROM market_bids;
CREATE TABLE submitted_load AS SELECT NULL::BIGINT AS submission_id, * FROM market_load;
CREATE TABLE submitted_reserve AS SELECT NULL::BIGINT AS submission_id, * FROM market_reserve;

-- The inputs of each day that was ever cleared or tried, stored once for each input_hash.

CREATE TABLE input_settings (
    input_hash TEXT NOT NULL, trade_date DATE NOT NULL, timezone TEXT NOT NULL,
    reference_bus TEXT NOT NULL, reserve_fraction DOUBLE NOT NULL, price_cap DOUBLE NOT NULL,
    make_whole BOOLEAN NOT NULL, hours BIGINT
);
CREATE TABLE input_buses AS
    SELECT NULL::TEXT AS input_hash, * EXCLUDE (file, "row") FROM market_buses;
CREATE TABLE input_lines AS
    SELECT NULL::TEXT AS input_hash, * EXCLUDE (file, "row") FROM market_lines;
CREATE TABLE input_units AS
    SELECT NULL::TEXT AS input_hash, * EXCLUDE (file, "row") FROM market_units;
CREATE TABLE input_bids AS
    SELECT NULL::TEXT AS input_hash, * EXCLUDE (file, "row") FROM market_bids;
CREATE TABLE input_load AS
    SELECT NULL::TEXT AS input_hash, * EXCLUDE (file, "row") FROM market_load;
CREATE TABLE input_reserve AS
    SELECT NULL::TEXT AS input_hash, * EXCLUDE (file, "row") FROM market_reserve;

-- Results. Only those that passed the audit are ever written.

CREATE TABLE runs (
    run_id BIGINT NOT NULL, trade_date DATE NOT NULL, created_at TIMESTAMPTZ NOT NULL,
    revision INTEGER, is_current BOOLEAN NOT NULL, input_hash TEXT NOT NULL,
    mechanism TEXT NOT NULL, pricing TEXT NOT NULL, method TEXT NOT NULL, status TEXT NOT NULL,
    payment DECIMAL(24, 2) NOT NULL, netted_payment DECIMAL(24, 2) NOT NULL,
    bid_cost DECIMAL(24, 2) NOT NULL, congestion_rent DECIMAL(24, 2) NOT NULL,
    lost_opportunity_cost DECIMAL(24, 2) NOT NULL, bound DOUBLE, gap DOUBLE,
    solve_seconds DOUBLE NOT NULL, solver TEXT NOT NULL, gap_target DOUBLE NOT NULL,
    time_limit DOUBLE NOT NULL, hit_time_limit BOOLEAN NOT NULL, note TEXT
);
CREATE TABLE prices (
    run_id BIGINT NOT NULL, trade_date DATE NOT NULL, hour INTEGER NOT NULL,
    interval_start TIMESTAMPTZ NOT NULL, bus TEXT NOT NULL,
    lmp DOUBLE NOT NULL, energy DOUBLE NOT NULL, congestion DOUBLE NOT NULL
);
CREATE TABLE reserve_prices (
    run_id BIGINT NOT NULL, trade_date DATE NOT NULL, hour INTEGER NOT NULL,
    interval_start TIMESTAMPTZ NOT NULL, requirement_mw DOUBLE NOT NULL, price DOUBLE NOT NULL
);
CREATE TABLE schedules (
    run_id BIGINT NOT NULL, trade_date DATE NOT NULL, hour INTEGER NOT NULL,
    interval_start TIMESTAMPTZ NOT NULL, unit TEXT NOT NULL,
    is_on BOOLEAN NOT NULL, is_start BOOLEAN NOT NULL, is_candidate BOOLEAN NOT NULL,
    energy_mw DOUBLE NOT NULL, reserve_mw DOUBLE NOT NULL, bid_cost DOUBLE NOT NULL
);
CREATE TABLE line_flows (
    run_id BIGINT NOT NULL, trade_date DATE NOT NULL, hour INTEGER NOT NULL,
    interval_start TIMESTAMPTZ NOT NULL, line TEXT NOT NULL,
    flow_mw DOUBLE NOT NULL, limit_mw DOUBLE, shadow_price DOUBLE NOT NULL
);
CREATE TABLE settlements (
    run_id BIGINT NOT NULL, trade_date DATE NOT NULL, hour INTEGER NOT NULL,
    interval_start TIMESTAMPTZ NOT NULL, participant TEXT NOT NULL, resource TEXT NOT NULL,
    charge TEXT NOT NULL, quantity DOUBLE NOT NULL, price DOUBLE, amount DECIMAL(24, 2) NOT NULL
);
CREATE TABLE surrogate_iterations (
    run_id BIGINT NOT NULL, trade_date DATE NOT NULL, iteration INTEGER NOT NULL,
    lagrangian DOUBLE NOT NULL, target DOUBLE NOT NULL, step_size DOUBLE NOT NULL,
    energy_violation_mw DOUBLE NOT NULL, reserve_violation_mw DOUBLE NOT NULL,
    line_violation_mw DOUBLE NOT NULL, units_solved INTEGER NOT NULL,
    units_accepted INTEGER NOT NULL, accepted BOOLEAN NOT NULL, restarted BOOLEAN NOT NULL
);
CREATE TABLE surrogate_multipliers (
    run_id BIGINT NOT NULL, trade_date DATE NOT NULL, hour INTEGER NOT NULL,
    interval_start TIMESTAMPTZ NOT NULL, iteration INTEGER NOT NULL,
    kind TEXT NOT NULL, line TEXT, multiplier DOUBLE NOT NULL, violation_mw DOUBLE NOT NULL
);

-- What happened to each day.

CREATE TABLE publications (
    publication_id BIGINT NOT NULL, published_at TIMESTAMPTZ NOT NULL, trade_date DATE NOT NULL,
    run_id BIGINT NOT NULL, previous_run_id BIGINT
);
CREATE TABLE comparisons (
    comparison_id BIGINT NOT NULL, trade_date DATE NOT NULL, run_id BIGINT NOT NULL
);
CREATE TABLE failures (
    failure_id BIGINT NOT NULL, failed_at TIMESTAMPTZ NOT NULL, trade_date DATE, input_hash TEXT,
    mechanism TEXT, pricing TEXT, is_comparison BOOLEAN NOT NULL, kind TEXT NOT NULL,
    is_passing BOOLEAN NOT NULL, message TEXT NOT NULL
);
CREATE TABLE closed_days (
    trade_date DATE NOT NULL, run_id BIGINT NOT NULL, closed_at TIMESTAMPTZ NOT NULL
);

-- Views.

CREATE VIEW zonal_prices AS
    SELECT r.run_id, r.trade_date, p.hour, p.interval_start, b.zone,
        coalesce(sum(l.mw), 0) AS load_mw,
        coalesce(
            sum(p.lmp * greatest(l.mw, 0)) / nullif(sum(greatest(l.mw, 0)), 0), avg(p.lmp)
        ) AS lmp
    FROM runs r
    JOIN prices p ON p.run_id = r.run_id
    JOIN input_buses b ON b.input_hash = r.input_hash AND b.bus = p.bus
    LEFT JOIN (SELECT input_hash, hour, bus, sum(mw) AS mw FROM input_load GROUP BY ALL) l
        ON l.input_hash = r.input_hash AND l.hour = p.hour AND l.bus = p.bus
    GROUP BY r.run_id, r.trade_date, p.hour, p.interval_start, b.zone;

CREATE VIEW participant_totals AS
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
        sum(amount) AS total
    FROM settlements GROUP BY run_id, trade_date, participant;

CREATE VIEW binding_lines AS
    SELECT *, abs(shadow_price * flow_mw) AS rent FROM line_flows
    WHERE abs(flow_mw) >= limit_mw - 0.001;

CREATE VIEW run_values AS
    SELECT run_id, 'lmp' AS item, bus AS name, hour, lmp AS value FROM prices
    UNION ALL SELECT run_id, 'reserve_price', NULL, hour, price FROM reserve_prices
    UNION ALL SELECT run_id, 'is_on', unit, hour, is_on::INTEGER FROM schedules
    UNION ALL SELECT run_id, 'energy_mw', unit, hour, energy_mw FROM schedules
    UNION ALL SELECT run_id, 'reserve_mw', unit, hour, reserve_mw FROM schedules
    UNION ALL SELECT run_id, 'amount', participant, NULL, sum(amount)::DOUBLE
        FROM settlements GROUP BY run_id, participant;

CREATE VIEW revision_changes AS
    SELECT *, round(coalesce(after, 0) - coalesce(before, 0), 6) AS change FROM (
        SELECT p.publication_id, p.trade_date, p.run_id, p.previous_run_id, v.item, v.name, v.hour,
            max(v.value) FILTER (v.run_id = p.previous_run_id) AS before,
            max(v.value) FILTER (v.run_id = p.run_id) AS after
        FROM (
            SELECT *, unnest([run_id, previous_run_id]) AS side FROM publications
            WHERE previous_run_id IS NOT NULL
        ) p
        JOIN run_values v ON v.run_id = p.side
        GROUP BY ALL
    ) WHERE abs(coalesce(after, 0) - coalesce(before, 0)) > 0.00001;

CREATE VIEW comparison_results AS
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
        c.bid_cost - today.bid_cost AS bid_cost_rise_today
    FROM compared c
    LEFT JOIN compared same ON (same.comparison_id, same.trade_date, same.mechanism, same.pricing)
        = (c.comparison_id, c.trade_date, 'bcm', c.pricing)
    LEFT JOIN compared today ON (today.comparison_id, today.trade_date) = (c.comparison_id, c.trade_date)
        AND today.mechanism = 'bcm' AND today.pricing = 'dual';

CREATE VIEW participant_surplus AS
    SELECT run_id, trade_date, participant, sum(amount) AS amount, sum(bid_cost) AS bid_cost,
        sum(amount) - sum(bid_cost) AS surplus
    FROM (
        SELECT run_id, trade_date, participant, total AS amount, 0 AS bid_cost
        FROM participant_totals
        UNION ALL
        SELECT s.run_id, s.trade_date, u.participant, 0, sum(s.bid_cost)::DECIMAL(24, 2)
        FROM schedules s JOIN runs r USING (run_id) JOIN input_units u USING (input_hash, unit)
        GROUP BY s.run_id, s.trade_date, u.participant
    ) GROUP BY run_id, trade_date, participant;

CREATE VIEW current_runs AS SELECT * FROM runs WHERE is_current;
CREATE VIEW current_revision_changes AS SELECT * FROM revision_changes
    WHERE publication_id IN (SELECT max(publication_id) FROM publications GROUP BY trade_date);
CREATE VIEW current_prices AS SELECT * FROM prices
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
CREATE VIEW current_reserve_prices AS SELECT * FROM reserve_prices
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
CREATE VIEW current_schedules AS SELECT * FROM schedules
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
CREATE VIEW current_line_flows AS SELECT * FROM line_flows
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
CREATE VIEW current_settlements AS SELECT * FROM settlements
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
CREATE VIEW current_surrogate_iterations AS SELECT * FROM surrogate_iterations
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
CREATE VIEW current_surrogate_multipliers AS SELECT * FROM surrogate_multipliers
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
CREATE VIEW current_zonal_prices AS SELECT * FROM zonal_prices
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
CREATE VIEW current_participant_totals AS SELECT * FROM participant_totals
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
CREATE VIEW current_participant_surplus AS SELECT * FROM participant_surplus
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
CREATE VIEW current_binding_lines AS SELECT * FROM binding_lines
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);

-- Comments, which duckdb_tables(), duckdb_views() and duckdb_columns() show.

COMMENT ON TABLE store_format IS 'The format version of this file.';
COMMENT ON TABLE market_settings IS 'market.toml as last read, in JSON.';
COMMENT ON TABLE submissions IS 'Every submission as received, with its receipt.';
COMMENT ON TABLE input_settings IS 'The settings that a run used. Join on input_hash.';
COMMENT ON TABLE runs IS 'One row for each audited result.';
COMMENT ON TABLE prices IS 'LMPs by bus and hour.';
COMMENT ON TABLE reserve_prices IS 'Spinning reserve by hour.';
COMMENT ON TABLE schedules IS 'Every unit in every hour.';
COMMENT ON TABLE line_flows IS 'Every line in every hour.';
COMMENT ON TABLE settlements IS 'Money by hour, resource and charge. Each run sums to zero.';
COMMENT ON TABLE surrogate_iterations IS 'The surrogate method, by iteration.';
COMMENT ON TABLE surrogate_multipliers IS 'Its multipliers, by iteration and hour.';
COMMENT ON TABLE publications IS 'Each time a run became current, and the run it replaced.';
COMMENT ON TABLE comparisons IS 'The runs that pcm compare set side by side.';
COMMENT ON TABLE failures IS 'Every failed attempt.';
COMMENT ON TABLE closed_days IS 'Days closed by pcm finalize.';
COMMENT ON TABLE market_buses IS 'The buses file as last read.';
COMMENT ON TABLE input_buses IS 'The buses that a run used. Join on input_hash.';
COMMENT ON TABLE market_lines IS 'The lines file as last read.';
COMMENT ON TABLE input_lines IS 'The lines that a run used. Join on input_hash.';
COMMENT ON TABLE market_units IS 'The units file as last read.';
COMMENT ON TABLE input_units IS 'The units that a run used. Join on input_hash.';
COMMENT ON TABLE market_bids IS 'The bids file as last read.';
COMMENT ON TABLE input_bids IS 'The bids that a run used. Join on input_hash.';
COMMENT ON TABLE market_load IS 'The load file as last read.';
COMMENT ON TABLE input_load IS 'The load that a run used. Join on input_hash.';
COMMENT ON TABLE market_reserve IS 'The reserve file as last read.';
COMMENT ON TABLE input_reserve IS 'The reserve that a run used. Join on input_hash.';
COMMENT ON TABLE submitted_bids IS 'Rows of accepted bids submissions.';
COMMENT ON TABLE submitted_load IS 'Rows of accepted load submissions.';
COMMENT ON TABLE submitted_reserve IS 'Rows of accepted reserve submissions.';
COMMENT ON VIEW zonal_prices IS 'LMP by zone, weighted by positive load; a plain mean if none.';
COMMENT ON VIEW participant_totals IS 'Money by participant and charge, for the day.';
COMMENT ON VIEW binding_lines IS 'Lines at a limit, and the rent they collect.';
COMMENT ON VIEW comparison_results IS 'Compared runs. Today is bcm with dual; a saving below 0 costs more.';
COMMENT ON VIEW participant_surplus IS 'Money received less as-bid cost. For a load, minus its bill.';
COMMENT ON VIEW current_participant_surplus IS 'For the current run of each date.';
COMMENT ON VIEW run_values IS 'The values that revision_changes compares.';
COMMENT ON VIEW revision_changes IS 'What each publication changed.';
COMMENT ON VIEW current_runs IS 'For the current run of each date.';
COMMENT ON VIEW current_revision_changes IS 'For the current run of each date.';
COMMENT ON VIEW current_prices IS 'For the current run of each date.';
COMMENT ON VIEW current_reserve_prices IS 'For the current run of each date.';
COMMENT ON VIEW current_schedules IS 'For the current run of each date.';
COMMENT ON VIEW current_line_flows IS 'For the current run of each date.';
COMMENT ON VIEW current_settlements IS 'For the current run of each date.';
COMMENT ON VIEW current_surrogate_iterations IS 'For the current run of each date.';
COMMENT ON VIEW current_surrogate_multipliers IS 'For the current run of each date.';
COMMENT ON VIEW current_zonal_prices IS 'For the current run of each date.';
COMMENT ON VIEW current_participant_totals IS 'For the current run of each date.';
COMMENT ON VIEW current_binding_lines IS 'For the current run of each date.';
COMMENT ON COLUMN runs.revision IS 'Counts the results of a date from 1. NULL for a comparison.';
COMMENT ON COLUMN runs.is_current IS 'The result now in force for its date.';
COMMENT ON COLUMN runs.input_hash IS 'SHA-256 of the inputs. Joins the input_ tables.';
COMMENT ON COLUMN runs.mechanism IS 'pcm minimises payment; bcm minimises bid cost.';
COMMENT ON COLUMN runs.pricing IS 'candidate or dual.';
COMMENT ON COLUMN runs.method IS 'search, exact or surrogate.';
COMMENT ON COLUMN runs.status IS 'optimal if proven within gap_target, else feasible.';
COMMENT ON COLUMN runs.payment IS '$ paid to units, which is the net bill of the loads.';
COMMENT ON COLUMN runs.netted_payment IS '$ paid if uplift were netted over the day.';
COMMENT ON COLUMN runs.bid_cost IS '$ as bid for energy, reserve, starts and no-load.';
COMMENT ON COLUMN runs.congestion_rent IS '$ of load energy charges less energy payments.';
COMMENT ON COLUMN runs.lost_opportunity_cost IS '$ that units could add by changing output.';
COMMENT ON COLUMN runs.bound IS 'Proven lower bound on what the mechanism minimises, or NULL.';
COMMENT ON COLUMN runs.gap IS '(result - bound) / result.';
COMMENT ON COLUMN runs.solve_seconds IS 'Wall time of the optimisation.';
COMMENT ON COLUMN runs.hit_time_limit IS 'If false, the same inputs give the same result.';
COMMENT ON COLUMN runs.note IS 'What the method had to say, such as a fallback.';
COMMENT ON COLUMN prices.hour IS 'Counts the hours of the local day from 1.';
COMMENT ON COLUMN prices.lmp IS '$/MWh at this bus.';
COMMENT ON COLUMN prices.energy IS '$/MWh at the reference bus.';
COMMENT ON COLUMN prices.congestion IS 'lmp less energy.';
COMMENT ON COLUMN reserve_prices.requirement_mw IS 'MW of spinning reserve bought.';
COMMENT ON COLUMN reserve_prices.price IS '$/MW.';
COMMENT ON COLUMN schedules.is_on IS 'Committed in this hour.';
COMMENT ON COLUMN schedules.is_start IS 'On now, and off the hour before.';
COMMENT ON COLUMN schedules.is_candidate IS 'Sets a floor on its LMP under candidate pricing.';
COMMENT ON COLUMN schedules.energy_mw IS 'Output.';
COMMENT ON COLUMN schedules.reserve_mw IS 'Spinning reserve carried.';
COMMENT ON COLUMN schedules.bid_cost IS '$ as bid for this hour, with start-up and no-load.';
COMMENT ON COLUMN line_flows.flow_mw IS 'Positive from from_bus to to_bus.';
COMMENT ON COLUMN line_flows.limit_mw IS 'NULL is unlimited.';
COMMENT ON COLUMN line_flows.shadow_price IS '$/MW. Positive only at the forward limit.';
COMMENT ON COLUMN settlements.resource IS 'The unit, or the bus of a load.';
COMMENT ON COLUMN settlements.charge IS 'What the amount is for.';
COMMENT ON COLUMN settlements.quantity IS 'MW, or 1 for a start or an hour on.';
COMMENT ON COLUMN settlements.price IS '$ for each unit of quantity.';
COMMENT ON COLUMN settlements.amount IS '$ in whole cents. Positive is paid to the participant.';
COMMENT ON COLUMN surrogate_iterations.lagrangian IS 'The surrogate value L. Not a bound.';
COMMENT ON COLUMN surrogate_iterations.target IS 'The estimate of L* in the step size.';
COMMENT ON COLUMN surrogate_iterations.accepted IS 'Some subproblem met the surrogate condition.';
COMMENT ON COLUMN surrogate_iterations.restarted IS 'The estimate of L* was lowered here.';
COMMENT ON COLUMN surrogate_multipliers.kind IS 'energy, reserve, line_forward or line_reverse.';
COMMENT ON COLUMN surrogate_multipliers.violation_mw IS 'The subgradient of this constraint.';
COMMENT ON COLUMN submissions.status IS 'accepted or refused.';
COMMENT ON COLUMN submissions.participant IS 'The inbox folder that it came from, if any.';
COMMENT ON COLUMN submissions.content IS 'The file, byte for byte.';
COMMENT ON COLUMN submissions.claim IS 'Keeps an inbox file from counting twice.';
COMMENT ON COLUMN failures.kind
    IS 'bad_input, infeasible, out_of_time, audit_failed, store, error.';
COMMENT ON COLUMN failures.is_passing IS 'Whether the service tries the same inputs again.';
