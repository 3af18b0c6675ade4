"""A run with a journal: check the file against the model, then replay it or start from its rows."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pymoo.core.population import Population

from pymoo_apg.algorithm import no_start
from pymoo_apg.bridge.catching import Unrecorded
from pymoo_apg.descent.space import Array
from pymoo_apg.records.replay import Replay
from pymoo_apg.records.verify import MOST_PAID_TWICE
from pymoo_apg.trials import Kind


class Resuming:
    """Takes the steps of `apg` while its journal is open. It has no state of its own."""

    def __init__(self, apg: Any, replay: Replay) -> None:
        self.apg, self.replay = apg, replay

    def next(self) -> None:
        with self.holding():
            self.check(MOST_PAID_TWICE)
            self._following(self.apg._run_generation)

    def ask(self) -> Population:
        with self.holding():
            fresh = self.apg._asked is None and not self.replay.place.checks
            # One design, so that the caller's loop has results to show after its first round.
            if self.checking(rounds=1):
                if fresh:
                    self.warn_of_check()
                return self.apg._asked.infills
            self._following(partial(self._catch_up, overtime=True))
            if self.apg._asked is None:
                return Population()
            return self.waiting()[0]

    def waiting(self) -> tuple[Population, Array]:
        """The members of the batch that the caller has to evaluate, and their designs."""
        asked = self.apg._asked
        if not self.replay.place.run or (wanted := self._recall()).all():
            return asked.infills, asked.sent
        return asked.infills[wanted], asked.sent[wanted]

    def tell(self, told: Population, **kwargs: Any) -> None:
        """Take the members that are `waiting`, in their order."""
        apg, replay = self.apg, self.replay
        with self.holding():
            if replay.place.run:
                apg._take_batch(self._recorded(told), **kwargs)
            else:
                self._take_check(told)
            if self.checking(rounds=1):
                apg._withdraw()  # until it is asked for
            elif replay.may_answer or not apg.is_initialized:
                # Now, for `has_next` must not promise a batch if the file holds the rest.
                self._following(partial(self._catch_up, overtime=False))

    @contextmanager
    def holding(self) -> Iterator[None]:
        """The lock is kept from call to call, until the run ends or raises."""
        going_on = False
        try:
            yield
            going_on = self.apg.has_next()
        finally:
            if not going_on:
                self.replay.journal.release()

    # The check

    def check(self, rounds: int) -> None:
        """Make the whole check, with the evaluator or the workers of the run."""
        apg = self.apg
        while self.checking(rounds):
            replace(apg._caller(), checking=True).send(apg.problem, apg._asked.infills)
            self._take_check(apg._asked.infills)

    def next_check(self, rounds: int, trusting: bool = False) -> tuple[Array, Kind] | None:
        apg = self.apg
        repair = partial(apg._caller().repaired, seed=0) if apg._repairs else None
        sloped = apg.gradient in ("auto", "problem") and not repair
        return self.replay.next_check(rounds, repair, sloped, trusting)

    def take_its_form(self) -> None:
        """The file shows whether a problem that may take either gets dicts or a matrix."""
        if len(self.replay.records) or len(self.replay.journal.pending):
            self.apg._take_form(self.replay.journal.encoding)

    def warn_of_check(self) -> None:
        warnings.warn(
            f"The first design of this ask() repeats a row of {self.replay.place.path.name}, to "
            "check that the file belongs to this model. If you trust the file, or if each ask() "
            "has a new process, pass verify=False.",
            stacklevel=2,
        )

    def checking(self, rounds: int) -> bool:
        """Whether the check needs values. If so, its designs are the batch that waits."""
        apg, replay = self.apg, self.replay
        if replay.place.run:
            return False
        self.take_its_form()
        if (wanted := self.next_check(rounds, trusting=not apg.verify)) is None:
            replay.find_place()
            apg._withdraw()
            if replay.place.n_earlier or len(replay.journal.pending):
                self.start_over()
            return False
        if apg._asked is None:
            X, kind = wanted
            apg._wait_for([], X, X, kind, apg.encoding.individuals(X))
            apg._views = {"opt": Population(), "pop": Population()}
        if apg._pace.first is None:
            apg.start_time = time.time()
        return True

    def _take_check(self, members: Population) -> None:
        apg = self.apg
        self.replay.take_check(members, apg._asked.kind)
        apg._pace.note(len(members), time.time(), apg.start_time)
        apg.evaluator.n_eval = self.replay.place.n_eval  # the check is outside the budget
        apg._withdraw()

    # The replay

    def _following(self, step: Callable[[], None]) -> None:
        """Take a step. If the file turns out to hold another run, take it from all its rows."""
        apg = self.apg
        while True:
            with suppress(Unrecorded):
                if apg.is_initialized or self._has_room:
                    step()
                ended = not (apg.has_next() and self._has_room)
                if not (ended and self.replay.ahead):
                    break
            self.replay.begin_new_run()
            self.start_over()
        if ended and not apg.is_initialized:  # the rows are all that the budget allows
            with no_start.explained(apg._tally.errors):
                apg._live.require_a_start()
            apg.is_initialized, apg.n_iter = True, apg._tally.n_told + 1
            apg._views, apg.off = {}, Population()
            apg._end_generation()

    @property
    def _has_room(self) -> bool:
        return self.apg._asked is not None or self.apg._planner().left >= 1

    def start_over(self, anew: bool = False) -> None:
        """Begin as the same script would if the file had held these rows from the first.

        With `anew`, the random designs differ from those of every run that had fewer rows.
        """
        apg, place, earlier = self.apg, self.replay.place, self.replay.earlier()
        start_time, bits = apg.start_time, np.random.PCG64(apg.seed)
        # If every row has failed, the same starts might only fail again.
        jumps = place.n_earlier + len(self.replay.journal.pending) if anew or not earlier else 0
        apg.random_state = np.random.default_rng(bits.jumped(jumps) if jumps else bits)
        apg._forget_counts()
        apg._start(earlier)
        apg.start_time, apg.evaluator.n_eval = start_time, place.n_eval + place.n_earlier
        apg._tally.n_spent = place.n_earlier
        apg._tally.n_told = apg._planner().generations.paid_for
        apg._tally.note_errors(earlier.note("error")[~earlier.worked])

    # Ask and tell

    def _catch_up(self, overtime: bool) -> None:
        """Tell the batches that the file holds, until one waits for the caller or the run ends.

        With `overtime`, the caller has asked for a batch whether or not the run has ended.
        """
        apg = self.apg
        while (overtime or apg.has_next()) and len(batch := apg._next_batch()):
            if self._recall().any():
                return
            self.replay.told()
            apg._take_batch(batch)
            overtime = False

    def _recall(self) -> Array:
        """A mask of the members of the waiting batch that the caller has to evaluate."""
        asked = self.apg._asked
        self.replay.begin_batch()
        return self.replay.recall(asked.infills, asked.sent, asked.kind)

    def _recorded(self, members: Population) -> Population:
        """The whole batch that waits, with these `members` told, which are now on disk."""
        asked, wanted = self.apg._asked, self._recall()
        asked.infills[wanted], X = members, asked.sent[wanted]
        if len(members):
            seconds = (time.time() - self.apg._pace.sent_at) / len(members)
            self.replay.record(members, X, asked.kind, [seconds] * len(members))
        self.replay.told()
        return asked.infills
