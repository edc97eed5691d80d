"""The market's feasible schedules as one program, and ways to solve it."""
