"""One run's state: a search that asks, and an oracle that answers in batches. It is all data."""

from __future__ import annotations

import numpy as np

from pymoo_apg.algorithm.extras import Extras, Outputs
from pymoo_apg.algorithm.settings import Method
from pymoo_apg.descent.aimed import StepConstants
from pymoo_apg.descent.jacobians import Jacobians
from pymoo_apg.descent.scales import typical_spread
from pymoo_apg.descent.space import Array
from pymoo_apg.gradients.oracle import Oracle
from pymoo_apg.search.geometry import even_subset
from pymoo_apg.search.independent import IndependentSearch
from pymoo_apg.search.points import Points
from pymoo_apg.search.protocol import Allowance, Search, Wishes
from pymoo_apg.search.spreading import SpreadingSearch


class Run:
    """Alternates `prepare`, ``oracle.batch`` and `absorb` until `prepare` finds nothing to do."""

    def __init__(
        self,
        oracle: Oracle,
        starts: Array,
        n_given: int,
        pop_size: int,
        method: Method,
        rng: np.random.Generator,
    ) -> None:
        self.space = space = oracle.space
        self.oracle, self.pop_size, self.rng, self.extras = oracle, pop_size, rng, Extras()
        self.plateau: Array | None = None  # the values of the starts, if they all have the same
        self.search: Search
        if method.spread:
            assert isinstance(method.constants, StepConstants)
            self.search = SpreadingSearch(
                space, starts, n_given, Wishes(pop_size), method.constants, method.tol, rng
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
            oracle.space = self.search.space
            if (answer := oracle.begin(request)) is not None:
                self.search.receive(answer)
        return True

    def absorb(
        self, X: Array, Y: Array, J: Jacobians | None, outputs: list[Outputs], last: bool
    ) -> None:
        """Take an evaluated batch. `last` says that the budget allows no other."""
        oracle = self.oracle
        at_starts = oracle.step == "values" and oracle.precision is None
        if at_starts and (last or oracle.served + len(X) == len(oracle.points)):
            _require_a_finite_start(np.vstack([oracle.unfinished()[1], Y]))
        if outputs and oracle.step == "values":  # a probe is never returned
            if self.extras.crowded:
                self.extras.keep_only([*self.search.held(), oracle.unfinished()[0]])
            self.extras.record(X, outputs)
        if (answer := oracle.absorb(Y, J)) is not None:
            if at_starts:
                assert oracle.request is not None
                oracle.begin_survey(answer.Y, self.rng)
                if (answer.Y[0] == answer.Y).all() and np.ptp(oracle.request.X, axis=0).any():
                    self.plateau = answer.Y[0]
            self.search.receive(answer)

    def front(self) -> Points:
        """The best points so far, in order of the first objective."""
        points = self.search.front(*self.oracle.unfinished())
        if len(points) > self.pop_size:  # independent starts, of which the user gave more
            points = points[even_subset(points.F / typical_spread(points.F), self.pop_size)]
        return points[np.lexsort(points.F.T[::-1])]

    def population(self) -> Points | None:
        """Every start's point, or None where the front is all that there is."""
        return self.search.population(*self.oracle.unfinished())


def _require_a_finite_start(Y: Array) -> None:
    if not np.isfinite(Y).all(axis=1).any():
        raise ValueError(
            f"None of the {len(Y)} starts has finite values: each has a NaN or inf in F, G or H. "
            "Check that the problem sets them all, narrow the bounds, or give a design that works "
            "in sampling."
        )
