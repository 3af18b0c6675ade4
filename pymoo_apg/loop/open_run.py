"""A run that gives out designs whenever it is asked, and takes results in any order."""

from __future__ import annotations

from math import inf

import numpy as np

from pymoo_apg import policy
from pymoo_apg.descent.quiet import quietly
from pymoo_apg.descent.space import Answer, Array, row_keys, without_repeats
from pymoo_apg.loop.opening import Opening
from pymoo_apg.loop.run import Batch, Run
from pymoo_apg.search.protocol import Allowance
from pymoo_apg.search.spreading import SpreadingSearch
from pymoo_apg.search.stream import DRAWS
from pymoo_apg.trials import Kind, Origin, Results

# A request stops waiting for a design once so many results for each worker have overtaken it. Where
# times vary twentyfold, the slowest call is overtaken by about three.
OVERDUE = 5
# A run that starts from the rows of a journal may be a process that ends after one `ask`. It would
# begin the same request every time, and finish none. So it makes none before so many of its own
# designs have come back.
SETTLED = 20
ENOUGH_STARTS = 0.5  # share of the starts that the search waits for; the others join it later


class OpenRun(Run):
    """Call `prepare`, then `hand_out` or `take`, in any order.

    The search still has one request at a time, for the moves that need whole batches. While that
    waits, or while a move that streams is next in line, designs come from the search's stream. So
    do the starts. Their rows are *loose*: no request waits for them. A result that was never asked
    for is taken as a loose one.
    """

    loose: set[int]
    _given_up: set[bytes]  # designs that no request is to wait for, or to ask for again
    _since: dict[int, int]  # for each row that a request waits for, `n_taken` when it went out
    _retries: list[bytes]  # designs that failed with derivatives, and are to be tried without
    _retrying: set[int]
    n_taken: int
    n_changed: int  # results for another design than was asked for
    _unsettled: int  # how many more of its own designs must come back, as `SETTLED` says

    @classmethod
    def of(cls, run: Run, from_rows: bool = False) -> OpenRun:
        """Go on from where the `run` stands. It must not be used any more."""
        self = object.__new__(cls)
        vars(self).update(vars(run))
        self.loose, self._given_up, self._retries, self._retrying = set(), set(), [], set()
        self._since, self.n_taken, self.n_changed = dict.fromkeys(run.trials.pending(), 0), 0, 0
        self._unsettled = SETTLED * from_rows
        if (opening := self.opening) and opening.spread:
            opening.pilot = opening.pilot[:0]
            if not (opening.asked and opening.claims):
                self.oracle, opening.asked = self.oracle.idle_copy(), False
                self.loose, self._since = set(self._since), {}
                self._close_part()
        return self

    @property
    def spreads(self) -> bool:
        """Independent descents have no stream, and no use for other designs than their own."""
        return isinstance(self.search, SpreadingSearch)

    @property
    def exact(self) -> bool:
        """Whether most designs are evaluated as they were asked for."""
        return 2 * self.n_changed <= self.n_taken

    @property
    def makes_requests(self) -> bool:
        return self.exact and self._unsettled <= 0

    @property
    def n_wanted(self) -> int:
        """At most so many designs of the request are yet to be handed out."""
        return len(self._keys) - len(self._ids)

    def loose_kind(self, allowance: Allowance) -> Kind:
        """Loose designs come with derivatives if the sketch can use them, or might."""
        plan = allowance.plan
        return "given" if plan.sketching or (plan.glancing and self.oracle.may_glance) else "values"

    def expect(self, X: Array, origin: Origin) -> list[int]:
        """Begin loose rows."""
        self.loose.update(ids := self.trials.add(row_keys(X), origin))
        return list(ids)

    def prepare(self, allowance: Allowance) -> bool:
        going_on = super().prepare(allowance)
        # While a request waits, nothing else tells the stream what is left.
        if not self.opening and isinstance(self.search, SpreadingSearch):
            self.search.plan_by(self._with_facts(allowance))
        return going_on

    @quietly
    def hand_out(self, count: int, allowance: Allowance) -> list[Batch]:
        """Up to `count` designs that are not pending. Those that the request needs come first."""
        trials, first = self.trials, self.trials.n_added
        if self.oracle.busy:
            self._look_up(count)
        self._since.update(dict.fromkeys(own := list(range(first, trials.n_added)), self.n_taken))
        keys, self._retries = self._retries[: count - len(own)], self._retries[count - len(own) :]
        again = np.reshape([*map(np.frombuffer, keys)], (-1, trials.n_var))
        self._retrying.update(retried := self.expect(again, "repeat"))
        others: list[int] = []
        if (wanted := count - len(own) - len(retried)) and self.spreads:
            others = self.expect(self._loose_designs(wanted, allowance), "search")
        kinds: list[Kind] = [self.oracle.points_kind, "values", self.loose_kind(allowance)]
        parts = zip((own, retried, others), kinds, strict=True)
        return [Batch(ids, trials.designs(ids), kind) for ids, kind in parts if ids]

    @quietly
    def take(self, id: int | None, x: Array, results: Results, workers: int) -> None:
        """Take the result of the design `x`. It closes the pending row `id`, if there is one."""
        trials, asked = self.trials, x if id is None else self.trials.designs([id])[0]
        self._unsettled -= id is not None and trials[id].origin != "earlier"
        if id is not None and not np.array_equal(asked, x):
            self._close(id)
            id, self.n_changed = None, self.n_changed + 1
        if id is None:
            (id,) = self.expect(x[None], "earlier")
        self._since.pop(id, None)
        trials.finish([id], results)
        self.oracle.note_paid(results)
        self.n_taken, self._n_idle = self.n_taken + 1, 0
        if id in self.loose:
            self.loose.remove(id)
            self._take_loose(id, asked, x, results)
        for awaited, since in list(self._since.items()):
            if self.spreads and self.n_taken - since > OVERDUE * workers:
                self._stop_waiting_for(awaited)
        self._answer_from_record()
        if not self.opening:
            trials.trim(self._held)

    @quietly
    def give_up(self, id: int) -> None:
        """No result will come for this pending row."""
        self._close(id)
        self._answer_from_record()

    def _close(self, id: int) -> None:
        self.loose.discard(id)
        self._retrying.discard(id)
        self._since.pop(id, None)
        self._given_up.add(self.trials[id].key)
        self.trials.give_up(id)

    def _stop_waiting_for(self, id: int) -> None:
        """The request gets NaN for the design. Its result, if it still comes, is a loose one."""
        key = self.trials[id].key
        (stand_in,) = self.trials.add([key], "probe")
        self._close(stand_in)
        self._ids[:] = [stand_in if own == id else own for own in self._ids]
        self._added[key] = stand_in
        self.loose.add(id)
        del self._since[id]

    # Loose designs

    def _loose_designs(self, count: int, allowance: Allowance) -> Array:
        if (opening := self.opening) is None:
            assert isinstance(self.search, SpreadingSearch)
            pending = self.trials.designs(self.trials.pending())
            return self.search.stream.designs(count, pending, self._new)
        # The designs of claims that are being checked need not be paid for.
        X = opening.starts[opening.n_given if opening.claims else 0 :]
        X, plan = X[self._new(X)], allowance.plan
        if not self.trials.n_added and not opening.n_given and (plan.glancing or plan.sketching):
            X = opening.starts = np.vstack([X[:1], self.space.draw_central(X[:1], self.rng), X[1:]])
        for _ in range(DRAWS):
            if len(X := without_repeats(X)) < count:
                drawn = self.space.draw(opening.starts[np.zeros(count, dtype=int)], self.rng)
                X = np.vstack([X, drawn[self._new(drawn)]])
        return without_repeats(X)[:count]

    def _new(self, X: Array) -> Array:
        """A mask of the designs that are neither known nor pending."""
        pending = {self.trials[id].key for id in self.trials.pending()}
        taken = (key in pending or self.trials.find(key) is not None for key in row_keys(X))
        return ~np.fromiter(taken, bool, len(X))

    def _take_loose(self, id: int, asked: Array, x: Array, results: Results) -> None:
        oracle, Y, J = self.oracle, results.Y, None
        if id in self._retrying:
            self._retrying.remove(id)
            oracle.lapses.note_retries(Y)
            oracle.claimed |= oracle.lapses.n_lost > 0
        elif results.kind == "given" and oracle.lapses.to_retry(Y).any():
            self._retries += row_keys(x[None])
            return
        if self.opening and self.spreads:
            self.opening.put_known_first()
        if results.kind == "given":
            J = oracle.take_loose(x[None], Y, None if results.J is None else results.J.copy())
        if not self.opening and isinstance(self.search, SpreadingSearch):
            self.search.stream.take(asked, x, Answer(Y, J))

    # What it does in another way than a run in batches

    def _has_starts(self, opening: Opening, allowance: Allowance) -> bool:
        """Once the starts are all out and enough are back, the search begins from those."""
        if not opening.spread:
            return True
        n_known, n_pending = opening.put_known_first(), len(self.trials.pending())
        budget, count = n_known + n_pending + allowance.evaluations, len(opening.starts)
        if budget < inf:
            count = min(count, policy.n_starts(budget, False, allowance.plan.sketching))
        count = max(count, opening.n_given)
        too_few = n_pending > 0 and n_known < ENOUGH_STARTS * count
        if too_few or self._new(opening.starts[:count]).any():
            return False
        again = {*self._retries, *(self.trials[id].key for id in self._retrying)}
        X, Y = self.trials.known(opening.starts[[k not in again for k in row_keys(opening.starts)]])
        opening.n_vain = 0 if opening.leads_somewhere(Y) else len(X)
        if opening.n_vain or not len(X):
            return False
        self.search = opening.search_from(X, len(X))
        return True

    def _waits(self) -> bool:
        return bool(self._since)

    def _row_for(self, key: bytes, afresh: bool) -> int | None:
        trials = self.trials
        # A start that failed has had its second try already, as a loose design.
        retried = self.opening is not None and self.oracle.step == "retry" and self.spreads
        if (retried or key in self._given_up) and (row := trials.find(key)):
            return row.id
        if (found := super()._row_for(key, afresh)) is not None or afresh:
            return found
        if (id := next((id for id in self.loose if trials[id].key == key), None)) is not None:
            self.loose.remove(id)
            self._since[id] = self.n_taken
        return id

    def _pass_on(self, answer: Answer, last: bool) -> None:
        request = self.oracle.request
        if self._given_up and request is not None and request.Y is None:
            keys = np.array(row_keys(self.search.warp.outward(request.X)), dtype=object)
            failed = ~np.isfinite(answer.Y).all(axis=1)
            self.search.excuse(sum(key in self._given_up for key in keys[failed]))
        super()._pass_on(answer, last)
