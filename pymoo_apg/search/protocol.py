"""The interface between the algorithm and a search, which chooses the designs to evaluate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple, Protocol

import numpy as np

from pymoo_apg.descent.space import Answer, Array, Request, Space
from pymoo_apg.policy import Plan
from pymoo_apg.search.diagnosis import Diagnosis
from pymoo_apg.search.points import Points
from pymoo_apg.search.warp import Warp

# The user's operators: (parents' X, parents' Y, number of children, generator) -> children's X.
Breeder = Callable[[Array, Array, int, np.random.Generator], Array]
# (count, include failed designs) -> X and Y of the latest evaluations, without probes.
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
    """Batch sizes: first `odd` designs to finish the current generation, then `width` at a time."""

    width: int = 1
    odd: int = 0

    def filled(self, size: float) -> int:
        """The smallest request of at least `size` designs that leaves no worker idle."""
        return self.odd + self.width * ceil(max(size - self.odd, 0) / self.width)


class Allowance(NamedTuple):
    """The budget that is left, what a Jacobian costs, and other facts that a search plans by."""

    evaluations: float
    generations: float
    open_ended: bool  # the user's termination, not convergence, is to end the run
    jacobian_cost: int = 0  # in evaluations
    noise: Array | float = 0.0  # of each value, as far as it has been measured
    width: float = np.inf  # a run of batches wider than this would overrun the termination
    traced: bool = False  # Jacobians come from autograd, which has a high cost per batch
    plan: Plan = Plan()
    workers: Workers = Workers()
    rounding: Array | float = 0.0  # rounding error of values given with the starts, as in a table
    noisy: bool = False  # replicates among those given values differed
    streaming: bool = False  # the run is open: moves that can stream do so, and make no requests
    requests: bool = True  # if False, only the moves that stream may run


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
    sketched: bool  # so has the sketch


class Search(Protocol):
    """Chooses the designs to evaluate. Its state can be pickled between any two calls."""

    space: Space  # the space in which the next Jacobians are taken
    stage: str
    progress: float  # a guess between 0 and 1
    complete: bool  # it has converged, though it may go on exploring

    @property
    def warp(self) -> Warp:
        """The change of variables. Every design that the search gives out is in its coordinates."""

    @property
    def choosing_scale(self) -> bool:
        """Whether the warp may still change, so it is too early to measure noise and gradients."""

    def request(self, allowance: Allowance) -> Request | None:
        """What to evaluate next; None at the end. It is empty if the `stream` is next in line."""

    def receive(self, answer: Answer) -> None:
        """Take the answer to the last request."""

    def excuse(self, count: int) -> None:
        """So many NaN of the next answer stand for designs that were not waited for."""

    def adopt(self, points: Points, converged: bool) -> None:
        """Take over the result of a finished run, whose `points` are among the starts."""

    def held(self) -> list[Array]:
        """Every design that the search may still return."""

    def known(self) -> Points:
        """The evaluated points from which another search could go on."""

    def population(self, X: Array, Y: Array) -> Points | None:
        """Each start's current point, or None. `X` and `Y` are the answered part of a request."""

    def front(self, X: Array, Y: Array) -> Points:
        """The best feasible points so far, else the least infeasible one."""

    def report(self) -> Report | None:
        """What the search has learnt about the model; None if it makes no diagnosis."""
