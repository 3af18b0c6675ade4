"""Checks gradients for nothing: between two designs, the values must change as the slopes say."""

from __future__ import annotations

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymoo_apg.descent.jacobians import Jacobians, SparseJacobians, along, joined, lengths
from pymoo_apg.descent.space import EPSILON, Array, Space
from pymoo_apg.gradients.faults import GROSS, SLOPPY, wrong_slope

REMEMBERED = 8  # latest designs, of which the nearest tests a new one
# Long steps fail the test on any model that is far from quadratic. So it takes this many failures
# to pay for a check, and so many times as many after each check that was in vain.
FAILURES, MORE_FAILURES = 3, 4
# Of the box: the lengths of the two steps of a check. A wrong gradient is wrong by the same amount
# on both, and noise is not. The second is only taken if the first fails.
LENGTHS = (1e-3, 1e-4)
ROUNDING = 1e3 * EPSILON  # of a value: a smaller change says nothing


class Reading(NamedTuple):
    x: Array
    y: Array
    J: Jacobians  # of one design


class Audit:
    """Watches the evaluations that bring gradients, until a `Survey` has checked those properly."""

    def __init__(self, space: Space) -> None:
        self.space, self.patience = space, FAILURES
        self.sloped = np.zeros(space.n_values, dtype=bool)  # some design has had a slope
        self.fault: str | None = None
        self.forget()

    def forget(self) -> None:
        """Begin again, as when the scale of the variables has changed."""
        self.readings: deque[Reading] = deque(maxlen=REMEMBERED)
        self.failures = np.zeros(self.space.n_values, dtype=int)
        self.suspect: tuple[Reading, Array, int] | None = None  # a design, a direction and a value
        self.errors: list[float] = []  # of the slope, in the check under way

    def note(self, X: Array, Y: Array, J: Jacobians) -> None:
        for i in np.flatnonzero(np.isfinite(Y).all(axis=1))[-REMEMBERED:].tolist():
            new = Reading(X[i].copy(), Y[i].copy(), J[[i]])
            if not self.suspect and (old := self._nearest(new.x)):
                wrong, right = self._verdicts(old, new)
                self.failures = np.maximum(self.failures + wrong - right, 0)
                if self.failures.max() >= self.patience:
                    step = new.x - old.x
                    direction = step / np.abs(step / self.space.unit).max()
                    self.suspect = old, direction, int(self.failures.argmax())
            self.readings.append(new)

    def check(self) -> Array | None:
        """The design that a check needs next, if one is due."""
        if self.suspect is None:
            return None
        old, direction, _ = self.suspect
        return self.space.clip(old.x + LENGTHS[len(self.errors)] * direction)[None]

    def take(self, X: Array, Y: Array, J: Jacobians) -> None:
        """Take the design of the `check`. Sets `fault` if the gradient is shown to be wrong."""
        assert self.suspect is not None
        (old, _, value), new = self.suspect, Reading(X[0], Y[0], J)
        step, length = new.x - old.x, LENGTHS[len(self.errors)]
        change, slopes = new.y - old.y, _slopes(old, new)[:, value]
        # If the two slopes differ, a kink may lie between them.
        if self._verdicts(old, new)[0][value] and (
            abs(np.ptp(slopes)) <= GROSS * np.abs(slopes).max()
        ):
            self.errors.append((change[value] - slopes.mean()) / length)
            if len(self.errors) < len(LENGTHS):
                return
            if np.ptp(self.errors) <= GROSS * np.abs(self.errors).max():
                steps, measured = step[None] / length, change[None] / length
                self.fault = wrong_slope(self.space, old.J, steps, measured, value)
        self.suspect, self.errors, self.patience = None, [], MORE_FAILURES * self.patience
        self.failures[:] = 0

    def _verdicts(self, old: Reading, new: Reading) -> tuple[Array, Array]:
        """As `_judged`. Zeros are a fault only in a row that never has a slope: else, a lapse."""
        zero = lengths(joined([old.J, new.J])) == 0
        self.sloped |= ~zero.all(axis=0)
        wrong, right = _judged(old, new)
        return wrong & ~(zero.any(axis=0) & self.sloped), right

    def _nearest(self, x: Array) -> Reading | None:
        """The nearest other design that differs only in variables that have slopes."""
        held, unit = ~self.space.movable, self.space.unit
        others = [one for one in self.readings if (one.x != x).any() and (one.x == x)[held].all()]
        return min(others, key=lambda one: np.linalg.norm((one.x - x) / unit), default=None)


def _slopes(old: Reading, new: Reading) -> Array:
    """The change of each value from one to the other, according to each one's Jacobian."""
    return along(joined([old.J, new.J]), np.tile(new.x - old.x, (2, 1)))


def _judged(old: Reading, new: Reading) -> tuple[Array, Array]:
    """Masks of the values whose change belies the slopes, and of those whose change bears them out.

    A value that has not moved at all may be too coarse to show a slope, so it is in neither.
    """
    change, slopes, J = new.y - old.y, _slopes(old, new), old.J
    if isinstance(J, SparseJacobians):
        sizes: Jacobians = replace(J, objectives=abs(J.objectives), entries=abs(J.entries))
    else:
        sizes = np.abs(J)
    # The terms of a slope may cancel, but the errors of an inexact adjoint do not.
    sloppy = SLOPPY * along(sizes, np.abs(new.x - old.x)[None])[0]
    gross = GROSS * np.maximum(np.abs(change), np.abs(slopes).mean(axis=0))
    error, moved = np.abs(change - slopes.mean(axis=0)), np.abs(change) > ROUNDING * np.abs(old.y)
    return moved & (error > np.maximum(gross, sloppy)), moved & (error <= gross / 2)
