"""Reads the rows of a file or of a data frame as `Records`, by the names of the columns."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.bridge.exchange import restore_nan
from pymoo_apg.csv_text import unguarded
from pymoo_apg.descent.space import Array
from pymoo_apg.records.cells import BadCell, DesignCells, Numbers, as_text, numbers_or_text
from pymoo_apg.records.columns import OUTPUT, USED, Columns, places
from pymoo_apg.records.records import Records, objects
from pymoo_apg.records.sheet import Sheet, folded

FORMAT = 1  # of the journal; raise it, and keep reading the older ones, if a column changes
CELLS_AT_ONCE = 200_000  # as text they take ten times the room of their numbers
MOST_LISTED = 12  # names in a message

Reader = Callable[[Sequence[Any]], Array]  # of the cells of a column
Block = tuple[Sequence[Any], Sequence[Sequence[Any]]]  # what each row is called, and the columns


def is_table(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or hasattr(source, "columns") or _is_row(source)


def _is_row(source: Any) -> bool:
    """Whether it is one row of a data frame, as a series of pandas with the columns' names."""
    return (
        hasattr(source, "iloc")
        and source.ndim == 1
        and all(isinstance(one, str) for one in source.index)
    )


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:MOST_LISTED]) + (", …" if len(names) > MOST_LISTED else "")


class Table:
    """The header of a `Sheet` or of a data frame, and the means to read what is below it."""

    def __init__(self, source: Any, is_name: Callable[[str], bool]) -> None:
        source = source.to_frame().T if _is_row(source) else source
        self.sheet, self.frame = None, source
        self.cut_short = False  # the last line of a journal is not whole, and has been left out
        if isinstance(source, str | os.PathLike):
            self.sheet = Sheet(Path(source), is_name)
            self.name, self.header = str(source), list(self.sheet.header)
            self.numbers = Numbers(self.sheet.separator)
        else:
            self.name, self.header = "The table in sampling", [str(one) for one in source.columns]
            self.numbers = Numbers()

    def find(self, names: Sequence[str]) -> dict[str, int]:
        try:
            return places(names, self.header)
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}") from None

    def read(self, columns: Columns, encoding: Encoding | None) -> Records:
        """All rows. The header must hold the variables; a value that it lacks is NaN.

        Without an `encoding` the variables may be of any kind, and come among the outputs.
        """
        if encoding is None:
            columns = replace(columns, variables=[])
        reported = [USED + name for name in columns.variables]
        at = self.find([*columns.variables, *columns.values, *columns.notes.values(), *reported])
        notes = {key: at[name] for key, name in columns.notes.items() if name in at}
        others = sorted({j for j, name in enumerate(self.header) if name} - set(at.values()))
        readers: dict[int, Reader] = dict.fromkeys(others, numbers_or_text)
        readers |= {j: numbers_or_text if key == "seconds" else as_text for key, j in notes.items()}
        needed = self._design_and_value_readers(columns, at, encoding)
        labels, found = self._columns(readers | needed, notes, max(needed, default=0))

        def matrix(names: list[str]) -> Array:
            numbers = np.empty((len(labels), len(names)))
            for j, name in enumerate(names):
                numbers[:, j] = found.pop(at[name]) if name in at else np.nan
            return numbers

        outputs = {unguarded(self.header[j]).removeprefix(OUTPUT): found[j] for j in others}
        if encoding is not None and all(name in at for name in reported):
            outputs["X"] = _designs(matrix(reported), encoding)
        X, Y = matrix(columns.variables), restore_nan(matrix(columns.values), None)
        records = Records(X, Y, outputs, {key: found[j] for key, j in notes.items()})
        if {"run", "format"} <= notes.keys():
            self._check_journal(records, labels)
        return records

    def _design_and_value_readers(
        self, columns: Columns, at: dict[str, int], encoding: Encoding | None
    ) -> dict[int, Reader]:
        readers: dict[int, Reader] = {}
        if encoding is not None:
            cells = DesignCells(encoding)
            for j, name in enumerate(columns.variables):
                readers[at[name]] = partial(cells.read, j, numbers=self.numbers)
                if USED + name in at:
                    readers[at[USED + name]] = partial(_where_given, readers[at[name]])
        return readers | {at[name]: self.numbers.read for name in columns.values if name in at}

    def _columns(
        self, readers: dict[int, Reader], notes: dict[str, int], last_needed: int
    ) -> tuple[Array, dict[int, Array]]:
        """What each row is called, and the columns that have `readers`."""
        labels, parts = [], {j: list[Array]() for j in readers}
        for names, cells in self._blocks(notes, last_needed):
            labels.append(np.array(names))
            for j, read in readers.items():
                try:
                    parts[j].append(read(cells[j]))
                except BadCell as bad:
                    raise self._fault(names[bad.row], f"{self.header[j]} {bad}.") from None
        if self.numbers.ambiguous:
            raise ValueError(
                f"{self.name}: it is not clear whether the mark in {self.numbers.doubtful.strip()} "
                "is a decimal one. Save all numbers with one decimal mark, and none for thousands."
            )
        return np.concatenate(labels), {j: np.concatenate(parts.pop(j)) for j in readers}

    def _blocks(self, notes: dict[str, int], last_needed: int) -> Iterator[Block]:
        if self.sheet is None:
            frame = self.frame
            columns = (frame[name] for name in frame.columns)
            if hasattr(frame, "iloc"):  # in pandas, names may repeat
                columns = (frame.iloc[:, j] for j in range(len(self.header)))
            yield range(len(frame)), [column.to_list() for column in columns]
            return
        width, size = len(self.header), max(CELLS_AT_ONCE // max(len(self.header), 1), 1)
        numbers: list[int] = []
        rows: list[list[str]] = []
        for number, cells in self._whole_rows(self.sheet, notes, last_needed):
            numbers.append(number)
            rows.append(cells)
            if len(rows) == size:
                yield numbers, list(zip(*rows, strict=True))
                numbers, rows = [], []
        yield numbers, list(zip(*rows, strict=True)) or [()] * width

    def _whole_rows(
        self, sheet: Sheet, notes: dict[str, int], last_needed: int
    ) -> Iterable[tuple[int, list[str]]]:
        """Each with a cell for every column. A kill may have cut the last line of a journal."""
        width = len(self.header)
        named = max((j + 1 for j, name in enumerate(self.header) if name), default=0)
        ended = True
        for number, cells in sheet.rows():
            if not (ended := sheet.ended) and "format" in notes:
                # A number that has lost its last digits would pass for a whole one.
                whole = len(cells) >= named > last_needed + 1 and cells[notes["format"]].strip()
                if not whole:
                    self.cut_short = True
                    return
            if len(cells) != width:
                if len(cells) < named or any(map(str.strip, cells[width:])):
                    fault = f"it has {len(cells)} cells, and the header has {named}."
                    raise self._fault(number, f"{fault} Mend or delete the row.")
                cells = (cells + [""] * width)[:width]
            yield number, cells
        self.cut_short = ended and not sheet.ended  # before its first cell

    def _check_journal(self, records: Records, labels: Array) -> None:
        for text in set(records.notes["format"]):
            if text.isdigit() and int(text) > FORMAT:
                raise ValueError(
                    f"{self.name} is a journal of format {text}, and this release of pymoo-apg "
                    f"reads formats up to {FORMAT}. Upgrade to the release that wrote it."
                )
        if len(empty := np.flatnonzero(has_status(records, "ok") & ~records.worked)):
            fault = "its status is ok, but it lacks a value. Mend or delete the row."
            raise self._fault(labels[empty[0]], fault)

    def _fault(self, row: Any, text: str) -> ValueError:
        if self.sheet is None:
            return ValueError(f"{self.name}, row {row}: {text}")
        hint = " The file is not UTF-8: save it so." if self.sheet.in_code_page else ""
        return ValueError(f"{self.name}, line {row}: {text}{hint}")


def has_status(records: Records, status: str) -> Array:
    texts = records.note("status")
    alike = {text for text in set(texts) if folded(text) == status}
    return np.fromiter((text in alike for text in texts), bool, len(texts))


def _where_given(read: Reader, cells: Sequence[Any]) -> Array:
    """A column of which only some rows are filled; NaN in the others."""
    rows = [row for row, cell in enumerate(cells) if cell == cell and str(cell).strip()]
    column = np.full(len(cells), np.nan)
    try:
        column[rows] = read([cells[row] for row in rows])
    except BadCell as bad:
        bad.row = rows[bad.row]
        raise
    return column


def _designs(X: Array, encoding: Encoding) -> Array:
    designs, given = np.full(len(X), None), np.isfinite(X).all(axis=1)
    designs[given] = objects(encoding.decode(X[given]))
    return designs
