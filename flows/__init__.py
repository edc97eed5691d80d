"""The operator's pipeline: files in, SQL and reports out."""
