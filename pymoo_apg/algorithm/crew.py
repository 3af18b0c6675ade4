"""Keeps the `workers` of a run busy: as soon as one is free, it gets the next design."""

from __future__ import annotations

import time
from collections import Counter
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import inf
from queue import Empty, Queue
from statistics import fmean
from typing import Any

from pymoo.core.population import Population

from pymoo_apg.algorithm.caller import DOMAIN_ERRORS, WRONG_FORM
from pymoo_apg.algorithm.desk import Desk
from pymoo_apg.algorithm.opener import open_run
from pymoo_apg.algorithm.resuming import Resuming
from pymoo_apg.algorithm.returns import Returned, record
from pymoo_apg.algorithm.tickets import Ticket
from pymoo_apg.bridge.catching import describe, mark_failed, note_interruption
from pymoo_apg.bridge.pools import Pool, fill, is_death
from pymoo_apg.bridge.runners import Outcome
from pymoo_apg.bridge.variables import may_take_either_form, other_form

# If choosing designs would take more than this share of the time, several are chosen at once, ahead
# of need: up to one for each worker, or a round of a run in batches. Otherwise each is chosen when
# a worker is free, which is when most is known.
PLANNING_SHARE = 0.25
TRIES = 2  # of a design whose worker dies: once may be the fault of the machine
PATIENCE = 2.0  # times the longest call: how long a run that has met an error waits for the others
WAKE_EVERY = 1.0  # seconds; Windows does not interrupt a longer wait for Ctrl-C

# A call that has ended: with its result, with an error, or with a result that could not be saved.
Arrival = tuple[Ticket, Returned | None, BaseException | None]


class Crew:
    """Lives from the first generation until the run ends or raises. It is never stored.

    The executor's threads put each result into the journal. All else happens in the caller's.
    """

    def __init__(self, apg: Any) -> None:
        self.apg, self.desk = apg, Desk(apg)
        self.pool = Pool(apg.problem, apg.workers, apg.executor, apg.journal is not None)
        self.running = set[Ticket]()
        # Not a SimpleQueue: on Python 3.10 and 3.11, its shortest time-outs can last for ever.
        self.arrived = Queue[Arrival]()
        self.deaths = Counter[Ticket]()
        self.planning = 0.0  # the seconds that it took last time
        self.begun = self.closed = self.tried_other_form = False

    def next(self) -> None:
        """Run one generation. Calls that are under way go on into the next."""
        try:
            self._generation()
        except BaseException as error:
            try:
                if isinstance(error, Exception):
                    self._wait_out()
            finally:
                self._close()
            raise
        if not self.apg.has_next():
            self._close()

    def _generation(self) -> None:
        apg, desk = self.apg, self.desk
        if not self.begun:
            self._begin()
        generation = apg._tally.n_told
        while apg._tally.n_told == generation:
            self._fill()
            if not (self.running and self._collect(self._time_left())):
                return desk.end()
            self._start_waiting()
            desk.end_generations(least=apg.workers)
        while self.running and not apg.has_next() and self._collect(self._time_left()):
            pass  # the termination has fired, but these calls are paid for

    def _begin(self) -> None:
        apg, desk = self.apg, self.desk
        if replay := desk.replay:
            Resuming(apg, replay).check(rounds=1)
        open_run(apg)
        if replay:
            replay.place.stamp = None  # from now on the file may be ahead of the run
        desk.tickets.workers, self.begun = apg.workers, True
        for ticket in desk.tickets.all:
            ticket.since = None  # whoever had it is gone

    # Starting calls

    def _fill(self) -> None:
        apg, desk = self.apg, self.desk
        apg._pace.told_at = time.time()
        self._start_waiting()
        calls, ahead = apg._pace.calls, 0
        if calls and not desk.tickets.waiting:
            ahead = int(self.planning * apg.workers / (PLANNING_SHARE * fmean(calls)))
        ahead = min(ahead, max(apg.workers, desk.round_size))
        if count := max(apg.workers - len(self.running), ahead):
            began = time.time()
            desk.issue(count)
            self.planning = time.time() - began
            self._start_waiting()

    def _start_waiting(self) -> None:
        apg, desk = self.apg, self.desk
        tickets = desk.startable(desk.tickets.waiting[: apg.workers - len(self.running)])
        # The journal's columns depend on the form of designs, which the first result will show.
        desk.send(tickets, write=not self._unsure_of_form)
        for ticket in tickets:
            self._submit(ticket)

    def _submit(self, ticket: Ticket) -> None:
        keys = self.desk.keys(ticket.kind != "values")
        try:
            future = self.pool.submit(ticket.member, keys, self.apg.catch)
        except Exception as error:  # the user's executor is broken or shut down
            note_interruption(error)
            raise
        self.running.add(ticket)
        future.add_done_callback(partial(self._arrive, ticket))

    # Taking results

    def _arrive(self, ticket: Ticket, future: Future[Outcome]) -> None:
        """In a thread of the executor, so that a result is safe even while APG is choosing."""
        result = None
        try:
            if (outcome := self._outcome(ticket, future)).held is not None:
                raise outcome.held.error
            member = ticket.member.copy()  # the ticket may be on its way into a checkpoint
            if outcome.error:
                mark_failed(member, self.apg.problem, outcome.error)
            else:
                fill(member, outcome)
            result = Returned(member, ticket, ticket.sent, ticket.kind, outcome.seconds)
            self._record(result)
        except BaseException as error:
            self.arrived.put((ticket, result, error))
        else:
            self.arrived.put((ticket, result, None))

    def _record(self, result: Returned) -> None:
        """A call on the user's executor may end after the run. It is saved if the file is free."""
        if (replay := self.desk.replay) is None:
            return
        with replay.writing:
            if not self.closed:
                record(replay, [result])
            elif self.apg._crew is None:
                replay.journal.hold()
                record(replay, [result])
                replay.journal.release()

    def _outcome(self, ticket: Ticket, future: Future[Outcome]) -> Outcome:
        if (error := future.exception()) is None or not is_death(error) or self.closed:
            return future.result()
        self.deaths[ticket] += 1
        if self.deaths[ticket] < TRIES:
            raise _TryAgain
        cause = f"WorkerDied: in each of {TRIES} tries, with {describe(error)}"
        return Outcome(None, time.time() - (ticket.since or 0.0), cause)

    def _collect(self, seconds: float, mend: bool = True) -> bool:
        """Wait for a call to end, and take all that have. False if none does in `seconds`."""
        arrivals, deadline = list[Arrival](), time.time() + seconds
        while not (arrivals and self.arrived.empty()):
            try:
                wait = min(max(deadline - time.time(), 0.0), WAKE_EVERY)
                arrivals.append(self.arrived.get(timeout=wait))
            except Empty:
                if wait < WAKE_EVERY:
                    return False
        for ticket, _, _ in arrivals:
            self.running.remove(ticket)
        if results := [result for _, result, _ in arrivals if result is not None]:
            self.desk.take(results)
            if report := self.apg.evaluator.callback:
                report(Population([result.member for result in results]))
        for ticket, result, error in arrivals:
            if error is not None and mend:
                if result is not None or not self._mended(ticket, error):
                    raise error
                ticket.since = None
                self.desk.tickets.put_first(ticket)
        return True

    def _mended(self, ticket: Ticket, error: BaseException) -> bool:
        """Whether the call that has ended with the `error` is worth making again."""
        apg = self.apg
        if isinstance(error, _TryAgain):
            return True
        if isinstance(error, WRONG_FORM) and may_take_either_form(apg.problem):
            if self._unsure_of_form and not self.tried_other_form:
                self.tried_other_form = True
                apg._take_form(other_form(apg.problem, apg.encoding))
            if isinstance(ticket.member.X, dict) != bool(apg.encoding.names):
                (ticket.member.X,) = apg.encoding.decode(ticket.sent[None])
                return True
        if isinstance(error, DOMAIN_ERRORS):
            return self._moved_inside(ticket, type(error).__name__)
        if isinstance(error, apg.catch):
            note_interruption(error)
        return False

    def _moved_inside(self, ticket: Ticket, error: str) -> bool:
        """The model may have raised on a bound. Then the design goes again with a margin."""
        apg, desk, X = self.apg, self.desk, ticket.x[None]
        caller = replace(apg._caller(ticket.kind), catch=())
        desk.tickets.n_eval += 1
        if (caller.repaired(X) == ticket.sent).all() or not apg._margins.error:
            members = Population([ticket.member])
            cured = caller.cure(
                apg.problem, apg._margins.inside(X), members, error, apg._planner().left
            )
            desk.tickets.n_eval += caller.n_sent
            if not cured:
                return False
        if replay := desk.replay:
            replay.give_up(ticket.sent[None])
        (ticket.member,), (ticket.sent,) = apg._individuals(X)
        return True

    @property
    def _unsure_of_form(self) -> bool:
        return may_take_either_form(self.apg.problem) and not self.apg._tally.n_spent

    # Ending

    def _time_left(self) -> float:
        """How long to wait. Under a time limit, a call that has taken far too long is left."""
        apg = self.apg
        limit = apg._planner().limits.seconds + apg._pace.longest_call
        return apg.start_time + limit - time.time() if limit < inf else inf

    def _wait_out(self) -> None:
        """After an error, give the calls under way the time that they are likely to need."""
        if not self.running:
            return
        began = min(ticket.since or inf for ticket in self.desk.tickets.all)
        longest = max(self.apg._pace.calls, default=max(time.time() - began, 0.0))
        deadline = time.time() + PATIENCE * longest
        with suppress(Exception):
            while self.running and self._collect(deadline - time.time(), mend=False):
                pass

    def _close(self) -> None:
        """Take what has arrived, end APG's own processes, and release the journal."""
        apg, replay = self.apg, self.desk.replay
        try:
            with suppress(Exception):
                self._collect(0.0, mend=False)
        finally:
            self.closed, apg._crew = True, None
            self.pool.close(at_once=bool(self.running))
            if replay:
                with replay.writing:
                    replay.journal.release()


class _TryAgain(Exception):
    """The worker has died."""
