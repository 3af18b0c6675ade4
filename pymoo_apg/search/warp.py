"""The scale on which each variable is searched: linear or logarithmic."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from pymoo_apg.descent.jacobians import Jacobians, chained
from pymoo_apg.descent.space import Array, Space, row_keys
from pymoo_apg.search.points import Points


def least_sizes(space: Space) -> Array:
    """Each variable's smallest meaningful magnitude: its lower bound if positive, else 1."""
    return np.where(space.lower > 0, space.lower, 1.0)


@dataclass
class Warp:
    """Maps the box onto itself, so that equal steps in `logarithmic` variables are equal ratios.

    The search and its probes use the inner coordinates, and the problem uses the outer ones.
    """

    space: Space
    logarithmic: Array = field(default_factory=lambda: np.empty(0, dtype=int))  # indices
    exact: dict[bytes, Array] = field(default_factory=dict)  # see `inward_exactly`

    def __post_init__(self) -> None:
        space, columns = self.space, self.logarithmic
        self.lower, self.upper = space.lower[columns], space.upper[columns]
        self.least = least_sizes(space)[columns]
        self.rate = np.log1p((self.upper - self.lower) / self.least) / (self.upper - self.lower)

    def __bool__(self) -> bool:
        return len(self.logarithmic) > 0

    def outward(self, U: Array) -> Array:
        """Convert designs from the search's coordinates to the problem's."""
        if not self:
            return U
        X, u = U.copy(), U[:, self.logarithmic]
        x = self.lower + self.least * np.expm1(self.rate * (u - self.lower))
        X[:, self.logarithmic] = np.where(u < self.upper, np.minimum(x, self.upper), self.upper)
        for row, key in enumerate(row_keys(U)):
            X[row] = self.exact.get(key, X[row])
        return X

    def inward(self, X: Array) -> Array:
        """Convert designs from the problem's coordinates to the search's."""
        if not self:
            return X
        U, x = X.copy(), X[:, self.logarithmic]
        u = self.lower + np.log1p((x - self.lower) / self.least) / self.rate
        U[:, self.logarithmic] = np.where(x < self.upper, np.minimum(u, self.upper), self.upper)
        return U

    def outer_points(self, points: Points) -> Points:
        """The `points` in the problem's coordinates. Their curvature is invalid there: drop it."""
        models = np.full(len(points), None) if self else points.models
        return replace(points, X=self.outward(points.X), models=models)

    def inner_points(self, points: Points) -> Points:
        return replace(points, X=self.inward_exactly(points.X))

    def inward_exactly(self, X: Array) -> Array:
        """As `inward`, but remembers the designs, so that `outward` gives them back bit for bit."""
        if not self:
            return X
        U = self.inward(X)
        for u, x in zip(U, X, strict=True):
            # Near the upper bound, two designs can round to the same inner coordinates.
            while not np.array_equal(self.exact.setdefault(row_keys(u[None])[0], x.copy()), x):
                u[self.logarithmic] = np.nextafter(u[self.logarithmic], self.lower)
        return U

    def inner_slopes(self, X: Array, J: Jacobians | None) -> Jacobians | None:
        """Convert the problem's Jacobians at `X` to the search's coordinates, by the chain rule."""
        if J is None or not self:
            return J
        factors = np.ones_like(X)
        factors[:, self.logarithmic] = self.rate * (
            X[:, self.logarithmic] - self.lower + self.least
        )
        return chained(J, factors)
