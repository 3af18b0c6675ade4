"""Run pymoo algorithms head to head on one budget, and report the outcome."""

from pymoo_apg.comparison.api import compare
from pymoo_apg.comparison.budget import Budget
from pymoo_apg.comparison.friedman import RankTest
from pymoo_apg.comparison.ranking import Verdict
from pymoo_apg.comparison.reference import Reference
from pymoo_apg.comparison.result import Comparison
from pymoo_apg.comparison.scoring import Run
from pymoo_apg.comparison.summary import Summary
from pymoo_apg.comparison.sweep import SLSQPSweep

__all__ = [
    "Budget",
    "Comparison",
    "RankTest",
    "Reference",
    "Run",
    "SLSQPSweep",
    "Summary",
    "Verdict",
    "compare",
]
