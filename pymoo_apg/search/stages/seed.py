"""Stage 1: the first nodes, which give the front's scale."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.space import Array, first_rows, row_keys
from pymoo_apg.search.geometry import EDGE_BLEND, even_subset, farthest_first, nondominated, on_edge
from pymoo_apg.search.moves.move import Budget, Context
from pymoo_apg.search.points import Points
from pymoo_apg.search.stages.ends import directions, merits, towards_ends
from pymoo_apg.search.stages.stage import Stage
from pymoo_apg.search.wave import (
    FAR_BLEND,
    LOOSE_TOL,
    SHORT_RADIUS,
    Wave,
    aims,
    from_designs,
    from_points,
    joined,
)

TIGHT = 400  # Jacobians for one smooth front, roughly; with fewer left, a direction gets one seed
SEEDS = 6  # descents, shared among the directions; each has at least one
GIVEN_SEEDS = 8  # extra descents from the user's own designs; the other given ones stay samples
RAY_SLACK = 0.2  # the `Aims.slack` on a ray, as a share of the way to the ideal point


class Seeding(Stage):
    """Descends loosely from the best untried designs, then exactly at the scale that this shows.

    The user gave the first `n_given` starts.
    """

    label, progress, most_rounds = "seed", 0.1, 3

    def __init__(self, context: Context, n_given: int) -> None:
        super().__init__(context)
        self.n_given = n_given
        self.tried: set[bytes] = set()
        self.loose = False  # whether the current wave has the loose tolerance

    def may_go_on(self) -> bool:
        """Go on until there is a node; after `most_rounds`, only if there are untried samples."""
        if len(self.archive.nodes):
            return False
        samples = self.archive.samples
        return self.rounds < self.most_rounds or not self.tried.issuperset(row_keys(samples.Y))

    def propose(self, budget: Budget) -> Wave | None:
        archive = self.archive
        pool = archive.starts + archive.best
        pool = pool[first_rows(pool.Y)]
        fresh = np.array([key not in self.tried for key in row_keys(pool.Y)], dtype=bool)
        if not len(pool := pool[np.isfinite(pool.Y).all(axis=1) & fresh]):
            return None
        n_directions = len(directions(archive.space.n_obj)) + 1
        each = 1 if budget.jacobians < TIGHT else max(SEEDS // n_directions, 1)
        wave, rows = self._best(pool, each)
        self.tried.update(row_keys(pool.Y[rows]))
        given, self.n_given, self.loose = archive.starts[: self.n_given], 0, True
        if len(given := given[np.isfinite(given.Y).all(axis=1)]):
            spread = archive.spread[: archive.space.n_obj]
            given = given[even_subset(given.F / spread, GIVEN_SEEDS)]
            stay_near = aims(given.F, spread, LOOSE_TOL, blend=FAR_BLEND, radius=SHORT_RADIUS)
            wave = joined([wave, from_designs(given.X, stay_near)])
        return wave if budget.jacobian else wave.in_a_hurry()

    def take(self, points: Points, budget: Budget) -> Wave | None:
        """Refine the non-dominated loose descents if the budget allows, then add them as nodes."""
        archive, loose, self.loose = self.archive, self.loose, False
        if budget.ending or not loose:
            archive.add(points)
            return None
        points = points[archive.space.feasible(points.Y)]
        if not len(points := points[nondominated(points.F)]):
            return None
        # An extent as small as the error of the loose descents is unreliable, so set a floor.
        spread = archive.spread[: archive.space.n_obj]
        scale = np.maximum(np.ptp(points.F, axis=0), np.sqrt(LOOSE_TOL) * spread)
        # With 3 or more objectives, FAR_BLEND would slide the few inner points to the edges.
        inner = (archive.space.n_obj > 2) & ~on_edge(points.weights * spread)
        blend = np.where(inner, EDGE_BLEND, FAR_BLEND)
        return from_points(points, aims(points.F, scale, self.tol, blend=blend, slack=SHORT_RADIUS))

    def _best(self, starts: Points, each: int) -> tuple[Wave, Array]:
        """Descents from the `each` best starts in every direction, and the rows of those starts.

        Some aim at an end of the front, since lowering all objectives takes every start to one end
        of a concave front. The others follow their ray to the ideal point, which needs no scale.
        """
        archive, n_obj = self.archive, self.archive.space.n_obj
        ideal, spread = starts.F.min(axis=0), archive.spread[:n_obj]
        Z, masks = (starts.F - ideal) / spread, directions(n_obj)
        broken = archive.violation(starts.Y)
        scores = merits(Z, masks, FAR_BLEND)
        outer = np.concatenate([np.lexsort((score, broken))[:each] for score in scores])
        outward = towards_ends(np.repeat(masks, len(outer) // len(masks), axis=0), ideal, spread)
        wave = from_designs(starts.X[outer], outward)
        if n_obj == 1:
            return wave, outer

        ranks = Z.argsort(axis=0).argsort(axis=0) / len(Z)
        balanced = np.lexsort((ranks.max(axis=1) + np.ptp(ranks, axis=1), broken))[0]
        good = np.append(balanced, np.flatnonzero(nondominated(np.column_stack([Z, broken]))))
        inner = good[farthest_first(ranks[good], max(each, n_obj - 1), np.zeros(1, dtype=int))]
        ray = np.maximum(starts.F[inner] - ideal, spread)
        inward = aims(starts.F[inner], ray, LOOSE_TOL, slack=RAY_SLACK)
        return joined([wave, from_designs(starts.X[inner], inward)]), np.append(outer, inner)
