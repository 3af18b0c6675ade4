"""The starts."""

from __future__ import annotations

from pymoo_apg.descent.space import Array
from pymoo_apg.search.moves.move import Budget, Context, Move, Priority, Task

LARGEST_SHARE = 0.15  # of the budget, for starts that were drawn at random
FEWEST_FIT = 20
FIT_SHARE = 0.1
FEWEST = 20  # to give a scale


class Sampling(Move):
    """Evaluates the starts, once, before anything else."""

    label = "sample"

    def __init__(self, context: Context, starts: Array, n_given: int) -> None:
        super().__init__(context)
        self.starts, self.n_given = starts, n_given

    def priority(self, budget: Budget) -> float:
        return Priority.AT_ONCE if len(self.starts) else Priority.NEVER

    def unfinished(self) -> bool:
        return True

    def propose(self, budget: Budget) -> Task | None:
        count = max(self.n_given, FEWEST, int(LARGEST_SHARE * budget.total))
        if budget.role:
            fewest = min(FEWEST_FIT, budget.total // 3)
            count = budget.in_whole_batches(max(self.n_given, fewest, FIT_SHARE * budget.total, 1))
        starts, self.starts = self.starts[:count], self.starts[:0]
        return starts
