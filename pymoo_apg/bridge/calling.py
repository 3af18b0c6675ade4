"""The way of a batch to the model: inside the margins, through the repairs, to the evaluator."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from pymoo.core.evaluator import Evaluator
from pymoo.core.population import Population
from pymoo.core.problem import LoopedElementwiseEvaluation, Problem

from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.bridge.exchange import Outputs, read_extras
from pymoo_apg.bridge.margins import Margins
from pymoo_apg.bridge.rules import Repair, repaired
from pymoo_apg.descent.space import Array

# `math.log(0)` raises a `ValueError`, and NumPy's warnings may be set to raise.
DOMAIN_ERRORS = (ArithmeticError, ValueError, np.linalg.LinAlgError, RuntimeWarning)


@dataclass
class Caller:
    """Serves one batch. Afterwards `n_sent` counts all the designs that went to the model."""

    problem: Problem
    encoding: Encoding
    margins: Margins
    repairs: list[Repair]
    evaluator: Evaluator
    algorithm: Any
    rng: np.random.Generator
    # Under a random repair, the outputs so far: a design that comes again must be the same again.
    mended: Mapping[bytes, Outputs] | None = None
    n_sent: int = 0

    @property
    def alters_designs(self) -> bool:
        """Whether the model may get other designs than those that the search asks for."""
        return bool(self.repairs or self.margins.error)

    def individuals(self, X: Array) -> Population:
        population = self.encoding.individuals(self.margins.inside(X))
        context = {"algorithm": self.algorithm, "random_state": self.rng}
        population = repaired(population, self.repairs, self.problem, **context)
        if self.mended:
            for x, member in zip(X, population, strict=True):
                member.X = copy(self.mended.get(x.tobytes(), {}).get("X", member.X))
        return population

    def evaluate(self, view: Problem, X: Array, infills: Population, budget: float) -> int:
        """Evaluate the `infills` made of `X`, by the problem or a `view` of it. Returns how many.

        That is all, unless the model raises on a bound. Then the margins grow, for about the
        `budget` at most, and the rest is to be asked for again. Any other error is raised.
        """
        X = self.margins.inside(X)
        for start, stop in self._pieces(X):
            try:
                self._send(view, infills if stop - start == len(X) else infills[start:stop])
            except DOMAIN_ERRORS as error:
                if not self._cure(view, X[start:stop], type(error).__name__, budget):
                    raise
                return start
            self.margins.note_evaluated(X[start:stop])
        return len(X)

    def outputs(self, infills: Population, listed: list[str]) -> list[Outputs]:
        """The model's other outputs, those `listed`, and the design that it got if that differs."""
        return read_extras(infills, ["X", *listed] if self.alters_designs else listed)

    def _pieces(self, X: Array) -> list[tuple[int, int]]:
        """An error loses all the values of a call, so a design on a new bound goes alone.

        That costs nothing where designs are evaluated one after another anyway.
        """
        serial = (
            self.problem.elementwise
            and isinstance(self.problem.elementwise_runner, LoopedElementwiseEvaluation)
            and type(self.evaluator) is Evaluator
        )
        alone = self.margins.first_on_a_bound(X) if serial else []
        return list(pairwise(sorted({0, len(X), *alone, *(row + 1 for row in alone)})))

    def _cure(self, view: Problem, X: Array, error: str, budget: float) -> bool:
        """Look for the design that raised, among those on a bound, and find margins for it."""

        def works(x: Array) -> bool:
            try:
                self._send(view, self.individuals(x[None]))
            except DOMAIN_ERRORS:
                return False
            return True

        likeliest_first = dict.fromkeys([*self.margins.first_on_a_bound(X), *range(len(X))])
        for x in X[list(likeliest_first)]:
            if self.margins.near(x).any() and not works(x):
                return self.margins.widen(x, error, works, lambda: self.n_sent < budget)
        return False

    def _send(self, view: Problem, population: Population) -> None:
        self.n_sent += len(population)
        self.evaluator.eval(view, population, algorithm=self.algorithm)
