"""APG as a pymoo algorithm."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable
from typing import Any

from pymoo.core.problem import Problem

from pymoo_apg.algorithm.capacity import require_room
from pymoo_apg.algorithm.driver import Driver
from pymoo_apg.algorithm.reporting import APGOutput
from pymoo_apg.algorithm.run import Run
from pymoo_apg.algorithm.settings import PYMOO_OPTIONS, Method, check, check_keywords
from pymoo_apg.algorithm.stopping import Convergence, limits
from pymoo_apg.bridge.domain import draw_starts, read_bounds
from pymoo_apg.descent.aimed import StepConstants
from pymoo_apg.descent.printed import PrintedConstants
from pymoo_apg.gradients.oracle import Oracle
from pymoo_apg.gradients.tracing import may_trace
from pymoo_apg.gradients.wrappers import origin_of_derivatives

__all__ = ["APG"]

CHANGEABLE = ("pop_size", "gradient", "explore")  # the settings that `minimize` may override


class APG(Driver):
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
        super().__init__(explore, **{"output": APGOutput(), **options})
        self.pop_size, self.sampling, self.gradient = pop_size, sampling, gradient
        self._method = Method(StepConstants(sigma, shrink, mu), tol, spread)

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
        algorithm = cls(pop_size, sampling=sampling, gradient=gradient, **options)
        constants = PrintedConstants(sigma, shrink, mu, lipschitz, memory, xi, tol)
        algorithm._method = Method(constants, tol, spread=False)
        return algorithm

    def setup(self, problem: Problem, **kwargs: Any) -> APG:
        """Prepare a run from its start.

        Beside pymoo's options it takes `sampling` (or `x0`, which means the same), `pop_size`,
        `gradient` and `explore`. `minimize` passes its keywords on to here.
        """
        kwargs = {name: value for name, value in kwargs.items() if value is not None}
        if "x0" in kwargs:
            if "sampling" in kwargs:
                raise TypeError("Give either x0 or sampling, not both.")
            kwargs["sampling"] = kwargs.pop("x0")
        check(**{name: kwargs[name] for name in CHANGEABLE if name in kwargs})
        known = {*PYMOO_OPTIONS, *CHANGEABLE, "sampling", "progress", "pf"}
        for name in sorted(kwargs.keys() - known):
            if name in _keywords(APG.__init__) + _keywords(APG.paper):
                raise TypeError(f"Give {name} to the algorithm's constructor, not to minimize.")
            warnings.warn(f"APG does not use the keyword {name!r}.", stacklevel=3)
        if self.termination is None:
            kwargs.setdefault("termination", Convergence())
        if self._run is not None:  # an earlier run's counts would end this one at once
            self.evaluator.n_eval, self.termination.perc, self.history = 0, 0.0, []
            self.termination.force_termination = False
        super().setup(problem, **{"verbose": self.verbose, **kwargs})
        # Not in `_setup`, which pymoo's wrappers of algorithms replace without calling it.
        try:
            self._begin(self._new_run(problem))
        except BaseException:
            self.display.finalize()  # an open progress bar makes every later one raise
            raise
        return self

    def _new_run(self, problem: Problem) -> Run:
        method, rng = self._method, self.random_state
        bounds = read_bounds(problem)
        if method.printed and problem.has_constraints():
            raise ValueError("APG.paper() handles only bounds. Use APG() for constraints.")
        if limits(self.termination)[0] - self.evaluator.n_eval < 1:
            raise ValueError("The n_eval budget must leave room for at least 1 evaluation.")
        require_room(self.pop_size, problem.n_var, problem.n_obj + problem.n_constr)
        space, starts, n_given = draw_starts(
            problem,
            bounds,
            self.sampling,
            self.pop_size,
            rng,
            distinct=method.spread,
            uniform=method.printed,
        )
        oracle = Oracle(space, self.gradient, repair=not method.printed)
        if self.gradient == "auto":
            oracle.origin = origin_of_derivatives(problem)
        if not may_trace(problem):
            oracle.give_up_tracing("this problem evaluates in its own way, which cannot be traced")
        return Run(oracle, starts, n_given, self.pop_size, method, rng)


def _keywords(function: Callable[..., Any]) -> list[str]:
    return [
        name for name in inspect.signature(function).parameters if name not in ("self", "options")
    ]
