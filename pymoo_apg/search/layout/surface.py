"""The front of three or more objectives: a net of nodes, grown over it and then shared out.

The mesh is the distance between nodes that the net is being grown for. It shrinks as the net fills.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from pymoo_apg.descent.merit import Aims
from pymoo_apg.descent.space import CHOICE, Array
from pymoo_apg.search.archive import Archive, Outline
from pymoo_apg.search.geometry import (
    even_subset,
    extremes,
    farthest_first,
    lloyd,
    on_edge,
    separated,
)
from pymoo_apg.search.wave import (
    FAR_BLEND,
    Wave,
    aims,
    between,
    from_designs,
    from_points,
    interpolate,
)

# The most nodes and targets for each place. Counts keep the work from growing with n_obj.
NODES, ATTEMPTS = 2.5, 3.5
FIRST_MESH = 0.5  # of the front's extent
FINER = 0.8  # the factor on the mesh when it has little room left
LITTLE_ROOM = 0.35  # fewer new targets than this share of the nodes; such small waves waste time
FINEST_MESH = 1e-3
NEW_SCALE = 2.0  # the net is grown anew when the scale has changed by this factor
APART = 0.75  # of the mesh: a target nearer than this to a known one adds nothing
FINISHING = 3  # small waves that follow the tips of the front once the net is full
FRUITLESS = 5  # targets tried for each node; beyond it, a finer mesh will not help
OUTWARD = 2  # random directions tried at each node
NEIGHBOURS = 3  # for each objective: enough to surround a point
JOINED = 2.5  # times the usual distance to a neighbour; a longer link may cross a gap
CLOUD = 40  # points of the `Cloud` for each place: enough to find the middle of its share
MIXING = 0.5  # Dirichlet's parameter; below 1, mixes also reach the edges of the front
CROWD = 0.6  # of the distance between nodes: the radius within which the cloud's density is taken
SLACK = 0.4  # of the mesh: the `Aims.slack` while growing
PLACE_SLACK = 0.1  # of the distance between nodes: the same while placing


class Cloud(NamedTuple):
    """A model of the front, of which each point is a random mix of a node and its neighbours."""

    Z: Array
    nodes: Array  # (points, n_obj) the rows that are mixed
    shares: Array

    @classmethod
    def of(cls, Z: Array, around: Array, usual: float, rng: np.random.Generator) -> Cloud:
        """A point near each of the rows `around`, which lie a `usual` distance from neighbours."""
        (distance, neighbours), node = nearest_others(Z), around[:, None]
        pick = rng.integers(distance.shape[1], size=(len(node), Z.shape[1] - 1))
        joined = distance[node, pick] <= JOINED * usual
        nodes = np.column_stack([node, np.where(joined, neighbours[node, pick], node)])
        shares = rng.dirichlet(np.full(Z.shape[1], MIXING), len(node))
        return cls(_mixed(Z, nodes, shares), nodes, shares)

    def masses(self, radius: float) -> Array:
        """How much of the front each point stands for: less where they crowd."""
        return 1 / cKDTree(self.Z).query_ball_point(self.Z, radius, return_length=True)

    def descents(self, archive: Archive, spots: Array, where_to: Aims) -> Wave:
        """Descents for the rows `spots`, each from that row's mix of the nodes' designs."""
        rows, shares = self.nodes[spots], self.shares[spots]
        nearest = archive.nodes[rows[np.arange(len(rows)), shares.argmax(axis=1)]]
        X = _mixed(archive.nodes.X, rows, shares)
        return from_points(nearest, where_to, np.where(archive.space.kind == CHOICE, nearest.X, X))


class Surface:
    """Places `count` points at the centres of equal shares, whatever the front's dimension."""

    def __init__(self, archive: Archive, count: int, tol: float, rng: np.random.Generator) -> None:
        self.archive, self.count, self.tol, self.rng = archive, count, tol, rng
        self.centres = self.tried = self.checked = np.empty((0, archive.space.n_obj))
        self.mesh, self.scale, self.finishing = FIRST_MESH, archive.scale, 0

    def restart(self) -> None:
        """Grow the net anew from a coarse choice of its nodes, since the front has changed."""
        archive = self.archive
        if len(archive.nodes) > archive.places:
            archive.replace(archive.nodes[even_subset(archive.Z, archive.places)])
        self.mesh, self.scale, self.finishing = FIRST_MESH, archive.scale, 0
        self.tried = self.tried[:0]

    def outline(self) -> Outline:
        return Outline(self.archive.Z, 2 * self._usual_distance())

    def refine(self, wide: bool) -> Wave | None:
        """Descents to the empty spots between the nodes and just outside them; always wide."""
        archive = self.archive
        if np.abs(np.log(archive.scale / self.scale)).max() > np.log(NEW_SCALE):
            self.restart()
        Z, places = archive.Z, archive.places
        room = min(NODES * places - len(Z), ATTEMPTS * places - len(self.tried))
        full = room < LITTLE_ROOM * places
        self.finishing += full or len(self.tried) > FRUITLESS * (len(Z) + archive.space.n_obj)
        if archive.collapsed or self.finishing > FINISHING:
            return None
        while True:
            first, second, fraction, targets = self._empty_spots(Z, 0 if full else OUTWARD)
            if full or len(targets) >= LITTLE_ROOM * min(len(Z), places) or self.mesh < FINEST_MESH:
                break
            self.mesh *= FINER
        # A mesh left half done gives an uneven net, so the last wave may run over.
        part = slice(int(LITTLE_ROOM * places) if full else int(room) + places // 2)
        if not len(F := archive.ideal + targets[part] * archive.scale):
            return None
        self.tried = np.vstack([self.tried, F])
        where_to = aims(F, archive.scale, self.tol, slack=SLACK * self.mesh)
        ends = archive.nodes[first[part]], archive.nodes[second[part]]
        wave = between(archive.space, *ends, fraction[part], where_to)
        return wave.in_a_hurry()  # a net can spare the nodes of the slowest descents

    def place(self, done: int, most: int) -> Wave | None:
        """Descents to the centres, once: a near miss is nearly as good. Then checks of edges."""
        if done:
            return self._check_edges()
        archive, Z, count = self.archive, self.archive.Z, min(self.count, most)
        usual = self._usual_distance()
        around = np.resize(np.arange(len(Z)), CLOUD * min(archive.places, most))
        model = Cloud.of(Z, around, usual, self.rng)
        cloud, mass = model.Z, model.masses(CROWD * usual)
        fixed = Z[extremes(Z)[:count]]
        pool = np.vstack([fixed, cloud])
        centres = pool[farthest_first(pool, count, np.arange(len(fixed)), FINEST_MESH)]
        moving = lloyd(cloud, mass, centres, len(fixed))[len(fixed) :]
        off, spot = cKDTree(cloud).query(moving)
        moving[off > usual] = cloud[spot[off > usual]]  # the middle of a share across a gap
        self.centres = archive.ideal + np.vstack([fixed, moving]) * archive.scale
        if not len(moving):
            return None
        where_to = aims(
            self.centres[len(fixed) :],
            archive.scale,
            self.tol,
            slack=PLACE_SLACK * usual,
        )
        return model.descents(archive, spot, where_to)

    def chosen(self) -> Array:
        """The node nearest to each centre."""
        Z = self.archive.Z
        nearest = np.unique(cKDTree(Z).query(self.archive.scaled(self.centres))[1])
        return farthest_first(Z, self.count, nearest, FINEST_MESH)

    def _usual_distance(self) -> float:
        """The median distance to the second neighbour, since the first may be a near twin.

        Nodes that crowd together do not make it less than the net was grown for.
        """
        distances = nearest_others(self.archive.Z, 2)[0][:, -1]
        return max(float(np.median(distances)), APART * self.mesh)

    def _check_edges(self) -> Wave | None:
        """Blended descents from the chosen nodes on which some objective has no weight.

        Such a node may be only weakly optimal, and the descent then usually dominates it.
        """
        archive = self.archive
        nodes = archive.nodes[self.chosen()]
        nodes = nodes[on_edge(nodes.weights * archive.scale)]
        if len(self.checked):
            known = cKDTree(archive.scaled(self.checked))
            nodes = nodes[known.query(archive.scaled(nodes.F))[0] > archive.margin]
        if not len(nodes):
            return None
        self.checked = np.vstack([self.checked[-archive.places :], nodes.F])
        return from_designs(nodes.X, aims(nodes.F, archive.scale, self.tol, blend=FAR_BLEND))

    def _empty_spots(self, Z: Array, outward: int) -> tuple[Array, Array, Array, Array]:
        """Targets about a mesh away from all that is known, and where to start for each.

        They lie between neighbours, beyond a node as seen from a neighbour, and, since the nodes
        may all lie on an edge of the front, in `outward` random directions from each node.
        Returns the rows of two nodes, the start's fraction of the way between them, and the target.
        """
        distance, neighbours = nearest_others(Z)
        node = np.repeat(np.arange(len(Z)), neighbours.shape[1])
        lone = np.repeat(np.arange(len(Z)), outward)
        first, second = (
            np.concatenate([node, node, lone]),
            np.concatenate([*[neighbours.ravel()] * 2, lone]),
        )
        beyond = -self.mesh / np.maximum(distance.ravel(), self.mesh)
        fraction = np.concatenate([np.full(len(node), 0.5), beyond, np.zeros(len(lone))])
        kind = np.repeat([0, 1, 2], [len(node), len(node), len(lone)])
        targets = interpolate(Z, first, second, fraction)
        steps = _shadow(self.rng.standard_normal((len(lone), Z.shape[1])))
        targets[kind == 2] += self.mesh * steps / np.linalg.norm(steps, axis=1, keepdims=True)
        targets = np.maximum(targets, 0.0)

        known, apart = np.vstack([Z, self.archive.scaled(self.tried)]), APART * self.mesh
        clear = cKDTree(known).query(targets)[0]
        if outward:  # these may lie well off the front, but they will land along the diagonal
            clear[kind == 2] = cKDTree(_shadow(known)).query(_shadow(targets[kind == 2]))[0]
        rows = np.flatnonzero(clear > apart)
        rows = rows[np.lexsort((-clear[rows], kind[rows]))]  # the surest and cheapest first
        rows = rows[separated(targets[rows], apart, int(ATTEMPTS * self.archive.places))]
        return first[rows], second[rows], fraction[rows], targets[rows]


def _mixed(table: Array, rows: Array, shares: Array) -> Array:
    """For each point, the sum of its `rows` of the table in their `shares`."""
    blocks = np.array_split(np.arange(len(rows)), rows.shape[1])  # each as large as the result
    return np.vstack([np.einsum("pk,pkj->pj", shares[part], table[rows[part]]) for part in blocks])


def _shadow(Z: Array) -> Array:
    """Points as seen along the diagonal, the way that a descent travels."""
    return Z - Z.mean(axis=1, keepdims=True)


def nearest_others(Z: Array, count: int | None = None) -> tuple[Array, Array]:
    """The distances to each row's nearest other rows, and their indices."""
    count = min(count or NEIGHBOURS * Z.shape[1], len(Z) - 1)
    return cKDTree(Z).query(Z, k=list(range(2, count + 2)))
