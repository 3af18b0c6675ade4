"""What the algorithm needs from a way of choosing points."""

from __future__ import annotations

from typing import NamedTuple, Protocol

from pymoo_apg.descent.space import Answer, Array, Request
from pymoo_apg.front.points import Points


class Allowance(NamedTuple):
    """What the termination leaves, and what a Jacobian costs."""

    evaluations: float
    generations: float
    open_ended: bool  # the user's termination, not convergence, is to end the run
    jacobian_cost: int  # in evaluations


class Search(Protocol):
    """All its state is data, so a run can be pickled between any two calls."""

    stage: str
    progress: float  # a guess between 0 and 1
    complete: bool  # it has converged, though it may go on exploring

    def request(self, allowance: Allowance) -> Request | None:
        """What to evaluate next; None when there is nothing more to do."""

    def receive(self, answer: Answer) -> None:
        """Take the answer to the last request."""

    def held(self) -> list[Array]:
        """Every design that the search may still return."""

    def population(self, X: Array, Y: Array) -> Points | None:
        """Each start's point, if it has one. `X` and `Y` are the answered part of a request."""

    def front(self, X: Array, Y: Array) -> Points:
        """The best feasible points so far, else the least infeasible one."""
