"""Mean ranks over many problems, Friedman's test of them, and Nemenyi's post-hoc test.

The procedure is that of Demšar (2006), "Statistical comparisons of classifiers over multiple data
sets", Journal of Machine Learning Research 7, section 3.2.2.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymoo_apg.comparison.ranking import SIGNIFICANCE


@dataclass(frozen=True)
class RankTest:
    """Whether the algorithms differ over all the problems together.

    Attributes
    ----------
    ranks : dict of str to float
        Each algorithm's mean rank; 1 is best.
    n_problems : int
    statistic, p_value : float
        Friedman's χ², corrected for ties, and its p-value. For two algorithms the p-value is that
        of the exact sign test. Both are NaN for a single problem or a single algorithm.
    critical_difference : float
        By Nemenyi's test, two mean ranks that are further apart than this differ at p < 0.05.
    groups : list of list of str
        The largest sets of algorithms that cannot be told apart, from best to worst. They may
        overlap. Unless `p_value` is below 0.05, there is only one.
    """

    ranks: dict[str, float]
    n_problems: int
    statistic: float
    p_value: float
    critical_difference: float
    groups: list[list[str]]

    @property
    def method(self) -> str:
        """The name of the test that gave `p_value`."""
        return "Friedman's test" if len(self.ranks) > 2 else "the sign test"


def rank_rows(losses: np.ndarray) -> np.ndarray:
    """Rank each row from 1 for its least value. Equal values share the mean of their ranks."""
    from scipy.stats import rankdata

    return np.asarray(rankdata(losses, axis=1))


def rank_test(names: Sequence[str], losses: np.ndarray) -> RankTest:
    """Test `losses`, which has a row for each problem and a column for each of the `names`."""
    from scipy.stats import studentized_range

    ranks, (n_problems, k) = rank_rows(losses), losses.shape
    means = dict(zip(names, ranks.mean(axis=0).tolist(), strict=True))
    statistic, p_value, critical = np.nan, np.nan, np.nan
    if min(n_problems, k) > 1:
        statistic, p_value = _friedman(ranks)
        q = studentized_range.ppf(1 - SIGNIFICANCE, k, np.inf) / np.sqrt(2)
        critical = float(q * np.sqrt(k * (k + 1) / (6 * n_problems)))
    # With two algorithms, the first test has already said which pair differs.
    reach = (critical if k > 2 else 0.0) if p_value < SIGNIFICANCE else np.inf
    return RankTest(means, n_problems, statistic, p_value, critical, _groups(means, reach))


def _friedman(ranks: np.ndarray) -> tuple[float, float]:
    from scipy.stats import binomtest, friedmanchisquare

    if not np.ptp(ranks):
        return 0.0, 1.0
    if ranks.shape[1] > 2:
        test = friedmanchisquare(*ranks.T)
        return float(test.statistic), float(test.pvalue)
    wins, losses = (ranks == 1).sum(axis=0).tolist()
    return (wins - losses) ** 2 / (wins + losses), float(binomtest(wins, wins + losses).pvalue)


def _groups(means: dict[str, float], reach: float) -> list[list[str]]:
    ordered = sorted(means, key=means.__getitem__)
    groups: list[list[str]] = []
    for place, first in enumerate(ordered):
        group = [name for name in ordered[place:] if means[name] - means[first] <= reach]
        if not groups or group[-1] != groups[-1][-1]:
            groups.append(group)
    return groups
