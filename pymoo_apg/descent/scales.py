"""What a sample of values says about their scale."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.space import Array

OUTLIER_SHARE = 0.05  # of the values: the highest, which may be outliers
LEAST_SPREAD = 1e-4  # of the range of the other values
# Some models report a failure by a huge value, a penalty. Penalties stand this many times farther
# above the real values than either group is wide.
PENALTY_JUMP = 1e3
PENALTY_EVIDENCE = 5  # distinct real values needed to tell a penalty from a step


def typical_spread(values: Array) -> Array:
    """For each column, how far its low values lie above its least: a scale that outliers miss."""
    spread = np.ones(values.shape[1])
    for j, column in enumerate(values.T):
        distinct = np.unique(column[np.isfinite(column)])
        if len(distinct) > 1:
            heights = distinct[1:] - distinct[0]
            usual = heights[int((1 - OUTLIER_SHARE) * (len(heights) - 1))]
            spread[j] = max(heights[len(heights) // 4], LEAST_SPREAD * usual)
        elif len(distinct) and distinct[0]:
            spread[j] = abs(distinct[0])
    return spread


def penalty_levels(F: Array) -> Array:
    """For each objective, the level from which its values are penalties; inf if it has none."""
    levels = np.full(F.shape[1], np.inf)
    for j, column in enumerate(F.T):
        distinct = np.unique(column[np.isfinite(column)])
        below, above = distinct[:-1] - distinct[:1], distinct[-1:] - distinct[1:]
        jumps = np.diff(distinct)
        clear = jumps > PENALTY_JUMP * np.maximum(below, above)
        clear[: PENALTY_EVIDENCE - 1] = False
        if clear.any():
            k = clear.argmax()
            if (column > distinct[k]).sum() > 1:  # one outlier may be a pole of a real function
                levels[j] = distinct[k + 1] - jumps[k] / PENALTY_JUMP
    return levels
