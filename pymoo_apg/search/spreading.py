"""The search behind ``APG()``: it runs the planner's jobs, one at a time."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.aimed import AimedRule, StepConstants
from pymoo_apg.descent.curvature import DENSE_LIMIT
from pymoo_apg.descent.engine import Descents, Status
from pymoo_apg.descent.quadratic import PooledQuadratic
from pymoo_apg.descent.scales import penalty_levels
from pymoo_apg.descent.space import Answer, Array, Request, Space
from pymoo_apg.search.planner import Planner
from pymoo_apg.search.points import Points
from pymoo_apg.search.protocol import Allowance, Wishes
from pymoo_apg.search.wave import Job, Wave, harvest

# An expendable wave ends when this share of it is still running after so many trial points.
STRAGGLERS, SLOW = 0.15, 5
PROGRESS = {"sample": 0.0, "seed": 0.1, "ends": 0.3, "grow": 0.5, "explore": 0.7, "place": 0.9}


class SpreadingSearch:
    """Seeks `count` even points from `starts`, of which the user gave the first `n_given`."""

    def __init__(
        self,
        space: Space,
        starts: Array,
        n_given: int,
        wishes: Wishes,
        constants: StepConstants,
        tol: float,
        rng: np.random.Generator,
    ) -> None:
        self.space, self.constants = space, constants
        self.planner = Planner(space, n_given, wishes.count, tol, rng)
        self.archive, self.pacing = self.planner.archive, self.planner.pacing
        dense = 1 < space.n_var <= DENSE_LIMIT
        self.pool = PooledQuadratic(space.n_obj, space.n_var, space.free) if dense else None
        self.stage, self.progress, self.complete = "sample", 0.0, False
        self.ceiling = np.full(space.n_obj, np.inf)  # objective values from here up are penalties
        self.job: Job | None = Job("sample", starts, self.planner.seeder.take_starts)
        self.descents: Descents | None = None  # of the job, if it is a wave

    def request(self, allowance: Allowance) -> Request | None:
        planner, pacing = self.planner, self.pacing
        pacing.allowance, pacing.endless = allowance, allowance.open_ended and self.complete
        if self.job is None:
            self._start(planner.next_job())
            self.complete = planner.complete
        if (request := self._pending()) is None:
            return None
        unfinished = not (planner.settled or planner.filled or self.stage == "sample")
        if unfinished and pacing.last_chance(request):
            self._start(planner.fill(self._reached()))
            return self.request(allowance)
        pacing.charge(request, self.stage)
        return request

    def receive(self, answer: Answer) -> None:
        request, job, descents, n_obj = self._pending(), self.job, self.descents, self.space.n_obj
        assert request is not None and job is not None
        if descents is None:
            seen = [answer.Y[:, :n_obj], self.archive.nodes.F, self.planner.seeder.unused.F]
            self.ceiling = np.minimum(self.ceiling, penalty_levels(np.vstack(seen)))
        Y = self._without_penalties(answer.Y)
        if request.Y is None:
            self.archive.observe(request.X, Y)
        if descents is None:
            return self._start(job.then(Points.sampled(request.X, Y, n_obj)))

        descents.receive(Answer(Y, answer.J))
        running, n_trials = len(descents.running), descents.n_trials
        stragglers = running <= STRAGGLERS * len(n_trials) and n_trials.max() >= SLOW
        if not running or (job.expendable and stragglers):
            points = self._reached()
            self.archive.note_outcomes(points.status, n_trials)
            assert isinstance(descents.rule, AimedRule)
            self.planner.explorer.restarts.note_outcomes(points, n_trials, descents.rule.concave)
            self._start(job.then(points[points.status != Status.RUNNING] if running else points))
        return None

    def front(self, X: Array, Y: Array) -> Points:
        others = Points.sampled(X, self._without_penalties(Y), self.space.n_obj)
        if self.descents is not None and not self.complete:
            others = Points.reached(self.descents) + others
        return self.archive.best(self.planner.count, self.planner.placed, others)

    def held(self) -> list[Array]:
        under_way = [] if self.descents is None else [self.descents.X]
        return [self.planner.placed.X, *self.archive.held(), *under_way]

    def known(self) -> Points:
        return self.archive.nodes + self.planner.seeder.unused

    def population(self, X: Array, Y: Array) -> None:
        return None

    def _start(self, job: Job | None) -> None:
        self.job, self.descents = job, None
        if job is not None:
            self.stage, self.progress = job.stage, max(self.progress, PROGRESS[job.stage])
            if isinstance(wave := job.work, Wave):
                trials = self.pacing.wave_trials
                self.descents = wave.launch(self.space, self.constants, self.pool, trials)

    def _pending(self) -> Request | None:
        if self.descents is not None:
            return self.descents.request()
        if self.job is None or isinstance(self.job.work, Wave):
            return None
        return Request(self.job.work)

    def _reached(self) -> Points:
        if self.descents is None:
            return self.archive.nodes[:0]
        return harvest(self.descents, self.archive.scale, self.planner.tol)

    def _without_penalties(self, Y: Array) -> Array:
        failed = np.any(Y[:, : self.space.n_obj] >= self.ceiling, axis=1, keepdims=True)
        return np.where(failed, np.nan, Y) if failed.any() else Y
