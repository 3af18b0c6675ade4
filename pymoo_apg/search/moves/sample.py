"""The move that evaluates the starts, once, before anything else."""

from __future__ import annotations

import numpy as np

from pymoo_apg import policy
from pymoo_apg.descent.space import Array
from pymoo_apg.search.moves.move import Budget, Context, Move, Priority, Task


class Sampling(Move):
    label, thrifty = "sample", True

    def __init__(self, context: Context, starts: Array, n_given: int) -> None:
        super().__init__(context)
        self.starts, self.n_given = starts, n_given

    def priority(self, budget: Budget) -> float:
        return Priority.AT_ONCE if len(self.starts) else Priority.NEVER

    def unfinished(self, budget: Budget) -> bool:
        return True

    def propose(self, budget: Budget) -> Task | None:
        # A surrogate soon beats random designs, so with one and no fixed budget use few starts.
        fewest, sketching = bool(budget.role) and not budget.fixed, budget.plan.sketching
        count = policy.n_starts(budget.total, fewest, sketching)
        count = budget.workers.filled(max(self.n_given, count))
        starts, self.starts = self.starts[:count], self.starts[:0]
        if not sketching or self.n_given or budget.workers.width > 1:
            return starts
        return np.vstack([starts, self.space.draw_central(starts[:1], self.rng)])
