"""Follows up what the scouts see, and carries a gain in one place to the rest of the front."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from pymoo_apg.descent.engine import Status
from pymoo_apg.descent.merit import Aims
from pymoo_apg.descent.space import Array, dot
from pymoo_apg.search import scouts as scouting
from pymoo_apg.search.archive import CLEARLY, Archive, Outline
from pymoo_apg.search.curve import Curve
from pymoo_apg.search.geometry import beaten_by, even_subset, separated
from pymoo_apg.search.points import Points
from pymoo_apg.search.restarts import Restarts
from pymoo_apg.search.surface import Surface
from pymoo_apg.search.wave import (
    FIRST_RADIUS,
    ROUGH_BLEND,
    ROUGH_TOL,
    SHORT_RADIUS,
    Job,
    Wave,
    aims,
    from_points,
)

FEW = 8  # descents of one speculative kind in a wave
CHEAP = 6  # evaluations for a Jacobian; at this cost a wave has half as many
PATIENCE = 6  # rounds; where there was one better basin, there are usually more
NEW_PIECE = 2.0  # times the outline's reach: a find so far out needs a net of its own
ZOOMS = 3  # they place a dip to a 64th of its line's step
POOR_BASIN = 1 / 3  # of the nodes; fewer are beaten wherever two branches meet
BASIN_GAIN, MOST_CARRIERS = 1e-3, 0.7  # a gain this large on this share of them is a new basin
CARRIERS = 12  # nodes that try a gain before the rest of the front is given up for it
RESTART_EVERY = 4  # rounds; descents from random designs cost more than all the rest
NOTABLE = 0.2  # of the outline's reach: a smaller gain leaves the points well placed


class Explorer:
    """Adds to the archive, and says in `changed`, `found` and `patience` what came of it."""

    def __init__(
        self, archive: Archive, layout: Curve | Surface, tol: float, rng: np.random.Generator
    ) -> None:
        self.archive, self.layout, self.tol, self.rng = archive, layout, tol, rng
        self.restarts = Restarts(archive, rng)
        self.rounds = 0
        self.changed = False  # the points need placing anew
        self.found = True  # this round has shown a new stretch or a better basin
        self.patience = 0  # rounds still to go since the last sign of a better basin
        self.few = FEW
        self._challenged = False

    @property
    def curious(self) -> bool:
        """Whether another round is likely to find more."""
        return self.found or self.patience > 0

    def _outline(self) -> Outline:
        if self.archive.collapsed:
            return Outline(self.archive.Z, self.archive.margin)
        return self.layout.outline()

    def scout(self, jacobian_cost: int) -> Job:
        """Begin a round."""
        archive, rng = self.archive, self.rng
        # One new stretch suggests more, and those are found by looking widely.
        if self.rounds % 4 == 0 or (self.found and not self.patience):
            landmarks = np.zeros(1, dtype=int) if archive.collapsed else self.layout.landmarks()
            scouts = scouting.wide_scan(archive, rng, landmarks)
        elif self.rounds % 2:
            scouts = scouting.deep_scan(archive, rng, self.rounds // 2)
        else:
            scouts = scouting.close_scan(archive, rng)
        if self.rounds and (archive.rugged or not self.patience):
            scouts = scouting.with_variations(scouts, archive, rng)
        self.rounds += 1
        self.found = self._challenged = False
        self.patience = max(self.patience - 1, 0)
        self.few = max(int(FEW * self._effort(jacobian_cost)), 1)
        return Job("explore", scouts.X, partial(self._take_scouts, scouts))

    def restart(self, jacobian_cost: int) -> Job | None:
        """The descents from random designs that are due."""
        wave = self.restarts.owed(self._effort(jacobian_cost))
        return Job("explore", wave, self._take_rough, expendable=True) if wave else None

    def _effort(self, jacobian_cost: int) -> float:
        """The share of speculative descents to make, given what they cost."""
        return CHEAP / (CHEAP + jacobian_cost) / (1 + self.archive.rugged)

    def challenge(self) -> Job | None:
        """Once a round, descend from the loose points that are ahead of the front or off it."""
        archive = self.archive
        if self._challenged or not len(loose := archive.take_loose()):
            return None
        self._challenged, outline = True, self._outline()
        lead, far = archive.news(loose.F, outline)
        rows = np.flatnonzero((lead > 0) | far)
        if not len(rows):
            return None
        rows = rows[np.argsort(-lead[rows], kind="stable")]
        most = self.few if archive.rugged else archive.places // 2
        plain = loose[rows if archive.rugged else rows[:0]]
        rows = rows[separated(archive.scaled(loose.F[rows]), outline.reach, most)]
        archive.forget_loose(rows)
        loose = loose[rows]
        kin = archive.nodes[cKDTree(archive.Z).query(archive.scaled(loose.F))[1]]
        wave = from_points(kin, self._polish(loose.F), loose.X)
        return Job("explore", wave, partial(self._take_challengers, plain))

    def _take_challengers(self, plain: Points, points: Points) -> Job | None:
        job = self._take_finds(points)
        if len(plain):  # where descents stall, selection alone must bring the front forward
            self.archive.add(plain)
            self.changed = True
        return job

    def take_growth(self, points: Points) -> None:
        """Add nodes. Old ones that they clearly beat lay in a poor basin: there may be more."""
        archive = self.archive
        reached = archive.scaled(points.F[archive.space.feasible(points.Y)])
        beaten = (beaten_by(archive.Z, reached) > CLEARLY) & (
            archive.nodes.status == Status.CONVERGED
        )
        if beaten.mean() > POOR_BASIN:
            self.patience = max(self.patience, 1)
        archive.add(points)

    def _rough(self, F: Array, radius: Array | float) -> Aims:
        """Aims that take points with the values `F` to the bottom of their basins."""
        scale = self.archive.scale_around(F)
        return aims(F, scale, ROUGH_TOL, blend=ROUGH_BLEND, slack=FIRST_RADIUS, radius=radius)

    def _polish(self, F: Array) -> Aims:
        scale = self.archive.scale_around(F)
        return aims(F, scale, self.tol, radius=SHORT_RADIUS)

    def _take_scouts(self, scouts: scouting.Scouts, points: Points) -> Job | None:
        archive, rng = self.archive, self.rng
        dips = scouting.dips(archive, self._outline(), scouts, points.Y)
        if self.rounds == 1 and len(dips.rows) >= len(scouts.counts):  # basins everywhere
            self.patience = PATIENCE
        rows = scouting.hopefuls(archive, points.Y, rng)[: self.few]
        where_to = self._rough(points.F[rows], FIRST_RADIUS)
        wave = from_points(archive.nodes[scouts.base[rows]], where_to, points.X[rows])
        if self.rounds % RESTART_EVERY == 0:
            wave += self.restarts.wave(self.few)
        dips = scouting.Dips(*(part[: 2 * FEW] for part in dips))
        zooms = ZOOMS if self.few < FEW and len(dips.rows) > self.few else 0
        return self._sound(
            dips, archive.nodes[scouts.base[dips.rows]], wave, zooms, points[dips.rows]
        )

    def _sound(
        self, dips: scouting.Dips, kin: Points, others: Wave, zooms: int, points: Points
    ) -> Job | None:
        """Descend from the dips. Where that is costly, first find the deepest along their lines."""
        archive = self.archive
        if zooms:
            then = partial(self._take_zoom, dips, kin, others, zooms, points)
            return Job("explore", scouting.zoom(archive.space, points.X, dips), then)
        depth = dot(points.F - kin.F, dips.weights)
        rows = np.argsort(depth)[: 2 * self.few]
        where_to = self._rough(points.F[rows], dips.steps[rows].clip(max=FIRST_RADIUS))
        wave = others + from_points(kin[rows], where_to, points.X[rows])
        return Job("explore", wave, self._take_rough) if len(wave) else None

    def _take_zoom(
        self,
        dips: scouting.Dips,
        kin: Points,
        others: Wave,
        zooms: int,
        before: Points,
        points: Points,
    ) -> Job | None:
        count, pool = len(before), before + points
        rivals = np.column_stack([np.arange(count), np.arange(count, len(pool)).reshape(count, -1)])
        weights = np.repeat(dips.weights, rivals.shape[1], axis=0)
        heights = scouting.heights(self.archive, pool.Y[rivals.ravel()], weights)
        best = rivals[np.arange(count), heights.reshape(rivals.shape).argmin(axis=1)]
        closer = dips._replace(steps=dips.steps / scouting.ZOOM_FACTOR)
        return self._sound(closer, kin, others, zooms - 1, pool[best])

    def _take_rough(self, points: Points) -> Job | None:
        """Finish the rough descents that ended somewhere new."""
        points = points[self.archive.space.feasible(points.Y)]
        lead, far = self.archive.news(points.F, self._outline())
        if not len(points := points[(lead > 0) | far]):
            return None
        return Job("explore", from_points(points, self._polish(points.F)), self._take_finds)

    def _take_finds(self, points: Points) -> Job | None:
        """Add the points; if some are ahead of the front, try their gain on the rest of it."""
        archive, old, outline = self.archive, self.archive.nodes, self._outline()
        points = points[archive.space.feasible(points.Y)]
        lead, far = archive.news(points.F, outline)
        if far.any() or (lead > NOTABLE * outline.reach).any():
            self.found = self.changed = True
        carriers = old[even_subset(archive.Z, CARRIERS)]
        away = cKDTree(outline.Z).query(archive.scaled(points.F[far]))[0]
        archive.add(points)
        if isinstance(self.layout, Surface) and (away > NEW_PIECE * outline.reach).any():
            self.layout.restart()
        gains = points.X[np.argsort(lead)[np.count_nonzero(lead == 0) :]]
        X = scouting.carry(archive.space, old.X, gains, carriers.X)
        if (X == carriers.X).all():
            return None
        return Job("explore", X, partial(self._take_carried, old.F, carriers))

    def _take_carried(self, old: Array, carriers: Points, points: Points) -> Job | None:
        """Descend from the carriers that gained."""
        archive = self.archive
        gain = (carriers.F - points.F) / archive.scale
        gained = (gain.min(axis=1) > -archive.margin) & (gain.max(axis=1) > archive.margin)
        gained &= archive.space.feasible(points.Y)
        if not gained.any():
            return None
        wave = from_points(carriers[gained], self._polish(points.F[gained]), points.X[gained])
        if (gained & (gain.max(axis=1) > BASIN_GAIN)).mean() < MOST_CARRIERS:  # a local matter
            return Job("explore", wave, self._take_finds)
        return Job("explore", wave, partial(self._move_basin, old, carriers.F, gained))

    def _move_basin(self, old: Array, carriers: Array, gained: Array, points: Points) -> None:
        """Drop the old nodes around each carrier that gained: they are in the worse basin too."""
        archive = self.archive
        if len(points := points[archive.space.feasible(points.Y)]):
            stale = cKDTree(archive.scaled(old)).query(archive.Z)[0] == 0
            stale &= gained[cKDTree(archive.scaled(carriers)).query(archive.Z)[1]]
            archive.replace(points + archive.nodes[~stale])
            self.layout.restart()
            self.changed, self.found, self.patience = True, True, PATIENCE
