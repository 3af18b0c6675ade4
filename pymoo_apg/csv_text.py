"""CSV that a program reads back as it was written, and that a spreadsheet does not run."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence

# A spreadsheet evaluates such a cell even if it is quoted, and takes an apostrophe to mean text.
# Text that has apostrophes there already gets one more, so that a reader can always take one off.
FORMULA = re.compile(r"['\s]*[=+\-@]")
NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
BREAKS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")  # and other control characters


class Option(str):
    """The text of a choice. It may be a number with a sign, which is no formula."""


def as_csv(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    """Return CSV in which numbers keep every digit, NaN is empty and no text is a formula."""
    return "".join(csv_line(row) + "\n" for row in [header, *rows])


def csv_line(values: Iterable[object]) -> str:
    # With these line ends, every version of Python quotes a cell that holds either character.
    csv.writer(text := io.StringIO(), lineterminator="\r\n").writerow(map(as_cell, values))
    return text.getvalue().removesuffix("\r\n")


def column_names(names: Sequence[str]) -> list[str]:
    """On one line, and all different: repeats get the first free one of ``_2``, ``_3``, …"""
    names = [BREAKS.sub(" ", name).strip(" ") for name in names]
    taken, given, result = set(names), set(), []
    for name in names:
        own, number = name, 1
        while own in given or (number > 1 and own in taken):
            own = f"{name}_{(number := number + 1)}"
        given.add(own)
        result.append(own)
    return result


def numbered(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{j}" for j in range(1, count + 1)]


def unguarded(cell: str) -> str:
    """The text of a cell, without the apostrophe that kept it from being a formula."""
    return cell[1:] if cell.startswith("'") and FORMULA.match(cell) else cell


def as_cell(value: object) -> object:
    if isinstance(value, str):
        number = isinstance(value, Option) and NUMBER.fullmatch(value)
        return "'" + value if FORMULA.match(value) and not number else value
    if isinstance(value, float):
        return "" if math.isnan(value) else repr(float(value))
    return value
