"""Gradient-based multi-objective optimisation for pymoo."""
