"""Storage units."""
