"""One run of SciPy's SLSQP, for one point of the front."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymoo_apg.comparison.sweep_model import Design, Spent, SweepModel
from pymoo_apg.descent.space import Array

TOLERANCE = 1e-6  # SciPy's default, here in objectives that run from 0 to 1 on the front
MOST_STEPS = 200  # twice SciPy's default, for badly conditioned problems
MARGIN = 1e-5  # inside the scaled inequalities, so that a solve that stops early is feasible
INSET = 1e-12  # of the box, from the bounds, where the slope of a root is infinite
FAILED = 1e3  # how much worse than the start a failed design looks, so that the step is cut


@dataclass
class Solve:
    """Minimises a weighted sum of the scaled objectives, or else their largest excess over `aim`.

    A value is scaled as ``(value - origin) / scale``. The unknowns z are the change of the design,
    in widths of the box, and then t, which bounds the excess. The objective is multiplied by
    `boldness`. SLSQP starts with unit curvature, so that sets the length of its first steps.
    """

    model: SweepModel
    start: Design
    origin: Array
    scale: Array
    aim: Array
    is_sum: bool
    boldness: float
    visited: dict[bytes, Design] = field(default_factory=dict)

    def run(self) -> bool:
        """Return whether SLSQP ended by itself, and not for want of evaluations."""
        from scipy.optimize import Bounds, minimize

        space, x = self.model.space, self.start.x
        self.visited[np.zeros(len(x)).tobytes()] = self.start
        self._jacobian = np.zeros((space.n_values, space.n_var))
        z = np.zeros(len(x) + 1)
        z[-1] = (self._values(z)[: space.n_obj] - self.aim).max()
        lower, upper = ((bound - x) / space.unit for bound in (space.lower, space.upper))
        if not len(space.free):
            return True
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Values in x were outside bounds")
                minimize(
                    self._objective,
                    z,
                    jac=self._gradient,
                    method="SLSQP",
                    bounds=Bounds(np.append(lower, -np.inf), np.append(upper, np.inf)),
                    constraints=self._constraints(),
                    options={"ftol": TOLERANCE * self.boldness, "maxiter": MOST_STEPS},
                )
        except Spent:
            return False
        return True

    def _design(self, z: Array) -> Design:
        if (key := (z[:-1] + 0.0).tobytes()) not in self.visited:
            space, last = self.model.space, next(reversed(self.visited.values()))
            if self.model.is_share_spent and space.feasible(last.values[None])[0]:
                raise Spent  # an infeasible design would be of no use, so that gets more time
            x, inset = self.start.x + z[:-1] * space.unit, INSET * space.unit * space.movable
            self.visited[key] = self.model.design(
                np.clip(x, space.lower + inset, space.upper - inset)
            )
        return self.visited[key]

    def _values(self, z: Array) -> Array:
        values = self._design(z).values
        if not np.isfinite(values).all():
            values = self.start.values + FAILED * self.scale
        return (values - self.origin) / self.scale

    def _slopes(self, z: Array) -> Array:
        """The scaled Jacobian by z. Where an entry is not finite, the last one stands in."""
        J = self.model.jacobian(self._design(z))
        self._jacobian = np.where(np.isfinite(J), J, self._jacobian)
        by_x = self._jacobian * self.model.space.unit / self.scale[:, None]
        return np.column_stack([by_x, np.zeros(len(J))])

    def _objective(self, z: Array) -> float:
        value = self.aim @ self._values(z)[: len(self.aim)] if self.is_sum else z[-1]
        return float(self.boldness * value)

    def _gradient(self, z: Array) -> Array:
        slope = self.aim @ self._slopes(z)[: len(self.aim)] if self.is_sum else _only_t(z)
        return self.boldness * slope

    def _constraints(self) -> list[dict[str, Any]]:
        """Return them with SciPy's sign, by which an inequality holds if it is positive."""
        F, G, H = self.model.space.columns.values()
        values, slopes = self._values, self._slopes
        found: list[tuple[str, Callable[[Array], Array], Callable[[Array], Array]]] = []
        if not self.is_sum:
            found += [
                (
                    "ineq",
                    lambda z: z[-1] + self.aim - values(z)[F],
                    lambda z: _only_t(z) - slopes(z)[F],
                )
            ]
        if G.stop > G.start:
            found += [("ineq", lambda z: -values(z)[G] - MARGIN, lambda z: -slopes(z)[G])]
        if H.stop > H.start:
            found += [("eq", lambda z: values(z)[H], lambda z: slopes(z)[H])]
        return [{"type": kind, "fun": fun, "jac": jac} for kind, fun, jac in found]


def _only_t(z: Array) -> Array:
    return np.append(np.zeros(len(z) - 1), 1.0)
