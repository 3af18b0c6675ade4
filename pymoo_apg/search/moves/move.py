"""What a move is. To add one, subclass `Move` and list it in `SpreadingSearch`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from pymoo_apg.descent.space import Array, Space
from pymoo_apg.search.archive import Archive
from pymoo_apg.search.diagnosis import Diagnosis
from pymoo_apg.search.points import Points
from pymoo_apg.search.protocol import Wishes
from pymoo_apg.search.wave import Wave

Task = Wave | Array  # descents to run, or designs to evaluate
CHEAP = 4  # evaluations for a Jacobian; at this cost a guess gets half as many descents
LONG_RUN = 4000  # evaluations, after which batches may be twice as wide
USUAL_TRIALS = 15  # of a descent from far away


class Prior:
    """The few levels of a move's claim on the evaluations. Only their ratios matter."""

    NEVER = 0.0
    IDLE = 0.1  # it seldom pays, but nothing else would find what it finds
    SPARE = 0.3  # nothing speaks for it or against it
    USEFUL = 0.5
    CALLED_FOR = 1.0  # the diagnosis points to it, or it has not been tried
    LEADING = 3.0
    DOMINANT = 24.0
    AT_ONCE = np.inf


class Budget(NamedTuple):
    """What the scheduler tells a move, in evaluations."""

    total: float  # to plan the run for
    spent: int
    left: float
    jacobian: int  # the cost of one
    ending: bool  # the run is about to end: there is no room for more descents
    fixed: bool  # the termination sets these numbers; else they are guesses
    width: float  # for the batches of a move that can choose

    @property
    def jacobians(self) -> float:
        """The trial points, each with its Jacobian, that are left."""
        return self.left / (1 + self.jacobian)

    @property
    def total_jacobians(self) -> float:
        return max(self.total, self.left) / (1 + self.jacobian)

    @property
    def widening(self) -> int:
        """The factor on a batch's width late in a long run, where wide ones save time."""
        return 1 + self.spent // LONG_RUN if self.fixed else 1

    def descents(self, most: int) -> int:
        """How many descents to risk on a guess, if `most` would go where Jacobians are free."""
        return max(int(most * self.widening * CHEAP / (CHEAP + self.jacobian)), 1)


class Context(NamedTuple):
    """What all moves share."""

    archive: Archive
    diagnosis: Diagnosis
    wishes: Wishes
    tol: float
    rng: np.random.Generator


class Move(ABC):
    """A way of spending evaluations, a turn at a time. A turn is one task, or a few in a row.

    Whatever is evaluated goes to the archive's samples and is credited to the move.
    """

    stage = "explore"  # what the verbose table calls its batches

    def __init__(self, context: Context) -> None:
        self.archive, self.diagnosis, self.wishes, self.tol, self.rng = context

    @property
    def space(self) -> Space:
        return self.archive.space

    @abstractmethod
    def prior(self, budget: Budget) -> float:
        """Its share of the evaluations when nothing gains: a level of `Prior`."""

    def stake(self, budget: Budget) -> float:
        """About what its next turn will cost. It waits until its share has come to that."""
        return 0.0

    def owed(self) -> bool:
        """Whether the run must not end by itself while this move has a task to propose."""
        return False

    @abstractmethod
    def propose(self, budget: Budget) -> Task | None:
        """The first task of a turn, or None if there is nothing to do for now."""

    def take(self, points: Points, budget: Budget) -> Task | None:
        """Take the points of its last task. Returns the next one, or None to end the turn."""
        return None

    def watch(self, Y: Array) -> None:  # noqa: B027
        """See the values of its task as they come, those of refused steps too."""

    def held(self) -> list[Array]:
        """Designs outside the archive that the move may still put on the front."""
        return []
