"""A problem's bounds, from `xl`, `xu` and `vars` together."""

from __future__ import annotations

from math import ceil, floor, inf, isfinite, isinf, nextafter
from numbers import Integral
from typing import Any

import numpy as np
from pymoo.core.problem import Problem

from pymoo_apg.descent.space import Array

AS_GOOD_AS_INFINITE = 1e19  # solvers in Fortran's tradition write 1e20 for "no bound"
# A variable that is sure to be this large, as atoms in a cubic metre are, means its huge bounds.
HUGE_THROUGHOUT = 1e10
EXACT_INTEGERS = 2**53  # from here on a float stands for several whole numbers


def read_bounds(problem: Problem) -> tuple[Array, Array]:
    """The lower and upper bounds, infinite where missing."""
    lower, upper = stated_bounds(problem)
    return np.array(lower, dtype=float), np.array(upper, dtype=float)


def stated_bounds(problem: Problem) -> tuple[list[float], list[float]]:
    """The same as Python's numbers, in which a whole number keeps every digit."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"The problem must be an instance of pymoo's Problem, but it is {problem!r}. "
            "FunctionalProblem makes one from functions."
        )
    if problem.n_var is None or problem.n_var < 1:
        raise ValueError(f"The problem must state its n_var, but it is {problem.n_var}.")
    variables = getattr(problem, "vars", None) or {}
    if variables and len(variables) != problem.n_var:
        raise ValueError(f"vars must have n_var = {problem.n_var} entries, not {len(variables)}.")
    names = list(variables)
    lower, upper = _side(problem, "xl", names, -inf), _side(problem, "xu", names, inf)
    for j, variable in enumerate(variables.values()):
        low = _number(getattr(variable, "lb", None), -inf)
        high = _number(getattr(variable, "ub", None), inf)
        if low <= high and lower[j] <= upper[j] and (low > upper[j] or high < lower[j]):
            raise ValueError(
                f"Variable {names[j]!r} has the bounds {(low, high)}, and none of that lies "
                f"between xl = {lower[j]} and xu = {upper[j]}. With vars, leave xl and xu out."
            )
        lower[j], upper[j] = max(low, lower[j]), min(high, upper[j])
    for j, (low, high) in enumerate(zip(lower, upper, strict=True)):
        if low > high:
            raise ValueError(
                f"Variable {variable_label(j, names)} has xl = {float(low)} above "
                f"xu = {float(high)}. Swap them."
            )
        if low <= -AS_GOOD_AS_INFINITE and high > -HUGE_THROUGHOUT:
            lower[j] = -inf
        if high >= AS_GOOD_AS_INFINITE and low < HUGE_THROUGHOUT:
            upper[j] = inf
    return lower, upper


def whole_range(low: float, high: float, may_shift: bool) -> tuple[int, float, float]:
    """An origin, and floats that bound the whole numbers in the range when counted from it.

    The origin is 0 unless floats would skip some of the numbers, and the caller `may_shift` them.
    """
    if low < high:  # pymoo may have rounded a large bound outward when it made a float of it
        low, high = _surely_within(low, high), _surely_within(high, low)
    low, high = low if isinf(low) else ceil(low), high if isinf(high) else floor(high)
    large = any(EXACT_INTEGERS < abs(side) < inf for side in (low, high))
    origin = int(min(max(low, 0), high)) if large and may_shift else 0
    return origin, _rounded_towards(low - origin, inf), _rounded_towards(high - origin, -inf)


def variable_label(index: int, names: list[str] | None) -> str:
    """What a message calls a variable."""
    return repr(names[index]) if names else f"x[{index}]"


def _side(problem: Problem, label: str, names: list[str], missing: float) -> list[float]:
    bound = getattr(problem, label)
    if isinstance(bound, dict):
        bound = [bound[name] for name in names or bound]
    side = [_number(value, missing) for value in np.array(bound, dtype=object).ravel()]
    if len(side) not in (1, problem.n_var):
        raise ValueError(f"{label} must have n_var = {problem.n_var} entries, not {len(side)}.")
    return side * (problem.n_var // len(side))


def _number(value: Any, missing: float) -> float:
    if isinstance(value, Integral):
        return int(value)
    return float(value) if value is not None and isfinite(float(value)) else missing


def _surely_within(bound: float, other: float) -> float:
    rounded = isinstance(bound, float) and EXACT_INTEGERS <= abs(bound) < inf
    return nextafter(bound, other) if rounded else bound


def _rounded_towards(whole: float, side: float) -> float:
    near = float(whole)
    return nextafter(near, side) if (near < whole if side > 0 else near > whole) else near
