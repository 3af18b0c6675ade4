"""The benchmark's cases, and the true front of each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from models import DTLZ2, DTLZ7, TNK, ZDT1, ZDT3, ZDT4, Catenaries, Kinks, Portfolio, Quadratics
from pymoo.core.problem import Problem

from pymoo_apg.problems import PNL1, PNL4, PNL5

N_REFERENCE = 10_000  # points of a true front: a hundred for each point that a solver returns
OVERSAMPLING = 5  # a curve is sampled this much more densely, to pick even points from
GAP = 0.02  # a longer chord, as a fraction of the extent, jumps between two pieces of a front


@dataclass(frozen=True)
class Case:
    """A problem, and how the benchmark treats it."""

    problem: Problem
    #: Where descent alone cannot reach the front, APG is given the evolutionary budget to use.
    equal_budget: bool = False
    #: A smaller problem with the same front, if this one's Pareto set is too large to sample.
    stand_in: Problem | None = None

    @cached_property
    def front(self) -> np.ndarray:
        """Points spread evenly over the true front, once it is scaled to its extent."""
        problem = self.stand_in or self.problem
        is_curve = problem.n_obj == 2
        X = problem.pareto_set(N_REFERENCE * (OVERSAMPLING if is_curve else 1))
        F = problem.evaluate(X, return_values_of=["F"])
        return even_by_length(F) if is_curve else F


def even_by_length(F: np.ndarray) -> np.ndarray:
    """Pick points at equal distances along a densely sampled curve, not counting its gaps."""
    F = F[F[:, 0].argsort()]
    chords = np.hypot(*(np.diff(F, axis=0, prepend=F[:1]) / np.ptp(F, axis=0)).T)
    travelled = np.cumsum(chords * (chords < GAP))
    return F[travelled.searchsorted(np.linspace(0, travelled[-1], N_REFERENCE))]


CASES = {
    "pnl1": Case(PNL1()),
    "pnl4": Case(PNL4()),
    "pnl5": Case(PNL5()),
    "zdt1": Case(ZDT1()),
    "zdt3": Case(ZDT3()),
    "quadratics": Case(Quadratics(n_var=30, condition=1e4)),
    "catenaries": Case(Catenaries(n_var=20, condition=1e3)),
    "dtlz2": Case(DTLZ2(n_obj=3)),
    "dtlz2_5": Case(DTLZ2(n_obj=5)),
    "dtlz7": Case(DTLZ7()),
    "tnk": Case(TNK()),
    "portfolio": Case(Portfolio(n_var=30)),
    "zdt4": Case(ZDT4(), equal_budget=True),
    "kinks": Case(Kinks(n_var=10), equal_budget=True),
    "zdt1_1000": Case(ZDT1(n_var=1000), stand_in=ZDT1()),
}
