"""APG as a pymoo algorithm: its settings, pymoo's hooks, and what it shows of a run."""

from __future__ import annotations

import copy
import inspect
import time
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.duplicate import DuplicateElimination, NoDuplicateElimination
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.repair import NoRepair
from pymoo.core.result import Result
from pymoo.util.archive import Archive

from pymoo_apg.algorithm import checkpoint, no_start
from pymoo_apg.algorithm.caller import WRONG_FORM, Asked, Caller
from pymoo_apg.algorithm.capacity import require_room
from pymoo_apg.algorithm.crew import Crew
from pymoo_apg.algorithm.desk import Desk
from pymoo_apg.algorithm.findings import bound_errors, findings, lost_gradients, under_random_repair
from pymoo_apg.algorithm.pace import PILOT, Pace
from pymoo_apg.algorithm.planner import OpenPlanner, Planner, Tally
from pymoo_apg.algorithm.reporting import APGOutput, as_population
from pymoo_apg.algorithm.resuming import Resuming
from pymoo_apg.algorithm.settings import (
    EVOLUTIONARY,
    OPERATORS,
    PYMOO_OPTIONS,
    Method,
    check,
    check_against_problem,
    check_keywords,
    check_workers,
    reference_rows,
)
from pymoo_apg.algorithm.starts import Starts, draw
from pymoo_apg.algorithm.stopping import ALMOST, Convergence, only_stagnation
from pymoo_apg.algorithm.tickets import Tickets, tag
from pymoo_apg.algorithm.verdict import verdict
from pymoo_apg.bridge import exchange
from pymoo_apg.bridge.breeding import Breeding
from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.bridge.margins import Margins
from pymoo_apg.bridge.rules import Repair, rules_of
from pymoo_apg.bridge.runners import has_runner
from pymoo_apg.bridge.variables import may_take_either_form, other_form
from pymoo_apg.descent.space import Array, first_rows
from pymoo_apg.gradients.oracle import oracle_for
from pymoo_apg.loop.opening import NoStart, Opening
from pymoo_apg.loop.run import Run
from pymoo_apg.policy import patience
from pymoo_apg.records import lock
from pymoo_apg.records.records import Records
from pymoo_apg.records.replay import Place, Replay
from pymoo_apg.records.tables import is_table
from pymoo_apg.records.verify import MOST_PAID_TWICE
from pymoo_apg.search.points import Points
from pymoo_apg.search.preferences import few_references
from pymoo_apg.search.protocol import Allowance, Wishes
from pymoo_apg.trials import Kind, Results, Trials

__all__ = ["APG"]

CHANGEABLE = ("pop_size", "gradient", "surrogate", "explore")  # `minimize` may override these
REPAIRED_TWICE = 50  # designs: enough to show a repair that is random on one design in ten
CHANGED_INFILLS = (
    "An override of infill must return APG's designs, all at once and unchanged. Leave any repair "
    "to APG(repair=...), or drive the run by ask and tell."
)
NO_RUN = (
    "This algorithm has no run to go on with: call setup(problem) first. An entry of res.history "
    "cannot be resumed; pickle the algorithm itself for that."
)


class _Unless(int):
    """A default that can be told from the same number when it is given."""


USUAL_SIZE = _Unless(100)


class APG(Algorithm):
    """Armijo's rule with Projected Gradient: a converged, evenly spaced Pareto front.

    Parameters
    ----------
    pop_size : int, default 100
        The number of starts, and the most points returned. With `ref_dirs` the default is their
        number. It may be given by position, and as for NSGA-III `ref_dirs` may stand before it.
    sampling : Sampling, Population, array of shape (designs, n_var), path or DataFrame, optional
        Where to start. Designs that are missing come from a Latin hypercube. A table is read by
        the names of its columns, and values that come with the designs are not paid for again.
    n_offsprings : int, optional
        The evaluations in each generation after the first, and the widest batch among them.
    crossover, mutation, mating : pymoo's operators, optional
        They make one kind of child in the evolution. A `repair` inside one counts as `repair` does.
    repair : Repair, optional
        Every design passes through it before it is evaluated. Gradients then come from differences.
    eliminate_duplicates : bool or DuplicateElimination, default True
        Whether a child that repeats a design is dropped. An object also thins the result.
    ref_dirs : array of shape (directions, n_obj), optional
        Return one point for each direction that meets the scaled front.
    ref_points : array of shape (points, n_obj), optional
        Values of the objectives near which the front is wanted.
    selection, survival : optional
        Accepted from scripts for NSGA-II, with a warning that they have no effect.
    gradient : {"auto", "problem", "autograd", "finite"}, default "auto"
        "auto" takes the problem's own derivatives, else autograd, else finite differences, and
        checks the first two against differences.
    surrogate : "auto", True or False, default "auto"
        Whether to choose designs by a Gaussian process fitted to the evaluations, which saves many
        of them and takes seconds. "auto" does so if the termination allows under 2,000.
    journal : path, optional
        A CSV file that gets a row for each evaluation. If it exists, the run goes on from it.
    catch : tuple of exception classes, default ()
        A design on which the model raises one of these has failed, and the run goes on.
    workers : int, optional
        So many evaluations run at all times, in processes of APG's own. The result then depends on
        the order in which they end, so the seed does not fix it.
    executor : concurrent.futures.Executor, optional
        Where the `workers` run instead, such as threads or a cluster. It is never shut down.
    verify : bool, default True
        Whether to evaluate a few rows of a journal or a table again, to check them.
    spread : bool, default True
        If False, the starts descend independently: row i of ``res.pop`` is where start i ended.
    explore : bool, default True
        If False, stop at convergence even if the termination allows more.
    tol : float, default 1e-6
        A point has converged when its objectives can together fall by no more than this fraction
        of the front's extent.
    sigma, shrink, mu : float, default 0.1, 0.5 and 1.5
        σ, λ and μ of the step rule. A refused step is cut to `shrink` of its length, or less.
    **options
        The options of pymoo's `Algorithm`, such as `seed` and `callback`.

    Attributes
    ----------
    n_jac : int
        The Jacobians taken so far. ``evaluator.n_eval`` counts the points, probes included.
    gradient_source : str
        "problem", "problem+finite", "autograd" or "finite"; "undecided" at first.
    stage : str
        What the latest batch was for.
    findings : dict
        What the evaluations have shown about the model: for each code, the evidence and a remedy.

    References
    ----------
    A. Tougma, K. Somé and A. Compaoré (2023). Extension of the projected gradient and Armijo's
    rule concepts for solving convex nonlinear multiobjective optimization problems.

    Examples
    --------
    >>> from pymoo.optimize import minimize
    >>> from pymoo.problems import get_problem
    >>> minimize(get_problem("zdt1"), APG(), seed=1).F.shape
    (100, 2)
    """

    tournament_type = "comp_by_dom_and_crowding"  # read by NSGA-II's selection, in a user's mating
    archive: Archive | None
    _method: dict[str, Any]
    history: list[APG]
    encoding: Encoding  # between the run's arrays and the problem's designs, once it is set up
    _margins: Margins  # how far designs keep from bounds on which the model raises
    _asked: Asked | None = None  # the batch that waits for its values
    _place: Place | None = None  # in the journal
    _ledger: Replay | None = None  # what has been read of the journal; a copy reads it again
    _tickets: Tickets | None = None  # the pending designs, once the run is open
    _crew: Crew | None = None  # while workers are running
    _executor: Executor | None = None
    _needs_executor = False  # it was given one, which a pickle does not hold
    _inside_next = _setting_optimum = False

    def __init__(
        self,
        *leading: Any,
        pop_size: int | None = USUAL_SIZE,
        sampling: Any = None,
        n_offsprings: int | None = None,
        crossover: Any = None,
        mutation: Any = None,
        mating: Any = None,
        repair: Any = None,
        eliminate_duplicates: Any = True,
        ref_dirs: Any = None,
        ref_points: Any = None,
        selection: Any = None,
        survival: Any = None,
        gradient: str = "auto",
        surrogate: bool | str = "auto",
        journal: str | PathLike[str] | None = None,
        catch: Any = (),
        workers: int | None = None,
        executor: Executor | None = None,
        verify: bool = True,
        spread: bool = True,
        explore: bool = True,
        tol: float = 1e-6,
        sigma: float = 0.1,
        shrink: float = 0.5,
        mu: float = 1.5,
        **options: Any,
    ) -> None:
        check_keywords(options, _keywords(APG.__init__), "APG")
        ref_dirs, size = _by_position(leading, ref_dirs, pop_size)
        operators = {"crossover": crossover, "mutation": mutation, "mating": mating}
        references = {
            "ref_dirs": reference_rows("ref_dirs", ref_dirs),
            "ref_points": reference_rows("ref_points", ref_points),
        }
        if (directions := references["ref_dirs"]) is not None:
            size = len(directions) if size is None or size is USUAL_SIZE else size
            if ref_points is not None:
                raise ValueError("Give either ref_dirs or ref_points, not both.")
        check(pop_size=size, gradient=gradient, surrogate=surrogate, spread=spread, explore=explore)
        check(tol=tol, sigma=sigma, shrink=shrink, mu=mu, **operators)
        check(n_offsprings=n_offsprings, repair=repair, eliminate_duplicates=eliminate_duplicates)
        catch = [catch] if isinstance(catch, type) else catch
        catch = tuple(catch) if isinstance(catch, list) else catch
        check(journal=journal, catch=catch, workers=workers, executor=executor, verify=verify)
        if executor is not None and workers is None:
            raise ValueError("With an executor, also give workers: the calls to run at a time.")
        demanded = {"surrogate": True if surrogate and surrogate != "auto" else None}
        for name, value in (operators | references | demanded).items():
            if value is not None and not spread:
                raise ValueError(f"With spread=False the starts only descend: leave out {name}.")
        unused = {"selection": selection, "survival": survival}
        if ignored := [name for name, value in unused.items() if value is not None]:
            warnings.warn(
                f"APG chooses parents and survivors in its own way: giving {' and '.join(ignored)} "
                "has no effect.",
                stacklevel=2,
            )
        super().__init__(**{"output": APGOutput(), **options})
        self.pop_size, self.sampling, self.gradient = int(size), sampling, gradient
        self.n_offsprings, self.eliminate_duplicates = n_offsprings, eliminate_duplicates
        self.surrogate, self.journal, self.catch = surrogate, journal, catch
        self.workers, self.executor, self.verify = workers, executor, verify
        self.repair = None if type(repair) is NoRepair else repair
        self.crossover, self.mutation, self.mating = crossover, mutation, mating
        self.ref_dirs, self.ref_points = references.values()
        self._method = {"sigma": sigma, "shrink": shrink, "mu": mu, "tol": tol, "spread": spread}
        self.explore, self._breeding, self._pace = explore, Breeding(self), Pace()
        self._reset()

    @classmethod
    def paper(
        cls,
        pop_size: int = 100,
        *,
        sampling: Any = None,
        gradient: str = "auto",
        sigma: float = 0.38,
        shrink: float = 0.87,
        mu: float = 1.5,
        lipschitz: float = 1.0,
        memory: int = 5,
        xi: float = 1.0,
        tol: float = 1e-12,
        **options: Any,
    ) -> APG:
        """Algorithm 1 as printed: independent, uniformly random starts in the problem's own units.

        `sigma`, `shrink`, `mu`, `lipschitz`, `memory`, `xi` and `tol` are the paper's σ, λ, μ, L₀,
        M, ξ and ε. Row i of ``res.pop`` is where start i ended. It takes no constraints.
        """
        check_keywords(options, _keywords(cls.paper), "APG.paper")
        check(pop_size=pop_size, lipschitz=lipschitz, memory=memory, xi=xi)
        check(tol=tol, sigma=sigma, shrink=shrink, mu=mu)
        algorithm = cls(pop_size, sampling=sampling, gradient=gradient, **options)
        algorithm._method.update(sigma=sigma, shrink=shrink, mu=mu, tol=tol, spread=False)
        algorithm._method.update(lipschitz=lipschitz, memory=memory, xi=xi)
        return algorithm

    @property
    def executor(self) -> Executor | None:
        """Copies of the algorithm share it. After unpickling one, set it again."""
        return self._executor

    @executor.setter
    def executor(self, executor: Executor | None) -> None:
        self._executor, self._needs_executor = executor, executor is not None

    def setup(self, problem: Problem, **kwargs: Any) -> APG:
        """Prepare a run from its start.

        Beside pymoo's options it takes `sampling` (or `x0`, which means the same), `pop_size`,
        `gradient`, `surrogate` and `explore`. `minimize` passes its keywords on to here.
        """
        kwargs = {name: value for name, value in kwargs.items() if value is not None}
        if "x0" in kwargs:
            if "sampling" in kwargs:
                raise TypeError("Give either x0 or sampling, not both.")
            kwargs["sampling"] = kwargs.pop("x0")
        check(**{name: kwargs[name] for name in CHANGEABLE if name in kwargs})
        known = {*PYMOO_OPTIONS, *CHANGEABLE, "sampling", "progress", "pf"}
        for name in sorted(kwargs.keys() - known):
            if name in EVOLUTIONARY:
                del kwargs[name]  # pymoo would store it
            elif name in _keywords(APG.__init__) + _keywords(APG.paper):
                raise TypeError(f"Give {name} to the algorithm's constructor, not to minimize.")
            warnings.warn(f"APG does not use the keyword {name!r}.", stacklevel=3)
        if self.termination is None:
            kwargs.setdefault("termination", Convergence())
        if self._trials is not None:
            self._forget_counts()
        super().setup(problem, **{"verbose": self.verbose, **kwargs})
        # Not in `_setup`, which pymoo's wrappers of algorithms replace without calling it.
        try:
            check_workers(self)
            self._pace = Pace()
            if self._ledger is not None:
                self._ledger.journal.release()
            self._place = self._ledger = None
            self._start()
            self._open_journal()
        except BaseException:
            self.display.finalize()  # an open progress bar makes every later one raise
            raise
        return self

    # Beginning a run

    def _reset(self) -> None:
        self._run: Run | None = None
        self._trials: Trials | None = None
        self._stored: dict[str, Any] | None = None  # the starts that another release has stored
        self._outcome: dict[str, Any] | None = None  # verdict and findings, where no run gives them
        self._batches: list[Population] = []  # of the generation under way
        self._views: dict[str, Population] = {}  # `opt` and `pop`, once they have been read
        self._tally, self.is_initialized = Tally(), False
        self.n_jac, self.gradient_source, self.stage, self.progress = 0, "undecided", "sample", 0.0
        self._initialize()

    def _forget_counts(self) -> None:
        """The counts of an earlier run would end the next one at once."""
        self._withdraw()
        if self._tickets is not None:
            self.evaluator.evaluate_values_of, self._tickets = self._tickets.listed, None
        self.evaluator.n_eval, self.termination.perc, self.history = 0, 0.0, []
        self.termination.force_termination = False

    def _start(self, earlier: Records | None = None) -> None:
        """Begin a run. It also starts from the `earlier` rows of the journal."""
        method, problem = Method.of(self._method), self.problem
        if earlier is None and self._planner().limits.evaluations - self.evaluator.n_eval < 1:
            raise ValueError("The n_eval budget must leave room for at least 1 evaluation.")
        if isinstance(problem, Problem) and (problem.n_var or 0) > 0:
            require_room(self.pop_size, problem, slopes=False)  # for the starts, at least
        self._reset()
        self.encoding, drawn, n_given, results = draw(self, method)
        if self._ledger is not None and self._ledger.journal.encoding.names != self.encoding.names:
            self.encoding = self._ledger.journal.encoding  # the form that the model has shown
        self._margins, space = Margins.none(self.encoding), self.encoding.space(problem)
        check_against_problem(self, method, n_repairs=len(self._repairs))
        require_room(self.pop_size, problem, slopes=len(space.free) > 0)

        caller = self._caller()
        repair = caller.repaired if self._repairs else None
        starts = Starts(drawn, n_given, self.encoding, space, repair, method.spread)
        claims = starts.claims(results, whole=not is_table(self.sampling))
        n_unpaid = max(starts.n_given - (len(claims.X) if claims else 0), 0)
        self._tally.n_first, self._trials = n_unpaid if n_given else self.pop_size, Trials.of(space)
        noisy = earlier and self._replay and starts.go_on_from(earlier, self._replay, self._trials)
        if earlier is not None and self._replay and len(self._replay.journal.pending):
            starts.finish_first(self._replay.journal.pending)
        opening = self._open(starts.X, starts.n_given)
        opening.claims = claims
        if earlier and self._place:
            opening.rounding, opening.noisy = self._place.rounding, bool(noisy)
        # After a restart, only the number of workers is still to be found out.
        guessing = has_runner(problem) and self.n_offsprings is None
        if self._planner().limits.seconds < np.inf and not claims and (guessing or not earlier):
            count = 1 if caller.serial else self.n_offsprings or PILOT
            opening.pilot = self._trials.unknown(starts.X)[:count]
        if not self.verify:
            opening.trust_claims()

    def _open_journal(self) -> None:
        """Refuse a file that will not do, before anything is paid for."""
        if self.journal is not None:
            self._place = Place(Path(self.journal).expanduser().resolve(), self.evaluator.n_eval)
        # A notebook's cell, run again, sets up its new algorithm before it drops the old one.
        if (replay := self._replay) and not lock.taken_here(replay.place.path, replay.place.owner):
            with (resuming := Resuming(self, replay)).holding():
                resuming.checking(MOST_PAID_TWICE)
                self._withdraw()
                self._views = {}

    def _open(self, starts: Array, n_given: int) -> Opening:
        """Make the run, and return its opening."""
        method, gradient = Method.of(self._method), "finite" if self._repairs else self.gradient
        oracle = oracle_for(
            self.problem, self.encoding, gradient, not method.printed, bool(self.catch)
        )
        wishes = Wishes(
            self.pop_size,
            self._breeding if any(getattr(self, name) is not None for name in OPERATORS) else None,
            distinct=bool(self.eliminate_duplicates)
            and not isinstance(self.eliminate_duplicates, NoDuplicateElimination),
            ref_dirs=few_references(self.ref_dirs, self.pop_size),
            ref_points=few_references(self.ref_points, self.pop_size),
        )
        space, trials, rng = oracle.space, self._trials, self.random_state
        assert trials is not None
        new_search = partial(method.search, space, wishes, trials.table, rng)
        opening = Opening(starts, n_given, trials, space, new_search, method.spread, rng)
        self._run = Run(new_search(starts, n_given), oracle, trials, self.pop_size, rng, opening)
        return opening

    @property
    def _live(self) -> Run:
        return self._run or self._resume()

    def _resume(self, told: tuple[Array, Results] | None = None) -> Run:
        """A new run from what another release has stored, and from its batch if that is `told`."""
        if (stored := self._stored) is None or self._trials is None:
            raise RuntimeError(NO_RUN)
        warnings.warn(
            "Another release of pymoo-apg wrote this checkpoint. The run goes on from its stored "
            "points, so its path may differ from that of an unbroken run.",
            stacklevel=2,
        )
        space, spread = self.encoding.space(self.problem), self._method["spread"]
        self._open(*checkpoint.starts_of(stored, self._trials, told, space, spread))
        run, self._stored = self._live, None
        run.oracle.n_jac = self.n_jac
        if self._outcome is not None and (shown := self._views.get("pop")) is not None:
            run.earlier = checkpoint.earlier(shown, stored, self._outcome, space)
        return run

    # Helpers that read the settings as they stand now

    @property
    def _repairs(self) -> list[Repair]:
        """What every design passes through. Gradients that the user demands allow none."""
        if self.gradient in ("problem", "autograd"):
            return []
        return rules_of(self, bool(self.encoding.names)).repairs

    @property
    def _replay(self) -> Replay | None:
        """None without a journal. A problem that may take either form has an encoding for each."""
        if self._ledger is None and self._place is not None:
            encodings = [self.encoding]
            if may_take_either_form(self.problem):
                encodings.append(other_form(self.problem, self.encoding))
            self._ledger = Replay(self._place, self.problem, encodings, self.gradient == "auto")
        return self._ledger

    def _caller(self, kind: Kind = "values") -> Caller:
        parts = self.problem, self.encoding, self._margins, self._repairs, self.evaluator
        mended = self._trials if self._tally.random_repair else None
        more = self.catch, self._replay, kind, self._crew.pool if self._crew else None
        return Caller(*parts, self, self.random_state, mended, *more)

    def _planner(self) -> Planner:
        parts = self, self._tally, self._pace
        return Planner(*parts) if self._tickets is None else OpenPlanner(*parts, self._tickets)

    def _allowance(self, overtime: bool = False) -> Allowance:
        open_ended = self.explore and (overtime or not isinstance(self.termination, Convergence))
        facts = self.surrogate, self._method["spread"], open_ended
        return self._planner().allowance(self._live, *facts)

    # pymoo's loop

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
        self._require_setup()
        return super().has_next()

    def _require_setup(self) -> None:
        if self.problem is None:
            raise RuntimeError(NO_RUN)

    def next(self) -> None:
        """Run one generation. If the problem raises, calling it again repeats the same batch."""
        if self.workers is not None:
            if self._crew is None:
                check_workers(self)
                self._crew = Crew(self)
            self._crew.next()
        elif self._tickets is not None:
            Desk(self).next()
        elif replay := self._replay:
            Resuming(self, replay).next()
        else:
            self._run_generation()

    def ask(self, n: int | None = None) -> Population:
        """`n` new designs, whatever is pending. There are fewer only at the end of the run.

        Without `n`, the designs that wait for their values, or else the next batch.
        """
        if n is None:
            return self.infill()
        check(n=n)
        self._require_setup()
        return Desk(self).ask(n)

    def infill(self) -> Population:
        """The points to evaluate next, the same until they are told. Empty if none are left."""
        if self._inside_next:
            return self._next_batch()
        if self._tickets is not None:
            return Desk(self).ask(None)
        return Resuming(self, replay).ask() if (replay := self._replay) else self._next_batch()

    def advance(self, infills: Population | None = None, **kwargs: Any) -> Any:
        """Take any evaluated designs. Returns `opt`, or the result at the end."""
        replay = None if self._inside_next else self._replay
        if (batch := infills if self._inside_next else self._as_batch(infills)) is not None:
            take = Resuming(self, replay).tell if replay else self._take_batch
            take(batch, **kwargs)
        elif infills is None and self._asked is None and self._tickets is None:
            if self.has_next():
                raise RuntimeError("tell() needs evaluated designs, and none are waiting.")
        elif infills is None or len(Population(infills)):
            self._require_setup()
            Desk(self).tell(infills)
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

    # A generation

    def _run_generation(self) -> None:
        generation, self._inside_next = self._tally.n_told, True
        try:
            self._withdraw()  # the budget may have changed since
            while self._tally.n_told == generation and len(infills := self.infill()):
                assert self._asked is not None
                if infills is not self._asked.infills or type(self)._infill is not APG._infill:
                    infills = exchange.in_order(infills, self._asked.sent, self.encoding)
                if infills is None:
                    raise ValueError(CHANGED_INFILLS)
                if len(infills := self._evaluate(infills, self._asked)):
                    self.advance(infills=infills)
        finally:
            self._inside_next = False

    def _next_batch(self) -> Population:
        run = self._live if self._asked is None else self._run
        if not self._inside_next and run and run.oracle.traceable:
            run.give_up_tracing("ask() leaves the evaluation to the caller")
            if self._asked and self._asked.kind == "traced":
                self._withdraw()
        self._tally.filled = self._inside_next and self._method["spread"]
        if self.is_initialized:
            return self._infill()
        if self._pace.first is None:
            self._initialize()  # starts the clock
        return self._initialize_infill()

    def _as_batch(self, told: Any) -> Population | None:
        """The individuals `told`, in order, if they are just those that wait, and unchanged."""
        if self._asked is None:
            return None
        members, sent = self._asked.infills, self._asked.sent
        if replay := self._replay:
            members, sent = Resuming(self, replay).waiting()
        told = members if told is None else Population(told)
        # The evaluator may have put the design that the problem reported in place of ours.
        if list(map(id, told)) == list(map(id, members)) and "X" in told[0].evaluated:
            return told
        try:
            return exchange.in_order(told, sent, self.encoding)
        except (KeyError, TypeError, ValueError):
            return None  # `Desk` says what is wrong with them

    def _take_batch(self, infills: Population, **kwargs: Any) -> None:
        asked = self._asked
        hook = self._advance if self.is_initialized else self._initialize_advance
        hook(infills=infills, **kwargs)
        if self._asked is asked:
            raise RuntimeError(f"An override of {hook.__name__} must call that of APG.")
        self.is_initialized = True
        if self._planner().generations.over or not self._prepare():
            self._end_generation()

    def _end_generation(self) -> None:
        if len(self._batches) > 1:
            self.off = np.concatenate(self._batches).view(Population)
        self._batches, self._tally.n_told = [], self._tally.n_told + 1
        inside, self._inside_next = self._inside_next, False  # a callback may copy the algorithm
        try:
            self._post_advance()
        finally:
            self._inside_next = inside
        if not self.has_next():
            self.finalize()
            self._require_a_start()

    def _require_a_start(self) -> None:
        """At the end of the run, raise if no design has worked."""
        opening, tickets = self._live.opening, self._tickets
        all_back = tickets is not None and self._tally.n_spent and not len(tickets)
        if opening and (all_back or (opening.n_vain and tickets is None)):
            with no_start.explained(self._tally.errors):
                opening.require_a_start()

    # A batch: prepare, ask, evaluate, tell

    def _prepare(self, overtime: bool = False) -> bool:
        """Plan the next batch. Returns False if the search or the budget is at its end."""
        run, planner, tally = self._live, self._planner(), self._tally
        allowance = self._allowance(overtime)
        with no_start.explained(tally.errors):
            going_on = run.prepare(allowance) if planner.left >= 1 else planner.under_way
            if n_vain := run.opening and run.opening.n_vain:  # no start has worked so far
                # Failures that a journal recalls are free, so each restart tries new designs.
                left, n_paid = allowance.evaluations if going_on else 0, self._pace.n_evaluated
                if left < 1 or n_paid >= patience(n_paid + left) or no_start.is_bug(tally.errors):
                    raise NoStart(n_vain)
                if not tally.warned_of_failures:
                    tally.warned_of_failures = True
                    warnings.warn(no_start.warning(n_vain, tally.errors), stacklevel=2)
        return going_on

    def _ask(self) -> Population:
        if self._asked is not None:
            return self._asked.infills
        # A loop of fixed length goes on after convergence, as it does with other algorithms.
        if not self._prepare(overtime=not self.has_next()):
            self.termination.perc = 1.0
            self.finalize()
            return Population()
        run, planner, tally = self._live, self._planner(), self._tally
        self.n_iter, (ids, X, kind) = tally.n_told + 1, run.ask(planner.width)
        if not tally.warned_of_cost and (warning := planner.generations.warning(len(X))):
            tally.warned_of_cost = True
            warnings.warn(warning, stacklevel=2)
        infills, sent = self._individuals(X)
        if not self._inside_next:
            tag(infills, sent)
        self._wait_for(ids, X, sent, kind, infills)
        return infills

    def _individuals(self, X: Array) -> tuple[Population, Array]:
        """The designs as the model is to get them: as individuals, and as an array."""
        caller, tally = self._caller(), self._tally
        infills, valid = caller.individuals(X), self.encoding.valid(X)
        sent = self.encoding.encode(infills) if caller.alters_designs else valid
        # To see whether the repair works by chance, the first designs are repaired a second time.
        unsure = not tally.random_repair and tally.n_repaired_twice < REPAIRED_TWICE
        if caller.repairs and unsure and (altered := ~np.isclose(valid, sent).all(axis=1)).any():
            tally.random_repair = not np.allclose(caller.repaired(X, seed=tally.n_spent), sent)
            tally.n_repaired_twice += int(altered.sum())
        for member in infills.tolist():
            member.data.update(n_gen=self.n_iter, n_iter=self.n_iter)
        return infills, sent

    def _wait_for(
        self, ids: list[int], X: Array, sent: Array, kind: Kind, infills: Population
    ) -> None:
        evaluator, listed = self.evaluator, self.evaluator.evaluate_values_of
        self._asked = Asked(ids, X, sent, kind, infills, evaluator.n_eval + len(X), listed)
        # A new list: the evaluator's own is shared with every other evaluator.
        keys = exchange.keys_to_evaluate(self._live.space, kind != "values", listed)
        evaluator.evaluate_values_of, self._pace.sent_at = keys, time.time()

    def _withdraw(self) -> None:
        """No batch waits any more, so the evaluator asks for what the user told it to."""
        if self._asked is not None:
            self.evaluator.evaluate_values_of, self._asked = self._asked.listed, None

    def _evaluate(self, infills: Population, asked: Asked) -> Population:
        """The evaluated part of the batch. A failed trace or an error on a bound cuts it short."""
        caller, evaluator, before = self._caller(asked.kind), self.evaluator, self.evaluator.n_eval
        if caller.journal:
            caller.journal.begin_batch()
        try:
            done = caller.evaluate(self._live, asked.X, infills, self._planner().left)
        except BaseException as error:
            evaluator.n_eval = before  # the whole batch is repeated if the run goes on
            first = isinstance(error, WRONG_FORM) and not self._tally.n_spent
            if not (first and self._takes_the_other_form(infills, asked)):
                raise
            done = len(infills)
        if caller.journal:
            caller.journal.told()
        if done == len(infills):
            return infills
        self._tally.n_uncounted += caller.n_sent - (evaluator.n_eval - before)
        self._tally.n_spent += caller.n_sent - done
        parts = asked.ids[:done], asked.X[:done], asked.sent[:done], asked.kind, infills[:done]
        self._asked = cut = Asked(*parts, evaluator.n_eval, asked.listed)
        if not done:
            self._withdraw()
        return cut.infills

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
        asked, run, tally = self._asked, self._run, self._tally
        assert asked is not None
        space = run.space if run else self.encoding.space(self.problem)
        results = self._caller(asked.kind).results(infills, space, asked.listed)
        # The caller of ask() may have used an evaluator of its own.
        self.evaluator.n_eval = max(self.evaluator.n_eval, asked.n_eval)
        n_recalled = self._ledger.n_recalled if self._ledger else 0
        self._pace.note(max(len(infills) - n_recalled, 0), time.time(), self.start_time)
        self._count(infills, results.Y)
        self._withdraw()
        if run is None:
            self._resume((asked.X, results))
        self._views, self._outcome = {}, None
        if run is not None:
            self.stage = "check" if run.oracle.checking else run.search.stage
            with no_start.explained(tally.errors):
                run.tell(asked.ids, results, last=self._planner().left < 1)
            self.n_jac, self.gradient_source = run.oracle.n_jac, run.oracle.source

    def _count(self, infills: Population, Y: Array) -> None:
        """Add evaluated designs to the generation under way."""
        self._tally.n_spent += len(infills)
        self._batches.append(infills)
        self.off = infills
        if not (finite := np.isfinite(Y).all(axis=1)).all():
            self._tally.note_errors(map(exchange.error_of, infills))
        if self.archive is not None and finite.any():
            self.archive = self.archive.add(infills[finite])

    # Results

    @property
    def opt(self) -> Population | None:
        """The best points so far. Built when read, for a population costs more than a step."""
        if "opt" not in self._views and self._run is not None and self.is_initialized:
            front = self._as_population(self._run.front())
            # Designs that the search tells apart may be the same after the repair, or to the user.
            if self._repairs and len(front):
                front = front[first_rows(self.encoding.encode(front))]
            if isinstance(self.eliminate_duplicates, DuplicateElimination):
                front = self.eliminate_duplicates.do(front)
            self._views["opt"] = front
        return self._views.get("opt")

    @opt.setter
    def opt(self, value: Population | None) -> None:
        if self._setting_optimum:
            self._views.update(pop=self.pop, opt=value)
        else:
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

    @property
    def findings(self) -> dict[str, str]:
        """What the evaluations have shown about the model: by code, the evidence and a remedy."""
        if self._outcome is not None:
            return dict(self._outcome["findings"])
        if (run := self._run) is None or not self.is_initialized:
            return {}
        found = (run.earlier.findings if run.earlier else {}) | findings(run.search.report())
        if self._tally.random_repair:
            found = under_random_repair(found)
        found = lost_gradients(found, run.oracle.lapses.n_lost, self._tally.errors)
        return found | bound_errors(self._margins, self.encoding.names)

    def result(self) -> Result:
        """The result so far, with `success` and `message`. The run can go on afterwards."""
        res = super().result()
        res.algorithm = self
        res.success, res.message = self._verdict()
        return res

    def _verdict(self) -> tuple[bool | None, str | None]:
        if not self.is_initialized:
            return False, "No point has been evaluated yet."
        if self._outcome is not None or (run := self._run) is None:
            return self._outcome["verdict"] if self._outcome else (None, None)
        planner = self._planner()
        spent, tickets = planner.room(planner.limits) < 1, self._tickets
        brief = tickets is not None and self._allowance().plan.leading
        success, message = verdict(run, self.findings, spent, self._tally.n_spent, brief)
        if n_out := len(tickets.out) if tickets else 0:
            message += f" The results of {n_out} design(s) have not come back."
        return success, message

    def _as_population(self, points: Points) -> Population:
        run = self._live
        return as_population(points, self.encoding, run.space, run.trials.outputs(points.X))

    # Copies

    def _snapshot(self) -> APG:
        """An entry of the history: the points and counts, without the run's inner state."""
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self), history=None, callback=None, display=None)
        del twin._margins
        twin._pace, twin._tally = Pace(), replace(self._tally, errors={})
        twin._run = twin._trials = twin._place = twin._ledger = twin._tickets = twin._crew = None
        twin.executor = None
        twin._views, twin._batches = {"opt": self.opt, "pop": self.pop}, []
        twin._outcome = {"verdict": (None, None), "findings": self.findings}
        twin.evaluator, twin.archive = copy.copy(self.evaluator), copy.copy(self.archive)
        stand_ins = {id(self): twin, id(self.problem): self.problem}  # if these two refer to them
        twin.termination, twin.data = copy.deepcopy((self.termination, self.data), stand_ins)
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> APG:
        twin = memo[id(self)] = object.__new__(type(self))
        memo[id(self._executor)] = twin._executor = self._executor
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return checkpoint.write(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        checkpoint.read(state, self)


def _refuse_points(name: str, value: Population | None) -> None:
    """pymoo may clear `pop` and `opt`. Points put there would have no effect on the run."""
    if value is not None and len(value):
        raise AttributeError(
            f"APG's {name} follows from the run and cannot be set. Give designs in sampling."
        )


def _by_position(leading: tuple[Any, ...], ref_dirs: Any, pop_size: Any) -> tuple[Any, Any]:
    """NSGA-II's first argument is `pop_size`. NSGA-III's is `ref_dirs`, and then comes that."""
    rest = list(leading)
    if rest and ref_dirs is None and isinstance(rest[0], list | np.ndarray) and np.ndim(rest[0]):
        ref_dirs = rest.pop(0)
    if rest and pop_size is USUAL_SIZE:
        pop_size = rest.pop(0)
    if rest:
        raise TypeError(
            "APG takes only ref_dirs and pop_size by position, and each once. Name the rest."
        )
    return ref_dirs, pop_size


def _keywords(function: Callable[..., Any]) -> list[str]:
    unnamed = ("self", "leading", "options")
    return [name for name in inspect.signature(function).parameters if name not in unnamed]
