"""The evaluations that a surrogate learns from. Their number, and so its time, is bounded."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from pymoo_apg.descent.space import Array
from pymoo_apg.search.moves.move import Context, Part
from pymoo_apg.search.points import Points
from pymoo_apg.search.surrogate.fit import inputs

MOST_FITTED, MOST_KEPT = 200, 1_000  # points; the time of a fit grows with the cube of the first
LATEST = 25  # points that are fitted wherever they lie, so that no mistake is made twice
REACH = 2.0  # units from the best designs: only an open or rescaled box has points beyond


class Memory(Part):
    """Its `points` are good and bad ones, and failed ones too, whichever move chose them."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.points = self.archive.starts[:0]

    def add(self, X: Array, Y: Array) -> None:
        self.points += Points.sampled(X, Y, self.space.n_obj)
        if len(self.points) > MOST_KEPT:
            self.points = self._most_telling(MOST_KEPT // 2)

    def to_fit(self) -> Points:
        # Look for penalties among all points: a batch, or the starts, may be too few to show one.
        self.diagnosis.note_penalties(self.points.F, self.points.F[:0])
        return self._most_telling(MOST_FITTED)

    def _most_telling(self, count: int) -> Points:
        """At most `count` points: the latest, and those nearest to the best."""
        space, best = self.space, self.archive.focused(self.archive.best)
        Y = self.diagnosis.without_penalties(self.points.Y)
        points = Points.sampled(self.points.X, Y, space.n_obj)
        U, centres = inputs(points.X, space), inputs((best or points).X, space)
        if np.ptp(U, axis=0).max() > REACH:
            distance = cdist(U, centres, "chebyshev").min(axis=1)
            near = distance <= max(REACH, distance.min())
            points, U = points[near], U[near]
        if len(points) <= count:
            return points
        distance = cdist(U, centres).min(axis=1)
        distance[-LATEST:] = 0.0
        return points[np.sort(np.lexsort([-np.arange(len(U)), distance])[:count])]
