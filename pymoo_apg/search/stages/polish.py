"""Stage 4: descents from the samples that show the nodes to be wrong or incomplete."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from pymoo_apg.descent.space import Array, row_keys
from pymoo_apg.search.archive import CLEARLY, Outline
from pymoo_apg.search.geometry import EDGE_BLEND, beaten_by, separated
from pymoo_apg.search.layout.curve import Curve
from pymoo_apg.search.layout.surface import Surface
from pymoo_apg.search.moves.move import Budget, Context
from pymoo_apg.search.points import Points
from pymoo_apg.search.stages.stage import Stage
from pymoo_apg.search.wave import SHORT_RADIUS, Wave, aims, from_points

# A point is ahead of a node if it lies below the node's tangent plane by this share of their
# distance. The front's own curvature stays below that between neighbouring nodes.
AHEAD_SLOPE = 0.15
# In units of the outline's reach:
NOTABLE = 0.2  # a larger gain than this makes the search place the points again
NEW_PIECE = 2.0  # a point farther than this from the outline is on a new piece of the front
MOST, MOST_FREE = 6, 24  # the most descents in a wave: with probes, and with free gradients


class Polishing(Stage):
    """Descends from the samples that are ahead of the nodes, or on a stretch without nodes.

    This is how good points found by the other moves become nodes.
    """

    label, progress, most_rounds = "explore", 0.7, 8

    def __init__(self, context: Context, shape: Curve | Surface) -> None:
        super().__init__(context)
        self.shape = shape
        self.seen: set[bytes] = set()  # keys of the objective values already examined
        self.changed_front = False  # whether the last round calls for placing the points again

    def ignore(self, F: Array) -> None:
        self.seen.update(row_keys(F))

    def propose(self, budget: Budget) -> Wave | None:
        archive = self.archive
        if not len(samples := self._new_samples()):
            return None
        Z, outline = archive.scaled(samples.F), self._outline()
        gain = self._gain(Z)
        rows = np.flatnonzero((gain > 0) | (_uncovered(Z, outline) > 0))
        if not len(rows):
            return None
        rows = rows[np.argsort(-gain[rows], kind="stable")]
        most = MOST if budget.jacobian else MOST_FREE
        apart = max(outline.reach, np.ptp(Z[rows], axis=0).max() / most)
        rows = rows[separated(Z[rows], apart, most)]
        starts, nearest = samples[rows], archive.nodes[cKDTree(archive.Z).query(Z[rows])[1]]
        where_to = aims(starts.F, archive.scale_around(starts.F), self.tol, radius=SHORT_RADIUS)
        return from_points(nearest, where_to, starts.X)

    def take(self, points: Points, budget: Budget) -> None:
        archive, points = self.archive, points[self.space.feasible(points.Y)]
        Z, outline = archive.scaled(points.F), self._outline()
        gain, away = self._gain(Z).max(initial=0.0), _uncovered(Z, outline).max(initial=0.0)
        self.changed_front = bool(away > 0 or gain > NOTABLE * outline.reach)
        self.ignore(points.F)
        super().take(points, budget)
        if isinstance(self.shape, Surface) and away > NEW_PIECE * outline.reach:
            self.shape.restart()

    def _new_samples(self) -> Points:
        samples = self.archive.focused(self.archive.samples)
        keys = row_keys(samples.F)
        new = np.array([key not in self.seen for key in keys], dtype=bool)
        self.seen = set(keys)
        return samples[new]

    def _outline(self) -> Outline:
        if self.archive.collapsed:
            return Outline(self.archive.Z, self.archive.margin)
        return self.shape.outline()

    def _gain(self, Z: Array) -> Array:
        """How far each scaled point is ahead of the nodes; 0 if it is not."""
        archive, known = self.archive, self.archive.Z
        count = min(self.space.n_obj, len(known))
        distance, nearest = cKDTree(known).query(Z, k=list(range(1, count + 1)))
        normals = archive.nodes.weights[nearest] * archive.scale
        normals /= np.linalg.norm(normals, axis=2, keepdims=True)
        gains = known[nearest] - Z[:, None]
        off_plane = np.nan_to_num(np.einsum("pkj,pkj->pk", normals, gains) - AHEAD_SLOPE * distance)
        dominant = np.where(gains.min(axis=2) >= 0, gains.mean(axis=2), 0.0).max(axis=1)
        gain = np.maximum(np.maximum(off_plane.min(axis=1), dominant), beaten_by(-Z, -known))
        gain[gain <= archive.margin] = 0.0
        ahead = np.flatnonzero(gain)
        gain[ahead[beaten_by(Z[ahead], known) >= 0]] = 0.0
        return gain


def _uncovered(Z: Array, outline: Outline) -> Array:
    """The distance of each scaled point from the outline; 0 if it is within reach, or dominated."""
    distance = cKDTree(outline.Z).query(Z)[0]
    far = distance > outline.reach
    # Cap the blend, so a clear gain counts however far out: the nodes may miss a whole objective.
    tilted = [
        P + (EDGE_BLEND * P.sum(axis=1)).clip(max=CLEARLY)[:, None] for P in (Z[far], outline.Z)
    ]
    far[far] = beaten_by(*tilted) < 0
    return np.where(far, distance, 0.0)
