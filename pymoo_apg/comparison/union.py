"""Estimate an unknown front from the runs, in a way that favours none of them.

The best points of all the runs would be a biased reference. An algorithm whose seeds land on the
same points would fill it with those, and seem to be at no distance from it. So the gaps between
neighbouring points are filled in, and an even sample of the result is taken.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import moocore
import numpy as np
from scipy.spatial import KDTree

from pymoo_apg.comparison.running import Outcome
from pymoo_apg.descent.space import Array
from pymoo_apg.search.geometry import even_subset

# A point that gains less than this in one objective for each unit that it loses in another is
# dropped. Such a point may lie far out, and would set the scale.
_LEAST_TRADE_OFF = 1e-6

# Neighbours that are this many times further apart than is usual in their run are not joined: the
# front has a gap there.
_GAP = 3.0

# Points drawn between neighbours, for each point of the sample. With fewer it would not be even.
_OVERSAMPLING = 20

# The signs that an estimate is in doubt. docs/benchmarks.md says how often they are right.
_STEADY = 1.15  # the most by which the fronts at half the cost may change a median IGD
_COVERED = 1.5  # the most that the best median IGD may be, over that of well-placed points
_SPANNED = 1.25  # the most that an objective's range may be, over that in a usual run of the best


def even_union(fronts: Sequence[Array], count: int, *, is_continuous: bool) -> Array:
    """Return at most `count` points spread evenly over the best parts of the `fronts`."""
    F = np.vstack(fronts)
    if not len(F):
        return F
    is_best = moocore.is_nondominated(F, keep_weakly=True)
    origin, extent = F[is_best].min(axis=0), _extent(F[is_best])
    Z = (F[is_best] - origin) / extent
    blended = Z + _LEAST_TRADE_OFF * Z.sum(axis=1, keepdims=True)
    is_best[is_best] = moocore.is_nondominated(blended, keep_weakly=True)

    points, extent = F[is_best], _extent(F[is_best])
    if is_continuous:
        rng, n_draws = np.random.default_rng(0), -(-_OVERSAMPLING * count // len(points))
        masks = np.split(is_best, np.cumsum([len(front) for front in fronts])[:-1])
        own = zip(fronts, masks, strict=True)
        points = np.vstack([points, *(_between(*pair, extent, n_draws, rng) for pair in own)])
    points = points[even_subset(points / extent, count)]
    return points[np.lexsort(points.T[::-1])]


def doubt(
    union: Array, outcomes: Mapping[str, Sequence[Outcome]], count: int, *, is_continuous: bool
) -> str:
    """Say why the `union` of these outcomes, by algorithm, may be far from the true front."""
    final = [[one.F for one in own if len(one.F)] for own in outcomes.values()]
    if not (final := [fronts for fronts in final if fronts]):
        return ""
    halfway = [_halfway(one) for own in outcomes.values() for one in own]
    earlier = even_union(halfway, count, is_continuous=is_continuous)
    now = np.array([_median_igd(union, fronts) for fronts in final])
    then = np.array([_median_igd(earlier, fronts) for fronts in final])
    if (np.maximum(now, then) > _STEADY * np.minimum(now, then)).any():
        return "the front was still moving in the second half of the runs"
    well_placed = [
        even_subset(union / _extent(union), int(np.median([*map(len, own)]))) for own in final
    ]
    if (
        now > _COVERED * np.array([_median_igd(union, [union[rows]]) for rows in well_placed])
    ).all():
        return "no algorithm's runs agree on the whole front"
    usual_range = np.median([np.ptp(F, axis=0) for F in final[now.argmin()]], axis=0)
    if (np.ptp(union, axis=0) > _SPANNED * usual_range).any():
        return "it reaches well beyond the best algorithm's runs"
    return ""


def _between(
    F: Array, is_best: Array, extent: Array, n_draws: int, rng: np.random.Generator
) -> Array:
    """Return random points between neighbours of one run that are both among the best."""
    # Two for each dimension of the front, as on a grid.
    n_neighbours = 2 * (F.shape[1] - 1)
    if len(F) <= n_neighbours or not is_best.any():
        return F[:0]
    distances, neighbours = KDTree(F / extent).query(F / extent, n_neighbours + 1)
    start = np.repeat(np.flatnonzero(is_best), n_draws)
    which = rng.integers(1, n_neighbours + 1, len(start))
    end, is_near = (
        neighbours[start, which],
        distances[start, which] < _GAP * np.median(distances[:, -1]),
    )
    points = F[start] + rng.random((len(start), 1)) * (F[end] - F[start])
    return points[is_near & is_best[end]]


def _halfway(outcome: Outcome) -> Array:
    earlier = [F for cost, F in outcome.snapshots if cost <= outcome.cost / 2]
    return earlier[-1] if earlier and len(outcome.F) else outcome.F[:0]


def _median_igd(reference: Array, fronts: Sequence[Array]) -> float:
    if not len(reference):
        return np.inf
    extent = _extent(reference)
    return float(
        np.median([KDTree(F / extent).query(reference / extent)[0].mean() for F in fronts])
    )


def _extent(F: Array) -> Array:
    extent = np.ptp(F, axis=0)
    return np.where(extent > 0, extent, 1.0)
