"""What inputs, settings, results and SQL tables look like."""
