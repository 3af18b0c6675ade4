"""Which points to start, and where to aim them. Nothing here knows pymoo."""
