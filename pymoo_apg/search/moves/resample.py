"""Evaluates the front of a noisy model again, so that lucky draws are kept out of it."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from pymoo_apg.descent.space import Array
from pymoo_apg.search.moves.move import Budget, Context, Move, Priority, Task
from pymoo_apg.search.points import Points
from pymoo_apg.search.regression import Quadratic
from pymoo_apg.search.selection import best_of, survivors

SHARE = 0.12  # of the budget, for one turn
MOST_REPEATS = 10  # of each candidate; a small budget reduces repeats before candidates
LUCKY = 4  # one candidate in 4 is a design that drew the best values
AVERAGED = 12  # designs averaged into one candidate; more would reach too far along the front
DAMPING = 0.1  # of a step down the fitted quadratic


class Resampling(Move):
    """Evaluates candidates several times, and keeps them with their mean values as `confirmed`.

    A quarter of the candidates are the designs that drew the best values. The rest are averages of
    good designs, in which the errors of choosing by noisy values cancel.
    """

    label = "confirm"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.confirmed = self.archive.nodes
        self.X = self.confirmed.X  # the candidates of the turn under way
        self.n_points = 0  # the number of points evaluated when the last turn ended

    def priority(self, budget: Budget) -> float:
        if not self.diagnosis.random or not len(self.archive.samples):
            return Priority.NEVER
        cost = self.cost(budget)
        if budget.ending or budget.left <= cost + self.archive.places:
            outdated = self.diagnosis.n_points > self.n_points + cost
            return Priority.AT_ONCE if outdated else Priority.NEVER
        return Priority.NEVER if budget.fixed else Priority.USEFUL  # the run may end at any time

    def cost(self, budget: Budget) -> float:
        return min(SHARE * budget.total, MOST_REPEATS * self.wishes.count)

    def unfinished(self, budget: Budget) -> bool:
        return self.diagnosis.n_points > self.n_points

    def held(self) -> list[Array]:
        return [self.confirmed.X, self.X]

    def propose(self, budget: Budget) -> Task | None:
        cost = min(self.cost(budget), budget.left)
        if (count := int(min(cost, self.wishes.count))) < 2:
            return None
        self.X = self._candidates(count)
        return np.tile(self.X, (min(int(cost) // len(self.X), MOST_REPEATS), 1))

    def take(self, points: Points, budget: Budget) -> Task | None:
        Y = points.Y.reshape(-1, len(self.X), self.space.n_values)
        worked = np.isfinite(Y).all(axis=2, keepdims=True)
        with np.errstate(invalid="ignore"):
            means = np.where(worked, Y, 0.0).sum(axis=0) / worked.sum(axis=0)
        self.confirmed = Points.sampled(self.X, means, self.space.n_obj)[self.space.feasible(means)]
        self.n_points = self.diagnosis.n_points
        return None

    def _candidates(self, count: int) -> Array:
        archive, frame = self.archive, self.archive.frame
        samples = archive.focused(archive.samples)
        lucky = samples.X[best_of(samples.F, max(count // LUCKY, 1), frame.extent)]
        pool = self.history + samples
        good = pool[
            survivors(pool.F, archive.violation(pool.Y), len(pool) // 2 + 1, frame.extent)[0]
        ]
        # The samples are too few to cover the front, so aim at spots between neighbouring ones.
        Z = frame.scaled(samples.F)
        first = np.resize(self.rng.permutation(len(Z)), count - len(lucky))
        second = cKDTree(Z).query(Z[first], k=[min(3, len(Z))])[1][:, 0]
        spots = Z[first] + self.rng.random((len(first), 1)) * (Z[second] - Z[first])
        ranks = list(range(1, min(AVERAGED, len(good)) + 1))
        means = good.X[cKDTree(frame.scaled(good.F)).query(spots, k=ranks)[1]].mean(axis=1)
        if (model := Quadratic.fit(pool.X, pool.F)) is not None:
            means[::2] = model.descend(means[::2], np.full(len(means[::2]), DAMPING))
        return np.unique(self.space.snap(np.vstack([lucky, means])), axis=0)
