"""The way of a batch to the model: inside the margins, through the repairs, to the evaluator."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from pymoo.core.evaluator import Evaluator
from pymoo.core.population import Population
from pymoo.core.problem import Problem

from pymoo_apg.bridge.catching import (
    Call,
    Errors,
    Signal,
    describe,
    first_held,
    is_failure,
    mark_failed,
    note_interruption,
)
from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.bridge.exchange import Outputs, read_extras
from pymoo_apg.bridge.margins import Margins
from pymoo_apg.bridge.outputs import TextKeeper, explained
from pymoo_apg.bridge.rules import Repair, repaired
from pymoo_apg.bridge.runners import Dispatch, dispatching, has_runner
from pymoo_apg.descent.space import Array

# `math.log(0)` raises a `ValueError`, and NumPy's warnings may be set to raise.
DOMAIN_ERRORS = (ArithmeticError, ValueError, np.linalg.LinAlgError, RuntimeWarning)


class Unrecorded(Signal):
    """The journal's run did not evaluate these designs next, but it went on.

    Either the model raised on a bound there, which the same margins will cure, or it is the run of
    another script.
    """


class Ledger(Protocol):
    """Where evaluations are kept. `X` are the designs of the `members` as the model gets them."""

    def recall(self, members: Population, X: Array, kind: str) -> Array:
        """Give the members what is recorded of them. Returns a mask of those still to evaluate."""

    def record(self, members: Population, X: Array, kind: str, seconds: Sequence[float]) -> None:
        """Keep members that have just been evaluated."""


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
    catch: Errors = ()  # what the model raises for a design that fails
    ledger: Ledger | None = None
    kind: str = "values"  # of the batch, for the ledger
    checking: bool = False  # the ledger against the model, so it neither answers nor records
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
            sent = infills if stop - start == len(X) else infills[start:stop]
            try:
                self.send(view, sent)
            except (*DOMAIN_ERRORS, Unrecorded) as error:
                name = "an error" if isinstance(error, Unrecorded) else type(error).__name__
                if not self._cure(view, X[start:stop], sent, name, budget):
                    raise
                return start
            self.margins.note_evaluated(X[start:stop])
        return len(X)

    def send(self, view: Problem, population: Population) -> None:
        """Get the values of a population from the ledger, or else from the model."""
        self.n_sent += len(population)
        if self.ledger is None and not (self.catch or has_runner(self.problem)):
            self._eval(view, population)
            return
        X, rows = self.encoding.encode(population), np.arange(len(population))
        if self.ledger is not None and not self.checking:
            rows = np.flatnonzero(self.ledger.recall(population, X, self.kind))
            self.evaluator.n_eval += len(X) - len(rows)
        # An exception would lose the rest of a call, unless it is caught on a runner's workers.
        singly = self.serial or (self.catch and not has_runner(self.problem))
        for part in rows[:, None] if singly or not len(rows) else [rows]:
            self._pay(view, population[part], X[part])

    @property
    def serial(self) -> bool:
        """Whether designs are evaluated one after another anyway."""
        looped = self.problem.elementwise and not has_runner(self.problem)
        return bool(looped) and type(self.evaluator) is Evaluator

    def outputs(self, infills: Population, listed: list[str]) -> list[Outputs]:
        """The model's other outputs, those `listed`, and the design that it got if that differs."""
        return read_extras(infills, ["X", *listed] if self.alters_designs else listed)

    def _pieces(self, X: Array) -> list[tuple[int, int]]:
        """An error loses all the values of a call, so a design on a new bound goes alone.

        That is done only where it costs nothing. A repair may move any design onto a bound.
        """
        alone: Sequence[int] = []
        if self.serial:
            alone = range(len(X)) if self.repairs else self.margins.first_on_a_bound(X)
        return list(pairwise(sorted({0, len(X), *alone, *(row + 1 for row in alone)})))

    def _cure(self, view: Problem, X: Array, sent: Population, error: str, budget: float) -> bool:
        """Look for the design that raised, among those on a bound, and find margins for it."""

        def works(x: Array, as_sent: Any = None) -> bool:
            try:
                population = self.individuals(x[None])
                if as_sent is not None:  # a random repair may have mended it in another way now
                    population[0].X = copy(as_sent)
                self.send(view, population)
            except (*DOMAIN_ERRORS, Unrecorded):
                return False
            return True

        likeliest_first = dict.fromkeys([*self.margins.first_on_a_bound(X), *range(len(X))])
        for row in likeliest_first:
            if self.margins.near(x := X[row]).any() and not works(x, sent[row].X):
                return self.margins.widen(x, error, works, lambda: self.n_sent < budget)
        return False

    def _pay(self, view: Problem, members: Population, X: Array) -> None:
        """Evaluate the members. What they have given is recorded before any error is raised."""
        if (calls := self._call(view, members)) is None:
            for row in np.arange(len(members))[:, None]:
                self._pay(view, members[row], X[row])
            return
        for member, call in zip(members, calls, strict=True):
            if call.error:
                mark_failed(member, self.problem, call.error)
        ended = [row for row, call in enumerate(calls) if call.held is None]
        if self.ledger is not None and ended and not self.checking:
            seconds = [calls[row].seconds for row in ended]
            self.ledger.record(members[ended], X[ended], self.kind, seconds)
        if (held := first_held(calls)) is not None:
            if isinstance(held, self.catch):
                note_interruption(held)
            raise held

    def _call(self, view: Problem, members: Population) -> list[Call] | None:
        """How one call went for each member. None if it is not known which of them has failed."""
        began = time.perf_counter()
        dispatch = Dispatch(self.problem, self.catch, hold=self.ledger is not None)
        try:
            with dispatching(dispatch):
                self._eval(view, members)
        except Signal:
            raise
        except self.catch as error:
            if dispatch.broken or not is_failure(error, self.catch):
                note_interruption(error)
                raise
            if len(members) > 1:
                return None
            self.evaluator.n_eval += 1
            return [Call(time.perf_counter() - began, describe(error))]
        calls = dispatch.calls
        share = Call((time.perf_counter() - began) / len(members), held=first_held(calls))
        return calls if len(calls) == len(members) else [share] * len(members)

    def _eval(self, view: Problem, members: Population) -> None:
        """One call of the evaluator. For a ledger, outputs of text stay text."""
        plain = self.ledger is not None and type(self.evaluator) is Evaluator
        keeper = TextKeeper(view) if plain and TextKeeper.suits(view) else None
        try:
            self.evaluator.eval(keeper or view, members, algorithm=self.algorithm)
        except Exception as error:
            if (clearer := explained(error)) is not None:
                raise clearer from error
            raise
        if keeper is not None:
            keeper.give_back(members)
