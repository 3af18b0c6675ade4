"""The starts."""

from __future__ import annotations

from pymoo_apg.descent.space import Array
from pymoo_apg.search.moves.move import Budget, Context, Move, Priority, Task

# Of the budget, for starts that were drawn at random. The second holds even for the fewest.
USUAL_SHARE, LARGEST_SHARE = 0.1, 1 / 3
FEWEST = 20  # to give a scale


class Sampling(Move):
    """Evaluates the starts, once, before anything else."""

    label = "sample"

    def __init__(self, context: Context, starts: Array, n_given: int) -> None:
        super().__init__(context)
        self.starts, self.n_given = starts, n_given

    def priority(self, budget: Budget) -> float:
        return Priority.AT_ONCE if len(self.starts) else Priority.NEVER

    def unfinished(self, budget: Budget) -> bool:
        return True

    def propose(self, budget: Budget) -> Task | None:
        # A surrogate soon chooses better than chance, and needs no more for a longer run.
        usual = USUAL_SHARE * budget.total if budget.fixed or not budget.role else 0
        count = max(self.n_given, int(min(max(usual, FEWEST), LARGEST_SHARE * budget.total)), 1)
        count = budget.workers.filled(count)
        starts, self.starts = self.starts[:count], self.starts[:0]
        return starts
