"""pymoo's side of a run: ask and tell, through its hooks, and batches gathered into generations."""

from __future__ import annotations

import time
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from pymoo.core.population import Population
from pymoo.core.result import Result

from pymoo_apg.algorithm.planner import Planner
from pymoo_apg.algorithm.state import NO_RUN, Asked
from pymoo_apg.algorithm.stopping import ALMOST, only_stagnation
from pymoo_apg.bridge import exchange
from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.bridge.jacobians import numbers_sent, read_jacobians
from pymoo_apg.bridge.variables import may_take_either_form, other_form
from pymoo_apg.descent.space import Array
from pymoo_apg.gradients.tracing import TracedProblem, Untraceable

# What a problem raises when it gets dicts in place of a matrix, or the other way round.
WRONG_FORM = (AssertionError, AttributeError, LookupError, TypeError, ValueError)
REPAIRED_TWICE = 50  # designs: a repair that is random on one in ten shows it


class Driver(Planner):
    """An algorithm that passes each batch of a `Run` through `infill` and `advance`."""

    def run(self) -> Result:
        """Run to the end. An exception closes the progress bar, or every later one would raise."""
        try:
            return super().run()
        except BaseException:
            if self.display is not None:
                self.display.finalize()
            raise

    def has_next(self) -> bool:
        """Whether the termination allows another generation."""
        if self.problem is None:
            raise RuntimeError(NO_RUN)
        return super().has_next()

    def next(self) -> None:
        """Run one generation. If the problem raises, calling it again repeats the same batch."""
        generation, self._inside_next = self._n_told, True
        try:
            self._withdraw()  # the budget may have changed since
            while self._n_told == generation and len(infills := self.infill()):
                assert self._asked is not None
                if infills is not self._asked.infills or type(self)._infill is not Driver._infill:
                    infills = exchange.in_order(infills, self._asked.sent, self.encoding)
                if len(infills := self._evaluate(infills, self._asked)):
                    self.advance(infills=infills)
        finally:
            self._inside_next = False

    def infill(self) -> Population:
        """The points to evaluate next, the same until they are told. Empty if none are left."""
        oracle = self._live.oracle if self._asked is None or self._run else None
        if not self._inside_next and oracle and oracle.traceable:
            oracle.give_up_tracing("ask() leaves the evaluation to the caller")
            if self._asked and self._asked.kind == "traced":
                self._withdraw()
        self._filled = self._inside_next and self._method["spread"]
        if self.is_initialized:
            return self._infill()
        if self._pace.first is None:
            self._initialize()  # starts the clock
        return self._initialize_infill()

    def advance(self, infills: Population | None = None, **kwargs: Any) -> Any:
        """Take the evaluated points of the last `ask`. Returns `opt`, or the result at the end."""
        if (asked := self._asked) is not None:
            if infills is None:
                infills = asked.infills
            # The evaluator may have put the design that the problem reported in place of ours.
            own = infills is asked.infills and "X" in infills[0].evaluated
            if not (self._inside_next or own):
                infills = exchange.in_order(infills, asked.sent, self.encoding)
            hook = self._advance if self.is_initialized else self._initialize_advance
            hook(infills=infills, **kwargs)
            if self._asked is asked:
                raise RuntimeError(f"An override of {hook.__name__} must call that of APG.")
            self.is_initialized = True
            if self._generations().over or not self._prepare():
                self._end_generation()
        elif self.has_next() or (infills is not None and len(infills)):
            raise RuntimeError(
                "tell() needs the points of an ask(), and none are waiting. Give designs of your "
                "own in sampling."
            )
        if self._inside_next:
            return None  # nobody reads it, and a population costs more than a step
        return self.opt if self.has_next() else self.result()

    # pymoo's hooks. Each sees one batch.

    def _initialize_infill(self) -> Population:
        return self._ask()

    def _infill(self) -> Population:
        return self._ask()

    def _initialize_advance(self, infills: Any = None, **kwargs: Any) -> None:
        self._tell(infills)

    def _advance(self, infills: Any = None, **kwargs: Any) -> None:
        self._tell(infills)

    def _set_optimum(self) -> None:
        """Nothing to do: `opt` is built when it is read."""

    def _post_advance(self) -> None:
        going_on, search = self._prepare(), self._live.search
        self.progress, self._setting_optimum = search.progress, True
        try:
            self._set_optimum()
        finally:
            self._setting_optimum = False
        self.termination.update(self)
        if not going_on:
            self.termination.perc = 1.0
        elif not search.complete and only_stagnation(self.termination, self):
            self.termination.perc = ALMOST
        self.display(self)
        if self.save_history:
            self.history.append(self._snapshot())
        self.callback(self)
        self.n_iter += 1

    # A batch

    def _ask(self) -> Population:
        if self._asked is None:
            # A loop of fixed length goes on after convergence, as it does with other algorithms.
            if not self._prepare(overtime=not self.has_next()):
                self.termination.perc = 1.0
                self.finalize()
                return Population()
            self.n_iter, generations = self._n_told + 1, self._generations()
            left = self._evaluations_left()
            width = min(left, self._width_in_time())
            X, kind = self._live.batch(min(width, generations.widest) if self._n_spent else width)
            if not self._warned and (warning := generations.warning(len(X))):
                self._warned = True
                warnings.warn(warning, stacklevel=2)
            caller, encoding = self._caller(), self.encoding
            infills = caller.individuals(X)
            sent = encoding.encode(infills) if caller.alters_designs else encoding.valid(X)
            self._watch_repair(X, sent)
            for member in infills.tolist():
                member.data.update(n_gen=self.n_iter, n_iter=self.n_iter)
            evaluator, listed = self.evaluator, self.evaluator.evaluate_values_of
            self._asked = Asked(X, sent, kind, infills, evaluator.n_eval + len(X), listed)
            # A new list: the evaluator's own is shared with every other evaluator.
            keys = exchange.keys_to_evaluate(self._live.space, kind != "values", listed)
            evaluator.evaluate_values_of = keys
            self._pace.sent_at = time.time()
        return self._asked.infills

    def _watch_repair(self, X: Array, sent: Array) -> None:
        """Repair the first batches that need it a second time, which costs no evaluation."""
        if not self._repairs or self._random_repair or self._n_repaired_twice >= REPAIRED_TWICE:
            return
        if altered := int((~np.isclose(self.encoding.valid(X), sent)).any(axis=1).sum()):
            aside = replace(self._caller(), rng=np.random.default_rng(self._n_spent))
            self._random_repair = not np.allclose(self.encoding.encode(aside.individuals(X)), sent)
            self._n_repaired_twice += altered

    def _evaluate(self, infills: Population, asked: Asked) -> Population:
        """The evaluated part of the batch. A failed trace or an error on a bound cuts it short."""
        view, oracle, evaluator = self.problem, self._live.oracle, self.evaluator
        if asked.kind == "traced":
            view = TracedProblem(view, oracle.step == "trace", oracle.wanted == "auto")
        caller, before = self._caller(asked.kind), evaluator.n_eval
        if replay := self._replay:
            replay.begin_batch()
        try:
            done = caller.evaluate(view, asked.X, infills, self._evaluations_left())
        except Untraceable as reason:
            oracle.give_up_tracing(str(reason))
            evaluator.n_eval += reason.n_completed
            done = 0
        except BaseException as error:
            evaluator.n_eval = before  # the whole batch is repeated if the run goes on
            first = isinstance(error, WRONG_FORM) and not self._n_spent
            if not (first and self._takes_the_other_form(infills, asked)):
                raise
            done = len(infills)
        if replay:
            replay.told()
        if done == len(infills):
            return infills
        self._uncounted += caller.n_sent - (evaluator.n_eval - before)
        self._n_spent += caller.n_sent - done
        infills = infills[:done]
        part = {"X": asked.X[:done], "sent": asked.sent[:done], "infills": infills}
        self._asked = asked._replace(**part, n_eval=evaluator.n_eval)
        if not done:
            self._withdraw()
        return infills

    def _takes_the_other_form(self, infills: Population, asked: Asked) -> bool:
        """Evaluate the first batch as a matrix if it was dicts, or the other way round."""
        if not may_take_either_form(self.problem):
            return False
        first = self.encoding
        self._take_form(other_form(self.problem, first))
        try:
            for member, x in zip(infills, self.encoding.decode(asked.sent), strict=True):
                member.X = x
            self._caller(asked.kind).send(self.problem, infills)
        except WRONG_FORM:
            self._take_form(first)
            self._withdraw()
            return False
        return True

    def _take_form(self, encoding: Encoding) -> None:
        """Give the model dicts or a matrix, as the `encoding` does."""
        if encoding.names != self.encoding.names:
            self.encoding = encoding
            self._live.oracle.traceable = False
            if replay := self._replay:
                replay.journal.use(encoding)

    def _tell(self, infills: Population) -> None:
        asked, stand_in = self._asked, self.problem.replace_nan_values_by
        assert asked is not None
        space = self._run.space if self._run else self.encoding.space(self.problem)
        Y, J = exchange.read_values(infills, space, stand_in), None
        if asked.kind != "values":
            J = read_jacobians(infills, space, stand_in)
        outputs = self._caller().outputs(infills, asked.listed)
        run = self._run or self._resume(asked.X, Y)
        run.oracle.sent[asked.kind] = numbers_sent(infills[0])
        # The caller of ask() may have used an evaluator of its own.
        self.evaluator.n_eval = max(self.evaluator.n_eval, asked.n_eval)
        self._n_spent += len(infills)
        n_recalled = self._ledger.n_recalled if self._ledger else 0
        self._pace.note(max(len(infills) - n_recalled, 0), time.time(), self.start_time)
        if not (finite := np.isfinite(Y).all(axis=1)).all():
            self._note_errors(map(exchange.error_of, infills))
        self._withdraw()
        self._views, self._outcome = {}, None
        self._batches.append(infills)
        self.off = infills
        self.stage = "check" if run.oracle.survey else run.search.stage
        with self._naming_errors():
            run.absorb(asked.X, Y, J, outputs, self._evaluations_left() < 1)
        self.n_jac, self.gradient_source = run.oracle.n_jac, run.oracle.source
        if self.archive is not None and finite.any():
            self.archive = self.archive.add(infills[finite])

    # A generation

    def _end_generation(self) -> None:
        if len(self._batches) > 1:
            self.off = np.concatenate(self._batches).view(Population)
        self._batches, self._n_told = [], self._n_told + 1
        inside, self._inside_next = self._inside_next, False  # a callback may copy the algorithm
        try:
            self._post_advance()
        finally:
            self._inside_next = inside
        if not self.has_next():
            self.finalize()
            if self._live.n_vain:
                with self._naming_errors():
                    self._live.require_a_start()
