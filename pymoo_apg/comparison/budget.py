"""Count what a run spends, and stop it at the budget."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.problem import Problem
from pymoo.termination.max_eval import MaximumFunctionCallTermination

from pymoo_apg.comparison.checks import whole_number

_DERIVATIVES = frozenset({"dF", "dG", "dH"})


class _Meter:
    """Stands in for a problem's `evaluate`, passing each call on unchanged and counting it."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.n_eval = 0
        self.n_jac = 0

    def __call__(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        is_single = isinstance(X, dict) or (
            isinstance(X, np.ndarray) and X.ndim == 1 and X.dtype != object
        )
        n_points = 1 if is_single else len(X)
        self.n_eval += n_points
        if _DERIVATIVES.intersection(kwargs.get("return_values_of") or ()):
            self.n_jac += n_points
        return type(self.problem).evaluate(self.problem, X, *args, **kwargs)


@contextmanager
def metered(problem: Problem, algorithm: Algorithm) -> Iterator[None]:
    """Count the calls to `problem` while an algorithm without counts of its own runs.

    pymoo's evaluator sees neither Jacobians nor the points of a local search that calls the
    problem directly. The problem keeps its class and identity, and is restored afterwards.
    """
    if hasattr(algorithm, "n_jac") or "evaluate" in vars(problem):
        yield
        return
    problem.evaluate = _Meter(problem)
    try:
        yield
    finally:
        del problem.evaluate


def counts(algorithm: Algorithm) -> tuple[int, int]:
    """Return the points and the Jacobians that `algorithm` has used so far."""
    n_eval, n_jac = algorithm.evaluator.n_eval, getattr(algorithm, "n_jac", 0)
    meter = getattr(algorithm.problem, "evaluate", None)
    if isinstance(meter, _Meter):
        n_eval, n_jac = max(n_eval, meter.n_eval), max(n_jac, meter.n_jac)
    return int(n_eval), int(n_jac)


class Budget(MaximumFunctionCallTermination):
    """pymoo's ``("n_eval", budget)`` termination, with a charge for Jacobians.

    Parameters
    ----------
    budget : int
        The run stops once points + `jacobian_cost` × Jacobians reaches this.
    jacobian_cost : float, default 0
        The evaluations that one Jacobian costs, on top of its point. Those that APG takes by
        finite differences are not charged, since their probes are.
    """

    def __init__(self, budget: int, *, jacobian_cost: float = 0.0) -> None:
        super().__init__(whole_number("budget", budget, least=1))
        if not isinstance(jacobian_cost, Real) or not 0 <= float(jacobian_cost) < math.inf:
            raise ValueError(
                f"jacobian_cost must be a finite number of at least 0, got {jacobian_cost!r}."
            )
        self.jacobian_cost: float = float(jacobian_cost)
        self._algorithm: Algorithm | None = None

    @property
    def n_max_evals(self) -> int:
        """The most points that fit if each further one takes a Jacobian. APG plans by it."""
        if self._algorithm is None:
            return self.budget
        left = self.budget - self.spent(self._algorithm)
        return self._algorithm.evaluator.n_eval + int(left // (1 + self._price(self._algorithm)))

    @n_max_evals.setter
    def n_max_evals(self, budget: int) -> None:
        self.budget = budget

    def spent(self, algorithm: Algorithm) -> float:
        """Return what `algorithm` has spent so far, in evaluations."""
        n_eval, n_jac = counts(algorithm)
        return n_eval + self._price(algorithm) * n_jac

    def _price(self, algorithm: Algorithm) -> float:
        # A Jacobian from finite differences has been paid for already, in probes.
        is_paid = getattr(algorithm, "gradient_source", None) == "finite"
        return 0.0 if is_paid else self.jacobian_cost

    def _update(self, algorithm: Algorithm) -> float:
        self._algorithm = algorithm
        return self.spent(algorithm) / self.budget
