"""Evaluated designs and their values, from a journal, a table or a population."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import moocore
import numpy as np

from pymoo_apg.bridge.exchange import blank_like
from pymoo_apg.descent.scales import typical_spread
from pymoo_apg.descent.space import Array, Space
from pymoo_apg.records.cells import as_numbers, text_of
from pymoo_apg.search.geometry import even_subset, nondominated
from pymoo_apg.trials import Outputs

GAPS = "gaps"  # key of the note that marks which variables were empty and have been filled in
MOST_STARTS = 20_000  # the most evaluated designs passed to a search; it keeps far fewer
MOST_ON_FRONT = 1_000  # the most of these taken from the front; still many times what a run returns
BLOCK = 20_000  # rows that are compared at once, which keeps the time linear


@dataclass(frozen=True)
class Records:
    """A table with a row for each evaluation. Indexing selects rows and returns `Records`.

    `outputs` holds the model's other outputs, with None where a row has no entry. `notes` holds the
    journal's `NOTES` columns that are present and, for a user's table, the mask `GAPS`.
    """

    X: Array
    Y: Array  # NaN where a value is missing
    outputs: dict[str, Array]
    notes: dict[str, Array]

    @classmethod
    def of(cls, X: Array, Y: Array, outputs: Sequence[Outputs] = ()) -> Records:
        keys = dict.fromkeys(key for own in outputs for key in own)
        return cls(X, Y, {key: objects([own.get(key) for own in outputs]) for key in keys}, {})

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Any) -> Records:
        parts = (
            {key: own[rows] for key, own in part.items()} for part in (self.outputs, self.notes)
        )
        return Records(self.X[rows], self.Y[rows], *parts)

    @property
    def worked(self) -> Array:
        return np.asarray(np.isfinite(self.Y).all(axis=1))

    def note(self, name: str) -> Array:
        """The column of notes called `name`, or empty strings if there is none."""
        return self.notes[name] if name in self.notes else np.full(len(self), "", dtype=object)

    def examples(self) -> Outputs:
        """A value of each output, where no call of the model has shown what it gives."""
        return {key: column[-1] for key, column in self.outputs.items() if len(column)}

    def outputs_of(self, row: int, examples: Outputs) -> Outputs:
        """A row's outputs, limited to the keys of `examples` and converted to their shapes."""
        found = {}
        for key, example in examples.items():
            value = self.outputs[key][row] if key in self.outputs else None
            if value is None:
                value = None if key == "X" else blank_like(example)
            elif key != "X" and np.isscalar(value):
                value = _scalar_like(example, value)
            if value is not None:
                found[key] = value
        return found

    def best_first(self, space: Space) -> Array:
        """Row indices sorted by constraint violation, then Pareto rank, then for an even spread."""
        F, rows = self.Y[:, : space.n_obj], np.arange(len(self))
        scale, valued = typical_spread(self.Y), np.isfinite(F).all(axis=1)
        broken = np.nan_to_num(space.excess(self.Y) / scale[space.n_obj :]).sum(axis=1)
        rank, turn = np.zeros(len(F)), np.full(len(F), len(F))
        if len(good := rows[valued & (broken == 0)]):
            rank[good] = moocore.pareto_rank(np.tile(F[good], 2 if space.n_obj == 1 else 1))
            front = good[rank[good] == rank[good].min()]
            even = front[even_subset(F[front] / scale[: space.n_obj], MOST_ON_FRONT)]
            turn[even] = np.arange(len(even))
        return np.lexsort((turn, rank, broken, ~valued))

    def front(self, space: Space, count: int = MOST_ON_FRONT, apart: float = 0.0) -> Array:
        """Up to `count` rows spread over the feasible front, at least `apart` extents apart."""
        rows, F = np.flatnonzero(space.feasible(self.Y)), self.Y[:, : space.n_obj]
        best = rows[:0]
        for block in np.split(rows, range(BLOCK, len(rows), BLOCK)):
            best = np.append(best, block)
            best = best[nondominated(F[best])]
            if len(best) > BLOCK:
                best = _covering(F, best, MOST_ON_FRONT)
        return _covering(F, best, count, apart) if len(best) > (1 if apart else count) else best

    def telling(self, space: Space) -> Array:
        """The rows to keep: all, or the front, the least infeasible row and an even sample."""
        if len(self) <= MOST_STARTS:
            return np.arange(len(self))
        miss = np.where(self.worked, space.excess(self.Y).sum(axis=1), np.inf).argmin()
        even = np.linspace(0, len(self) - 1, MOST_STARTS - MOST_ON_FRONT - 1).astype(int)
        return np.unique([*self.front(space, MOST_ON_FRONT), miss, *even])


def objects(values: Sequence[Any]) -> Array:
    """An object array of the `values`, in which an array stays a single entry."""
    return np.fromiter(values, dtype=object, count=len(values))


def _covering(F: Array, rows: Array, count: int, apart: float = 0.0) -> Array:
    extent = np.ptp(F[rows], axis=0)
    return rows[even_subset(F[rows] / np.where(extent > 0, extent, 1.0), count, apart)]


def _scalar_like(example: Any, value: Any) -> Any:
    if isinstance(example, str):
        return text_of(value)
    if np.size(example) != 1:
        return blank_like(example)
    if isinstance(value, str) and (numbers := as_numbers([value])) is not None:
        value = numbers[0]
    return np.full(np.shape(example), value)[()]
