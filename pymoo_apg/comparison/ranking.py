"""Decide, for each problem and rival, whether the first algorithm is better."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import comb

import numpy as np

from pymoo_apg.comparison.reference import Reference
from pymoo_apg.comparison.scoring import Groups, Run, grouped, losses, median_igd, quartiles

#: The chance, over a whole comparison, of naming a winner where there is none.
SIGNIFICANCE = 0.05

# The most runs, of both sides together, for an exact test. More take seconds, and then overflow.
_MOST_EXACT = 600


@dataclass(frozen=True)
class Verdict:
    """The first algorithm against one rival on one problem.

    Attributes
    ----------
    problem, algorithm, rival : str
    p_value : float
        Of a two-sided Mann-Whitney test on final IGD, with Holm's correction over all the
        comparison's verdicts. NaN if every run of either side failed. If the reference is in doubt,
        the test is also made on IGD+, and the less favourable outcome counts.
    winner : str or None
        The side with the lower IGD if `p_value` is below 0.05.
    cost_to_rival : float
        The median cost at which `algorithm` reached the rival's median final IGD; infinite if
        at least half its runs never did.
    rival_cost : float
        The same with the sides exchanged.
    """

    problem: str
    algorithm: str
    rival: str
    p_value: float
    winner: str | None
    cost_to_rival: float
    rival_cost: float


def judge(runs: Sequence[Run], references: Mapping[str, Reference]) -> list[Verdict]:
    """Test the first algorithm's IGD against each other one's, on each problem."""
    groups, first = grouped(runs), runs[0].algorithm
    return [
        Verdict(
            problem=problem,
            algorithm=first,
            rival=rival,
            p_value=p_value,
            winner=winner,
            cost_to_rival=_cost_to_match(groups[problem, first], groups[problem, rival]),
            rival_cost=_cost_to_match(groups[problem, rival], groups[problem, first]),
        )
        for (problem, rival), (p_value, winner) in head_to_head(groups, references, "igd").items()
    ]


def head_to_head(
    groups: Groups, references: Mapping[str, Reference], measure: str
) -> dict[tuple[str, str], tuple[float, str | None]]:
    """For each problem and rival of the first algorithm, the corrected p-value and any winner."""
    _, first = next(iter(groups))
    tests = {
        (problem, rival): _test(groups[problem, first], theirs, references[problem], measure)
        for (problem, rival), theirs in groups.items()
        if rival != first
    }
    corrected = holm(np.array([p_value for p_value, _ in tests.values()])).tolist()
    return {
        key: (p_value, leader if p_value < SIGNIFICANCE else None)
        for (key, (_, leader)), p_value in zip(tests.items(), corrected, strict=True)
    }


def holm(p_values: np.ndarray) -> np.ndarray:
    """Return Holm's step-down correction of the p-values. NaN is kept and not counted."""
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    corrected = np.full(len(p_values), np.nan)
    corrected[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(corrected, 1.0)


def fewest_seeds(n_tests: int) -> int:
    """Return the fewest seeds with which any outcome can be significant among `n_tests`."""
    n_seeds = 1
    while n_tests * 2 / comb(2 * n_seeds, n_seeds) >= SIGNIFICANCE:
        n_seeds += 1
    return n_seeds


def _test(
    ours: Sequence[Run], theirs: Sequence[Run], reference: Reference, measure: str
) -> tuple[float, str | None]:
    p_value, leader = _rank_test(ours, theirs, measure)
    if measure == "igd" and reference.doubt and leader:
        # IGD rewards nearness even to a poor part of the reference. IGD+ never punishes a run for
        # being better than the reference, so a winner must win by both.
        second_p, second_leader = _rank_test(ours, theirs, "igd_plus")
        return (max(p_value, second_p), leader) if second_leader == leader else (1.0, None)
    return p_value, leader


def _rank_test(
    ours: Sequence[Run], theirs: Sequence[Run], measure: str
) -> tuple[float, str | None]:
    """Return the p-value, and the algorithm that ranks ahead."""
    from scipy.stats import mannwhitneyu

    x, y = losses(ours, measure), losses(theirs, measure)
    if not x or not y:
        return np.nan, None
    if (n_distinct := len({*x, *y})) == 1:
        return 1.0, None
    exact = n_distinct == len(x) + len(y) <= _MOST_EXACT
    # With ties SciPy approximates, and could find three runs a side significant. So p is kept at
    # or above its least exact value, that of every run of one side beating all of the other's.
    test = mannwhitneyu(x, y, method="exact" if exact else "asymptotic")
    p_value = max(float(test.pvalue), 2 / comb(len(x) + len(y), len(x)))
    leader = ours if test.statistic < len(x) * len(y) / 2 else theirs
    return p_value, leader[0].algorithm


def _cost_to_match(ours: Sequence[Run], theirs: Sequence[Run]) -> float:
    target = median_igd(theirs)
    return quartiles(run.cost_to_reach(target) for run in ours)[1]
