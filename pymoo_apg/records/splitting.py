"""From lines of text to the cells of rows. A quote that is left open swallows no row."""

from __future__ import annotations

import csv
import threading
from collections.abc import Iterator

LONGEST_CELL = 2**31 - 1  # characters; the usual limit of `csv` is shorter than a solver's log
_limit_lock = threading.Lock()  # that limit is one for the whole process


class OpenQuote(ValueError):
    """A quoted cell has no end, or runs on through other rows."""


def split_line(line: str, separator: str) -> list[str]:
    """The cells of one line, whether or not its quotes are closed."""
    if '"' in line or separator == " ":
        return _parsed(iter([line]), separator, strict=False)
    return line.rstrip("\r\n").split(separator)


def split_row(line: str, following: Iterator[str], separator: str) -> tuple[list[str], int]:
    """The cells of the row that begins with `line`, and how many lines it has.

    A quoted cell may go on in the `following` lines, unless those look like rows themselves.
    """
    if '"' not in line:
        return split_line(line, separator), 1
    taken = [line]

    def lines() -> Iterator[str]:
        yield line
        for other in following:
            taken.append(other)
            yield other
        raise OpenQuote

    cells = _parsed(lines(), separator, strict=False)
    if len(taken) > 1:
        try:
            _parsed(iter(taken), separator, strict=True)
        except csv.Error:
            raise OpenQuote from None
        # Two stray quotes in one column make one well-formed cell of all the rows between them.
        if sum(one.count(separator) >= len(cells) - 1 > 0 for one in taken) > 1:
            raise OpenQuote
    return cells, len(taken)


def _parsed(lines: Iterator[str], separator: str, strict: bool) -> list[str]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)
    with _limit_lock:
        usual = csv.field_size_limit(LONGEST_CELL)
        try:
            return next(reader, [])
        finally:
            csv.field_size_limit(usual)
