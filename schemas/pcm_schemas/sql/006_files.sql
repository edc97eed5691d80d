-- Format version 6.

-- A file that has not changed is not read again.

ALTER TABLE market_settings ADD COLUMN read_by TEXT;
COMMENT ON COLUMN market_settings.read_by
    IS 'A hash of the code and time zone rules that read and checked the folder.';
ALTER TABLE market_settings ADD COLUMN digest TEXT;
COMMENT ON COLUMN market_settings.digest IS 'A hash of the names and bytes of all its files.';
ALTER TABLE market_settings ADD COLUMN notices TEXT[];
COMMENT ON COLUMN market_settings.notices IS 'All that the reading drew, in order.';
ALTER TABLE market_settings ADD COLUMN checksum TEXT;
COMMENT ON COLUMN market_settings.checksum IS 'Of the market_ tables, as pcm wrote them.';

CREATE TABLE market_files (
    reading_key TEXT NOT NULL, table_name TEXT NOT NULL, file TEXT NOT NULL,
    parts TEXT[] NOT NULL, row_count BIGINT NOT NULL, end_dates DATE[] NOT NULL,
    notices TEXT[] NOT NULL
);
COMMENT ON TABLE market_files IS 'Each file of daily data as last read.';
COMMENT ON COLUMN market_files.reading_key
    IS 'A hash of its name, its bytes, and all else that decides how it is read.';
COMMENT ON COLUMN market_files.parts IS 'What its rows have as their file: a zip has several.';
COMMENT ON COLUMN market_files.row_count IS 'With those of a part day, which are not stored.';
COMMENT ON COLUMN market_files.end_dates IS 'Dates of which it may hold only a part.';
