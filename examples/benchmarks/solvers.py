"""pymoo's algorithms as functions of a problem and a seed, and the directions that peers need."""

from functools import cache

import numpy as np
from costs import Solver
from pymoo.core.algorithm import Algorithm
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.util.ref_dirs import get_reference_directions
from quality import FRONT_SIZE

from pymoo_apg import APG

LONG_POP_SIZE, LONG_BUDGET = 300, 10_000


def as_solver(algorithm: Algorithm, budget: int | None = None) -> Solver:
    """Without a budget, the algorithm decides when to stop."""

    def solve(problem: Problem, seed: int) -> np.ndarray | None:
        return minimize(problem, algorithm, ("n_eval", budget) if budget else None, seed=seed).X

    return solve


def long_run(problem: Problem) -> np.ndarray:
    """Return the front that shorter runs are measured against."""
    return minimize(problem, APG(LONG_POP_SIZE), ("n_eval", LONG_BUDGET), seed=0).F


@cache
def directions(n_obj: int) -> np.ndarray:
    """Return even points of the unit simplex, one for each point of the front."""
    if n_obj == 2:
        return get_reference_directions("das-dennis", n_obj, n_points=FRONT_SIZE)
    # No regular lattice has exactly this many points.
    return get_reference_directions("energy", n_obj, FRONT_SIZE, seed=1)
