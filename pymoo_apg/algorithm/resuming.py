"""A run with a journal: check the file against the model, replay it, or start from its rows."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from pymoo.core.population import Population

from pymoo_apg.algorithm.driver import Driver
from pymoo_apg.bridge import exchange
from pymoo_apg.bridge.calling import Unrecorded
from pymoo_apg.descent.space import Array, Space
from pymoo_apg.records import lock
from pymoo_apg.records.check import LATEST, MOST_PAID_TWICE, Check
from pymoo_apg.records.journal import ANOTHER_MODEL
from pymoo_apg.records.records import Records
from pymoo_apg.records.replay import Place, Replay
from pymoo_apg.records.rounding import near


class Resuming(Driver):
    """Without a journal, each of these methods is that of `Driver`."""

    def _start(self, earlier: Records | None = None) -> None:
        """Begin a run, from the `earlier` rows of the journal too."""
        raise NotImplementedError

    def next(self) -> None:
        if (replay := self._replay) is None:
            return super().next()
        with self._holding(replay):
            while check := self._check(replay, MOST_PAID_TWICE):
                members, caller = self._to_check(check), replace(self._caller(), checking=True)
                caller.send(self.problem, members)
                self._take_check(replay, members)
            return self._following(replay, super().next)

    def infill(self) -> Population:
        """The points to evaluate next, the same until they are told. Empty if none are left."""
        if (replay := self._replay) is None or self._inside_next:
            return super().infill()
        with self._holding(replay):
            # One design, so that the caller's loop has results to show after its first round.
            if check := self._check(replay, rounds=1):
                return self._to_check(check)
            self._following(replay, lambda: self._catch_up(replay, overtime=True))
            if (asked := self._asked) is None:
                return Population()
            wanted = self._recall(replay)
            return asked.infills if wanted.all() else asked.infills[wanted]

    def advance(self, infills: Population | None = None, **kwargs: Any) -> Any:
        """Take the evaluated points of the last `ask`. Returns `opt`, or the result at the end."""
        if (replay := self._replay) is None or self._inside_next:
            return super().advance(infills, **kwargs)
        with self._holding(replay):
            if self._checked is not None:
                asked = self._checked
                if infills is not None and infills is not asked:
                    asked = exchange.in_order(infills, self.encoding.encode(asked), self.encoding)
                self._take_check(replay, asked)
            elif self._asked is not None:
                super().advance(self._recorded(replay, infills), **kwargs)
            else:
                return super().advance(infills, **kwargs)
            # Now, for `has_next` must not promise a batch if the file holds the rest of the run.
            if not self._check(replay, rounds=1) and (replay.may_answer or not self.is_initialized):
                self._following(replay, lambda: self._catch_up(replay, overtime=False))
            return self.opt if self.has_next() else self.result()

    def _close_journal(self) -> None:
        if self._ledger is not None:
            self._ledger.journal.release()
        self._place = self._ledger = self._checked = None

    def _open_journal(self) -> None:
        """Refuse a file that will not do, before anything is paid for."""
        if self.journal is not None:
            self._place = Place(Path(self.journal).expanduser().resolve(), self.evaluator.n_eval)
        # A notebook's cell, run again, sets up its new algorithm before it drops the old one.
        if (replay := self._replay) and not lock.taken_here(replay.place.path, replay.place.owner):
            with self._holding(replay):
                self._check(replay, MOST_PAID_TWICE)

    @contextmanager
    def _holding(self, replay: Replay) -> Iterator[None]:
        """The lock is kept from call to call, until the run ends or raises."""
        going_on = False
        try:
            yield
            going_on = self.has_next()
        finally:
            if not going_on:
                replay.journal.release()

    # The check

    def _check(self, replay: Replay, rounds: int) -> Check | None:
        """The check of the file, while it waits for values. Once it is passed, the run begins."""
        place = replay.place
        if place.run:
            return None
        if not len(records := replay.records):
            replay.begin_new_run()
            return None
        self._take_form(replay.journal.encoding)
        records = self._allowed_today(records, replay.space)
        check = Check.of_journal(records, replay.space, rounds)
        for Y in place.checks:
            check.take(Y)
        if check.waiting:
            return check
        fault, valued = check.fault(replay.journal.columns.values), np.isfinite(records.Y).any()
        if fault and valued:
            place.checks = []
            raise ValueError(
                f"{place.path} is not a journal of this model: {fault}. {ANOTHER_MODEL}"
            )
        replay.warn_of_lost_outputs()
        place.exact = check.exact and bool(valued)
        place.rounding = check.rounding().max(axis=0, initial=0.0)
        if fault or not replay.take_up_last_run():  # what had made every design fail is mended
            replay.begin_new_run()
        if place.n_earlier:
            self._start_over(replay)
        return None

    def _allowed_today(self, records: Records, space: Space) -> Records:
        """The rows that the model may be given: the bounds or the repairs may have changed."""
        if not (inside := near(records.X, space.clip(records.X), space)).all():
            records = records[inside]
        if self._repairs and len(latest := records[-LATEST:]):
            aside = replace(self._caller(), rng=np.random.default_rng(0))
            mended = self.encoding.encode(aside.individuals(space.clip(latest.X)))
            # A repair that moves even its own designs cannot say which ones it allows.
            return latest[near(latest.X, mended, space)] or records
        return records

    def _to_check(self, check: Check) -> Population:
        if self._checked is None:
            self._checked = self.encoding.individuals(
                check.space.clip(check.records.X[check.waiting])
            )
            self._views = {"opt": Population(), "pop": Population()}
        if self._pace.first is None:
            self.start_time = time.time()
        self._pace.sent_at = time.time()
        return self._checked

    def _take_check(self, replay: Replay, members: Population) -> None:
        Y = exchange.read_values(members, replay.space, self.problem.replace_nan_values_by)
        replay.place.checks.append(Y)
        replay.note_outputs(members)
        self._pace.note(len(Y), time.time(), self.start_time)
        self._checked, self.evaluator.n_eval = None, replay.place.n_eval  # it is outside the budget

    # The replay

    def _following(self, replay: Replay, step: Callable[[], Any]) -> None:
        """Take a step. If the file turns out to hold another run, take it from all its rows."""
        try:
            if self.is_initialized or self._has_room:
                step()
            ended = not (self.has_next() and self._has_room)
            if ended and replay.ahead:
                raise Unrecorded
        except Unrecorded:
            replay.begin_new_run()
            self._start_over(replay)
            return self._following(replay, step)
        return self._end_unbegun() if ended and not self.is_initialized else None

    @property
    def _has_room(self) -> bool:
        return self._asked is not None or self._evaluations_left() >= 1

    def _start_over(self, replay: Replay) -> None:
        """As the same script would begin if the file had held these rows from the first."""
        self._withdraw()
        start_time, self.random_state = self.start_time, np.random.default_rng(self.seed)
        if not len(earlier := replay.earlier()):  # the same starts might only fail again
            jumped = np.random.PCG64(self.seed).jumped(replay.place.n_earlier)
            self.random_state = np.random.Generator(jumped)
        self._forget_counts()
        self._start(earlier)
        self.start_time = start_time
        self._n_spent = replay.place.n_earlier
        self.evaluator.n_eval = replay.place.n_eval + self._n_spent
        self._n_told = self._generations().paid_for
        self._note_errors(earlier.note("error")[~earlier.worked])

    def _end_unbegun(self) -> None:
        """The rows have used up the budget, or hold every design: the result is their best."""
        if self._live.sample is None:
            with self._naming_errors():
                self._live.require_a_start()
        self.is_initialized, self.n_iter, self._views = True, self._n_told + 1, {}
        self.off = Population()
        self._end_generation()

    # Ask and tell

    def _catch_up(self, replay: Replay, overtime: bool) -> None:
        """Tell the batches that the file holds, until one waits for the caller or the run ends.

        With `overtime`, the caller has asked for a batch whether or not the run has ended.
        """
        while (overtime or self.has_next()) and len(batch := super().infill()):
            if self._recall(replay).any():
                return
            replay.told()
            super().advance(batch)
            overtime = False

    def _recall(self, replay: Replay) -> Array:
        """A mask of the members of the waiting batch that the caller has to evaluate."""
        assert self._asked is not None
        replay.begin_batch()
        return replay.recall(self._asked.infills, self._asked.sent, self._asked.kind)

    def _recorded(self, replay: Replay, told: Population | None) -> Population:
        """The whole batch that waits, with the members that are `told`, which are now on disk."""
        asked, wanted = self._asked, self._recall(replay)
        assert asked is not None
        members, X = asked.infills[wanted], asked.sent[wanted]
        if told is not None and list(map(id, told)) != list(map(id, members)):
            asked.infills[wanted] = members = exchange.in_order(told, X, self.encoding)
        if len(members):
            seconds = (time.time() - self._pace.sent_at) / len(members)
            replay.record(members, X, asked.kind, [seconds] * len(members))
        replay.told()
        return asked.infills
