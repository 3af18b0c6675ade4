"""The default search: seed the ends, model the front, explore, place the points, and repeat."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from pymoo_apg.descent.aimed import StepConstants
from pymoo_apg.descent.curvature import DENSE_LIMIT
from pymoo_apg.descent.engine import Descents, Status
from pymoo_apg.descent.quadratic import PooledQuadratic
from pymoo_apg.descent.space import Answer, Array, Request, Space
from pymoo_apg.front.archive import SAME_DESIGN, SAME_DESIGN_EXACT, Archive
from pymoo_apg.front.curve import Curve
from pymoo_apg.front.ends import ROUGH_BLEND, ROUGH_TOL, Ends, seeds
from pymoo_apg.front.explorer import CHEAP, FEW, SHORT_RADIUS, Explorer
from pymoo_apg.front.geometry import even_subset, nondominated, penalty_levels
from pymoo_apg.front.points import Points
from pymoo_apg.front.scouts import random_designs
from pymoo_apg.front.search import Allowance
from pymoo_apg.front.surface import Surface
from pymoo_apg.front.wave import Job, Wave, aims, from_designs, from_points, harvest

SEEDS = 6  # descents from the sample, shared among the directions
TIGHT_BUDGET = 400  # Jacobians; with fewer to spend, seed once in each direction and explore last
# Limits on the rounds of each kind between two complete fronts. Smooth problems need far fewer;
# they end the search on noise, on kinks, and on objectives that fall for ever.
MOST_ROUNDS = {"ends": 12, "grow": 40, "place": 6}
MOST_EXPLORATIONS = 10  # without a termination
# With no budget, plan as if there were one of this much for each point: twice NSGA-II's habit,
# or enough Jacobians for the hardest smooth problems.
PATIENT_EVALUATIONS, PATIENT_JACOBIANS = 500, 50
WAVE_SHARE = 0.2
EXPLORE_SHARE, GRACE = 0.4, 40
MODEL_SHARE = 0.5  # of the evaluations left, the most that one model of the front may use
LATE = 0.4  # of the budget; with less left, build the front before looking for a better basin
STRAGGLERS, SLOW = 0.15, 5  # a share of a wave, and trial points
OUTDATED = 0.1  # of the placed points; when more are dominated, all are placed anew
# When the Jacobians for one placing cost more evaluations than this, and the budget is not many
# times that cost, a point that lands on the model of the front goes without.
COSTLY_PLACING, AMPLE, SKETCHES = 1_000, 4, 2
LAST_SHARE = 0.25  # of a budget, the most that is held back to fill the front
PROGRESS = {"sample": 0.0, "seed": 0.1, "ends": 0.3, "grow": 0.5, "explore": 0.7, "place": 0.9}


class SpreadingSearch:
    """The search behind ``APG()``. It runs one job at a time, and `_plan` chooses the next.

    Parameters
    ----------
    starts : (points, n_var), of which the user gave the first `n_given`.
    count : the most points to return.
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
        self.archive = archive = Archive(space, count)
        self.layout: Curve | Surface = (
            Curve(archive, count, tol) if space.n_obj == 2 else Surface(archive, count, tol, rng)
        )
        self.ends, self.explorer = Ends(space.n_obj), Explorer(archive, self.layout, tol, rng)
        self.pool = (
            PooledQuadratic(space.n_obj, space.n_var, space.free)
            if 1 < space.n_var <= DENSE_LIMIT
            else None
        )
        self.stage, self.progress, self.complete = "sample", 0.0, False
        self.ceiling = np.full(space.n_obj, np.inf)  # objective values from here up are penalties
        self.placed = archive.nodes  # the last complete front
        self.unused = archive.nodes  # the starts not yet descended from
        self.rounds = dict.fromkeys(MOST_ROUNDS, 0)
        self.seedings = 0
        self.settled = False  # `placed` is as good as the archive allows
        self.affordable, self.exploring = np.inf, 0
        self.filled = False  # the last evaluations have gone to filling the front
        self.spent = self.modelling = 0  # evaluations in all, and on the model since the last front
        self.job: Job | None = Job("sample", starts, self._take_starts)
        self.descents: Descents | None = None

    def request(self, allowance: Allowance) -> Request | None:
        if self.job is None:
            self._start(self._plan(allowance))
        if (request := self._pending()) is not None and self._must_fill(request, allowance):
            self._start(self._fill())
            return self.request(allowance)
        if request is not None:
            cost = _cost(request, allowance)
            self.spent += cost
            self.exploring += cost if self.stage == "explore" else 0
            self.modelling += cost if self.stage in ("ends", "grow") else 0
        return request

    def receive(self, answer: Answer) -> None:
        request, job, n_obj = self._pending(), self.job, self.space.n_obj
        assert request is not None and job is not None
        if self.descents is None:
            seen = np.vstack([answer.Y[:, :n_obj], self.archive.nodes.F, self.unused.F])
            self.ceiling = np.minimum(self.ceiling, penalty_levels(seen))
        Y = self._without_penalties(answer.Y)
        if request.Y is None:
            self.archive.observe(request.X, Y)
        if self.descents is None:
            self._start(job.then(Points.sampled(request.X, Y, n_obj)))
        else:
            self.descents.receive(Answer(Y, answer.J))
            running, n_trials = self.descents.running, self.descents.n_trials
            stragglers = len(running) <= STRAGGLERS * len(n_trials) and n_trials.max() >= SLOW
            if not len(running) or (job.expendable and stragglers):
                points = self._harvest()
                self.archive.note_outcomes(points.status, n_trials)
                self._start(
                    job.then(points[points.status != Status.RUNNING] if len(running) else points)
                )

    def front(self, X: Array, Y: Array) -> Points:
        others = Points.sampled(X, self._without_penalties(Y), self.space.n_obj)
        if self.descents is not None and not self.complete:
            others = Points.reached(self.descents) + others
        return self.archive.best(self.count, self.placed, others)

    def held(self) -> list[Array]:
        under_way = [] if self.descents is None else [self.descents.X]
        return [self.placed.X, *self.archive.held(), *under_way]

    def population(self, X: Array, Y: Array) -> None:
        return None

    def _without_penalties(self, Y: Array) -> Array:
        failed = (Y[:, : self.space.n_obj] >= self.ceiling).any(axis=1)
        return np.where(failed[:, None], np.nan, Y) if failed.any() else Y

    def _harvest(self) -> Points:
        assert self.descents is not None
        return harvest(self.descents, self.archive.scale, self.tol)

    def _pending(self) -> Request | None:
        if self.descents is not None:
            return self.descents.request()
        return None if self.job is None else Request(self.job.work)

    def _start(self, job: Job | None) -> None:
        self.job, self.descents = job, None
        if job is not None:
            self.stage, self.progress = job.stage, max(self.progress, PROGRESS[job.stage])
            if isinstance(job.work, Wave):
                self.descents = job.work.launch(
                    self.space, self.constants, self.pool, self.affordable
                )

    def _plan(self, allowance: Allowance) -> Job | None:
        explorer, cost = self.explorer, allowance.jacobian_cost
        left = allowance.evaluations
        if left == np.inf and not (allowance.open_ended and self.complete):
            left = (
                self.archive.places * max(PATIENT_EVALUATIONS, PATIENT_JACOBIANS * cost)
                - self.spent
            )
        tight = left < TIGHT_BUDGET * (1 + cost)
        self.archive.resolution = SAME_DESIGN if cost else SAME_DESIGN_EXACT
        self.affordable = WAVE_SHARE * left / (1 + cost)
        if not len(self.space.free):
            self.complete = True
            return None
        if not len(self.archive.nodes):
            return self._seed(tight, allowance.open_ended)
        if self.complete and (job := explorer.challenge()):
            return job
        if explorer.changed or (self.settled and self._outdated()):
            self.settled = explorer.changed = False
            self.rounds = dict.fromkeys(MOST_ROUNDS, 0)
        if explorer.found and explorer.patience:
            self.modelling = 0
        curious = explorer.found or explorer.patience
        may_explore = allowance.open_ended or (
            curious and explorer.rounds < MOST_EXPLORATIONS and not tight
        )
        neglected = self.exploring < EXPLORE_SHARE * (self.spent - GRACE * self.archive.places)
        if (
            (explorer.patience or (neglected and not tight))
            and may_explore
            and left > LATE * (left + self.spent)
        ):
            return explorer.challenge() or explorer.scout(cost)
        if not self.settled:
            in_time = self.modelling < MODEL_SHARE * (left + self.modelling)
            # Beside costly Jacobians a look for other basins is cheap, so it goes first.
            if not explorer.rounds and not tight and cost > CHEAP and self.rounds["ends"]:
                return explorer.scout(cost)
            if in_time and (job := self._model()):
                return job
            if job := explorer.challenge():
                return job
            if not explorer.rounds and not tight:
                return explorer.scout(cost)
            if job := self._place(allowance):
                return job
            self._publish()
            self.settled, self.complete, self.filled = True, True, False
            self.rounds, self.modelling = dict.fromkeys(MOST_ROUNDS, 0), 0
        return explorer.scout(cost) if may_explore else None

    def _take_starts(self, points: Points) -> None:
        self.n_given = int(np.isfinite(points.Y[: self.n_given]).all(axis=1).sum())
        self._take_sample(points)
        self.archive.calibrate(self.unused.Y)

    def _take_sample(self, points: Points) -> None:
        self.unused = points[np.isfinite(points.Y).all(axis=1)]

    def _seed(self, tight: bool, open_ended: bool) -> Job | None:
        """Descend from the best starts; from ever more of them while nothing is feasible."""
        archive = self.archive
        if not len(self.unused):
            if len(loose := archive.take_loose()):  # no descent ended feasible, but some passed by
                archive.add(loose)
                return Job(
                    "seed", from_points(loose, aims(loose.F, archive.scale, self.tol)), archive.add
                )
            if not open_ended:
                self.complete = True
                return None
            around = np.repeat(archive.least_infeasible.X, archive.places, axis=0)
            return Job("sample", random_designs(self.space, around, self.rng), self._take_sample)
        self.seedings += 1
        each = 1 if tight else max(SEEDS // (len(self.ends.masks) + 1), 1)
        wave, rows = seeds(archive, self.unused, each * self.seedings**2)
        if self.n_given:
            given, self.n_given = self.unused[: self.n_given], 0
            given = given[even_subset(given.F / archive.scale, FEW)]
            wave += from_designs(
                given.X,
                self.explorer.rough(given.F, SHORT_RADIUS)._replace(
                    scale=np.tile(archive.scale, (len(given), 1))
                ),
            )
        self.unused = self.unused[np.setdiff1d(np.arange(len(self.unused)), rows)]
        return Job("seed", wave, self._take_seeds)

    def _take_seeds(self, points: Points) -> Job | None:
        """Finish the rough descents that no other has beaten, at the scale that they show."""
        points = points[self.space.feasible(points.Y)]
        if not len(points := points[nondominated(points.F)]):
            return None
        # An extent near the error of the rough descents is no guide.
        scale = np.maximum(np.ptp(points.F, axis=0), np.sqrt(ROUGH_TOL) * self.archive.scale)
        where_to = aims(points.F, scale, self.tol, blend=ROUGH_BLEND, slack=SHORT_RADIUS)
        return Job("seed", from_points(points, where_to), self.archive.add)

    def _model(self) -> Job | None:
        """The next wave that pushes the ends out or fills in the nodes."""
        archive, rounds = self.archive, self.rounds
        if rounds["ends"] < MOST_ROUNDS["ends"] and (wave := self.ends.sharpen(archive, self.tol)):
            rounds["ends"] += 1
            return Job("ends", wave, self._take_ends)
        if (
            rounds["grow"] < MOST_ROUNDS["grow"]
            and not archive.collapsed
            and (wave := self.layout.refine())
        ):
            rounds["grow"] += 1
            return Job("grow", wave, self.explorer.take_growth, isinstance(self.layout, Surface))
        return None

    def _take_ends(self, points: Points) -> None:
        self.ends.record(points)
        self.archive.add(points)

    def _place(self, allowance: Allowance) -> Job | None:
        done = self.rounds["place"]
        if self.archive.collapsed or done >= MOST_ROUNDS["place"]:
            return None
        if not (wave := self.layout.place(first=not done)):
            return None
        self.rounds["place"] += 1
        cost = self.count * allowance.jacobian_cost
        thrifty = cost > COSTLY_PLACING and not AMPLE * cost < allowance.evaluations < np.inf
        if (thrifty or self.archive.rugged) and done < SKETCHES and isinstance(self.layout, Curve):
            return Job("place", self.space.snap(wave.X), self._take_sketch)
        return Job("place", wave, self.archive.add)

    def _take_sketch(self, points: Points) -> None:
        assert isinstance(self.layout, Curve)
        self.archive.add(self.layout.vouch(points))

    def _outdated(self) -> bool:
        archive = self.archive
        gone = cKDTree(archive.Z).query(archive.scaled(self.placed.F))[0] > archive.margin
        return gone.mean() > OUTDATED

    def _publish(self) -> None:
        """Show the newly placed points, unless the points already shown cover the front better."""
        archive = self.archive
        new = archive.nodes if archive.collapsed else archive.nodes[self.layout.chosen()]
        if len(self.placed) and not archive.collapsed:
            old, outline = archive.best(self.count, self.placed, new[:0]), self.layout.outline()
            gaps = [cKDTree(archive.scaled(p.F)).query(outline.Z)[0].mean() for p in (old, new)]
            new = old if gaps[0] < gaps[1] else new
        self.placed = new

    def _must_fill(self, request: Request, allowance: Allowance) -> bool:
        """Whether the run is about to end with no full front, and this is the last chance."""
        left = allowance.evaluations
        ending = left - _cost(request, allowance) < min(
            self.count, LAST_SHARE * (left + self.spent)
        )
        ending |= allowance.generations <= 1
        if self.settled or self.filled or self.stage == "sample" or not ending:
            return False
        self.filled = True
        return True

    def _fill(self) -> Job | None:
        """Give up the descents, and evaluate designs between the points reached."""
        if self.descents is not None:
            self.archive.add(self._harvest())
        if self.archive.collapsed or not (wave := self.layout.place(first=True)):
            return None
        return Job("place", self.space.snap(wave.X), self._take_filling)

    def _take_filling(self, points: Points) -> None:
        self.archive.add(points)
        if not self.archive.collapsed:
            self._publish()


def _cost(request: Request, allowance: Allowance) -> int:
    return len(request.X) * (1 if request.Y is None else max(allowance.jacobian_cost, 1))
