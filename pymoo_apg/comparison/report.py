"""Lay a comparison out as tables and paragraphs. The wording is ASCII, for any terminal."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from pymoo_apg.comparison.ranking import SIGNIFICANCE, fewest_seeds
from pymoo_apg.comparison.records import Records
from pymoo_apg.comparison.scoring import MEASURES, Run, is_hv_estimated
from pymoo_apg.formats import Block, Table

# More columns of medians and quartiles than this do not fit a terminal or a page.
_ALGORITHMS_PER_TABLE = 3


def report(comparison: Records) -> Iterator[Block]:
    """Yield the whole report."""
    yield (
        f"{budget_in_words(comparison)} "
        f"Seeds: {len(comparison.seeds)}. Cells give the median (lower quartile, upper quartile). "
        "Higher is better for hypervolume, lower for the other indicators."
    )
    for problem in comparison.problems:
        reference = comparison.references[problem]
        size = f"{len(reference.F):,} points"
        yield f"Problem {problem}. Reference ({size}): {reference.description}."
        if reference.doubt:
            yield (
                f"Warning: this reference is uncertain, because {reference.doubt}. The indicators "
                "may be far from their true values, and a winner here must also win by IGD+. "
                "Give a larger budget, or a reference front."
            )
        groups = [comparison.select(problem, name) for name in comparison.algorithms]
        most_points = max(run.n_points for runs in groups for run in runs)
        if is_hv_estimated(reference.F.shape[1], most_points):
            yield "Its hypervolumes are estimates, to within about 1%: exact ones take too long."
        for first in range(0, len(comparison.algorithms), _ALGORITHMS_PER_TABLE):
            algorithms = comparison.algorithms[first : first + _ALGORITHMS_PER_TABLE]
            yield _measures(comparison, problem, algorithms)
        for algorithm in comparison.algorithms:
            notes = " ".join(_notes(comparison.select(problem, algorithm), comparison.budget))
            if notes:
                yield f"Note on {algorithm}: {notes}"
    if comparison.verdicts:
        yield from _verdicts(comparison)


def budget_in_words(comparison: Records) -> str:
    return f"Budget: {comparison.budget:,} evaluations a run; {charge_in_words(comparison)}."


def charge_in_words(comparison: Records) -> str:
    charge = comparison.jacobian_cost
    return f"a Jacobian costs {charge:g} more" if charge else "Jacobians are not charged"


def _measures(comparison: Records, problem: str, algorithms: Sequence[str]) -> Table:
    groups = [comparison.select(problem, name) for name in algorithms]
    found = [f"{sum(run.status == 'ok' for run in runs)} of {len(runs)}" for runs in groups]
    rows = [[problem, *algorithms], ["Runs with a front", *found]]
    shown_elsewhere = {"cost_to_rival"} | (set() if comparison.jacobian_cost else {"cost"})
    for measure, (label, style, *_) in MEASURES.items():
        summaries = [comparison.quartiles(measure, problem, name) for name in algorithms]
        if measure not in shown_elsewhere and not all(
            math.isnan(median) for _, median, _ in summaries
        ):
            rows.append([label, *(_summary(values, style) for values in summaries)])
    sources = [sorted({run.gradient for run in runs if run.status != "failed"}) for runs in groups]
    if any(map(any, sources)):
        rows.append(["Gradients", *(", ".join(names) or "n/a" for names in sources)])
    return Table(rows)


def _notes(runs: Sequence[Run], budget: int) -> Iterator[str]:
    """Yield what the table does not show about one algorithm on one problem."""
    most = max(run.cost for run in runs)
    if most > budget:
        yield f"Its last generation took it past the budget, to at most {most:,.0f}."
    seeds_by_fault: dict[str, list[str]] = {}
    for run in runs:
        if run.status != "ok":
            fault = f"failed with {run.message}" if run.message else "found nothing feasible"
            seeds_by_fault.setdefault(fault.removesuffix("."), []).append(str(run.seed))
    for fault, seeds in seeds_by_fault.items():
        yield f"Seed{'s' * (len(seeds) > 1)} {', '.join(seeds)} {fault}."


def _verdicts(comparison: Records) -> Iterator[Block]:
    first, verdicts = comparison.algorithms[0], comparison.verdicts
    yield (
        f"Head to head: a Mann-Whitney test of {first}'s final IGD against each rival's, with "
        f"Holm's correction; a winner needs p below {SIGNIFICANCE}. The last two columns give the "
        "median evaluations that each side needed to reach the other's median final IGD."
    )
    rows = [["Problem", "Rival", "Winner", "p", f"{first} needed", "Rival needed"]]
    for verdict in verdicts:
        no_winner = "not tested" if math.isnan(verdict.p_value) else "undecided"
        costs = [_number(cost, ",.0f") for cost in (verdict.cost_to_rival, verdict.rival_cost)]
        winner, p_value = verdict.winner or no_winner, _number(verdict.p_value, ".2g")
        rows.append([verdict.problem, verdict.rival, winner, p_value, *costs])
    yield Table(rows)
    needed = fewest_seeds(sum(not math.isnan(verdict.p_value) for verdict in verdicts))
    if len(comparison.seeds) < needed:
        yield f"Too few seeds for the test to name a winner: use at least {needed}."


def _summary(quartiles: tuple[float, float, float], style: str) -> str:
    lower, median, upper = (_number(value, style) for value in quartiles)
    return median if lower == upper else f"{median} ({lower}, {upper})"


def _number(value: float, style: str) -> str:
    if math.isnan(value):
        return "n/a"
    return "never" if math.isinf(value) else format(value, style).removesuffix(".")
