"""The front in a journal, and how it has grown, without the problem that made it."""

from __future__ import annotations

import re
from collections import Counter
from contextlib import suppress
from datetime import timedelta
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.result import Result

from pymoo_apg.choosing.front import Front
from pymoo_apg.descent.scales import typical_spread
from pymoo_apg.descent.space import Array, Space
from pymoo_apg.records.cells import as_numbers, text_of
from pymoo_apg.records.columns import NOTES, Columns, is_numbered
from pymoo_apg.records.records import BLOCK
from pymoo_apg.records.sheet import folded
from pymoo_apg.records.tables import Table, listed, pending_rows
from pymoo_apg.search import growth

CLOSEST = 0.1  # of the even spacing; nearer points are probes, or as good as the same
STOPS = 200  # counts of evaluations at which the hypervolume is read
# A number as Python or a spreadsheet's general format writes it, with no zeros to spare.
PLAIN_NUMBER = re.compile(r"-?(0|[1-9]\d*)([.,](0|\d*[1-9]))?([eE][-+]\d\d+)?", re.ASCII)
ANY_NUMBER = re.compile(r"[-+]?(0|[1-9]\d*)?([.,]\d+)?(?<=\d)([eE][-+]?\d+)?", re.ASCII)
# A column of other numbers, such as 1.10, holds options if its texts are at most half its rows,
FEWEST_OPTIONS, MOST_OPTIONS = 10, 100  # counted within these limits.


class Recorded:
    """It only reads the file, so a run may be writing it."""

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            raise ValueError(f"There is no file {path}. Give the journal of a run.")
        table = Table(path, _is_name)
        columns = Columns.in_journal(table.header)
        if not table.header:
            raise ValueError(f"{path} is empty: its run has not ended an evaluation yet.")
        if not columns.values or not columns.values[0].lower().startswith("f"):
            raise ValueError(
                f"{path} is no journal: its header, {listed(table.header)}, has no f1."
            )
        if not columns.variables:
            raise ValueError(f"{path} is no journal: it has no column of a variable before f1.")
        rows = table.read(columns, None)
        cells = (map(text_of, rows.outputs[name]) for name in columns.variables)
        blank, waiting = pending_rows(rows, lambda: list(zip(*cells, strict=True)))
        self.variables, self.records = columns.variables, rows[~blank] if blank.any() else rows
        self.n_pending = int(waiting.sum())
        counts = Counter(folded(name)[0] for name in columns.values)
        nowhere = np.empty(0)
        self.space = Space(nowhere, nowhere, nowhere, counts["f"], counts["g"], counts["h"])

    def __len__(self) -> int:
        return len(self.records)

    @property
    def summary(self) -> str:
        records = self.records
        text = (
            f"{len(records):,} evaluations, of which {(~records.worked).sum():,} failed and "
            f"{self.space.feasible(records.Y).sum():,} are feasible."
        )
        seconds = as_numbers(records.note("seconds").tolist())
        if seconds is not None and np.nansum(seconds) >= 1:
            text += f" They took {timedelta(seconds=round(np.nansum(seconds)))} in all."
        if self.n_pending:
            text += f" {self.n_pending:,} more {'is' if self.n_pending == 1 else 'are'} pending."
        return text

    @property
    def outlook(self) -> str:
        early = int((1 - growth.LATE_SHARE) * len(self))
        return growth.outlook(1 - self._shares_at([early, len(self)])[0])

    def front(self, count: int) -> Front | None:
        """At most `count` points, in order of the first objective. None if none is feasible."""
        space = self.space
        if not len(rows := self.records.front(space, count, CLOSEST / count)):
            return None
        rows = rows[np.lexsort(self.records.Y[rows].T[::-1])]
        columns = [_typed(self.records.outputs[name], rows) for name in self.variables]
        result, members = Result(), Population.empty(len(rows))
        for i, (member, y) in enumerate(zip(members, self.records.Y[rows], strict=True)):
            member.X = {name: own[i] for name, own in zip(self.variables, columns, strict=True)}
            member.F, member.G, member.H = (y[block] for block in space.columns.values())
        result.problem = Problem(len(columns), space.n_obj, space.n_ieq, space.n_eq)
        result.opt, result.message = members, f"The best of a journal's {self.summary}"
        result.message = f"{result.message} {self.thinning(len(rows), count)}".rstrip()
        return Front(result)

    def thinning(self, kept: int, count: int) -> str:
        """What a front of `kept` points, of at most `count`, leaves out. Empty if nothing."""
        if kept >= (best := self._n_best):
            return ""
        # Beyond a block, the best rows are thinned while they are sought.
        known = "at least " * int(self.space.feasible(self.records.Y).sum() > BLOCK)
        why = "evenly spread" if kept == count else "the others lie very close to these"
        return (
            f"The front is thinned to {kept:,} of {known}{best:,} non-dominated designs ({why}). "
            "A larger --pop-size keeps more."
        )

    @cached_property
    def _n_best(self) -> int:
        return len(self.records.front(self.space, len(self)))

    @cached_property
    def progress(self) -> tuple[Array, Array]:
        """Counts of evaluations, and the hypervolume after each as a share of the latest."""
        counts = np.unique(np.linspace(0, len(self), STOPS + 1).round().astype(int))[1:]
        return counts, self._shares_at(counts.tolist())

    def _shares_at(self, counts: list[int]) -> Array:
        records, space = self.records, self.space
        parts = (records[start:stop] for start, stop in pairwise([0, *counts]))
        stretches = (part.Y[part.front(space), : space.n_obj] for part in parts)
        front, spread = records.Y[records.front(space)], typical_spread(records.Y)
        return growth.shares_after(stretches, front[:, : space.n_obj], spread[: space.n_obj])


def is_journal(path: Path) -> bool:
    with suppress(OSError, ValueError):
        return len(Table(path, _is_name).find(NOTES)) == len(NOTES)
    return False


def _is_name(cell: str) -> bool:
    return is_numbered(cell) or folded(cell) in NOTES


def _typed(column: Array, rows: Array) -> list[Any]:
    """Some rows of a variable's column: as flags or numbers if all are, and else as their text."""
    if column.dtype == float:
        return list(column[rows].tolist())
    texts, chosen = set(map(text_of, column)), list(map(text_of, column[rows]))
    if texts <= {"True", "False"}:
        return [text == "True" for text in chosen]
    few = len(texts) <= np.clip(len(column) / 2, FEWEST_OPTIONS, MOST_OPTIONS)
    if not all(map((PLAIN_NUMBER if few else ANY_NUMBER).fullmatch, texts)):
        return chosen
    if all(text.lstrip("+-").isdigit() for text in texts):
        return list(map(int, chosen))
    numbers = (text.replace(",", ".") for text in chosen)
    return [int(text) if few and text.lstrip("-").isdigit() else float(text) for text in numbers]
