"""Dominance, scale and even subsets of points in objective space."""

from __future__ import annotations

import moocore
import numpy as np
from scipy.spatial import cKDTree

from pymoo_apg.descent.space import Array

# Trade-offs steeper than this count as none, which removes points that are only weakly optimal.
# Real fronts come close: a summed violation can span eight orders of magnitude.
EDGE_BLEND = 1e-9
NO_WEIGHT = 1e-3  # of the sum of weights: an objective with less may not have converged
TIE_BREAK = 1e-5  # of equally extreme points, take the best in the other objectives
LLOYD_STEPS = 20  # later steps move the centres by less than the cloud's own error
MOVERS = 0.02  # of the centres: so many may jump from the cheapest cells to the costliest in a step
UNEVEN = 3.0  # the least ratio of two cells' costs at which such a jump pays


def nondominated(Z: Array, blend: float = 0.0) -> Array:
    """A mask of the rows that no other dominates. Of equal rows it keeps one.

    With a `blend`, a trade-off steeper than about 1 / `blend` counts as dominance.
    """
    if len(Z) < 2 or Z.shape[1] == 1:
        return np.arange(len(Z)) == (Z[:, 0].argmin() if len(Z) else -1)
    return moocore.is_nondominated(Z + blend * Z.sum(axis=1, keepdims=True) if blend else Z)


def on_edge(weights: Array) -> Array:
    """Whether some objective has next to no weight in each row, so that it may not be optimal."""
    return weights.min(axis=1) < NO_WEIGHT * weights.sum(axis=1)


def farthest_first(Z: Array, count: int, first: Array, apart: float = 0.0) -> Array:
    """Extend the rows `first` to `count`, each the farthest from those before it.

    It stops early when every row is within `apart` of a chosen one.
    """
    chosen = list(first[:count])
    distance = cKDTree(Z[chosen]).query(Z)[0] ** 2 if chosen else np.full(len(Z), np.inf)
    columns = np.ascontiguousarray(Z.T)
    while len(chosen) < min(count, len(Z)) and distance[row := distance.argmax()] > apart**2:
        chosen.append(row)
        gaps = columns - columns[:, row, None]
        np.minimum(distance, np.einsum("jp,jp->p", gaps, gaps), out=distance)
    return np.array(chosen, dtype=int)


def extremes(Z: Array, near: float = 1e-3) -> Array:
    """A few rows that reach, to within `near`, the largest and least value of every column."""
    chosen: list[int] = []
    tie_break = TIE_BREAK * Z.sum(axis=1)
    for column in (*-Z.T, *Z.T):
        if not chosen or column[chosen].min() > column.min() + near:
            chosen.append(int((column + tie_break).argmin()))
    return np.array(chosen)


def even_subset(Z: Array, count: int, apart: float = 0.0) -> Array:
    """At most `count` rows that cover all of `Z`, with its extremes."""
    return farthest_first(Z, count, extremes(Z), apart)


def lloyd(cloud: Array, mass: Array, centres: Array, n_fixed: int) -> Array:
    """Move each centre, but for the first `n_fixed`, to the middle of the points nearest to it."""
    centres, count = centres.copy(), len(centres)
    for step in range(LLOYD_STEPS):
        distance, owner = cKDTree(centres).query(cloud)
        total = np.bincount(owner, mass, count)
        sums = np.column_stack([np.bincount(owner, mass * z, count) for z in cloud.T])
        moving = (total > 0) & (np.arange(count) >= n_fixed)
        centres[moving] = sums[moving] / total[moving, None]
        if step % 2 and step < LLOYD_STEPS * 2 // 3:
            # Let some jump: they cannot drift between pieces, and along a curve only slowly.
            cost = np.bincount(owner, mass * distance, count)
            idle = n_fixed + np.argsort(cost[n_fixed:])[: 1 + int(MOVERS * count)]
            for centre, busy in zip(idle, np.argsort(-cost), strict=False):
                if cost[busy] > UNEVEN * cost[centre]:
                    centres[centre] = cloud[np.where(owner == busy, distance, -1).argmax()]
    return centres


def separated(Z: Array, apart: float, limit: int) -> Array:
    """The first `limit` rows of `Z` that are not within `apart` of an earlier chosen one."""
    tree, open_rows, chosen = cKDTree(Z), np.ones(len(Z), dtype=bool), []
    for row in range(len(Z)):
        if open_rows[row]:
            chosen.append(row)
            if len(chosen) == limit:
                break
            open_rows[tree.query_ball_point(Z[row], apart)] = False
    return np.array(chosen, dtype=int)


def beaten_by(Z: Array, rivals: Array) -> Array:
    """For each row, the amount by which some rival is better in every objective; < 0 if none."""
    block = max(1, 2**18 // max(len(rivals), 1))  # bounds the table of differences
    margins = np.empty(len(Z))
    for start in range(0, len(Z), block):
        part = Z[start : start + block]
        lead = part[:, None, 0] - rivals[:, 0]
        for j in range(1, Z.shape[1]):
            np.minimum(lead, part[:, None, j] - rivals[:, j], out=lead)
        margins[start : start + block] = lead.max(axis=1, initial=-np.inf)
    return margins
