"""The one record of evaluations. The loop writes it, and the search and the surrogate read it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import filterfalse, islice
from typing import Any, Literal, NamedTuple

import numpy as np

from pymoo_apg.descent.jacobians import Jacobians, SparseJacobians, joined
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
ARRAYS = (np.ndarray, np.generic)


class Results(NamedTuple):
    """What the model gave for a batch. `outputs` is empty, and `J` None, if it has set none."""

    Y: Array
    outputs: Sequence[Outputs] = ()
    J: Jacobians | None = None
    kind: Kind = "values"
    n_sent: int = 0  # the numbers that came as one design's derivatives, asked for or not


class Trial(NamedTuple):
    """One evaluation. The design and its values are bytes from `row_keys`, which is compact."""

    id: int
    key: bytes
    origin: Origin
    state: Literal["pending", "ok", "failed"]
    values: bytes
    outputs: Outputs | None  # None if they have been dropped
    kind: Kind  # where the Jacobian came from
    jacobian: Jacobians | None  # of shape (1, n_values, n_var)

    @property
    def exact(self) -> bool:
        """Whether the values have all their digits, as finite differences need."""
        return self.origin not in ("inexact", "sampling")


class Trials:
    """A row for each evaluation. It is pending from `add` until `finish`.

    Designs are those that the search asks for, in the problem's own units and before any repair.
    Each column is a dict by id: an object for each row would keep the garbage collector busy.
    """

    def __init__(self, n_var: int, n_values: int) -> None:
        self.n_var, self.n_values, self.n_added = n_var, n_values, 0
        self.used, self.room = dict.fromkeys(MOST_BYTES, 0), dict(MOST_BYTES)
        self._keys: dict[int, bytes] = {}
        self._origins: dict[int, Origin] = {}
        self._values: dict[int, bytes] = {}
        self._outputs: dict[int, Outputs | None] = {}
        self._jacobians: dict[int, tuple[Kind, Jacobians]] = {}
        self._failed: set[int] = set()
        self._pending: dict[int, None] = {}  # a set that keeps its order
        self._chosen: dict[int, None] = {}  # the finished rows other than probes
        self._by_design: dict[bytes, int] = {}

    @classmethod
    def of(cls, space: Space) -> Trials:
        return cls(space.n_var, space.n_values)

    def __iter__(self) -> Iterator[Trial]:
        """The finished rows, oldest first."""
        return map(self.__getitem__, self._values)

    def __len__(self) -> int:
        """The number of different designs that have been evaluated."""
        return len(self._by_design)

    def __getitem__(self, id: int) -> Trial:
        state: Any = "pending" if id in self._pending else "failed" if id in self._failed else "ok"
        results = self._values.get(id, b""), self._outputs.get(id, {})
        slopes: Any = self._jacobians.get(id, ("values", None))
        return Trial(id, self._keys[id], self._origins[id], state, *results, *slopes)

    # Writing

    def add(self, keys: list[bytes], origin: Origin) -> range:
        """Begin a pending row for each design. Their ids count on from `n_added`."""
        ids = range(self.n_added, self.n_added + len(keys))
        self.n_added = ids.stop
        self._keys.update(zip(ids, keys, strict=True))
        self._origins.update(dict.fromkeys(ids, origin))
        self._pending.update(dict.fromkeys(ids))
        return ids

    def finish(self, ids: Sequence[int], results: Results) -> None:
        self._values.update(zip(ids, row_keys(results.Y), strict=True))
        self._failed.update(
            ids[i] for i in np.flatnonzero(~np.isfinite(results.Y).all(axis=1)).tolist()
        )
        self._outputs.update(zip(ids, results.outputs, strict=False))
        if (J := results.J) is not None:
            self._jacobians.update((id, (results.kind, J[i : i + 1])) for i, id in enumerate(ids))
        self._file(ids)

    def learn(self, X: Array, results: Results, origin: Origin) -> None:
        """Take designs that were evaluated elsewhere."""
        self.finish(self.add(row_keys(X), origin), results)

    def note_jacobian(self, x: Array, J: Jacobians) -> None:
        """Give a known design the problem's Jacobian from an earlier run, if there is room."""
        if self.used["jacobian"] < MOST_BYTES["jacobian"]:
            id = self._by_design[row_keys(x[None])[0]]
            self._jacobians[id] = "given", J
            self.used["jacobian"] += self.n_bytes(id, "jacobian")

    def correct(self, X: Array, Y: Array, outputs: Sequence[Outputs]) -> None:
        """See that the designs have these values, which may be means of several readings."""
        rows = zip(map(self.find, row_keys(X)), row_keys(Y), strict=True)
        new = np.flatnonzero([not row or row.values != y or row.outputs is None for row, y in rows])
        self.learn(X[new], Results(Y[new], [outputs[i] for i in new.tolist()]), "inexact")

    def restore(self, rows: Iterable[Trial]) -> None:
        """Take whole rows from another record. Their ids must not be in use here."""
        finished = []
        for id, key, origin, state, values, outputs, kind, J in rows:
            self._keys[id], self._origins[id], self._pending[id] = key, origin, None
            self.n_added = max(self.n_added, id + 1)
            if state == "pending":
                continue
            self._values[id], self._outputs[id] = values, outputs
            if state == "failed":
                self._failed.add(id)
            if J is not None:
                self._jacobians[id] = kind, J
            finished.append(id)
        self._file(finished)

    def _file(self, ids: Sequence[int]) -> None:
        """Count and index rows that have just been given their results."""
        for part, column in (("jacobian", self._jacobians), ("outputs", self._outputs)):
            self.used[part] += sum(self.n_bytes(id, part) for id in column.keys() & ids)
        self.used["row"] += len(ids) * self.n_bytes(0, "row")
        for id in ids:
            del self._pending[id]
            if self._origins[id] != "probe":
                self._chosen[id] = None
            # A design that has worked once is not hidden by a later failure.
            key = self._keys[id]
            if id not in self._failed or self._by_design.get(key, id) in self._failed:
                self._by_design[key] = id

    def give_up(self, id: int) -> None:
        """End a pending row without a result. It stays as a failed probe, which nothing fits."""
        self._origins[id] = "probe"
        self.finish([id], Results(np.full((1, self.n_values), np.nan)))

    def drop_pending(self) -> None:
        while self._pending:
            id = self._pending.popitem()[0]
            del self._keys[id], self._origins[id]

    # The bounds on memory

    def n_bytes(self, id: int, part: str) -> int:
        """The memory that a row takes in one of the parts of `MOST_BYTES`."""
        if part == "row":
            return ROW_BYTES + 8 * (self.n_var + self.n_values)
        if part == "outputs":
            return sum(map(_bytes_of, (self._outputs.get(id) or {}).values()))
        if isinstance(J := self._jacobians.get(id, (None, None))[1], SparseJacobians):
            return 2 * NUMBER_BYTES + J.objectives.nbytes + J.entries.nbytes
        return 0 if J is None else NUMBER_BYTES + J.nbytes

    def trim(self, held: Callable[[], Iterable[Array]]) -> None:
        """Keep within `MOST_BYTES`, by dropping the oldest of a part. Probes go before other rows.

        The designs that are `held` may yet be returned, so they keep their outputs and origin.
        """
        for part in [part for part, size in self.used.items() if size > self.room[part]]:
            ids = [id for id in self._values if self.n_bytes(id, part)]
            if part != "jacobian" and (
                self.used["outputs"] or "sampling" in self._origins.values()
            ):
                kept = {hash(key) for X in held() for key in row_keys(X)}
                ids = [id for id in ids if hash(self._keys[id]) not in kept]
            for id in sorted(ids, key=lambda id: part == "row" and id in self._chosen):
                if self.used[part] > KEPT_SHARE * MOST_BYTES[part]:
                    self._drop(id, part)
            self.room[part] = max(MOST_BYTES[part], int(self.used[part] / KEPT_SHARE))

    def _drop(self, id: int, part: str) -> None:
        for one in self.used if part == "row" else (part,):
            self.used[one] -= self.n_bytes(id, one)
        if part == "outputs":
            self._outputs[id] = None
        else:
            self._jacobians.pop(id, None)
        if part == "row":
            if self._by_design.get(key := self._keys.pop(id)) == id:
                del self._by_design[key]
            self._failed.discard(id)
            for column in (self._origins, self._values, self._outputs, self._chosen):
                column.pop(id, None)

    # Reading

    def find(self, key: bytes) -> Trial | None:
        """The latest finished row of a design."""
        return self[self._by_design[key]] if key in self._by_design else None

    def pending(self) -> list[int]:
        return list(self._pending)

    def latest(self, count: int | None = None, failed: bool = True) -> list[int]:
        """The last `count` finished rows other than probes, oldest first."""
        newest_first: Iterator[int] = reversed(self._chosen)
        if not failed:
            newest_first = filterfalse(self._failed.__contains__, newest_first)
        return list(islice(newest_first, count))[::-1]

    def table(self, count: int, failed: bool) -> tuple[Array, Array]:
        """The designs and values of the `latest` rows."""
        return self.designs(ids := self.latest(count, failed)), self.values(ids)

    def designs(self, ids: Iterable[int]) -> Array:
        return _table([*map(self._keys.__getitem__, ids)], self.n_var)

    def values(self, ids: Iterable[int] | None = None) -> Array:
        """The values of these rows, or else of all that are finished."""
        rows = self._values.values() if ids is None else map(self._values.__getitem__, ids)
        return _table([*rows], self.n_values)

    def jacobians(self, ids: list[int], blank: Jacobians) -> Jacobians:
        """A copy, which the caller may write on. It is NaN for the rows that have none."""
        J = joined([self._jacobians.get(id, (None, blank))[1] for id in ids])
        return J.copy() if len(ids) == 1 else J

    def known(self, X: Array) -> tuple[Array, Array]:
        """The designs among `X` that have been evaluated, and their values."""
        ids = [self._by_design[key] for key in row_keys(X) if key in self._by_design]
        return self.designs(ids), self.values(ids)

    def sloped(self, X: Array) -> Array:
        """The designs among `X` of which the problem's own Jacobian is known."""
        rows = (self._jacobians.get(self._by_design.get(key, -1)) for key in row_keys(X))
        return X[[row is not None and row[0] == "given" for row in rows]]

    def unknown(self, X: Array) -> Array:
        return X[[key not in self._by_design for key in row_keys(X)]]

    def outputs(self, X: Array) -> list[Outputs]:
        return [self._outputs.get(self._by_design.get(key, -1)) or {} for key in row_keys(X)]


def _table(rows: list[bytes], width: int) -> Array:
    return np.frombuffer(bytearray().join(rows)).reshape(len(rows), width)


def _bytes_of(output: Any) -> int:
    if isinstance(output, ARRAYS):
        return NUMBER_BYTES + output.nbytes
    if isinstance(output, str):
        return NUMBER_BYTES + len(output)
    return NUMBER_BYTES if isinstance(output, int | float | None) else OBJECT_BYTES
