"""The ends of the front: first found from the starts, then sharpened as the scale becomes known."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.space import Array
from pymoo_apg.front.archive import Archive
from pymoo_apg.front.geometry import EDGE_BLEND, farthest_first, nondominated
from pymoo_apg.front.points import Points
from pymoo_apg.front.wave import Wave, aims, from_designs, from_points

# A descent from far away also gives this weight to the objectives that it does not aim at.
# With less, it stops where its own objective is least while the others could still fall.
ROUGH_BLEND = 0.05
ROUGH_TOL = 1e-4  # enough to tell one basin from another
# An end slides along the front by the root of its tolerance, so it gets a tighter one.
END_TOL = 1e-4
SINGLE_TOL = 1e-7  # a lone point has no extent: its scale is the far larger spread of the starts
RAY_SLACK = 0.2  # of the way from a start to the ideal point
SAME_END = 1e-3  # of the front's extent
SAME_SCALE = 3.0  # an end is sharpened again once the scale has changed by this factor


def directions(n_obj: int) -> Array:
    """Masks of the objectives to lower: each alone and, beyond two, all but each."""
    alone = np.eye(n_obj, dtype=bool)
    return np.vstack([alone, ~alone]) if n_obj > 2 else alone


def merits(Z: Array, masks: Array, blend: float) -> Array:
    """The merit of each row of `Z` in each direction, (directions, points)."""
    return np.where(masks[:, None], Z, -np.inf).max(axis=2) + blend * Z.sum(axis=1)


def seeds(archive: Archive, starts: Points, each: int) -> tuple[Wave, Array]:
    """Rough descents from the best starts, and their rows.

    Some lower one objective, since common descent slides every start to one end of a concave
    front. The others follow their ray to the ideal point, which needs no guess at the scale.
    """
    n_obj = archive.space.n_obj
    ideal, spread = starts.F.min(axis=0), archive.spread[:n_obj]
    Z, masks = (starts.F - ideal) / spread, directions(n_obj)
    broken = (archive.space.excess(starts.Y) / archive.spread[n_obj:]).sum(axis=1)
    scores = merits(Z, masks, ROUGH_BLEND)
    outer = np.concatenate([np.lexsort((score, broken))[:each] for score in scores])
    target = np.where(np.repeat(masks, len(outer) // len(masks), axis=0), ideal, np.inf)
    wave = from_designs(
        starts.X[outer], aims(target, spread, ROUGH_TOL, blend=ROUGH_BLEND, slack=1.0)
    )
    if n_obj == 1:
        return wave, outer

    ranks = Z.argsort(axis=0).argsort(axis=0) / len(Z)
    good = np.flatnonzero(nondominated(np.column_stack([Z, broken])))
    first = np.lexsort((ranks[good].max(axis=1), broken[good]))[:1]
    inner = good[farthest_first(ranks[good], max(each, n_obj - 1), first)]
    ray = np.maximum(starts.F[inner] - ideal, spread)
    where_to = aims(starts.F[inner], ray, ROUGH_TOL, blend=ROUGH_BLEND, slack=RAY_SLACK)
    return wave + from_designs(starts.X[inner], where_to), np.append(outer, inner)


class Ends:
    """Remembers which ends have been sharpened, and at what scale."""

    def __init__(self, n_obj: int) -> None:
        self.masks = directions(n_obj)
        self.known = np.full((2, len(self.masks), n_obj), np.nan)  # where each began and ended
        self.scale = np.ones((len(self.masks), n_obj))
        self.under_way = np.empty(0, dtype=int)

    def sharpen(self, archive: Archive, tol: float) -> Wave | None:
        """Descents from the outermost nodes that have not been pushed outward yet."""
        best = archive.nodes[merits(archive.Z, self.masks, EDGE_BLEND).argmin(axis=1)]
        same = SAME_END if not archive.collapsed else tol * SINGLE_TOL
        done = (np.abs(self.known - best.F) <= same * archive.scale).all(axis=2).any(axis=0)
        done &= (np.abs(np.log(self.scale / archive.scale)) < np.log(SAME_SCALE)).all(axis=1)
        if not len(todo := np.flatnonzero(~done)):
            return None
        self.known[:, todo], self.scale[todo], self.under_way = best.F[todo], archive.scale, todo
        target = np.where(self.masks[todo], archive.ideal, np.inf)
        tol *= SINGLE_TOL if archive.collapsed else END_TOL
        return from_points(best[todo], aims(target, archive.scale, tol, slack=0.0))

    def record(self, reached: Points) -> None:
        self.known[1, self.under_way] = reached.F
