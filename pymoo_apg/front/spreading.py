"""The default search: seed the ends, model the front, place the points, explore, and repeat."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree

from pymoo_apg.descent.aimed import StepConstants
from pymoo_apg.descent.engine import Descents, Status
from pymoo_apg.descent.space import Answer, Array, Request, Space
from pymoo_apg.front.archive import Archive
from pymoo_apg.front.curve import Curve
from pymoo_apg.front.ends import ROUGH_BLEND, ROUGH_TOL, Ends, seeds
from pymoo_apg.front.geometry import (
    beaten_by,
    even_subset,
    nondominated,
    penalty_levels,
    separated,
)
from pymoo_apg.front.points import Points
from pymoo_apg.front.scouts import Scouts, carry, dips, draw_scouts, hopefuls, random_designs
from pymoo_apg.front.search import Allowance
from pymoo_apg.front.surface import Surface
from pymoo_apg.front.wave import FIRST_RADIUS, Wave, aims, from_designs, from_points, harvest

SEEDS = 6  # descents from the sample, shared among the directions
TIGHT_BUDGET = 400  # Jacobians; with fewer to spend, each direction gets one seed
FEW = 8  # descents of one speculative kind in a wave
CARRIERS = 12  # nodes that try a gain before the rest of the front is given up for it
SHORT_RADIUS = 0.01  # of the box, for a start that is thought to be in a good basin
POLISH_BLEND = 1e-3
# Limits on the rounds of each kind between two complete fronts. Smooth problems need far fewer;
# they end the search on noise, on kinks, and on objectives that fall for ever.
MOST_ROUNDS = {"ends": 12, "grow": 40, "place": 6}
MOST_EXPLORATIONS = 10  # without a termination
COSTLY_PLACING = 1_000  # evaluations; above it, a point that lands on the model takes no Jacobian
LAST_SHARE = 0.25  # of a budget, the most that is held back to fill the front
PROGRESS = {"sample": 0.0, "seed": 0.1, "ends": 0.3, "grow": 0.5, "place": 0.7, "explore": 0.9}


class SpreadingSearch:
    """The search behind ``APG()``.

    It runs one job at a time: a wave of descents, or a batch of plain evaluations. The job's
    points then go to the method named with it, and `_plan` chooses the next job from the archive.
    """

    def __init__(
        self,
        space: Space,
        starts: Array,
        n_given: int,
        count: int,
        constants: StepConstants,
        tol: float,
        rng: np.random.Generator,
    ) -> None:
        self.space, self.n_given, self.count = space, n_given, count
        self.constants, self.tol, self.rng = constants, tol, rng
        self.stage, self.progress, self.complete = "sample", 0.0, False
        self.layout = Curve(count, tol) if space.n_obj == 2 else Surface(count, tol, rng)
        self.ends = Ends(space.n_obj)
        self.ceiling = np.full(space.n_obj, np.inf)  # objective values from here up are penalties
        self.placed = Points.sampled(starts[:0], np.empty((0, space.n_values)), space.n_obj)
        self.unused = self.carriers = self.placed  # starts not yet descended from
        self.archive = Archive(space, count, self.placed.Y)
        self.rounds = dict.fromkeys(MOST_ROUNDS, 0)
        self.explorations, self.spent = 0, 0
        self.settled = self.filled = self.sketched = self.quiet = False
        self.scouts: Scouts | None = None
        self.job: Descents | Array | None = starts
        self.then: str = self._take_sample.__name__

    def request(self, allowance: Allowance) -> Request | None:
        if self.job is None:
            self._plan(allowance)
        if self.job is not None and self._must_fill(allowance):
            self._fill()
            return self.request(allowance)
        if self.job is None:
            return None
        return self.job.request() if isinstance(self.job, Descents) else Request(self.job)

    def receive(self, answer: Answer) -> None:
        job, n_obj = self.job, self.space.n_obj
        assert job is not None
        if not isinstance(job, Descents):
            seen = np.vstack([answer.Y[:, :n_obj], self.archive.nodes.F, self.unused.F])
            self.ceiling = np.minimum(self.ceiling, penalty_levels(seen))
        failed = (answer.Y[:, :n_obj] >= self.ceiling).any(axis=1)
        Y = np.where(failed[:, None], np.nan, answer.Y)
        if isinstance(job, Descents):
            if (request := job.request()).Y is None:
                self.archive.observe(request.X, Y)
            job.receive(Answer(Y, answer.J))
            if len(job.running):
                return
            points = harvest(job)
        else:
            self.archive.observe(job, Y)
            points = Points.sampled(job, Y, n_obj)
        self.job = None
        getattr(self, self.then)(points)

    def front(self, X: Array, Y: Array) -> Points:
        failed = (Y[:, : self.space.n_obj] >= self.ceiling).any(axis=1)
        others = Points.sampled(X[~failed], Y[~failed], self.space.n_obj)
        if isinstance(self.job, Descents) and not self.complete:
            others = Points.reached(self.job) + others
        return self.archive.best(self.count, self.placed, others)

    def held(self) -> list[Array]:
        under_way = [self.job.X] if isinstance(self.job, Descents) else []
        return [self.placed.X, *self.archive.held(), *under_way]

    def population(self, X: Array, Y: Array) -> None:
        return None

    def _start(self, stage: str, job: Wave | Array, then: Callable[[Points], None]) -> None:
        self.stage, self.then = stage, then.__name__
        self.progress = max(self.progress, PROGRESS[stage])
        self.job = job.launch(self.space, self.constants) if isinstance(job, Wave) else job

    def _plan(self, allowance: Allowance) -> None:
        if not len(self.space.free):
            self.complete = True
        elif not len(self.archive.nodes):
            self._seed(allowance)
        else:
            if not self.settled:
                self._improve(allowance)
            if self.job is None:
                self._challenge()
            enough = self.quiet or self.explorations >= MOST_EXPLORATIONS
            if self.job is None and (allowance.open_ended or not enough):
                self.scouts = draw_scouts(self.archive, self.rng, vary=self.explorations > 0)
                self.explorations, self.quiet = self.explorations + 1, True
                self._start("explore", self.scouts.X, self._take_scouts)

    # Seeding

    def _take_sample(self, points: Points) -> None:
        self.unused = points[np.isfinite(points.Y).all(axis=1)]
        if not self.spent:
            self.n_given = int(np.isfinite(points.Y[: self.n_given]).all(axis=1).sum())
            self.archive = Archive(self.space, self.count, self.unused.Y)
            self.archive.observe(points.X, points.Y)
        self.spent += 1

    def _seed(self, allowance: Allowance) -> None:
        """Descend from the best starts; from ever more of them while nothing is feasible."""
        if not len(self.unused):
            if allowance.open_ended:
                around = np.repeat(self.archive.least_infeasible.X, self.archive.places, axis=0)
                self._start(
                    "sample", random_designs(self.space, around, self.rng), self._take_sample
                )
            return
        tight = allowance.evaluations < TIGHT_BUDGET * (1 + allowance.jacobian_cost)
        each = 1 if tight else max(SEEDS // (len(self.ends.masks) + 1), 1)
        wave, rows = seeds(self.archive, self.unused, each * self.spent**2)
        if self.n_given:
            given = self.unused[: self.n_given]
            given = given[even_subset(given.F / self.archive.scale, FEW)]
            wave, self.n_given = wave + self._rough(given, SHORT_RADIUS), 0
        self.unused = self.unused[np.setdiff1d(np.arange(len(self.unused)), rows)]
        self.spent += 1
        self._start("seed", wave, self._take_rough)

    def _rough(self, points: Points, radius: Array | float) -> Wave:
        where_to = aims(points.F, self.archive.scale, ROUGH_TOL, blend=ROUGH_BLEND, radius=radius)
        return from_designs(points.X, where_to)

    def _take_rough(self, points: Points) -> None:
        """Finish the rough descents that ended somewhere new."""
        archive = self.archive
        points = points[self.space.feasible(points.Y)]
        points = points[nondominated(points.F)]
        if len(points) and len(archive.nodes):
            lead, far = archive.news(points.F, self._reach())
            points = points[(lead > 0) | far]
        if len(points):
            scale = archive.scale
            if not len(archive.nodes):
                scale = np.minimum(
                    scale, np.maximum(np.ptp(points.F, axis=0), 100 * ROUGH_TOL * scale)
                )
            wave = from_points(points, aims(points.F, scale, self.tol, blend=POLISH_BLEND))
            self._start(self.stage, wave, self._take_finds)

    # Modelling and placing

    def _improve(self, allowance: Allowance) -> None:
        archive, rounds = self.archive, self.rounds
        if rounds["ends"] < MOST_ROUNDS["ends"] and (wave := self.ends.sharpen(archive, self.tol)):
            rounds["ends"] += 1
            return self._start("ends", wave, self._take_ends)
        if not archive.collapsed:
            if rounds["grow"] < MOST_ROUNDS["grow"] and (wave := self.layout.refine(archive)):
                rounds["grow"] += 1
                return self._start("grow", wave, self._take_nodes)
            first = rounds["place"] == 0
            if rounds["place"] < MOST_ROUNDS["place"] and (
                wave := self.layout.place(archive, first)
            ):
                rounds["place"] += 1
                cost = len(wave) * allowance.jacobian_cost
                ample = COSTLY_PLACING * cost < allowance.evaluations < np.inf
                if (
                    cost > COSTLY_PLACING
                    and rounds["place"] < 3
                    and not ample
                    and self.space.n_obj == 2
                ):
                    return self._start("place", self.space.snap(wave.X), self._take_sketch)
                return self._start("place", wave, self._take_nodes)
        self._publish()
        self.settled, self.complete = True, True
        self.rounds = dict.fromkeys(MOST_ROUNDS, 0)
        return None

    def _take_ends(self, points: Points) -> None:
        self.ends.record(points)
        self.archive.add(points)

    def _take_nodes(self, points: Points) -> None:
        self.archive.add(points)

    def _take_sketch(self, points: Points) -> None:
        self.archive.add(self.layout.vouch(self.archive, points))

    def _publish(self) -> None:
        """Show the newly placed points, unless the points already shown cover the front better."""
        archive = self.archive
        new = archive.nodes if archive.collapsed else archive.nodes[self.layout.chosen(archive)]
        if len(self.placed) and not archive.collapsed:
            old = archive.best(self.count, self.placed, new[:0])
            cover = archive.Z[even_subset(archive.Z, 4 * archive.places, 0.0)]
            gaps = [cKDTree(archive.scaled(p.F)).query(cover)[0] for p in (old, new)]
            if gaps[0].max() <= gaps[1].max() and gaps[0].mean() < gaps[1].mean():
                new = old
        self.placed = new

    def _must_fill(self, allowance: Allowance) -> bool:
        """Whether the run is about to end with no full front, and this is the last chance."""
        if self.settled or self.filled or self.stage == "sample":
            return False
        self.budget = max(getattr(self, "budget", 0), allowance.evaluations)
        request = self.job.request() if isinstance(self.job, Descents) else Request(self.job)
        cost = len(request.X) * (1 if request.Y is None else max(allowance.jacobian_cost, 1))
        reserve = min(self.count, LAST_SHARE * self.budget)
        return allowance.evaluations - cost < reserve or allowance.generations <= 2

    def _fill(self) -> None:
        """Give up the descents, and evaluate designs between the points reached."""
        self.filled = True
        if isinstance(self.job, Descents):
            self.archive.add(harvest(self.job))
            self.job = None
        if not self.archive.collapsed and (wave := self.layout.place(self.archive, True)):
            self._start("place", self.space.snap(wave.X), self._take_filling)

    def _take_filling(self, points: Points) -> None:
        self.archive.add(points)
        self._publish()

    # Exploring

    def _reach(self) -> float:
        return SHORT_RADIUS if self.archive.collapsed else self.layout.reach(self.archive)

    def _challenge(self) -> None:
        """Descend from the loose points that are ahead of the front or away from it."""
        archive = self.archive
        if not len(loose := archive.take_loose()) or self.sketched:
            self.sketched = False
            return
        lead, far = archive.news(loose.F, reach := self._reach())
        rows = np.flatnonzero((lead > 0) | far)
        rows = rows[np.argsort(-lead[rows], kind="stable")]
        if len(rows):
            rows = rows[separated(archive.scaled(loose.F[rows]), reach, max(self.count // 2, FEW))]
            archive.forget_loose(rows)
            where_to = aims(
                loose.F[rows], archive.scale, self.tol, blend=POLISH_BLEND, radius=SHORT_RADIUS
            )
            self.sketched = True
            self._start("explore", from_designs(loose.X[rows], where_to), self._take_finds)

    def _take_scouts(self, points: Points) -> None:
        assert self.scouts is not None
        rows, steps = dips(self.archive, self.scouts, points.Y, self._reach())
        wave = self._rough(points[rows[: 2 * FEW]], np.minimum(steps[: 2 * FEW], FIRST_RADIUS))
        wave += self._rough(points[hopefuls(self.archive, points.Y, self.rng)[:FEW]], FIRST_RADIUS)
        if self.explorations % 4 == 0:
            nodes = self.archive.nodes[self.rng.integers(len(self.archive.nodes), size=FEW)]
            where_to = aims(
                nodes.F, self.archive.scale, ROUGH_TOL, blend=ROUGH_BLEND, slack=FIRST_RADIUS
            )
            wave += from_designs(random_designs(self.space, nodes.X, self.rng), where_to)
        self.scouts = None
        if len(wave):
            self._start("explore", wave, self._take_rough)

    def _take_finds(self, points: Points) -> None:
        """Add the points; if some are ahead of the front, try their gain on the rest of it."""
        archive, old = self.archive, self.archive.nodes
        points = points[self.space.feasible(points.Y)]
        if not len(old) or not len(points):
            return archive.add(points)
        lead, far = archive.news(points.F, self._reach())
        self.carriers = old[even_subset(archive.Z, CARRIERS)]
        archive.add(points)
        if lead.any() or far.any():
            self.settled = self.quiet = self.filled = False
        gains = points.X[np.argsort(lead)[np.count_nonzero(lead == 0) :]]
        if (X := carry(self.space, old.X, gains, self.carriers.X)) is not None:
            where_to = aims(
                self.carriers.F,
                archive.scale,
                self.tol,
                blend=POLISH_BLEND,
                slack=SHORT_RADIUS,
                radius=SHORT_RADIUS,
            )
            self.old = old
            self._start("explore", from_designs(X, where_to), self._take_carried)
        return None

    def _take_carried(self, points: Points) -> None:
        """Drop the old nodes around each carrier that gained: they are in the worse basin too."""
        archive = self.archive
        before = archive.scaled(self.carriers.F)
        rivals = points + archive.nodes
        rivals = archive.scaled(rivals[self.space.feasible(rivals.Y)].F)
        gained = np.array(
            [
                (((b - rivals).min(axis=1) > -1e-6) & ((b - rivals).max(axis=1) > 1e-3)).any()
                for b in before
            ]
        )
        is_old = cKDTree(archive.scaled(self.old.F)).query(archive.Z)[0] == 0
        stale = is_old & gained[cKDTree(before).query(archive.Z)[1]]
        archive.replace(points[self.space.feasible(points.Y)] + archive.nodes[~stale])
        if stale.any() or gained.any():
            self.layout.restart()
