"""Samples a few lines through the box to detect ripples, which make gradients misleading."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.space import Array
from pymoo_apg.policy import FEWEST_JACOBIANS
from pymoo_apg.search.experiments.experiment import Experiment
from pymoo_apg.search.moves.move import Budget
from pymoo_apg.search.points import Points

LINES, LINE_POINTS = 4, 12  # costs about as much as a few Jacobians; lines move different variables
# Ratios of the fourth differences along a line to its first differences:
WAVY = 0.3  # above it the values are rippled if they also rise and fall
BUMPY = 1.3  # above it they are rippled even if a slope hides the rise and fall
CLOSER = 0.2  # relative length of a second set of lines, if the first may have skipped ripples


class RippleTest(Experiment):
    """Runs once for each set of starts: new ones mean that the box has been rescaled."""

    thrifty = False
    starts: Points | None = None
    length = 1.0  # of the lines under way, as a share of the way to the far bounds

    def due(self, budget: Budget) -> bool:
        seen = self.diagnosis
        if self.starts is self.archive.starts or seen.rough or not len(self.space.free):
            return False
        # With free gradients, test only after descents have shown signs of trouble.
        doubt = budget.jacobian > 0 or seen.multimodal or seen.kinked or seen.slow_descents
        return doubt and seen.working and budget.jacobians > FEWEST_JACOBIANS

    def designs(self) -> Array:
        self.starts = self.archive.starts
        return self._lines(1.0)

    def take(self, points: Points, budget: Budget) -> Array | None:
        wavy, rippled = waviness(points.F.reshape(LINES, LINE_POINTS, -1))
        if rippled.mean() >= 0.5:
            self.diagnosis.note_ripples()
        elif wavy.mean() >= 0.5 and self.length > CLOSER:
            return self._lines(CLOSER)
        return None

    def _lines(self, length: float) -> Array:
        space, starts, self.length = self.space, self.archive.starts, length
        first = starts.X[self.rng.integers(len(starts), size=LINES)]
        free = np.resize(self.rng.permutation(space.free), max(len(space.free), LINES))
        moving = np.zeros(first.shape, dtype=bool)
        moving[np.arange(len(free)) % LINES, free] = True
        low, high = space.window(first)
        far = np.where(moving, np.where(high - first > first - low, high, low), first)
        lines = np.linspace(first, first + length * (far - first), LINE_POINTS + 1, axis=1)
        return space.clip(lines[:, 1:].reshape(-1, space.n_var))


def waviness(values: Array) -> tuple[Array, Array]:
    """Masks of the wavy and the rippled lines. `values` is (lines, equidistant points, n_obj)."""
    F = np.ma.masked_invalid(values)
    first, second, fourth = (np.diff(F, order, axis=1) for order in (1, 2, 4))
    turns, inflections = ((d[:, 1:] * d[:, :-1] < 0).sum(axis=1) for d in (first, second))
    # Use medians, so that a single kink, pole or failure does not count as a ripple.
    usual, wobble = (np.ma.median(np.abs(change), axis=1) for change in (first, fourth))
    wobble *= inflections > 0  # a line that bends only one way has no ripples, however sharp
    wavy, rippled = wobble > WAVY * usual, wobble > np.where(turns > 1, WAVY, BUMPY) * usual
    return wavy.filled(False).any(axis=1), rippled.filled(False).any(axis=1)
