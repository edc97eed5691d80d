"""How data gets in: readers, importers, the inbox and submissions."""
