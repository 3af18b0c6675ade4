"""Gradient-based multi-objective optimisation for pymoo: ``minimize(problem, APG())``."""

from pymoo_apg.algorithm import APG

__all__ = ["APG"]
