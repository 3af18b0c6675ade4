"""The messages for limits that cannot be met, with the nearest that can."""

from __future__ import annotations

from decimal import Decimal
from math import ceil

import numpy as np

from pymoo_apg.choosing.window import Window
from pymoo_apg.descent.space import Array

DIGITS = 4  # in a limit that a message offers, after the first digit of the objective's extent


def out_of_reach(limits: Array, nearest: Array, extent: Array, budget: float) -> str:
    """Why a pick is refused. `nearest` has the objectives of the design that missed least."""
    met = np.where(nearest <= limits, limits, _rounded_up(nearest, extent))
    return (
        f"No design was found that meets limits={_listed(limits)}{_for(budget)}. The nearest that "
        f"are known to be met are limits={_listed(met)}."
    )


def empty_window(window: Window, F: Array, extent: Array, budget: float) -> str:
    """Why a zoom is refused. `F` has the objectives of the known front."""
    nearest = np.array(_rounded_up(F[window.distance(F, extent).argmin()], extent))
    return (
        f"No part of the front was found within the limits lower={_listed(window.lower)} and "
        f"upper={_listed(window.upper)}{_for(budget)}. The nearest known point has "
        f"F = {_listed(nearest)}: widen the limits towards it."
    )


def _rounded_up(F: Array, extent: Array) -> list[float]:
    """Short numbers that `F` still meets when the user types them in as limits."""
    steps = [Decimal(10) ** (int(np.log10(size) // 1) - DIGITS) for size in extent]
    pairs = zip(F.tolist(), steps, strict=True)
    return [float(ceil(Decimal(repr(value)) / step) * step) for value, step in pairs]


def _for(budget: float) -> str:
    return "" if budget == np.inf else f" with budget={budget}"


def _listed(values: Array) -> str:
    return str([value if np.isfinite(value) else None for value in values.tolist()])
