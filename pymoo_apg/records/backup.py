"""The rows that a journal should hold, in case a spreadsheet saves an older copy over it."""

from __future__ import annotations

import pickle
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from pymoo_apg.descent.space import Array, row_keys
from pymoo_apg.records.records import Records
from pymoo_apg.records.rounding import last_units

IN_MEMORY = 2**20  # bytes of added rows kept in memory; more go to an anonymous temporary file

Row = dict[str, Any]  # the value for each column, by its name


class Backup:
    """The `records` as they were last read, and the rows that have been added since."""

    def __init__(self, records: Records, folder: Path) -> None:
        self.records, self._n_added = records, 0
        self._added = tempfile.SpooledTemporaryFile(IN_MEMORY, dir=str(folder))  # noqa: SIM115
        weakref.finalize(self, self._added.close)

    def add(self, x: Array, worked: bool, row: Row) -> None:
        self._added.write(pickle.dumps((x.tolist(), worked, row)))
        self._n_added += 1

    def lost_from(self, present: Records) -> tuple[Records, list[Row]]:
        """The earlier records, and the added rows, that are missing from `present`.

        A missing failed row that came before a present row was deleted on purpose, and is left out.
        """
        added, old = [(x, worked) for x, worked, _ in self._rows()], self.records
        X = np.vstack([old.X, *(x for x, _ in added)])
        worked = np.append(old.worked, [flag for _, flag in added]).astype(bool)
        found = _among(X, present.X)
        last = np.flatnonzero(found).max(initial=-1)
        lost = ~found & (worked | (np.arange(len(X)) > last))
        rows = zip(self._rows(), lost[len(old) :], strict=True)
        return old[lost[: len(old)]], [row for (*_, row), gone in rows if gone]

    def _rows(self) -> Iterator[tuple[list[float], bool, Row]]:
        self._added.seek(0)
        for _ in range(self._n_added):
            yield pickle.load(self._added)


def _among(X: Array, saved: Array) -> Array:
    """A mask of the designs `X` that have a row in `saved`, which may be sorted and rounded.

    Each saved row matches one design: the first that equals it, or else the first that rounds to
    it.
    """
    found, waiting, changed = np.zeros(len(X), dtype=bool), dict[bytes, list[int]](), []
    for row, key in reversed(list(enumerate(row_keys(X)))):
        waiting.setdefault(key, []).append(row)
    for x, key in zip(saved, row_keys(saved), strict=True):
        if waiting.get(key):
            found[waiting[key].pop()] = True
        else:
            changed.append(x)
    # Search by the variable with the most distinct values, which leaves the fewest candidates.
    j = int(np.argmax([len(np.unique(column)) for column in X.T]))
    order = np.argsort(X[:, j], kind="stable")
    ordered = X[order, j]
    for x in changed:
        slack = last_units(x)
        start = ordered.searchsorted(x[j] - slack[j])
        near = order[start : ordered.searchsorted(x[j] + slack[j], side="right")]
        if len(near := near[~found[near] & (np.abs(X[near] - x) <= slack).all(axis=1)]):
            found[near.min()] = True
    return found
