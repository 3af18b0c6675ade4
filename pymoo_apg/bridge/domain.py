"""Works out the variables and the starts from a pymoo problem and the user's `sampling`."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pymoo.core.mixed import MixedVariableSampling
from pymoo.core.problem import Problem
from pymoo.operators.sampling.lhs import LHS
from pymoo.operators.sampling.rnd import (
    BinaryRandomSampling,
    FloatRandomSampling,
    IntegerRandomSampling,
)

from pymoo_apg.bridge.encoding import Encoding, bare
from pymoo_apg.bridge.variables import NOT_SUPPORTED, read_encoding
from pymoo_apg.descent.space import REAL, Array, without_repeats

OPEN_WIDTH = 10.0  # width of the range that starts are drawn from, for a variable without a bound
# A tiny entry of a given design may show the variable's scale, or be an inexact zero. So its range
# is at least as wide as the largest entry, clipped to these limits. The search then handles both.
LEAST_OPEN_WIDTHS = (1e-3, 0.1)
# This many different designs that are all permutations are not so by chance or written by hand.
PERMUTATION_EVIDENCE = 6
RANDOM_SAMPLINGS = (MixedVariableSampling, IntegerRandomSampling, BinaryRandomSampling)


def draw_starts(
    problem: Problem,
    sampling: Any,
    count: int,
    rng: np.random.Generator,
    *,
    operators: Sequence[Any] = (),
    distinct: bool = True,
    uniform: bool = False,
    algorithm: Any = None,
    encoded: bool = False,
) -> tuple[Encoding, Array, int]:
    """Returns the encoding, the starts, and how many of the first starts the user gave.

    `distinct` drops duplicates. The starts are filled up to `count` from a Latin hypercube, or at
    random if `uniform`. The user's `operators` may show what kind the variables are. If `sampling`
    is `encoded`, it is an array in which each choice is an index.
    """
    draws = callable(sampling) and not isinstance(sampling, type)
    # pymoo's samplings need finite bounds in arrays; a user's may read anything from the problem.
    own = draws and getattr(sampling, "_do", sampling).__module__.startswith("pymoo.")
    encoding = read_encoding(problem, [sampling, *operators])
    starts = np.empty((0, problem.n_var))
    if sampling is not None and not own:
        designs = bare(_drawn_by(sampling, problem, count, rng, algorithm) if draws else sampling)
        # Whole numbers alone do not imply integer variables: real starts are often written so.
        hint = _form(designs, integers=draws and any(one is not None for one in operators))
        encoding = read_encoding(problem, [sampling, hint, *operators])
        starts = _given_designs(designs, encoding, sampling, encoded)
        starts = _rounded(_clipped(starts, encoding.lower, encoding.upper, draws), encoding, draws)
        if distinct and not draws:
            starts = without_repeats(starts)
    n_given = 0 if draws else len(starts)

    low, high = _start_range(encoding.lower, encoding.upper, starts)
    if (missing := count - len(starts)) > 0 and (own or not draws):
        if isinstance(sampling, RANDOM_SAMPLINGS) or (uniform and not own):
            sampling = FloatRandomSampling()
        elif not own:
            sampling = LHS(criterion=None)
        margin = np.where(encoding.kind == REAL, 0.0, 0.5)  # makes all whole numbers equally likely
        box = Problem(n_var=problem.n_var, xl=low - margin, xu=high + margin)
        drawn = np.array(bare(sampling(box, missing, random_state=rng)), dtype=float)
        starts = np.vstack([starts, encoding.valid(drawn.clip(encoding.lower, encoding.upper))])
    if distinct and encoding.kind.any():
        starts = without_repeats(starts)
    return replace(encoding, unit=np.where(high > low, high - low, 1.0)), starts, n_given


def _drawn_by(
    sampling: Any, problem: Problem, count: int, rng: np.random.Generator, algorithm: Any
) -> Any:
    """Call the user's sampling as NSGA-II does, passing `algorithm` only if it accepts that."""
    taken = inspect.signature(getattr(sampling, "_do", sampling)).parameters.values()
    takes = any(one.name == "algorithm" or one.kind is one.VAR_KEYWORD for one in taken)
    return sampling(problem, count, random_state=rng, **({"algorithm": algorithm} if takes else {}))


def _form(designs: Any, integers: bool) -> Any:
    """A hint at the kinds of variable: the first design if it is a dict, its dtype, or None."""
    first = designs[0] if isinstance(designs, list) and designs else designs
    if isinstance(first, np.ndarray) and first.dtype.kind in ("biu" if integers else "b"):
        return first.dtype
    return first if isinstance(first, dict) else None


def _given_designs(designs: Any, encoding: Encoding, sampling: Any, encoded: bool) -> Array:
    n_var = len(encoding.lower)
    try:
        X = designs if encoded else encoding.encode(designs)
    except (TypeError, ValueError, KeyError) as error:
        raise ValueError(
            "sampling must be a pymoo Sampling, a Population, a table, or an array of designs with "
            f"{n_var} values each, but this {type(sampling).__name__} gives no such designs "
            f"({error}). {NOT_SUPPORTED}"
        ) from error
    X = X.reshape(-1, n_var) if X.ndim < 2 and (n_var == 1 or not X.size) else np.atleast_2d(X)
    if X.ndim != 2 or X.shape[1] != n_var:
        raise ValueError(
            f"sampling must have one column for each of the n_var = {n_var} variables, "
            f"but its shape is {X.shape}."
        )
    if len(bad := np.flatnonzero(~np.isfinite(X).all(axis=1))):
        raise ValueError(f"Row {bad[0]} of sampling has a NaN or inf. Give finite designs.")
    ordered = np.sort(X, axis=1)
    permuted = (np.diff(ordered, axis=1) == 1).all() and (ordered == ordered[:1]).all()
    if permuted and len(without_repeats(X)) >= PERMUTATION_EVIDENCE:
        raise ValueError(f"Every design in sampling is a permutation. {NOT_SUPPORTED}")
    return X


def _rounded(X: Array, encoding: Encoding, drawn: bool) -> Array:
    valid = encoding.valid(X)
    if not drawn and (changed := (valid != X).any(axis=1).sum()):
        warnings.warn(
            f"{changed} of the {len(X)} designs in sampling had a fraction in a discrete variable, "
            "and were rounded.",
            stacklevel=2,
        )
    return valid


def _clipped(X: Array, lower: Array, upper: Array, rounding: bool) -> Array:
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
    """Finite bounds for the starts. An open range goes around `given`, else by its bound or 0."""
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
