"""Independent starts: each descends on its own, and nothing spreads them."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.aimed import AimedRule, StepConstants
from pymoo_apg.descent.engine import Descents, Rule, Status
from pymoo_apg.descent.printed import PrintedConstants, PrintedRule
from pymoo_apg.descent.scales import typical_spread
from pymoo_apg.descent.space import Answer, Array, Request, Space
from pymoo_apg.search.geometry import nondominated
from pymoo_apg.search.points import Points
from pymoo_apg.search.protocol import Allowance
from pymoo_apg.search.warp import Warp
from pymoo_apg.search.wave import aims

# Trial points per start if no termination is given. The paper's method can crawl for ever.
MAX_TRIALS = 2_000
# A factor on `tol`. The scale here is the spread of the starts, which can far exceed the extent.
SPREAD_TOL = 1e-4


class IndependentSearch:
    """The search behind ``APG.paper()`` and ``APG(spread=False)``. Row i is start i."""

    def __init__(
        self, space: Space, starts: Array, constants: PrintedConstants | StepConstants, tol: float
    ) -> None:
        self.space, self.starts, self.constants, self.tol = space, starts, constants, tol
        self.descents: Descents | None = None
        self.max_trials: float = MAX_TRIALS
        self.warp, self.choosing_scale = Warp(space), False
        self.stage, self.progress, self.complete = "sample", 0.0, False

    def request(self, allowance: Allowance) -> Request | None:
        if self.descents is None:
            return None if self.complete else Request(self.starts)
        self.stage = "descend"
        self.descents.max_trials = np.inf if allowance.open_ended else self.max_trials
        return None if self.complete else self.descents.request()

    def receive(self, answer: Answer) -> None:
        if self.descents is None:
            self.descents = Descents(
                self.space, self._rule(answer.Y), self.starts, np.inf, answer.Y
            )
        else:
            self.descents.receive(answer)
        self._note_progress(self.descents)

    def excuse(self, count: int) -> None:
        """Nothing here counts failures."""

    def adopt(self, points: Points, converged: bool) -> None:
        assert self.descents is not None
        ended = (rows := points.rows_of(self.starts)) >= 0
        self.descents.status[ended] = points.status[rows[ended]]
        self._note_progress(self.descents)

    def held(self) -> list[Array]:
        return [self.starts if self.descents is None else self.descents.X]

    def known(self) -> Points:
        return self.population(self.starts[:0], np.empty((0, self.space.n_values)))

    def population(self, X: Array, Y: Array) -> Points:
        if self.descents is None:
            return Points.sampled(X, Y, self.space.n_obj)
        return Points.reached(self.descents)

    def front(self, X: Array, Y: Array) -> Points:
        points = self.population(X, Y)
        points = points[np.all(np.isfinite(points.Y), axis=1)]
        if (feasible := self.space.feasible(points.Y)).any():
            points = points[feasible]
            return points[nondominated(points.F)]
        return points[np.argsort(self.space.excess(points.Y).sum(axis=1))[:1]]

    def report(self) -> None:
        return None

    def _note_progress(self, descents: Descents) -> None:
        self.progress = float(np.mean(descents.status != Status.RUNNING))
        self.complete = self.progress == 1

    def _rule(self, Y: Array) -> Rule:
        if isinstance(self.constants, PrintedConstants):
            return PrintedRule(self.constants, *self.starts.shape)
        F = Y[:, : self.space.n_obj]
        # No blend and no target, so every objective must fall at every step.
        where_to = aims(np.zeros_like(F), typical_spread(F), SPREAD_TOL * self.tol, blend=0.0)
        return AimedRule(self.constants, self.space, where_to)
