"""What the experiments have in common."""

from __future__ import annotations

from abc import abstractmethod

import numpy as np

from pymoo_apg.descent.space import Array
from pymoo_apg.search.moves.move import Budget, Move, Priority, Task

BESIDE = 1e-7  # of the box: a shift that shows a slope, but seldom crosses the step of a staircase


class Experiment(Move):
    """Evaluates its `designs` as soon as it is `due`. Its `take` tells the diagnosis the result."""

    label, thrifty = "examine", True
    done = False  # it has run at least once

    @abstractmethod
    def due(self, budget: Budget) -> bool:
        """Whether there is cause to run it now."""

    @abstractmethod
    def designs(self) -> Array: ...

    def priority(self, budget: Budget) -> float:
        ready = len(self.archive.starts) and len(self.space.varying)
        return Priority.AT_ONCE if ready and self.due(budget) else Priority.NEVER

    def unfinished(self, budget: Budget) -> bool:
        return True

    def propose(self, budget: Budget) -> Task | None:
        self.done = True
        return self.designs()

    def inward(self, X: Array) -> Array:
        """A unit of each variable that descents move, away from its nearer bound."""
        space = self.space
        return np.where(space.upper - X >= X - space.lower, space.unit, -space.unit) * space.movable
