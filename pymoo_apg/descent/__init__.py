"""The five steps of the method, on arrays, for all starts at once. Nothing here knows pymoo."""
