"""The default preset's rules, and the problem as the loops in Python see it."""
