"""Which schedules are lawful."""
