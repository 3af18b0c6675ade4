"""From a pymoo problem and the user's `sampling` to the box and the starts."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from pymoo.core.mixed import MixedVariableSampling
from pymoo.core.problem import Problem
from pymoo.core.variable import Real
from pymoo.operators.sampling.lhs import LHS
from pymoo.operators.sampling.rnd import (
    BinaryRandomSampling,
    FloatRandomSampling,
    IntegerRandomSampling,
    PermutationRandomSampling,
)

from pymoo_apg.bridge.exchange import designs_of, variable_label, variable_names
from pymoo_apg.descent.space import Array, Space

OPEN_WIDTH = 10.0  # of the range of the starts, for a variable that lacks a bound
# A tiny entry of a given design may show the variable's scale, or be a zero with an error. Its
# width is at least the largest entry's, kept within these limits, from which the search copes with
# both.
LEAST_OPEN_WIDTHS = (1e-3, 0.1)
AS_GOOD_AS_INFINITE = 1e19  # solvers in Fortran's tradition write 1e20 for "no bound"
DISCRETE_SAMPLINGS = (BinaryRandomSampling, IntegerRandomSampling, PermutationRandomSampling)
NOT_CONTINUOUS = "APG needs continuous variables; use pymoo's {} instead."


def read_bounds(problem: Problem) -> tuple[Array, Array]:
    """The lower and upper bounds, infinite where missing. Refuses what is not continuous."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"The problem must be an instance of pymoo's Problem, but it is {problem!r}. "
            "FunctionalProblem makes one from functions."
        )
    _refuse_discrete(problem)
    if problem.n_var is None or problem.n_var < 1:
        raise ValueError(f"The problem must state its n_var, but it is {problem.n_var}.")
    names, sides = variable_names(problem), []
    for label, bound, missing in (("xl", problem.xl, -np.inf), ("xu", problem.xu, np.inf)):
        if isinstance(bound, dict):
            bound = [bound[name] for name in names or bound]
        side = np.array(np.nan if bound is None else bound, dtype=float).ravel()
        if side.size not in (1, problem.n_var):
            raise ValueError(f"{label} must have n_var = {problem.n_var} entries, not {side.size}.")
        side = np.where(np.abs(side) < AS_GOOD_AS_INFINITE, side, missing)
        sides.append(np.resize(side, problem.n_var))
    lower, upper = sides
    if len(crossed := np.flatnonzero(lower > upper)):
        i = crossed[0]
        raise ValueError(
            f"Variable {variable_label(i, names)} has xl = {lower[i]} above xu = {upper[i]}. "
            "Swap them."
        )
    return lower, upper


def draw_starts(
    problem: Problem,
    bounds: tuple[Array, Array],
    sampling: Any,
    count: int,
    rng: np.random.Generator,
    *,
    distinct: bool = True,
    uniform: bool = False,
) -> tuple[Space, Array, int]:
    """The space, the starts, and how many of them, at the top, the user gave.

    `distinct` drops repeats of a given design. Those missing to `count` come from a Latin
    hypercube, or are `uniform`.
    """
    (lower, upper), names = bounds, variable_names(problem)
    given = np.empty((0, problem.n_var))
    if sampling is not None and not _draws(sampling):
        given = _clipped(_given_designs(sampling, problem.n_var, names), lower, upper)
        if distinct:
            given = given[np.sort(np.unique(given, axis=0, return_index=True)[1])]

    low, high = _start_range(lower, upper, given)
    drawn = given[:0]
    if missing := max(count - len(given), 0):
        if isinstance(sampling, MixedVariableSampling) or (uniform and not _draws(sampling)):
            sampling = FloatRandomSampling()
        elif not _draws(sampling):
            sampling = LHS(criterion=None)
        # pymoo's own need finite bounds in arrays; the user's may read anything from the problem.
        own = getattr(sampling, "_do", sampling).__module__.startswith("pymoo.")
        box = Problem(n_var=problem.n_var, xl=low, xu=high) if own else problem
        drawn = _given_designs(sampling(box, missing, random_state=rng), problem.n_var, names)
        drawn = _clipped(drawn, lower, upper, rounding=True)
        if not own:
            low, high = _start_range(lower, upper, drawn)

    unit = np.where(high > low, high - low, 1.0)
    space = Space(lower, upper, unit, problem.n_obj, problem.n_ieq_constr, problem.n_eq_constr)
    return space, np.vstack([given, drawn]), len(given)


def _draws(sampling: Any) -> bool:
    """Whether `sampling` is a way to draw designs, rather than the designs themselves."""
    if isinstance(sampling, DISCRETE_SAMPLINGS):
        raise ValueError(
            f"{type(sampling).__name__} is for discrete variables. "
            + NOT_CONTINUOUS.format("NSGA2 with operators for them")
        )
    return callable(sampling) and not isinstance(sampling, type)


def _refuse_discrete(problem: Problem) -> None:
    for name, variable in (getattr(problem, "vars", None) or {}).items():
        if not isinstance(variable, Real):
            raise ValueError(
                f"Variable {name!r} is of type {type(variable).__name__}. "
                + NOT_CONTINUOUS.format("MixedVariableGA")
            )
    vtype = problem.data.get("type_var") if problem.vtype is None else problem.vtype
    for i, one in enumerate(vtype if isinstance(vtype, list | tuple | np.ndarray) else [vtype]):
        if kind := _discrete_kind(one):
            which = "Every variable, from x[0] on," if one is vtype else f"Variable x[{i}]"
            raise ValueError(
                f"{which} is {kind}, according to vtype. "
                + NOT_CONTINUOUS.format(f"NSGA2 with {kind} operators, or MixedVariableGA,")
            )


def _discrete_kind(vtype: Any) -> str | None:
    """pymoo never reads `vtype`, so people write types, dtypes, names and variable classes."""
    try:
        code = np.dtype(getattr(vtype, "vtype", vtype)).kind
    except TypeError:
        return None
    return {"b": "binary", "i": "integer", "u": "integer"}.get(code)


def _given_designs(sampling: Any, n_var: int, names: list[str] | None) -> Array:
    try:
        X = designs_of(sampling, names)
    except (TypeError, ValueError, KeyError) as error:
        raise ValueError(
            "sampling must be a pymoo Sampling, a Population, or an array of designs with "
            f"{n_var} numbers each, but it is a {type(sampling).__name__} ({error})."
        ) from error
    X = X.reshape(-1, n_var) if X.ndim < 2 and (n_var == 1 or not X.size) else np.atleast_2d(X)
    if X.ndim != 2 or X.shape[1] != n_var:
        raise ValueError(
            f"sampling must have one column for each of the n_var = {n_var} variables, "
            f"but its shape is {X.shape}."
        )
    if len(bad := np.flatnonzero(~np.isfinite(X).all(axis=1))):
        raise ValueError(f"Row {bad[0]} of sampling has a NaN or inf. Give finite designs.")
    return X


def _clipped(X: Array, lower: Array, upper: Array, rounding: bool = False) -> Array:
    inside = np.clip(X, lower, upper)
    moved = ~np.isclose(X, inside, rtol=1e-12, atol=0) if rounding else inside != X
    if outside := moved.any(axis=1).sum():
        warnings.warn(
            f"{outside} of the {len(X)} designs in sampling lay outside the bounds and were "
            "clipped to them.",
            stacklevel=2,
        )
    return inside


def _start_range(lower: Array, upper: Array, given: Array) -> tuple[Array, Array]:
    """The box, closed where it is open: around the given designs, else by its one bound or 0."""
    closed = np.isfinite(lower) & np.isfinite(upper)
    bound = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0.0))
    centre, width = bound, np.maximum(OPEN_WIDTH, np.abs(bound))
    if len(given):
        centre = (given.min(axis=0) + given.max(axis=0)) / 2
        size = np.maximum(np.ptp(given, axis=0), np.abs(centre))
        least = np.clip(size.max(), *LEAST_OPEN_WIDTHS)
        width = np.where(size > 0, np.maximum(size, least), width)
    low = np.maximum(np.minimum(centre - width / 2, upper - width), lower)
    return np.where(closed, lower, low), np.where(closed, upper, low + width)
