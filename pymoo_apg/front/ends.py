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
WEAK_SLOPE, WEAK_LENGTH = 0.01, 0.005  # a tail this flat and this long is checked
WEAK_CHECKS = 3  # a tail that survives so many is real
REMEMBERED = 20  # descents for each direction
SAME_END, SAME_CORNER = (
    1e-3,
    0.03,
)  # of the extent: a tenth of the spacing on a curve, and a third on a surface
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
    balanced = np.lexsort((2 * ranks.max(axis=1) - ranks.min(axis=1), broken))[0]
    good = np.append(balanced, good)
    inner = good[farthest_first(ranks[good], max(each, n_obj - 1), np.zeros(1, dtype=int))]
    ray = np.maximum(starts.F[inner] - ideal, spread)
    where_to = aims(starts.F[inner], ray, ROUGH_TOL, slack=RAY_SLACK)
    return wave + from_designs(starts.X[inner], where_to), np.append(outer, inner)


class Ends:
    """Remembers which ends have been sharpened, and at what scale."""

    def __init__(self, n_obj: int) -> None:
        self.masks = directions(n_obj)
        # For each descent so far: its direction, its scale, and where it began and ended.
        self.direction, self.scale = np.empty(0, dtype=int), np.empty((0, n_obj))
        self.visited = np.empty((0, 2, n_obj))

    def sharpen(self, archive: Archive, tol: float) -> Wave | None:
        """Descents from the outermost nodes that have not been pushed outward yet."""
        Z, n_obj = archive.Z, archive.space.n_obj
        outermost = merits(Z, self.masks[:n_obj], EDGE_BLEND).argmin(axis=1)
        # An end that gains next to nothing on a sounder node may be only weakly optimal.
        # A descent from the sounder node then dominates it.
        sound = merits(Z, self.masks[:n_obj], ROUGH_BLEND).argmin(axis=1)
        gaps = Z[sound] - Z[outermost]
        doubtful = np.flatnonzero(
            gaps.diagonal() < WEAK_SLOPE * (np.abs(gaps).max(axis=1) - WEAK_LENGTH)
        )
        corners = Z.argmax(axis=0)[: len(self.masks) - n_obj]
        direction = np.append(np.arange(len(self.masks)), len(self.masks) + doubtful)
        starts = archive.nodes[np.concatenate([outermost, corners, sound[doubtful]])]

        same = archive.margin if archive.collapsed else SAME_END if n_obj == 2 else SAME_CORNER
        seen = np.abs(self.visited - starts.F[:, None, None]) <= same * archive.scale
        alike = (np.abs(np.log(self.scale / archive.scale)) < np.log(SAME_SCALE)).all(axis=1)
        alike = alike & (self.direction == direction[:, None])
        checked = (direction >= len(self.masks)) & (alike.sum(axis=1) >= WEAK_CHECKS)
        done = (seen.all(axis=3).any(axis=2) & alike).any(axis=1) | checked
        if not len(todo := np.flatnonzero(~done)):
            return None
        starts, direction, recent = (
            starts[todo],
            direction[todo],
            slice(-REMEMBERED * len(self.masks), None),
        )
        self.direction = np.append(self.direction[recent], direction)
        self.scale = np.vstack([self.scale[recent], np.tile(archive.scale, (len(todo), 1))])
        self.visited = np.concatenate(
            [self.visited[recent], np.stack([starts.F, starts.F], axis=1)]
        )
        target = np.where(self.masks[direction % len(self.masks)], archive.ideal, np.inf)
        tol *= SINGLE_TOL if archive.collapsed else END_TOL
        return from_points(starts, aims(target, archive.scale, tol, slack=0.0))

    def record(self, reached: Points) -> None:
        """Note where the descents of the last wave ended."""
        self.visited[-len(reached) :, 1] = reached.F
