"""From the cells of a table to numbers and options, and back."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np

from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.csv_text import BREAKS, Option, unguarded
from pymoo_apg.descent.space import REAL, Array
from pymoo_apg.records.sheet import NUMBER, Form, escaped, folded

# What stands where there is no number: in tables, in spreadsheets of any language, and in the
# output of C on Windows and of Fortran.
MISSING = re.compile(
    r"|-+|n/?a|<na>|none|null|#.*|(err|erro|error|fehler):\s?\d+"
    r"|[-+]?(nan(\(\w*\)|q)?|1[.,]#[a-z]+\d*)|\*+"
)
# As spreadsheets write them in English, German, French, Spanish, Italian and Portuguese.
FLAGS = dict.fromkeys(("true", "wahr", "vrai", "verdadero", "vero", "verdadeiro"), 1.0)
FLAGS |= dict.fromkeys(("false", "falsch", "faux", "falso"), 0.0)
THOUSANDS = re.compile(r"^\s*[-+]?[1-9]\d{0,2}[.,]\d{3}\s*$", re.MULTILINE)
WHOLE = re.compile(r"^\s*[-+]?[1-9]\d*\s*$", re.MULTILINE)
ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")  # in the text of an object; it changes with each run


class BadCell(Exception):
    """Its message completes a sentence that begins with the name of the column."""

    def __init__(self, row: int, cell: Any, fault: str) -> None:
        super().__init__(f"is {cell!r}, {fault}")
        self.row = row


class Numbers:
    """Reads the columns of numbers of one table, and finds its decimal mark on the way."""

    def __init__(self, separator: str = ",") -> None:
        self.separator = separator
        self.marks: set[str] = set()
        self.decimal: set[str] = set()  # marks that have stood where none for thousands could
        self.doubtful = ""  # a cell such as 1,234, whose mark might group thousands
        # A column has both 1,500 and 800. As decimals, those would be 1,5 or 800,000.
        self.grouped = False

    @property
    def mark(self) -> str:
        return "," if "," in self.marks else "."

    @property
    def ambiguous(self) -> bool:
        """Whether a mark may group thousands. A file with semicolons has decimal commas."""
        if not self.doubtful:
            return False
        if len(self.marks) > 1:
            return True
        if self.mark in self.decimal:
            return False
        return self.grouped or (self.mark == ",") != (self.separator == ";")

    def read(self, cells: Sequence[Any]) -> Array:
        """NaN where a cell is empty."""
        try:
            numbers = np.fromiter(map(float, cells), float, len(cells))
        except (TypeError, ValueError):
            numbers = np.array([_number(row, cell) for row, cell in enumerate(cells)])
        try:
            text = "\n".join(cells)
        except TypeError:  # a data frame may mix numbers and text
            text = "\n".join(cell for cell in cells if isinstance(cell, str))
        self._note_marks(text)
        return numbers

    def _note_marks(self, text: str) -> None:
        self.marks.update(marks := [mark for mark in ",." if mark in text])
        if "," in text or self.separator != ",":
            doubtful, rest = THOUSANDS.findall(text), THOUSANDS.sub("", text)
            self.decimal.update(mark for mark in marks if mark in rest)
            self.doubtful = self.doubtful or "".join(doubtful[:1])
            padded = any(cell.strip().endswith("0") for cell in doubtful)
            self.grouped |= padded and bool(WHOLE.search(rest))


def _number(row: int, cell: Any) -> float:
    text = str(cell)
    with suppress(ValueError):
        return float(text.replace(",", "."))
    text = folded(text).replace("\N{MINUS SIGN}", "-")
    if MISSING.fullmatch(text):
        return np.nan
    try:
        return FLAGS[text] if text in FLAGS else float(text.replace(",", "."))
    except ValueError:
        fault = "which is no plain number. Save numbers without units or marks between thousands"
        raise BadCell(row, cell, fault) from None


def is_missing(cell: Any) -> bool:
    return bool(MISSING.fullmatch(folded(str(cell))))


def is_word(cell: Any) -> bool:
    """Whether it is text such as a unit, and not a number with or without one."""
    begins_as_number = NUMBER.match(str(cell)) and not str(cell).strip().startswith("1/")
    return as_numbers([cell]) is None and not begins_as_number


def as_numbers(cells: Sequence[Any]) -> Array | None:
    """None unless each cell is a number, or says that one is missing."""
    with suppress(BadCell):
        return Numbers().read(cells)
    return None


def as_written(cells: Sequence[Any]) -> Array:
    """A column of which nothing is known: as floats only if `text_of` gives each cell back."""
    with suppress(TypeError, ValueError):
        numbers = [np.nan if cell == "" else float(cell) for cell in cells]
        pairs = zip(cells, numbers, strict=True)
        if all(isinstance(cell, float) or cell == text_of(number) for cell, number in pairs):
            return np.array(numbers)
    return as_text(cells)


def text_of(value: Any) -> str:
    """The cell of an entry of `as_written`."""
    if isinstance(value, float):
        return "" if value != value else repr(float(value))
    return str(value)


def as_text(cells: Sequence[Any]) -> Array:
    """Equal texts share their memory."""
    texts = {cell: unguarded(cell.lstrip(" ")).strip() for cell in set(map(str, cells))}
    return np.array([texts[str(cell)] for cell in cells], dtype=object)


def literal(text: str, form: Form) -> str | None:
    """The `text` as a string of JSON, if a cell on one line of such a file could not keep it."""

    def fits(cell: str) -> bool:
        return not BREAKS.search(cell) and form.encoded(cell).decode(form.encoding) == cell

    if fits(text) and text == text.strip() and not text.startswith('"'):
        return None
    readable = json.dumps(text, ensure_ascii=False)
    return readable if fits(readable) else json.dumps(text)


def from_literal(cell: Any) -> Any:
    """The text that a `literal` stands for. Any other cell is returned as it is."""
    if isinstance(cell, str) and cell.startswith('"'):
        with suppress(ValueError):
            return json.loads(cell)
    return cell


class DesignCells:
    """The cells of designs, as the problem's user knows them, for the rows of an `Encoding`."""

    def __init__(self, encoding: Encoding) -> None:
        self.encoding = encoding
        self.labels = {j: _labels(options) for j, options in encoding.options.items()}

    def write(self, x: Array) -> list[Any]:
        cells, encoding = x.tolist(), self.encoding
        for j in np.flatnonzero(encoding.kind != REAL).tolist():
            cells[j] = whole = int(cells[j]) + encoding.origins.get(j, 0)
            if j in self.labels:
                cells[j] = Option(self.labels[j][whole])
            elif encoding.dtype == "bool":
                cells[j] = bool(whole)
        return cells

    def read(self, j: int, cells: Sequence[Any], numbers: Numbers) -> Array:
        """Variable `j` of each design."""
        if j in self.labels:
            return self._indices(j, cells)
        X = numbers.read(cells)
        if len(bad := np.flatnonzero(~np.isfinite(X))):
            raise BadCell(
                bad[0], cells[bad[0]], "but a variable needs a number. Mend or delete the row"
            )
        if origin := self.encoding.origins.get(j):  # too large for a float
            return np.array(
                [Decimal(str(cell).replace(",", ".")) - origin for cell in cells], float
            )
        return X + 0.0  # the sum clears -0.0

    def _indices(self, j: int, cells: Sequence[Any]) -> Array:
        labels, found = self.labels[j], {}
        texts = [_label(cell) for cell in cells]
        for text in dict.fromkeys(texts):
            if (index := _index(text, labels)) is None:
                fault = (
                    f"which is not one of its options, {', '.join(labels)}. Mend or delete the row"
                )
                raise BadCell(texts.index(text), text, fault)
            found[text] = index
        return np.array([found[text] for text in texts], dtype=float)


def _label(option: Any, text: Any = str) -> str:
    plain = option.item() if isinstance(option, np.generic) else option
    return BREAKS.sub(" ", ADDRESS.sub("", text(plain))).strip()


def _labels(options: list[Any]) -> list[str]:
    """A text of one line for each option, that tells it from the others."""
    labels = [_label(option) for option in options]
    for longer in (lambda i: _label(options[i], repr), lambda i: f"{_label(options[i])} #{i + 1}"):
        alike = Counter(labels)
        labels = [label if alike[label] == 1 else longer(i) for i, label in enumerate(labels)]
    return labels


def _index(text: str, labels: list[str]) -> int | None:
    """The one option that the `text` stands for, if need be after a spreadsheet has changed it."""

    def as_number(label: str) -> Any:
        with suppress(BadCell):
            return f"{_number(0, label):.9g}"  # a spreadsheet shows about so many digits
        return label

    for form in (str, escaped, folded, as_number):
        for cell in (unguarded(text), text):
            if len(rows := [i for i, label in enumerate(labels) if form(label) == form(cell)]) == 1:
                return rows[0]
    return None
