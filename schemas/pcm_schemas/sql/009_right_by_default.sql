-- Format version 9. New columns come last, and are NULL for runs under earlier rules.

-- A unit is made whole for the hours that are not its own.

ALTER TABLE schedules ADD COLUMN is_own BOOLEAN;
ALTER TABLE schedules ADD COLUMN own_hours_owed BIGINT;
ALTER TABLE baseline_schedules ADD COLUMN is_own BOOLEAN;
ALTER TABLE baseline_schedules ADD COLUMN own_hours_owed BIGINT;
COMMENT ON COLUMN schedules.is_own
    IS 'It takes the price in this hour, or must be on because it does. Daily uplift leaves it out.';
COMMENT ON COLUMN schedules.own_hours_owed
    IS 'At the day''s end: how many of the next day''s first hours are its own because of today''s.';
CREATE OR REPLACE VIEW current_schedules AS SELECT * FROM schedules
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
COMMENT ON VIEW current_schedules IS 'For the current run of each date.';

-- A store carries the cost of the energy that it keeps.

ALTER TABLE storage_schedules ADD COLUMN carried_mwh DOUBLE;
ALTER TABLE storage_schedules ADD COLUMN carried_cost DOUBLE;
ALTER TABLE baseline_storage_schedules ADD COLUMN carried_mwh DOUBLE;
ALTER TABLE baseline_storage_schedules ADD COLUMN carried_cost DOUBLE;
COMMENT ON COLUMN storage_schedules.carried_mwh IS 'MWh in its pool at the day''s end.';
COMMENT ON COLUMN storage_schedules.carried_cost IS '$ that it paid for those, and has yet to count.';
CREATE OR REPLACE VIEW current_storage_schedules AS SELECT * FROM storage_schedules
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
COMMENT ON VIEW current_storage_schedules IS 'For the current run of each date.';

CREATE TABLE input_carried (
    input_hash TEXT NOT NULL, unit TEXT NOT NULL, own_hours_owed BIGINT, carried_mwh DOUBLE,
    carried_cost DOUBLE
);
COMMENT ON TABLE input_carried IS 'The own hours and the pools that a day took from an earlier run.';

-- A handover holds MW too.

ALTER TABLE handovers ADD COLUMN least_mw DOUBLE;
ALTER TABLE handovers ADD COLUMN most_mw DOUBLE;
ALTER TABLE handovers ADD COLUMN most_mwh DOUBLE;
ALTER TABLE handovers ADD COLUMN own_hours BIGINT;
ALTER TABLE baseline_handovers ADD COLUMN least_mw DOUBLE;
ALTER TABLE baseline_handovers ADD COLUMN most_mw DOUBLE;
ALTER TABLE baseline_handovers ADD COLUMN most_mwh DOUBLE;
ALTER TABLE baseline_handovers ADD COLUMN own_hours BIGINT;
COMMENT ON COLUMN handovers.least_mw IS 'A unit''s least output in the last hour. NULL for no limit.';
COMMENT ON COLUMN handovers.most_mw IS 'A unit''s most output in the last hour. NULL for no limit.';
COMMENT ON COLUMN handovers.most_mwh
    IS 'The most that a store may end with. NULL unless the next date needs the room.';
COMMENT ON COLUMN handovers.own_hours
    IS 'How many of the day''s last hours are a unit''s own, if the next date''s offers add to them.';
CREATE OR REPLACE VIEW current_handovers AS SELECT * FROM handovers
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
COMMENT ON VIEW current_handovers IS 'For the current run of each date.';

-- A saving is against today's practice.

ALTER TABLE runs ADD COLUMN practice_consumer_cost DECIMAL(24, 2);
ALTER TABLE baseline_runs ADD COLUMN practice_consumer_cost DECIMAL(24, 2);
COMMENT ON COLUMN runs.practice_consumer_cost
    IS '$ of consumer cost under bcm with daily uplift, and dual or the run''s fast_start prices.';
UPDATE runs SET practice_consumer_cost = baseline_consumer_cost
    WHERE pricing != 'candidate' AND uplift = 'daily';
CREATE OR REPLACE VIEW current_runs AS SELECT * FROM runs WHERE is_current;
COMMENT ON VIEW current_runs IS 'For the current run of each date.';

CREATE TABLE practice_runs AS FROM baseline_runs LIMIT 0;
COMMENT ON TABLE practice_runs IS 'Today''s practice, where run_id has other rules.';
CREATE TABLE practice_prices AS FROM baseline_prices LIMIT 0;
COMMENT ON TABLE practice_prices IS 'Today''s practice, where run_id has other rules.';
CREATE TABLE practice_reserve_prices AS FROM baseline_reserve_prices LIMIT 0;
COMMENT ON TABLE practice_reserve_prices IS 'Today''s practice, where run_id has other rules.';
CREATE TABLE practice_schedules AS FROM baseline_schedules LIMIT 0;
COMMENT ON TABLE practice_schedules IS 'Today''s practice, where run_id has other rules.';
CREATE TABLE practice_line_flows AS FROM baseline_line_flows LIMIT 0;
COMMENT ON TABLE practice_line_flows IS 'Today''s practice, where run_id has other rules.';
CREATE TABLE practice_settlements AS FROM baseline_settlements LIMIT 0;
COMMENT ON TABLE practice_settlements IS 'Today''s practice, where run_id has other rules.';
CREATE TABLE practice_storage_schedules AS FROM baseline_storage_schedules LIMIT 0;
COMMENT ON TABLE practice_storage_schedules IS 'Today''s practice, where run_id has other rules.';
CREATE TABLE practice_demand_awards AS FROM baseline_demand_awards LIMIT 0;
COMMENT ON TABLE practice_demand_awards IS 'Today''s practice, where run_id has other rules.';
CREATE TABLE practice_reserve_awards AS FROM baseline_reserve_awards LIMIT 0;
COMMENT ON TABLE practice_reserve_awards IS 'Today''s practice, where run_id has other rules.';
CREATE TABLE practice_reserve_requirements AS FROM baseline_reserve_requirements LIMIT 0;
COMMENT ON TABLE practice_reserve_requirements IS 'Today''s practice, where run_id has other rules.';
CREATE TABLE practice_dc_flows AS FROM baseline_dc_flows LIMIT 0;
COMMENT ON TABLE practice_dc_flows IS 'Today''s practice, where run_id has other rules.';
CREATE TABLE practice_binding_limits AS FROM baseline_binding_limits LIMIT 0;
COMMENT ON TABLE practice_binding_limits IS 'Today''s practice, where run_id has other rules.';
CREATE TABLE practice_shortages AS FROM baseline_shortages LIMIT 0;
COMMENT ON TABLE practice_shortages IS 'Today''s practice, where run_id has other rules.';
CREATE TABLE practice_skipped_contingencies AS FROM baseline_skipped_contingencies LIMIT 0;
COMMENT ON TABLE practice_skipped_contingencies IS 'Today''s practice, where run_id has other rules.';
CREATE TABLE practice_pricing_dispatch AS FROM baseline_pricing_dispatch LIMIT 0;
COMMENT ON TABLE practice_pricing_dispatch IS 'Today''s practice, where run_id has other rules.';
CREATE TABLE practice_handovers AS FROM baseline_handovers LIMIT 0;
COMMENT ON TABLE practice_handovers IS 'Today''s practice, where run_id has other rules.';

CREATE VIEW practice_surplus AS
    SELECT run_id, trade_date, participant, sum(amount) AS amount, sum(bid_cost) AS bid_cost,
        sum(amount) - sum(bid_cost) AS surplus
    FROM (
        SELECT run_id, trade_date, participant, amount, 0 AS bid_cost FROM practice_settlements
        UNION ALL
        SELECT s.run_id, s.trade_date, u.participant, 0, sum(s.bid_cost)::DECIMAL(24, 2)
        FROM practice_schedules s JOIN runs r USING (run_id)
        JOIN input_units u USING (input_hash, unit)
        GROUP BY s.run_id, s.trade_date, u.participant
        UNION ALL
        SELECT s.run_id, s.trade_date, u.participant, 0, sum(s.bid_cost)::DECIMAL(24, 2)
        FROM practice_storage_schedules s JOIN runs r USING (run_id)
        JOIN input_storage u USING (input_hash, unit)
        GROUP BY s.run_id, s.trade_date, u.participant
    ) GROUP BY run_id, trade_date, participant;
COMMENT ON VIEW practice_surplus IS 'As participant_surplus, under today''s practice.';

CREATE OR REPLACE VIEW savings AS
    SELECT run_id, trade_date, max_cost_rise,
        baseline_consumer_cost - baseline_unmet AS baseline_payment,
        payment, baseline_consumer_cost, baseline_bid_cost,
        practice_consumer_cost - consumer_cost AS saving,
        bid_cost + unserved_value + shortage_cost - baseline_total_cost AS cost_rise,
        saving / nullif(abs(practice_consumer_cost), 0) AS saving_share,
        cost_rise / nullif(abs(baseline_bid_cost), 0) AS cost_rise_share,
        practice_consumer_cost - baseline_unmet AS practice_payment, practice_consumer_cost,
        baseline_consumer_cost - consumer_cost AS baseline_saving
    FROM (
        SELECT *, payment + unserved_value + shortage_cost AS consumer_cost,
            baseline_total_cost - baseline_bid_cost AS baseline_unmet
        FROM runs WHERE baseline_consumer_cost IS NOT NULL
    );
COMMENT ON VIEW savings
    IS 'Each pcm run''s fall in consumer cost from today''s practice, and rise in total cost.';
COMMENT ON COLUMN savings.baseline_saving IS '$ of saving against bcm under the run''s own rules.';
CREATE OR REPLACE VIEW current_savings AS SELECT * FROM savings
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
COMMENT ON VIEW current_savings IS 'For the current run of each date.';

CREATE OR REPLACE VIEW frontier_results AS
    SELECT frontier_id, r.trade_date, run_id, pricing, uplift, r.max_cost_rise, r.payment, saving,
        cost_rise, r.baseline_consumer_cost, baseline_total_cost, r.baseline_bid_cost,
        hit_time_limit, r.practice_consumer_cost, baseline_saving
    FROM frontiers JOIN runs r USING (run_id) JOIN savings USING (run_id);
COMMENT ON VIEW frontier_results IS 'The saving and the rise in total cost at each cap.';

CREATE OR REPLACE VIEW comparison_results AS
    WITH compared AS (
        SELECT c.comparison_id, r.*, r.unserved_value + r.shortage_cost AS unmet,
            t.* EXCLUDE (run_id), p.payment AS practice_payment
        FROM comparisons c JOIN runs r USING (run_id) LEFT JOIN practice_runs p USING (run_id)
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
        coalesce(today.practice_payment, today.netted_payment, same.practice_payment) - c.payment
            AS saving_against_practice,
        saving_against_practice + coalesce(today.unmet, same.unmet) - c.unmet
            AS consumer_cost_below_practice,
        c.bid_cost + c.unmet - coalesce(today.bid_cost + today.unmet, same.bid_cost + same.unmet)
            AS total_cost_above_practice
    FROM compared c
    LEFT JOIN compared same ON (same.comparison_id, same.trade_date, same.mechanism, same.pricing)
        = (c.comparison_id, c.trade_date, 'bcm', c.pricing)
    LEFT JOIN compared today ON (today.comparison_id, today.trade_date) = (c.comparison_id, c.trade_date)
        AND today.mechanism = 'bcm' AND today.pricing = replace(c.pricing, 'candidate', 'dual');
COMMENT ON VIEW comparison_results
    IS 'Compared runs. Today is bcm with the same prices, or dual ones for candidate. A saving below 0 costs more.';
COMMENT ON COLUMN comparison_results.saving_against_practice
    IS '$ below the payment of today''s practice. It leaves out what is unserved.';
COMMENT ON COLUMN comparison_results.consumer_cost_below_practice
    IS '$ of saving against today''s practice.';
COMMENT ON COLUMN comparison_results.total_cost_above_practice
    IS '$ of cost rise against today''s practice.';
