"""The base class of moves. To add one, subclass `Move` and list it in `SpreadingSearch`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from pymoo_apg.descent.space import Array, Space
from pymoo_apg.policy import Plan, Role, allows_descents, round_size
from pymoo_apg.search.archive import Archive
from pymoo_apg.search.atlas import Atlas
from pymoo_apg.search.diagnosis import Diagnosis
from pymoo_apg.search.points import Points
from pymoo_apg.search.protocol import Record, Wishes, Workers
from pymoo_apg.search.wave import Wave

Task = Wave | Array  # descents to run, or designs to evaluate
LOOKAHEAD = 4  # without a budget, plan for 4 times the evaluations made so far
HISTORY = 1000  # points: enough to fit a quadratic through noise, and quick to fit
MOST_REMEMBERED = 100_000  # caps the numbers in the history: with many variables no fit uses it


class Priority:
    """A move's share of the evaluations, before its bonus for recent gains."""

    NEVER = 0.0
    IDLE = 0.1  # the move seldom pays, but no other move would find what it finds
    SPARE = 0.3  # there is no evidence for or against the move
    USEFUL = 0.5  # it often pays
    CALLED_FOR = 1.0  # the diagnosis points to it, or it has not been tried
    LEADING = 3.0  # it suits the model
    DOMINANT = 24.0  # it takes most evaluations, even from moves that gain more
    AT_ONCE = np.inf  # ahead of all others, and outside the shares


class Budget(NamedTuple):
    """What the scheduler tells a move. All sizes are in evaluations."""

    total: float  # the size of run to plan for
    left: float
    jacobian: int  # the cost of one Jacobian; 0 with free gradients
    ending: bool  # the run is about to end: there is no room for more descents
    fixed: bool  # the termination sets `total` and `left`; else they are guesses
    open_ended: bool  # the user's termination, not convergence, is to end the run
    narrowest: float  # a narrower batch is charged as if it had this size; often 0
    widest: float  # the largest batch, for a move that can choose its batch size
    plan: Plan = Plan()
    workers: Workers = Workers()
    # In an open run: the designs that a streaming move is to propose, and those under evaluation.
    wanted: int = 0
    pending: Array = np.empty((0, 1))

    @property
    def role(self) -> Role:
        """Of the surrogate."""
        return self.plan.role

    @property
    def jacobians(self) -> float:
        """How many more trial points, each with its Jacobian, the budget pays for."""
        return self.left / (1 + self.jacobian)

    @property
    def allows_descents(self) -> bool:
        """Whether the whole run has room for enough Jacobians to find a front."""
        return allows_descents(max(self.total, self.left), self.jacobian)


class Context(NamedTuple):
    """What all parts of the search share."""

    archive: Archive
    diagnosis: Diagnosis
    wishes: Wishes
    tol: float
    rng: np.random.Generator
    record: Record
    atlas: Atlas


class Part:
    """Base class that makes the fields of the `Context` available as attributes."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.archive, self.diagnosis, self.wishes, self.tol, self.rng, _, self.atlas = context

    @property
    def space(self) -> Space:
        return self.archive.space

    def evaluated(self, count: int, failed: bool = True) -> Points:
        """The latest `count` evaluations, in the search's coordinates and without penalties."""
        X, Y = self.context.record(count, failed)
        Y = self.diagnosis.without_penalties(Y)
        return Points.sampled(self.archive.warp.inward(X), Y, self.space.n_obj)

    def observe(self, move: Move | None, X: Array, Y: Array, sampled: bool) -> tuple[Array, float]:
        """Pass on new values of a `move`. Returns them with penalties removed, and their gain.

        They are `sampled` unless they are the trial points of descents.
        """
        archive, diagnosis = self.archive, self.diagnosis
        if sampled:
            diagnosis.note_penalties(archive.starts.F, Y[:, : self.space.n_obj])
        given, Y = Y, diagnosis.without_penalties(Y)
        if not len(archive.starts):
            archive.calibrate(Points.sampled(X, Y, self.space.n_obj))
        diagnosis.note_values(given, Y, archive.spread)
        if move is not None:
            move.watch(Y)
        return Y, archive.observe(X, Y)

    @property
    def history(self) -> Points:
        """The latest evaluations that did not fail, whether or not they are on the front."""
        points = self.evaluated(min(HISTORY, MOST_REMEMBERED // self.space.n_var + 1), failed=False)
        worked = np.isfinite(points.Y).all(axis=1)
        return points if worked.all() else points[worked]


class Move(Part, ABC):
    """A way of spending evaluations, a turn at a time. A turn is one task, or a few in a row.

    Whatever is evaluated goes to the archive's samples, and its gain is credited to the move.
    """

    label = "explore"  # the stage shown for its batches in the verbose table
    thrifty = False  # its turns are short enough for a run that is being sketched

    @abstractmethod
    def priority(self, budget: Budget) -> float:
        """A level of `Priority`."""

    def cost(self, budget: Budget) -> float:
        """The estimated evaluations of the next turn. The move waits until it has saved them up."""
        return 0.0

    def unfinished(self, budget: Budget) -> bool:
        """Whether the run must wait for this move's tasks before it may stop by itself."""
        return False

    def streams(self, budget: Budget) -> bool:
        """Whether it can propose designs before its earlier ones are back, and `take` them singly.

        In an open run such a move has no turns: it proposes `budget.wanted` designs when asked.
        """
        return False

    @abstractmethod
    def propose(self, budget: Budget) -> Task | None:
        """The first task of a turn, or None if there is nothing to do for now."""

    def take(self, points: Points, budget: Budget) -> Task | None:
        """Take the points of its last task. Returns the next one, or None to end the turn."""
        return None

    def leave(self, stragglers: Wave) -> None:
        """Take the descents that were still running when the move's wave ended."""

    def watch(self, Y: Array) -> None:
        """See the values of the move's task as they arrive, including those of rejected steps."""

    def round_size(self, budget: Budget) -> int:
        """The designs for one turn of a thrifty move."""
        if budget.wanted:
            return budget.wanted
        paid = self.diagnosis.n_points - len(self.archive.starts)  # starts may have cost nothing
        planned = paid + budget.left if budget.fixed else LOOKAHEAD * self.diagnosis.n_points
        planned = min(planned, budget.plan.sketch) if budget.plan.sketching else planned
        return budget.workers.filled(round_size(planned))

    def held(self) -> list[Array]:
        """Designs outside the archive that the move may still put on the front."""
        return []
