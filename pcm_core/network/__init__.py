"""The DC network: its islands and shift factors, its limits, and the LMPs that it allows."""
