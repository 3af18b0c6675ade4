"""Evaluates known designs again, to detect noise and to tell random failures from lasting ones."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.space import Array
from pymoo_apg.search.experiments.experiment import BESIDE, Experiment
from pymoo_apg.search.moves.move import Budget, Task
from pymoo_apg.search.points import Points

REPEATS = 4  # the test repeats up to 4 designs that worked and 4 that failed
BUDGET_PER_REPEAT = 200  # in the lead of a run; the test then takes about 1% of the budget


class RepeatTest(Experiment):
    """Repeats designs, and tries one beside each that worked, since a staircase can mimic noise."""

    originals: Points
    count = REPEATS

    def due(self, budget: Budget) -> bool:
        seen = self.diagnosis
        if self.done or not seen.working:
            return False
        suspicious = seen.jittery.any() or seen.ripples or seen.scattered
        return bool(seen.n_failed or (suspicious and not seen.random))

    def propose(self, budget: Budget) -> Task | None:
        if budget.plan.leading:
            self.count = int(np.clip(budget.total // BUDGET_PER_REPEAT, 1, REPEATS))
        return super().propose(budget)

    def designs(self) -> Array:
        starts, count = self.archive.starts, self.count
        failed = starts[~np.isfinite(starts.Y).all(axis=1)]
        self.originals = self.history[:count] + failed[:count]
        X = self.originals.X
        # Move each variable by a different amount, or a function of x₁ − x₂ would look flat.
        moves = BESIDE * self.inward(X[:count]) * np.linspace(1, 0.5, self.space.n_var)
        return np.vstack([X, self.space.clip(X[:count] + moves)])

    def take(self, points: Points, budget: Budget) -> None:
        again, beside = np.split(points.Y, [len(self.originals)])
        if len(self.space.free):
            self.diagnosis.note_levels(beside, again[: len(beside)] == beside)
        self.diagnosis.note_repeats(self.originals.Y, again, self.archive.spread)
