"""The journal's file: read whole, and then added to in whatever form it was found."""

from __future__ import annotations

import os
import shutil
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.bridge.exchange import Outputs
from pymoo_apg.csv_text import BREAKS
from pymoo_apg.descent.space import Array, Space
from pymoo_apg.records import lock
from pymoo_apg.records.cells import DesignCells
from pymoo_apg.records.columns import USED, Columns, is_numbered
from pymoo_apg.records.records import Records
from pymoo_apg.records.sheet import Form
from pymoo_apg.records.tables import FORMAT, Table, listed

# A row that is written outlasts the process. To outlast the machine it must be forced to the disk,
# which takes so long that a cheap model's rows wait for it up to this many seconds.
SYNC_EVERY = 1.0
TRIAL_BYTES = 4096  # a block of the disk
SECONDS_DIGITS = 4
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


class Journal:
    """The `encodings` are the ways in which the problem may take designs, the likeliest first."""

    def __init__(self, path: Path, owner: str, encodings: list[Encoding], space: Space) -> None:
        self.path, self.owner, self.encodings, self.space = path, owner, encodings, space
        self.unwritten: list[Entry] = []
        self._lock: lock.Lock | None = None
        self._synced = -np.inf
        # What is known of the file. It has no `_table` until it has rows.
        self._table: Table | None = None
        self._form, self._stamp = Form(), tuple[int, ...]()
        self.use(encodings[0])

    def use(self, encoding: Encoding) -> None:
        """Take designs in this form from now on."""
        self.encoding, self.columns = encoding, Columns.of(encoding, self.space)
        self._cells, self._places = DesignCells(encoding), dict[str, int]()

    def hold(self) -> None:
        """See that the next evaluation can be saved, and that all earlier ones are."""
        if self._lock is None or not self._lock.held:
            with self._explained():
                self.path.parent.mkdir(parents=True, exist_ok=True)
                if self.path.exists() and not self.path.is_file():
                    raise OSError("it is no plain file")
                self.path.open("ab").close()
                with tempfile.TemporaryFile(dir=self.path.parent) as trial:
                    trial.write(bytes(TRIAL_BYTES))
                    _sync(trial)
                self._lock = lock.acquire(self.path, self.owner)
        if self.unwritten:
            self.append([])

    def release(self) -> None:
        if self._lock is not None:
            self._lock.release()

    def read(self) -> Records:
        """All whole rows. It changes nothing in the file."""
        stamp, table = _stamp(self.path), None
        records = Records.of(np.empty((0, self.space.n_var)), np.empty((0, self.space.n_values)))
        if stamp and (table := self._own_table()) is not None:
            records = table.read(self.columns, self.encoding)
        self._table, self._form, self._stamp, self._places = None, Form(), stamp, {}
        if len(records) and table is not None and table.sheet is not None:
            self._table, self._form = table, table.sheet.form(table.numbers.mark)
        return records

    def append(self, entries: Iterable[Entry]) -> None:
        """If this fails, the entries stay `unwritten` until `hold` succeeds."""
        self.unwritten += entries
        with self._explained():
            if _stamp(self.path) != self._stamp:  # another program has saved it
                self.read()
            rows = [self._row(entry) for entry in self.unwritten]
            table = self._with_columns(list(dict.fromkeys(name for row in rows for name in row)))
            self._add(table, b"".join(self._line(row, len(table.header)) for row in rows))
        self.unwritten, self._stamp = [], _stamp(self.path)

    def _own_table(self) -> Table | None:
        """None if the file holds nothing that would be lost if it were begun anew."""
        choices = [Columns.of(encoding, self.space) for encoding in self.encodings]
        table = Table(self.path, lambda cell: any(one.is_name(cell) for one in choices))
        assert table.sheet is not None
        bare = next(table.sheet.rows(), None) is None and not table.sheet.title.strip()
        if bare and (not table.header or any(map(self.columns.is_name, table.header))):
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

    def _row(self, entry: Entry) -> dict[str, Any]:
        columns, cells = self.columns, self._cells
        row = dict(zip(columns.variables, cells.write(entry.x), strict=True))
        row.update(zip(columns.values, entry.y.tolist(), strict=True))
        for key, value in entry.outputs.items():
            if key == "X":
                used = cells.write(self.encoding.valid(self.encoding.encode([value]))[0])
                row.update(zip((USED + name for name in columns.variables), used, strict=True))
            elif (cell := scalar(value)) is not None:
                row[columns.for_output(key)] = cell
        status = "ok" if np.isfinite(entry.y).all() else "failed"
        seconds = float(f"{entry.seconds:.{SECONDS_DIGITS}g}")
        notes = status, entry.error, seconds, entry.gradient, entry.run, FORMAT
        return row | dict(zip(columns.notes.values(), notes, strict=True))

    def _line(self, row: dict[str, Any], width: int) -> bytes:
        cells = [""] * width
        for name, value in row.items():
            cells[self._places[name]] = self._form.text(value)
        return self._form.line(cells)

    def _with_columns(self, names: list[str]) -> Table:
        """The table, with a column for each name. An output may first show late in a run."""
        table, notes = self._table, list(self.columns.notes.values())
        if table is not None and self._places.keys() >= set(names):
            return table
        wanted = [*self._places, *names]
        found = table.find(wanted) if table else {}
        new = [name for name in names if name not in found]
        if table is None or new:
            at = min(table.find(notes).values(), default=len(table.header)) if table else 0
            self._rewrite(table, at, sorted(new, key=notes.__contains__))
            table = Table(self.path, self.columns.is_name)
        self._table, self._places = table, table.find(wanted)
        return table

    def _rewrite(self, table: Table | None, at: int, new: list[str]) -> None:
        """Insert columns, by way of another file, so that a kill leaves the old one or the new."""
        form, sheet = self._form, table.sheet if table else None
        draft, header = self.path.with_name(f".{self.path.name}.new"), table.header if table else []
        try:
            with draft.open("wb") as file:
                file.write(form.mark + form.encoded(sheet.title if sheet else ""))
                file.write(form.line([*header[:at], *map(form.text, new), *header[at:]]))
                for _, cells in sheet.rows() if sheet else ():
                    if sheet and table and (sheet.ended or not table.cut_short):
                        file.write(form.line([*cells[:at], *[""] * len(new), *cells[at:]]))
                _sync(file)
            if self.path.exists():
                shutil.copymode(self.path, draft)
            draft.replace(self.path)
        finally:
            draft.unlink(missing_ok=True)

    def _add(self, table: Table, lines: bytes) -> None:
        """Write all the lines or none, after the last whole row."""
        sheet = table.sheet
        assert sheet is not None
        if table.cut_short:
            os.truncate(self.path, sheet.size_of_whole_lines())
        elif not sheet.ended:
            os.truncate(self.path, sheet.size_of_text())
            lines = self._form.encoded(self._form.line_end) + lines
        size = self.path.stat().st_size
        try:
            with self.path.open("ab") as file:
                file.write(lines)
                if time.monotonic() - self._synced >= SYNC_EVERY:
                    _sync(file)
                    self._synced = time.monotonic()
        except OSError:
            with suppress(OSError):
                os.truncate(self.path, size)
            raise
        table.cut_short, sheet.ended = False, True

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
    if isinstance(value, str):
        return BREAKS.sub(" ", value)
    return value if isinstance(value, int | float) else None


def _stamp(path: Path) -> tuple[int, ...]:
    """What changes when a file is saved; empty if there is none."""
    with suppress(FileNotFoundError):
        status = path.stat()
        return status.st_ino, status.st_size, status.st_mtime_ns
    return ()


def _sync(file: IO[bytes]) -> None:
    file.flush()
    os.fsync(file.fileno())
