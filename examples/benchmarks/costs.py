"""What a run costs: points, Jacobians, time and memory."""

import gc
import time
import tracemalloc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pymoo.core.problem import Problem

MIB = 2**20

#: Takes a problem and a seed, and returns its designs, or None if it found no feasible one.
Solver = Callable[[Problem, int], np.ndarray | None]


class Cost(NamedTuple):
    points: float
    jacobians: float
    own_seconds: float  # the wall time less the time inside the problem


class Meter(Problem):
    """Passes each batch on to a problem, and counts and times it in the same way for any solver."""

    def __init__(self, problem: Problem) -> None:
        sizes = ("n_var", "n_obj", "n_ieq_constr", "n_eq_constr", "xl", "xu")
        super().__init__(**{name: getattr(problem, name) for name in sizes})
        self.problem = problem
        self.points, self.jacobians, self.seconds = 0, 0, 0.0

    def _evaluate(self, X: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        self.points += len(X)
        if out.keys() & {"dF", "dG", "dH"}:
            self.jacobians += len(X)
        start = time.perf_counter()
        self.problem._evaluate(X, out)
        self.seconds += time.perf_counter() - start


def timed_run(solver: Solver, problem: Problem, seed: int) -> tuple[np.ndarray | None, Cost]:
    """Return the solver's designs and what they cost."""
    meter = Meter(problem)
    gc.collect()  # so that this run does not pay for the last one's garbage
    start = time.perf_counter()
    X = solver(meter, seed)
    wall = time.perf_counter() - start
    return X, Cost(meter.points, meter.jacobians, wall - meter.seconds)


def median_cost(costs: list[Cost]) -> Cost:
    return Cost(*np.median(costs, axis=0))


def traced_peak(solver: Solver, problem: Problem, seed: int) -> float:
    """Return the most MiB that Python and NumPy hold for a run. This run is too slow to time."""
    gc.collect()
    tracemalloc.start()
    try:
        solver(problem, seed)
        return tracemalloc.get_traced_memory()[1] / MIB
    finally:
        tracemalloc.stop()
