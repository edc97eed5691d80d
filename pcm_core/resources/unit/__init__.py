"""Generating units."""
