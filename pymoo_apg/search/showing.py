"""The front that the user sees. Looking at it changes nothing in the search."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from pymoo_apg.descent.space import Array
from pymoo_apg.search.archive import MARGIN, Archive
from pymoo_apg.search.geometry import (
    EDGE_BLEND,
    beaten_by,
    even_subset,
    farthest_first,
    nondominated,
)
from pymoo_apg.search.moves.move import Context
from pymoo_apg.search.points import Points
from pymoo_apg.search.preferences import RADIUS, beyond_focus, on_directions
from pymoo_apg.search.selection import Frame, thinned

DUPLICATE = 1e-6  # of the front's extent
CROWD = 0.02  # of the extent: points closer than this count as one for the scale
# The evenly placed points are shown unless another choice lies further in (see `gauge`) by more
# than this share of their spacing.
EVEN_COST = 0.1


def shown(context: Context, placed: Points, descended: Points, samples: Points) -> Points:
    """The `placed` points where nothing beats them, else the best of all the points given."""
    archive, wishes = context.archive, context.wishes
    if not len(pool := _pool(archive, placed + descended, samples)):
        misses = samples[np.isfinite(samples.Y).all(axis=1)]
        return misses[np.argsort(archive.violation(misses.Y), kind="stable")[:1]]

    frame = Frame.around(pool.F, archive.spread[: archive.space.n_obj])
    scaled = archive.scaled if len(placed) else frame.scaled
    if wishes.ref_dirs is not None:
        if not len(placed):  # a crowd on one direction would pass for the bulk of the front
            apart = even_subset(frame.scaled(pool.F), len(pool), CROWD)
            scaled = Frame.around(pool.F[apart], frame.extent).scaled
        pool = pool[on_directions(scaled(pool.F), wishes.ref_dirs)]
    elif wishes.ref_points is not None:
        if not len(placed) and len(archive.samples):  # the pool crowds around the references
            scaled = archive.frame.scaled
        Z = scaled(pool.F)
        beyond = beyond_focus(Z, Z, scaled(wishes.ref_points))
        # The focus may have moved a little since the points were placed.
        pool = pool[(beyond == 0) | np.isin(pool.F[:, 0], placed.F[:, 0])]
    spacing = wishes.count ** (-1 / max(archive.space.n_obj - 1, 1))
    # Where the focus ends is a matter of taste, so reaching a little further is no gain.
    allowed = EVEN_COST * spacing if wishes.ref_points is None else RADIUS
    rows = _choice(archive, frame.scaled(pool.F), frame.scaled(placed.F), wishes.count, allowed)
    front = pool[_with_zeros(pool.F, frame, rows)]
    if len(front) < wishes.count and wishes.ref_dirs is None and wishes.ref_points is None:
        return _with_sides(archive, front, samples, wishes.count)
    return front


def _pool(archive: Archive, descended: Points, samples: Points) -> Points:
    """The feasible, non-dominated points. A sample must do more than match a descended one."""
    space = archive.space
    known = descended[space.feasible(descended.Y)]
    samples = samples[space.feasible(samples.Y, archive.equality_tolerance if len(known) else None)]
    if len(known):
        matched = (
            beaten_by(archive.scaled(samples.F), archive.scaled(known.F) - archive.margin) >= 0
        )
        samples = samples[~matched | ((samples.F == 0) & (known.F > 0).all(axis=0)).any(axis=1)]
    if not len(pool := known + samples):
        return pool
    pool = pool[nondominated(pool.F)]
    Z = archive.scaled(pool.F)
    if archive.collapsed and len(archive.nodes) and np.ptp(Z, axis=0).max() <= DUPLICATE:
        return pool[[Z.sum(axis=1).argmin()]]
    return pool[nondominated(Frame.around(pool.F, archive.scale).scaled(pool.F), EDGE_BLEND)]


def _choice(archive: Archive, Z: Array, placed: Array, count: int, allowed: float) -> Array:
    """The rows at the places, filled up evenly; unless others lie over `allowed` further in."""
    innermost = thinned(Z, count)
    if not len(placed) or len(Z) <= count:
        return innermost
    distance, heirs = cKDTree(Z).query(placed)
    for row in np.flatnonzero(distance > 0):
        if len(better := np.flatnonzero((placed[row] >= Z).all(axis=1))):
            heirs[row] = better[np.linalg.norm(Z[better] - placed[row], axis=1).argmin()]
    even = farthest_first(Z, count, np.unique(heirs), MARGIN)
    depths = [archive.gauge.depths_of(Z[rows]).mean() for rows in (even, innermost)]
    return even if depths[0] - depths[1] <= allowed else innermost


def _with_zeros(F: Array, frame: Frame, rows: Array) -> Array:
    """The `rows`, changed so that each objective whose least value is exactly 0 has it on one.

    That matters for a summed violation, but on the front's scale a little more looks as good.
    """
    Z, rows = frame.scaled(F), rows.copy()
    for column in F.T:
        if column.min() == 0 and column[rows].min() > 0 and len(rows) > F.shape[1]:
            zeros, nearest = np.flatnonzero(column == 0), column[rows].argmin()
            rows[nearest] = zeros[np.linalg.norm(Z[zeros] - Z[rows[nearest]], axis=1).argmin()]
    return rows


def _with_sides(archive: Archive, front: Points, samples: Points, count: int) -> Points:
    """A short `front` with the samples between its points, if they are enough to fill it.

    Where a front turns a right angle, as near a pole, its sides are too flat or too steep to count
    as trade-offs. A few such samples may only show the errors of descents, but so many are real.
    """
    low, high = front.F.min(axis=0), front.F.max(axis=0)
    inside = ((low < samples.F) & (high > samples.F)).all(axis=1)
    both = front + samples[inside & archive.space.feasible(samples.Y, archive.equality_tolerance)]
    if (best := nondominated(both.F)).sum() < count:
        return front
    both, kept = both[best], np.arange(best[: len(front)].sum())
    rows = farthest_first((both.F - low) / (high - low), count, kept, MARGIN)
    return both[rows] if len(rows) == count else front
