"""The first nodes: rough descents from the best designs so far, finished at the scale they show."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.space import Array
from pymoo_apg.search.archive import Archive
from pymoo_apg.search.geometry import EDGE_BLEND, even_subset, farthest_first, nondominated, on_edge
from pymoo_apg.search.layout.ends import directions, merits
from pymoo_apg.search.points import Points
from pymoo_apg.search.wave import (
    ROUGH_BLEND,
    ROUGH_TOL,
    SHORT_RADIUS,
    Wave,
    aims,
    from_designs,
    from_points,
)

SEEDS = 6  # descents, shared among the directions; each has at least one
GIVEN_SEEDS = 8  # more, from the user's own designs; the rest of those wait as samples
RAY_SLACK = 0.2  # of the way from a start to the ideal point


class Seeds:
    """Descends from designs that it has not tried, of which the user gave the first `n_given`."""

    def __init__(self, archive: Archive, n_given: int, tol: float) -> None:
        self.archive, self.n_given, self.tol = archive, n_given, tol
        self.tried: set[bytes] = set()
        self.rough = False  # a wave is under way that is still to be finished

    @property
    def has_news(self) -> bool:
        """Whether other moves have found a feasible design that no seed has tried."""
        return any(y.tobytes() not in self.tried for y in self.archive.samples.Y)

    def wave(self, tight: bool) -> Wave | None:
        archive = self.archive
        pool = archive.starts + archive.best
        pool = pool[np.sort(np.unique(pool.Y, axis=0, return_index=True)[1])]
        fresh = np.array([y.tobytes() not in self.tried for y in pool.Y], dtype=bool)
        if not len(pool := pool[np.isfinite(pool.Y).all(axis=1) & fresh]):
            return None
        n_directions = len(directions(archive.space.n_obj)) + 1
        wave, rows = self._best(pool, 1 if tight else max(SEEDS // n_directions, 1))
        self.tried.update(y.tobytes() for y in pool.Y[rows])
        given, self.n_given, self.rough = archive.starts[: self.n_given], 0, True
        if len(given := given[np.isfinite(given.Y).all(axis=1)]):
            spread = archive.spread[: archive.space.n_obj]
            given = given[even_subset(given.F / spread, GIVEN_SEEDS)]
            stay_near = aims(given.F, spread, ROUGH_TOL, blend=ROUGH_BLEND, radius=SHORT_RADIUS)
            wave += from_designs(given.X, stay_near)
        return wave

    def take(self, points: Points, hurried: bool) -> Wave | None:
        """Finish the rough descents that no other has beaten, unless `hurried`; then add them."""
        archive, rough, self.rough = self.archive, self.rough, False
        if hurried or not rough:
            archive.add(points)
            return None
        points = points[archive.space.feasible(points.Y)]
        if not len(points := points[nondominated(points.F)]):
            return None
        # An extent near the error of the rough descents is no guide.
        spread = archive.spread[: archive.space.n_obj]
        scale = np.maximum(np.ptp(points.F, axis=0), np.sqrt(ROUGH_TOL) * spread)
        # On a surface the blend would slide the few inner points to the edges.
        inner = (archive.space.n_obj > 2) & ~on_edge(points.weights * spread)
        blend = np.where(inner, EDGE_BLEND, ROUGH_BLEND)
        return from_points(points, aims(points.F, scale, self.tol, blend=blend, slack=SHORT_RADIUS))

    def _best(self, starts: Points, each: int) -> tuple[Wave, Array]:
        """Descents from the `each` best starts in every direction, and their rows.

        Some lower one objective, since common descent slides every start to one end of a concave
        front. The others follow their ray to the ideal point, which needs no guess at the scale.
        """
        archive, n_obj = self.archive, self.archive.space.n_obj
        ideal, spread = starts.F.min(axis=0), archive.spread[:n_obj]
        Z, masks = (starts.F - ideal) / spread, directions(n_obj)
        broken = archive.violation(starts.Y)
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
