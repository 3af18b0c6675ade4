"""The best points evaluated so far, the scale of their front, and the gain of each batch."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymoo_apg.descent.engine import Status
from pymoo_apg.descent.scales import typical_spread
from pymoo_apg.descent.space import Array, Space
from pymoo_apg.search.gauge import MOST_GAIN, Gauge
from pymoo_apg.search.geometry import EDGE_BLEND, even_subset, nondominated
from pymoo_apg.search.points import Points
from pymoo_apg.search.preferences import beyond_focus
from pymoo_apg.search.selection import Frame, thinned
from pymoo_apg.search.warp import Warp

NODES_PER_PLACE = 8  # at most: enough to model the front and to place the points a few times
SAMPLES_PER_PLACE = 6  # at most: enough to choose an even front from
FEWEST_PLACES = 32  # a coarser model of the front misses pieces, however few points are wanted
# An extent below these fractions of the spread, or of the values, is only rounding error.
FLAT_SPREAD, FLAT_VALUE = 1e-13, 1e-11
SAME_DESIGN = 1e-7  # of the box: the accuracy of a descent that uses finite differences
# Once there are nodes, samples must meet each equality to this share of its spread. A point that
# uses all of pymoo's tolerance would look better than the true front.
STRICT_EQUALITY = 1e-6
CLEARLY = 0.01  # of the front's extent: far more than the error of a descent
MARGIN = 1e-4  # of the front's extent: above the error of a descent, far below the spacing
LONE_MARGIN = 1e-10  # of the spread of the starts, when the front is one point


class Outline(NamedTuple):
    """Scaled points along the known front. The front lies within `reach` of them."""

    Z: Array
    reach: float


class Archive:
    """Two views of the front.

    `samples` are the non-dominated feasible points among all that were evaluated, by any move, and
    `frame` is their scale. `nodes` are where descents have ended: they carry normals and curvature,
    model the front for further descents, and give them the scale `ideal` and `scale`.
    `places` is the number of final points that the search plans for, which may be more than the
    user wants.
    """

    def __init__(
        self, space: Space, count: int, references: Array | None, rng: np.random.Generator
    ) -> None:
        self.space, self.places = space, max(count, FEWEST_PLACES)
        self.references, self.warp = references, Warp(space)
        self.starts = self.samples = self.nearest_miss = self.nodes = Points.none(space)
        self.version = 0  # how often the samples or the nodes have changed
        self.gauge = Gauge(space.n_obj, rng)
        self._key, self._seen = rng.random(space.n_var) / space.unit, set[float]()
        self.collapsed = True  # true until the nodes show that the objectives conflict
        self.calibrate(self.starts)

    def calibrate(self, starts: Points) -> None:
        """Take the first scale from the values of the `starts`."""
        space, self.starts, self.spread = self.space, starts, typical_spread(starts.Y)
        self.ideal, self.scale = np.zeros(space.n_obj), self.spread[: space.n_obj]
        self.frame = Frame(self.ideal, self.scale)
        self.equality_tolerance = np.minimum(
            STRICT_EQUALITY * self.spread[space.columns["H"]], space.eq_tolerance
        )

    def move_into(self, warp: Warp) -> None:
        """Convert the stored designs to the `warp`'s coordinates. There must be no nodes yet."""
        tables = self.starts, self.samples, self.nearest_miss
        self.starts, self.samples, self.nearest_miss = map(warp.inner_points, tables)
        self.warp, self._seen = warp, set()

    @property
    def margin(self) -> float:
        """The smallest gain, in scaled units, that exceeds the error of a descent."""
        return LONE_MARGIN if self.collapsed else MARGIN

    def scale_around(self, F: Array) -> Array:
        """For each row of `F`, the scale that the front would have if it included that row."""
        return np.maximum(self.scale, np.abs(F - self.ideal))

    def scaled(self, F: Array) -> Array:
        return (F - self.ideal) / self.scale

    @property
    def Z(self) -> Array:
        return self.scaled(self.nodes.F)

    @property
    def best(self) -> Points:
        """The points to continue from: the front or, without one, the least infeasible point."""
        return self.samples or self.nodes or self.nearest_miss

    def front_so_far(self, doubt_nodes: bool) -> Points:
        """The nodes, which are exact; or the `best` points, if nodes are lacking or in doubt."""
        return self.best if doubt_nodes or not len(self.nodes) else self.nodes

    def beyond_focus(self, F: Array) -> Array:
        """How far each row lies from the parts of the front that the user has asked for."""
        if self.references is None or not len(self.samples):
            return np.zeros(len(F))
        return beyond_focus(*map(self.frame.scaled, (F, self.samples.F, self.references)))

    def focused(self, points: Points) -> Points:
        """The `points` on the parts of the front that the user asked for; all if none is."""
        if self.references is None:
            return points
        return points[self.beyond_focus(points.F) == 0] or points

    def violation(self, Y: Array) -> Array:
        """Each row's summed, scaled violation. A failed row that breaks no constraint has inf."""
        space, finite = self.space, np.isfinite(Y).all(axis=1)
        if space.n_values == space.n_obj:
            return np.where(finite, 0.0, np.inf)
        broken = (space.excess(Y) / self.spread[space.n_obj :]).sum(axis=1)
        return np.where(finite | (broken > 0), broken, np.inf)

    def unseen(self, X: Array) -> Array:
        """A mask of the designs that are new. From now on they count as seen."""
        new = np.zeros(len(X), dtype=bool)
        for row, key in enumerate(self._hashes(X)):
            new[row] = key not in self._seen
            self._seen.add(key)
        return new

    @property
    def exhausted(self) -> bool:
        """Whether all variables are discrete, and every design has been seen."""
        space = self.space
        if not 0 < len(space.varying) == len(space.discrete):
            return False
        size = np.log(space.upper - space.lower + 1).sum()  # the product would overflow
        return bool(size < np.log(len(self._seen) + 0.5))

    def observe(self, X: Array, Y: Array) -> float:
        """Add evaluated points. Returns their gain, as a fraction of the front's extent."""
        space, old = self.space, self.samples
        self._seen.update(self._hashes(X))
        feasible = space.feasible(Y, self.equality_tolerance if len(self.nodes) else None)
        if not feasible.any():
            return 0.0 if len(old) or len(self.nodes) else self._note_miss(X, Y)
        X, Y = X[feasible], Y[feasible]
        kept = nondominated(np.vstack([old.F, Y[:, : space.n_obj]]))
        if not (fresh := kept[len(old) :]).any():
            return 0.0
        new = Points.sampled(X[fresh], Y[fresh], space.n_obj)
        samples = old[kept[: len(old)]] + new
        self.frame = Frame.around(self._uncrowded(samples.F), self.spread[: space.n_obj])
        self.samples, self.version = samples, self.version + 1
        if len(samples) > (room := SAMPLES_PER_PLACE * self.places):
            Z, wanted = self.frame.scaled(samples.F), self.beyond_focus(samples.F) == 0
            inside, outside = np.flatnonzero(wanted), np.flatnonzero(~wanted)
            inside, outside = (
                inside[thinned(Z[inside], room // 2)],
                outside[thinned(Z[outside], self.places)],
            )
            self.samples = samples[np.append(inside, outside)]
        return self.gauge.gain(old.F, new.F, self.frame)

    def drop_beaten_nodes(self) -> int:
        """Drop the nodes that a sample dominates by more than `CLEARLY` in some objective.

        Returns how many lay in a poor basin: they had converged, and lost in every objective.
        """
        Z, rivals = self.Z, self.scaled(self.samples.F)
        rows = np.flatnonzero(~nondominated(np.vstack([Z, rivals]))[: len(Z)])
        if not len(rows):
            return 0
        gains = Z.T[:, rows, None] - np.ascontiguousarray(rivals.T)[:, None]  # objectives first
        least = gains.min(axis=0)
        beaten = rows[((least >= 0) & (gains.max(axis=0) > CLEARLY)).any(axis=1)]
        overtaken = (least > CLEARLY).any(axis=1) & (self.nodes.status[rows] == Status.CONVERGED)
        if len(beaten) == len(Z):
            self.nodes = self.nodes[:0]
        elif len(beaten):
            self.replace(self.nodes[np.setdiff1d(np.arange(len(Z)), beaten)])
        return int(overtaken.sum())

    def add(self, points: Points) -> None:
        """Make nodes of the feasible `points`, and drop the nodes that they dominate."""
        points = points[self.space.feasible(points.Y)]
        if len(points):
            if self.space.n_eq and not len(self.nodes):
                self.samples = self.samples[
                    self.space.feasible(self.samples.Y, self.equality_tolerance)
                ]
            self.replace(points + self.nodes)

    def replace(self, nodes: Points) -> None:
        """Keep the best of these as the nodes, sorted by the first objective, and rescale."""
        kept = np.flatnonzero(nondominated(nodes.F))
        self._rescale(nodes.F[kept])
        kept = kept[nondominated(self.scaled(nodes.F[kept]), EDGE_BLEND)]
        X = nodes.X[kept]
        if (np.ptp(X, axis=0) <= SAME_DESIGN * self.space.unit).all():
            kept = kept[:1]
        self._rescale(nodes.F[kept])
        if self.collapsed:
            kept = kept[[self.scaled(nodes.F[kept]).sum(axis=1).argmin()]]
        elif len(kept) > NODES_PER_PLACE * self.places:
            kept = kept[even_subset(self.scaled(nodes.F[kept]), len(kept) * 3 // 4)]
        self.nodes = nodes[kept[np.argsort(nodes.F[kept, 0], kind="stable")]]
        self.version += 1

    def _hashes(self, X: Array) -> list[float]:
        return (X * self._key).sum(axis=1).tolist()

    def _uncrowded(self, F: Array) -> Array:
        """`F`, with the rows near the reference points (the focus) thinned to at most `places`.

        The frame follows the bulk of its points, so it would shrink to a crowded focus. The focus
        is a share of the frame, and would shrink in turn.
        """
        if self.references is None or len(F) <= self.places:
            return F
        outside = self.beyond_focus(F) > 0
        inside = F[~outside]
        return np.vstack([F[outside], inside[thinned(self.frame.scaled(inside), self.places)]])

    def _rescale(self, F: Array) -> None:
        spread = self.spread[: self.space.n_obj]
        self.ideal, extent = F.min(axis=0), np.ptp(F, axis=0)
        flat = extent <= np.maximum(FLAT_SPREAD * spread, FLAT_VALUE * np.abs(self.ideal))
        self.scale = np.where(flat, spread, extent)
        self.collapsed = bool((~flat).sum() < 2)

    def _note_miss(self, X: Array, Y: Array) -> float:
        """Keep the least infeasible point. The gain is the fall in the log of its violation."""
        points = self.nearest_miss + Points.sampled(X, Y, self.space.n_obj)
        violation = self.violation(points.Y)
        if not np.isfinite(least := violation.min()):
            return 0.0
        self.nearest_miss = points[[violation.argmin()]]
        return min(float(np.log(violation[0] / least)), MOST_GAIN) if least else MOST_GAIN
