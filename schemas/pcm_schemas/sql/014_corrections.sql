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
