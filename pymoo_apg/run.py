"""One run's state: a search that asks, and an oracle that answers in batches. It is all data."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.aimed import StepConstants
from pymoo_apg.descent.space import Array, Space
from pymoo_apg.front.independent import IndependentSearch
from pymoo_apg.front.points import Points
from pymoo_apg.front.search import Allowance, Search
from pymoo_apg.front.spreading import SpreadingSearch
from pymoo_apg.gradients.oracle import Oracle
from pymoo_apg.gradients.survey import Survey
from pymoo_apg.settings import Method


class Run:
    """Alternates `prepare`, ``oracle.batch`` and `absorb` until `prepare` finds nothing to do."""

    def __init__(
        self,
        space: Space,
        starts: Array,
        n_given: int,
        pop_size: int,
        method: Method,
        gradient: str,
        traceable: bool,
        rng: np.random.Generator,
    ) -> None:
        self.space, self.traceable, self.rng = space, traceable, rng
        self.oracle = Oracle(space, gradient, repair=not method.printed)
        self.search: Search
        if method.spread:
            assert isinstance(method.constants, StepConstants)
            self.search = SpreadingSearch(
                space, starts, n_given, pop_size, method.constants, method.tol, rng
            )
        else:
            self.search = IndependentSearch(space, starts, method.constants, method.tol)

    def prepare(self, evaluations: float, generations: float, open_ended: bool) -> bool:
        """See that the oracle has a batch to give. False if the search is over."""
        oracle = self.oracle
        while not oracle.busy:
            allowance = Allowance(evaluations, generations, open_ended, oracle.jacobian_cost)
            if (request := self.search.request(allowance)) is None:
                return False
            if (answer := oracle.begin(request)) is not None:
                self.search.receive(answer)
        return True

    def absorb(self, Y: Array, J: Array | None) -> None:
        oracle = self.oracle
        if (answer := oracle.absorb(Y, J)) is None:
            return
        if oracle.precision is None:  # these are the starts
            assert oracle.request is not None
            X, finite = oracle.request.X, np.isfinite(answer.Y).all(axis=1)
            if not finite.any():
                raise ValueError(
                    f"None of the {len(X)} starts has finite values: each has a NaN or inf in F, "
                    "G or H. Check that the problem sets them all, narrow the bounds, or give a "
                    "design that works in sampling."
                )
            if len(self.space.free):
                survey = Survey(self.space, X[finite], answer.Y[finite], self.rng)
                oracle.begin_survey(survey, self.traceable)
        self.search.receive(answer)

    def front(self) -> Points:
        """The best points so far, in order of the first objective."""
        points = self.search.front(*self.oracle.unfinished())
        return points[np.lexsort(points.F.T[::-1])]

    def population(self) -> Points | None:
        """Every start's point, or None where the front is all that there is."""
        return self.search.population(*self.oracle.unfinished())
