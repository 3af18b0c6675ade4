"""Designs in, results out: through the margins and the repairs to the model, and the journal."""

from __future__ import annotations

import time
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pymoo.core.evaluator import Evaluator
from pymoo.core.population import Population
from pymoo.core.problem import Problem

from pymoo_apg.bridge.catching import (
    Call,
    Errors,
    Signal,
    Unrecorded,
    describe,
    first_held,
    is_failure,
    mark_failed,
    note_interruption,
)
from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.bridge.exchange import read_extras, read_values
from pymoo_apg.bridge.jacobians import has_derivatives, numbers_sent, read_jacobians
from pymoo_apg.bridge.margins import Margins
from pymoo_apg.bridge.outputs import evaluate
from pymoo_apg.bridge.pools import Pool
from pymoo_apg.bridge.rules import Repair, repaired
from pymoo_apg.bridge.runners import Dispatch, dispatching, has_runner, is_serial
from pymoo_apg.descent.space import Array, Space
from pymoo_apg.gradients.tracing import TracedProblem, Untraceable
from pymoo_apg.loop.run import Run
from pymoo_apg.records.replay import Replay
from pymoo_apg.trials import Kind, Results, Trials

# `math.log(0)` raises a `ValueError`, and NumPy's warnings may be set to raise.
DOMAIN_ERRORS = (ArithmeticError, ValueError, np.linalg.LinAlgError, RuntimeWarning)
# What a problem raises when it gets dicts in place of a matrix, or the other way round.
WRONG_FORM = (AssertionError, AttributeError, LookupError, TypeError, ValueError)


class Asked(NamedTuple):
    """A batch that waits for its values."""

    ids: list[int]  # of its rows in the record
    X: Array  # as the run knows it
    sent: Array  # after the repair
    kind: Kind
    infills: Population
    n_eval: int  # once it is told
    listed: list[str]  # the evaluator's own `evaluate_values_of`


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
    # Under a random repair, the record: a design that comes again must be repaired as it was then.
    mended: Trials | None = None
    catch: Errors = ()  # what the model raises for a design that fails
    journal: Replay | None = None
    kind: Kind = "values"  # of the batch
    pool: Pool | None = None  # where the model runs, if not in this process
    checking: bool = False  # the journal against the model, so it neither answers nor records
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
            for outputs, member in zip(self.mended.outputs(X), population, strict=True):
                member.X = copy(outputs.get("X", member.X))
        return population

    def repaired(self, X: Array, seed: int | None = None) -> Array:
        """The designs as the model would get them. A `seed` spares the run's random numbers."""
        caller = self if seed is None else replace(self, rng=np.random.default_rng(seed))
        return self.encoding.encode(caller.individuals(X))

    def evaluate(self, run: Run, X: Array, infills: Population, budget: float) -> int:
        """Evaluate the `infills`, made of the designs `X`. Returns how many have their results.

        That is all of them, unless tracing fails, or the model raises on a bound. Then the cause
        is removed, within about the `budget`, and the `run` asks for the rest again.
        """
        view, oracle = self.problem, run.oracle
        if self.kind == "traced":
            first, optional = oracle.step in ("trace", "glance"), oracle.wanted == "auto"
            view = TracedProblem(view, first, optional, frugal=oracle.step == "glance")
        try:
            return self._evaluate(view, X, infills, budget)
        except Untraceable as reason:
            run.give_up_tracing(str(reason))
            self.evaluator.n_eval += reason.n_completed
            return 0

    def results(self, infills: Population, space: Space, listed: list[str]) -> Results:
        """Other outputs include those `listed`, and the design that the model got if it differs."""
        stand_in = self.problem.replace_nan_values_by
        Y = read_values(infills, space, stand_in)
        sloped = self.kind != "values" and any(map(has_derivatives, infills))
        J = read_jacobians(infills, space, stand_in) if sloped else None
        outputs = read_extras(infills, ["X", *listed] if self.alters_designs else listed)
        return Results(Y, outputs, J, self.kind, numbers_sent(infills[0]))

    def _evaluate(self, view: Problem, X: Array, infills: Population, budget: float) -> int:
        X = self.margins.inside(X)
        for start, stop in self._pieces(X):
            sent = infills if stop - start == len(X) else infills[start:stop]
            try:
                self.send(view, sent)
            except (*DOMAIN_ERRORS, Unrecorded) as error:
                name = "an error" if isinstance(error, Unrecorded) else type(error).__name__
                if not self.cure(view, X[start:stop], sent, name, budget):
                    raise
                return start
            self.margins.note_evaluated(X[start:stop])
        return len(X)

    def send(self, view: Problem, population: Population) -> None:
        """Get the values of a population from the journal, or else from the model."""
        self.n_sent += len(population)
        if self.journal is None and not (self.catch or has_runner(self.problem)):
            self._eval(view, population)
            return
        X, rows = self.encoding.encode(population), np.arange(len(population))
        if self.journal is not None and not self.checking:
            rows = np.flatnonzero(self.journal.recall(population, X, self.kind))
            self.evaluator.n_eval += len(X) - len(rows)
        # An exception would lose the rest of a call, unless it is caught on a runner's workers.
        singly = self.serial or (self.catch and not has_runner(self.problem))
        for part in rows[:, None] if singly or not len(rows) else [rows]:
            self._pay(view, population[part], X[part])

    @property
    def serial(self) -> bool:
        return self.pool is not None or is_serial(self.problem, self.evaluator)

    def _pieces(self, X: Array) -> list[tuple[int, int]]:
        """An error loses all the values of a call, so a design on a new bound goes alone.

        That is done only where it costs nothing. A repair may move any design onto a bound.
        """
        alone: Sequence[int] = []
        if self.serial:
            alone = range(len(X)) if self.repairs else self.margins.first_on_a_bound(X)
        return list(pairwise(sorted({0, len(X), *alone, *(row + 1 for row in alone)})))

    def cure(self, view: Problem, X: Array, sent: Population, error: str, budget: float) -> bool:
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
        if self.journal is not None and ended and not self.checking:
            seconds = [calls[row].seconds for row in ended]
            self.journal.record(members[ended], X[ended], self.kind, seconds)
        if (held := first_held(calls)) is not None:
            if isinstance(held, self.catch):
                note_interruption(held)
            raise held

    def _call(self, view: Problem, members: Population) -> list[Call] | None:
        """How one call went for each member. None if it is not known which of them has failed."""
        began = time.perf_counter()
        dispatch = Dispatch(self.problem, self.catch, hold=self.journal is not None)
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
        if self.pool is None:
            evaluate(self.evaluator, view, members, self.journal is not None, self.algorithm)
            return
        for member in members:
            self.pool.evaluate(member, self.evaluator.evaluate_values_of)
            self.evaluator.n_eval += 1
