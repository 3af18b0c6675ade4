"""The starts."""

from __future__ import annotations

from pymoo_apg.descent.space import Array
from pymoo_apg.search.moves.move import Budget, Context, Move, Priority, Task

LARGEST_SHARE = 0.15  # of the budget, for starts that were drawn at random
FEWEST = 20  # to give a scale
USUAL_SHARE, MOST_BEFORE_FIT = 0.1, 1 / 3  # with a surrogate, which soon chooses better than chance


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
        wanted = max(FEWEST, LARGEST_SHARE * budget.total // 1)
        if budget.role:
            wanted = max(FEWEST, USUAL_SHARE * budget.total * budget.fixed // 1)
            wanted = budget.workers.filled(min(wanted, MOST_BEFORE_FIT * budget.total))
        count = max(self.n_given, int(wanted))
        starts, self.starts = self.starts[:count], self.starts[:0]
        return starts
