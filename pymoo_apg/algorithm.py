"""APG as a pymoo algorithm."""

from __future__ import annotations

import copy
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from pymoo.constraints.as_obj import ConstraintsAsObjective
from pymoo.constraints.as_penalty import ConstraintsAsPenalty
from pymoo.core.algorithm import Algorithm
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.result import Result
from pymoo.operators.sampling.rnd import FloatRandomSampling

from pymoo_apg.capacity import require_room
from pymoo_apg.descent.aimed import StepConstants
from pymoo_apg.descent.printed import PrintedConstants
from pymoo_apg.domain import draw_starts
from pymoo_apg.front.points import Points
from pymoo_apg.gradients import exchange
from pymoo_apg.gradients.oracle import Batch
from pymoo_apg.gradients.tracing import TracedProblem, Untraceable, may_trace
from pymoo_apg.reporting import APGOutput, as_population, verdict
from pymoo_apg.run import Run
from pymoo_apg.settings import PYMOO_OPTIONS, Method, check, check_keywords
from pymoo_apg.stopping import ALMOST, Convergence, limits, only_stagnation

__all__ = ["APG"]

CHECKPOINT_FORMAT = 1  # raise it, and migrate in `__setstate__`, when the pickled state changes


class APG(Algorithm):
    """Armijo's rule with Projected Gradient: a converged, evenly spaced Pareto front.

    Parameters
    ----------
    pop_size : int, default 100
        The number of starts, and the most points returned.
    sampling : Sampling, Population or array of shape (designs, n_var), optional
        Where to start. Designs that are missing come from a Latin hypercube.
    gradient : {"auto", "problem", "autograd", "finite"}, default "auto"
        "auto" takes the problem's own derivatives, else autograd, else finite differences, and
        checks the first two against differences.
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
        What the latest generation was for.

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

    def __init__(
        self,
        pop_size: int = 100,
        *,
        sampling: Any = None,
        gradient: str = "auto",
        spread: bool = True,
        explore: bool = True,
        tol: float = 1e-6,
        sigma: float = 0.1,
        shrink: float = 0.5,
        mu: float = 1.5,
        **options: Any,
    ) -> None:
        check_keywords(options, _keywords(APG.__init__), "APG")
        check(pop_size=pop_size, gradient=gradient, spread=spread, explore=explore)
        check(tol=tol, sigma=sigma, shrink=shrink, mu=mu)
        self.pop_size, self.sampling = pop_size, sampling
        self.gradient, self.explore = gradient, explore
        self._method = Method(StepConstants(sigma, shrink, mu), tol, spread)
        self._reset()
        super().__init__(**{"output": APGOutput(), **options})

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
        check(lipschitz=lipschitz, memory=memory, xi=xi)
        check(tol=tol, sigma=sigma, shrink=shrink, mu=mu)
        sampling = FloatRandomSampling() if sampling is None else sampling
        algorithm = cls(pop_size, sampling=sampling, gradient=gradient, **options)
        constants = PrintedConstants(sigma, shrink, mu, lipschitz, memory, xi, tol)
        algorithm._method = Method(constants, tol, spread=False)
        return algorithm

    def _reset(self) -> None:
        self._run: Run | None = None
        self._asked: tuple[Batch, Population, int] | None = None  # with n_eval once it is told
        self._uncounted = 0  # points sent in a trace that failed
        self._extras: dict[bytes, dict[str, Any]] = {}
        self._views: dict[str, Population] = {}
        self.is_initialized = False
        self.n_jac, self.gradient_source, self.stage, self.progress = 0, "undecided", "sample", 0.0

    def setup(self, problem: Problem, **kwargs: Any) -> APG:
        """Prepare a run. `sampling`, `x0`, `pop_size` and `gradient` may be given here too."""
        if "x0" in kwargs:
            if "sampling" in kwargs:
                raise TypeError("Give either x0 or sampling, not both.")
            kwargs["sampling"] = kwargs.pop("x0")
        changeable = ("pop_size", "gradient", "explore")
        check(**{name: kwargs[name] for name in changeable if name in kwargs})
        for name in kwargs.keys() - {*PYMOO_OPTIONS, *changeable, "sampling", "progress", "pf"}:
            if name in _keywords(APG.__init__) + _keywords(APG.paper):
                raise TypeError(f"Give {name} to the algorithm's constructor, not to minimize.")
            warnings.warn(f"APG does not use the keyword {name!r}.", stacklevel=3)
        if kwargs.get("termination", self.termination) is None:
            kwargs["termination"] = Convergence()
        return super().setup(problem, **{"verbose": self.verbose, **kwargs})

    def _setup(self, problem: Problem, **kwargs: Any) -> None:
        if self._method.printed and problem.has_constraints():
            raise ValueError("APG.paper() handles only bounds. Use APG() for constraints.")
        if limits(self.termination)[0] < 1:
            raise ValueError("The n_eval budget must be at least 1.")
        require_room(self.pop_size, problem.n_var, problem.n_obj + problem.n_constr)
        gradient = self.gradient
        if gradient == "auto" and isinstance(
            problem, ConstraintsAsPenalty | ConstraintsAsObjective
        ):
            gradient = "finite"  # they change F, but pass on the dF of the problem inside
        rng = self.random_state
        space, starts, n_given = draw_starts(problem, self.sampling, self.pop_size, rng)
        traceable = gradient in ("auto", "autograd") and may_trace(problem)
        self._reset()
        self._run = Run(
            space, starts, n_given, self.pop_size, self._method, gradient, traceable, rng
        )

    @property
    def _live(self) -> Run:
        if self._run is None:
            raise RuntimeError(
                "This algorithm has no run to go on with: call setup(problem) first. An entry of "
                "res.history cannot be resumed; pickle the algorithm itself for that."
            )
        return self._run

    # A generation

    def next(self) -> None:
        """Run one generation. If the problem raises, calling it again repeats the same batch."""
        run = self._live
        if (infills := self._ask(in_process=True)) is None:
            return self.finalize()
        assert self._asked is not None
        problem = self.problem
        if self._asked[0].kind == "traced":
            problem = TracedProblem(problem, first=run.oracle.step == "trace")
        try:
            self.evaluator.eval(problem, infills, algorithm=self)
        except Untraceable as reason:
            run.oracle.give_up_tracing(str(reason))
            self._uncounted, self._asked = self._uncounted + len(infills), None
            return self.next()
        return self._tell(infills)

    def infill(self) -> Population | None:
        """The points to evaluate next; the same ones until they are told. None after the end."""
        return self._ask(in_process=False)

    def advance(self, infills: Population | None = None, **kwargs: Any) -> Population | Result:
        """Take the evaluated points of the last `ask`, in their order."""
        if self._asked is None:
            raise RuntimeError("tell() needs the points of an ask(), and none are waiting.")
        batch, asked, _ = self._asked
        infills = asked if infills is None else infills
        told = exchange.designs_of(infills.get("X"), exchange.variable_names(self.problem))
        unit = self._live.space.unit
        # A file or a message may have rounded the designs on their way.
        if told.shape != batch.X.shape or not np.allclose(told, batch.X, 1e-12, 1e-12 * unit):
            raise ValueError(
                f"tell() needs the {len(batch.X)} points of the last ask(), unchanged and in the "
                f"same order, but these {len(told)} differ."
            )
        self._tell(infills)
        return self.opt if self.has_next() else self.result()

    def _ask(self, in_process: bool) -> Population | None:
        run = self._live
        if self.start_time is None or (not self.is_initialized and self._asked is None):
            self._initialize()
        if self._asked is None:
            if not in_process and run.oracle.busy and run.oracle.points_kind == "traced":
                run.oracle.give_up_tracing("ask() leaves the evaluation to the caller")
            if not self._prepare():
                self.termination.perc = 1.0
                return None
            batch = run.oracle.batch(self._evaluations_left())
            infills = exchange.individuals(batch.X, exchange.variable_names(self.problem))
            for member in infills.tolist():
                member.data.update(n_gen=self.n_iter, n_iter=self.n_iter)
            self._asked = (batch, infills, self.evaluator.n_eval + len(infills))
        # A new list: the evaluator's own is shared with every other evaluator.
        keys = exchange.keys_to_evaluate(run.space, self._asked[0].kind != "values")
        self.evaluator.evaluate_values_of = keys
        return self._asked[1]

    def _evaluations_left(self) -> float:
        return limits(self.termination)[0] - self.evaluator.n_eval - self._uncounted

    def _prepare(self) -> bool:
        """Plan the next batch. False if the search or the budget is at its end."""
        left = self._evaluations_left()
        generations = limits(self.termination)[1] - self.n_iter
        open_ended = self.explore and not isinstance(self.termination, Convergence)
        return left >= 1 and self._live.prepare(left, generations, open_ended)

    def _tell(self, infills: Population) -> None:
        assert self._asked is not None
        run, (batch, _, n_eval) = self._live, self._asked
        stand_in = self.problem.replace_nan_values_by
        Y = exchange.read_values(infills, run.space, stand_in)
        J = (
            None
            if batch.kind == "values"
            else exchange.read_jacobians(infills, run.space, stand_in)
        )
        # The caller of ask() may have used an evaluator of its own.
        self.evaluator.n_eval = max(self.evaluator.n_eval, n_eval)
        self.off, self._asked, self._views, self.is_initialized = infills, None, {}, True
        self.stage = "check" if run.oracle.survey else run.search.stage
        run.absorb(Y, J)
        self.n_jac, self.gradient_source = run.oracle.n_jac, run.oracle.source
        if self.archive is not None:
            self.archive = self.archive.add(infills[np.isfinite(Y).all(axis=1)])
        self._post_advance()
        if not self.has_next():
            self.finalize()

    def _post_advance(self) -> None:
        going_on, search = self._prepare(), self._live.search
        self.progress = search.progress
        self.termination.update(self)
        if not going_on:
            self.termination.perc = 1.0
        elif not search.complete and only_stagnation(self.termination):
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
        """pymoo resets it; here it always follows from the run."""

    @property
    def pop(self) -> Population | None:
        """Every start's point if the starts are independent, else the front."""
        if "pop" not in self._views and self._run is not None and self.is_initialized:
            points = self._run.population()
            self._views["pop"] = self.opt if points is None else self._as_population(points)
        return self._views.get("pop")

    @pop.setter
    def pop(self, value: Population | None) -> None:
        """pymoo resets it; here it always follows from the run."""

    def _as_population(self, points: Points) -> Population:
        return as_population(points, self._live.space, exchange.variable_names(self.problem))

    def result(self) -> Result:
        """The result so far, with `success` and `message`. The run can go on afterwards."""
        res = super().result()
        res.algorithm = self
        if (run := self._run) is not None and self.is_initialized:
            front, population = run.front(), run.population()
            population = front if population is None else population
            res.success, res.message = verdict(
                run.space, front, population, run.search.complete, self.gradient_source
            )
        elif run is not None:
            res.success, res.message = False, "No point has been evaluated yet."
        return res

    # Copies

    def _snapshot(self) -> APG:
        """An entry of the history: the points and counts, without the run's inner state."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), history=None, callback=None, display=None, off=None)
        twin._run, twin._views, twin._extras = None, {"opt": self.opt, "pop": self.pop}, {}
        twin.evaluator, twin.data = copy.copy(self.evaluator), copy.deepcopy(self.data)
        twin.termination, twin.archive = copy.copy(self.termination), copy.copy(self.archive)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        state = {**vars(self), "_format": CHECKPOINT_FORMAT}
        if getattr(self.display, "progress", None):  # the bar holds a generator
            state["display"] = copy.copy(self.display)
            state["display"].progress = None
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (found := state.pop("_format")) > CHECKPOINT_FORMAT:
            raise ValueError(
                f"This checkpoint has format {found}, and this release of pymoo-apg reads up to "
                f"{CHECKPOINT_FORMAT}. Upgrade pymoo-apg."
            )
        vars(self).update(state)


def _keywords(function: Callable[..., Any]) -> list[str]:
    return [
        name for name in inspect.signature(function).parameters if name not in ("self", "options")
    ]
