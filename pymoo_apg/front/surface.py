"""The front of three or more objectives: a net of nodes, grown over it and then shared out."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from pymoo_apg.descent.space import Array
from pymoo_apg.front.archive import Archive
from pymoo_apg.front.geometry import extremes, farthest_first, lloyd, separated
from pymoo_apg.front.points import Points
from pymoo_apg.front.wave import Wave, aims, between, interpolate

# The net is bounded by counts, for each final point, so that the work does not grow with n_obj.
NODES, ATTEMPTS = 2.5, 4.0
FIRST_MESH = 0.5  # of the front's extent
FINER = 0.75  # the next mesh, when this one has little room left
LITTLE_ROOM = 0.25  # new targets, as a fraction of the nodes
FINEST_MESH = 1e-3
APART = 0.75  # of the mesh: a target nearer than this to a known one adds nothing
OUTWARD = 3  # random directions tried at each node
NEIGHBOURS = 8  # the most that surround a point of a surface, with some to spare
JOINED = 2.5  # times the usual distance to a neighbour; a longer link may cross a gap
CLOUD = 12  # points of the model for each node: enough to find the middle of each share
BLEND = 1e-4  # many targets lie past an edge, where only the blend holds the other objectives
SLACK = 0.4  # of the mesh
PLACE_SLACK = 0.1  # of the distance between nodes


class Surface:
    """Places `count` points at the centres of equal shares, whatever the front's dimension."""

    def __init__(self, count: int, tol: float, rng: np.random.Generator) -> None:
        self.count, self.tol, self.rng = count, tol, rng
        self.centres: Array | None = None
        self.restart()

    def restart(self) -> None:
        """Forget what was tried: the nodes have moved to another basin."""
        self.mesh = FIRST_MESH
        self.tried: list[Array] = []
        self.spent = 0

    def reach(self, archive: Archive) -> float:
        """A point farther than this from every node is on a stretch not yet known."""
        return 1.5 * self.mesh

    def refine(self, archive: Archive) -> Wave | None:
        """Descents to the empty spots between the nodes and just outside them."""
        Z = archive.Z
        room = int(min(NODES * archive.places - len(Z), ATTEMPTS * archive.places - self.spent))
        while True:
            first, second, fraction, targets = self._empty_spots(
                archive, Z, max(room, archive.places // 2)
            )
            crowded = len(targets) < LITTLE_ROOM * len(Z)
            if not crowded or room <= 0 or self.mesh * FINER < FINEST_MESH:
                break
            self.mesh *= FINER
        # Once the net is full, only a newly found piece has room enough for another wave.
        if not len(targets) or (
            room <= 0
            and (
                len(targets) < LITTLE_ROOM * archive.places
                or self.spent > 2 * ATTEMPTS * archive.places
            )
        ):
            return None
        F = archive.ideal + targets * archive.scale
        self.tried.append(F)
        self.spent += len(F)
        where_to = aims(F, archive.scale, self.tol, blend=BLEND, slack=SLACK * self.mesh)
        return between(archive.nodes, first, second, fraction, where_to)

    def place(self, archive: Archive, first: bool) -> Wave | None:
        """Descents to the centres. One round is enough: a near miss is nearly as good."""
        if not first:
            return None
        Z = archive.Z
        distance, neighbours = _nearest(Z, NEIGHBOURS)
        usual = float(np.median(distance[:, min(1, distance.shape[1] - 1)]))
        node = np.repeat(np.arange(len(Z)), CLOUD)
        pick = self.rng.integers(distance.shape[1], size=len(node))
        joined = distance[node, pick] <= JOINED * max(usual, APART * self.mesh)
        other = np.where(joined, neighbours[node, pick], node)
        fraction = self.rng.random(len(node)) / 2
        cloud = interpolate(Z, node, other, fraction)
        # Where nodes crowd, each stands for less of the front.
        mass = 1 / cKDTree(Z).query_ball_point(Z, max(usual, APART * self.mesh), return_length=True)

        fixed = extremes(Z)[: self.count]
        pool = np.vstack([Z[fixed], cloud])
        centres = pool[farthest_first(pool, self.count, np.arange(len(fixed)), FINEST_MESH)]
        centres = lloyd(cloud, mass[node], centres, len(fixed))
        spot = cKDTree(cloud).query(centres[len(fixed) :])[1]
        # The middle of a share that spans a gap is off the front.
        off = np.linalg.norm(cloud[spot] - centres[len(fixed) :], axis=1) > usual
        centres[len(fixed) :][off] = cloud[spot[off]]
        self.centres = archive.ideal + centres * archive.scale
        if not len(spot):
            return None
        where_to = aims(
            self.centres[len(fixed) :],
            archive.scale,
            self.tol,
            blend=BLEND,
            slack=PLACE_SLACK * usual,
        )
        return between(archive.nodes, node[spot], other[spot], fraction[spot], where_to)

    def chosen(self, archive: Archive) -> Array:
        """The node nearest to each centre."""
        assert self.centres is not None
        Z = archive.Z
        nearest = np.unique(cKDTree(Z).query(archive.scaled(self.centres))[1])
        return farthest_first(Z, self.count, nearest, FINEST_MESH)

    def vouch(self, archive: Archive, points: Points) -> Points:
        """None: a net is too coarse to tell a converged point without its gradient."""
        return points[:0]

    def _empty_spots(
        self, archive: Archive, Z: Array, limit: int
    ) -> tuple[Array, Array, Array, Array]:
        """Targets a mesh away from all that is known, each with the nodes to start between."""
        count, n_obj = Z.shape
        _, neighbours = _nearest(Z, NEIGHBOURS)
        inner = np.repeat(np.arange(count), neighbours.shape[1])
        outer = np.repeat(np.arange(count), OUTWARD)
        steps = self.rng.standard_normal((len(outer), n_obj))
        steps -= steps.mean(axis=1, keepdims=True)  # along the diagonal, a target does not change
        steps *= self.mesh / np.linalg.norm(steps, axis=1, keepdims=True)
        first, second = np.append(inner, outer), np.append(neighbours, outer)
        fraction = np.full(len(first), 0.5)
        targets = interpolate(Z, first, second, fraction)
        targets[len(inner) :] = np.maximum(targets[len(inner) :] + steps, 0.0)

        known = np.vstack([Z, *(archive.scaled(F) for F in self.tried)])
        clear = cKDTree(_shadow(known)).query(_shadow(targets))[0]
        rows = np.flatnonzero(clear > APART * self.mesh)
        # Spots between nodes come first: they are cheaper to reach and more often on the front.
        rows = rows[np.lexsort((-clear[rows], rows >= len(inner)))]
        if len(rows):
            rows = rows[separated(_shadow(targets[rows]), APART * self.mesh, limit)]
        return first[rows], second[rows], fraction[rows], targets[rows]


def _shadow(Z: Array) -> Array:
    """Points as seen along the diagonal, the way that a descent travels."""
    return Z - Z.mean(axis=1, keepdims=True)


def _nearest(Z: Array, count: int) -> tuple[Array, Array]:
    """The distances to each row's nearest other rows, and their indices."""
    return cKDTree(Z).query(Z, k=list(range(2, min(count + 1, len(Z)) + 1)))
