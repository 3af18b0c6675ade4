"""Runs one task of a move: a batch of designs, or a wave of descents to its end."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.aimed import AimedRule, StepConstants
from pymoo_apg.descent.engine import Status
from pymoo_apg.descent.quadratic import PooledQuadratic
from pymoo_apg.descent.space import Answer, Array, Request
from pymoo_apg.search.archive import Archive
from pymoo_apg.search.diagnosis import Diagnosis
from pymoo_apg.search.moves.move import Budget
from pymoo_apg.search.points import Points
from pymoo_apg.search.wave import Wave, harvest

WAVE_SHARE = 0.2  # of the evaluations left, so that a wave which crawls does not end the run
# An expendable wave ends when this share of it is still running after so many trial points.
STRAGGLERS, SLOW = 0.15, 5
ROUGH_TRIALS = 20  # for each descent: on a rough model later steps gain next to nothing
LIFTED = 1e6  # spreads: a constraint lowered this far binds nowhere


class Evaluation:
    """Designs that wait for their values."""

    def __init__(self, X: Array, n_obj: int) -> None:
        self.X, self.n_obj = X, n_obj

    def request(self) -> Request:
        return Request(self.X)

    def receive(self, answer: Answer) -> Points | None:
        return Points.sampled(self.X, answer.Y, self.n_obj)


class Descending:
    """A wave under way. It tells the diagnosis what its descents meet."""

    def __init__(
        self,
        wave: Wave,
        archive: Archive,
        diagnosis: Diagnosis,
        constants: StepConstants,
        pool: PooledQuadratic | None,
        tol: float,
        budget: Budget,
    ) -> None:
        space = archive.space
        self.archive, self.diagnosis, self.tol = archive, diagnosis, tol
        self.expendable, self.relaxed = wave.expendable, wave.relaxed
        affordable = WAVE_SHARE * budget.jacobians
        if diagnosis.rough:
            affordable = min(affordable, ROUGH_TRIALS * len(wave))
        self.descents = wave.launch(space, constants, pool, affordable)
        self.values: dict[bytes, Array] = {}  # of a relaxed wave, as the problem gave them

    def request(self) -> Request:
        request = self.descents.request()
        if request.Y is None or not self.relaxed:
            return request
        return request._replace(Y=np.array([self.values[x.tobytes()] for x in request.X]))

    def receive(self, answer: Answer) -> Points | None:
        """Returns the points reached once the wave has ended."""
        descents, (Y, J) = self.descents, answer
        if J is not None:
            self.diagnosis.note_slopes(Y, J)
        if self.relaxed:
            self.values.update(zip((x.tobytes() for x in descents.request().X), Y, strict=True))
            Y, G = Y.copy(), self.archive.space.columns["G"]
            Y[:, G] -= LIFTED * self.archive.spread[G]
        descents.receive(Answer(Y, J))
        running, n_trials = len(descents.running), descents.n_trials
        stragglers = running <= STRAGGLERS * len(n_trials) and n_trials.max() >= SLOW
        if running and not (self.expendable and stragglers):
            return None
        points = self.reached()
        assert isinstance(descents.rule, AimedRule)
        self.diagnosis.concave |= descents.rule.concave
        if not self.relaxed:
            self.diagnosis.note_descents(points, n_trials, self.archive)
        return points[points.status != Status.RUNNING] if running else points

    def reached(self) -> Points:
        """Where the descents stand. The constraints of a relaxed wave are not known."""
        points = harvest(self.descents, self.archive.scale, self.tol)
        if self.relaxed:
            points.Y[:, self.archive.space.n_obj :] = np.nan
        return points
