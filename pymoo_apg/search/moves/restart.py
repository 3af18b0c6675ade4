"""Descents from other basins: from random designs, and from the front with variables redrawn."""

from __future__ import annotations

import numpy as np

from pymoo_apg.search.moves.move import USUAL_TRIALS, Budget, Context, Move, Prior, Task
from pymoo_apg.search.wave import FIRST_RADIUS, ROUGH_TOL, aims, from_designs

DESCENTS = 12  # in a turn, where Jacobians are free
PER_TRAP = 4  # so they go on while more than one in four is trapped
PER_CONCAVE = 120  # evaluations of a run that met negative curvature; its seeds may share a basin
PER_VARIABLE = 10  # past the first, along which a scan sees everything
MOST_OWED = 72  # they find a basin that draws a twentieth of the box nine times in ten
PARTIAL = 4  # one in so many keeps most variables of a design on the front
REACH = 2.0  # extents, for the spread of their targets: many then aim past an end
BLEND = 0.003  # a piece beyond an end may gain very little on it


class Restarts(Move):
    """Scans change one variable at a time, so they miss a basin that differs in several."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.made = 0

    def prior(self, budget: Budget) -> float:
        diagnosis = self.diagnosis
        if not len(self.archive.nodes) or budget.ending or diagnosis.random:
            return Prior.NEVER
        if not budget.jacobian and diagnosis.multimodal:
            return Prior.USEFUL
        return Prior.IDLE

    def stake(self, budget: Budget) -> float:
        return budget.descents(DESCENTS) * USUAL_TRIALS * (1 + budget.jacobian)

    def owed(self) -> bool:
        return self._debt() > 0

    def _debt(self) -> float:
        """A convex problem pays for none, but on another the seeds may have shared one basin."""
        diagnosis, n_free = self.diagnosis, len(self.space.free)
        if diagnosis.rough:
            return 0.0
        called_for = (
            PER_TRAP * diagnosis.traps + diagnosis.concave * diagnosis.n_points / PER_CONCAVE
        )
        return min(called_for, PER_VARIABLE * (n_free - 1), MOST_OWED) - self.made

    def _count(self, budget: Budget) -> int:
        """On a surface each batch takes long to compare with the front, so all owed go at once."""
        at_once = self.space.n_obj > 2 and not budget.jacobian
        return max(budget.descents(DESCENTS), int(np.ceil(at_once * self._debt())))

    def propose(self, budget: Budget) -> Task | None:
        archive, space, rng, count = self.archive, self.space, self.rng, self._count(budget)
        best, (ideal, extent) = archive.best, archive.frame
        near = best[rng.integers(len(best), size=count)]
        redrawn = rng.random(near.X.shape) < 1 / len(space.varying)
        redrawn[np.arange(count), rng.choice(space.varying, count)] = True
        whole = (np.arange(count) + self.made) % PARTIAL < PARTIAL - 1
        self.made += count
        X = np.where(redrawn | whole[:, None], space.draw(near.X, rng), near.X)
        target = np.where(
            whole[:, None], ideal + REACH * extent * rng.standard_normal(near.F.shape), near.F
        )
        where_to = aims(target, extent, ROUGH_TOL, blend=BLEND, slack=FIRST_RADIUS)
        return from_designs(X, where_to).marked(expendable=True)
