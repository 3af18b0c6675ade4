"""Gradient-based multi-objective optimisation for pymoo: ``minimize(problem, APG())``."""

from pymoo_apg.algorithm import APG
from pymoo_apg.bridge.sparse_problem import SparseProblem
from pymoo_apg.choosing import Front
from pymoo_apg.comparison import compare
from pymoo_apg.gradients.checking import check_gradients

__all__ = ["APG", "Front", "SparseProblem", "check_gradients", "compare"]
