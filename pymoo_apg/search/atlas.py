"""The evaluations of a short run with their Jacobians, for the steps that learn from them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymoo_apg.descent import jacobians
from pymoo_apg.descent.jacobians import Jacobians, SparseJacobians, finite_rows
from pymoo_apg.descent.nearby import Sloped
from pymoo_apg.descent.space import Array, Space, row_keys
from pymoo_apg.search.selection import survivors

MOST_NUMBERS = 2**23  # in the designs and Jacobians: 64 MiB
FEWEST_SPOTS, MOST_SPOTS = 20, 500  # whatever their size; a lead has no more evaluations
FIRST_RADIUS = 0.2  # of the box: a short run must cross it in a few steps
SINGULAR = 30.0  # times the steepest slope elsewhere
SAME = 1e-9  # of the box: a design this near a known one would tell nothing new


@dataclass(eq=False)
class Spot:
    """An evaluated design. `J` is in units of the box, and None if the model gave none."""

    x: Array
    y: Array
    J: Jacobians | None
    outside: float = 0.0  # how far it is from meeting the constraints, in units of the box
    radius: float = FIRST_RADIUS  # the longest step from it that a model is trusted for
    # What the step from it has shown: the multipliers of F, G and H, and the fall of its merit.
    multipliers: Array | None = None
    fall: float = np.nan


class Atlas:
    """Holds the spots in their order of arrival. If there are too many, the worst are dropped."""

    def __init__(self, space: Space) -> None:
        self.clear(space)

    def clear(self, space: Space) -> None:
        self.space, self.spots = space, list[Spot]()
        self._steepest = np.zeros(space.n_obj)  # of all slopes so far
        self._keys: dict[bytes, Spot] = {}

    def add(self, X: Array, Y: Array, J: Jacobians | None) -> None:
        """Take the designs that gave values. `J` is in the variables' own units."""
        space, n_obj = self.space, self.space.n_obj
        whole = np.zeros(len(X), bool) if J is None else np.asarray(finite_rows(J).all(axis=1))
        for i in np.flatnonzero(np.isfinite(Y).all(axis=1)).tolist():
            if not (spot := self.find(X[i])):
                spot = self._keys[row_keys(X[[i]])[0]] = Spot(X[i].copy(), Y[i].copy(), None)
                self.spots.append(spot)
            if J is not None and whole[i]:
                slopes = jacobians.chained(J[[i]], space.unit)
                spot.J = None if self._singular(X[i], slopes) else slopes
        if not (sloped := self.sloped):
            return
        if len(self.spots) > (room := self._room(self.slopes_at(sloped[-1]))):
            Y = np.array([spot.y for spot in self.spots])
            rows = survivors(Y[:, :n_obj], space.excess(Y).sum(axis=1), room - 1, np.ones(n_obj))[0]
            kept = {sloped[-1], *(self.spots[row] for row in rows)}
            self.spots = [spot for spot in self.spots if spot in kept]
            self._keys = {key: spot for key, spot in self._keys.items() if spot in kept}
        for spot in self.spots:
            if not spot.outside and (excess := space.excess(spot.y[None])[0]).any():
                norms = jacobians.row_norms(jacobians.split(self.slopes_at(spot), n_obj)[1])[0]
                spot.outside = float((excess / np.where(norms > 0, norms, 1.0)).max())

    @property
    def sloped(self) -> list[Spot]:
        return [spot for spot in self.spots if spot.J is not None]

    def find(self, x: Array) -> Spot | None:
        return self._keys.get(row_keys(x[None])[0])

    def nearest(self, x: Array, count: int) -> list[Spot]:
        """The nearest spots that have a Jacobian, in order, without any at `x` itself."""
        distances = self._distances(x, spots := self.sloped)
        return [spots[row] for row in distances.argsort() if distances[row] > SAME][:count]

    def has(self, x: Array) -> bool:
        return bool(self._distances(x, self.spots).min() <= SAME)

    def slopes_at(self, spot: Spot) -> Jacobians:
        """Its Jacobian or, where the model gave none, that of the nearest spot."""
        if spot.J is None:
            spot = (sloped := self.sloped)[self._distances(spot.x, sloped).argmin()]
        assert spot.J is not None
        return spot.J

    def table(self, spots: list[Spot]) -> Sloped:
        if not spots:
            X, Y, J = self.table(self.spots[:1])
            return Sloped(X[:0], Y[:0], J[:0])
        X, Y = np.array([spot.x for spot in spots]), np.array([spot.y for spot in spots])
        return Sloped(X, Y, jacobians.joined([self.slopes_at(spot) for spot in spots]))

    def _singular(self, x: Array, J: Jacobians) -> bool:
        """Whether a slope on a bound is as good as infinite, as a square root's is at 0."""
        space, slopes = self.space, np.abs(jacobians.split(J, self.space.n_obj)[0][0])
        on_bound = (x == space.lower) | (x == space.upper)
        steep = (slopes * on_bound).max(axis=1) > SINGULAR * self._steepest
        if singular := bool((steep & (self._steepest > 0)).any()):
            return singular
        self._steepest = np.maximum(self._steepest, slopes.max(axis=1))
        return singular

    def _distances(self, x: Array, spots: list[Spot]) -> Array:
        steps = np.array([spot.x for spot in spots])
        steps -= x
        steps /= self.space.unit
        return np.sqrt(np.einsum("pn,pn->p", steps, steps))

    def _room(self, J: Jacobians) -> int:
        size = J.objectives.size + J.entries.size if isinstance(J, SparseJacobians) else J.size
        return int(np.clip(MOST_NUMBERS // (size + self.space.n_var), FEWEST_SPOTS, MOST_SPOTS))
