"""Turns a run in batches into an open one, and keeps an open one in step with its journal."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from pymoo_apg.algorithm.pace import RECENT
from pymoo_apg.algorithm.resuming import Resuming
from pymoo_apg.algorithm.tickets import Tickets
from pymoo_apg.descent.space import Array
from pymoo_apg.loop.open_run import OpenRun
from pymoo_apg.records import disk
from pymoo_apg.records.cells import as_numbers
from pymoo_apg.records.replay import Replay
from pymoo_apg.records.rounding import LARGEST_ROUNDING, partners
from pymoo_apg.trials import Kind


def open_run(apg: Any) -> None:
    """Afterwards `apg` has an `OpenRun` and its tickets.

    With a journal, the file is the whole state: the run starts from its rows, and does so again
    whenever somebody else has changed them.
    """
    if replay := apg._replay:
        replay.journal.hold()
        if apg._tickets is None or replay.place.stamp != disk.stamp_of(replay.place.path):
            _start_from_rows(apg, replay)
    elif apg._tickets is None:
        _take_over(apg)
    if not isinstance(apg._live, OpenRun):  # it goes on from another release's checkpoint
        run = _opened(apg)
        for ticket in apg._tickets.all:
            (ticket.id,) = run.expect(ticket.x[None], "earlier")
    apg._pace.told_at = time.time()


def find_check(apg: Any) -> None:
    """Note the next design that the check of the journal needs. It runs beside the search."""
    due = Resuming(apg, apg._replay).next_check(rounds=1)
    apg._tickets.check = due and {"X": due[0], "kind": due[1], "out": False}


def _opened(apg: Any, from_rows: bool = False) -> OpenRun:
    if apg._live.oracle.traceable:
        apg._live.give_up_tracing("ask() leaves the evaluation to the caller")
    apg._run = run = OpenRun.of(apg._live, from_rows)
    return run


def _take_over(apg: Any, from_rows: bool = False) -> None:
    """Make tickets of all that is pending in the run."""
    asked = apg._asked
    apg._withdraw()
    run = _opened(apg, from_rows)
    if apg._pace.first is None:
        apg.start_time = time.time()
    n_eval = asked.n_eval - len(asked.X) if asked else apg.evaluator.n_eval
    apg._tickets = tickets = Tickets(n_eval, apg.evaluator.evaluate_values_of)
    kind: Kind = "given" if asked and asked.kind == "given" else "values"
    if asked:  # after a change of release, the new run has no rows for them
        ids = asked.ids if run.trials.pending() else run.expect(asked.X, "earlier")
        for ticket in tickets.add(ids, asked.X, kind, asked.infills, asked.sent):
            ticket.since = apg._pace.sent_at
    if rest := sorted({*run.trials.pending()} - {ticket.id for ticket in tickets.all}):
        X = run.trials.designs(rest)
        tickets.add(rest, X, kind, *apg._individuals(X))


def _start_from_rows(apg: Any, replay: Replay) -> None:
    resuming, place, old = Resuming(apg, replay), replay.place, apg._tickets
    unchecked = apg.verify and (not place.run or (old is not None and old.check is not None))
    out = [(ticket.sent, ticket.since) for ticket in old.out] if old else []
    if place.run and apg._asked is not None:
        X = resuming.waiting()[1]
        replay.note_pending(X)
        out = [(x, apg._pace.sent_at) for x in X]
    apg._withdraw()
    replay.begin_new_run(read_again=bool(place.run))
    resuming.take_its_form()
    if unchecked or not place.checks:  # until a check shows more, the digits must say how exact
        place.checks = []
        resuming.next_check(rounds=1, trusting=True)

    history = apg.history
    resuming.start_over(anew=True)
    _take_over(apg, from_rows=bool(place.n_earlier))
    apg.history, apg.is_initialized = history, bool(len(apg._trials))
    apg._views, apg.n_iter = {}, apg._tally.n_told + 1
    apg._tickets.workers = 1 if old is None else old.workers
    seconds = as_numbers(replay.records.note("seconds").tolist())
    if seconds is not None and not apg._pace.calls:
        apg._pace.calls = seconds[seconds > 0][-RECENT:].tolist()
    _inherit(apg, replay.journal.pending, out)
    if unchecked:
        find_check(apg)


def _inherit(apg: Any, sent: Array, out: list[tuple[Array, float | None]]) -> None:
    """Make tickets of the pending rows. Those that this run has given `out` stay out."""
    run, space = apg._live, apg._live.space
    sent = sent[(np.abs(space.clip(sent) - sent) <= LARGEST_ROUNDING * space.unit).all(axis=1)]
    X, kind = apg.encoding.valid(space.clip(sent)), run.loose_kind(apg._allowance())
    made = apg._tickets.add(run.expect(X, "earlier"), X, kind, apg.encoding.individuals(X), sent)
    for ticket in made:
        ticket.inherited = True
    gone = np.reshape([x for x, _ in out], (-1, space.n_var))
    for row, (_, since) in zip(partners(gone, sent, space, rounded=True), out, strict=True):
        if row is not None:
            made[row].since = since
