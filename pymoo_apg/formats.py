"""Write tables and paragraphs as text, Markdown, LaTeX or HTML. Names stay text in each."""

from __future__ import annotations

import html
import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

# Paragraphs of plain text wrap at the width of the widest usual table.
_TEXT_WIDTH = 100

_LATEX_ESCAPES = str.maketrans(
    {
        **{special: "\\" + special for special in "&%$#_{}"},
        # After a row's \\, a bare [ or * would be read as its argument.
        **{special: "{" + special + "}" for special in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # The default font would curl these, and join a backtick to a ! or ? before it.
        '"': r"\texttt{\char34}",
        "`": r"\textasciigrave{}",
    }
)

# pdfLaTeX stops at a character that it has no font for. It has Greek only in formulas.
_LATEX_SYMBOLS = dict(
    zip(
        "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ≤≥≠≈∞∇",
        re.findall(
            r"\w+",
            "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho "
            "sigma tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi "
            "Psi Omega leq geq neq approx infty nabla",
        ),
        strict=True,
    )
)
_LATEX_TEXT = frozenset(
    "ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜÝßàáâãäåæçèéêëìíîïñòóôõöøùúûüýÿĆćČčĚěĞğıŁłŃńŐőŒœŘřŚśŞşŠšŰűŹźŻżŽž"
    "°±²³µ·×–—‘’“”…£€"
)


class Bold(str):
    """A cell that stands out."""


@dataclass(frozen=True)
class Table:
    """Rows of text, of which the first is the header, and the last `n_footer` are totals."""

    rows: Sequence[Sequence[str]]
    n_footer: int = 0

    def escaped(self, escape: Callable[[str], str], bold: str) -> list[list[str]]:
        return [
            [(bold if isinstance(cell, Bold) else "{}").format(escape(cell)) for cell in row]
            for row in self.rows
        ]


#: A table or a paragraph.
Block = Table | str


def as_text(blocks: Iterable[Block]) -> str:
    def table(rows: list[list[str]]) -> str:
        header, *body = _padded(rows)
        lines = [header, ["-" * len(cell) for cell in header], *body]
        return "\n".join("  ".join(line).rstrip() for line in lines)

    def paragraph(text: str) -> str:
        return textwrap.fill(text, _TEXT_WIDTH, break_on_hyphens=False, break_long_words=False)

    return _render(blocks, one_line, table, paragraph, "{} *")


def as_markdown(blocks: Iterable[Block]) -> str:
    def escape(text: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|~&$#]", r"\\\g<0>", one_line(text))

    def table(rows: list[list[str]]) -> str:
        header, *body = _padded(rows)
        lines = [header, ["-" * max(len(cell), 1) for cell in header], *body]
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)

    return _render(blocks, escape, table, str, "**{}**")


def as_latex(blocks: Iterable[Block]) -> str:
    def table(rows: list[list[str]]) -> str:
        header, *body = (" & ".join(row) + r" \\" for row in _padded(rows))
        begin = r"\noindent{\footnotesize\begin{tabular}{" + "l" * len(rows[0]) + "}"
        end = r"\end{tabular}}"
        return "\n".join([begin, r"\hline", header, r"\hline", *body, r"\hline", end])

    return _render(blocks, latex_text, table, str, r"\textbf{{{}}}")


def latex_text(text: str) -> str:
    """Return LaTeX that prints `text` as it is."""
    text = unicodedata.normalize("NFC", one_line(text)).translate(_LATEX_ESCAPES)
    text = re.sub(r"([-'])(?=\1)", r"\1{}", text)  # a pair would become a dash or a quote
    return "".join(map(_latex_character, text))


def _latex_character(char: str) -> str:
    if char.isascii() or char in _LATEX_TEXT:
        return char
    if char in _LATEX_SYMBOLS:
        return f"$\\{_LATEX_SYMBOLS[char]}$"
    # Only the engines that read Unicode, XeTeX and LuaTeX, have \Umathchar.
    return rf"\ifdefined\Umathchar{{{char}}}\else{{[U+{ord(char):04X}]}}\fi{{}}"


def as_html(blocks: Iterable[Block]) -> str:
    def escape(text: str) -> str:
        # Notebooks typeset what lies between two dollars, unless a tag comes between them.
        return html.escape(one_line(text)).replace("$", "<span>$</span>")

    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in cells) + "</tr>"

    def table(rows: list[list[str]]) -> str:
        body = "\n".join(row(cells, "td") for cells in rows[1:])
        return f"<table>\n<thead>{row(rows[0], 'th')}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"

    return _render(blocks, escape, table, "<p>{}</p>".format, "<b>{}</b>")


def _render(
    blocks: Iterable[Block],
    escape: Callable[[str], str],
    table: Callable[[list[list[str]]], str],
    paragraph: Callable[[str], str],
    bold: str,
) -> str:
    return "\n\n".join(
        table(block.escaped(escape, bold)) if isinstance(block, Table) else paragraph(escape(block))
        for block in blocks
    )


def _padded(rows: list[list[str]]) -> list[list[str]]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [[cell.ljust(width) for cell, width in zip(row, widths, strict=True)] for row in rows]


def one_line(text: str) -> str:
    """Replace line breaks and control characters, which would break a row or a terminal."""
    return "".join(char if char.isprintable() else " " for char in text).strip()


def saved(text: str, path: str | PathLike[str] | None) -> str:
    """Return `text`, and write it to `path` if there is one."""
    if path is not None:
        Path(path).write_text(text, encoding="utf-8", newline="\n")
    return text
