"""The best designs that the SLSQP sweep has seen, and the scale that they give to the values."""

from __future__ import annotations

import numpy as np

from pymoo_apg.comparison.sweep_model import Design
from pymoo_apg.descent.space import Array, Space
from pymoo_apg.search.geometry import farthest_first, nondominated

NEARLY = 1e-3  # a design that breaks no scaled constraint by more may set the scale or be a start
STEADY = 0.01  # of the scale: a smaller change of an objective counts as none
FLAT = 1e-6  # of the scale: a front that is no wider than this has yet to be found
FIRST_STEP = 0.25  # of the box, in each variable, before the size of the front is known


class Archive:
    """Keeps at most `size` feasible designs, the `front`, and as many `starts` for solves.

    A value is scaled as ``(value - origin) / scale``. `boldness` is the inverse of the curvature
    that the scaled objectives are expected to have, with the variables in widths of the box.
    """

    def __init__(self, space: Space, size: int) -> None:
        self.space, self.size = space, size
        self.front: list[Design] = []
        self.starts: list[Design] = []
        self.aims = np.empty((0, space.n_obj))  # the points of the simplex that get a design each
        self.origin, self.scale = np.zeros(space.n_values), np.ones(space.n_values)
        self.boldness = FIRST_STEP * len(space.free)

    def add(self, new: list[Design]) -> None:
        known = dict.fromkeys(self.front + self.starts + new)
        if designs := [design for design in known if np.isfinite(design.values).all()]:
            Y = np.array([design.values for design in designs])
            excess = self.space.excess(Y) / self.scale[self.space.n_obj :]
            violation = excess.max(axis=1, initial=0)
            self.front = self._spread(designs, self.space.feasible(Y))
            self.starts = self._spread(designs, violation <= max(NEARLY, violation.min()))

    def scale_by_slopes(self, jacobian: Array) -> None:
        """Until the ends are known, a value's scale is how much it would change across the box."""
        change = np.nansum(abs(jacobian) * self.space.unit, axis=1)
        self.scale = np.where((change > 0) & np.isfinite(change), change, 1.0)

    def rescale(self) -> bool:
        """Fit the scale to the front so far. Return whether it has moved."""
        n_obj = self.space.n_obj
        F, before = np.array([one.values[:n_obj] for one in self.starts]), self.scaled(self.starts)
        extent = np.ptp(F, axis=0)
        has_extent = extent > FLAT * self.scale[:n_obj]
        self.origin[:n_obj] = F.min(axis=0)
        self.scale[:n_obj] = np.where(has_extent, extent, self.scale[:n_obj])
        ends = np.array([self.starts[row].x for row in F.argmin(axis=0)])
        if length := np.linalg.norm(np.ptp(ends, axis=0) / self.space.unit):
            # A parabola that rises by 1 over this length has the curvature 2 / length².
            self.boldness = float(length**2 / 2)
        return bool((abs(self.scaled(self.starts) - before) > STEADY).any())

    def scaled(self, designs: list[Design]) -> Array:
        Y = np.array([design.values for design in designs])
        return ((Y - self.origin) / self.scale)[:, : self.space.n_obj]

    def best_for(self, aim: Array, is_sum: bool) -> Design:
        """Return the start with the least weighted sum, or the least excess over `aim`."""
        Z = self.scaled(self.starts)
        return self.starts[(Z @ aim if is_sum else (Z - aim).max(axis=1)).argmin()]

    def _spread(self, designs: list[Design], allowed: Array) -> list[Design]:
        """Of the non-dominated ones, keep the best for each aim, and then any that fill gaps."""
        rows, Z = np.flatnonzero(allowed), self.scaled(designs)
        rows = rows[nondominated(Z[rows])]
        if len(rows) > self.size:
            best = (Z[rows, None] - self.aims).max(axis=2).argmin(axis=0)
            rows = rows[farthest_first(Z[rows], self.size, np.unique(best))]
        return [designs[row] for row in rows]
