"""A text file with a table in it, in whatever form a person or a spreadsheet has saved it."""

from __future__ import annotations

import codecs
import csv
import io
import mmap
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from pymoo_apg.csv_text import as_cell
from pymoo_apg.records.splitting import OpenQuote, split_line, split_row

SEPARATORS = (",", ";", "\t", "|", " ")
LAST_HEADER_LINE = 50  # room for a title and the details of an export
LONGEST_HEADER = 5_000_000  # characters of a line down to the header: 500,000 names of variables
SURE_NAMES = 3  # a line with so many known names, above a row of numbers, is the header
NUMBER = re.compile(r"\s*[-+]?[.,]?\d")  # how one begins
# UTF-32's mark begins with UTF-16's, so it comes first.
MARKS = {
    "utf-32-le": codecs.BOM_UTF32_LE,
    "utf-32-be": codecs.BOM_UTF32_BE,
    "utf-16-le": codecs.BOM_UTF16_LE,
    "utf-16-be": codecs.BOM_UTF16_BE,
    "utf-8": codecs.BOM_UTF8,
}
WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # how .xlsx and .ods files begin, and .xls
CODE_PAGE = "cp1252"  # of bytes that are not UTF-8: what Excel saves as CSV in the West
NOT_UTF8 = re.compile("[\udc80-\udcff]+")  # as Python's "surrogateescape" marks them


def folded(text: str) -> str:
    """Without what a person would not count as a difference: case, blanks and Unicode's forms."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def escaped(text: str) -> bytes:
    """As a file in the code page holds it."""
    return text.encode(CODE_PAGE, "backslashreplace")


class Form(NamedTuple):
    """How a file writes its rows. The default is how a new one does."""

    encoding: str = "utf-8"
    mark: bytes = b""  # of the encoding, at the start of the file
    separator: str = ","
    line_end: str = "\n"
    decimal: str = "."

    def text(self, value: object) -> str:
        cell = str(as_cell(value))
        return cell.replace(".", self.decimal) if isinstance(value, float) else cell

    def line(self, cells: Iterable[str]) -> bytes:
        return self.encoded(self._joined(cells))

    def encoded(self, text: str) -> bytes:
        return text.encode(self.encoding, "backslashreplace")

    def raw(self, text: str) -> str:
        """The text as `Sheet` would give it with `raw`, if the file held it."""
        return self.encoded(text).decode(self._reading, "surrogateescape")

    def raw_line(self, cells: Iterable[str]) -> bytes:
        return self.raw_bytes(self._joined(cells))

    def raw_bytes(self, raw: str) -> bytes:
        return raw.encode(self._reading, "surrogateescape")

    @property
    def _reading(self) -> str:
        return "utf-8" if self.encoding == CODE_PAGE else self.encoding

    def _joined(self, cells: Iterable[str]) -> str:
        quoting: Any = csv.QUOTE_ALL if self.separator == " " else csv.QUOTE_MINIMAL
        # With these line ends, every version of Python quotes a cell that holds either character.
        style = {"delimiter": self.separator, "quoting": quoting, "lineterminator": "\r\n"}
        csv.writer(text := io.StringIO(), **style).writerow(cells)
        return text.getvalue().removesuffix("\r\n") + self.line_end


class _Split(NamedTuple):
    """One way to read a line as the header."""

    n_names: int = 0
    number: int = 0  # of the line
    separator: str = ","
    cells: tuple[str, ...] = ()
    comment: bool = False  # it begins with "# ", as NumPy's `savetxt` writes a header

    @property
    def merit(self) -> tuple[Any, ...]:
        several, usual = len(self.cells) > 1, -SEPARATORS.index(self.separator)
        # A journal is no comment: its first variable may be called "# of fins".
        comment = self.comment != ("format" in self.cells and self.separator != " ")
        return self.n_names, bool(self.cells), -self.number, several, usual, comment

    def stands_above(self, line: str) -> bool:
        cells = split_line(line, self.separator) if self.n_names >= SURE_NAMES else []
        return len(cells) == len(self.cells) and any(map(NUMBER.match, cells))


class Sheet:
    """Finds the form of the file and its header, and then gives its rows one at a time.

    The header is the early line with the most different cells that `is_name` accepts, or else the
    first. It is empty if the file is.

    Bytes that are not UTF-8 are read in Windows' Western code page. That may be the wrong one, so
    text that is to be written back is taken `raw`, which keeps those bytes.
    """

    def __init__(self, path: Path, is_name: Callable[[str], bool]) -> None:
        self.path = path
        self.encoding, self.mark = _encoding(path)
        self.in_code_page = False  # a line that has been read was not UTF-8
        self.ended = True  # the latest line that has been read had a line end
        self.line_end, self._split = "\n", _Split()
        self._find_header(is_name)
        _, self.header_line, self.separator, cells, _ = self._split
        self.header = list(cells)

    def _find_header(self, is_name: Callable[[str], bool]) -> None:
        lines = islice(self._lines(longest=LONGEST_HEADER), LAST_HEADER_LINE)
        for number, line in enumerate(lines, start=1):
            if len(line) >= LONGEST_HEADER and not self._split.n_names:
                raise ValueError(
                    f"{self.path}, line {number}: it has {LONGEST_HEADER:,} characters or more, "
                    "which is the limit for a header. Give a table with a line for each design."
                )
            # Rows may hold any text, such as a log that has more names than the header.
            if len(line) >= LONGEST_HEADER or self._split.stands_above(line):
                return
            for split in _splits(line, number, is_name):
                if split.merit > self._split.merit:
                    self._split, self.line_end = split, line[len(line.rstrip("\r\n")) :] or "\n"

    def take_header_for_a_row(self) -> None:
        self.header_line, self.header = self.header_line - 1, []

    def raw_head(self) -> tuple[str, list[str]]:
        """The text above the header, and the header's cells."""
        *title, line = islice(self._lines(raw=True), self.header_line)
        line = line.removeprefix("# ") if self._split.comment else line
        return "".join(title), split_line(line, self.separator)

    def rows(self, raw: bool = False) -> Iterator[tuple[int, list[str]]]:
        """The number of its line and the cells, for each row below the header that has any."""
        lines, number = islice(self._lines(raw), self.header_line, None), self.header_line + 1
        for line in lines:
            # A last line without an end may have been cut by a kill, even inside a quoted cell.
            if not self.ended:
                cells, n_lines = split_line(line, self.separator), 1
            else:
                try:
                    cells, n_lines = split_row(line, lines, self.separator)
                except OpenQuote:
                    raise ValueError(
                        f"{self.path}, line {number}: a quote is opened and not closed, which "
                        "would hide the rows below it. Close the quote or delete it."
                    ) from None
            if any(map(str.strip, cells)):
                yield number, cells
            number += n_lines

    def form(self, decimal: str) -> Form:
        """It is known once all rows have been read."""
        encoding = CODE_PAGE if self.in_code_page and not self.mark else self.encoding
        return Form(encoding, self.mark, self.separator, self.line_end, decimal)

    def size_of_whole_lines(self) -> int:
        """The bytes up to the last line end."""
        with self._bytes() as data:
            sizes = [len(self.mark)]
            for end in (char.encode(self.encoding) for char in "\r\n"):
                at = data.rfind(end)
                while at > 0 and at % len(end):  # halves of two wide characters
                    at = data.rfind(end, 0, at + len(end) - 1)
                sizes.append(at + len(end) if at >= 0 else 0)
        return max(sizes)

    def size_of_text(self) -> int:
        """The bytes before any half of a wide character, or the zeros that a loss of power left."""
        zero = "\0".encode(self.encoding)
        with self._bytes() as data:
            size = len(data) - len(data) % len(zero)
            while data[size - len(zero) : size] == zero:
                size -= len(zero)
        return size

    def _bytes(self) -> mmap.mmap:
        with self.path.open("rb") as file:
            return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)

    def _lines(self, raw: bool = False, longest: int = -1) -> Iterator[str]:
        errors = "surrogateescape" if self.encoding == "utf-8" else "replace"
        with self.path.open(encoding=self.encoding, errors=errors, newline="") as file:
            for line in iter(partial(file.readline, longest), ""):
                self.ended = line.endswith(("\n", "\r"))
                if not line.isascii():
                    line = line.removeprefix("\ufeff")
                    decoded, count = NOT_UTF8.subn(_from_code_page, line)
                    # A line that was cut short may end in the middle of a letter.
                    self.in_code_page |= count > 0 and self.ended
                    line = line if raw else decoded
                yield line.replace("\0", "")  # a loss of power leaves these


def _encoding(path: Path) -> tuple[str, bytes]:
    """The encoding, and the mark that names it."""
    with path.open("rb") as file:
        start = file.read(4)
    for encoding, mark in MARKS.items():
        if start.startswith(mark):
            return encoding, mark
    if start in WORKBOOKS or (b"\0" in start and any(start)):
        raise ValueError(f"{path} is a workbook, or is not UTF-8 text. Save it as CSV in UTF-8.")
    return "utf-8", b""


def _from_code_page(match: re.Match[str]) -> str:
    return match[0].encode("utf-8", "surrogateescape").decode(CODE_PAGE, "replace")


def _splits(line: str, number: int, is_name: Callable[[str], bool]) -> Iterator[_Split]:
    for text in dict.fromkeys([line, line.removeprefix("# ")] if line.strip() else []):
        for separator in (one for one in SEPARATORS if one == "," or one in text):
            cells = tuple(cell.strip() for cell in split_line(text, separator))
            yield _Split(sum(map(is_name, set(cells))), number, separator, cells, text != line)
