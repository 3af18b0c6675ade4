"""The crossing between the method's arrays and pymoo's individuals."""

from __future__ import annotations

from typing import Any

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.problem import Problem

from pymoo_apg.descent.space import Array, Space


def variable_names(problem: Problem) -> list[str] | None:
    """The keys of a design, for a problem whose designs are dicts."""
    return list(problem.vars) if getattr(problem, "vars", None) is not None else None


def designs_of(designs: Any, names: list[str] | None) -> Array:
    """Designs, as pymoo holds them, as an array of floats."""
    if names and len(designs) and isinstance(designs[0], dict):
        designs = [[design[name] for name in names] for design in designs]
    return np.array(designs, dtype=float)


def individuals(X: Array, names: list[str] | None) -> Population:
    """A population of the designs `X`. `Population.new` takes twice as long."""
    population = np.empty(len(X), dtype=object)
    for i, x in enumerate(X):
        population[i] = individual = Individual()
        individual.X = dict(zip(names, x.tolist(), strict=True)) if names else x.copy()
    return population.view(Population)


def keys_to_evaluate(space: Space, derivatives: bool) -> list[str]:
    present = [key for key, block in space.columns.items() if block.stop > block.start]
    return [*"FGH", *("d" + key for key in present if derivatives)]


def read_values(population: Population, space: Space, stand_in: float | None) -> Array:
    """The values ``[F | G | H]``. `stand_in` is what the problem writes in place of NaN."""
    members, Y = population.tolist(), np.empty((len(population), space.n_values))
    for key, block in space.columns.items():
        if width := block.stop - block.start:
            rows = [getattr(member, key) for member in members]
            if any(np.size(row) != width for row in rows):
                raise ValueError(
                    f"Each point needs {width} value(s) of {key}, but some have none or another "
                    "number. Evaluate every point that ask() returned before calling tell()."
                )
            Y[:, block] = np.reshape(rows, (len(rows), width))
    return _restore_nan(Y, stand_in)


def read_jacobians(population: Population, space: Space, stand_in: float | None) -> Array:
    """The derivatives ``[dF; dG; dH]``, not finite where the problem gave none."""
    members = population.tolist()
    J = np.full((len(members), space.n_values, space.n_var), np.nan)
    for key, block in space.columns.items():
        shape = (block.stop - block.start, space.n_var)
        for i, member in enumerate(members if shape[0] else ()):
            if np.size(derivative := getattr(member, "d" + key)) == shape[0] * shape[1]:
                J[i, block] = np.reshape(derivative, shape)
    return _restore_nan(J, stand_in)


def _restore_nan(values: Array, stand_in: float | None) -> Array:
    if stand_in:  # zero is too common a value to mean a failure
        values[values == stand_in] = np.nan
    return values
