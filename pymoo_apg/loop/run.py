"""The loop: from what the search requests, through the record, to the designs that must be paid."""

from __future__ import annotations

from itertools import islice
from typing import NamedTuple

import numpy as np

from pymoo_apg.descent.quiet import quietly
from pymoo_apg.descent.scales import typical_spread
from pymoo_apg.descent.space import Answer, Array, first_rows, row_keys
from pymoo_apg.gradients.oracle import Oracle
from pymoo_apg.loop.earlier import Earlier
from pymoo_apg.loop.opening import Opening
from pymoo_apg.policy import Plan, round_size
from pymoo_apg.search.geometry import even_subset
from pymoo_apg.search.points import Points
from pymoo_apg.search.protocol import Allowance, Search
from pymoo_apg.trials import Kind, Origin, Results, Trial, Trials

# A search that makes this many requests in a row without one new design has nothing left to try.
MOST_IDLE_REQUESTS = 1_000


class Batch(NamedTuple):
    """Designs that the model is to evaluate, with the ids of their rows in the record."""

    ids: list[int]
    X: Array
    kind: Kind


class Run:
    """Call `prepare`, `ask` and `tell` in turn, until `prepare` finds nothing more to do.

    The `search` requests values or Jacobians. The `oracle` turns each request into designs to
    evaluate, one part at a time. The `trials` answer for the designs that they know, and `ask`
    gives the others. Once a part is complete, its results go back the same way.

    The `opening` has the starts, and is dropped once they have values. `count` is the most points
    of the front. All of a run is data, so it can be pickled between any two calls.
    """

    def __init__(
        self,
        search: Search,
        oracle: Oracle,
        trials: Trials,
        count: int,
        rng: np.random.Generator,
        opening: Opening | None = None,
    ) -> None:
        self.search, self.oracle, self.trials, self.opening = search, oracle, trials, opening
        self.space, self.count, self.rng = oracle.space, count, rng
        self.sample: tuple[Array, Array] | None = None  # the last of the starts, and their values
        self.unsurveyed: tuple[Array, Array] | None = None  # where to look for gradients, if due
        self.plateau: Array | None = None  # the values of the starts, if they all have the same
        self.earlier: Earlier | None = None  # if it goes on from another release's checkpoint
        self.rounding: Array | float = 0.0  # by which the starts' values may differ from fresh ones
        self.noisy = False  # replicates among those values have differed
        self._begun = False  # the search has had its first answer
        self._n_idle = 0  # requests since the last one that needed the model
        self._close_part()

    @quietly
    def prepare(self, allowance: Allowance) -> bool:
        """Go on until some design needs the model. Returns False if the search is over.

        The `allowance` is what the termination leaves. The lead of a run cannot afford the survey.
        It only glances at the gradients, and checks them when they look wrong.
        """
        oracle, plan = self.oracle, allowance.plan
        while self._answer_from_record():
            if oracle.free and plan.glancing:  # the record has answered the glance
                plan = plan.with_gradients()
            workers = allowance.workers
            if opening := self.opening:
                if request := opening.request():
                    oracle.begin(request)
                    continue
                self.search = opening.put_best_first(allowance.evaluations) or self.search
                self.noisy |= opening.noisy
                if not self._has_starts(opening, allowance):
                    return True
                if plan.glancing and self._glance_at_starts(opening, allowance):
                    continue
                if plan.glancing or plan.sketching:  # the search must take all that it has seen
                    n_known = len(opening.starts) - len(self.trials.unknown(opening.starts))
                    workers = workers._replace(odd=workers.odd + n_known)
            if self.search.choosing_scale:
                oracle.audit.forget()
            elif allowance.requests and (oracle.begin_check() or self._look_for_gradients(plan)):
                continue
            free = len(self.trials) if opening else 0  # starts that need not be paid for
            if self._n_idle >= MOST_IDLE_REQUESTS:
                self.search.complete = True
                return False
            own = allowance._replace(evaluations=allowance.evaluations + free, workers=workers)
            request = self.search.request(self._with_facts(own._replace(plan=plan)))
            if request is None or not len(request.X):
                return request is not None
            if plan.glancing and request.Y is None and self._glance(request.X, plan):
                continue
            if request.slopes and not plan.sketching and self._begin_survey():  # a fit has failed
                continue
            oracle.space, self._n_idle = self.search.space, self._n_idle + 1
            if (answer := oracle.begin(request)) is not None:
                self.search.receive(answer)
        return True

    def _with_facts(self, allowance: Allowance) -> Allowance:
        oracle = self.oracle
        return allowance._replace(
            jacobian_cost=oracle.jacobian_cost,
            noise=oracle.precision.noise if oracle.precision else 0.0,
            traced=oracle.kind == "traced",
            rounding=self.rounding,
            noisy=self.noisy,
        )

    def ask(self, most: float) -> Batch:
        """At `most` so many designs to evaluate. Those that are still pending come first."""
        self._look_up(most - len(self.trials.pending()))
        ids = self.trials.pending()
        ids = ids[: int(min(most, len(ids)))]
        return Batch(ids, self.trials.designs(ids), self.oracle.points_kind)

    @quietly
    def tell(self, ids: list[int], results: Results, last: bool = False) -> None:
        """Take the results of pending designs. `last` says that the budget allows no more."""
        self.trials.finish(ids, results)
        self.oracle.note_paid(results)
        self._n_idle = 0
        self._answer_from_record(last)
        if last and self.opening:
            self.opening.take(self._finished()[1], last=True)
            self.require_a_start()

    def give_up_tracing(self, reason: str) -> None:
        self.oracle.give_up_tracing(reason)
        if not self.oracle.busy:  # the part was only a trial of tracing
            self.trials.drop_pending()
            self._close_part()

    # What an open run does in another way

    def _has_starts(self, opening: Opening, allowance: Allowance) -> bool:
        """Whether the search can be asked for its first request."""
        return True

    def _waits(self) -> bool:
        """Whether some row of the part is pending."""
        return bool(self.trials.pending())

    def _row_for(self, key: bytes, afresh: bool) -> int | None:
        """The row that answers for a design, if it needs no new one."""
        row = None if afresh else self.trials.find(key)
        return row.id if row and self._suffices(row) else None

    # The part of a request that is under way

    def _close_part(self) -> None:
        self._keys: list[bytes] = []  # its designs
        self._ids: list[int] = []  # for the first of them, the rows that will answer
        self._added: dict[bytes, int] = {}  # by design, the rows that it has added

    def _look_up(self, n_new: float) -> None:
        """Find a row for each design in turn, adding at most `n_new` pending ones."""
        oracle, trials, ids = self.oracle, self.trials, self._ids
        self._keys = self._keys or row_keys(self.search.warp.outward(oracle.part()))
        afresh = oracle.afresh
        origin: Origin = "probe" if oracle.probing else "repeat" if afresh else "search"
        # Starts that the user has given twice are meant to be evaluated twice.
        added, new = self._added if self._begun and not afresh else None, list[bytes]()
        for key in islice(self._keys, len(ids), None):
            if added and key in added:
                ids.append(added[key])
            elif (found := self._row_for(key, afresh)) is not None:
                ids.append(found)
            elif len(new) + 1 <= n_new:
                self._added[key] = id = trials.n_added + len(new)
                ids.append(id)
                new.append(key)
            else:
                break
        if new:
            trials.add(new, origin)

    def _suffices(self, row: Trial) -> bool:
        """Any values will do for the starts. Later they must be exact, as probes need them."""
        kind = self.oracle.points_kind
        sloped = kind == "values" or (row.kind == kind and row.jacobian is not None)
        sloped |= self.opening is not None and self.oracle.step == "values"
        return sloped and row.outputs is not None and (row.exact or not self._begun)

    def _answer_from_record(self, last: bool = False) -> bool:
        """Give the oracle each part that is complete. Returns whether its request is answered."""
        oracle, trials = self.oracle, self.trials
        while oracle.busy:
            self._look_up(0)
            if len(self._ids) < len(self._keys) or self._waits():
                return False
            ids, J, warp = self._ids, None, self.search.warp
            if oracle.points_kind != "values":
                J = trials.jacobians(ids, oracle.blank(1))
                J = warp.inner_slopes(trials.designs(ids), J) if warp else J
            self._close_part()
            answer = oracle.absorb(trials.values(ids), J)
            if answer is not None and self.opening and self.opening.asked:
                self.opening.take(ids, last)
            elif answer is not None:
                self._pass_on(answer, last)
            if not self.opening:
                trials.trim(self._held)
        return True

    def _pass_on(self, answer: Answer, last: bool) -> None:
        assert self.oracle.request is not None
        X, Y = self.oracle.request.X, answer.Y
        if opening := self.opening:
            if not opening.leads_somewhere(Y):
                self.search = opening.draw_more(X, last)
                return
            self.sample = X[-self.count :].copy(), Y[-self.count :].copy()
            self.rounding, self.opening = opening.rounding, None
            if (Y[0] == Y).all() and np.ptp(X, axis=0).any():
                self.plateau = Y[0]
        if self.sample and self.oracle.precision is None and np.isfinite(Y).all(axis=1).any():
            self.unsurveyed = self.unsurveyed or (X, Y)
        self.search.receive(answer)
        self._begun = True
        if opening and self.earlier and self.earlier.success:
            self.search.adopt(self.earlier.points, self.earlier.converged)

    def _finished(self) -> tuple[list[int], list[int]]:
        """The places in the part that have their results, and the ids of those."""
        pending = set(self.trials.pending())
        places = [i for i, id in enumerate(self._ids) if id not in pending]
        return places, [self._ids[i] for i in places]

    def _unfinished(self) -> tuple[Array, Array]:
        """Designs that have values which the search has not been given yet, and those values."""
        if self.opening:
            return self.trials.known(self.opening.starts)
        X, Y = self.oracle.unfinished()
        if self.oracle.probing or not self._ids:
            return X, Y
        places, ids = self._finished()
        return np.vstack([X, self.oracle.part()[places]]), np.vstack([Y, self.trials.values(ids)])

    def _held(self) -> list[Array]:
        return [*map(self.search.warp.outward, [*self.search.held(), self._unfinished()[0]])]

    # Where gradients come from: a glance shows that, and so does the survey, which measures noise

    def _glance_at_starts(self, opening: Opening, allowance: Allowance) -> bool:
        """The first round of starts shows whether the problem gives derivatives.

        If the record has a Jacobian of some start already, that shows it for nothing.
        """
        workers, starts, trials = allowance.workers, opening.starts, self.trials
        n_given = len(trials.unknown(starts[: opening.n_given]))
        count = workers.filled(max(round_size(allowance.evaluations), workers.width, n_given))
        new = trials.unknown(starts)[:count]
        if len(sloped := trials.sloped(starts)) and not self.oracle.claimed:
            new = sloped[:1]
        return self.oracle.begin_glance(new, *trials.known(starts), allowance.plan.needs_trace)

    def _glance(self, new: Array, plan: Plan) -> bool:
        """After the starts, the glance goes with the `new` designs that the search wants next."""
        long_shot = plan.needs_trace or plan.affords_trace
        due = self.unsurveyed is not None and not self.search.choosing_scale
        return due and self.oracle.begin_glance(new, *self._survey_starts(), long_shot)

    def _look_for_gradients(self, plan: Plan) -> bool:
        """By a glance if the run could be sketched, else by the survey once the lead is over."""
        if plan.glancing and self._glance(np.empty((0, self.space.n_var)), plan):
            return True
        later = plan.leading or (plan.glancing and self.oracle.may_glance)
        return not later and self._begin_survey()

    def _begin_survey(self) -> bool:
        """Begin it, if that is still to do and some design has given values."""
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

    # Results

    @quietly
    def front(self) -> Points:
        """The best points so far, in order of the first objective."""
        points = self.search.warp.outer_points(self.search.front(*self._unfinished()))
        points = self._labelled(points)
        points = points[np.unique(points.rows_of(points.X))]  # noise gives a design several values
        if len(points) > self.count:  # independent starts, of which the user gave more
            points = points[even_subset(points.F / typical_spread(points.F), self.count)]
        return points[np.lexsort(points.F.T[::-1])]

    def population(self) -> Points | None:
        """Every start's point, or None where the front is all that there is."""
        points = self.search.population(*self._unfinished())
        return None if points is None else self._labelled(points)

    def _labelled(self, points: Points) -> Points:
        return self.earlier.labelled(points) if self.earlier else points

    def resumption(self) -> tuple[Array, int, Array, Array]:
        """For a run that is to go on from here: starts, how many are given, and known X and Y."""
        if self.opening:
            return self.opening.starts, self.opening.n_given, *self._unfinished()
        if (own := self.population()) is not None:
            return own.X, len(own), own.X, own.Y
        assert self.sample is not None
        best = self.front() + self.search.warp.outer_points(self.search.known())
        # The sample comes too, since it gives the scale of the values.
        X, Y = np.vstack([best.X, self.sample[0]]), np.vstack([best.Y, self.sample[1]])
        rows = first_rows(X)
        return X[rows], int((rows < len(best)).sum()), X[rows], Y[rows]

    def require_a_start(self) -> None:
        """Raise `NoStart` if the run ends before any start has given usable values."""
        if self.opening:
            self.opening.require_a_start()
