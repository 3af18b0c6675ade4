"""Answers a run's batches from its journal for as long as the journal has them, then adds to it.

The search is a function of its seed and its answers. So the same script asks for the same designs
in the same order, and ends where it would have ended without the break.
"""

from __future__ import annotations

import threading
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.problem import Problem

from pymoo_apg.bridge.catching import INTERRUPTION, Unrecorded
from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.bridge.exchange import error_of, read_extras, read_values
from pymoo_apg.bridge.jacobians import derivatives_of, has_derivatives, read_jacobians
from pymoo_apg.descent.jacobians import Jacobians
from pymoo_apg.descent.space import Array, row_keys, rows_by_key
from pymoo_apg.gradients.untraceable import Untraceable
from pymoo_apg.records.jacobian_file import Derivatives, JacobianFile, agree
from pymoo_apg.records.journal import ANOTHER_MODEL, SYNC_EVERY, Entry, Journal, scalar
from pymoo_apg.records.records import Records
from pymoo_apg.records.rounding import has_all_digits, near, partners
from pymoo_apg.records.verify import LATEST, Check
from pymoo_apg.trials import Kind, Outputs

PICK = "pick"  # in place of the number of a run, for the evaluations of a `Front`
SOURCES = {"given": "problem", "traced": "autograd"}  # of gradients, by the kind of batch


@dataclass
class Place:
    """How far a run has come in its journal."""

    path: Path
    n_eval: int  # what the user's evaluator had counted before the run
    owner: str = field(default_factory=lambda: uuid.uuid4().hex)  # of the lock
    run: int = 0  # its number in the file; 0 until the file has been checked against the model
    checks: list[Array] = field(default_factory=list)  # the fresh values of that check so far
    n_earlier: int = 0  # the rows above its first, from which it has started
    n_told: int = 0  # how many of its own rows the search has been given
    exact: bool = False  # the earlier rows have every digit, and the model no noise
    rounding: Array | float = 0.0  # by which their values may differ from fresh ones
    examples: Outputs = field(default_factory=dict)  # one for each of the model's other outputs
    same_slopes: bool = True  # in the check, the model gave the gradient that was recorded
    stamp: tuple[int, ...] | None = None  # of the file, when an open run last knew all its rows


class Replay:
    """A run's use of its journal. `may_skip_gradients` says that the user has not demanded any."""

    def __init__(
        self, place: Place, problem: Problem, encodings: list[Encoding], may_skip_gradients: bool
    ) -> None:
        self.place, self.problem, self.may_skip_gradients = place, problem, may_skip_gradients
        self.space = encodings[0].space(problem)
        self.journal = Journal(place.path, place.owner, encodings, self.space)
        self.jacobians = JacobianFile(place.path, self.space)
        self._records: Records | None = None  # the file as it was read; None if that is outdated
        self._own = np.empty(0, dtype=int)  # the rows of this run among those
        self._n_taken = 0  # of this run's rows: recalled or recorded, but perhaps not yet told
        self._spare: dict[bytes, int] = {}  # by design, earlier rows that answer for it
        self.n_recalled = 0  # since the batch began
        self._mended = False
        self.writing = threading.RLock()  # the threads of an executor write results as they come

    @property
    def records(self) -> Records:
        """The rows of the file. Reading them takes the lock."""
        self.journal.hold()
        if self._records is None:
            self._records = _without_interruptions(self.journal.read())
            self._sources = self._records.note("gradient")
            self._find_rows(self._records)
        return self._records

    @property
    def ahead(self) -> bool:
        """Whether the file holds rows of this run that it has not asked for yet."""
        return self._n_taken < len(self._own)

    @property
    def may_answer(self) -> bool:
        return self.ahead or bool(self._spare)

    def earlier(self) -> Records:
        """The rows from which the run starts. Empty if all failed, as the cause may be fixed."""
        records = self.records[: self.place.n_earlier]
        return records[records.telling(self.space) if np.isfinite(records.Y).any() else slice(0)]

    def jacobians_at_start(self, X: Array, Y: Array) -> Iterator[tuple[Array, Jacobians]]:
        """Those of the earlier designs `X` whose own Jacobian is recorded, each with that.

        One that this run has paid for is left out, or a replay would begin with more than it did.
        """
        own, source = self.records[self._own], SOURCES["given"]
        paid = set(row_keys(own.X[own.note("gradient") == source])) if len(own) else set()
        for x, y, key in zip(X, Y, row_keys(X), strict=True):
            if key not in paid and (found := self.jacobians.read(x, y, source)):
                member = Population([Individual(**found)])
                yield x, read_jacobians(member, self.space, self.problem.replace_nan_values_by)

    def next_check(
        self,
        rounds: int,
        repair: Callable[[Array], Array] | None,
        sloped: bool,
        trusting: bool = False,
    ) -> tuple[Array, Kind] | None:
        """The designs to evaluate next, to see whether the rows are those of this model.

        Once that is certain, or if it is `trusting`, it returns None. If the run may be `sloped`,
        one recorded gradient is checked too: it may have been mended since.
        """
        place, space = self.place, self.space
        if not len(records := self.records[: place.n_earlier] if place.run else self.records):
            return None
        if not (inside := near(records.X, space.clip(records.X), space)).all():
            records = records[inside]  # the bounds may have changed, and so may the repair
        if repair and len(latest := records[-LATEST:]):
            # A repair that moves even its own designs cannot say which ones it allows.
            records = latest[near(latest.X, repair(space.clip(latest.X)), space)] or records
        with_slopes = self._first_with_slopes(records)[0] if sloped else None
        check = Check.of_journal(records, space, rounds, with_slopes)
        for Y in () if trusting else place.checks:
            check.take(Y)
        if trusting:
            check.take_on_trust()
            place.examples = records.examples() | place.examples
        if check.waiting:
            X = space.clip(records.X[check.waiting])
            return X, "given" if check.waiting == [with_slopes] else "values"
        fault, valued = check.fault(self.journal.columns.values), np.isfinite(records.Y).any()
        if fault and valued:
            place.checks, place.same_slopes = [], True
            raise ValueError(
                f"{place.path} is not a journal of this model: {fault}. {ANOTHER_MODEL}"
            )
        lost = [key for key, one in place.examples.items() if key != "X" and scalar(one) is None]
        if lost:
            warnings.warn(
                "A journal keeps only outputs that are one number or a text, so its designs have "
                f"NaN for {', '.join(sorted(lost))}.",
                stacklevel=2,
            )
        if not place.same_slopes:
            self.jacobians.set_aside()
        place.exact = check.exact and bool(valued)
        if trusting:
            place.exact &= has_all_digits(records.Y[records.worked])
        place.rounding = check.rounding().max(axis=0, initial=0.0)
        self._mended = bool(fault)  # there are only failures, and the model works now
        return None

    def find_place(self) -> None:
        """After the check: replay the run that wrote the last rows, if that can be done."""
        if self._mended or len(self.journal.pending) or not self._take_up_last_run():
            self.begin_new_run()

    def take_check(self, members: Population, kind: Kind) -> None:
        """Take the designs that `next_check` asked for, with their fresh values."""
        Y = read_values(members, self.space, self.problem.replace_nan_values_by)
        self.place.checks.append(Y)
        self._note_outputs(members)
        if kind == "given" and np.isfinite(Y).all():
            rows = (self.journal.encoding.encode(members) == self.records.X).all(axis=1)
            recorded = self._first_with_slopes(self.records[rows])[1]
            self.place.same_slopes &= agree(recorded, derivatives_of(members[0], self.space))

    def _first_with_slopes(self, records: Records) -> tuple[int | None, Derivatives]:
        source = SOURCES["given"]
        rows = np.flatnonzero((records.note("gradient") == source) & records.worked)
        for row in rows.tolist() if self.jacobians.path.exists() else ():
            if found := self.jacobians.read(records.X[row], records.Y[row], source):
                return row, found
        return None, {}

    def _take_up_last_run(self) -> bool:
        """Go on as the run that wrote the last rows. False if that is not known."""
        runs = self.records.note("run")
        rows = np.flatnonzero(runs != PICK)
        if not len(rows) or not (last := runs[rows[-1]]).isdigit() or not int(last):
            return False
        first = int((runs == last).argmax())
        if (runs[rows[rows >= first]] != last).any():  # a person has sorted them
            return False
        self._become(int(last), first)
        return True

    def begin_new_run(self, read_again: bool = False) -> None:
        """Go on as a run that starts from all the rows."""
        if read_again or self._n_taken > len(self._own):  # it has written some since it read them
            self._records = None
        numbers = [int(run) for run in set(self.records.note("run")) if run.isdigit()]
        self._become(max(numbers, default=0) + 1, len(self.records))

    def begin_batch(self) -> None:
        """The rows of the last batch are replayed again, unless that batch was `told`."""
        if self._n_taken > max(len(self._own), self.place.n_told):
            self._records = None
        self._n_taken, self.n_recalled = self.place.n_told, 0
        self.records  # noqa: B018

    def told(self) -> None:
        self.place.n_told = self._n_taken

    def recall(self, members: Population, X: Array, kind: str) -> Array:
        """Give the members what is recorded of their designs `X`. Returns a mask of the others."""
        records, before = self.records, self._n_taken
        unsloped = self.ahead and not self._sources[self._own[before]]
        if unsloped and kind == "traced" and self.may_skip_gradients:
            raise Untraceable("the run in the journal did not trace the problem")
        waiting, wanted = rows_by_key(X), np.ones(len(X), dtype=bool)
        # In any order, for a design that raised on a worker is written after the rest of its batch.
        following = self._own[before : before + len(X)]
        for row, key in zip(following.tolist(), row_keys(records.X[following]), strict=True):
            if not (waiting.get(key) and self._give(members[waiting[key][0]], records, row, kind)):
                break
            wanted[waiting[key].pop(0)] = False
            self._n_taken += 1
        for key, left in waiting.items():
            spare = self._spare.get(key)
            if spare is not None and (kind == "values" or self._sources[spare]):
                for i in left:
                    wanted[i] = not self._give(members[i], records, spare, kind)
        if self.ahead and wanted.any():
            if not self.problem.elementwise:  # a call that raised has left no rows
                self._n_taken = before
            raise Unrecorded
        return wanted

    def record(self, members: Population, X: Array, kind: str, seconds: Sequence[float]) -> None:
        with self.writing:
            self._n_taken += len(members)
            self._append(members, X, kind, seconds, str(self.place.run))

    def note_pending(self, X: Array) -> None:
        """See that each design has a pending row."""
        with self.writing:
            rows = partners(X, self.journal.pending, self.space, rounded=False)
            if len(new := X[[row is None for row in rows]]):
                self.journal.add_pending(new, str(self.place.run))

    def give_up(self, X: Array) -> None:
        with self.writing:
            self.journal.give_up(X)

    def _note_outputs(self, members: Population) -> list[Outputs]:
        """The members' other outputs. The first value of each is kept as an example."""
        outputs = read_extras(members) or [{} for _ in members]
        for member, own in zip(members, outputs, strict=True):
            if not error_of(member):
                self.place.examples = own | self.place.examples
        return outputs

    def _become(self, run: int, n_earlier: int) -> None:
        self.place.run, self.place.n_earlier, self.place.n_told = run, n_earlier, 0
        self._find_rows(self.records)

    def _find_rows(self, records: Records) -> None:
        place = self.place
        self._own, self._spare = np.flatnonzero(records.note("run") == str(place.run)), {}
        self._n_taken = place.n_told
        if place.exact and place.n_earlier:
            rows = records[: place.n_earlier].telling(self.space)
            self._spare = dict(zip(row_keys(records.X[rows]), rows.tolist(), strict=True))

    def _give(self, member: Individual, records: Records, row: int, kind: str) -> bool:
        """Give the member its recorded results. False if the row lacks the derivatives."""
        y, source, error = records.Y[row], self._sources[row], records.notes.get("error")
        outputs = records.outputs_of(row, self.place.examples)
        gave_none = kind == "given" and not source and self.may_skip_gradients
        if kind != "values" and not gave_none:
            if source != SOURCES[kind]:
                return False
            if (found := self.jacobians.read(records.X[row], y, source)) is None:
                return False
            outputs |= found
        member.F, member.G, member.H = (y[block].copy() for block in self.space.columns.values())
        member.set_by_dict(**outputs)
        member.evaluated.update("FGH", outputs)
        if error is not None and error[row] and not np.isfinite(y).all():
            member.raised = error[row]
        self.n_recalled += 1
        return True

    def _append(
        self, members: Population, X: Array, kind: str, seconds: Sequence[float], run: str
    ) -> None:
        Y = read_values(members, self.space, self.problem.replace_nan_values_by)
        certain = kind == "traced" or not self.may_skip_gradients  # that derivatives have come
        if sloped := kind != "values" and (certain or any(map(has_derivatives, members))):
            with suppress(ValueError):  # a wrong shape is reported once the values are safe
                found = [derivatives_of(member, self.space) for member in members]
                self.jacobians.append(X, Y, SOURCES[kind], found, sum(seconds) >= SYNC_EVERY)
        notes = SOURCES[kind] if sloped else "", run
        rows = zip(X, Y, self._note_outputs(members), map(error_of, members), seconds, strict=True)
        self.journal.append(Entry(*row, *notes) for row in rows)


class Picks(Replay):
    """The journal as a `Front` uses it: each row that a front wrote answers once, in any order."""

    def recall(self, members: Population, X: Array, kind: str) -> Array:
        records, wanted = self.records, np.ones(len(X), dtype=bool)
        for i, key in enumerate(row_keys(X)):
            for row in self._picked.get(key, ()):
                if self._give(members[i], records, row, kind):
                    wanted[i] = False
                    self._picked[key].remove(row)
                    break
        return wanted

    def record(self, members: Population, X: Array, kind: str, seconds: Sequence[float]) -> None:
        self._append(members, X, kind, seconds, PICK)

    def _find_rows(self, records: Records) -> None:
        rows = np.flatnonzero(records.note("run") == PICK)
        self._picked = {key: rows[at].tolist() for key, at in rows_by_key(records.X[rows]).items()}


def _without_interruptions(records: Records) -> Records:
    """Earlier releases recorded an interruption as a failure. Such a design is tried again."""
    errors = records.note("error")
    if texts := [text for text in set(errors) if INTERRUPTION.match(text)]:
        return records[records.worked | ~np.isin(errors, texts)]
    return records
