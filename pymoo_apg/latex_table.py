"""A table of results as LaTeX floats that fit the page, with no extra package."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from itertools import product
from math import ceil

from pymoo_apg.formats import Bold, Table, latex_text, one_line

# What fits the text block of LaTeX's article class, which is among the smallest in use.
_MOST_COLUMNS, _MOST_ROWS = 8, 16
_MOST_COLUMNS_IN_LARGER_TYPE = 5

_NAMES_SHARE = 0.15  # of the line, for the first column; with few columns it gets one like theirs
_FILLED = 0.96  # of a column; the rest is the gap between two names
_LETTERS_PER_LINE = 70  # few, since names are often in capitals


def as_latex_floats(table: Table, caption: str, label: str, notes: str) -> str:
    """Return one float, or several if the table is too large for a page.

    Each cell of the body is a number, perhaps a mark, and details that go on lines of their own.
    """
    header, *rows = table.rows
    body, footer = rows[: len(rows) - table.n_footer], rows[len(rows) - table.n_footer :]
    pieces = product(
        _even_parts(len(header) - 1, _MOST_COLUMNS), _even_parts(len(body), _MOST_ROWS)
    )
    floats = []
    for number, (columns, lines) in enumerate(pieces, start=1):
        is_end = lines.stop >= len(body)
        parts = ([header], body[lines], footer if is_end else [])
        cut = [[[row[0], *row[1:][columns]] for row in part] for part in parts]
        title = latex_text(caption) if number == 1 else rf"Table~\ref{{{label}}}, continued."
        floats += [
            r"\begin{table}[htbp]",
            rf"\caption{{{title}}}",
            rf"\label{{{label if number == 1 else f'{label}-{number}'}}}",
            *_tabular(*cut),
            *[rf"\par\smallskip {latex_text(notes)}"] * bool(notes and is_end),
            r"\end{table}",
        ]
    return "\n".join(floats) + "\n"


def _even_parts(count: int, most: int) -> list[slice]:
    size = ceil(count / ceil(count / most))
    return [slice(start, start + size) for start in range(0, count, size)]


def _tabular(header: list[list[str]], body: list[list[str]], footer: list[list[str]]) -> list[str]:
    n_columns = len(header[0]) - 1
    first = max(_NAMES_SHARE, 1 / (n_columns + 1))

    def name(text: str) -> str:
        return _wrapped(text, first, "raggedright")

    def heading(text: str) -> str:
        return _wrapped(text, (1 - first) / n_columns, "centering")

    def line(cells: Sequence[str], end: str = "") -> str:
        return " & ".join(cells) + r" \\" + end

    rule = r"\noalign{\smallskip}\hline\noalign{\smallskip}"
    size = "footnotesize" if n_columns <= _MOST_COLUMNS_IN_LARGER_TYPE else "scriptsize"
    return [
        rf"\smallskip\{size}\setlength{{\tabcolsep}}{{0pt}}",
        rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}l{'c' * n_columns}}}",
        rule,
        *(line([name(row[0]), *map(heading, row[1:])]) for row in header),
        rule,
        *(line([name(row[0]), *map(_result, row[1:])], r"\noalign{\vskip2pt}") for row in body),
        rule,
        *(line([_with_marks(row[0]), *map(latex_text, row[1:])]) for row in footer),
        *[rule] * bool(footer),
        r"\end{tabular*}",
    ]


def _result(cell: str) -> str:
    value, *details = re.split(r" (?=[(\[])", cell)
    number, _, mark = value.partition(" ")
    number = rf"\textbf{{{latex_text(number)}}}" if isinstance(cell, Bold) else latex_text(number)
    lines = [number + r"\," * bool(mark) + _with_marks(mark), *map(latex_text, details)]
    return r"\begin{tabular}[t]{@{}c@{}}" + r"\\".join(lines) + r"\end{tabular}"


def _with_marks(text: str) -> str:
    return re.sub(r"[-+=]", r"$\g<0>$", latex_text(text))


def _wrapped(text: str, share: float, alignment: str) -> str:
    width = _FILLED * share
    return rf"\parbox[t]{{{width:.3f}\linewidth}}{{\{alignment} {_breakable(text, width)}\strut}}"


def _breakable(text: str, width: float) -> str:
    """TeX does not break a long word by itself, and it would run into the next column."""
    words = unicodedata.normalize("NFC", one_line(text)).split()
    return " ".join(
        latex_text(word) if _fits(word, width) else r"\-".join(map(latex_text, word))
        for word in words
    )


def _fits(word: str, width: float) -> bool:
    """TeX can break a word after a hyphen."""
    return max(map(len, word.split("-"))) <= width * _LETTERS_PER_LINE
