"""Places the points on the user's reference directions, or near the reference points."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from pymoo_apg.descent.space import Array, dot
from pymoo_apg.search.archive import Archive
from pymoo_apg.search.geometry import farthest_first, lloyd
from pymoo_apg.search.layout.surface import CLOUD, FINEST_MESH, Cloud, nearest_others
from pymoo_apg.search.preferences import RADIUS, beyond_focus, off_directions, on_directions
from pymoo_apg.search.wave import Wave, aims, from_points

LEAST_COMPONENT = 1e-4  # a direction along an edge of the front is tilted this far into it
ON_RAY = 1e-3  # of the extent
STUCK = 0.02  # of the extent: more than a bend of the front puts a descent off its ray
APPROACHES, NEAR = 5, RADIUS / 10  # steps to the place nearest to a reference point, and how near
# Waves of placing. The second allows for what the first has shown of the front's shape or scale.
# Rays get one more, which is exact.
PLACINGS = 2


class Rays:
    """One point where each direction, from the ideal point, meets the scaled front."""

    def __init__(self, archive: Archive, directions: Array, tol: float) -> None:
        self.archive, self.directions, self.tol = archive, directions, tol

    def place(self, done: int, most: int) -> Wave | None:
        archive = self.archive
        distance = off_directions(archive.Z, self.directions)
        if done > PLACINGS or not (todo := distance.min(axis=0) > ON_RAY).any():
            return None
        distance, rays = distance[:, todo], self.directions[todo]
        rays = rays / np.linalg.norm(rays, axis=1, keepdims=True)
        nearest = distance.argmin(axis=0)
        Z = archive.Z[nearest]
        feet = np.linalg.norm(Z, axis=1, keepdims=True) * rays  # about where they meet the front
        # A descent that ended far off its ray is stuck, as at a pole: come from the other side.
        stuck = (distance.min(axis=0) > STUCK) & (done > 0)
        starts = archive.nodes[np.where(stuck, cKDTree(archive.Z).query(2 * feet - Z)[1], nearest)]
        # In units of the ray, the diagonal is the ray itself: exact, but stiff from far away.
        exact = (~stuck & (done == PLACINGS))[:, None]
        scale = np.where(exact, np.maximum(rays, LEAST_COMPONENT), 1.0) * archive.scale
        target = np.where(exact, 0.0, feet)
        target = archive.ideal + target * archive.scale
        return from_points(starts, aims(target, scale, self.tol, slack=ON_RAY / 2))

    def chosen(self) -> Array:
        return on_directions(self.archive.Z, self.directions)


class Focus:
    """`count` even points on the parts of the front that are nearest to the reference points."""

    def __init__(
        self, archive: Archive, references: Array, count: int, tol: float, rng: np.random.Generator
    ) -> None:
        self.archive, self.references = archive, references
        self.count, self.tol, self.rng = count, tol, rng
        self.centres, self.approaches = references, 0

    def narrowed(self, wave: Wave | None) -> Wave | None:
        """Those descents of the `wave` that may end in the focus; if none, an approach to it."""
        if wave is not None:
            targets = self.archive.scaled(wave.aims.target)
            unknown = cKDTree(self.archive.Z).query(targets)[0]
            wave = wave.only(self._beyond(targets) <= 2 * unknown)
        return wave or self._approach()

    def _approach(self) -> Wave | None:
        """Descents to the foot of each reference point on the tangent plane of its nearest node."""
        archive, references = self.archive, self.archive.scaled(self.references)
        nodes = archive.nodes[cKDTree(archive.Z).query(references)[1]]
        offsets, normals = references - archive.scaled(nodes.F), nodes.weights * archive.scale
        steps = offsets - normals * (dot(offsets, normals) / dot(normals, normals))[:, None]
        if self.approaches >= APPROACHES or not (far := dot(steps, steps) > NEAR**2).any():
            return None
        self.approaches += 1
        target = (nodes.F + steps * archive.scale)[far]
        return from_points(nodes[far], aims(target, archive.scale, self.tol, slack=NEAR))

    def place(self, done: int, most: int) -> Wave | None:
        archive, Z, count = self.archive, self.archive.Z, min(self.count, most)
        if done >= PLACINGS:
            return None
        near = np.flatnonzero(self._beyond(Z) <= RADIUS)
        usual = float(np.median(nearest_others(Z, 2)[0][near, -1]))
        cloud = Cloud.of(Z, np.resize(near, 2 * CLOUD * min(archive.places, most)), usual, self.rng)
        if not (inside := self._beyond(cloud.Z) == 0).any():
            return None
        cloud = Cloud(*(part[inside] for part in cloud))
        centres = cloud.Z[farthest_first(cloud.Z, count, np.zeros(1, int), FINEST_MESH / 10)]
        centres = lloyd(cloud.Z, cloud.masses(RADIUS / 4), centres, 0)
        self.centres = archive.ideal + centres * archive.scale
        where_to = aims(self.centres, archive.scale, self.tol, slack=RADIUS / self.count)
        return cloud.descents(archive, cKDTree(cloud.Z).query(centres)[1], where_to)

    def chosen(self) -> Array:
        self.approaches = 0  # a later front may lie elsewhere
        inside = np.flatnonzero(self._beyond(self.archive.Z) == 0)
        Z = self.archive.Z[inside]
        nearest = np.unique(cKDTree(Z).query(self.archive.scaled(self.centres))[1])
        return inside[farthest_first(Z, self.count, nearest)]

    def _beyond(self, Z: Array) -> Array:
        return beyond_focus(Z, self.archive.Z, self.archive.scaled(self.references))
