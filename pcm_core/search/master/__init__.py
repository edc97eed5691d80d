"""Unit commitment that also chooses prices. All three methods build on it."""
