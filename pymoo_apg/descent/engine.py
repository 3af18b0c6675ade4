"""The loop of Algorithm 1, as requests and answers, so that all starts share each batch."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from pymoo_apg.descent.jacobians import Jacobians, SparseJacobians, finite_rows, kept_sparse
from pymoo_apg.descent.space import Answer, Array, Request, Space

# Numbers in the large Jacobians of the descents that run at once; the other descents wait.
# That is 16 MiB, of which a step makes several copies.
MOST_HELD = 2**21
OTHER_ROWS = 8  # a descent's other arrays take as much memory as this many dense rows


class Status:
    """Why a point stopped. Plain integers, since NumPy is slow to compare with an `IntEnum`."""

    RUNNING = 0
    CONVERGED = 1
    STALLED = 2  # no step passes the rule: a kink, noise, or the edge of where values exist
    NONFINITE = 3  # its value or gradient is not a number
    STEP_LIMIT = 4
    SAMPLED = 5  # evaluated, but never descended from

    NAMES = ("running", "converged", "stalled", "nonfinite", "step_limit", "sampled")


class Rule(Protocol):
    """Steps 1 to 4. The printed method and the default are two choices of rule."""

    def direct(self, state: Descents, rows: Array, J: Jacobians) -> Array:
        """Set `trial`, `weights`, `stationarity` and `prices` of `rows`; return their status."""

    def accepts(self, state: Descents, rows: Array, Y: Array) -> Array:
        """Whether each trial point, with values `Y`, passes the step rule."""

    def retreat(self, state: Descents, rows: Array, Y: Array) -> Array:
        """Set the next `trial` of `rows` after a refusal; return their status."""


class Descents:
    """Many descents in step. Row i of every array belongs to start i.

    Parameters
    ----------
    X : (points, n_var) the starts.
    Y : (points, n_values) their values, if known.
    max_trials : the trial points that one start may use.
    """

    def __init__(
        self, space: Space, rule: Rule, X: Array, max_trials: float, Y: Array | None = None
    ) -> None:
        count = len(X)
        self.space, self.rule, self.max_trials = space, rule, max_trials
        self.X, self.trial = X.copy(), X.copy()
        self.Y = np.full((count, space.n_values), np.nan) if Y is None else Y.copy()
        self.weights = np.full((count, space.n_obj), np.nan)
        self.prices = np.full((count, space.n_values - space.n_obj), np.nan)
        self.stationarity = np.full(count, np.nan)
        self.status = np.full(count, Status.RUNNING, dtype=np.int8)
        self.n_trials = np.zeros(count, dtype=int)
        self._unvalued = np.full(count, Y is None)  # starts that wait for their values
        self._unsloped = np.full(count, Y is not None)  # starts that wait only for a Jacobian
        # The rows that have moved and wait for a Jacobian, and the part that came with the values.
        self._waiting = np.empty(0, dtype=int)
        self._partial: Jacobians | None = None
        self._room, n_constr = count, space.n_values - space.n_obj
        if kept_sparse(space.n_var, n_constr):
            self._make_room(space.n_var * n_constr)
        if Y is not None:
            self.status[~np.isfinite(self.Y).all(axis=1)] = Status.NONFINITE

    @property
    def running(self) -> Array:
        return (self.status == Status.RUNNING).nonzero()[0]

    def request(self) -> Request:
        """The points that the running starts need next."""
        rows, valued = self._next_rows()
        if valued:
            return Request(self.X[rows], True, self.Y[rows], self._partial)
        return Request(self.trial[rows], True)

    def receive(self, answer: Answer) -> None:
        """Take the answer to `request` and move every start that can move."""
        rows, valued = self._next_rows()
        if isinstance(answer.J, SparseJacobians):
            self._make_room(len(answer.J.pattern))
        if valued:
            assert answer.J is not None
            self._waiting, self._partial, self._unsloped[rows] = rows[:0], None, False
            finite = finite_rows(answer.J).all(axis=1)
            self.status[rows[~finite]] = Status.NONFINITE
            self._direct(rows[finite], answer.J[finite])
            return

        passed, fresh = np.asarray(np.isfinite(answer.Y).all(axis=1)), self._unvalued[rows]
        if not fresh.any():
            passed = self._judge(rows, answer.Y, passed)
        else:
            self._unvalued[rows], self.status[rows[fresh & ~passed]] = False, Status.NONFINITE
            if (tried := ~fresh).any():
                passed[tried] = self._judge(rows[tried], answer.Y[tried], passed[tried])
        moved = rows[passed]
        self.X[moved], self.Y[moved] = self.trial[moved], answer.Y[passed]  # step 5
        self.weights[moved] = self.prices[moved] = self.stationarity[moved] = np.nan

        if answer.J is None:
            self._waiting = moved
            return
        J = answer.J if passed.all() else answer.J[passed]
        whole = finite_rows(J).all(axis=1)
        if not whole.all():
            self._waiting, self._partial = moved[~whole], J[~whole]
            moved, J = moved[whole], J[whole]
        self._direct(moved, J)

    def _make_room(self, n_entries: int) -> None:
        """Set how many descents may run at once, if each Jacobian has `n_entries`."""
        self._room = max(MOST_HELD // (n_entries + OTHER_ROWS * self.space.n_var), 1)

    def _next_rows(self) -> tuple[Array, bool]:
        """The rows of the next request, and whether they have their values already."""
        if len(self._waiting):
            return self._waiting, True
        rows = self.running[: self._room]
        unsloped = rows[self._unsloped[rows]]
        return (unsloped, True) if len(unsloped) else (rows, False)

    def _judge(self, rows: Array, Y: Array, finite: Array) -> Array:
        """Which trial points pass. The other rows get their next trial, or stop."""
        self.n_trials[rows] += 1
        passed = finite & self.rule.accepts(self, rows, Y)
        if not passed.all():
            self._settle(rows[~passed], self.rule.retreat(self, rows[~passed], Y[~passed]))
        return passed

    def _direct(self, rows: Array, J: Jacobians) -> None:
        if len(rows):
            self._settle(rows, self.rule.direct(self, rows, J))

    def _settle(self, rows: Array, status: Array) -> None:
        spent = (status == Status.RUNNING) & (self.n_trials[rows] >= self.max_trials)
        self.status[rows] = np.where(spent, Status.STEP_LIMIT, status)


def sufficient_decrease(
    step: Array, slope: Array, curvature: Array, sigma: float, mu: float
) -> Array:
    """The change that the modified Armijo rule (2.7) demands of a step of length `step`."""
    return sigma * step * (slope + 0.5 * step * mu * curvature)
