"""The first nodes: rough descents from the best of the starts."""

from __future__ import annotations

from functools import partial

import numpy as np

from pymoo_apg.descent.space import Array
from pymoo_apg.search.archive import Archive
from pymoo_apg.search.ends import directions, merits
from pymoo_apg.search.geometry import EDGE_BLEND, even_subset, farthest_first, nondominated, on_edge
from pymoo_apg.search.pacing import Pacing
from pymoo_apg.search.points import Points
from pymoo_apg.search.scouts import Scouts, random_designs, star_scan
from pymoo_apg.search.wave import (
    ROUGH_BLEND,
    ROUGH_TOL,
    SHORT_RADIUS,
    Job,
    Wave,
    aims,
    from_designs,
    from_points,
)

SEEDS = 6  # descents from the sample, shared among the directions; each has at least one
GIVEN_SEEDS = 8  # more, from the user's own designs; the rest of those wait as loose points
RAY_SLACK = 0.2  # of the way from a start to the ideal point


class Seeder:
    """Descends from ever more of the starts until a descent ends feasible."""

    def __init__(self, archive: Archive, n_given: int, tol: float, rng: np.random.Generator):
        self.archive, self.n_given, self.tol, self.rng = archive, n_given, tol, rng
        self.unused = archive.nodes  # the starts not yet descended from
        self.rounds = self.scans = 0

    def take_starts(self, points: Points) -> None:
        self.n_given = int(np.isfinite(points.Y[: self.n_given]).all(axis=1).sum())
        self._take_sample(points)
        self.archive.calibrate(self.unused.Y)

    def seed(self, pacing: Pacing) -> Job | None:
        archive = self.archive
        if self.scans < self.rounds:  # the last seeds ended infeasible
            self.scans += 1
            scouts = star_scan(archive.space, archive.nearest_miss().X, self.rng)
            return Job("seed", scouts.X, partial(self._take_scan, scouts))
        if not len(self.unused):
            if len(loose := archive.take_loose()):  # no descent ended feasible, but some passed by
                archive.add(loose)
                return self._take_seeds(loose)
            if not pacing.allowance.open_ended:
                return None
            around = np.repeat(archive.nearest_miss().X, archive.places, axis=0)
            return Job("sample", random_designs(archive.space, around, self.rng), self._take_sample)

        self.rounds += 1
        n_directions = len(directions(archive.space.n_obj)) + 1
        each = 1 if pacing.tight else max(SEEDS // n_directions, 1)
        wave, rows = self._best_starts(each * self.rounds**2)
        if self.n_given:
            given, self.n_given = self.unused[: self.n_given], 0
            given = given[even_subset(given.F / archive.scale, GIVEN_SEEDS)]
            stay_near = aims(
                given.F, archive.scale, ROUGH_TOL, blend=ROUGH_BLEND, radius=SHORT_RADIUS
            )
            wave += from_designs(given.X, stay_near)
        self.unused = self.unused[np.setdiff1d(np.arange(len(self.unused)), rows)]
        return Job("seed", wave, self._take_seeds)

    def _best_starts(self, each: int) -> tuple[Wave, Array]:
        """Descents from the `each` best starts in every direction, and their rows.

        Some lower one objective, since common descent slides every start to one end of a concave
        front. The others follow their ray to the ideal point, which needs no guess at the scale.
        """
        archive, starts, n_obj = self.archive, self.unused, self.archive.space.n_obj
        ideal, spread = starts.F.min(axis=0), archive.spread[:n_obj]
        Z, masks = (starts.F - ideal) / spread, directions(n_obj)
        broken = self._violation(starts.Y)
        scores = merits(Z, masks, ROUGH_BLEND)
        outer = np.concatenate([np.lexsort((score, broken))[:each] for score in scores])
        target = np.where(np.repeat(masks, len(outer) // len(masks), axis=0), ideal, np.inf)
        outward = aims(target, spread, ROUGH_TOL, blend=ROUGH_BLEND, slack=1.0)
        wave = from_designs(starts.X[outer], outward)
        if n_obj == 1:
            return wave, outer

        ranks = Z.argsort(axis=0).argsort(axis=0) / len(Z)
        balanced = np.lexsort((ranks.max(axis=1) + np.ptp(ranks, axis=1), broken))[0]
        good = np.append(balanced, np.flatnonzero(nondominated(np.column_stack([Z, broken]))))
        inner = good[farthest_first(ranks[good], max(each, n_obj - 1), np.zeros(1, dtype=int))]
        ray = np.maximum(starts.F[inner] - ideal, spread)
        inward = aims(starts.F[inner], ray, ROUGH_TOL, slack=RAY_SLACK)
        return wave + from_designs(starts.X[inner], inward), np.append(outer, inner)

    def _violation(self, Y: Array) -> Array:
        space = self.archive.space
        broken = (space.excess(Y) / self.archive.spread[space.n_obj :]).sum(axis=1)
        return np.where(np.isfinite(Y).all(axis=1), broken, np.inf)

    def _take_scan(self, scouts: Scouts, points: Points) -> Job | None:
        """Descend from the least infeasible scout, and from the best of every line combined.

        Slopes cannot lead out of a local minimum of the violation, or off a plateau.
        """
        broken = self._violation(points.Y)
        if not np.isfinite(broken[best := broken.argmin()]):
            return None
        lines = broken.reshape(len(scouts.variables), -1)
        rows = lines.argmin(axis=1) + np.arange(len(lines)) * lines.shape[1]
        X = points.X[[best, best]]
        X[1, scouts.variables] = points.X[rows, scouts.variables]
        where_to = aims(points.F[[best, best]], self.archive.scale, ROUGH_TOL, blend=ROUGH_BLEND)
        return Job("seed", from_designs(X, where_to), self._take_seeds)

    def _take_sample(self, points: Points) -> None:
        self.unused = points[np.all(np.isfinite(points.Y), axis=1)]

    def _take_seeds(self, points: Points) -> Job | None:
        """Finish the rough descents that no other has beaten, at the scale that they show."""
        archive = self.archive
        points = points[archive.space.feasible(points.Y)]
        if not len(points := points[nondominated(points.F)]):
            return None
        # An extent near the error of the rough descents is no guide.
        scale = np.maximum(np.ptp(points.F, axis=0), np.sqrt(ROUGH_TOL) * archive.scale)
        # On a surface the blend would slide the few inner points to the edges.
        inner = (archive.space.n_obj > 2) & ~on_edge(points.weights * archive.scale)
        blend = np.where(inner, EDGE_BLEND, ROUGH_BLEND)
        where_to = aims(points.F, scale, self.tol, blend=blend, slack=SHORT_RADIUS)
        return Job("seed", from_points(points, where_to), archive.add)
