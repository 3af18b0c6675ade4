"""The move that evaluates the starts, once, before anything else."""

from __future__ import annotations

from pymoo_apg import policy
from pymoo_apg.descent.space import Array
from pymoo_apg.search.moves.move import Budget, Context, Move, Priority, Task


class Sampling(Move):
    label = "sample"

    def __init__(self, context: Context, starts: Array, n_given: int) -> None:
        super().__init__(context)
        self.starts, self.n_given = starts, n_given

    def priority(self, budget: Budget) -> float:
        return Priority.AT_ONCE if len(self.starts) else Priority.NEVER

    def unfinished(self, budget: Budget) -> bool:
        return True

    def propose(self, budget: Budget) -> Task | None:
        # A surrogate soon beats random designs, so with one and no fixed budget use few starts.
        count = policy.n_starts(budget.total, fewest=bool(budget.role) and not budget.fixed)
        count = budget.workers.filled(max(self.n_given, count))
        starts, self.starts = self.starts[:count], self.starts[:0]
        return starts
