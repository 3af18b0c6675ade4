"""Ask and tell in an open run: any number of designs go out, and any results come back."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population

from pymoo_apg import policy
from pymoo_apg.algorithm.opener import find_check, open_run
from pymoo_apg.algorithm.resuming import Resuming
from pymoo_apg.algorithm.returns import Returned, designs_of, matched, record
from pymoo_apg.algorithm.tickets import Ticket, Tickets
from pymoo_apg.bridge import exchange
from pymoo_apg.bridge.jacobians import has_derivatives
from pymoo_apg.descent.space import Array, row_keys
from pymoo_apg.loop.open_run import OpenRun
from pymoo_apg.records.records import Records
from pymoo_apg.records.replicates import Means
from pymoo_apg.records.rounding import LARGEST_ROUNDING, partners

# Of the workers: so many designs are chosen at once, up to a round of a run in batches. One fit
# serves them all, and they differ more than the favourites of several fits do.
CHOSEN_TOGETHER = 0.5
CHECKS_SAMPLING = (
    "The first designs of this ask() repeat rows of sampling, to check that their values belong to "
    "this model. If you trust them, or if each ask() has a new process, pass verify=False."
)
ALL_DIGITS = "Pass designs on with all 17 digits, and leave any repair to APG(repair=...)."


class Desk:
    """Takes the steps of an `apg` whose run is open. Its state is in `apg._tickets`.

    A run opens at the first `ask(n)`, at the first `tell` of anything but the waiting batch, or
    when its `workers` start. It stays open.
    """

    def __init__(self, apg: Any) -> None:
        self.apg, self.replay = apg, apg._replay

    @property
    def tickets(self) -> Tickets:
        return self.apg._tickets

    @property
    def run(self) -> OpenRun:
        return self.apg._live

    # For the caller of ask and tell

    def ask(self, count: int | None) -> Population:
        """So many new designs. Without a `count`, those that are pending, or else a batch."""
        with self._session():
            tickets, members = self.tickets, self._check_to_ask(again=count is None)
            if count is not None:
                if self.run.opening and self.run.opening.claims and not tickets:
                    warnings.warn(CHECKS_SAMPLING, stacklevel=3)
                given = self.new(count - len(members))
            elif not (given := tickets.out or self.startable(tickets.inherited)) and not members:
                given = self.new(self._usual_count())
            self.send([ticket for ticket in given if ticket.since is None])
            if count != 0 and not (members or tickets.out):
                self.end()
            return Population(members + [ticket.member for ticket in given])

    def tell(self, told: Any) -> None:
        """Nothing changes unless all of them can be taken."""
        apg = self.apg
        if told is None:
            out = apg._asked.infills if apg._asked else [one.member for one in self.tickets.out]
            told = [member for member in out if np.size(member.F)]
        X = designs_of(told := Population(told), apg.encoding, apg.encoding.space(apg.problem))
        with self._session():
            run, rest = self.run, ~self._take_check(told, X)
            kind = run.loose_kind(apg._allowance())
            if not (results := matched(told[rest], X[rest], self.tickets, run.space, kind)):
                return
            if not (run.spreads or all(result.as_asked for result in results)):
                raise ValueError(
                    "Independent descents can use only the designs that they have asked for, and "
                    f"some of these differ. {ALL_DIGITS}"
                )
            try:
                if self.replay:
                    record(self.replay, results)
            finally:  # if the disk is full, the journal keeps the rows for its next try
                self.take(results)
            self.end_generations()

    def next(self) -> None:
        """Evaluate the pending designs, or a new batch, in this process."""
        members = self.ask(None)
        caller = replace(self.apg._caller(), journal=None)
        for part in np.arange(len(members))[:, None] if caller.serial else [slice(None)]:
            if len(members[part]):
                caller.send(self.apg.problem, members[part])
                self.tell(members[part])

    @contextmanager
    def _session(self) -> Iterator[None]:
        """Around each call: the journal may have been edited since the last one."""
        replay = self.replay
        with Resuming(self.apg, replay).holding() if replay else nullcontext():
            open_run(self.apg)
            yield
        if replay:
            replay.place.stamp = replay.journal.stamp and tuple(replay.journal.stamp)

    # The check of the journal

    def _check_to_ask(self, again: bool) -> list[Individual]:
        if (check := self.tickets.check) is None or (check["out"] and not again):
            return []
        if not check["out"]:
            Resuming(self.apg, self.replay).warn_of_check()
        check["out"] = True
        return list(self.apg.encoding.individuals(check["X"]))

    def _take_check(self, told: Population, X: Array) -> Array:
        """Returns a mask of the individual that belongs to the check. It is outside the budget."""
        mask, check = np.zeros(len(X), dtype=bool), self.tickets.check
        if check and check["out"]:
            (row,) = partners(check["X"], X, self.run.space, rounded=True)
            if row is not None:
                mask[row] = True
                sloped = has_derivatives(told[row]) and np.array_equal(X[mask], check["X"])
                self.replay.take_check(told[mask], check["kind"] if sloped else "values")
                self.apg.evaluator.n_eval = self.tickets.n_eval
                find_check(self.apg)
        return mask

    # Designs go out

    def new(self, count: int) -> list[Ticket]:
        """Up to `count` designs that nobody has had yet."""
        tickets = self.tickets
        tickets.workers = max(tickets.workers, len(tickets.out) + count)
        ready = [ticket for ticket in tickets.waiting if not ticket.inherited]
        if len(ready) < count:
            ready += self.issue(count - len(ready))
        return self.startable(ready[:count])

    def issue(self, count: int) -> list[Ticket]:
        """Tickets for about `count` new designs. They wait until they are sent."""
        apg = self.apg
        if not self.run.opening:
            count = max(count, min(int(CHOSEN_TOGETHER * self.tickets.workers), self.round_size))
        # A loop of fixed length goes on after convergence, as it does with other algorithms.
        overtime, issued = not apg.has_next(), list[Ticket]()
        if (count := int(min(count, apg._planner().left))) > 0 and apg._prepare(overtime):
            for ids, X, kind in self.run.hand_out(count, apg._allowance(overtime)):
                issued += self.tickets.add(ids, X, kind, *apg._individuals(X))
            apg.stage = "check" if self.run.oracle.checking else self.run.search.stage
        return issued

    def startable(self, waiting: list[Ticket]) -> list[Ticket]:
        """The first of these, as far as the termination allows."""
        return waiting[: int(np.clip(self.apg._planner().may_start, 0, len(waiting)))]

    def send(self, tickets: Sequence[Ticket], write: bool = True) -> None:
        """They go out now. The journal gets a pending row for each, unless it has one."""
        if tickets and write and (replay := self.replay):
            replay.note_pending(np.array([ticket.sent for ticket in tickets]))
        for ticket in tickets:
            ticket.since = time.time()
        self._list_outputs()

    def keys(self, sloped: bool) -> list[str]:
        return exchange.keys_to_evaluate(self.run.space, sloped, self.tickets.listed)

    def _list_outputs(self) -> None:
        """The evaluator asks for derivatives for as long as some design that is out wants them."""
        tickets = self.tickets
        kinds = [ticket.kind for ticket in tickets.out]
        kinds += [tickets.check["kind"]] if tickets.check and tickets.check["out"] else []
        keys = self.keys("given" in kinds) if kinds else tickets.listed
        self.apg.evaluator.evaluate_values_of = keys

    def _usual_count(self) -> int:
        apg = self.apg
        apg._prepare(overtime=not apg.has_next())
        return int(apg.n_offsprings or max(self.run.n_wanted, self.round_size))

    @property
    def round_size(self) -> int:
        apg = self.apg
        return policy.round_size(apg._tally.n_spent + len(self.tickets) + apg._planner().left)

    # Results come back

    def take(self, results: Sequence[Returned]) -> None:
        """Give them to the run, all of them even if one shows a fault such as a wrong gradient."""
        apg, tickets, faults = self.apg, self.tickets, []
        was_exact = self.run.exact
        for result in results:
            if result.ticket is not None:
                tickets.all.remove(result.ticket)
            try:
                self._take_one(result)
            except ValueError as fault:
                faults.append(fault)
        tickets.n_eval += len(results)
        apg.evaluator.n_eval, apg._pace.told_at = tickets.n_eval, time.time()
        apg._pace.note_calls([r.seconds for r in results if r.seconds >= 0], tickets.workers)
        members = Population([result.member for result in results])
        Y = exchange.read_values(members, self.run.space, apg.problem.replace_nan_values_by)
        apg._count(members, Y)
        apg._views, apg._outcome, apg.is_initialized = {}, None, True
        apg.n_jac, apg.gradient_source = self.run.oracle.n_jac, self.run.oracle.source
        self._list_outputs()
        if faults:
            raise faults[0]
        if was_exact and not self.run.exact and not apg._allowance().plan.leading:
            warnings.warn(
                "Most designs come back changed, so APG does without finite differences and "
                f"descents, and its front will be rougher. If that is not meant: {ALL_DIGITS}",
                stacklevel=2,
            )

    def _take_one(self, result: Returned) -> None:
        run, space, (member, ticket, made, kind, _) = self.run, self.run.space, result
        x = ticket.x if ticket and result.as_asked else self.apg.encoding.valid(space.clip(made))
        if not result.as_asked and (np.abs(x - made) > LARGEST_ROUNDING * space.unit).any():
            warnings.warn(
                "A design that was told lies outside the bounds, or is not whole where it must be. "
                "It counts against the budget and stays in the journal, but is not used.",
                stacklevel=2,
            )
            if ticket is not None:
                run.give_up(ticket.id)
            return
        moved = not (result.as_asked or np.array_equal(x, made))
        listed = ["X"] * moved + self.tickets.listed
        results = self.apg._caller(kind).results(Population([member]), space, listed)
        if (known := run.trials.find(row_keys(x[None])[0])) and not result.as_asked:
            Y = np.vstack([run.trials.values([known.id]), results.Y])
            twice = Means.of(X := np.array([x, x]), Records.of(X, Y))
            run.noisy |= twice.scatter_beyond(run.rounding)
        run.take(ticket.id if ticket else None, x, results, self.tickets.workers)

    # Generations

    def end_generations(self, least: int = 1) -> None:
        """A generation has at `least` so many results, or NSGA-II's number if they are counted."""
        apg = self.apg
        going_on = apg._prepare()
        apg._tally.filled = apg._crew is not None or apg._planner().limits.generations < np.inf
        due = sum(map(len, apg._batches)) >= least and apg._planner().generations.over
        if due or not going_on:
            apg._end_generation()

    def end(self) -> None:
        """Nothing is out, and nothing more can be asked for."""
        apg = self.apg
        if apg._batches:
            apg._end_generation()
        apg.termination.perc = 1.0
        apg.finalize()
        apg._require_a_start()
