"""Buyers: participants at a bus with a demand bid."""
