"""Each value as a sum of broken lines, one for each variable, fitted to evaluated points.

Unlike a quadratic, it follows dead zones, thresholds, and integers that have no order.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from pymoo_apg.descent.space import Array
from pymoo_apg.search.one_thread import one_thread

KNOTS = 8  # of a line, at quantiles of the points: enough for a few corners, or as many options
MOST_RAMPS = 400  # a fit with more would take longer than the rest of a generation
MOST_REFITS = 8  # constraints that get a fit of their own; each takes as long as the whole fit
RIDGE = 0.1  # in points: a ramp that hardly any point climbs stays level
PASSING = 0.3  # the fitted chance of failing up to which a pass-or-fail constraint counts as met


class Ramps(NamedTuple):
    """Each rises from 0 to 1 between two neighbouring knots of one variable."""

    variables: Array
    feet: Array
    lengths: Array

    @classmethod
    def through(cls, X: Array) -> Ramps:
        knots = np.sort(X, axis=0)[np.linspace(0, len(X) - 1, KNOTS).round().astype(int)]
        lengths = np.diff(knots, axis=0)
        apart = lengths > 0
        return cls(np.nonzero(apart)[1], knots[:-1][apart], lengths[apart])

    def at(self, X: Array) -> Array:
        return np.asarray(((X[:, self.variables] - self.feet) / self.lengths).clip(0, 1))


class Additive(NamedTuple):
    """Each value is its level, plus each ramp times its rise."""

    ramps: Ramps
    rises: Array  # (ramps, n_values)
    levels: Array  # (n_values,)

    @classmethod
    @one_thread()
    def fit(cls, X: Array, Y: Array, n_obj: int) -> Additive | None:
        """None if there are too many ramps, or fewer points than ramps."""
        if not len(X) or not 0 < len((ramps := Ramps.through(X)).feet) <= min(len(X), MOST_RAMPS):
            return None
        heights = ramps.at(X)
        rises, levels = _least_squares(heights, Y)
        # A constraint that is 0 wherever it holds has a corner, which no sum follows. Shift its
        # fit down or, if it is more than a flag, fit it again only where it is broken.
        cornered = n_obj + np.flatnonzero(Y[:, n_obj:].min(axis=0) == 0)
        levels[cornered] -= PASSING * Y[:, cornered].max(axis=0)
        graded = [limit for limit in cornered if len(np.unique(Y[:, limit])) > 2]
        graded.sort(key=lambda limit: -np.count_nonzero(Y[:, limit]))
        for limit in graded[:MOST_REFITS]:
            broken = Y[:, limit] > 0
            rises[:, limit], levels[limit] = _least_squares(heights[broken], Y[broken, limit])
        return cls(ramps, rises, levels)

    @one_thread()
    def predict(self, X: Array) -> Array:
        return np.asarray(self.levels + self.ramps.at(X) @ self.rises)


def _least_squares(heights: Array, Y: Array) -> tuple[Array, Array]:
    centre, mean = heights.mean(axis=0), Y.mean(axis=0)
    centred = heights - centre
    gram = cho_factor(centred.T @ centred + RIDGE * np.eye(len(centre)), check_finite=False)
    rises = cho_solve(gram, centred.T @ (Y - mean), check_finite=False)
    return rises, mean - centre @ rises
