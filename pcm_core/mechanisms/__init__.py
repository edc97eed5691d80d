"""Ways to choose a schedule."""
