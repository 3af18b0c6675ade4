"""`Points`: evaluated designs, with what descents have found out about each."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymoo_apg.descent.engine import Descents, Status
from pymoo_apg.descent.space import Array, Space, row_keys


@dataclass(frozen=True)
class Points:
    """A table with one row for each design. Indexing selects rows, and `+` joins two tables."""

    X: Array
    Y: Array
    weights: Array  # the front's normal in the objectives' own units, summing to 1; or NaN
    stationarity: Array
    status: Array
    models: Array  # object array: the curvature of weights·F that a descent can inherit, or None
    prices: Array  # the fall of weights·F for each unit by which a constraint is relaxed; or NaN

    @classmethod
    def sampled(cls, X: Array, Y: Array, n_obj: int) -> Points:
        count = len(X)
        return cls(
            X,
            Y,
            np.full((count, n_obj), np.nan),
            np.full(count, np.nan),
            np.full(count, Status.SAMPLED, dtype=np.int8),
            np.full(count, None),
            np.full((count, Y.shape[1] - n_obj), np.nan),
        )

    @classmethod
    def none(cls, space: Space) -> Points:
        return cls.sampled(np.empty((0, space.n_var)), np.empty((0, space.n_values)), space.n_obj)

    @classmethod
    def reached(cls, descents: Descents) -> Points:
        """Where each descent stands now."""
        return cls(
            descents.X.copy(),
            descents.Y.copy(),
            descents.weights.copy(),
            descents.stationarity.copy(),
            descents.status.copy(),
            np.full(len(descents.X), None),
            descents.prices.copy(),
        )

    @property
    def F(self) -> Array:
        return self.Y[:, : self.weights.shape[1]]

    def rows_of(self, X: Array) -> Array:
        """The row that holds each design of `X`, or −1."""
        rows = {key: row for row, key in enumerate(row_keys(self.X))}
        return np.array([rows.get(key, -1) for key in row_keys(X)], dtype=int)

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Any) -> Points:
        return Points(*(column[rows] for column in vars(self).values()))

    def __add__(self, other: Points) -> Points:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Points(*(np.concatenate(pair) for pair in pairs))
