"""Everything worth keeping of what has been evaluated, and the scale that it gives."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from pymoo_apg.descent.engine import Status
from pymoo_apg.descent.scales import typical_spread
from pymoo_apg.descent.space import Array, Space
from pymoo_apg.search.geometry import (
    EDGE_BLEND,
    beaten_by,
    even_subset,
    farthest_first,
    nondominated,
)
from pymoo_apg.search.points import Points

NODES_PER_PLACE = 8  # room for the model of the front and a few placings on it
THINNED_PER_PLACE = 6  # so that thinning is rare
LOOSE_PER_PLACE = 2  # enough to show a full front before there are nodes
FEWEST_PLACES = 32  # a smaller model misses pieces, however few points are wanted
# An extent below these fractions of the sample's spread, or of the values, is rounding.
FLAT_SPREAD, FLAT_VALUE = 1e-13, 1e-11
SAME_DESIGN = 1e-7  # of the box: the accuracy of a descent on differences
HONEST_BOX = 1e3  # times a design's size; a wider box may only be a way of writing "no bound"
DWARFED = 1e-6  # values this far below the starts' spread shrink it, by at most this factor
DUPLICATE = 1e-6  # of the front's extent
# Of an equality's spread. A point that leans on pymoo's tolerance looks better than the front.
STRICT_EQUALITY = 1e-6
# A point is ahead of a node if it leaves the node's tangent plane at this slope, which the
# front's own bend does not reach between neighbours.
AHEAD_SLOPE = 0.15
LONG_DESCENT = 8  # trial points; an earlier stall costs little
RUGGED, STALL_MEMORY = 0.3, 20  # a share of about so many recent descents
CLEARLY = 0.01  # of the front's extent: far more than the error of a descent
MARGIN = 1e-4  # of the front's extent
LONE_MARGIN = 1e-10  # of the spread of the starts, when the front is one point


class Outline(NamedTuple):
    """Scaled points that trace the known front, and how far from them the front may lie."""

    Z: Array
    reach: float


class Archive:
    """The `nodes`, where descents have ended, model the front. Other good points lie `loose`."""

    def __init__(self, space: Space, places: int) -> None:
        self.space, self.places = space, max(places, FEWEST_PLACES)
        empty = np.empty((0, space.n_values))
        self.nodes = Points.sampled(np.empty((0, space.n_var)), empty, space.n_obj)
        self._least_infeasible = self._loose = self.nodes
        self._unsorted: list[tuple[Array, Array]] = []
        self._n_unsorted = 0
        self.collapsed = True  # the objectives have not been seen to conflict
        self._stalls = 0.0  # the share of recent descents that did not converge
        self.calibrate(empty)

    def calibrate(self, sample: Array) -> None:
        """Take the first scale from the values of the starts."""
        space, self.spread = self.space, typical_spread(sample)
        self.ideal, self.scale = np.zeros(space.n_obj), self.spread[: space.n_obj]
        self.equality_tolerance = np.minimum(
            STRICT_EQUALITY * self.spread[space.columns["H"]], space.eq_tolerance
        )

    @property
    def margin(self) -> float:
        """The least gain, in scaled units, that is more than the error of a descent."""
        return LONE_MARGIN if self.collapsed else MARGIN

    @property
    def rugged(self) -> bool:
        """Whether descents tend to stall, as on kinks and noise, at a high cost."""
        return self._stalls > RUGGED

    def note_outcomes(self, status: Array, n_trials: Array) -> None:
        share = len(status) / (len(status) + STALL_MEMORY)
        stalled = (status != Status.CONVERGED) & (n_trials >= LONG_DESCENT)
        self._stalls += share * (float(stalled.mean()) - self._stalls)

    def scale_around(self, F: Array) -> Array:
        """For each row, the scale that the front would have if it reached that far."""
        return np.maximum(self.scale, np.abs(F - self.ideal))

    def scaled(self, F: Array) -> Array:
        return (F - self.ideal) / self.scale

    @property
    def Z(self) -> Array:
        return self.scaled(self.nodes.F)

    def observe(self, X: Array, Y: Array) -> None:
        """Note evaluated points. They are sorted out later, in bulk."""
        self._unsorted.append((X, Y))
        self._n_unsorted += len(X)
        if self._n_unsorted > LOOSE_PER_PLACE * self.places:
            self._sort_out()

    def held(self) -> list[Array]:
        tables = (self.nodes, self._loose, self._least_infeasible)
        return [table.X for table in tables] + [X for X, _ in self._unsorted]

    def take_loose(self) -> Points:
        """The loose points, brought up to date."""
        self._sort_out()
        return self._loose

    def nearest_miss(self) -> Points:
        """The least infeasible point, while there are no nodes."""
        self._sort_out()
        return self._least_infeasible

    def forget_loose(self, rows: Array) -> None:
        self._loose = self._loose[np.setdiff1d(np.arange(len(self._loose)), rows)]

    def add(self, points: Points) -> None:
        """Make nodes of the feasible `points`, and drop the nodes that they dominate."""
        points = points[self.space.feasible(points.Y)]
        if len(points):
            self.replace(points + self.nodes)

    def replace(self, nodes: Points) -> None:
        kept = np.flatnonzero(nondominated(nodes.F))
        self._rescale(nodes.F[kept])
        kept = kept[nondominated(self.scaled(nodes.F[kept]), EDGE_BLEND)]
        X = nodes.X[kept]
        size = np.minimum(self.space.unit, HONEST_BOX * np.maximum(np.abs(X[0]), 1.0))
        if (np.ptp(X, axis=0) <= SAME_DESIGN * size).all():
            kept = kept[:1]
        self._rescale(nodes.F[kept])
        if self.collapsed:
            kept = kept[[self.scaled(nodes.F[kept]).sum(axis=1).argmin()]]
        elif len(kept) > NODES_PER_PLACE * self.places:
            kept = kept[even_subset(self.scaled(nodes.F[kept]), THINNED_PER_PLACE * self.places)]
        self.nodes = nodes[kept[np.argsort(nodes.F[kept, 0], kind="stable")]]

    def news(self, F: Array, outline: Outline) -> tuple[Array, Array]:
        """How far each row is ahead of the front (0 if not), and if it is on an unknown stretch."""
        Z, known = self.scaled(F), self.Z
        count = min(self.space.n_obj, len(known))
        distance, nearest = cKDTree(known).query(Z, k=list(range(1, count + 1)))
        normals = self.nodes.weights[nearest] * self.scale
        normals /= np.linalg.norm(normals, axis=2, keepdims=True)
        gains = known[nearest] - Z[:, None]
        lead = np.nan_to_num(np.einsum("pkj,pkj->pk", normals, gains) - AHEAD_SLOPE * distance)
        dominant = np.where(gains.min(axis=2) >= 0, gains.mean(axis=2), 0.0).max(axis=1)
        lead = np.maximum(np.maximum(lead.min(axis=1), dominant), beaten_by(-Z, -known))
        lead[(lead <= self.margin) | (beaten_by(Z, known) >= 0)] = 0.0
        tilted = [P + EDGE_BLEND * P.sum(axis=1, keepdims=True) for P in (Z, outline.Z)]
        far = (beaten_by(*tilted) < 0) & (cKDTree(outline.Z).query(Z)[0] > outline.reach)
        return lead, far

    def best(self, count: int, placed: Points, others: Points) -> Points:
        """The front to show: `placed` where nothing beats them, filled up evenly from the rest.

        It does not change the archive, so looking at a run does not change its course.
        """
        known = placed + self.nodes + others[self.space.feasible(others.Y)]
        loose, least_infeasible = self._sorted_out()
        if len(known):  # a loose point must do more than match a descended one
            Z = self.scaled(loose.F)
            loose = loose[beaten_by(Z, self.scaled(known.F) - self.margin) < 0]
        pool = known + loose
        if not len(pool):
            return least_infeasible
        kept = np.flatnonzero(nondominated(pool.F))
        Z = self.scaled(pool.F[kept])
        if self.collapsed and len(self.nodes) and np.ptp(Z, axis=0).max() <= DUPLICATE:
            return pool[kept[[Z.sum(axis=1).argmin()]]]
        if not len(placed):
            return pool[kept[even_subset(Z, count, DUPLICATE)]]
        old = self.scaled(placed.F)
        distance, heirs = cKDTree(Z).query(old)
        for row in np.flatnonzero(distance > 0):
            better = np.flatnonzero((pool.F[kept] <= placed.F[row]).all(axis=1))
            heirs[row] = better[np.linalg.norm(Z[better] - old[row], axis=1).argmin()]
        return pool[kept[farthest_first(Z, count, np.unique(heirs), MARGIN)]]

    def _rescale(self, F: Array) -> None:
        spread = self.spread[: self.space.n_obj]
        self.ideal, extent = F.min(axis=0), np.ptp(F, axis=0)
        # In a box far wider than the front, the starts' values dwarf those that matter.
        spread = spread * np.clip((np.abs(F) / spread).max() / DWARFED, DWARFED, 1.0)
        flat = extent <= np.maximum(FLAT_SPREAD * spread, FLAT_VALUE * np.abs(self.ideal))
        self.scale = np.where(flat, spread, extent)
        self.collapsed = bool((~flat).sum() < 2)

    def _sort_out(self) -> None:
        self._loose, self._least_infeasible = self._sorted_out()
        self._unsorted, self._n_unsorted = [], 0

    def _sorted_out(self) -> tuple[Points, Points]:
        """The loose points and the least infeasible one, with the latest evaluations counted."""
        if not self._unsorted:
            return self._loose, self._least_infeasible
        X, Y = (np.concatenate(parts) for parts in zip(*self._unsorted, strict=True))
        new = Points.sampled(X, Y, self.space.n_obj)
        least = self._least_infeasible
        if not len(self.nodes):
            least = least + new[np.isfinite(Y).all(axis=1)]
            least = least[np.argsort(self.space.excess(least.Y).sum(axis=1), kind="stable")[:1]]
        loose = self._loose + new[self.space.feasible(Y, self.equality_tolerance)]
        kept = np.flatnonzero(nondominated(np.vstack([self.nodes.F, loose.F]))[len(self.nodes) :])
        if len(kept) > 2 * (room := LOOSE_PER_PLACE * self.places):
            kept = kept[even_subset(self.scaled(loose.F[kept]), room)]
        return loose[kept], least
