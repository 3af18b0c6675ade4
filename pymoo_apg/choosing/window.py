"""Bounds on the objectives, which descents and searches treat as extra inequality constraints."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from pymoo_apg.descent.jacobians import Jacobians, Pattern, SparseJacobians, kept_sparse
from pymoo_apg.descent.space import Answer, Array, Request, Space
from pymoo_apg.search.points import Points
from pymoo_apg.search.protocol import Allowance, Search

# A weight counts as negative only below this share of the largest weight. Nearer to 0 it may be
# error, since a multiplier is accurate only to about the square root of a descent's tolerance.
CLEARLY_NEGATIVE = 1e-3


class Window:
    """The values with ``lower ≤ F ≤ upper``. An open side is infinite."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper = lower, upper

    @classmethod
    def open(cls, n_obj: int) -> Window:
        return cls(np.full(n_obj, -np.inf), np.full(n_obj, np.inf))

    def __and__(self, other: Window) -> Window:
        return Window(np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper))

    def under(self, upper: Array) -> Window:
        return Window(self.lower, np.minimum(self.upper, upper))

    def distance(self, F: Array, extent: Array) -> Array:
        """How far each row lies outside in its worst objective, in extents; at most 0 if inside."""
        return (np.maximum(self.lower - F, F - self.upper) / extent).max(axis=1)

    def holds(self, F: Array) -> Array:
        return np.asarray(((self.lower <= F) & (self.upper >= F)).all(axis=1))

    def unbeaten_by(self, F: Array) -> Window:
        """The window, with its upper bounds lowered to leave out what a row of `F` dominates.

        A row below the lower bounds of all objectives but j dominates all points above it in j.
        """
        upper, below = self.upper.copy(), self.lower > F
        for j in range(len(upper)):
            rivals = np.delete(below, j, axis=1).all(axis=1) & (len(upper) > 1)
            upper[j] = F[rivals, j].min(initial=upper[j])
        return Window(self.lower, upper)


class Walls:
    """A window's finite bounds as inequalities, the *walls*.

    It converts between the problem's own space, `inner`, and `space`, whose G lists walls first.
    """

    def __init__(self, window: Window, inner: Space, extent: Array) -> None:
        bounds = np.concatenate([window.lower, window.upper])
        sides = np.flatnonzero(np.isfinite(bounds))
        self.objective, self.bound = sides % inner.n_obj, bounds[sides]
        self.slope = np.where(sides < inner.n_obj, -1.0, 1.0) / extent[self.objective]
        self.columns = slice(inner.n_obj, inner.n_obj + len(sides))
        self.inner, self.extent = inner, extent
        self.space = replace(inner, n_ieq=inner.n_ieq + len(sides))
        self._patterns: tuple[Pattern, Pattern] | None = None  # cached: without and with the walls

    def values(self, Y: Array) -> Array:
        n_obj = self.inner.n_obj
        # Cancel the tolerance, which is meant for the problem's constraints: walls hold exactly.
        walls = (Y[:, self.objective] - self.bound) * self.slope + self.inner.ieq_tolerance
        return np.hstack([Y[:, :n_obj], walls, Y[:, n_obj:]])

    def noise(self, inner: Array) -> Array:
        return np.insert(inner, self.inner.n_obj, inner[self.objective] * np.abs(self.slope))

    def jacobians(self, J: Jacobians) -> Jacobians:
        n_obj, n_var, space = self.inner.n_obj, self.inner.n_var, self.space
        if isinstance(J, np.ndarray):
            walls = J[:, self.objective] * self.slope[:, None]
            J = np.concatenate([J[:, :n_obj], walls, J[:, n_obj:]], axis=1)
            return SparseJacobians.of(J, n_obj) if kept_sparse(n_var, space.n_values - n_obj) else J
        walls = J.objectives[:, self.objective] * self.slope[:, None]
        size = len(self.slope) * n_var
        if self._patterns is None or self._patterns[0] is not J.pattern:
            places = np.append(np.arange(size), J.pattern.places + size)
            self._patterns = J.pattern, Pattern((space.n_values - n_obj, n_var), places)
        return SparseJacobians(
            J.objectives,
            self._patterns[1],
            np.hstack([walls.reshape(len(J), size), J.entries]),
            np.hstack([np.zeros(walls.shape[:2], dtype=bool), J.unknown]),
        )

    def inner_values(self, Y: Array) -> Array:
        return np.delete(Y, self.columns, axis=1)

    def inner_points(self, points: Points) -> Points:
        """The points as the problem sees them: a wall's price becomes part of the front's normal.

        Points that only a lower bound keeps from improving are not on the front, and are dropped.
        """
        count = len(self.slope)
        weights = points.weights.copy()
        np.add.at(weights.T, self.objective, (points.prices[:, :count] * self.slope).T)
        largest = (points.weights * self.extent).max(axis=1)
        held_back = (weights * self.extent).min(axis=1) < -CLEARLY_NEGATIVE * largest
        weights = np.maximum(weights, 0.0)
        total = weights.sum(axis=1, keepdims=True)
        total[total == 0] = np.nan
        return replace(
            points,
            Y=self.inner_values(points.Y),
            weights=weights / total,
            prices=points.prices[:, count:] / total,
        )[~held_back]


class Walled:
    """Adapts a `search` in the space of the `walls` to a `Run` in the problem's own space.

    If `descends` is false, the search ends as soon as it asks for gradients.
    """

    def __init__(self, search: Search, walls: Walls, descends: bool) -> None:
        self.search, self.walls, self.descends = search, walls, descends

    def __getattr__(self, name: str) -> Any:
        return getattr(self.search, name)

    @property
    def space(self) -> Space:
        return replace(self.search.space, n_ieq=self.walls.inner.n_ieq)

    def request(self, allowance: Allowance) -> Request | None:
        noise = self.walls.noise(allowance.noise + np.zeros(self.walls.inner.n_values))
        request = self.search.request(allowance._replace(noise=noise, traced=False))
        if request is None or (request.slopes and not self.descends):
            return None
        if request.Y is None:
            return request
        return request._replace(Y=self.walls.inner_values(request.Y), J=None)

    def receive(self, answer: Answer) -> None:
        J = None if answer.J is None else self.walls.jacobians(answer.J)
        self.search.receive(Answer(self.walls.values(answer.Y), J))
