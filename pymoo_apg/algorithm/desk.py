"""Ask and tell in an open run: any number of designs go out, and any results come back."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population

from pymoo_apg import policy
from pymoo_apg.algorithm.resuming import Resuming
from pymoo_apg.algorithm.tickets import TAG, Ticket, Tickets, tag
from pymoo_apg.bridge import exchange
from pymoo_apg.bridge.jacobians import derivatives_of, has_derivatives
from pymoo_apg.descent.space import Array, row_keys
from pymoo_apg.loop.open_run import OpenRun
from pymoo_apg.records import disk
from pymoo_apg.records.cells import as_numbers
from pymoo_apg.records.records import Records
from pymoo_apg.records.replicates import Means
from pymoo_apg.records.rounding import LARGEST_ROUNDING, partners
from pymoo_apg.trials import Kind

# Of the workers. One fit serves so many designs as quickly as one. They are then chosen a little
# earlier than they need be, which matters little beside all the results that are pending anyway.
CHOSEN_TOGETHER = 0.25
ALL_DIGITS = "Pass designs on with all 17 digits, and leave any repair to APG(repair=...)."


class Result(NamedTuple):
    """An evaluated individual, with the ticket that it closes, if any."""

    member: Individual
    ticket: Ticket | None
    made: Array  # the design that the model got
    kind: Kind
    seconds: float

    @property
    def as_asked(self) -> bool:
        return self.ticket is not None and self.made is self.ticket.sent


class Desk:
    """Takes the steps of an `apg` whose run is open, or opens it. Its state is in `apg._tickets`.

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
        X = self._designs_of(told := Population(told))
        with self._session():
            checked = self._take_check(told, X)
            if results := self._results(told[~checked], X[~checked]):
                try:
                    self.record(results)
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
        with Resuming(self.apg, self.replay).holding() if self.replay else nullcontext():
            self.open()
            yield
        if replay := self.replay:
            replay.place.stamp = replay.journal.stamp and tuple(replay.journal.stamp)

    # Opening

    def open(self) -> None:
        """Open the run. With a journal it starts from the rows, unless it knows them all."""
        apg, replay = self.apg, self.replay
        if replay:
            replay.journal.hold()
            if apg._tickets is None or replay.place.stamp != disk.stamp_of(replay.place.path):
                self._start_from_rows()
        elif apg._tickets is None:
            self._take_over()
        if not isinstance(apg._live, OpenRun):  # it goes on from another release's checkpoint
            self._open_run()
            for ticket in self.tickets.all:
                (ticket.id,) = self.run.expect(ticket.x[None], "earlier")
        apg._pace.told_at = time.time()

    def _open_run(self, from_rows: bool = False) -> OpenRun:
        if (run := self.apg._live).oracle.traceable:
            run.give_up_tracing("ask() leaves the evaluation to the caller")
        self.apg._run = OpenRun.of(run, from_rows)
        return self.run

    def _take_over(self, workers: int = 1, from_rows: bool = False) -> None:
        """Make tickets of all that is pending in the run."""
        apg, asked = self.apg, self.apg._asked
        apg._withdraw()
        run = self._open_run(from_rows)
        if apg._pace.first is None:
            apg.start_time = time.time()
        n_eval = asked.n_eval - len(asked.X) if asked else apg.evaluator.n_eval
        apg._tickets = Tickets(n_eval, apg.evaluator.evaluate_values_of, workers)
        kind: Kind = "given" if asked and asked.kind == "given" else "values"
        if asked:
            pending, since = run.trials.pending(), apg._pace.sent_at
            for id, x, sent, member in zip(*asked[:3], asked.infills, strict=True):
                own = id if id in pending else self.run.expect(x[None], "earlier")[0]
                self.tickets.all.append(Ticket(own, x, sent, kind, member, since))
        if rest := sorted({*run.trials.pending()} - {one.id for one in self.tickets.all}):
            self._make_tickets(rest, run.trials.designs(rest), kind)

    def _start_from_rows(self) -> None:
        apg, replay, old = self.apg, self.replay, self.apg._tickets
        resuming, place = Resuming(apg, replay), replay.place
        unchecked = apg.verify and (not place.run or (old is not None and old.check is not None))
        out = [(ticket.sent, ticket.since) for ticket in old.out] if old else []
        if place.run and apg._asked is not None:
            replay.note_pending(X := resuming.waiting()[1])
            out = [(x, apg._pace.sent_at) for x in X]
        apg._withdraw()
        if old is not None:
            apg.evaluator.evaluate_values_of, apg._tickets = old.listed, None
        replay.begin_new_run(read_again=bool(place.run))
        if len(replay.records) or len(replay.journal.pending):
            apg._take_form(replay.journal.encoding)
        if unchecked or not place.checks:
            place.checks = []
            resuming.next_check(rounds=1, trusting=True)
        history = apg.history
        resuming.start_over(anew=True)
        self._take_over(old.workers if old else 1, from_rows=bool(place.n_earlier))
        apg.history, apg.is_initialized = history, bool(len(apg._trials))
        apg._views, apg.n_iter = {}, apg._tally.n_told + 1
        if (
            not apg._pace.calls
            and (seconds := as_numbers(replay.records.note("seconds").tolist())) is not None
        ):
            apg._pace.calls = seconds[seconds > 0][-policy.ROUNDS :].tolist()
        self._take_pending_rows(out)
        if unchecked:
            self._find_check()

    def _take_pending_rows(self, out: list[tuple[Array, float | None]]) -> None:
        """Make tickets of them. Those that this run has given `out` stay out."""
        apg, run, space = self.apg, self.run, self.run.space
        sent = self.replay.journal.pending
        sent = sent[(np.abs(space.clip(sent) - sent) <= LARGEST_ROUNDING * space.unit).all(axis=1)]
        X, members = (
            apg.encoding.valid(space.clip(sent)),
            apg.encoding.individuals(space.clip(sent)),
        )
        tag(members, sent)
        ids, kind = run.expect(X, "earlier"), run.loose_kind(apg._allowance())
        for id, x, own, member in zip(ids, X, sent, members, strict=True):
            self.tickets.all.append(Ticket(id, x, own, kind, member, inherited=True))
        gone = np.reshape([x for x, _ in out], (-1, space.n_var))
        for row, (_, since) in zip(partners(gone, sent, space, True), out, strict=True):
            if row is not None:
                self.tickets.all[row].since = since

    # The check of a journal, which runs beside the search

    def _find_check(self) -> None:
        due = Resuming(self.apg, self.replay).next_check(rounds=1)
        self.tickets.check = due and {"X": due[0], "kind": due[1], "out": False}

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
                self._find_check()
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
            count = max(count, int(CHOSEN_TOGETHER * self.tickets.workers))
        # A loop of fixed length goes on after convergence, as it does with other algorithms.
        overtime, issued = not apg.has_next(), list[Ticket]()
        if (count := int(min(count, apg._planner().left))) > 0 and apg._prepare(overtime):
            for ids, X, kind in self.run.hand_out(count, apg._allowance(overtime)):
                issued += self._make_tickets(ids, X, kind)
            apg.stage = "check" if self.run.oracle.checking else self.run.search.stage
        return issued

    def _make_tickets(self, ids: list[int], X: Array, kind: Kind) -> list[Ticket]:
        members, sent = self.apg._individuals(X)
        tag(members, sent)
        made = list(map(Ticket, ids, X, sent, [kind] * len(X), members))
        self.tickets.all += made
        return made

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
        budget = apg._tally.n_spent + apg._planner().left
        return int(apg.n_offsprings or max(self.run.n_wanted, policy.round_size(budget)))

    # Results come back

    def _designs_of(self, told: Population) -> Array:
        """Raises a `ValueError` unless each individual has a design and its values."""
        apg, n_var = self.apg, len(self.apg.encoding.lower)
        try:
            X = apg.encoding.encode(told).reshape(len(told), n_var)
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(
                f"tell() needs individuals whose X has the problem's {n_var} variables ({error})."
            ) from error
        if not np.isfinite(X).all():
            raise ValueError("tell() got a design with NaN or inf among its variables.")
        space = apg.encoding.space(apg.problem)
        exchange.read_values(told, space, None)
        for member in filter(has_derivatives, told):
            derivatives_of(member, space)
        return X

    def _results(self, told: Population, X: Array) -> list[Result]:
        run, now, results = self.run, time.time(), []
        if not len(told):
            return []
        loose_kind = run.loose_kind(self.apg._allowance())
        for member, x, ticket in zip(told, X, self.tickets.of(told, X, run.space), strict=True):
            kind = ticket.kind if ticket else loose_kind if has_derivatives(member) else "values"
            seconds = now - ticket.since if ticket and ticket.since is not None else np.nan
            # The evaluator may have put the design that the problem reported in place of ours.
            reported = "X" in member.evaluated and hasattr(member, TAG)
            if ticket and (reported or exchange.same_designs(x, ticket.sent, run.space.unit)):
                x = ticket.sent
            results.append(Result(member, ticket, x, kind, seconds))
        if not (run.spreads or all(result.as_asked for result in results)):
            raise ValueError(
                "Independent descents can use only the designs that they have asked for, and some "
                f"of these differ. {ALL_DIGITS}"
            )
        return results

    def record(self, results: Sequence[Result]) -> None:
        """Write them into the journal. Any thread may call this."""
        if (replay := self.replay) is None:
            return
        with replay.writing:
            for kind in dict.fromkeys(result.kind for result in results):
                members, _, X, _, seconds = zip(
                    *(r for r in results if r.kind == kind), strict=True
                )
                replay.record(Population(members), np.array(X), kind, seconds)
                replay.told()
            if changed := [r.ticket.sent for r in results if r.ticket and not r.as_asked]:
                replay.journal.give_up(np.array(changed))

    def take(self, results: Sequence[Result]) -> None:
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

    def _take_one(self, result: Result) -> None:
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
            run.noisy |= Means.of(X := np.array([x, x]), Records.of(X, Y)).scatter_beyond(0.0)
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
