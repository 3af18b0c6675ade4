"""Descents from the samples that are ahead of the nodes, or on a stretch that they do not cover."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree

from pymoo_apg.descent.space import Array
from pymoo_apg.search.archive import CLEARLY, Archive, Outline
from pymoo_apg.search.geometry import EDGE_BLEND, beaten_by, separated
from pymoo_apg.search.points import Points
from pymoo_apg.search.wave import SHORT_RADIUS, Wave, aims, from_points

# A point is ahead of a node if it leaves the node's tangent plane at this slope, which the
# front's own bend does not reach between neighbours.
AHEAD_SLOPE = 0.15
NOTABLE = 0.2  # of the outline's reach: a smaller gain leaves the points well placed


class Leads:
    """This is how the finds of every other move reach the nodes."""

    def __init__(self, archive: Archive, tol: float) -> None:
        self.archive, self.tol = archive, tol
        self.followed: set[bytes] = set()  # the samples that need no further look

    def wave(self, draw: Callable[[], Outline], most: int, least_lead: float = 0.0) -> Wave | None:
        """At most `most` descents. With a `least_lead`, only from samples that far ahead."""
        archive = self.archive
        samples = archive.focused(archive.samples)
        keys = [f.tobytes() for f in samples.F]
        self.followed.intersection_update(keys)
        if not len(samples := samples[np.array([key not in self.followed for key in keys], bool)]):
            return None
        lead = self._lead(samples.F)
        news = lead > least_lead
        rows = np.flatnonzero(news if least_lead else news | self._far(samples.F, draw()))
        self.ignore(samples.F[rows] if least_lead else samples.F)
        if not len(rows):
            return None
        rows = rows[np.argsort(-lead[rows], kind="stable")]
        Z = archive.scaled(samples.F[rows])
        starts = samples[
            rows[separated(Z, max(draw().reach, np.ptp(Z, axis=0).max() / most), most)]
        ]
        nearest = archive.nodes[cKDTree(archive.Z).query(archive.scaled(starts.F))[1]]
        where_to = aims(starts.F, archive.scale_around(starts.F), self.tol, radius=SHORT_RADIUS)
        return from_points(nearest, where_to, starts.X)

    def ignore(self, F: Array) -> None:
        self.followed.update(f.tobytes() for f in F)

    def take(self, points: Points, outline: Outline) -> tuple[bool, float]:
        """Add the `points`. Returns whether they change the front, and how far off it they lie."""
        archive = self.archive
        lead, far = self._lead(points.F), self._far(points.F, outline)
        away = cKDTree(outline.Z).query(archive.scaled(points.F[far]))[0].max(initial=0.0)
        self.ignore(points.F)
        archive.add(points)
        return bool(far.any() or (lead > NOTABLE * outline.reach).any()), float(away)

    def _lead(self, F: Array) -> Array:
        """How far each row is ahead of the front; 0 if it is not."""
        archive = self.archive
        Z, known = archive.scaled(F), archive.Z
        count = min(archive.space.n_obj, len(known))
        distance, nearest = cKDTree(known).query(Z, k=list(range(1, count + 1)))
        normals = archive.nodes.weights[nearest] * archive.scale
        normals /= np.linalg.norm(normals, axis=2, keepdims=True)
        gains = known[nearest] - Z[:, None]
        lead = np.nan_to_num(np.einsum("pkj,pkj->pk", normals, gains) - AHEAD_SLOPE * distance)
        dominant = np.where(gains.min(axis=2) >= 0, gains.mean(axis=2), 0.0).max(axis=1)
        lead = np.maximum(np.maximum(lead.min(axis=1), dominant), beaten_by(-Z, -known))
        lead[lead <= archive.margin] = 0.0
        ahead = np.flatnonzero(lead)
        lead[ahead[beaten_by(Z[ahead], known) >= 0]] = 0.0
        return lead

    def _far(self, F: Array, outline: Outline) -> Array:
        """A mask of the rows that lie on an unknown stretch."""
        Z = self.archive.scaled(F)
        far = cKDTree(outline.Z).query(Z)[0] > outline.reach
        # A clear gain counts however far out it lies: the nodes may have missed a whole objective.
        tilted = [
            P + (EDGE_BLEND * P.sum(axis=1)).clip(max=CLEARLY)[:, None] for P in (Z[far], outline.Z)
        ]
        far[far] = beaten_by(*tilted) < 0
        return far
