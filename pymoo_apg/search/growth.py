"""How the hypervolume has grown with the evaluations. A run and ``show`` report it alike."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from pymoo_apg.descent.scales import typical_spread
from pymoo_apg.descent.space import Array
from pymoo_apg.search.geometry import nondominated

LATE_SHARE = 0.25  # of the evaluations: "the last quarter", long enough to show a gain
SAMPLES = 20_000  # of the box, whose dominated share is the hypervolume
BEYOND = 0.1  # of the front's extent: how far the box reaches past its worst values


def shares_after(stretches: Iterable[Array], front: Array, spread: Array) -> Array:
    """The hypervolume after each stretch of feasible objective values, as a share of the last.

    It is measured in a box around the final `front`, or of the size `spread` where that is flat.
    """
    extent = np.ptp(front, axis=0)
    draws = np.random.default_rng(0).random((SAMPLES, len(extent)))
    free = front.min(axis=0) + (1 + BEYOND) * np.where(extent > 0, extent, spread) * draws
    covered = []
    for stretch in stretches:
        for point in stretch:
            free = free[(free < point).any(axis=1)]
        covered.append(SAMPLES - len(free))
    return np.array(covered) / max(covered[-1], 1)


def late_gain(F: Array, n_paid: int) -> float:
    """The share of the hypervolume that the last quarter of `n_paid` evaluations brought.

    `F` has a row for each evaluation, in order, with NaN for an infeasible one. It may begin with
    rows that were not paid for.
    """
    early, late = np.split(F, [max(len(F) - int(np.ceil(LATE_SHARE * n_paid)), 0)])
    fronts = [_front(early), _front(late)]
    return float(1 - shares_after(fronts, _front(F), typical_spread(F))[0])


def outlook(gain: float) -> str:
    """A sentence on the late `gain`. It says what has happened, and does not predict."""
    return f"The last quarter of the evaluations brought {gain:.1%} of the hypervolume."


def _front(F: Array) -> Array:
    F = F[np.isfinite(F).all(axis=1)]
    return F[nondominated(F)] if len(F) else F
