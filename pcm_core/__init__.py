"""The market's mathematics, with no files, database or orchestrator."""
