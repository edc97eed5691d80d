"""Lawful schedules as a program: a file for each family of constraints."""
