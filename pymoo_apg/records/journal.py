"""The journal's file. It is read in full, and new rows are appended in the format it has."""

from __future__ import annotations

import os
import shutil
import tempfile
import time
import warnings
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.descent.space import Array, Space, row_keys
from pymoo_apg.records import disk, lock
from pymoo_apg.records.backup import Backup, Row
from pymoo_apg.records.cells import DesignCells, as_numbers, literal
from pymoo_apg.records.columns import USED, Columns, is_numbered
from pymoo_apg.records.records import Records
from pymoo_apg.records.rounding import partners
from pymoo_apg.records.sheet import LONGEST_HEADER, Form
from pymoo_apg.records.tables import (
    LITERAL_FORMAT,
    PENDING,
    PENDING_FORMAT,
    PLAIN_FORMAT,
    Table,
    listed,
    pending_rows,
)
from pymoo_apg.trials import Outputs

# A written row survives a crash of the process, but survives a power cut only after an fsync. That
# is slow, so it is done at most once in this many seconds.
SYNC_EVERY = 1.0
TRIAL_BYTES = 4096  # one disk block, written as a test that the disk has room
SECONDS_DIGITS = 4
# Deleting a pending row means writing the file again. A small file has that done at once. A larger
# one waits until the closed rows' calls have taken so long that it costs about 1% of their time.
SMALL_FILE, BYTES_PER_SECOND = 2**15, 2**14
ANOTHER_MODEL = "Give this model a journal of its own, or move the old one away."


class Entry(NamedTuple):
    """A row that is to be written."""

    x: Array
    y: Array
    outputs: Outputs
    error: str
    seconds: float
    gradient: str  # where the derivatives came from, if any did
    run: str


class Text(str):
    """A text output, which must be read back exactly as it was written."""


class Journal:
    """A CSV file of evaluations. `encodings` are the forms a design may take, likeliest first."""

    def __init__(self, path: Path, owner: str, encodings: list[Encoding], space: Space) -> None:
        self.path, self.owner, self.encodings, self.space = path, owner, encodings, space
        self.unwritten: list[Entry] = []
        self._lock: lock.Lock | None = None
        self._synced, self._all_synced = -np.inf, True
        self._backup: Backup | None = None
        # What is known about the file. `_table` is None until the file has a header.
        self._table: Table | None = None
        self._stamp: disk.Stamp | None = None
        self._form = Form()
        self.pending = np.empty((0, space.n_var))  # the designs whose rows wait for a result
        self._closed = self.pending  # those whose pending rows are yet to be deleted
        self._untidy_seconds = 0.0  # that the calls of those have taken
        self.use(encodings[0])

    def use(self, encoding: Encoding) -> None:
        """Use this encoding for designs from now on."""
        self.encoding, self.columns = encoding, Columns.of(encoding, self.space)
        self._cells, self._places = DesignCells(encoding), dict[str, int]()
        if sum(len(name) + 1 for name in self.columns.variables) >= LONGEST_HEADER:
            raise ValueError(
                f"A journal's header holds at most {LONGEST_HEADER:,} characters, too few for "
                f"{self.space.n_var:,} variables. Use checkpoints in place of the journal."
            )

    def hold(self) -> None:
        """Lock the file, check that it can be written, and save any `unwritten` entries."""
        if self._lock is None or not self._lock.held:
            with self._explained():
                self.path.parent.mkdir(parents=True, exist_ok=True)
                if self.path.exists() and not self.path.is_file():
                    raise OSError("it is no plain file")
                self.path.open("ab").close()
                with tempfile.TemporaryFile(dir=self.path.parent) as trial:
                    trial.write(bytes(TRIAL_BYTES))
                    disk.sync(trial)
                self._lock = lock.acquire(self.path, self.owner)
            if disk.stamp_of(self.path) != self._stamp:
                self._backup = None  # rows that were deleted between two runs stay deleted
        if self.unwritten:
            self.append([])

    def release(self) -> None:
        """Restore any lost rows, flush the file to disk, and unlock it."""
        if self._lock is None or not self._lock.held:
            return
        try:
            if self._backup is not None and disk.stamp_of(self.path) != self._stamp:
                self.read()
            self.tidy()
            if not self._all_synced:
                with self.path.open("ab") as file:
                    disk.sync(file)
                self._all_synced = True
        except (OSError, ValueError) as error:  # raising would lose the run's result too
            warnings.warn(f"The journal {self.path} may lack its last rows: {error}", stacklevel=2)
        finally:
            self._lock.release()

    def read(self) -> Records:
        """The rows with results, after restoring any that another program has overwritten."""
        stamp, records = disk.stamp_of(self.path), self._load()
        if self._backup is not None and stamp != self._stamp:
            old, added = self._backup.lost_from(records)
            if rows := [*map(self._row, _entries(old)), *added]:
                self._write(rows)
                warnings.warn(
                    f"Another program has saved {self.path} without {len(rows):,} of its rows, so "
                    "they have been written again. Close it there without saving: rows that it "
                    "deletes after the run cannot be brought back.",
                    stacklevel=2,
                )
                stamp, records = disk.stamp_of(self.path), self._load()
        self._stamp, self._backup = stamp, Backup(records, self.path.parent)
        return records

    def append(self, entries: Iterable[Entry]) -> None:
        """Write the entries. If that fails, they stay in `unwritten` and `hold` tries again."""
        self.unwritten += entries
        with self._explained():
            self._catch_up()
            assert self._backup is not None
            self._stamp = self._write(rows := [self._row(entry) for entry in self.unwritten])
            written, self.unwritten = self.unwritten, []
            for entry, row in zip(written, rows, strict=True):
                self._backup.add(entry.x, row[self.columns.notes["status"]] == "ok", row)
            if len(self.pending) and written:
                self._close(np.array([entry.x for entry in written]), rounded=False)
                self._untidy_seconds += sum(entry.seconds for entry in written)
                room = SMALL_FILE + BYTES_PER_SECOND * self._untidy_seconds
                if not self.path.stat().st_size > room:  # the seconds are NaN if not known
                    self.tidy()

    def add_pending(self, X: Array, run: str) -> None:
        """Write a row without values for each design."""
        notes = PENDING, "", np.nan, "", run, PENDING_FORMAT
        rest: Row = dict.fromkeys(self.columns.values, np.nan)
        rest |= dict(zip(self.columns.notes.values(), notes, strict=True))
        with self._explained():
            self._catch_up()
            names = self.columns.variables
            rows = [dict(zip(names, self._cells.write(x), strict=True)) | rest for x in X]
            self._stamp, self.pending = self._write(rows), np.vstack([self.pending, X])

    def give_up(self, X: Array) -> None:
        """Delete the pending rows of these designs."""
        with self._explained():
            self._catch_up()
            self._close(X, rounded=True)
            self.tidy()

    def tidy(self) -> None:
        """Delete the pending rows that have been closed."""
        if not len(self._closed):
            return
        self._catch_up()
        if table := self._own_table():
            records = table.read(self.columns, self.encoding)
            blank = np.flatnonzero(pending_rows(records, lambda: ())[0])
            rows = partners(self._closed, records.X[blank], self.space, rounded=True)
            lines = table.lines[blank[[row for row in rows if row is not None]]]
            self._rewrite(table, 0, [], without=set(lines.tolist()))
            self._table, self._stamp = self._rewritten(), disk.stamp_of(self.path)
        self._closed, self._untidy_seconds = self._closed[:0], 0.0

    @property
    def stamp(self) -> disk.Stamp | None:
        """That of the file as this object last knew it."""
        return self._stamp

    def _catch_up(self) -> None:
        if self._backup is None or disk.stamp_of(self.path) != self._stamp:
            self.read()

    def _close(self, X: Array, rounded: bool) -> None:
        rows = [row for row in partners(X, self.pending, self.space, rounded) if row is not None]
        self._closed = np.vstack([self._closed, self.pending[rows]])
        self.pending = np.delete(self.pending, rows, axis=0)

    def _load(self) -> Records:
        table = self._own_table() if self.path.exists() else None
        records = Records.of(np.empty((0, self.space.n_var)), np.empty((0, self.space.n_values)))
        form = Form()
        if table is not None and table.sheet is not None:
            records = table.read(self.columns, self.encoding)
            form = table.sheet.form(table.numbers.mark)
        self._table, self._form, self._places = table, form, {}
        blank, waiting = pending_rows(records, lambda: row_keys(records.X))
        self.pending, self._closed = records.X[waiting], records.X[blank & ~waiting]
        return records[~blank] if blank.any() else records

    def _write(self, rows: list[Row]) -> disk.Stamp | None:
        """Append rows. Returns the file's stamp, or None if another program saved it meanwhile."""
        table = self._with_columns(list(dict.fromkeys(name for row in rows for name in row)))
        return self._add(table, b"".join(self._line(row, len(table.header)) for row in rows))

    def _own_table(self) -> Table | None:
        """The file as a table, or None if it is empty or holds only part of a header."""
        choices = [Columns.of(encoding, self.space) for encoding in self.encodings]
        table = Table(self.path, lambda cell: any(one.is_name(cell) for one in choices))
        assert table.sheet is not None
        if not table.header and next(table.sheet.rows(), None) is None:
            return None
        if not table.sheet.ended and any(map(self._is_cut_header, choices)):
            return None
        self.use(self.encodings[np.argmax([len(table.find(one.variables)) for one in choices])])
        own = [*self.columns.variables, *self.columns.values]
        found = table.find(own)
        lacking = [name for name in own if name not in found]
        rest = [table.header[j] for j in sorted({*range(len(table.header))} - {*found.values()})]
        if fault := lacking or list(filter(is_numbered, rest)):
            raise ValueError(
                f"{self.path} is not a journal of this model: it has {'no' if lacking else 'a'} "
                f"column {listed(fault)}. {ANOTHER_MODEL}"
            )
        return table

    def _is_cut_header(self, columns: Columns) -> bool:
        """Whether the file holds only an unfinished header line for these columns."""
        with self.path.open("rb") as file:
            text = file.read(LONGEST_HEADER).rstrip(b"\0")
        own = Form().line(map(Form().text, [*columns.variables, *columns.values])).rstrip(b"\n")
        return own.startswith(text) or (text.startswith(own) and len(text.splitlines()) == 1)

    def _row(self, entry: Entry) -> Row:
        columns, cells = self.columns, self._cells
        row = dict(zip(columns.variables, cells.write(entry.x), strict=True))
        row.update(zip(columns.values, entry.y.tolist(), strict=True))
        for key, value in entry.outputs.items():
            if key == "X":
                used = cells.write(self.encoding.valid(self.encoding.encode([value]))[0])
                row.update(zip((USED + name for name in columns.variables), used, strict=True))
            elif (cell := scalar(value)) is not None:
                row[columns.for_output(key)] = Text(cell) if isinstance(cell, str) else cell
        status = "ok" if np.isfinite(entry.y).all() else "failed"
        seconds = float(f"{entry.seconds:.{SECONDS_DIGITS}g}")
        notes = status, entry.error, seconds, entry.gradient, entry.run, PLAIN_FORMAT
        return row | dict(zip(columns.notes.values(), notes, strict=True))

    def _line(self, row: Row, width: int) -> bytes:
        cells = [""] * width
        texts = ((name, value) for name, value in row.items() if type(value) is Text)
        if literals := {name: cell for name, text in texts if (cell := literal(text, self._form))}:
            row = row | literals | {self.columns.notes["format"]: LITERAL_FORMAT}
        for name, value in row.items():
            cells[self._places[name]] = self._form.text(value)
        return self._form.line(cells)

    def _with_columns(self, names: list[str]) -> Table:
        """The table, with a column added for each new name: an output may first appear late."""
        table, notes = self._table, list(self.columns.notes.values())
        if table is not None and self._places.keys() >= set(names):
            return table
        wanted = [*self._places, *names]
        found = table.find(wanted) if table else {}
        new = [name for name in names if name not in found]
        if table is None or new:
            at = min(table.find(notes).values(), default=len(table.header)) if table else 0
            self._rewrite(table, at, sorted(new, key=notes.__contains__))
            table = self._rewritten()
        self._table, self._places = table, table.find(wanted)
        return table

    def _rewritten(self) -> Table:
        table = Table(self.path, self.columns.is_name)
        assert table.sheet is not None
        table.sheet.ended = True  # the search for the header may have stopped inside a row
        return table

    def _rewrite(
        self, table: Table | None, at: int, new: list[str], without: Container[int] = ()
    ) -> None:
        """Insert columns, or do `without` some lines. A crash leaves the old file or the new."""
        form, sheet = self._form, table.sheet if table else None
        title, header = sheet.raw_head() if sheet else ("", [])
        header[at:at] = (form.raw(form.text(name)) for name in new)
        draft = self.path.with_name(f".{self.path.name}.new")
        try:
            with draft.open("wb") as file:
                file.write(form.mark + form.raw_bytes(title) + form.raw_line(header))
                for line, cells in sheet.rows(raw=True) if sheet else ():
                    whole = sheet and table and (sheet.ended or not table.cut_short)
                    if whole and line not in without:
                        file.write(form.raw_line([*cells[:at], *[""] * len(new), *cells[at:]]))
                disk.sync(file)
            if self.path.exists():
                shutil.copymode(self.path, draft)
            draft.replace(self.path)
            disk.sync_folder(self.path.parent)
        finally:
            draft.unlink(missing_ok=True)

    def _add(self, table: Table, lines: bytes) -> disk.Stamp | None:
        """Write all the lines or none, after the last whole row."""
        sheet = table.sheet
        assert sheet is not None
        if table.cut_short:
            os.truncate(self.path, sheet.size_of_whole_lines())
        elif not sheet.ended:
            os.truncate(self.path, sheet.size_of_text())
            lines = self._form.encoded(self._form.line_end) + lines
        before = self.path.stat()
        try:
            with self.path.open("ab") as file:
                file.write(lines)
                self._all_synced = False
                if time.monotonic() - self._synced >= SYNC_EVERY:
                    disk.sync(file)
                    self._synced, self._all_synced = time.monotonic(), True
        except OSError:
            with suppress(OSError):
                os.truncate(self.path, before.st_size)
            raise
        table.cut_short, sheet.ended = False, True
        after = disk.stamp_of(self.path)
        return (
            after if after and after[:2] == (before.st_ino, before.st_size + len(lines)) else None
        )

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            waiting = ""
            if self.unwritten:
                waiting = (
                    f" The last {len(self.unwritten)} evaluation(s) are only in memory: they are "
                    "saved first if the same algorithm object goes on."
                )
            raise OSError(
                f"The journal {self.path} cannot be written ({error.strerror or error}). Make room "
                f"on the disk, close any program that holds the file, or choose another path."
                + waiting
            ) from error


def scalar(value: Any) -> Any:
    """An output as a cell; None if it is neither one number nor a text."""
    if isinstance(value, np.ndarray | np.generic | list) and np.size(value) == 1:
        value = np.asarray(value).item()
    return value if isinstance(value, str | int | float) else None


def _entries(records: Records) -> Iterator[Entry]:
    """Turn rows that were read back into entries, so that they can be written again."""
    errors, seconds, gradients, runs = map(records.note, ("error", "seconds", "gradient", "run"))
    for row, (x, y) in enumerate(zip(records.X, records.Y, strict=True)):
        outputs = {key: own[row] for key, own in records.outputs.items() if own[row] is not None}
        taken = as_numbers([seconds[row]])
        notes = errors[row], np.nan if taken is None else taken[0], gradients[row], runs[row]
        yield Entry(x, y, outputs, *notes)
