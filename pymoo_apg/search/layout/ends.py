"""The ends of the front, pushed outward again whenever the nodes or their scale change."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.space import Array
from pymoo_apg.search.archive import Archive
from pymoo_apg.search.geometry import EDGE_BLEND
from pymoo_apg.search.points import Points
from pymoo_apg.search.wave import ROUGH_BLEND, Wave, aims, from_points

# Factors on the tolerance. An end slides along the front by the root of its tolerance, and a lone
# point has no extent: its scale is the far larger spread of the starts.
END_TOL, LONE_TOL = 1e-4, 1e-7
WEAK_SLOPE, WEAK_LENGTH = 0.01, 0.005  # a tail this flat and this long is checked
WEAK_CHECKS = 3  # a tail that survives so many is real
REMEMBERED = 20  # descents for each direction
# Of the extent: a tenth of the usual spacing on a curve, and a third of it on a surface.
SAME_END, SAME_CORNER = 1e-3, 0.03
SAME_SCALE = 3.0  # an end is sharpened again once the scale has changed by this factor


def directions(n_obj: int) -> Array:
    """Masks of the objectives to lower: each alone and, beyond two, all but each."""
    alone = np.eye(n_obj, dtype=bool)
    return np.vstack([alone, ~alone]) if n_obj > 2 else alone


def merits(Z: Array, masks: Array, blend: float) -> Array:
    """The merit of each row of `Z` in each direction, (directions, points)."""
    return np.where(masks[:, None], Z, -np.inf).max(axis=2) + blend * Z.sum(axis=1)


class Ends:
    """Remembers which ends have been sharpened, and at what scale."""

    def __init__(self, archive: Archive) -> None:
        n_obj = archive.space.n_obj
        self.archive, self.masks = archive, directions(n_obj)
        # For each descent so far: its direction, its scale, and where it began and ended.
        # The check of a doubtful end counts as a direction of its own, past the masks.
        self.direction, self.scale = np.empty(0, dtype=int), np.empty((0, n_obj))
        self.visited = np.empty((0, 2, n_obj))

    def sharpen(self, tol: float) -> Wave | None:
        """Descents from the outermost nodes that have not been pushed outward yet."""
        archive = self.archive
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
        alike = (np.abs(np.log(self.scale / archive.scale)) < np.log(SAME_SCALE)).all(axis=1)
        alike = alike & (self.direction == direction[:, None])
        checked = (direction >= len(self.masks)) & (alike.sum(axis=1) >= WEAK_CHECKS)
        start, earlier = np.nonzero(alike)
        seen = np.abs(self.visited[earlier] - starts.F[start, None]) <= same * archive.scale
        repeated = start[np.any(np.all(seen, axis=2), axis=1)]
        done = np.isin(np.arange(len(starts)), repeated) | checked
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
        tol *= LONE_TOL if archive.collapsed else END_TOL
        return from_points(starts, aims(target, archive.scale, tol, slack=0.0))

    def note(self, reached: Points) -> None:
        """Take the points of the last wave."""
        self.visited[-len(reached) :, 1] = reached.F
