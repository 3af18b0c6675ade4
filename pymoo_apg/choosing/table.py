"""A front as named columns, from which the CSV file, the page and the plot are made."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.variable import Choice

from pymoo_apg.algorithm.reporting import reported
from pymoo_apg.bridge.bounds import EXACT_INTEGERS
from pymoo_apg.choosing.variation import Variation
from pymoo_apg.csv_text import Option, as_csv, column_names, numbered
from pymoo_apg.descent.space import Array

Names = Sequence[str] | None

# Without a price, a constraint binds only at its limit: within this of zero, and within this share
# of its largest slack on the front, since its units may be small.
NO_SLACK = 1e-6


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
        declared = getattr(problem, "vars", None) or {}
        choices = {str(name) for name, kind in declared.items() if isinstance(kind, Choice)}
        self.is_choice = [name in choices for name in own_names]
        self.weights = reported(members, "weights", n_obj)
        self.prices = reported(members, "prices", n_ieq + n_eq)
        self.stationarity = reported(members, "stationarity", 1)[:, 0]
        limits = numbered("g", n_ieq) + numbered("h", n_eq)
        names = column_names(
            _names("variables", variables, own_names)
            + _names("objectives", objectives, numbered("f", n_obj))
            + _names("constraints", constraints, limits)
        )
        n_var = len(self.X)
        self.variables, self.objectives = names[:n_var], names[n_var : n_var + n_obj]
        self.constraints = names[n_var + n_obj :]

    @property
    def binding(self) -> Array:
        """Whether each constraint is known to hold each design back, (points, n_ieq + n_eq)."""
        prices = self.prices[:, : self.G.shape[1]]
        at_limit = -NO_SLACK * np.minimum(np.abs(self.G).max(axis=0), 1.0) <= self.G
        return np.hstack(
            [np.where(np.isnan(prices), at_limit, prices > 0), np.ones(self.H.shape, dtype=bool)]
        )

    @cached_property
    def variation(self) -> Variation:
        X = np.array([as_numbers(column)[0] for column in self.X])
        real = np.array([x.dtype.kind == "f" and np.isfinite(x).all() for x in self.X])
        return Variation(X, real, self.F, self.problem)

    @property
    def header(self) -> list[str]:
        named = [*self.variables, *self.objectives, *self.constraints]
        weights = numbered("weight", len(self.objectives))
        prices = [f"price_{name}" for name in self.constraints]
        return column_names([*named, *weights, "stationarity", *prices])

    @property
    def columns(self) -> list[Array]:
        numbers = (self.F, self.G, self.H, self.weights, self.stationarity, self.prices)
        return [*self.X, *np.column_stack(numbers).T]

    def as_csv(self) -> str:
        return as_csv(self.header, zip(*(column.tolist() for column in self.columns), strict=True))


def as_numbers(column: Array) -> tuple[Array, list[Any] | None]:
    """A variable's column as floats. Options that are no finite numbers become list indices."""
    numeric = column.dtype.kind == "f" or all(map(_fits_a_float, column.tolist()))
    if numeric and np.isfinite(column.astype(float)).all():
        return column.astype(float), None
    options, indices = np.unique(column, return_inverse=True)
    return indices.astype(float), options.tolist()


def _fits_a_float(value: Any) -> bool:
    return isinstance(value, float) or (type(value) is int and abs(value) <= EXACT_INTEGERS)


def _variables(designs: list[Any]) -> tuple[list[str], list[Array]]:
    """The problem's names for its variables, and a column of numbers, flags or text for each."""
    if isinstance(designs[0], dict):
        names = list(designs[0])
        return list(map(str, names)), [_column([x[name] for x in designs]) for name in names]
    X = np.array([np.ravel(x) for x in designs])
    return numbered("x", X.shape[1]), [_column(list(x)) if X.dtype == object else x for x in X.T]


def _column(values: list[Any]) -> Array:
    """Flags or numbers, each of its own type; anything else as text that tells it from the rest."""
    values = [value.item() if isinstance(value, np.generic) else value for value in values]
    kinds = set(map(type, values))
    if kinds in ({bool}, {float}):
        return np.array(values)
    if kinds <= {int, float}:
        return np.array(values, dtype=object)
    alike = Counter(text for text, _ in {(str(value), repr(value)) for value in values})
    texts = [str(value) if alike[str(value)] == 1 else repr(value) for value in values]
    return np.array(list(map(Option, texts)), dtype=object)


def _names(what: str, given: Names, default: list[str]) -> list[str]:
    if given is None:
        return default
    if isinstance(given, str) or not hasattr(given, "__len__") or len(given) != len(default):
        order = ", those of G and then those of H" if what == "constraints" else ""
        raise ValueError(
            f"{what} must be a list of {len(default)} names{order}, but it is {given!r}."
        )
    return [str(name) for name in given]
