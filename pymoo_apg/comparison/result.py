"""The result of a comparison."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from pymoo_apg.comparison import formats
from pymoo_apg.comparison.ranking import Verdict
from pymoo_apg.comparison.reference import Reference
from pymoo_apg.comparison.report import report
from pymoo_apg.comparison.scoring import MEASURES, Run, quartiles


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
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

    problems: list[str]
    algorithms: list[str]
    seeds: list[int]
    budget: int
    jacobian_cost: float
    runs: list[Run]
    references: dict[str, Reference]
    verdicts: list[Verdict]

    def select(self, problem: str, algorithm: str) -> list[Run]:
        """Return the runs of one algorithm on one problem."""
        _check_among("problem", problem, self.problems)
        _check_among("algorithm", algorithm, self.algorithms)
        return [run for run in self.runs if (run.problem, run.algorithm) == (problem, algorithm)]

    def quartiles(self, measure: str, problem: str, algorithm: str) -> tuple[float, float, float]:
        """Return the lower quartile, median and upper quartile of a numeric attribute of `Run`.

        Failed runs are left out, as are runs for which the measure is NaN.
        """
        _check_among("measure", measure, MEASURES)
        runs = self.select(problem, algorithm)
        return quartiles(getattr(run, measure) for run in runs if run.status != "failed")

    def median_run(self, problem: str, algorithm: str) -> Run:
        """Return the run with the median IGD, the worse of two, or the first if none has an IGD."""
        runs = self.select(problem, algorithm)
        scored = sorted((run for run in runs if not math.isnan(run.igd)), key=lambda run: run.igd)
        return scored[len(scored) // 2] if scored else runs[0]

    def to_csv(self, path: str | PathLike[str] | None = None) -> str:
        """Return a row a run as CSV, and write it to `path` if one is given."""
        labels, remarks = ("problem", "algorithm", "seed", "status"), ("gradient", "message")
        columns = (*labels, *MEASURES, *remarks)
        settings = ("budget", "jacobian_cost", "reference")
        rows = (
            [
                *(getattr(run, column) for column in columns),
                *(self.budget, self.jacobian_cost, self.references[run.problem].source),
            ]
            for run in self.runs
        )
        return _saved(formats.as_csv([*columns, *settings], rows), path)

    def to_markdown(self, path: str | PathLike[str] | None = None) -> str:
        """Return the report as Markdown, and write it to `path` if one is given."""
        return _saved(formats.as_markdown(report(self)) + "\n", path)

    def to_latex(self, path: str | PathLike[str] | None = None) -> str:
        """Return the report as LaTeX that needs no package, and write it to `path` if given."""
        return _saved(formats.as_latex(report(self)) + "\n", path)

    def __repr__(self) -> str:
        return formats.as_text(report(self))

    def _repr_html_(self) -> str:
        return formats.as_html(report(self))


def _check_among(setting: str, value: str, allowed: Sequence[str]) -> None:
    if value not in allowed:
        raise ValueError(f"{setting} must be one of {list(allowed)}, got {value!r}.")


def _saved(text: str, path: str | PathLike[str] | None) -> str:
    if path is not None:
        Path(path).write_text(text, encoding="utf-8", newline="\n")
    return text
