"""Descents from other basins: from random designs, and from the front with variables redrawn."""

from __future__ import annotations

import math

import numpy as np

from pymoo_apg.search.moves.move import Budget, Context, Move, Priority, Task
from pymoo_apg.search.wave import FIRST_RADIUS, LOOSE_TOL, aims, from_designs

DESCENTS = 12  # in a turn, where Jacobians are free
CHEAP = 4  # evaluations for a Jacobian, at which a turn has half as many
USUAL_TRIALS = 15  # of a descent from far away
# The restarts that a run must make before it ends by itself:
PER_TRAPPED = 4  # for each descent trapped in a poor basin, so they go on while many are
PER_CONCAVE = 120  # one for so many evaluations, once a step has met negative curvature
PER_VARIABLE = 10  # at most, for each variable but one: with only one, a scan sees everything
MOST_NEEDED = 72  # at most: nine times in ten they find a basin of a twentieth of the box

PARTIAL = 4  # one restart in so many keeps most variables of a design on the front
REACH = 2.0  # extents: the standard deviation of the random targets, so that many aim past an end
BLEND = 0.003  # small, since a piece beyond an end may improve on that end by very little


class Restarts(Move):
    """A wave of loose descents from new designs. Polishing takes up those that end ahead.

    They find the basins that differ from the known one in several variables, which a scan misses.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.made = 0  # descents

    def priority(self, budget: Budget) -> float:
        if not len(self.archive.nodes) or budget.ending or self.diagnosis.random:
            return Priority.NEVER
        promising = self.diagnosis.multimodal and not budget.jacobian
        return Priority.USEFUL if promising else Priority.IDLE

    def cost(self, budget: Budget) -> float:
        return _count(budget) * USUAL_TRIALS * (1 + budget.jacobian)

    def unfinished(self, budget: Budget) -> bool:
        return self._still_needed(budget) > 0

    def propose(self, budget: Budget) -> Task | None:
        archive, space, rng, count = self.archive, self.space, self.rng, _count(budget)
        if not budget.jacobian:  # one wide wave takes far less time than several
            count = max(count, self._still_needed(budget))
        best, (ideal, extent) = archive.best, archive.frame
        near = best[rng.integers(len(best), size=count)]
        redrawn = rng.random(near.X.shape) < 1 / len(space.varying)
        redrawn[np.arange(count), rng.choice(space.varying, count)] = True
        whole = ((np.arange(count) + self.made) % PARTIAL < PARTIAL - 1)[:, None]
        self.made += count
        X = np.where(redrawn | whole, space.draw(near.X, rng), near.X)
        target = np.where(whole, ideal + REACH * extent * rng.standard_normal(near.F.shape), near.F)
        where_to = aims(target, extent, LOOSE_TOL, blend=BLEND, slack=FIRST_RADIUS)
        return from_designs(X, where_to).in_a_hurry()

    def _still_needed(self, budget: Budget) -> int:
        """The restarts yet to make. Unless the model is convex, the seeds may share one basin."""
        if (seen := self.diagnosis).rough:  # under ripples may lie basins that evolution misses
            worth_it = seen.ripples and seen.ridged and not budget.jacobian
            return MOST_NEEDED - self.made if worth_it else 0
        needed = PER_TRAPPED * seen.n_trapped + seen.concave * seen.n_points / PER_CONCAVE
        needed = min(needed, PER_VARIABLE * (len(self.space.free) - 1), MOST_NEEDED)
        return math.ceil(needed) - self.made


def _count(budget: Budget) -> int:
    """The descents of a turn."""
    return max(DESCENTS * CHEAP // (CHEAP + budget.jacobian), 1)
