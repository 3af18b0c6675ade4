"""The algorithm's settings, checked as they are given."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from difflib import get_close_matches
from math import isfinite
from numbers import Integral, Real
from os import PathLike
from typing import Any

import numpy as np
from pymoo.constraints.adaptive import AdaptiveConstraintHandling
from pymoo.core.duplicate import DuplicateElimination
from pymoo.core.evaluator import Evaluator
from pymoo.core.problem import Problem

from pymoo_apg.bridge.bounds import variable_label
from pymoo_apg.bridge.rules import rules_of
from pymoo_apg.bridge.runners import has_runner
from pymoo_apg.descent.aimed import StepConstants
from pymoo_apg.descent.printed import PrintedConstants
from pymoo_apg.descent.space import Array, Space
from pymoo_apg.search.independent import IndependentSearch
from pymoo_apg.search.protocol import Record, Search, Wishes
from pymoo_apg.search.spreading import SpreadingSearch

ROUNDING = 1e-9  # a direction that was projected on the simplex may lie just outside it
GRADIENTS = ("auto", "problem", "autograd", "finite")
# What pymoo's `Algorithm` takes. It would accept any other keyword too, and ignore it.
PYMOO_OPTIONS = (
    "termination",
    "output",
    "display",
    "callback",
    "archive",
    "return_least_infeasible",
    "save_history",
    "verbose",
    "seed",
    "evaluator",
)
# Settings taken over from NSGA-II and NSGA-III, or that shape the front. `APG.paper()` has none.
OPERATORS = ("crossover", "mutation", "mating")
IGNORED = ("selection", "survival")
EVOLUTIONARY = (
    "n_offsprings",
    *OPERATORS,
    "repair",
    "eliminate_duplicates",
    "ref_dirs",
    "ref_points",
    *IGNORED,
)


def _number(allowed: Callable[[Any], bool], kind: Any = Real) -> Callable[[Any], bool]:
    return lambda v: isinstance(v, kind) and not isinstance(v, bool) and isfinite(v) and allowed(v)


def _is_failure(kind: Any) -> bool:
    is_error = isinstance(kind, type) and issubclass(kind, BaseException)
    return is_error and not issubclass(KeyboardInterrupt, kind)


_COUNT = (_number(lambda v: v >= 1, Integral), "a whole number of at least 1")
_POSITIVE = (_number(lambda v: v > 0), "a number above 0")
_FLAG = (lambda v: isinstance(v, bool | np.bool_), "True or False")
_OPERATOR = (
    lambda v: v is None or (callable(v) and not isinstance(v, type)),
    "an instance of a pymoo operator",
)
_BY_KIND = (lambda v: isinstance(v, dict) or _OPERATOR[0](v), _OPERATOR[1])
_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "pop_size": _COUNT,
    "n": (_number(lambda v: v >= 0, Integral), "a whole number of at least 0"),
    "n_offsprings": (lambda v: v is None or _COUNT[0](v), _COUNT[1]),
    "workers": (lambda v: v is None or _COUNT[0](v), _COUNT[1]),
    "executor": (
        lambda v: v is None or isinstance(v, Executor),
        "a concurrent.futures.Executor, such as Dask's client.get_executor(pure=False)",
    ),
    "verify": _FLAG,
    "crossover": _BY_KIND,
    "mutation": _BY_KIND,
    "mating": _OPERATOR,
    "repair": _OPERATOR,
    "eliminate_duplicates": (
        lambda v: v is None or _FLAG[0](v) or isinstance(v, DuplicateElimination),
        "True, False or an instance of pymoo's DuplicateElimination",
    ),
    "journal": (lambda v: v is None or (isinstance(v, str | PathLike) and v != ""), "a path"),
    "catch": (
        lambda v: isinstance(v, tuple) and all(map(_is_failure, v)),
        "a tuple of exception classes, such as (TimeoutError,), that leave Ctrl-C alone",
    ),
    "memory": _COUNT,
    "lipschitz": _POSITIVE,
    "xi": _POSITIVE,
    "surrogate": (
        lambda v: _FLAG[0](v) or (isinstance(v, str) and v == "auto"),
        "'auto', True or False",
    ),
    "spread": _FLAG,
    "explore": _FLAG,
    "tol": (_number(lambda v: 0 <= v < 1), "a number in [0, 1)"),
    "sigma": (_number(lambda v: 0 < v < 0.5), "a number in (0, 0.5)"),
    "shrink": (_number(lambda v: 0 < v < 1), "a number in (0, 1)"),
    "mu": (_number(lambda v: 0 <= v < 2), "a number in [0, 2)"),
    "gradient": (
        lambda v: isinstance(v, str) and v in GRADIENTS,
        "one of " + ", ".join(map(repr, GRADIENTS)),
    ),
}


def check(**settings: Any) -> None:
    """Raise a `ValueError` for the first setting that is out of range."""
    for name, value in settings.items():
        allowed, description = _RULES[name]
        if not allowed(value):
            raise ValueError(f"{name} must be {description}, but it is {value!r}.")


def check_keywords(given: dict[str, Any], own: list[str], who: str) -> None:
    """Raise a `TypeError` for the first keyword that is neither pymoo's nor in `own`."""
    for name in sorted(given.keys() - set(PYMOO_OPTIONS)):
        near = get_close_matches(name, [*own, *PYMOO_OPTIONS], n=1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        if name == "x0":
            hint = " Give the design as sampling."
        elif name in EVOLUTIONARY:
            hint = " It is pure descent: use APG() for that."
        raise TypeError(
            f"{who} has no setting {name!r}.{hint} It takes {', '.join(own)}, "
            f"and pymoo's {', '.join(PYMOO_OPTIONS)}."
        )


def check_workers(algorithm: Any) -> None:
    """Raise a `ValueError` if something else would also decide where the model runs."""
    if algorithm.workers is None:
        return
    check(workers=algorithm.workers, executor=algorithm.executor)
    own = type(algorithm.evaluator)
    if isinstance(algorithm.problem, Problem) and has_runner(algorithm.problem):
        fault = "a problem that has an elementwise_runner. Take the runner away"
    elif (own.eval, own._eval) != (Evaluator.eval, Evaluator._eval):
        fault = f"{own.__name__}, which evaluates in its own way. Move its work into the problem"
    elif algorithm.gradient == "autograd":
        fault = "gradient='autograd'. Let the problem set out['dF'], as JaxProblem does"
    elif algorithm._needs_executor and algorithm.executor is None:
        raise ValueError(
            "A pickle does not hold the executor. Set algorithm.executor to a new one, or to None "
            "for processes on this machine."
        )
    else:
        return
    raise ValueError(f"workers cannot be used with {fault}, or leave out workers.")


def check_against_problem(algorithm: Any, method: Method, n_repairs: int) -> None:
    """Raise or warn if a setting does not suit the problem. Call this after setup."""
    problem, encoding = algorithm.problem, algorithm.encoding
    if isinstance(algorithm, AdaptiveConstraintHandling):
        raise ValueError(
            f"{type(algorithm).__name__} cannot wrap APG, which keeps old values and so cannot "
            "follow a tolerance of the constraints that changes. Use APG() as it is: it "
            "handles constraints by itself."
        )
    if method.printed and problem.has_constraints():
        raise ValueError("APG.paper() handles only bounds. Use APG() for constraints.")
    if not method.spread and len(discrete := np.flatnonzero(encoding.kind)):
        raise ValueError(
            f"Variable {variable_label(discrete[0], encoding.names)} is discrete, and "
            "independent descents move only real ones. Use APG(), with spread=True."
        )
    if algorithm.repair is not None and algorithm.gradient in ("problem", "autograd"):
        raise ValueError(
            f"gradient={algorithm.gradient!r} cannot be used with repair, whose own slopes are not "
            "known. Use gradient='auto', or state what the repair enforces as constraints."
        )
    rules = rules_of(algorithm, bool(encoding.names))
    if rules.unusable or len(rules.repairs) > n_repairs:
        warnings.warn(
            "A repair inside an operator will mend only the children of that operator, and "
            "APG makes other designs too. To make it a rule for all, give a repair of whole "
            "designs as APG(repair=...), with gradient='auto'.",
            stacklevel=5,
        )
    for name in ("ref_dirs", "ref_points"):
        if (rows := getattr(algorithm, name)) is not None and rows.shape[1] != problem.n_obj:
            raise ValueError(
                f"{name} must have a column for each of the {problem.n_obj} objectives, but "
                f"its shape is {rows.shape}."
            )
    if (ref_dirs := algorithm.ref_dirs) is not None and algorithm.pop_size < len(ref_dirs):
        warnings.warn(
            f"pop_size = {algorithm.pop_size} allows no point for some of the {len(ref_dirs)} "
            "ref_dirs. Leave pop_size out to get one for each.",
            stacklevel=5,
        )


def reference_rows(name: str, value: Any) -> Array | None:
    """`ref_dirs` or `ref_points` as a new array with a column for each objective."""
    if value is None:
        return None
    try:
        rows = np.array(value, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        rows = np.empty((0, 0))
    if rows.ndim != 2 or not rows.size or not np.isfinite(rows).all():
        raise ValueError(
            f"{name} must be an array of finite numbers with a column for each objective, but it "
            f"is {value!r}."
        )
    if name == "ref_dirs":
        if (rows < -ROUNDING * rows.max(axis=1, keepdims=True)).any() or not rows.any(axis=1).all():
            raise ValueError(
                "Each row of ref_dirs must have no negative entry and must not be all 0, as from "
                "pymoo's get_reference_directions. Give values of the objectives as ref_points."
            )
        rows = np.maximum(rows, 0.0)
    return rows


@dataclass(frozen=True)
class Method:
    """Which parts run, and with what constants."""

    constants: StepConstants | PrintedConstants
    tol: float
    spread: bool

    @classmethod
    def of(cls, stored: dict[str, Any]) -> Method:
        """Build the method from the settings that an algorithm stores."""
        rule, tol = [stored[name] for name in ("sigma", "shrink", "mu")], stored["tol"]
        if "lipschitz" not in stored:
            return cls(StepConstants(*rule), tol, stored["spread"])
        rule += [stored[name] for name in ("lipschitz", "memory", "xi", "tol")]
        return cls(PrintedConstants(*rule), tol, spread=False)

    def search(
        self,
        space: Space,
        wishes: Wishes,
        record: Record,
        rng: np.random.Generator,
        starts: Array,
        n_given: int,
    ) -> Search:
        if not self.spread:
            return IndependentSearch(space, starts, self.constants, self.tol)
        assert isinstance(self.constants, StepConstants)
        return SpreadingSearch(
            space, starts, n_given, wishes, self.constants, self.tol, rng, record
        )

    @property
    def printed(self) -> bool:
        return isinstance(self.constants, PrintedConstants)
