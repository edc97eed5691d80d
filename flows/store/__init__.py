"""The DuckDB store: a private database, and a published copy for readers."""
