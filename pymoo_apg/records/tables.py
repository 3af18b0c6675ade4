"""Reads the rows of a file or of a data frame as `Records`, by the names of the columns."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.bridge.exchange import restore_nan
from pymoo_apg.descent.space import Array
from pymoo_apg.records.cells import (
    BadCell,
    DesignCells,
    Numbers,
    as_text,
    as_written,
    from_literal,
    is_missing,
    is_word,
)
from pymoo_apg.records.columns import USED, Columns, output_key, places
from pymoo_apg.records.records import Records, objects
from pymoo_apg.records.sheet import Sheet, folded

# Of a journal's rows; raise it, and keep reading the older ones, if a column changes. A row has the
# lowest format that can hold it, so that older releases read what they can: 1, or 2 if it has
# literals among its texts, or 3 if it was written as pending.
PLAIN_FORMAT, LITERAL_FORMAT, PENDING_FORMAT = 1, 2, 3
FORMAT = PENDING_FORMAT
PENDING = "pending"
FAILED = {"failed", "fail", "failure", "error", "crashed", "diverged", "aborted", "timeout"}
MOST_SUBHEADERS = 2  # rows of units or other words between the header and the numbers
CELLS_AT_ONCE = 200_000  # as text they take ten times the room of their numbers
MOST_LISTED = 12  # names in a message

Reader = Callable[[Sequence[Any]], Array]  # of the cells of a column
Block = tuple[Sequence[Any], Sequence[Sequence[Any]]]  # what each row is called, and the columns


def is_table(source: Any) -> bool:
    if isinstance(source, str | os.PathLike) or _is_lazy(source):
        return True
    return hasattr(source, "columns") or _is_row(source)


def _is_lazy(source: Any) -> bool:
    """Whether it is a frame of polars that has yet to be computed."""
    return hasattr(source, "collect") and hasattr(type(source), "columns")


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
        source = source.collect() if _is_lazy(source) else source
        self.sheet, self.frame = None, source
        self.lines: Array = np.empty(0, dtype=int)  # where each row stands, once they are read
        self.cut_short = False  # the last line of a journal is not whole, and has been left out
        if isinstance(source, str | os.PathLike):
            self.sheet = Sheet(Path(source), is_name)
            self.name, self.header = str(source), list(self.sheet.header)
            self.numbers = Numbers(self.sheet.separator)
        else:
            self.name, self.header = "The table in sampling", list(map(_name, source.columns))
            self.numbers = Numbers()

    def find(self, names: Sequence[str]) -> dict[str, int]:
        try:
            return places(names, self.header)
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}") from None

    def read(self, columns: Columns, encoding: Encoding | None, gaps: bool = False) -> Records:
        """All rows. The header must hold the variables; a value that it lacks is NaN.

        Without an `encoding` the variables may be of any kind, and come among the outputs. With
        `gaps`, a variable may be empty, and is then NaN.
        """
        if encoding is None:
            columns = replace(columns, variables=[])
        reported = [USED + name for name in columns.variables]
        at = self.find([*columns.variables, *columns.values, *columns.notes.values(), *reported])
        notes = {key: at[name] for key, name in columns.notes.items() if name in at}
        others = sorted({j for j, name in enumerate(self.header) if name} - set(at.values()))
        readers: dict[int, Reader] = dict.fromkeys(others, as_written)
        readers |= {j: as_written if key == "seconds" else as_text for key, j in notes.items()}
        needed = self._design_and_value_readers(columns, at, encoding, gaps)
        choices = {columns.variables[j] for j in encoding.options} if encoding else set()
        numeric = [at[one] for one in {*columns.variables, *columns.values} - choices if one in at]
        labels, found = self._columns(readers | needed, notes, list(needed), numeric)
        self.lines = labels

        def matrix(names: list[str]) -> Array:
            numbers = np.empty((len(labels), len(names)))
            for j, name in enumerate(names):
                numbers[:, j] = found.pop(at[name]) if name in at else np.nan
            return numbers

        outputs = {output_key(self.header[j]): found[j] for j in others}
        if encoding is not None and all(name in at for name in reported):
            outputs["X"] = _designs(matrix(reported), encoding)
        X, Y = matrix(columns.variables), restore_nan(matrix(columns.values), None)
        records = Records(X, Y, outputs, {key: found[j] for key, j in notes.items()})
        if {"run", "format"} <= notes.keys():
            self._check_journal(records, labels)
            _decode_literals(records)
        # A solver that has failed may still have printed numbers.
        Y[has_status(records, *FAILED) & records.worked] = np.nan
        if gaps and len(empty := np.flatnonzero(np.isnan(X).all(axis=1) & records.worked)):
            raise self._fault(labels[empty[0]], "it has no variable. Mend or delete the row.")
        return records

    def _design_and_value_readers(
        self, columns: Columns, at: dict[str, int], encoding: Encoding | None, gaps: bool
    ) -> dict[int, Reader]:
        readers: dict[int, Reader] = {}
        if encoding is not None:
            cells = DesignCells(encoding)
            for j, name in enumerate(columns.variables):
                read = partial(cells.read, j, numbers=self.numbers)
                readers[at[name]] = partial(_with_gaps, read) if gaps else read
                if USED + name in at:
                    readers[at[USED + name]] = partial(_with_gaps, read)
        return readers | {at[name]: self.numbers.read for name in columns.values if name in at}

    def _columns(
        self,
        readers: dict[int, Reader],
        notes: dict[str, int],
        needed: list[int],
        numeric: list[int],
    ) -> tuple[Array, dict[int, Array]]:
        """What each row is called, and the columns that have `readers`."""
        labels, parts = list[Array](), {j: list[Array]() for j in readers}
        for names, cells in self._blocks(notes, needed):
            if not labels and (skipped := _count_subheaders([cells[j] for j in numeric])):
                names, cells = names[skipped:], [column[skipped:] for column in cells]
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

    def _blocks(self, notes: dict[str, int], needed: list[int]) -> Iterator[Block]:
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
        for number, cells in self._whole_rows(self.sheet, notes, needed):
            numbers.append(number)
            rows.append(cells)
            if len(rows) == size:
                yield numbers, list(zip(*rows, strict=True))
                numbers, rows = [], []
        yield numbers, list(zip(*rows, strict=True)) or [()] * width

    def _whole_rows(
        self, sheet: Sheet, notes: dict[str, int], needed: list[int]
    ) -> Iterable[tuple[int, list[str]]]:
        """Each with a cell for every column. A kill may have cut the last line of a journal."""
        width = len(self.header)
        named = max((j + 1 for j, name in enumerate(self.header) if name), default=0)
        ended, last_needed, header = True, max(needed), sheet.header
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
            # Files that were joined have their header again in the middle.
            again = header and cells[last_needed].strip() == header[last_needed]
            if not (again and all(cells[j].strip() == header[j] for j in needed)):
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


def has_status(records: Records, *statuses: str) -> Array:
    texts = records.note("status")
    alike = {text for text in set(texts) if folded(text) in statuses}
    return np.fromiter((text in alike for text in texts), bool, len(texts))


def pending_rows(records: Records, designs: Callable[[], Sequence[Any]]) -> tuple[Array, Array]:
    """Masks of the rows that hold no result, and of those among them that still wait for one.

    A row that was written as pending stays so until it has its values or is marked as failed:
    people put words such as "running" into its status. A result further down closes a pending row
    of the same design. `designs` gives a key for each row.
    """
    written = np.isin(
        records.note("format"), [f"{PENDING_FORMAT}{end}" for end in ("", ".0", ",0")]
    )
    blank = (written | has_status(records, PENDING)) & ~records.worked
    blank &= ~has_status(records, *FAILED)
    waiting, rows_of = blank.copy(), dict[Any, list[int]]()
    for row, key in enumerate(designs() if blank.any() else ()):
        if blank[row]:
            rows_of.setdefault(key, []).append(row)
        elif rows_of.get(key):
            waiting[rows_of[key].pop(0)] = False
    return blank, waiting


def _name(column: Any) -> str:
    """The levels of a header of pandas are joined, as Optuna joins them."""
    return "_".join(filter(None, map(str, column))) if isinstance(column, tuple) else str(column)


def _count_subheaders(columns: list[Sequence[Any]]) -> int:
    """The first rows that have words and no number, in these `columns` of numbers."""
    count = 0
    for cells in zip(*(column[:MOST_SUBHEADERS] for column in columns), strict=True):
        filled = [cell for cell in cells if not is_missing(cell)]
        if not (filled and all(map(is_word, filled))):
            break
        count += 1
    return count


def _decode_literals(records: Records) -> None:
    rows = np.flatnonzero(records.notes["format"] == str(LITERAL_FORMAT))
    for column in records.outputs.values():
        if column.dtype == object:
            column[rows] = objects(list(map(from_literal, column[rows])))


def _with_gaps(read: Reader, cells: Sequence[Any]) -> Array:
    """The column of a variable, with NaN where it is missing. "None" may be one of its options."""
    with suppress(BadCell):
        return read(cells)

    @cache
    def is_gap(text: str) -> bool:
        if not is_missing(text):
            return False
        try:
            read([text])
        except BadCell:
            return True
        return False

    rows = [row for row, cell in enumerate(cells) if not is_gap(str(cell))]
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
