"""What the algorithm needs from a way of choosing points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple, Protocol

import numpy as np

from pymoo_apg.descent.space import Answer, Array, Request, Space
from pymoo_apg.policy import Role
from pymoo_apg.search.diagnosis import Diagnosis
from pymoo_apg.search.points import Points
from pymoo_apg.search.warp import Warp

# The user's operators: from parents' designs and values, a count and a generator, to children.
Breeder = Callable[[Array, Array, int, np.random.Generator], Array]
# Reads the record of evaluations: from a count, and whether failed designs are wanted too, to the
# latest designs and their values. Probes are left out.
Record = Callable[[int, bool], tuple[Array, Array]]


@dataclass(frozen=True)
class Wishes:
    """What the user asks of the front. `ref_points` are in the objectives' own units."""

    count: int  # the most points to return
    breed: Breeder | None = None
    distinct: bool = True  # a child that repeats a known design is not evaluated
    ref_dirs: Array | None = None
    ref_points: Array | None = None


class Workers(NamedTuple):
    """Requests are cut into batches of `width`, after one of `odd` that ends a generation."""

    width: int = 1
    odd: int = 0

    def filled(self, size: float) -> int:
        """The least size of a request, from `size` up, that leaves none of them idle."""
        return self.odd + self.width * ceil(max(size - self.odd, 0) / self.width)


class Allowance(NamedTuple):
    """What the termination leaves, and what a Jacobian costs."""

    evaluations: float
    generations: float
    open_ended: bool  # the user's termination, not convergence, is to end the run
    jacobian_cost: int = 0  # in evaluations
    noise: Array | float = 0.0  # of each value, as far as it has been measured
    width: float = np.inf  # batches that are wider, time after time, overrun the termination
    traced: bool = False  # Jacobians come from autograd, which is slow over each batch
    role: Role = Role.NONE  # of the surrogate
    workers: Workers = Workers()
    rounding: Array | float = 0.0  # of values that came with the starts, as from a table
    noisy: bool = False  # replicates among those values have differed


@dataclass(frozen=True)
class Report:
    """What the search has learnt about the model, and how far it has come."""

    space: Space  # as the experiments have left it
    diagnosis: Diagnosis
    open_ended: bool  # the user's termination, not convergence, is to end the run
    exhausted: bool  # every design has been evaluated
    stalled: bool  # the latest evaluations have gained next to nothing
    ends_reached: bool  # the ends of the front had stopped moving when the points were placed
    confirmed: bool  # the values of the front are means of repeats
    fitted: bool  # a surrogate has chosen designs


class Search(Protocol):
    """All its state is data, so a run can be pickled between any two calls."""

    space: Space  # in which to take the next Jacobians
    stage: str
    progress: float  # a guess between 0 and 1
    complete: bool  # it has converged, though it may go on exploring

    @property
    def warp(self) -> Warp:
        """All its designs, asked for or returned, are those inside this."""

    @property
    def choosing_scale(self) -> bool:
        """Whether the warp may yet change, so that it is too early to measure noise and slopes."""

    def request(self, allowance: Allowance) -> Request | None:
        """What to evaluate next; None when there is nothing more to do."""

    def receive(self, answer: Answer) -> None:
        """Take the answer to the last request."""

    def adopt(self, points: Points, converged: bool) -> None:
        """Go on as the finished run that returned `points`, which were among the starts."""

    def held(self) -> list[Array]:
        """Every design that the search may still return."""

    def known(self) -> Points:
        """The evaluated points from which another search could go on."""

    def population(self, X: Array, Y: Array) -> Points | None:
        """Each start's point, if it has one. `X` and `Y` are the answered part of a request."""

    def front(self, X: Array, Y: Array) -> Points:
        """The best feasible points so far, else the least infeasible one."""

    def report(self) -> Report | None:
        """What it has learnt about the model; None if it does not look."""
