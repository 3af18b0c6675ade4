"""Tells whether descents have stalled on a kink. Smooth models stall them too, now and then."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.space import Array
from pymoo_apg.search.diagnosis import JITTER, OFTEN
from pymoo_apg.search.experiments.experiment import Experiment
from pymoo_apg.search.moves.move import Budget
from pymoo_apg.search.points import Points

STALL_SHARES = (0.1, OFTEN)  # of the descents: the test runs once when each is passed
SPANS = np.array([3e-3, 3e-4])  # of the box: both reach across a kink that a descent has stalled at
# Between those spans a second difference falls 100-fold where the values are smooth, 10-fold on a
# kink, and not at all in noise or on a step.
KINKED = (5.0, 30.0)
CLEARANCE = 3.0  # spans from a bound, beside which a root or a pole bends as sharply as a kink
WITNESSES = 2  # stalled points that must show a kink


class KinkTest(Experiment):
    """Evaluates a short line in a random direction through each of the latest stalled points."""

    centres: Points
    n_looks = 0

    def due(self, budget: Budget) -> bool:
        seen = self.diagnosis
        if self.n_looks == len(STALL_SHARES) or seen.kinks or seen.rough or budget.ending:
            return False
        return seen.most_stalls > STALL_SHARES[self.n_looks] and len(seen.stalled) >= WITNESSES

    def designs(self) -> Array:
        space, self.centres, self.n_looks = self.space, self.diagnosis.stalled, self.n_looks + 1
        X = self.centres.X
        clear = np.minimum(X - space.lower, space.upper - X) > CLEARANCE * SPANS[0] * space.unit
        directions = self.rng.uniform(-1, 1, X.shape) * space.unit * (clear & space.movable)
        moves = np.multiply.outer(np.outer(SPANS, [-1, 1]), directions)
        return (X + moves).reshape(-1, space.n_var)

    def take(self, points: Points, budget: Budget) -> None:
        sides = points.Y.reshape(len(SPANS), 2, len(self.centres), -1)
        long, short = np.abs(sides.sum(axis=1) - 2 * self.centres.Y)
        kinked = (KINKED[0] * short < long) & (long < KINKED[1] * short)
        kinked &= long > JITTER * self.archive.spread
        if kinked.any(axis=1).sum() >= WITNESSES:
            self.diagnosis.note_kinks()
