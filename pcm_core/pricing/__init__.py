"""The two price rules."""
