"""The usual way to a front with gradients: one single-objective solve for each point.

The objectives are scaled to run from 0 to 1 on the front. An *aim* is then a point whose
coordinates sum to 1. Its solve finds where the diagonal line through it meets the front.
"""

from __future__ import annotations

from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.termination import NoTermination

from pymoo_apg.bridge.domain import draw_starts
from pymoo_apg.bridge.variables import read_encoding
from pymoo_apg.comparison.checks import whole_number
from pymoo_apg.comparison.sweep_archive import STEADY, Archive
from pymoo_apg.comparison.sweep_model import Design, Spent, SweepModel
from pymoo_apg.comparison.sweep_solve import Solve
from pymoo_apg.descent.space import Array
from pymoo_apg.search.geometry import farthest_first, lloyd

ENDS_SHARE = 0.5  # of the budget: every other solve depends on the ends
LEAST_STEPS = 4  # for a solve; a smaller budget gets fewer points
# The weight of the other objective at an end, which would else be left poor. Once that has been
# seen to, a smaller one lets the end move along any flat arm of the front.
FIRST_BLEND, LATER_BLEND = 1e-3, 1e-6
OVERTIME = 3  # times its share: what a solve may take while its designs are infeasible
MOST_ROUNDS = 5  # of waiting for the scale to settle, which it may never do
MOST_FAILURES = 100  # starts without finite values, after which a run with no budget gives up
CLOUD = 50  # random points of the simplex for each aim, from which even aims are made


class SLSQPSweep(Algorithm):
    """A sweep of SciPy's SLSQP, as a pymoo algorithm. It is the rival ``"slsqp"`` of `compare`.

    It finds the ends of the front, which set the scale of the objectives. Then it solves a min-max
    problem for each of the evenly spaced points between them, from the best design for that point
    so far. What is left of a budget goes to solves that were cut short, and to random restarts.
    Without a budget of evaluations it stops once every point has been solved for.

    Parameters
    ----------
    pop_size : int, default 100
        The most points returned.
    x0 : array_like of shape (n_var,), optional
        The first design. By default it is random.
    """

    def __init__(self, pop_size: int = 100, *, x0: Any = None) -> None:
        super().__init__(termination=NoTermination())
        self.pop_size, self.x0 = whole_number("pop_size", pop_size, least=1), x0
        self.n_jac, self.gradient_source = 0, "undecided"

    def _setup(self, problem: Problem, **kwargs: Any) -> None:
        require_real_variables(problem)
        self.model = SweepModel(problem, read_encoding(problem), self.evaluator)
        self.best = Archive(self.model.space, self.pop_size)
        self.first: Design | None = None
        # A pass has rounds of solves for the ends, and then one solve for each aim.
        self.n_passes = self.n_rounds = 0
        self.for_ends = 0.0  # the count of evaluations by which this pass must have its ends
        self.ends: deque[Array] = deque()  # the weights that this round has yet to solve for
        self.due: deque[int] = deque()  # the aims that this pass has yet to solve for
        self.settled: set[int] = set()  # the aims that have had a whole solve at the present scale

    def _initialize_advance(self, infills: Any = None, **kwargs: Any) -> None:
        self._advance()

    def _advance(self, infills: Any = None, **kwargs: Any) -> None:
        """Each of pymoo's generations is one solve."""
        if self.first is not None and not (self.ends or self.due):
            self._plan()
        with suppress(Spent):
            if self.first is None:
                self._begin()
            elif self.ends:
                self._solve_end()
            elif self.due:
                self._solve_aim()
        self.n_jac, self.gradient_source = self.model.n_jac, self.model.source
        if self._is_over():
            self.termination.terminate()

    def _set_optimum(self) -> None:
        designs = self.best.front or self.best.starts[:1]
        self.pop = self.opt = Population([design.member for design in designs])

    @property
    def _left(self) -> float:
        """The evaluations that remain; infinite if the termination does not count them."""
        return (getattr(self.termination, "n_max_evals", None) or np.inf) - self.evaluator.n_eval

    @property
    def _least(self) -> int:
        return LEAST_STEPS * self.model.step_cost

    def _is_over(self) -> bool:
        if self._left < np.inf:
            return self._left < (1 if self.first is None else self.model.step_cost)
        if self.first is None:
            return bool(self.evaluator.n_eval >= MOST_FAILURES)
        is_solved = len(self.settled) == len(self.best.aims) or self.n_passes >= MOST_ROUNDS
        return self.n_passes > 0 and not self.due and is_solved

    def _allow(self, evaluations: float) -> None:
        n_eval, share = self.evaluator.n_eval, max(evaluations, self._least)
        self.model.share = n_eval + share
        self.model.limit = n_eval + min(OVERTIME * share, self._left)

    def _new_design(self, x: Any = None) -> Design:
        given = None if x is None else np.atleast_2d(x)
        X = draw_starts(self.problem, given, 1, self.random_state)[1]
        self.best.add([design := self.model.design(X[0])])
        return design

    def _begin(self) -> None:
        self._allow(np.inf)
        design = self._new_design(self.x0 if self.evaluator.n_eval == 0 else None)
        if np.isfinite(design.values).all():
            self.best.scale_by_slopes(self.model.jacobian(design))
            self.first = design

    def _plan(self) -> None:
        """Queue a round for the ends while they move and their share lasts, and else the aims."""
        n_obj, n_eval = self.problem.n_obj, self.evaluator.n_eval
        if not self.n_rounds:
            self.for_ends = n_eval + ENDS_SHARE * self._left
        may_go_on = self.n_rounds < MOST_ROUNDS and self.for_ends - n_eval >= n_obj * self._least
        if not self.n_rounds or (self._rescale() and may_go_on):
            # At a corner of the front, all objectives but one are least.
            blend = LATER_BLEND if self.n_rounds or self.n_passes else FIRST_BLEND
            self.ends = deque(np.maximum(1 - np.eye(n_obj)[::-1], blend))
            self.n_rounds += 1
            return
        if not self.n_passes:
            count = int(min(self._left / self._least + n_obj, self.pop_size))
            self.best.aims = even_aims(n_obj, count, self.random_state)
        # Only a budget pays for restarts.
        rows = [
            row
            for row in range(len(self.best.aims))
            if self._left < np.inf or row not in self.settled
        ]
        self.due = deque(rows)
        self.n_passes, self.n_rounds = self.n_passes + 1, 0

    def _rescale(self) -> bool:
        if has_moved := self.best.rescale():
            self.settled.clear()
        return has_moved

    def _solve_end(self) -> None:
        self._allow((self.for_ends - self.evaluator.n_eval) / len(self.ends))
        weights = self.ends.popleft()
        start = self.best.best_for(weights, is_sum=True)
        if self._solve(start, weights, is_sum=True):
            before, after = self.best.scaled([start, self.best.best_for(weights, True)]) @ weights
            if before - after < STEADY:
                # It may be a local optimum. On a concave front, one end is that for all weights.
                is_early = self.n_rounds + self.n_passes == 1 and self.first is not start
                other = self.first if self.first and is_early else self._new_design()
                self._solve(other, weights, is_sum=True)

    def _solve_aim(self) -> None:
        self._allow(self._left / len(self.due))
        self._rescale()
        aim = self.best.aims[row := self.due.popleft()]
        start = self._new_design() if row in self.settled else self.best.best_for(aim, False)
        self.settled.discard(row)
        if self._solve(start, aim, is_sum=False):
            self.settled.add(row)
            # The excesses are equal, unless the front has a gap here or this is a local optimum.
            if np.ptp(self.best.scaled([self.best.best_for(aim, False)]) - aim) > STEADY:
                self._solve(self._new_design(), aim, is_sum=False)

    def _solve(self, start: Design, aim: Array, is_sum: bool) -> bool:
        """Return whether the solve ended by itself, and not for want of evaluations."""
        if not np.isfinite(start.values).all():
            return True
        best = self.best
        solve = Solve(self.model, start, best.origin, best.scale, aim, is_sum, best.boldness)
        has_ended = solve.run()
        best.add(list(solve.visited.values()))
        return has_ended


def require_real_variables(problem: Problem) -> None:
    if read_encoding(problem).kind.any():
        raise ValueError("slsqp takes real variables only. Use nsga2 or smsemoa.")


def even_aims(n_obj: int, count: int, rng: np.random.Generator) -> Array:
    """Even points of the unit simplex. Any first few are spread out, and the corners are last."""
    count = max(count, n_obj + 1)
    if n_obj == 2:
        aims = np.linspace([0, 1], [1, 0], count)
    else:
        cloud = np.vstack([np.eye(n_obj), rng.dirichlet(np.ones(n_obj), CLOUD * count)])
        aims = lloyd(cloud, np.ones(len(cloud)), cloud[:count], n_fixed=n_obj)
    order = farthest_first(aims, count, aims.argmax(axis=0))
    return aims[np.roll(order, -n_obj)]
