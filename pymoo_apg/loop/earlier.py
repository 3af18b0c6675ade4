"""What another release had found out about the points from which a run goes on."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymoo_apg.search.points import Points


class Earlier(NamedTuple):
    """The points that a stored run showed, with its verdict and its findings."""

    points: Points
    success: bool
    message: str
    findings: dict[str, str]

    @property
    def converged(self) -> bool:
        return self.success and self.message.startswith("Converged")

    def holds(self, points: Points) -> bool:
        """Whether all the `points` are among the earlier ones."""
        return bool((self.points.rows_of(points.X) >= 0).all())

    def labelled(self, points: Points) -> Points:
        """The `points`, with what was known of those at which this run has taken no gradient."""
        rows = self.points.rows_of(points.X)
        known = (rows >= 0) & np.isnan(points.stationarity)
        known[known] = (points.Y[known] == self.points.Y[rows[known]]).all(axis=1)  # or it is noisy
        return (points + self.points)[np.where(known, len(points) + rows, np.arange(len(points)))]
