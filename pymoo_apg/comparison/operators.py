"""pymoo's operators for a problem's kinds of variable, so that a rival gets a fair start."""

from __future__ import annotations

from typing import Any

import numpy as np
from pymoo.core import mixed
from pymoo.core.problem import Problem
from pymoo.core.repair import Repair
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.crossover.ux import UniformCrossover
from pymoo.operators.mutation.bitflip import BitflipMutation
from pymoo.operators.mutation.pm import PM
from pymoo.operators.sampling.rnd import BinaryRandomSampling

from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.bridge.variables import read_encoding
from pymoo_apg.descent.space import Array

# Crossover and mutation as in pymoo's guide to integers. With the defaults, children lie so near
# their parents that they round back to them.
WIDE = {"prob": 1.0, "eta": 3.0}


class _Nearest(Repair):
    """Gives each discrete variable of a matrix its nearest allowed value."""

    def __init__(self, encoding: Encoding) -> None:
        super().__init__()
        self.encoding = encoding

    def _do(self, problem: Problem, X: Array, **kwargs: Any) -> Array:
        X = X.astype(float)
        for j, options in self.encoding.options.items():
            X[:, j] = np.abs(X[:, j, None] - options).argmin(axis=1)
        return np.array(self.encoding.decode(X))


def fitting_operators(problem: Problem) -> dict[str, Any]:
    """Return the keywords for a genetic algorithm; none for a matrix of real variables."""
    try:
        encoding = read_encoding(problem)
    except ValueError:
        return {}  # the run will say what is wrong
    if encoding.names:
        duplicates = mixed.MixedVariableDuplicateElimination()
        return {
            "sampling": mixed.MixedVariableSampling(),
            "mating": mixed.MixedVariableMating(eliminate_duplicates=duplicates),
            "eliminate_duplicates": duplicates,
        }
    if encoding.dtype == "bool":
        return {
            "sampling": BinaryRandomSampling(),
            "crossover": UniformCrossover(),
            "mutation": BitflipMutation(),
        }
    if not encoding.kind.any():
        return {}
    width = WIDE if encoding.kind.all() else {}
    operators = {"crossover": SBX(vtype=float, **width), "mutation": PM(vtype=float, **width)}
    return {**operators, "repair": _Nearest(encoding)}
