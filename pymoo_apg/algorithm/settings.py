"""The algorithm's settings, checked as they are given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from difflib import get_close_matches
from math import isfinite
from numbers import Integral, Real
from typing import Any

import numpy as np

from pymoo_apg.descent.aimed import StepConstants
from pymoo_apg.descent.printed import PrintedConstants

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
# For what a script written for another algorithm is likely to pass.
ADVICE = {
    "x0": " Give the design as sampling.",
    "repair": " State what it enforces as constraints, or apply it inside the problem.",
} | dict.fromkeys(
    ("crossover", "mutation", "selection", "survival", "n_offsprings", "eliminate_duplicates"),
    " It is not a genetic algorithm: leave that out.",
)


def _number(allowed: Callable[[Any], bool], kind: Any = Real) -> Callable[[Any], bool]:
    return lambda v: isinstance(v, kind) and not isinstance(v, bool) and isfinite(v) and allowed(v)


_COUNT = (_number(lambda v: v >= 1, Integral), "a whole number of at least 1")
_POSITIVE = (_number(lambda v: v > 0), "a number above 0")
_FLAG = (lambda v: isinstance(v, bool | np.bool_), "True or False")
_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "pop_size": _COUNT,
    "memory": _COUNT,
    "lipschitz": _POSITIVE,
    "xi": _POSITIVE,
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
        hint = ADVICE.get(name, hint)
        raise TypeError(
            f"{who} has no setting {name!r}.{hint} It takes {', '.join(own)}, "
            f"and pymoo's {', '.join(PYMOO_OPTIONS)}."
        )


@dataclass(frozen=True)
class Method:
    """Which parts run, and with what constants."""

    constants: StepConstants | PrintedConstants
    tol: float
    spread: bool

    @property
    def printed(self) -> bool:
        return isinstance(self.constants, PrintedConstants)
