"""A text file with a table in it, in whatever form a person or a spreadsheet has saved it."""

from __future__ import annotations

import codecs
import csv
import io
import mmap
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from pymoo_apg.csv_text import as_cell

SEPARATORS = (",", ";", "\t", "|", " ")
LAST_HEADER_LINE = 50  # room for a title and the details of an export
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
        quoting: Any = csv.QUOTE_ALL if self.separator == " " else csv.QUOTE_MINIMAL
        # With these line ends, every version of Python quotes a cell that holds either character.
        style = {"delimiter": self.separator, "quoting": quoting, "lineterminator": "\r\n"}
        csv.writer(text := io.StringIO(), **style).writerow(cells)
        return self.encoded(text.getvalue().removesuffix("\r\n") + self.line_end)

    def encoded(self, text: str) -> bytes:
        return text.encode(self.encoding, "backslashreplace")


class Sheet:
    """Finds the form of the file and its header, and then gives its rows one at a time.

    The header is the early line with the most cells that `is_name` accepts, or else the first. It
    is empty if the file is.
    """

    def __init__(self, path: Path, is_name: Callable[[str], bool]) -> None:
        self.path = path
        self.encoding, self.mark = _encoding(path)
        self.in_code_page = False  # a line that has been read was not UTF-8
        self.ended = True  # the latest line that has been read had a line end
        lines = list(islice(self._lines(), LAST_HEADER_LINE))
        splits = [
            (number, separator, _header_cells(line, separator))
            for number, line in enumerate(lines, start=1)
            for separator in SEPARATORS
            if line.strip()
        ]

        def merit(split: tuple[int, str, list[str]]) -> tuple[int, int, bool, int]:
            number, separator, cells = split
            return sum(map(is_name, cells)), -number, len(cells) > 1, -SEPARATORS.index(separator)

        self.header_line, self.separator, self.header = max(splits, key=merit, default=(0, ",", []))
        ends = re.search(r"\r\n|\r|\n", lines[self.header_line - 1]) if self.header else None
        self.line_end = ends[0] if ends else "\n"
        self.title = "".join(lines[: max(self.header_line - 1, 0)])

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """The number of its line and the cells, for each row below the header that has any."""
        lines = islice(self._lines(), self.header_line, None)
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        number = self.header_line + 1
        try:
            for cells in reader:
                if any(map(str.strip, cells)):
                    yield number, cells
                number = self.header_line + reader.line_num + 1
        except csv.Error as error:
            raise ValueError(
                f"{self.path}, line {number}: the row has no end ({error}). Close its quotes."
            ) from error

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

    def _lines(self) -> Iterator[str]:
        errors = "surrogateescape" if self.encoding == "utf-8" else "replace"
        with self.path.open(encoding=self.encoding, errors=errors, newline="") as file:
            for line in file:
                self.ended = line.endswith(("\n", "\r"))
                if not line.isascii():
                    line, count = NOT_UTF8.subn(_from_code_page, line.removeprefix("\ufeff"))
                    # A line that was cut short may end in the middle of a letter.
                    self.in_code_page |= count > 0 and self.ended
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


def _header_cells(line: str, separator: str) -> list[str]:
    """NumPy's `savetxt` writes the header as a comment."""
    try:
        reader = csv.reader([line.removeprefix("# ")], delimiter=separator, skipinitialspace=True)
        return [cell.strip() for cell in next(reader, [])]
    except csv.Error:  # no header has a cell of that length
        return []
