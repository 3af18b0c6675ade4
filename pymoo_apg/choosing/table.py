"""A front as named columns, from which the CSV file, the page and the plot are made."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from pymoo.core.population import Population
from pymoo.core.problem import Problem

from pymoo_apg.algorithm.reporting import reported
from pymoo_apg.bridge.bounds import read_bounds
from pymoo_apg.comparison.formats import as_csv
from pymoo_apg.descent.space import Array

Names = Sequence[str] | None

# Where no price says so, a constraint binds within this share of its largest slack on the front,
NEARLY_BINDING = 1e-3
NO_SLACK = 1e-6  # or within this of zero, for one that binds all along.
FLAT = 1e-6  # of a column's size: a smaller range is rounding, not a trend
STEADY = 1e-3  # of the way through its box that the busiest variable goes


class Table:
    """The designs of a front, a row each. `weights` and `prices` are NaN where not known."""

    def __init__(
        self,
        members: Population,
        problem: Problem,
        variables: Names = None,
        objectives: Names = None,
        constraints: Names = None,
    ) -> None:
        self.problem = problem
        self.F, self.G, self.H = (
            np.array([np.ravel(getattr(one, key)) for one in members], dtype=float) for key in "FGH"
        )
        n_obj, n_ieq, n_eq = self.F.shape[1], self.G.shape[1], self.H.shape[1]
        own_names, self.X = _variables([one.X for one in members])
        self.weights = reported(members, "weights", n_obj)
        self.prices = reported(members, "prices", n_ieq + n_eq)
        self.stationarity = reported(members, "stationarity", 1)[:, 0]
        self.variables = _names("variables", variables, own_names)
        self.objectives = _names("objectives", objectives, _numbered("f", n_obj))
        numbered = _numbered("g", n_ieq) + _numbered("h", n_eq)
        self.constraints = _names("constraints", constraints, numbered)

    @property
    def binding(self) -> Array:
        """Whether each constraint holds each design back, (points, n_ieq + n_eq)."""
        prices = self.prices[:, : self.G.shape[1]]
        near = -np.maximum(NEARLY_BINDING * np.abs(self.G).max(axis=0), NO_SLACK) <= self.G
        return np.hstack(
            [np.where(np.isnan(prices), near, prices > 0), np.ones(self.H.shape, dtype=bool)]
        )

    @property
    def steady(self) -> Array:
        """Whether each variable changes so little that its range shows error, and not a trend."""
        columns = [as_numbers(column)[0] for column in self.X]
        steady = np.array([is_flat(column) for column in columns])
        with suppress(TypeError, ValueError):  # another algorithm's designs may have no box
            lower, upper = read_bounds(self.problem)
            boxed = np.isfinite(upper - lower) & (upper > lower)
            travel = np.ptp(columns, axis=1) / np.where(boxed, upper - lower, np.inf)
            real = np.array([column.dtype.kind == "f" for column in self.X])
            steady |= boxed & real & (travel < STEADY * travel.max())
        return steady

    @property
    def header(self) -> list[str]:
        return [
            *self.variables,
            *self.objectives,
            *self.constraints,
            *_numbered("weight", len(self.objectives)),
            "stationarity",
            *(f"price_{name}" for name in self.constraints),
        ]

    @property
    def columns(self) -> list[Array]:
        numbers = (self.F, self.G, self.H, self.weights, self.stationarity, self.prices)
        return [*self.X, *np.column_stack(numbers).T]

    def as_csv(self) -> str:
        return as_csv(self.header, zip(*(column.tolist() for column in self.columns), strict=True))


def is_flat(values: Array) -> bool:
    return bool(np.ptp(values) <= FLAT * max(np.abs(values).max(), FLAT))


def as_numbers(column: Array) -> tuple[Array, list[Any] | None]:
    """A variable's column as floats. Options that are no numbers become indices into a list."""
    if column.dtype.kind in "iuf":
        return column.astype(float), None
    options, indices = np.unique(column, return_inverse=True)
    return indices.astype(float), options.tolist()


def _variables(designs: list[Any]) -> tuple[list[str], list[Array]]:
    """The problem's names for its variables, and a column of numbers, flags or text for each."""
    if isinstance(designs[0], dict):
        names = list(designs[0])
        return list(map(str, names)), [_column([x[name] for x in designs]) for name in names]
    X = np.array([np.ravel(x) for x in designs])
    return _numbered("x", X.shape[1]), [_column(list(x)) if X.dtype == object else x for x in X.T]


def _column(values: list[Any]) -> Array:
    plain = all(isinstance(value, int | float | np.number | np.bool_) for value in values)
    return np.array(values if plain else [str(value) for value in values])


def _numbered(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{j}" for j in range(1, count + 1)]


def _names(what: str, given: Names, default: list[str]) -> list[str]:
    if given is None:
        return default
    if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != len(default):
        order = ", those of G and then those of H" if what == "constraints" else ""
        raise ValueError(
            f"{what} must be a list of {len(default)} names{order}, but it is {given!r}."
        )
    return [str(name) for name in given]
