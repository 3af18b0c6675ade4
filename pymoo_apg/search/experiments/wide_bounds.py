"""Finds the front inside bounds such as 10⁹, which may only mean "no bound"."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymoo_apg.descent.space import Array, Space
from pymoo_apg.search.experiments.experiment import Experiment
from pymoo_apg.search.moves.move import Budget
from pymoo_apg.search.points import Points

WIDE = 1e3  # times the size of the best designs, and of 1: a range that dwarfs the front
ROOM = 10.0  # times that size: the unit that such a variable gets
NEW_STARTS = 24  # a few for each order of magnitude
KEPT = 4  # of the best points, beside the new starts: enough to carry the front's scale over


class ShrunkenStarts(Experiment):
    """Starts with the wide variables drawn towards 0, by every order of magnitude.

    The archive takes them, and so shows whether the front is there.
    """

    def due(self, budget: Budget) -> bool:
        return not self.done and _any_wide(self.space)

    def designs(self) -> Array:
        space, starts = self.space, self.archive.starts
        X, origin = starts.X[np.arange(NEW_STARTS) % len(starts)], space.clip(np.zeros(1))
        wide = space.movable & (space.unit > WIDE)
        factors = space.unit ** -np.linspace(0, 1, NEW_STARTS + 1)[1:, None]
        return space.clip(np.where(wide, origin + factors * (X - origin), X))


class Rescaling(Experiment):
    """Gives a fitting unit to variables whose range dwarfs the best designs, and starts anew."""

    def due(self, budget: Budget) -> bool:
        return bool(_any_wide(self.space) and len(self._best()) and self._too_wide().any())

    def designs(self) -> Array:
        too_wide = self._too_wide()
        self.diagnosis.note_wide_bounds(too_wide)
        unit = np.where(too_wide, ROOM * self._sizes(), self.space.unit)
        space = self.archive.space = replace(self.space, unit=unit)
        around = np.tile(np.median(self._best().X, axis=0), (NEW_STARTS, 1))
        return space.snap(self.rng.uniform(*space.window(around)))

    def take(self, points: Points, budget: Budget) -> None:
        self.archive.calibrate(points + self.archive.best[:KEPT])

    def _best(self) -> Points:
        return self.archive.front_so_far(self.diagnosis.rough)

    def _sizes(self) -> Array:
        return np.maximum(np.median(np.abs(self._best().X), axis=0), 1.0)

    def _too_wide(self) -> Array:
        return self.space.movable & (self.space.unit > WIDE * self._sizes())


def _any_wide(space: Space) -> bool:
    return bool((space.unit[space.free] > WIDE).any())
