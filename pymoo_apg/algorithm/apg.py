"""APG as a pymoo algorithm."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from os import PathLike
from typing import Any

import numpy as np
from pymoo.constraints.adaptive import AdaptiveConstraintHandling
from pymoo.core.duplicate import NoDuplicateElimination
from pymoo.core.problem import Problem
from pymoo.core.repair import NoRepair

from pymoo_apg.algorithm.capacity import require_room
from pymoo_apg.algorithm.known import Known
from pymoo_apg.algorithm.pace import PILOT, Pace
from pymoo_apg.algorithm.reporting import APGOutput
from pymoo_apg.algorithm.resuming import Resuming
from pymoo_apg.algorithm.run import Run
from pymoo_apg.algorithm.settings import (
    EVOLUTIONARY,
    OPERATORS,
    PYMOO_OPTIONS,
    Method,
    check,
    check_keywords,
    reference_rows,
)
from pymoo_apg.algorithm.starts import Starts, with_spare
from pymoo_apg.algorithm.stopping import Convergence
from pymoo_apg.bridge.bounds import variable_label
from pymoo_apg.bridge.domain import draw_starts
from pymoo_apg.bridge.margins import Margins
from pymoo_apg.bridge.rules import rules_of
from pymoo_apg.bridge.variables import read_encoding
from pymoo_apg.descent.space import Array
from pymoo_apg.gradients.oracle import oracle_for
from pymoo_apg.records.records import Records
from pymoo_apg.records.results import evaluated_members, read_results
from pymoo_apg.records.tables import is_table
from pymoo_apg.search.preferences import few_references
from pymoo_apg.search.protocol import Wishes

__all__ = ["APG"]

CHANGEABLE = (
    "pop_size",
    "gradient",
    "surrogate",
    "explore",
)  # the settings that `minimize` may override


class _Unless(int):
    """A default that can be told from the same number when it is given."""


USUAL_SIZE = _Unless(100)


class APG(Resuming):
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
        of them and takes seconds. "auto" does so if the termination allows at most 1,000.
    journal : path, optional
        A CSV file that gets a row for each evaluation. If it exists, the run goes on from it.
    catch : tuple of exception classes, default ()
        A design on which the model raises one of these has failed, and the run goes on.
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
    ref_dirs: Array | None = None
    ref_points: Array | None = None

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
        catch = (
            (catch,)
            if isinstance(catch, type)
            else tuple(catch)
            if isinstance(catch, list)
            else catch
        )
        check(journal=journal, catch=catch)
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
        super().__init__(explore, **{"output": APGOutput(), **options})
        self.pop_size, self.sampling, self.gradient = int(size), sampling, gradient
        self.n_offsprings, self.eliminate_duplicates = n_offsprings, eliminate_duplicates
        self.surrogate, self.journal, self.catch = surrogate, journal, catch
        self.repair = None if type(repair) is NoRepair else repair
        self.crossover, self.mutation, self.mating = crossover, mutation, mating
        self.ref_dirs, self.ref_points = references.values()
        self._method = {"sigma": sigma, "shrink": shrink, "mu": mu, "tol": tol, "spread": spread}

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
        if self._run or self._stored:
            self._forget_counts()
        self._withdraw()
        super().setup(problem, **{"verbose": self.verbose, **kwargs})
        # Not in `_setup`, which pymoo's wrappers of algorithms replace without calling it.
        try:
            self._pace = Pace()
            self._close_journal()
            self._start()
            self._open_journal()
        except BaseException:
            self.display.finalize()  # an open progress bar makes every later one raise
            raise
        return self

    def _start(self, earlier: Records | None = None) -> None:
        method, problem = Method.of(self._method), self.problem
        if earlier is None and self._limits.evaluations - self.evaluator.n_eval < 1:
            raise ValueError("The n_eval budget must leave room for at least 1 evaluation.")
        if isinstance(problem, Problem) and (problem.n_var or 0) > 0:
            require_room(self.pop_size, problem, slopes=False)  # for the starts, at least
        self._begin()
        drawn, n_given, results = self._draw(method)
        self._margins = Margins.none(self.encoding)
        self._refuse_what_does_not_fit(problem, method)
        space = self.encoding.space(problem)
        require_room(self.pop_size, problem, slopes=len(space.free) > 0)

        repair = self._repaired if self._repairs else None
        starts = Starts(drawn, n_given, self.encoding, space, repair, method.spread)
        starts.claim(results, whole=not is_table(self.sampling))
        self._n_first, known = starts.n_unpaid if n_given else self.pop_size, starts.known
        if earlier and self._place:
            starts.go_on_from(earlier, self._place)
        elif self._limits.seconds < np.inf and not known.claims:
            known.pilot = starts.X[: 1 if self._caller().serial else self.n_offsprings or PILOT]
        self._run = self._new_run(starts.X, starts.n_given, None if known.empty else known)
        if any(starts.outputs[1]):
            self._run.extras.record(*starts.outputs)

    def _draw(self, method: Method) -> tuple[Array, int, Records]:
        """Set the `encoding`. Returns the starts, how many were given, and the results of those."""
        problem, sampling, results, spare = self.problem, self.sampling, None, None
        operators = [getattr(self, name) for name in (*OPERATORS, "repair")]
        if is_table(sampling):
            encoding = read_encoding(problem, operators)
            sampling, results, spare = read_results(sampling, problem, encoding)
        self.encoding, starts, n_given = draw_starts(
            problem,
            sampling,
            self.pop_size,
            self.random_state,
            operators=operators,
            distinct=method.spread,
            uniform=method.printed,
            algorithm=self,
            encoded=results is not None,
        )
        if spare is not None and len(spare):
            starts = with_spare(starts, n_given, self.encoding.valid(spare), method.spread)
        if results is None:
            reused = sampling if getattr(self.evaluator, "skip_already_evaluated", False) else None
            terms = self.evaluator.evaluate_values_of, problem.replace_nan_values_by
            space = self.encoding.space(problem)
            results = Records.of(*evaluated_members(reused, self.encoding, space, *terms))
        if self._ledger is not None and self._ledger.journal.encoding.names != self.encoding.names:
            self.encoding = self._ledger.journal.encoding  # the form that the model has shown
        return starts, n_given, results

    def _repaired(self, X: Array) -> Array:
        return self.encoding.encode(self._caller().individuals(X))

    def _refuse_what_does_not_fit(self, problem: Problem, method: Method) -> None:
        if isinstance(self, AdaptiveConstraintHandling):
            raise ValueError(
                f"{type(self).__name__} cannot wrap APG, which keeps old values and so cannot "
                "follow a tolerance of the constraints that changes. Use APG() as it is: it "
                "handles constraints by itself."
            )
        if method.printed and problem.has_constraints():
            raise ValueError("APG.paper() handles only bounds. Use APG() for constraints.")
        if not method.spread and len(discrete := np.flatnonzero(self.encoding.kind)):
            raise ValueError(
                f"Variable {variable_label(discrete[0], self.encoding.names)} is discrete, and "
                "independent descents move only real ones. Use APG(), with spread=True."
            )
        if self.repair is not None and self.gradient in ("problem", "autograd"):
            raise ValueError(
                f"gradient={self.gradient!r} cannot be used with repair, whose own slopes are not "
                "known. Use gradient='auto', or state what the repair enforces as constraints."
            )
        rules = rules_of(self, bool(self.encoding.names))
        if rules.unusable or len(rules.repairs) > len(self._repairs):
            warnings.warn(
                "A repair inside an operator will mend only the children of that operator, and "
                "APG makes other designs too. To make it a rule for all, give a repair of whole "
                "designs as APG(repair=...), with gradient='auto'.",
                stacklevel=5,
            )
        for name in ("ref_dirs", "ref_points"):
            if (rows := getattr(self, name)) is not None and rows.shape[1] != problem.n_obj:
                raise ValueError(
                    f"{name} must have a column for each of the {problem.n_obj} objectives, but "
                    f"its shape is {rows.shape}."
                )
        if self.ref_dirs is not None and self.pop_size < len(self.ref_dirs):
            warnings.warn(
                f"pop_size = {self.pop_size} allows no point for some of the {len(self.ref_dirs)} "
                "ref_dirs. Leave pop_size out to get one for each.",
                stacklevel=5,
            )

    def _new_run(self, starts: Array, n_given: int, known: Known | None) -> Run:
        method, gradient = Method.of(self._method), "finite" if self._repairs else self.gradient
        oracle = oracle_for(self.problem, self.encoding, gradient, retake=not method.printed)
        wishes = Wishes(
            self.pop_size,
            self._breeding if any(getattr(self, name) is not None for name in OPERATORS) else None,
            distinct=bool(self.eliminate_duplicates)
            and not isinstance(self.eliminate_duplicates, NoDuplicateElimination),
            ref_dirs=few_references(self.ref_dirs, self.pop_size),
            ref_points=few_references(self.ref_points, self.pop_size),
        )
        return Run(oracle, starts, n_given, wishes, method, self.random_state, known)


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
