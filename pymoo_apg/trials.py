"""The one record of evaluations. The loop writes it, and the search and the surrogate read it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, repeat
from typing import Any, Literal, NamedTuple

import numpy as np

from pymoo_apg.descent.jacobians import Jacobians, SparseJacobians
from pymoo_apg.descent.space import Array, Space, row_keys

Outputs = dict[str, Any]  # what a problem gives for a design, beside F, G and H
# What to get beside the values: nothing, the problem's own derivatives, or those of autograd.
Kind = Literal["values", "given", "traced"]
Origin = Literal[
    "search",  # the search chose it
    "repeat",  # it was evaluated on purpose, whether it was known or not
    "probe",  # it served only to get or check a gradient
    "earlier",  # an earlier run paid for it
    "inexact",  # likewise, but its values may be rounded, or be the mean of several readings
    "sampling",  # the user gave its values, which may also be inexact
]

# The bounds on memory. The rows' own holds about 60,000 evaluations of 30 variables.
MOST_BYTES = {"jacobian": 2**24, "outputs": 2**22, "row": 2**25}
KEPT_SHARE = 0.75  # of a bound, after trimming, so that trimming is seldom needed
ROW_BYTES, NUMBER_BYTES = 300, 100  # what Python needs for a row, and for each output or array
OBJECT_BYTES = 2**16  # a guess at the size of an output that is no number, text or array
NO_OUTPUTS: Outputs = {}  # shared by all rows that have none


class Results(NamedTuple):
    """What the model gave for a batch. `outputs` is empty if it has no other outputs."""

    Y: Array
    outputs: Sequence[Outputs] = ()
    J: Jacobians | None = None
    kind: Kind = "values"
    n_sent: int = 0  # the numbers that came as one design's derivatives, asked for or not


@dataclass(slots=True)
class Trial:
    """One evaluation. The design and its values are kept as bytes, which is compact."""

    id: int
    key: bytes  # the design, from `row_keys`
    origin: Origin
    state: Literal["pending", "ok", "failed"] = "pending"
    values: bytes = b""
    outputs: Outputs | None = None  # None if they are not known, or have been dropped
    jacobian: Jacobians | None = None  # of shape (1, n_values, n_var)
    kind: Kind = "values"  # where the Jacobian came from

    @property
    def exact(self) -> bool:
        """Whether the values have all their digits, as finite differences need."""
        return self.origin not in ("inexact", "sampling")

    def n_bytes(self, part: str) -> int:
        """The memory that one of the parts named in `MOST_BYTES` takes."""
        if part == "row":
            return ROW_BYTES + len(self.key) + len(self.values)
        if part == "outputs":
            return sum(map(_bytes_of, self.outputs.values())) if self.outputs else 0
        if isinstance(J := self.jacobian, SparseJacobians):
            return _bytes_of(J.objectives) + _bytes_of(J.entries)
        return 0 if J is None else _bytes_of(J)


class Trials:
    """A row for each evaluation. It is pending from `add` until `finish`.

    Designs are those that the search asks for, in the problem's own units and before any repair.
    """

    def __init__(self, n_var: int, n_values: int) -> None:
        self.n_var, self.n_values = n_var, n_values
        self.n_added, self.used, self.room = 0, dict.fromkeys(MOST_BYTES, 0), dict(MOST_BYTES)
        self._pending: dict[int, Trial] = {}
        self._finished: dict[int, Trial] = {}
        self._chosen: dict[int, Trial] = {}  # the finished rows other than probes
        self._by_design: dict[bytes, Trial] = {}

    @classmethod
    def of(cls, space: Space) -> Trials:
        return cls(space.n_var, space.n_values)

    def __iter__(self) -> Iterator[Trial]:
        """The finished rows, oldest first."""
        return iter(self._finished.values())

    def __len__(self) -> int:
        """The number of different designs that have been evaluated."""
        return len(self._by_design)

    def __getitem__(self, id: int) -> Trial:
        return self._finished.get(id) or self._pending[id]

    # Writing

    def add(self, key: bytes, origin: Origin) -> int:
        """Begin a pending row, and return its id."""
        id = self.n_added
        self._pending[id], self.n_added = Trial(id, key, origin), id + 1
        return id

    def finish(self, ids: Sequence[int], results: Results) -> None:
        rows, J = [self._pending.pop(id) for id in ids], results.J
        worked = np.asarray(np.isfinite(results.Y).all(axis=1)).tolist()
        outputs = results.outputs or repeat(NO_OUTPUTS)
        for row, values, ok, own in zip(rows, row_keys(results.Y), worked, outputs, strict=False):
            row.state, row.values, row.outputs = "ok" if ok else "failed", values, own
        if J is not None:
            for i, row in enumerate(rows):
                row.jacobian, row.kind = J[i : i + 1], results.kind
        self._file(rows)

    def learn(self, X: Array, results: Results, origin: Origin) -> None:
        """Take designs that were evaluated elsewhere."""
        self.finish([self.add(key, origin) for key in row_keys(X)], results)

    def correct(self, X: Array, Y: Array, outputs: Sequence[Outputs]) -> None:
        """See that the designs have these values, which may be means of several readings."""
        rows = zip(map(self.find, row_keys(X)), row_keys(Y), strict=True)
        new = np.flatnonzero([not row or row.values != y or row.outputs is None for row, y in rows])
        self.learn(X[new], Results(Y[new], [outputs[i] for i in new.tolist()]), "inexact")

    def put(self, rows: list[Trial]) -> None:
        """Take whole rows, whose ids are not in use."""
        self.n_added = max([self.n_added, *(row.id + 1 for row in rows)])
        self._pending.update((row.id, row) for row in rows if row.state == "pending")
        self._file([row for row in rows if row.state != "pending"])

    def _file(self, rows: list[Trial]) -> None:
        self.used["row"] += len(rows) * rows[0].n_bytes("row") if rows else 0
        for row in rows:
            self._finished[row.id] = row
            if row.origin != "probe":
                self._chosen[row.id] = row
            # A design that has worked once is not hidden by a later failure.
            if row.state == "ok" or self._by_design.get(row.key, row).state != "ok":
                self._by_design[row.key] = row
            if row.outputs:
                self.used["outputs"] += row.n_bytes("outputs")
            if row.jacobian is not None:
                self.used["jacobian"] += row.n_bytes("jacobian")

    def drop_pending(self) -> None:
        self._pending.clear()

    def trim(self, held: Callable[[], Iterable[Array]]) -> None:
        """Keep within `MOST_BYTES`, by dropping the oldest of a part. Probes go before other rows.

        The designs that are `held` may yet be returned, so they keep their outputs and origin.
        """
        for part in [part for part, size in self.used.items() if size > self.room[part]]:
            rows = [row for row in self if row.n_bytes(part)]
            if part != "jacobian" and any(row.outputs or row.origin == "sampling" for row in rows):
                kept = {hash(key) for X in held() for key in row_keys(X)}
                rows = [row for row in rows if hash(row.key) not in kept]
            for row in sorted(rows, key=lambda row: part == "row" and row.origin != "probe"):
                if self.used[part] > KEPT_SHARE * MOST_BYTES[part]:
                    self._drop(row, part)
            self.room[part] = max(MOST_BYTES[part], int(self.used[part] / KEPT_SHARE))

    def _drop(self, row: Trial, part: str) -> None:
        for one in self.used if part == "row" else (part,):
            self.used[one] -= row.n_bytes(one)
        if part != "row":
            return setattr(row, part, None)
        del self._finished[row.id]
        self._chosen.pop(row.id, None)
        if self._by_design.get(row.key) is row:
            del self._by_design[row.key]
        return None

    # Reading

    def find(self, key: bytes) -> Trial | None:
        """The latest finished row of a design."""
        return self._by_design.get(key)

    def pending(self) -> list[Trial]:
        return list(self._pending.values())

    def latest(self, count: int | None = None, failed: bool = True) -> list[Trial]:
        """The last `count` finished rows other than probes, oldest first."""
        rows = (row for row in reversed(self._chosen.values()) if failed or row.state == "ok")
        return list(islice(rows, count))[::-1]

    def table(self, count: int, failed: bool) -> tuple[Array, Array]:
        """The designs and values of the `latest` rows."""
        rows = self.latest(count, failed)
        return self.designs(rows), self.values(rows)

    def designs(self, rows: Iterable[Trial]) -> Array:
        return _table([row.key for row in rows], self.n_var)

    def values(self, rows: Iterable[Trial]) -> Array:
        return _table([row.values for row in rows], self.n_values)

    def known(self, X: Array) -> tuple[Array, Array]:
        """The designs among `X` that have been evaluated, and their values."""
        rows = [row for row in map(self.find, row_keys(X)) if row]
        return self.designs(rows), self.values(rows)

    def unknown(self, X: Array) -> Array:
        return X[[key not in self._by_design for key in row_keys(X)]]

    def outputs(self, X: Array) -> list[Outputs]:
        return [(row and row.outputs) or {} for row in map(self.find, row_keys(X))]


def _table(rows: list[bytes], width: int) -> Array:
    return np.frombuffer(bytearray().join(rows)).reshape(len(rows), width)


def _bytes_of(output: Any) -> int:
    if isinstance(output, np.ndarray | np.generic):
        return NUMBER_BYTES + output.nbytes
    if isinstance(output, str):
        return NUMBER_BYTES + len(output)
    return NUMBER_BYTES if isinstance(output, int | float | None) else OBJECT_BYTES
