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
