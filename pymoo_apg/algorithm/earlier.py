"""What another release had found out about the points from which a run goes on."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pymoo.core.population import Population

from pymoo_apg.algorithm.reporting import reported
from pymoo_apg.bridge.exchange import read_values
from pymoo_apg.descent.engine import Status
from pymoo_apg.descent.space import Space
from pymoo_apg.search.points import Points


class Earlier(NamedTuple):
    """The points that a stored run showed, with its verdict and its findings."""

    points: Points
    success: bool
    message: str
    findings: dict[str, str]

    @classmethod
    def of(
        cls, shown: Population, stored: dict[str, Any], outcome: dict[str, Any], space: Space
    ) -> Earlier:
        """From the outer layer of a checkpoint."""
        X, Y, n_obj = stored["X"], stored["Y"], space.n_obj
        # By values, for a repair may have changed the designs that are shown.
        rows_with: dict[bytes, list[int]] = {}
        for row, y in enumerate(Y):
            rows_with.setdefault(y.tobytes(), []).append(row)
        found = [rows_with.get(y.tobytes()) for y in read_values(shown, space, None)]
        rows = np.array([own.pop(0) if own else -1 for own in found], dtype=int)
        shown, rows = shown[rows >= 0], rows[rows >= 0]
        names = [str(one.data.get("status")) for one in shown]
        status = [Status.NAMES.index(one if one in Status.NAMES else "sampled") for one in names]
        points = replace(
            Points.sampled(X[rows], Y[rows], n_obj),
            weights=reported(shown, "weights", n_obj),
            prices=reported(shown, "prices", space.n_values - n_obj),
            stationarity=reported(shown, "stationarity", 1)[:, 0],
            status=np.array(status, dtype=np.int8),
        )
        success, message = outcome["verdict"]
        return cls(points, bool(success), message or "", outcome["findings"])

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
