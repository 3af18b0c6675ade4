"""Crosses infeasible bands: descends without the inequalities, then comes back to them."""

from __future__ import annotations

import numpy as np

from pymoo_apg.search.moves.move import USUAL_TRIALS, Budget, Context, Move, Prior, Task
from pymoo_apg.search.points import Points
from pymoo_apg.search.wave import FIRST_RADIUS, ROUGH_BLEND, ROUGH_TOL, Wave, aims, from_designs

DESCENTS = 8  # in a turn, where Jacobians are free


class Relaxation(Move):
    """A descent from the feasible side stops at a band; one from beyond finds what lies there."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.turns = 0
        self.returning = False

    def prior(self, budget: Budget) -> float:
        diagnosis = self.diagnosis
        if not self.space.n_ieq or not len(self.space.free) or budget.ending:
            return Prior.NEVER
        if diagnosis.sloped is None or diagnosis.random or diagnosis.flat.any():
            return Prior.NEVER
        return Prior.SPARE if self.turns or diagnosis.rough else Prior.LEADING

    def stake(self, budget: Budget) -> float:
        return budget.descents(DESCENTS) * USUAL_TRIALS * (1 + budget.jacobian)

    def owed(self) -> bool:
        return not self.turns and len(self._blocked()) > 0

    def propose(self, budget: Budget) -> Task | None:
        if not len(points := self._blocked()):
            return None
        self.turns, self.returning = self.turns + 1, False
        points = points[self.rng.permutation(len(points))[: budget.descents(DESCENTS)]]
        return self._wave(points).marked(relaxed=True)

    def take(self, points: Points, budget: Budget) -> Task | None:
        if self.returning:
            return None
        self.returning = True
        return self._wave(points[np.isfinite(points.F).all(axis=1)])

    def _blocked(self) -> Points:
        """The nodes that an inequality holds back, or the nearest miss."""
        nodes = self.archive.nodes
        if not len(nodes) and not len(self.archive.samples):
            misses = self.archive.nearest_miss
            return misses[np.isfinite(misses.Y).all(axis=1)]
        return nodes[(nodes.prices[:, : self.space.n_ieq] > 0).any(axis=1)]

    def _wave(self, points: Points) -> Wave:
        extent = self.archive.frame.extent
        where_to = aims(points.F, extent, ROUGH_TOL, blend=ROUGH_BLEND, slack=FIRST_RADIUS)
        return from_designs(points.X, where_to).marked(expendable=True)
