"""From the cells of a table to numbers and options, and back."""

from __future__ import annotations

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
from pymoo_apg.records.sheet import CODE_PAGE, folded

# What programs write where there is no number. The errors of spreadsheets begin with "#".
MISSING = re.compile(r"|n/?a|<na>|none|null|#.*[!?a]")
# As spreadsheets write them in English, German, French, Spanish, Italian and Portuguese.
FLAGS = dict.fromkeys(("true", "wahr", "vrai", "verdadero", "vero", "verdadeiro"), 1.0)
FLAGS |= dict.fromkeys(("false", "falsch", "faux", "falso"), 0.0)
THOUSANDS = re.compile(r"^\s*[-+]?[1-9]\d{0,2}[.,]\d{3}\s*$", re.MULTILINE)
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
        self.sure_of_commas = separator == ";"  # that they are decimal marks
        self.doubtful = ""  # a cell such as 1,234, whose mark might group thousands

    @property
    def mark(self) -> str:
        return "," if "," in self.marks else "."

    @property
    def ambiguous(self) -> bool:
        sure = self.marks != {",", "."} and (self.mark == "." or self.sure_of_commas)
        return bool(self.doubtful) and not sure

    def read(self, cells: Sequence[Any]) -> Array:
        """NaN where a cell is empty."""
        try:
            numbers = np.fromiter(map(float, cells), float, len(cells))
        except (TypeError, ValueError):
            numbers = np.array([_number(row, cell) for row, cell in enumerate(cells)])
        if cells and isinstance(cells[0], str):
            self._note_marks("\n".join(map(str, cells)))
        return numbers

    def _note_marks(self, text: str) -> None:
        self.marks.update(mark for mark in ",." if mark in text)
        if "," in text or self.separator != ",":
            self.doubtful = self.doubtful or (found[0] if (found := THOUSANDS.search(text)) else "")
            self.sure_of_commas = self.sure_of_commas or "," in THOUSANDS.sub("", text)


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


def numbers_or_text(cells: Sequence[Any]) -> Array:
    """A column of which nothing is known. Equal texts share their memory."""
    with suppress(BadCell):
        return Numbers().read(cells)
    return as_text(cells)


def as_text(cells: Sequence[Any]) -> Array:
    texts = {cell: unguarded(cell).strip() for cell in set(map(str, cells))}
    return np.array([texts[str(cell)] for cell in cells], dtype=object)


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

    def escaped(label: str) -> bytes:
        return label.encode(CODE_PAGE, "backslashreplace")

    for form in (str, escaped, folded, as_number):
        for cell in (unguarded(text), text):
            if len(rows := [i for i, label in enumerate(labels) if form(label) == form(cell)]) == 1:
                return rows[0]
    return None
