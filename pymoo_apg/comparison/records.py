"""The runs and verdicts of a comparison, and ways to look them up."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from pymoo_apg.comparison.ranking import Verdict
from pymoo_apg.comparison.reference import Reference
from pymoo_apg.comparison.scoring import MEASURES, Groups, Run, grouped, losses, quartiles


@dataclass(frozen=True, eq=False, repr=False)
class Records:
    """All that a report is made from. `Comparison` describes the attributes."""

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
        if (problem, algorithm) not in self._groups:
            _check_among("problem", problem, self.problems)
            _check_among("algorithm", algorithm, self.algorithms)
        return list(self._groups.get((problem, algorithm), ()))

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

    @cached_property
    def _groups(self) -> Groups:
        return grouped(self.runs)

    def _median_losses(self, measure: str) -> dict[str, list[float]]:
        """For each problem that has the measure, each algorithm's median, or else infinity."""
        _check_among("measure", measure, MEASURES)
        found = {}
        for problem in self.problems:
            groups = [self.select(problem, name) for name in self.algorithms]
            if not all(math.isnan(getattr(run, measure)) for runs in groups for run in runs):
                found[problem] = [
                    quartiles(losses(runs, measure) or [math.inf])[1] for runs in groups
                ]
        if not found:
            raise ValueError(f"No run has a value of {measure}. The report says what was found.")
        return found


def _check_among(setting: str, value: str, allowed: Iterable[str]) -> None:
    if value not in allowed:
        raise ValueError(f"{setting} must be one of {list(allowed)}, got {value!r}.")
