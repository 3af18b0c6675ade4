"""Runs one task of a move: a batch of designs, or a wave of descents to its end."""

from __future__ import annotations

from dataclasses import replace

from pymoo_apg.descent.aimed import AimedRule, StepConstants
from pymoo_apg.descent.engine import Status
from pymoo_apg.descent.quadratic import PooledQuadratic
from pymoo_apg.descent.space import Answer, Array, Request
from pymoo_apg.search.diagnosis import SLOW_DESCENT
from pymoo_apg.search.moves.move import Budget, Context, Part
from pymoo_apg.search.points import Points
from pymoo_apg.search.wave import Wave, from_points, harvest

DESCENT_SHARE = 0.1  # of the trial points left: the most that one descent may use
# A hurried wave ends when only this share of it is still running, after so many trial points.
STRAGGLERS, PATIENCE = 0.25, 4


class Evaluation:
    """Designs that wait for their values; with `slopes`, also for their free Jacobians."""

    def __init__(self, X: Array, n_obj: int, slopes: bool) -> None:
        self.X, self.n_obj, self.slopes = X, n_obj, slopes

    def request(self) -> Request:
        return Request(self.X, self.slopes)

    def receive(self, answer: Answer) -> Points | None:
        return Points.sampled(self.X, answer.Y, self.n_obj)


class Descending(Part):
    """A wave under way. It tells the diagnosis what its descents meet."""

    def __init__(
        self,
        context: Context,
        wave: Wave,
        constants: StepConstants,
        pool: PooledQuadratic | None,
        budget: Budget,
    ) -> None:
        super().__init__(context)
        self.hurried, self.aims, self.earlier_trials = wave.hurried, wave.aims, wave.n_trials
        self.descents = wave.launch(self.space, constants, pool, DESCENT_SHARE * budget.jacobians)

    def request(self) -> Request:
        return self.descents.request()

    def receive(self, answer: Answer) -> Points | None:
        """Returns the points reached once the wave has ended."""
        descents, diagnosis = self.descents, self.diagnosis
        if answer.J is not None:
            diagnosis.note_slopes(answer.Y, answer.J)
        if diagnosis.rough:  # later steps would gain next to nothing
            descents.max_trials = min(descents.max_trials, SLOW_DESCENT)
        descents.receive(answer)
        assert isinstance(descents.rule, AimedRule)
        running = len(descents.running)
        n_steps = int((descents.n_trials - self.earlier_trials).max())
        diagnosis.note_step(n_steps, descents.rule.concave)
        only_stragglers = running <= STRAGGLERS * len(descents.X) and n_steps >= PATIENCE
        if running and not (self.hurried and only_stragglers):
            return None
        points = self.reached()
        ended = points.status != Status.RUNNING
        diagnosis.note_descents(points[ended], descents.n_trials[ended], n_steps, self.archive)
        return points

    def reached(self) -> Points:
        """Where the descents stand."""
        return harvest(self.descents, self.archive.scale, self.tol)

    def stragglers(self, points: Points) -> Wave | None:
        """The descents that are still running, as a wave that goes on from their `points`."""
        if not (running := points.status == Status.RUNNING).any():
            return None
        wave = from_points(points[running], self.aims.only(running))
        return replace(wave, n_trials=self.descents.n_trials[running])
