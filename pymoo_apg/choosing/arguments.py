"""The arguments of a pick and a zoom, checked before anything is evaluated."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymoo_apg.choosing.window import Window
from pymoo_apg.descent.space import Array


def read_whole(name: str, given: Any, least: int) -> int:
    if isinstance(given, bool) or not isinstance(given, Integral) or given < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but it is {given!r}.")
    return int(given)


def read_budget(budget: int | None) -> float:
    """The most evaluations to use; inf for None."""
    return np.inf if budget is None else read_whole("budget", budget, 0)


def read_side(name: str, given: Any, n_obj: int, open_: float) -> Array:
    """The lower or the upper bounds of a window. `open_` is the infinity that None stands for."""
    try:
        entries = [None] * n_obj if given is None else given
        side = np.array([open_ if value is None else value for value in entries], dtype=float)
    except (TypeError, ValueError):
        side = np.empty(0)
    if side.shape != (n_obj,) or not (np.isfinite(side) | (side == open_)).all():
        raise ValueError(
            f"{name} must be a list with a number or None for each of the {n_obj} objectives, but "
            f"it is {given!r}."
        )
    return side


def read_window(lower: Any, upper: Any, n_obj: int) -> Window:
    window = Window(
        read_side("lower", lower, n_obj, -np.inf), read_side("upper", upper, n_obj, np.inf)
    )
    if len(crossed := np.flatnonzero(window.lower >= window.upper)):
        j = crossed[0]
        raise ValueError(
            f"lower must be below upper, but objective {j} has {window.lower[j]:g} and "
            f"{window.upper[j]:g}. For one value of an objective use pick(limits=...)."
        )
    return window


def read_weights(given: ArrayLike | None, limited: Array) -> Array:
    """The weights, scaled to a largest of 1. A `limited` objective gets 0, unless all are."""
    try:
        weights = np.ones(len(limited)) if given is None else np.array(given, dtype=float)
    except (TypeError, ValueError):
        weights = np.empty(0)
    if weights.shape != limited.shape or not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError(
            f"weights must be a list with a number of at least 0 for each of the {len(limited)} "
            f"objectives, but it is {given!r}."
        )
    weights = weights if limited.all() else weights * ~limited
    if not weights.any():
        which = "an objective that has no limit" if 0 < limited.mean() < 1 else "some objective"
        raise ValueError(f"weights must be above 0 for {which}, but they are {given!r}.")
    return weights / weights.max()
