"""The result of a comparison."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike

import numpy as np

from pymoo_apg import formats
from pymoo_apg.comparison.friedman import RankTest, rank_test
from pymoo_apg.comparison.records import Records
from pymoo_apg.comparison.report import report
from pymoo_apg.comparison.scoring import MEASURES
from pymoo_apg.comparison.summary import Summary
from pymoo_apg.csv_text import as_csv


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Records):
    """What `compare` returns. It prints as tables, in a terminal or a notebook.

    Attributes
    ----------
    problems, algorithms : list of str
        The names, in the order given.
    seeds : list of int
    budget : int
    jacobian_cost : float
    runs : list of Run
        By problem, then algorithm, then seed.
    references : dict of str to Reference
        By problem.
    verdicts : list of Verdict
        The first algorithm against each other one, on each problem.
    """

    def summary(self, measure: str = "igd") -> Summary:
        """Return the table of problems by algorithms, with marks of significance and mean ranks."""
        return Summary(self, measure)

    def ranks(self, measure: str = "igd") -> dict[str, float]:
        """Return each algorithm's mean rank over the problems, by its medians; 1 is best."""
        return self.friedman(measure).ranks

    def friedman(self, measure: str = "igd") -> RankTest:
        """Return Friedman's test of those ranks, with Nemenyi's post-hoc test."""
        return rank_test(self.algorithms, np.array(list(self._median_losses(measure).values())))

    def to_csv(self, path: str | PathLike[str] | None = None) -> str:
        """Return CSV with a row for each run, and write it to `path` if one is given."""
        labels, remarks = ("problem", "algorithm", "seed", "status"), ("gradient", "message")
        columns = (*labels, *MEASURES, *remarks)
        settings = ("budget", "jacobian_cost", "reference", "reference_doubt")
        rows = (
            [
                *(getattr(run, column) for column in columns),
                *(self.budget, self.jacobian_cost, self.references[run.problem].source),
                self.references[run.problem].doubt,
            ]
            for run in self.runs
        )
        rows = ([formats.one_line(v) if isinstance(v, str) else v for v in row] for row in rows)
        return formats.saved(as_csv([*columns, *settings], rows), path)

    def to_markdown(self, path: str | PathLike[str] | None = None) -> str:
        """Return the report as Markdown, and write it to `path` if one is given."""
        return formats.saved(formats.as_markdown(report(self)) + "\n", path)

    def to_latex(self, path: str | PathLike[str] | None = None) -> str:
        """Return the report as LaTeX that needs no package, and write it to `path` if given."""
        return formats.saved(formats.as_latex(report(self)) + "\n", path)

    def __repr__(self) -> str:
        return formats.as_text(report(self))

    def _repr_html_(self) -> str:
        return formats.as_html(report(self))
