"""Follows up what the scouts see, and carries a gain in one place to the rest of the front."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from pymoo_apg.descent.aimed import Aims
from pymoo_apg.descent.space import Array
from pymoo_apg.front import scouts as scouting
from pymoo_apg.front.archive import Archive, Outline
from pymoo_apg.front.curve import Curve
from pymoo_apg.front.ends import ROUGH_BLEND, ROUGH_TOL
from pymoo_apg.front.geometry import EDGE_BLEND, even_subset, separated
from pymoo_apg.front.points import Points
from pymoo_apg.front.surface import Surface
from pymoo_apg.front.wave import FIRST_RADIUS, Job, aims, from_designs, from_points

FEW = 8  # descents of one speculative kind in a wave
CARRIERS = 12  # nodes that try a gain before the rest of the front is given up for it
SHORT_RADIUS = 0.01  # of the box, for a start that is thought to be in a good basin
WIDE_EVERY = 3  # rounds; the others scan closely
RESTART_EVERY = 4  # rounds; descents from random designs cost more than all the rest
NOTABLE = 0.2  # of the outline's reach: a smaller gain leaves the points well placed


class Explorer:
    """Adds to the archive, and says in `changed`, `found` and `gaining` what came of it."""

    def __init__(
        self, archive: Archive, layout: Curve | Surface, tol: float, rng: np.random.Generator
    ) -> None:
        self.archive, self.layout, self.tol, self.rng = archive, layout, tol, rng
        self.rounds = 0
        self.changed = False  # the points need placing anew
        self.found = True  # this round has shown a new stretch or a better basin
        self.gaining = False  # it was a better basin, and there may be a better one still
        self._challenged = False

    def outline(self) -> Outline:
        if self.archive.collapsed:
            return Outline(self.archive.Z, self.archive.margin)
        return self.layout.outline()

    def scout(self) -> Job:
        """Begin a round."""
        archive, rng = self.archive, self.rng
        scan = scouting.close_scan if self.rounds % WIDE_EVERY == 1 else scouting.wide_scan
        scouts = scan(archive, rng)
        if self.rounds:
            scouts = scouting.with_variations(scouts, archive, rng)
        self.rounds += 1
        self.found = self.gaining = self._challenged = False
        return Job("explore", scouts.X, partial(self._take_scouts, scouts))

    def challenge(self) -> Job | None:
        """Once a round, descend from the loose points that are ahead of the front or off it."""
        archive = self.archive
        if self._challenged or not len(loose := archive.take_loose()):
            return None
        self._challenged, outline = True, self.outline()
        lead, far = archive.news(loose.F, outline)
        rows = np.flatnonzero((lead > 0) | far)
        if not len(rows):
            return None
        rows = rows[np.argsort(-lead[rows], kind="stable")]
        rows = rows[separated(archive.scaled(loose.F[rows]), outline.reach, archive.places // 2)]
        archive.forget_loose(rows)
        loose = loose[rows]
        kin = archive.nodes[cKDTree(archive.Z).query(archive.scaled(loose.F))[1]]
        # In the units of its distance from the nearest node, a point off the front is neither
        # steep nor flat: the descent improves it, and does not slide it back to the known part.
        apart = np.abs(loose.F - kin.F) / archive.scale
        apart = np.maximum(apart, EDGE_BLEND * apart.max(axis=1, keepdims=True))
        local = aims(
            loose.F,
            apart * archive.scale,
            self.tol / apart.max(axis=1),
            blend=ROUGH_BLEND,
            radius=SHORT_RADIUS,
        )
        off = far[rows]
        wave = from_points(kin[~off], self._polish(loose.F[~off]), loose.X[~off])
        wave += from_designs(loose.X[off], Aims(*(part[off] for part in local)))
        return Job("explore", wave, self._take_finds)

    def rough(self, F: Array, radius: Array | float) -> Aims:
        """Aims that take points with the values `F` to the bottom of their basins."""
        scale = self.archive.scale_around(F)
        return aims(F, scale, ROUGH_TOL, blend=ROUGH_BLEND, slack=FIRST_RADIUS, radius=radius)

    def _polish(self, F: Array) -> Aims:
        scale = self.archive.scale_around(F)
        return aims(F, scale, self.tol, radius=SHORT_RADIUS)

    def _take_scouts(self, scouts: scouting.Scouts, points: Points) -> Job | None:
        archive, rng = self.archive, self.rng
        rows, steps = (part[: 2 * FEW] for part in scouting.dips(archive, scouts, points.Y))
        infeasible = scouting.hopefuls(archive, points.Y, rng)[:FEW]
        rows = np.append(rows, infeasible)
        radius = np.append(steps, np.ones(len(infeasible))).clip(max=FIRST_RADIUS)
        kin = archive.nodes[scouts.base[rows]]
        wave = from_points(kin, self.rough(points.F[rows], radius), points.X[rows])
        if self.rounds % RESTART_EVERY == 0:
            kin = archive.nodes[rng.integers(len(archive.nodes), size=FEW)]
            X = scouting.random_designs(archive.space, kin.X, rng)
            wave += from_designs(X, self.rough(kin.F, FIRST_RADIUS))
        return Job("explore", wave, self._take_rough) if len(wave) else None

    def _take_rough(self, points: Points) -> Job | None:
        """Finish the rough descents that ended somewhere new."""
        points = points[self.archive.space.feasible(points.Y)]
        lead, far = self.archive.news(points.F, self.outline())
        if not len(points := points[(lead > 0) | far]):
            return None
        return Job("explore", from_points(points, self._polish(points.F)), self._take_finds)

    def _take_finds(self, points: Points) -> Job | None:
        """Add the points; if some are ahead of the front, try their gain on the rest of it."""
        archive, old, outline = self.archive, self.archive.nodes, self.outline()
        points = points[archive.space.feasible(points.Y)]
        lead, far = archive.news(points.F, outline)
        self.found |= bool(far.any())
        self.changed |= bool(far.any() or (lead > NOTABLE * outline.reach).any())
        carriers = old[even_subset(archive.Z, CARRIERS)]
        archive.add(points)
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
        if 2 * gained.sum() < len(gained):  # a local matter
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
            self.changed = self.found = self.gaining = True
