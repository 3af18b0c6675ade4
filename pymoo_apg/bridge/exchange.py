"""The crossing between the method's arrays and pymoo's individuals."""

from __future__ import annotations

from typing import Any

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.problem import Problem

from pymoo_apg.descent.space import Array, Space

VALUES_AND_DERIVATIVES = ("F", "G", "H", "dF", "dG", "dH")
STAMPS = frozenset(("n_gen", "n_iter"))  # what pymoo writes on every individual
LARGEST = 1e150  # beyond it squares overflow: this is a stand-in for inf, as from `nan_to_num`
TRANSIT_ROUNDING = 1e-12  # what a file or a message may do to a design; far below a probe's step


def variable_names(problem: Problem) -> list[str] | None:
    """The keys of a design, for a problem whose designs are dicts."""
    return list(problem.vars) if getattr(problem, "vars", None) is not None else None


def variable_label(index: int, names: list[str] | None) -> str:
    """What a message calls a variable."""
    return repr(names[index]) if names else f"x[{index}]"


def designs_of(designs: Any, names: list[str] | None) -> Array:
    """Designs in any of pymoo's forms as a new array of floats."""
    if isinstance(designs, Individual | dict):
        designs = [designs]
    if isinstance(designs, list | tuple) or getattr(designs, "dtype", None) == np.dtype(object):
        designs = [one.X if isinstance(one, Individual) else one for one in designs]
        if names:
            designs = [[x[name] for name in names] if isinstance(x, dict) else x for x in designs]
    return np.array(designs, dtype=float)


def individuals(X: Array, names: list[str] | None) -> Population:
    """A population of the designs `X`. `Population.new` takes twice as long."""
    population, config = np.empty(len(X), dtype=object), Individual.default_config()
    for i, x in enumerate(X):
        population[i] = individual = Individual(config)
        individual.X = dict(zip(names, x.tolist(), strict=True)) if names else x.copy()
    return population.view(Population)


def in_order(told: Any, X: Array, space: Space, names: list[str] | None) -> Population:
    """The individuals `told`, in the order of the designs `X` that were asked for."""
    told = Population(told)
    designs = designs_of(told, names)
    if designs.shape == X.shape:
        rows = np.arange(len(X))
        if not _same_designs(designs, X, space):
            rows[np.lexsort(X.T)] = np.lexsort(designs.T)
        if _same_designs(designs[rows], X, space):
            return told[rows]
    raise ValueError(
        f"tell() needs the {len(X)} points of the last ask(), all at once and unchanged, but these "
        f"{len(told)} differ. Pass designs on with all 17 digits, and do not repair them."
    )


def keys_to_evaluate(space: Space, derivatives: bool, before: list[str]) -> list[str]:
    """What to ask of the problem. Outputs that the user's evaluator listed `before` stay."""
    present = [key for key, block in space.columns.items() if block.stop > block.start]
    others = [key for key in before if key not in VALUES_AND_DERIVATIVES]
    return [*"FGH", *("d" + key for key in present if derivatives), *others]


def read_values(population: Population, space: Space, stand_in: float | None) -> Array:
    """The values ``[F | G | H]``. `stand_in` is what the problem writes in place of NaN."""
    members, Y = population.tolist(), np.empty((len(population), space.n_values))
    for key, block in space.columns.items():
        if width := block.stop - block.start:
            try:
                rows = np.array([getattr(member, key) for member in members], dtype=float)
                Y[:, block] = rows.reshape(len(members), width)
            except ValueError as error:
                raise ValueError(
                    f"Each point needs {width} value(s) of {key}, but some have none or another "
                    "number. Evaluate every point that ask() returned before calling tell(), "
                    "and give NaN where that fails."
                ) from error
    return restore_nan(Y, stand_in)


def read_extras(population: Population) -> list[dict[str, Any]]:
    """Each member's other outputs, such as ``out["mass"]``. Empty if there are none at all."""
    members = population.tolist()
    repaired = "X" in members[0].evaluated  # a problem may report the design that it really used
    if not repaired and all(member.data.keys() <= STAMPS for member in members):
        return []
    keys = [(member.data.keys() - STAMPS) | ({"X"} & member.evaluated) for member in members]
    return [{key: one.get(key) for key in own} for one, own in zip(members, keys, strict=True)]


def _same_designs(told: Array, X: Array, space: Space) -> bool:
    return bool((np.abs(told - X) <= TRANSIT_ROUNDING * (np.abs(X) + space.unit)).all())


def restore_nan(values: Array, stand_in: float | None) -> Array:
    values[np.abs(values) > LARGEST] = np.nan
    if stand_in:  # zero is too common a value to mean a failure
        values[values == stand_in] = np.nan
    return values
