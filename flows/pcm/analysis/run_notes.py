"""Stored runs' notes, for a caller that has the runs' rows and not their results."""

# To select beside the columns of `runs r`: each run's messages, as two lists.
WARNINGS_AND_REMARKS = """
    ARRAY(SELECT message FROM notes WHERE run_id = r.run_id AND is_warning ORDER BY position)
        AS warnings,
    ARRAY(SELECT message FROM notes WHERE run_id = r.run_id AND NOT is_warning ORDER BY position)
        AS remarks"""
