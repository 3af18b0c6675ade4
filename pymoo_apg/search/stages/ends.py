"""Stage 2: the ends of the front, pushed outward again whenever the nodes or their scale change."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.engine import Status
from pymoo_apg.descent.merit import Aims
from pymoo_apg.descent.space import Array
from pymoo_apg.search.geometry import EDGE_BLEND
from pymoo_apg.search.moves.move import Budget, Context
from pymoo_apg.search.points import Points
from pymoo_apg.search.stages.stage import Stage
from pymoo_apg.search.wave import FAR_BLEND, LOOSE_TOL, Wave, aims, from_points

# Factors on `tol`:
END_TOL = 1e-4  # an end's error along the front is the square root of its tolerance
LONE_TOL = 1e-7  # a front of one point is scaled by the far larger spread of the starts
REMEMBERED = 20  # descents for each direction
# Ends this near, as a share of the extent, are the same: a tenth of the usual spacing on a curve,
# and a third of it on a surface.
SAME_END, SAME_CORNER = 1e-3, 0.03
SAME_SCALE = 3.0  # an end is pushed again once the scale has changed by this factor


def directions(n_obj: int) -> Array:
    """Masks of the objectives to lower: each alone and, beyond two, all but each."""
    alone = np.eye(n_obj, dtype=bool)
    return np.vstack([alone, ~alone]) if n_obj > 2 else alone


def merits(Z: Array, masks: Array, blend: float) -> Array:
    """The merit of each row of `Z` in each direction, (directions, points)."""
    return np.where(masks[:, None], Z, -np.inf).max(axis=2) + blend * Z.sum(axis=1)


def towards_ends(masks: Array, ideal: Array, scale: Array) -> Aims:
    """For loose descents from far away, each of which lowers the objectives in its mask."""
    return aims(np.where(masks, ideal, np.inf), scale, LOOSE_TOL, blend=FAR_BLEND, slack=1.0)


class PushingEnds(Stage):
    """Descends from the outermost node in each direction, unless an earlier descent was there."""

    label, progress, most_rounds = "ends", 0.3, 12

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        n_obj = self.space.n_obj
        self.masks = directions(n_obj)
        # For each descent so far: its direction, its scale, and where it began and ended.
        self.direction, self.scale = np.empty(0, dtype=int), np.empty((0, n_obj))
        self.visited = np.empty((0, 2, n_obj))

    def propose(self, budget: Budget) -> Wave | None:
        archive, Z, n_obj = self.archive, self.archive.Z, self.space.n_obj
        least = merits(Z, self.masks[:n_obj], EDGE_BLEND).argmin(axis=1)
        corners = Z.argmax(axis=0)[: len(self.masks) - n_obj]
        outermost = archive.nodes[np.append(least, corners)]
        if not len(todo := np.flatnonzero(~self._pushed(outermost.F))):
            return None
        starts, recent = outermost[todo], slice(-REMEMBERED * len(self.masks), None)
        self.direction = np.append(self.direction[recent], todo)
        self.scale = np.vstack([self.scale[recent], np.tile(archive.scale, (len(todo), 1))])
        self.visited = np.concatenate([self.visited[recent], np.stack([starts.F] * 2, axis=1)])
        target = np.where(self.masks[todo], archive.ideal, np.inf)
        tol = self.tol * (LONE_TOL if archive.collapsed else END_TOL)
        return from_points(starts, aims(target, archive.scale, tol, slack=0.0))

    def take(self, points: Points, budget: Budget) -> None:
        super().take(points, budget)
        arrived = points.status != Status.STEP_LIMIT  # the others are to go on
        self.visited[-len(points) :, 1][arrived] = points.F[arrived]

    def _pushed(self, ends: Array) -> Array:
        """For each direction, whether a descent at about this scale began or ended at its end."""
        archive = self.archive
        same = SAME_END if self.space.n_obj == 2 else SAME_CORNER
        distance = (np.abs(self.visited - ends[self.direction, None]) / archive.scale).max(axis=2)
        there = distance.min(axis=1) <= (archive.margin if archive.collapsed else same)
        alike = (np.abs(np.log(self.scale / archive.scale)) < np.log(SAME_SCALE)).all(axis=1)
        return np.isin(np.arange(len(ends)), self.direction[there & alike])
