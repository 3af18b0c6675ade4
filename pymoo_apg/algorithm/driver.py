"""pymoo's side of a run: generations, ask and tell, results, history and checkpoints."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.population import Population
from pymoo.core.result import Result
from pymoo.util.archive import Archive

from pymoo_apg.algorithm.reporting import as_population
from pymoo_apg.algorithm.run import Run
from pymoo_apg.algorithm.stopping import ALMOST, Convergence, limits, only_stagnation
from pymoo_apg.algorithm.verdict import verdict
from pymoo_apg.bridge import exchange
from pymoo_apg.bridge.jacobians import numbers_sent, read_jacobians
from pymoo_apg.gradients.oracle import Batch
from pymoo_apg.gradients.tracing import TracedProblem, Untraceable
from pymoo_apg.search.points import Points

CHECKPOINT_FORMAT = 1  # raise it, and migrate in `__setstate__`, when the pickled state changes
NO_RUN = (
    "This algorithm has no run to go on with: call setup(problem) first. An entry of res.history "
    "cannot be resumed; pickle the algorithm itself for that."
)


class Asked(NamedTuple):
    """A batch that waits for its values."""

    batch: Batch
    infills: Population
    n_eval: int  # once it is told


class Driver(Algorithm):
    """An algorithm in which each generation is one batch of a `Run`."""

    archive: Archive | None
    history: list[Driver]

    def __init__(self, explore: bool, **options: Any) -> None:
        super().__init__(**options)
        self.explore = explore
        self._begin(None)

    def _begin(self, run: Run | None) -> None:
        self._run = run
        self._asked: Asked | None = None
        self._n_told = 0  # unlike n_iter, it is also right in a checkpoint that a callback writes
        self._uncounted = 0  # points sent in a trace that failed
        self._views: dict[str, Population] = {}
        self.is_initialized = False
        self.n_jac, self.gradient_source, self.stage, self.progress = 0, "undecided", "sample", 0.0
        self._initialize()

    @property
    def _live(self) -> Run:
        if self._run is None:
            raise RuntimeError(NO_RUN)
        return self._run

    def run(self) -> Result:
        """Run to the end. An exception closes the progress bar, or every later one would raise."""
        try:
            return super().run()
        except BaseException:
            if self.display is not None:
                self.display.finalize()
            raise

    # A generation

    def has_next(self) -> bool:
        """Whether the termination allows another generation."""
        if self.problem is None:
            raise RuntimeError(NO_RUN)
        return super().has_next()

    def next(self) -> None:
        """Run one generation. If the problem raises, calling it again repeats the same batch."""
        oracle = self._live.oracle
        self._asked = None  # the budget may have changed since
        while (asked := self._ask()) is not None:
            problem = self.problem
            if asked.batch.kind == "traced":
                problem = TracedProblem(problem, oracle.step == "trace", oracle.wanted == "auto")
            try:
                self.evaluator.eval(problem, asked.infills, algorithm=self)
            except Untraceable as reason:
                oracle.give_up_tracing(str(reason))
                self._uncounted, self._asked = self._uncounted + len(asked.infills), None
            else:
                return self._tell(asked, asked.infills)

    def infill(self) -> Population:
        """The points to evaluate next, the same until they are told. Empty if none are left."""
        if (oracle := self._live.oracle).traceable:
            oracle.give_up_tracing("ask() leaves the evaluation to the caller")
            self._asked = None
        return Population() if (asked := self._ask()) is None else asked.infills

    def advance(self, infills: Population | None = None, **kwargs: Any) -> Population | Result:
        """Take the evaluated points of the last `ask`. Returns `opt`, or the result at the end."""
        if (asked := self._asked) is not None:
            if infills is None:
                infills = asked.infills
            names = exchange.variable_names(self.problem)
            self._tell(asked, exchange.in_order(infills, asked.batch.X, self._live.space, names))
        elif self.has_next() or (infills is not None and len(infills)):
            raise RuntimeError(
                "tell() needs the points of an ask(), and none are waiting. Give designs of your "
                "own in sampling."
            )
        return self.opt if self.has_next() else self.result()

    def _ask(self) -> Asked | None:
        run = self._live
        if self._asked is None:
            if not self.is_initialized:
                self._initialize()  # starts the clock
            # A loop of fixed length goes on after convergence, as it does with other algorithms.
            if not self._prepare(overtime=not self.has_next()):
                self.termination.perc = 1.0
                self.finalize()
                return None
            self.n_iter = generation = self._n_told + 1
            batch = run.oracle.batch(self._evaluations_left())
            infills = exchange.individuals(batch.X, exchange.variable_names(self.problem))
            for member in infills.tolist():
                member.data.update(n_gen=generation, n_iter=generation)
            self._asked = Asked(batch, infills, self.evaluator.n_eval + len(infills))
        # A new list: the evaluator's own is shared with every other evaluator.
        self.evaluator.evaluate_values_of = exchange.keys_to_evaluate(
            run.space, self._asked.batch.kind != "values", self.evaluator.evaluate_values_of
        )
        return self._asked

    def _evaluations_left(self) -> float:
        return limits(self.termination)[0] - self.evaluator.n_eval - self._uncounted

    def _prepare(self, overtime: bool = False) -> bool:
        """Plan the next batch. False if the search or the budget is at its end."""
        left = self._evaluations_left()
        generations = limits(self.termination)[1] - self._n_told
        open_ended = self.explore and (overtime or not isinstance(self.termination, Convergence))
        return left >= 1 and self._live.prepare(left, generations, open_ended)

    def _tell(self, asked: Asked, infills: Population) -> None:
        run, stand_in = self._live, self.problem.replace_nan_values_by
        Y, J = exchange.read_values(infills, run.space, stand_in), None
        if asked.batch.kind != "values":
            J = read_jacobians(infills, run.space, stand_in)
        run.oracle.sent[asked.batch.kind] = numbers_sent(infills[0])
        # The caller of ask() may have used an evaluator of its own.
        self.evaluator.n_eval = max(self.evaluator.n_eval, asked.n_eval)
        self.off, self._asked, self._views = infills, None, {}
        self.stage = "check" if run.oracle.survey else run.search.stage
        run.absorb(asked.batch.X, Y, J, exchange.read_extras(infills), self._evaluations_left() < 1)
        self._n_told, self.is_initialized = self._n_told + 1, True
        self.n_jac, self.gradient_source = run.oracle.n_jac, run.oracle.source
        if self.archive is not None and (finite := np.isfinite(Y).all(axis=1)).any():
            self.archive = self.archive.add(infills[finite])
        self._post_advance()
        if not self.has_next():
            self.finalize()

    def _post_advance(self) -> None:
        going_on, search = self._prepare(), self._live.search
        self.progress = search.progress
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

    # Results

    @property
    def opt(self) -> Population | None:
        """The best points so far. Built when read, for a population costs more than a step."""
        if "opt" not in self._views and self._run is not None and self.is_initialized:
            self._views["opt"] = self._as_population(self._run.front())
        return self._views.get("opt")

    @opt.setter
    def opt(self, value: Population | None) -> None:
        _refuse_points("opt", value)

    @property
    def pop(self) -> Population | None:
        """Every start's point if the starts are independent, else the front."""
        if "pop" not in self._views and self._run is not None and self.is_initialized:
            points = self._run.population()
            self._views["pop"] = self.opt if points is None else self._as_population(points)
        return self._views.get("pop")

    @pop.setter
    def pop(self, value: Population | None) -> None:
        _refuse_points("pop", value)

    def _as_population(self, points: Points) -> Population:
        run, names = self._live, exchange.variable_names(self.problem)
        return as_population(points, run.space, names, run.extras.of(points.X))

    def result(self) -> Result:
        """The result so far, with `success` and `message`. The run can go on afterwards."""
        res = super().result()
        res.algorithm = self
        if not self.is_initialized:
            res.success, res.message = False, "No point has been evaluated yet."
        elif self._run is not None:
            res.success, res.message = verdict(self._run)
        return res

    # Copies

    def _snapshot(self) -> Driver:
        """An entry of the history: the points and counts, without the run's inner state."""
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self), history=None, callback=None, display=None, off=None)
        twin._run, twin._views = None, {"opt": self.opt, "pop": self.pop}
        twin.evaluator, twin.archive = copy.copy(self.evaluator), copy.copy(self.archive)
        stand_ins = {id(self): twin, id(self.problem): self.problem}  # if these two refer to them
        twin.termination, twin.data = copy.deepcopy((self.termination, self.data), stand_ins)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        state = {**vars(self), "_format": CHECKPOINT_FORMAT}
        # pymoo's archive is an array, and pickle drops the attributes of those.
        state["_archive_settings"] = getattr(self.archive, "__dict__", {})
        if getattr(self.display, "progress", None):  # the bar holds a generator
            state["display"] = copy.copy(self.display)
            state["display"].progress = None
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (found := state.pop("_format")) != CHECKPOINT_FORMAT:
            raise ValueError(
                f"This checkpoint has format {found}, and this release of pymoo-apg reads format "
                f"{CHECKPOINT_FORMAT}. Resume it with the release that wrote it."
            )
        for name, value in state.pop("_archive_settings").items():
            setattr(state["archive"], name, value)
        self.__dict__.update(state)


def _refuse_points(name: str, value: Population | None) -> None:
    """pymoo may clear `pop` and `opt`. Points put there would have no effect on the run."""
    if value is not None and len(value):
        raise AttributeError(
            f"APG's {name} follows from the run and cannot be set. Give designs in sampling."
        )
