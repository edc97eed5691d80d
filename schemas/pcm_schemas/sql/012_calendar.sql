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

-- A final day can be corrected.

CREATE TABLE corrections (
    run_id BIGINT NOT NULL, trade_date DATE NOT NULL, corrected_at TIMESTAMPTZ NOT NULL,
    corrected_run_id BIGINT NOT NULL, commitment_run_id BIGINT NOT NULL, reason TEXT NOT NULL
);
COMMENT ON TABLE corrections IS 'Each run that corrects a final day. It has no baseline, cap or bound.';
COMMENT ON COLUMN corrections.corrected_run_id IS 'The run that it replaced, and whose inputs it changed.';
COMMENT ON COLUMN corrections.commitment_run_id
    IS 'The run that the market cleared, whose commitment it keeps.';

CREATE TABLE correction_files (
    run_id BIGINT NOT NULL, trade_date DATE NOT NULL, position BIGINT NOT NULL, file TEXT NOT NULL,
    sha256 TEXT NOT NULL, size_bytes BIGINT NOT NULL, content BLOB NOT NULL
);
COMMENT ON TABLE correction_files IS 'The files of each correction, byte for byte.';
COMMENT ON COLUMN correction_files.position IS 'From 1. A later file replaces rows of an earlier one.';

CREATE OR REPLACE VIEW revision_changes AS
    SELECT changed.*, round(coalesce(after, 0) - coalesce(before, 0), 6) AS change, reason FROM (
        SELECT p.publication_id, p.trade_date, p.run_id, p.previous_run_id, v.item, v.name, v.hour,
            max(v.value) FILTER (v.run_id = p.previous_run_id) AS before,
            max(v.value) FILTER (v.run_id = p.run_id) AS after
        FROM (
            SELECT *, unnest([run_id, previous_run_id]) AS side FROM publications
            WHERE previous_run_id IS NOT NULL
        ) p
        JOIN run_values v ON v.run_id = p.side
        GROUP BY ALL
    ) changed LEFT JOIN corrections USING (run_id)
    WHERE abs(coalesce(after, 0) - coalesce(before, 0)) > 0.00001;
COMMENT ON VIEW revision_changes IS 'What each publication changed, with a correction''s reason.';
CREATE OR REPLACE VIEW current_revision_changes AS SELECT * FROM revision_changes
    WHERE publication_id IN (SELECT max(publication_id) FROM publications GROUP BY trade_date);
COMMENT ON VIEW current_revision_changes IS 'For the current run of each date.';

-- Final days and their corrections are invoiced.

CREATE VIEW final_releases AS
    WITH published AS (SELECT run_id, max(publication_id) AS position FROM publications GROUP BY 1)
    SELECT c.trade_date, own.run_id,
        lag(own.run_id) OVER in_order AS corrects_run_id,
        lead(own.run_id) OVER in_order AS corrected_by_run_id
    FROM closed_days c
    JOIN published closing USING (run_id)
    JOIN (
        SELECT trade_date, run_id, max(coalesce(ended_at, 'infinity')) AS public_until
        FROM releases GROUP BY ALL
    ) r ON r.trade_date = c.trade_date AND public_until >= c.closed_at
    JOIN published own ON own.run_id = r.run_id AND own.position >= closing.position
    WINDOW in_order AS (PARTITION BY c.trade_date ORDER BY own.position);
COMMENT ON VIEW final_releases
    IS 'The runs that invoices count: each final run, and each correction of it, once it is released.';

CREATE TABLE invoices (
    invoice_id BIGINT NOT NULL, participant TEXT NOT NULL, issued_at TIMESTAMPTZ NOT NULL,
    amount DECIMAL(24, 2) NOT NULL, issue_id BIGINT NOT NULL, from_date DATE, to_date DATE NOT NULL
);
COMMENT ON TABLE invoices IS 'Each invoice. It never changes.';
COMMENT ON COLUMN invoices.amount IS '$, the sum of its lines. Positive is owed to the participant.';
COMMENT ON COLUMN invoices.issue_id IS 'Shared by the invoices issued together, which sum to zero.';
COMMENT ON COLUMN invoices.from_date
    IS 'Where its range starts. NULL if it has only corrections, and so no range.';
COMMENT ON COLUMN invoices.to_date IS 'Where its range ends: --to. A correction may be to any date.';

CREATE TABLE invoice_lines (
    invoice_id BIGINT NOT NULL, trade_date DATE NOT NULL, run_id BIGINT NOT NULL,
    charge TEXT NOT NULL, amount DECIMAL(24, 2) NOT NULL, is_correction BOOLEAN NOT NULL,
    revision INTEGER NOT NULL, corrects_revision INTEGER, energy_mwh DECIMAL(24, 3)
);
COMMENT ON TABLE invoice_lines IS 'Money by invoice, run and charge.';
COMMENT ON COLUMN invoice_lines.is_correction
    IS 'Whether it is the difference that run_id made to a day that was already invoiced.';
COMMENT ON COLUMN invoice_lines.corrects_revision IS 'The revision that such a difference is from.';
COMMENT ON COLUMN invoice_lines.energy_mwh IS 'Sold or taken. Only for energy and load_energy.';

CREATE TABLE invoice_pages (invoice_id BIGINT NOT NULL, file TEXT NOT NULL, html_gzip BLOB NOT NULL);
COMMENT ON TABLE invoice_pages IS 'The page of each invoice, byte for byte as it was issued.';
COMMENT ON COLUMN invoice_pages.file IS 'Its path within the folder of invoices.';
