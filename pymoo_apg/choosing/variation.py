"""How much each variable changes along a front, told apart from error and from stray designs."""

from __future__ import annotations

from contextlib import suppress
from math import ceil

import numpy as np
from pymoo.core.problem import Problem

from pymoo_apg.bridge.bounds import read_bounds
from pymoo_apg.descent.space import Array

FLAT = 1e-14  # of a column's size: a smaller range is rounding
STEADY = 1e-3  # of the way through its box that the busiest variable goes
TREND = 0.9  # a correlation of ranks with some objective that the errors of descents do not reach
STRAYS = 0.05  # the share of the designs, at each end of a variable's range, that may be outliers
FEWEST_FOR_STRAYS = 8  # designs; among fewer, none can be called an outlier


def is_flat(values: Array) -> bool:
    values = values[np.isfinite(values)]
    return not values.size or bool(np.ptp(values) <= FLAT * np.abs(values).max())


class Variation:
    """`X` has a row for each variable. `real` marks the rows that are not discrete."""

    def __init__(self, X: Array, real: Array, F: Array, problem: Problem) -> None:
        self.X, self.real, self.F = X, real, F
        self.error = np.zeros(len(X))  # for each variable, a change too small to mean anything
        with suppress(TypeError, ValueError):  # another algorithm's designs may have no box
            lower, upper = read_bounds(problem)
            size = np.where(np.isfinite(upper - lower), upper - lower, np.abs(X).max(axis=1))
            travel = np.ptp(X, axis=1) / np.where(size > 0, size, np.inf)
            self.error = STEADY * travel.max() * size * real

    @property
    def steady(self) -> Array:
        """Whether each variable changes so little that its range shows error, and not a trend."""
        return self._steady(self.X)

    @property
    def shades(self) -> Array:
        """Each value's place in its variable's usual range, from 0 to 1, for a heat map.

        Outliers lie at 0 or 1. If a variable is steady but for outliers, only those have a
        place, within its whole range, and the other values are NaN.
        """
        usual = np.array(
            [_without_outliers(x) if real else x for x, real in zip(self.X, self.real, strict=True)]
        )
        shades = np.full(self.X.shape, np.nan)
        for i, (x, steady) in enumerate(zip(self.X, self._steady(usual), strict=True)):
            if not steady:
                shades[i] = _places(usual[i])
            elif not is_flat(x):
                stray = np.abs(x - usual[i]) > self.error[i]
                shades[i, stray] = _places(x)[stray]
        return shades

    def _steady(self, X: Array) -> Array:
        small = np.ptp(X, axis=1) < self.error
        if small.any():
            correlations = _ranks(X[small]) @ _ranks(self.F.T).T
            small[small] = np.abs(correlations).max(axis=1) < TREND
        return np.asarray(small | [is_flat(x) for x in X])


def _without_outliers(x: Array) -> Array:
    """`x` clipped to the range of the values within one spread of its middle nine tenths."""
    if len(x) < FEWEST_FOR_STRAYS:
        return x
    strays = ceil(STRAYS * len(x))
    low, high = np.sort(x)[[strays, -1 - strays]]
    near = x[(x >= low - (high - low)) & (x <= high + (high - low))]
    return np.asarray(np.clip(x, near.min(), near.max()))


def _places(x: Array) -> Array:
    return np.asarray((x - x.min()) / np.ptp(x))


def _ranks(rows: Array) -> Array:
    """The ranks in each row, scaled so that the product of two rows is their correlation."""
    from scipy.stats import rankdata  # late, for it takes longer to load than this package

    ranks = rankdata(rows, axis=1) - (rows.shape[1] + 1) / 2
    lengths = np.linalg.norm(ranks, axis=1, keepdims=True)
    return np.asarray(ranks / np.where(lengths > 0, lengths, 1.0))
