"""One run's state: a search that asks, and an oracle that answers in batches. It is all data."""

from __future__ import annotations

from math import inf

import numpy as np

from pymoo_apg.algorithm.earlier import Earlier
from pymoo_apg.algorithm.extras import Extras
from pymoo_apg.algorithm.known import Known
from pymoo_apg.algorithm.settings import Method
from pymoo_apg.bridge.domain import without_repeats
from pymoo_apg.bridge.exchange import Outputs
from pymoo_apg.descent.aimed import StepConstants
from pymoo_apg.descent.jacobians import Jacobians
from pymoo_apg.descent.quiet import quietly
from pymoo_apg.descent.scales import typical_spread
from pymoo_apg.descent.space import Array, row_keys
from pymoo_apg.gradients.oracle import Batch, Oracle
from pymoo_apg.policy import LARGEST_SHARE, Role
from pymoo_apg.search.geometry import even_subset
from pymoo_apg.search.independent import IndependentSearch
from pymoo_apg.search.points import Points
from pymoo_apg.search.protocol import Allowance, Search, Wishes
from pymoo_apg.search.spreading import SpreadingSearch

# While all starts have failed, each further batch adds this share to them, and at least so many.
MORE_STARTS_SHARE, FEWEST_MORE_STARTS = 0.25, 10


class NoStart(Exception):
    """No start has given values. Its argument is their number."""


class Run:
    """Alternates `prepare`, `batch` and `absorb` until `prepare` finds nothing to do.

    The search's first request is answered, as far as it can be, from the values that are `known`.
    Before that come the designs that those want evaluated `first`.
    """

    def __init__(
        self,
        oracle: Oracle,
        starts: Array,
        n_given: int,
        wishes: Wishes,
        method: Method,
        rng: np.random.Generator,
        known: Known | None = None,
    ) -> None:
        self.space, self.wishes, self.method = oracle.space, wishes, method
        self.oracle, self.pop_size, self.rng, self.extras = oracle, wishes.count, rng, Extras({})
        self.known = known
        self.trusted: set[bytes] = set()  # designs whose values came with them, unchecked
        self.sample: tuple[Array, Array] | None = None  # the last of the starts, and their values
        self.unsurveyed: tuple[Array, Array] | None = None  # where to look for gradients, if due
        self.plateau: Array | None = None  # the values of the starts, if they all have the same
        self.earlier: Earlier | None = None  # if it goes on from another release's checkpoint
        self.rounding: Array | float = 0.0  # by which the known values may differ from fresh ones
        self.noisy = False  # replicates among the known values have differed
        self.n_vain = 0  # starts that have failed, for as long as none has worked
        self.warned_of_vain = False
        # Once a surrogate runs, F of each evaluation in order; NaN for an infeasible one.
        self.objectives: list[Array] = []
        self._search_from(starts, n_given)

    def _search_from(self, starts: Array, n_given: int) -> None:
        self.starts, self.n_given, space, method = starts, n_given, self.space, self.method
        self.search: Search
        if method.spread:
            assert isinstance(method.constants, StepConstants)
            self.search = SpreadingSearch(
                space, starts, n_given, self.wishes, method.constants, method.tol, self.rng
            )
        else:
            self.search = IndependentSearch(space, starts, method.constants, method.tol)

    @quietly
    def prepare(self, allowance: Allowance, glance: bool = False) -> bool:
        """See that the oracle has a batch to give. False if the search is over.

        The `allowance` is what the termination leaves; the oracle's part is filled in here. While
        the surrogate runs alone, gradients are not looked for, other than by a `glance`.
        """
        alone = allowance.role == Role.ALONE
        oracle = self.oracle
        if allowance.role and not self.objectives:
            self._note_objectives(self.front().Y[: 0 if self.known else None])
        if self.known and len(self.known.first):
            return True
        if self.known and len(self.known.doubted):
            self._try_the_best(self.known, allowance.evaluations)
        self.noisy |= bool(self.known and self.known.noisy)
        while not oracle.busy or (self.known and not len(self._missing(self.known))):
            if self.known and oracle.busy:
                X = oracle.batch(inf).X
                self._serve(*self.known.table(X), None, [], last=False)
                continue
            if not (alone or self.search.choosing_scale) and self._begin_survey():
                continue
            glancing = glance and alone and oracle.precision is None and self.known is None
            if glancing and self.unsurveyed and oracle.glance_at_trace(*self._survey_starts()):
                continue
            free = len(self.known.values) if self.known else 0
            whole = allowance._replace(
                evaluations=allowance.evaluations + free,
                jacobian_cost=oracle.jacobian_cost,
                noise=oracle.precision.noise if oracle.precision else 0.0,
                traced=oracle.kind == "traced",
                rounding=self.rounding,
                noisy=self.noisy,
            )
            if (request := self.search.request(whole)) is None:
                return False
            if request.slopes and self._begin_survey():  # a fit has broken down
                continue
            oracle.space = self.search.space
            if (answer := oracle.begin(request, glancing)) is not None:
                self.search.receive(answer)
        return True

    def batch(self, limit: float) -> Batch:
        """The next points to evaluate, at most `limit`."""
        if self.known is None:
            X, kind = self.oracle.batch(limit)
            return Batch(self.search.warp.outward(X), kind)
        X = self.known.first if len(self.known.first) else self._missing(self.known)
        return Batch(X[: int(min(limit, len(X)))], "values")

    @quietly
    def absorb(
        self, X: Array, Y: Array, J: Jacobians | None, outputs: list[Outputs], last: bool
    ) -> None:
        """Take an evaluated batch. `last` says that the budget allows no other."""
        if self.known is None:
            return self._serve(X, Y, self.search.warp.inner_slopes(X, J), outputs, last)
        for found in self.known.record(X, Y, outputs, last):
            self.extras.record(*found)
        self.trusted = self.known.trusted
        if last:
            self.require_a_start()
        return None

    def resumption(self) -> tuple[Array, int, Array, Array]:
        """For a run that is to go on from here: starts, how many are given, and known X and Y."""
        if self.sample is None:
            return self.starts, self.n_given, *self._unfinished()
        if (own := self.population()) is not None:
            return own.X, len(own), own.X, own.Y
        best = self.front() + self.search.warp.outer_points(self.search.known())
        # The sample comes too, since it gives the scale of the values.
        X, Y = np.vstack([best.X, self.sample[0]]), np.vstack([best.Y, self.sample[1]])
        rows = np.sort(np.unique(X, axis=0, return_index=True)[1])
        return X[rows], int((rows < len(best)).sum()), X[rows], Y[rows]

    def _try_the_best(self, known: Known, left: float) -> None:
        """Put first the designs whose old values were wrong; only the best, if all do not fit."""
        best, given = known.doubted, self.starts[: self.n_given]
        doubted, known.doubted = set(row_keys(best)), best[:0]
        if len(best) > left:
            best = best[: int(LARGEST_SHARE * left)]
        others = known.missing(given[[key not in doubted for key in row_keys(given)]])
        given = np.vstack([known.table(given)[0], best, others])
        self._search_from(np.vstack([given, self.starts[self.n_given :]]), len(given))

    def _begin_survey(self) -> bool:
        """Look for gradients, if that is still to do and some design has given values."""
        if self.unsurveyed is None:
            return False
        self.oracle.begin_survey(*self._survey_starts(), self.rng)
        self.unsurveyed = None
        return True

    def _survey_starts(self) -> tuple[Array, Array]:
        """Starts in the scale of the search, with their values."""
        assert self.unsurveyed is not None
        (X, Y), search = self.unsurveyed, self.search
        if search.warp or search.space is not self.space:
            known = search.known()
            if np.isfinite(known.Y).all(axis=1).any():
                return known.X, known.Y
        return search.warp.inward(X), Y

    def _missing(self, known: Known) -> Array:
        assert self.oracle.request is not None
        return known.missing(self.oracle.request.X)

    def _unfinished(self) -> tuple[Array, Array]:
        return self.known.table(self.starts) if self.known else self.oracle.unfinished()

    def _serve(
        self, X: Array, Y: Array, J: Jacobians | None, outputs: list[Outputs], last: bool
    ) -> None:
        oracle = self.oracle
        at_starts = oracle.step == "values" and self.sample is None
        if at_starts and (last or oracle.served + len(X) == len(oracle.points)):
            tried, values = map(np.vstack, zip(oracle.unfinished(), (X, Y), strict=True))
            if not self._leads_somewhere(values):
                return self._draw_more(tried, values, last)
            self.n_vain = 0
        if self.objectives:
            self._note_objectives(Y)
        if outputs and oracle.step == "values":  # a probe is never returned
            if self.extras.crowded:
                held = [*self.search.held(), oracle.unfinished()[0]]
                self.extras.keep_only(map(self.search.warp.outward, held))
            self.extras.record(X, outputs)
        if (answer := oracle.absorb(Y, J)) is not None:
            assert oracle.request is not None
            if at_starts:
                last_ones = slice(-self.pop_size, None)
                self.sample = oracle.request.X[last_ones].copy(), answer.Y[last_ones].copy()
                self.rounding, self.known = self.known.rounding if self.known else 0.0, None
                if (answer.Y[0] == answer.Y).all() and np.ptp(oracle.request.X, axis=0).any():
                    self.plateau = answer.Y[0]
            if oracle.precision is None and np.isfinite(answer.Y).all(axis=1).any():
                self.unsurveyed = self.unsurveyed or (oracle.request.X, answer.Y)
            self.search.receive(answer)
            if at_starts and self.earlier and self.earlier.success:
                self.search.adopt(self.earlier.points, self.earlier.converged)
        return None

    def _note_objectives(self, Y: Array) -> None:
        feasible = self.space.feasible(Y)[:, None]
        self.objectives.append(np.where(feasible, Y[:, : self.space.n_obj], np.nan))

    def _draw_more(self, X: Array, Y: Array, last: bool) -> None:
        """All the starts `X` have failed. Begin again with those and some new ones."""
        count = max(int(MORE_STARTS_SHARE * len(X)), FEWEST_MORE_STARTS)
        drawn = self.space.draw(X[np.arange(count) % len(X)], self.rng)
        tried = without_repeats(X)
        starts = without_repeats(np.vstack([tried, self.starts, drawn]))
        if last or not self.method.spread or len(starts) == len(tried):
            raise NoStart(len(X))
        self.known, self.n_vain = self.known or Known(X, Y), len(tried)
        self.oracle.drop_request()
        self._search_from(starts, min(len(tried) + count, len(starts)))

    @quietly
    def front(self) -> Points:
        """The best points so far, in order of the first objective."""
        points = self.search.warp.outer_points(self.search.front(*self._unfinished()))
        points = self._labelled(points)
        points = points[np.unique(points.rows_of(points.X))]  # noise gives a design several values
        if len(points) > self.pop_size:  # independent starts, of which the user gave more
            points = points[even_subset(points.F / typical_spread(points.F), self.pop_size)]
        return points[np.lexsort(points.F.T[::-1])]

    def fitted(self) -> Points:
        """The evaluated points, good and bad, that a surrogate has learnt from."""
        return self.search.warp.outer_points(self.search.fitted())

    def population(self) -> Points | None:
        """Every start's point, or None where the front is all that there is."""
        points = self.search.population(*self._unfinished())
        return None if points is None else self._labelled(points)

    def _labelled(self, points: Points) -> Points:
        return self.earlier.labelled(points) if self.earlier else points

    def require_a_start(self) -> None:
        """For a run that ends before the search has had all its starts."""
        if not self._leads_somewhere(Y := self._unfinished()[1]):
            raise NoStart(len(Y))

    def _leads_somewhere(self, Y: Array) -> bool:
        """Where the objectives are missing, the search can still follow a broken constraint."""
        guided = self.method.spread and (self.space.excess(Y).sum(axis=1) > 0).any()
        return bool(guided or np.isfinite(Y).all(axis=1).any())
