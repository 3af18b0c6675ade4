"""The user's crossover, mutation or mating, as a function from arrays to arrays."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from pymoo.core.duplicate import DuplicateElimination
from pymoo.core.mating import Mating
from pymoo.core.mixed import MixedVariableMating
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.crossover.ux import UX
from pymoo.operators.mutation.bitflip import BitflipMutation
from pymoo.operators.mutation.pm import PM
from pymoo.operators.selection.rnd import RandomSelection

from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.bridge.exchange import with_values
from pymoo_apg.bridge.rules import repaired
from pymoo_apg.descent.space import Array

# pymoo tries a hundred times for children that are new. Here other moves can take their place.
MOST_TRIES = 3


class Breeding:
    """Makes children with the operators of `algorithm`, which is all that it holds."""

    def __init__(self, algorithm: Any) -> None:
        self.algorithm = algorithm

    def __call__(self, X: Array, Y: Array, count: int, rng: np.random.Generator) -> Array:
        """At most `count` children of the designs `X`, whose values are `Y`."""
        algorithm = self.algorithm
        problem, encoding = algorithm.problem, algorithm.encoding
        if not len(X) or count < 1:
            return X[:0]
        context, repairs = {"algorithm": algorithm, "random_state": rng}, algorithm._repairs

        def mended(population: Population) -> Population:
            return repaired(population, repairs, problem, **context)

        parents = mended(with_values(encoding, encoding.space(problem), X, Y))
        mating, tries = algorithm.mating or self._mating(encoding), {}
        if isinstance(mating, Mating | MixedVariableMating):
            tries = {"n_max_iterations": MOST_TRIES}
        if encoding.names and algorithm.mating is None and isinstance(mating, Mating):
            # Operators for a matrix, on a problem that takes dicts.
            numbers = replace(encoding, names=None, options={}, origins={})
            box = Problem(n_var=problem.n_var, xl=encoding.lower, xu=encoding.upper)
            rows = numbers.individuals(encoding.encode(parents))
            children = _designs(mating.do(box, rows, count, **context, **tries), numbers)
        else:
            children = _designs(mating.do(problem, parents, count, **context, **tries), encoding)
        off = mended(encoding.individuals(children[:count]))
        if isinstance(algorithm.eliminate_duplicates, DuplicateElimination):
            off = algorithm.eliminate_duplicates.do(off, parents)
        return _designs(off, encoding)

    def _mating(self, encoding: Encoding) -> Any:
        """The user's operators, with NSGA-II's for the one that is missing."""
        crossover, mutation = self.algorithm.crossover, self.algorithm.mutation
        if isinstance(crossover, dict) or isinstance(mutation, dict):
            return MixedVariableMating(
                crossover=crossover, mutation=mutation, eliminate_duplicates=None
            )
        binary = encoding.dtype == "bool"
        return Mating(
            RandomSelection(),  # the search has chosen the parents
            crossover or (UX() if binary else SBX(eta=15, prob=0.9, vtype=float)),
            mutation or (BitflipMutation() if binary else PM(eta=20)),
        )


def _designs(children: Population, encoding: Encoding) -> Array:
    X = encoding.encode(children).reshape(-1, len(encoding.lower))
    return encoding.valid(X[np.isfinite(X).all(axis=1)].clip(encoding.lower, encoding.upper))
