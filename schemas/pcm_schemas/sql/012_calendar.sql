-- Format version 12.

-- Units, storage, lines and DC lines have dates, and an outage may be a unit's.

ALTER TABLE market_units ADD COLUMN from_date DATE;
ALTER TABLE market_units ADD COLUMN to_date DATE;
ALTER TABLE market_storage ADD COLUMN from_date DATE;
ALTER TABLE market_storage ADD COLUMN to_date DATE;
ALTER TABLE market_lines ADD COLUMN from_date DATE;
ALTER TABLE market_lines ADD COLUMN to_date DATE;
ALTER TABLE market_dc_lines ADD COLUMN from_date DATE;
ALTER TABLE market_dc_lines ADD COLUMN to_date DATE;
ALTER TABLE market_outages ALTER COLUMN line DROP NOT NULL;
ALTER TABLE market_outages ADD COLUMN unit TEXT;
ALTER TABLE submitted_outages ADD COLUMN unit TEXT;
ALTER TABLE input_outages ADD COLUMN unit TEXT;

-- Offers may stand from an earlier date.

ALTER TABLE input_settings ADD COLUMN standing_offers BOOLEAN DEFAULT false;
CREATE TABLE input_standing_offers (
    input_hash TEXT NOT NULL, participant TEXT NOT NULL, unit TEXT, bus TEXT,
    offered_for DATE NOT NULL, lapsed_because TEXT
);
COMMENT ON TABLE input_standing_offers
    IS 'Each offer that a run took from an earlier date, or that lapsed. Join on input_hash.';
COMMENT ON COLUMN input_standing_offers.bus IS 'Of a buyer, which has no unit.';
COMMENT ON COLUMN input_standing_offers.offered_for IS 'The trade date that it was filed for.';
COMMENT ON COLUMN input_standing_offers.lapsed_because IS 'NULL if it stood.';
