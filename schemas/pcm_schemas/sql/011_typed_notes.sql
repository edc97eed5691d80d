-- Format version 11.

-- Each thing that a run says of itself is a row, with a kind and its figures.

CREATE TABLE notes (
    run_id BIGINT NOT NULL, trade_date DATE NOT NULL, position BIGINT NOT NULL, kind TEXT NOT NULL,
    is_warning BOOLEAN NOT NULL, unit TEXT, figures TEXT NOT NULL, message TEXT NOT NULL
);
COMMENT ON TABLE notes IS 'What each run says of itself. runs.note is their messages joined.';
COMMENT ON COLUMN notes.unit IS 'The unit that it is about, if there is just one.';
COMMENT ON COLUMN notes.figures IS 'Its numbers by name, as a JSON object.';
CREATE VIEW current_notes AS SELECT * FROM notes
    WHERE run_id IN (SELECT run_id FROM runs WHERE is_current);
COMMENT ON VIEW current_notes IS 'For the current run of each date.';

-- Stored runs have only the text. This finds the kinds that the audit asks for.
CREATE TEMP VIEW split_notes AS
    WITH whole AS (
        SELECT 'run' AS owner, run_id, trade_date, r.note, b.gap AS baseline_gap
        FROM runs r LEFT JOIN (SELECT run_id, gap FROM baseline_runs) b USING (run_id)
        UNION ALL SELECT 'baseline', run_id, trade_date, note, NULL FROM baseline_runs
        UNION ALL SELECT 'practice', run_id, trade_date, note, NULL FROM practice_runs
    ), listed AS (
        SELECT *, string_split(replace(note, 'Warning: ', chr(31) || 'Warning: '), chr(31)) AS parts
        FROM whole
    ), parted AS (
        SELECT *, trim(unnest(parts)) AS message, generate_subscripts(parts, 1) AS part FROM listed
    )
    SELECT owner, run_id, trade_date,
        row_number() OVER (PARTITION BY owner, run_id ORDER BY part) AS position,
        CASE
            WHEN message LIKE 'Warning: the baseline is %' THEN 'baseline_unproven'
            WHEN message LIKE 'Warning: the day was cleared without look-ahead%' THEN 'no_look_ahead'
            WHEN message LIKE 'Warning: final_mwh of unit % gave way from %' THEN 'final_mwh_relaxed'
            WHEN message LIKE 'Warning: unit % charges and discharges in one hour%'
                THEN 'charges_and_discharges'
            ELSE 'untyped'
        END AS kind,
        message LIKE 'Warning: %' AS is_warning,
        nullif(regexp_extract(message, '^Warning: final_mwh of unit (.*) gave way from ', 1), '')
            AS unit,
        CASE WHEN kind = 'baseline_unproven'
            THEN '{"gap": ' || coalesce(baseline_gap::TEXT, 'null') || '}' ELSE '{}'
        END AS figures,
        message
    FROM parted WHERE message != '';
INSERT INTO notes SELECT * EXCLUDE (owner) FROM split_notes WHERE owner = 'run';
CREATE TABLE baseline_notes AS SELECT * EXCLUDE (owner) FROM split_notes WHERE owner = 'baseline';
COMMENT ON TABLE baseline_notes IS 'For the baseline of the pcm run run_id.';
CREATE TABLE practice_notes AS SELECT * EXCLUDE (owner) FROM split_notes WHERE owner = 'practice';
COMMENT ON TABLE practice_notes IS 'Today''s practice, where run_id has other rules.';
DROP VIEW split_notes;

-- A comparison has one saving, which is against today's practice.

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
        c.unserved_value, c.shortage_cost, c.max_cost_rise,
        coalesce(today.practice_payment, today.netted_payment, same.practice_payment)
            + coalesce(today.unmet, same.unmet) - c.payment - c.unmet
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
COMMENT ON COLUMN comparison_results.consumer_cost_below_practice
    IS '$ of saving against today''s practice.';
COMMENT ON COLUMN comparison_results.total_cost_above_practice
    IS '$ of cost rise against today''s practice.';

-- Comments use the field's terms.

COMMENT ON TABLE handovers IS 'With look-ahead: how the plan has each unit end the day.';
COMMENT ON COLUMN handovers.is_on IS 'In the last hour. NULL for a storage unit.';
COMMENT ON COLUMN handovers.hours_owed
    IS 'The most hours of minimum up or down time that it may owe the next day. NULL for storage.';
COMMENT ON COLUMN handovers.stored_mwh IS 'MWh in the place of a storage unit''s final_mwh. Else NULL.';
COMMENT ON COLUMN handovers.most_mwh
    IS 'The most that a storage unit may end with. NULL unless the next date needs the room.';
COMMENT ON COLUMN pricing_dispatch.name IS 'The unit, buyer, bus or DC line.';
COMMENT ON COLUMN schedules.is_candidate IS 'Its LMP must cover its offer under candidate pricing.';
COMMENT ON COLUMN storage_schedules.lowered_final_mwh
    IS 'MWh that stood in the place of final_mwh on this day. NULL if that was not relaxed.';
