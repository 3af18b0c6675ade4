"""What a stage is."""

from __future__ import annotations

from abc import ABC, abstractmethod

from pymoo_apg.descent.engine import Status
from pymoo_apg.search.moves.move import Budget, Part, Task
from pymoo_apg.search.points import Points


class Stage(Part, ABC):
    """One kind of work on the archive's nodes, done in rounds of one task each."""

    label: str  # of its batches, in the verbose table
    progress: float  # of a run that has come to this stage
    most_rounds: int  # between two finished fronts; smooth problems need far fewer
    rounds = 0

    def next_round(self, budget: Budget) -> Task | None:
        """The task of another round, if the stage has work left and may go on."""
        if not self.may_go_on() or (task := self.propose(budget)) is None or not len(task):
            return None
        self.rounds += 1
        return task

    def may_go_on(self) -> bool:
        """Whether it has rounds left, and nodes to work on."""
        return len(self.archive.nodes) > 0 and self.rounds < self.most_rounds

    @abstractmethod
    def propose(self, budget: Budget) -> Task | None: ...

    def take(self, points: Points, budget: Budget) -> Task | None:
        """Take the points of its task. Returns a further task of the same round, if any.

        They become nodes; those of unfinished descents only if the budget has ended them.
        """
        self.archive.add(points if budget.ending else points[points.status != Status.RUNNING])
        return None
