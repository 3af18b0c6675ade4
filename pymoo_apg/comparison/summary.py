"""The table that a paper shows: one measure, for all problems and algorithms."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from os import PathLike
from typing import NamedTuple

import numpy as np

from pymoo_apg import formats
from pymoo_apg.comparison.friedman import rank_rows, rank_test
from pymoo_apg.comparison.ranking import SIGNIFICANCE, fewest_seeds, head_to_head
from pymoo_apg.comparison.records import Records
from pymoo_apg.comparison.report import budget_in_words
from pymoo_apg.comparison.scoring import MEASURES, losses, quartiles
from pymoo_apg.csv_text import as_csv, column_names
from pymoo_apg.formats import Block, Bold, Table
from pymoo_apg.latex_table import as_latex_floats

_MARKS = {"better": "+", "worse": "-", "undecided": "="}


class _Cell(NamedTuple):
    median: float
    lower: float
    upper: float
    rank: float
    n_fronts: int
    verdict: str  # against the first algorithm; empty if it was not tested
    p_value: float


class Summary:
    """Problems by algorithms for one measure. `Comparison.summary` makes it.

    It prints as a table, in a terminal or a notebook.
    """

    def __init__(self, records: Records, measure: str) -> None:
        medians = records._median_losses(measure)
        table = np.array(list(medians.values()))
        self._records, self._measure = records, measure
        self._test = rank_test(records.algorithms, table)
        tests = head_to_head(records._groups, records.references, measure)
        self._rows: dict[str, list[_Cell]] = {}
        for problem, ranks in zip(medians, rank_rows(table).tolist(), strict=True):
            self._rows[problem] = [
                self._cell(problem, name, rank, *tests.get((problem, name), (math.nan, None)))
                for name, rank in zip(records.algorithms, ranks, strict=True)
            ]

    def to_markdown(self, path: str | PathLike[str] | None = None) -> str:
        """Return the table and its legend as Markdown, and write them to `path` if one is given."""
        return formats.saved(formats.as_markdown(self._blocks("in bold")) + "\n", path)

    def to_latex(
        self,
        path: str | PathLike[str] | None = None,
        *,
        caption: str | None = None,
        label: str | None = None,
    ) -> str:
        """Return a LaTeX ``table`` that needs no package, and write it to `path` if one is given.

        The `caption` is plain text, and by default the legend. The `label` is by default
        ``tab:igd``, or likewise for another measure.
        """
        label = f"tab:{self._measure}" if label is None else label
        if not re.fullmatch(r"[\w:./-]+", label, re.ASCII):
            raise ValueError(f"label may hold only letters, digits and : . / _ -, got {label!r}.")
        caption = self._legend("in bold") if caption is None else caption
        notes = " ".join(self._notes())
        return formats.saved(as_latex_floats(self._table(), caption, label, notes), path)

    def to_csv(self, path: str | PathLike[str] | None = None) -> str:
        """Return CSV with a row for each problem, and write it to `path` if one is given."""
        names = self._records.algorithms
        details = _Cell._fields[1:]
        header = ["problem", *names, *(f"{name}: {one}" for name in names for one in details)]
        rows = (
            [formats.one_line(problem), *(cell.median for cell in cells)]
            + [value for cell in cells for value in cell[1:]]
            for problem, cells in self._rows.items()
        )
        return formats.saved(as_csv(column_names([*map(formats.one_line, header)]), rows), path)

    def __repr__(self) -> str:
        return formats.as_text(self._blocks("starred"))

    def _repr_html_(self) -> str:
        return formats.as_html(self._blocks("in bold"))

    def _cell(self, problem: str, name: str, rank: float, p: float, winner: str | None) -> _Cell:
        runs, sign = self._records.select(problem, name), MEASURES[self._measure].sign
        lower, median, upper = (
            sign * q + 0.0 for q in quartiles(losses(runs, self._measure))[::sign]
        )
        decided = "undecided" if winner is None else "better" if winner == name else "worse"
        n_fronts = sum(run.status == "ok" for run in runs)
        return _Cell(median, lower, upper, rank, n_fronts, "" if math.isnan(p) else decided, p)

    def _blocks(self, best: str) -> Iterator[Block]:
        yield self._legend(best)
        yield self._table()
        if notes := " ".join(self._notes()):
            yield notes

    def _table(self) -> Table:
        names = self._records.algorithms
        rows = [["Problem", *names]]
        for problem, cells in self._rows.items():
            ranks = {cell.rank for cell in cells}
            best = min(ranks) if len(ranks) > 1 else None  # where all tie, none stands out
            rows.append([problem, *(self._text(cell, cell.rank == best) for cell in cells)])
        footer = [["Mean rank", *(f"{self._test.ranks[name]:.2f}" for name in names)]]
        if len(names) > 1:
            columns = list(zip(*self._rows.values(), strict=True))[1:]
            verdicts = [[cell.verdict for cell in column] for column in columns]
            counts = ["/".join(str(column.count(one)) for one in _MARKS) for column in verdicts]
            footer.insert(0, ["/".join(_MARKS.values()), "", *counts])
        return Table(rows + footer, n_footer=len(footer))

    def _text(self, cell: _Cell, is_best: bool) -> str:
        style, n_seeds = MEASURES[self._measure].brief_style, len(self._records.seeds)
        words = [_number(cell.median, style), _MARKS.get(cell.verdict, "")]
        if math.isfinite(spread := cell.upper - cell.lower):
            words.append(f"({_number(spread, '.1e' if style[-1] == 'e' else style)})")
        if cell.n_fronts < n_seeds:
            words.append(f"[{cell.n_fronts}/{n_seeds}]")
        text = " ".join(filter(None, words))
        return Bold(text) if is_best and math.isfinite(cell.median) else text

    def _legend(self, best: str) -> str:
        records, measure = self._records, MEASURES[self._measure]
        n_seeds = len(records.seeds)
        legend = (
            f"{measure.label} ({'lower' if measure.sign > 0 else 'higher'} is better): the median "
            f"of {n_seeds} seed{'s' * (n_seeds > 1)}, with the interquartile range in parentheses. "
            f"The best is {best}. {budget_in_words(records)}"
        )
        if len(records.algorithms) > 1:
            legend += (
                f" The marks say that an algorithm is better (+) or worse (-) than "
                f"{records.algorithms[0]}, or that this is undecided (=), by Mann-Whitney tests "
                f"at the level {SIGNIFICANCE} with Holm's correction over the whole table."
            )
        return legend

    def _notes(self) -> Iterator[str]:
        records, test = self._records, self._test
        cells = [cell for row in self._rows.values() for cell in row]
        if not math.isnan(test.p_value):
            yield f"For a difference between the ranks, {test.method} gives p = {test.p_value:.2g}."
        if test.p_value < SIGNIFICANCE and len(test.ranks) > 2:
            yield (
                "By Nemenyi's test, two mean ranks differ if they are more than "
                f"{test.critical_difference:.2f} apart."
            )
        if any(cell.n_fronts < len(records.seeds) for cell in cells):
            yield (
                "Square brackets count the runs that found a front. A run that found nothing "
                "feasible counts as the worst, and one that raised an error is left out. An "
                "algorithm without a median (n/a) ranks last."
            )
        if len(records.seeds) < (needed := fewest_seeds(sum(bool(cell.verdict) for cell in cells))):
            yield f"Too few seeds for any difference to be significant: use at least {needed}."
        if left_out := [problem for problem in records.problems if problem not in self._rows]:
            yield f"No run has this measure on {', '.join(left_out)}."
        if MEASURES[self._measure].needs_reference:
            yield from self._reference_notes()

    def _reference_notes(self) -> Iterator[str]:
        references = {problem: self._records.references[problem] for problem in self._rows}
        if united := [name for name, one in references.items() if one.source == "union"]:
            yield f"The reference front is made from the runs themselves on {', '.join(united)}."
        if doubtful := [name for name, one in references.items() if one.doubt]:
            yield f"On {', '.join(doubtful)} it is uncertain, and so are the values."


def _number(value: float, style: str) -> str:
    """Exponents have no padding, so that eight columns fit a page."""
    return (
        re.sub(r"e\+?(-?)0?(?=\d)", r"e\1", format(value, style)) if math.isfinite(value) else "n/a"
    )
