-- Final days and their corrections are invoiced.

CREATE VIEW final_releases AS
    WITH published AS (SELECT run_id, max(publication_id) AS position FROM publications GROUP BY 1)
    SELECT c.trade_date, own.run_id,
        lag(own.run_id) OVER in_order AS corrects_run_id,
        lead(own.run_id) OVER in_order AS corrected_by_run_id
    FROM closed_days c
    JOIN published closing USING (run_id)
    JOIN (SELECT DISTINCT trade_date, run_id FROM releases) r ON r.trade_date = c.trade_date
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
