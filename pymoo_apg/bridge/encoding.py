"""Designs as rows of floats for the method, and in the form that the problem takes."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.problem import Problem

from pymoo_apg.descent.space import REAL, Array, Space

# An allowance that is shared out must not exceed the whole, by rounding, when pymoo adds it up.
WITHIN = 1 - 1e-9
LARGEST_WHOLE = float(2**63 - 2**10)  # the last float that fits in NumPy's integers


@dataclass(frozen=True)
class Encoding:
    """The variables of a problem. Every field is plain data, and is stored in checkpoints.

    A binary is the whole number 0 or 1, and a choice is the index of its option.

    Parameters
    ----------
    lower, upper, unit, kind : as in `Space`.
    names : the keys of a design if designs are dicts; None if they are rows of a matrix.
    dtype : that of the matrix.
    options : by column, the values that an index stands for.
    origins : by column, the number from which an integer is counted if it is too large for a float.
    """

    lower: Array
    upper: Array
    unit: Array
    kind: Array
    names: list[str] | None = None
    dtype: str = "float"
    options: dict[int, list[Any]] = field(default_factory=dict)
    origins: dict[int, int] = field(default_factory=dict)

    def space(self, problem: Problem) -> Space:
        """What the method knows of `problem`, with pymoo's tolerances of feasibility."""
        return Space(
            self.lower,
            self.upper,
            self.unit,
            problem.n_obj,
            problem.n_ieq_constr,
            problem.n_eq_constr,
            kind=self.kind,
            ieq_tolerance=_tolerance("cv_ieq", problem.n_constr),
            eq_tolerance=_tolerance("cv_eq", problem.n_constr),
        )

    def valid(self, X: Array) -> Array:
        """`X` with the nearest allowed value of each discrete variable."""
        if not self.kind.any():
            return X
        whole = np.rint(X).clip(self.lower, self.upper).clip(-LARGEST_WHOLE, LARGEST_WHOLE)
        return np.where(self.kind == REAL, X, whole + 0.0)

    def decode(self, X: Array) -> list[Any]:
        """Each row of `X` as the problem takes it."""
        X = self.valid(X)
        if self.names is None:
            if self.options:
                X = X.copy()
                for j, options in self.options.items():
                    X[:, j] = np.take(options, X[:, j].astype(int))
            return [x.astype(self.dtype) for x in X]
        columns = X.T.tolist()
        for j in np.flatnonzero(self.kind != REAL).tolist():
            whole, known = X[:, j].astype(np.int64), self.options.get(j)
            columns[j] = list(whole) if known is None else [known[i] for i in whole]
        for j, origin in self.origins.items():
            columns[j] = [origin + int(count) for count in columns[j]]
        return [dict(zip(self.names, x, strict=True)) for x in zip(*columns, strict=True)]

    def encode(self, designs: Any) -> Array:
        """Designs in any of pymoo's forms as a new array of floats."""
        designs = bare(designs)
        if self.names and isinstance(designs, list):
            designs = [[x[k] for k in self.names] if isinstance(x, dict) else x for x in designs]
        if (self.options or self.origins) and len(designs):
            rows = designs if isinstance(designs[0], list | tuple | np.ndarray) else [designs]
            designs = [[self._number(j, value) for j, value in enumerate(x)] for x in rows]
        return np.array(designs, dtype=float)

    def individuals(self, X: Array) -> Population:
        """A population of the designs `X`. `Population.new` takes twice as long."""
        population, config = np.empty(len(X), dtype=object), Individual.default_config()
        for i, x in enumerate(self.decode(X)):
            population[i] = individual = Individual(config)
            individual.X = x
        return population.view(Population)

    def _number(self, column: int, value: Any) -> Any:
        if column in self.origins:
            return int(value) - self.origins[column]
        if (options := self.options.get(column)) is None:
            return value
        for index, option in enumerate(options):
            if option is value:
                return index
        # pymoo draws options through an array, which turns a mixture of them into text.
        for same in (np.array_equal, lambda a, b: str(a) == str(b)):
            for index, option in enumerate(options):
                if same(option, value):
                    return index
        raise ValueError(f"{value!r} is not among the options {options}")


def bare(designs: Any) -> Any:
    """The designs of individuals. Whatever holds objects becomes a list."""
    if isinstance(designs, Individual | dict):
        designs = [designs]
    if isinstance(designs, list | tuple) or getattr(designs, "dtype", None) == np.dtype(object):
        return [one.X if isinstance(one, Individual) else one for one in designs]
    return designs


def _tolerance(key: str, n_constr: int) -> Any:
    """The most by which each constraint of one kind may be broken while pymoo calls it met."""
    config = Individual.default_config()
    own = config[key]
    share = WITHIN * config.get("cv_eps", 0.0) / max(n_constr, 1)
    scale = 1.0 if own.get("scale") is None else own["scale"]
    return own.get("eps", 0.0) + scale * share ** (1 / (own.get("pow") or 1))
