"""The search behind ``APG()``: moves that share the evaluations by what they gain."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.aimed import StepConstants
from pymoo_apg.descent.curvature import DENSE_LIMIT
from pymoo_apg.descent.quadratic import PooledQuadratic
from pymoo_apg.descent.space import Answer, Array, Request, Space
from pymoo_apg.search.archive import Archive
from pymoo_apg.search.diagnosis import Diagnosis
from pymoo_apg.search.moves.evolve import Evolution, Recombination
from pymoo_apg.search.moves.examine import Examination
from pymoo_apg.search.moves.extend import Extension
from pymoo_apg.search.moves.move import Budget, Context, Move, Task
from pymoo_apg.search.moves.relax import Relaxation
from pymoo_apg.search.moves.resample import Resampling
from pymoo_apg.search.moves.restart import Restarts
from pymoo_apg.search.moves.sample import Sampling
from pymoo_apg.search.moves.scan import Scan
from pymoo_apg.search.moves.trace import Tracing
from pymoo_apg.search.points import Points
from pymoo_apg.search.protocol import Allowance, Wishes
from pymoo_apg.search.scheduler import Scheduler
from pymoo_apg.search.showing import shown
from pymoo_apg.search.turn import Descending, Evaluation
from pymoo_apg.search.wave import Wave


class SpreadingSearch:
    """Seeks the front from `starts`, of which the user gave the first `n_given`."""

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
        self.wishes, self.constants, self.tol = wishes, constants, tol
        self.archive, self.diagnosis = Archive(space, wishes, rng), Diagnosis(space)
        self.scheduler = Scheduler(wishes.count, self.archive.places, space.n_obj)
        self.context = context = Context(self.archive, self.diagnosis, wishes, tol, rng)
        self.resampling = Resampling(context)
        self.moves: dict[str, Move] = {
            "sample": Sampling(context, starts, n_given),
            "examine": Examination(context),
            "resample": self.resampling,
            "extend": Extension(context),
            "scan": Scan(context),
            "relax": Relaxation(context),
            "restart": Restarts(context),
            "evolve": Evolution(context),
            "recombine": Recombination(context),
        }
        self.turns: dict[str, Evaluation | Descending] = {}  # the tasks under way, by move
        self.asked: dict[str, Request] = {}  # their parts of the last request
        self.stage, self.progress, self.complete = "sample", 0.0, False
        self._begin_tracing(n_given)

    @property
    def stalled(self) -> bool:
        return self.scheduler.stalled(self.diagnosis.rough)

    @property
    def exhausted(self) -> bool:
        """Whether every design has its values, so that more evaluations could only repeat them."""
        wanted = self.diagnosis.random or not self.wishes.distinct
        return not (self.turns or wanted) and self.archive.exhausted

    def request(self, allowance: Allowance) -> Request | None:
        """The whole plan: give the most deserving move a turn, until nothing gains any more."""
        self.scheduler.allowance = allowance
        self.diagnosis.note_noise(allowance.noise / self.archive.spread)
        if self.space is not self.archive.space:  # the diagnosis has changed what descents may do
            self._begin_tracing()
        if self.exhausted or (self._lost() and not allowance.open_ended):
            self.complete = True
            return None
        budget = self._make_room()
        owing = self._admit(budget, only_owed=self._done() and not allowance.open_ended)
        traced = self.tracing.settled and self.tracing.trusted and not self.moves["extend"].owed()
        self.complete |= traced or (self._done() and not owing)
        self.progress = max(self.progress, self.tracing.progress)
        return self._gather()

    def receive(self, answer: Answer) -> None:
        """Hand each move its part of the answer, and credit it with what that gained."""
        archive, diagnosis, start = self.archive, self.diagnosis, 0
        for name, request in self.asked.items():
            part, gain = slice(start, start := start + len(request.X)), 0.0
            Y, turn = answer.Y[part], self.turns[name]
            if request.Y is None:
                if isinstance(turn, Evaluation):
                    diagnosis.note_penalties(archive.starts.F, Y[:, : self.space.n_obj])
                Y = diagnosis.without_penalties(Y)
                if not len(archive.starts):
                    archive.calibrate(Points.sampled(request.X, Y, self.space.n_obj))
                diagnosis.note_values(Y, archive.spread)
                gain = archive.observe(request.X, Y)
                self.moves[name].watch(Y)
            self.scheduler.record(name, self._cost(request), gain)
            J = answer.J if answer.J is None or len(self.asked) == 1 else answer.J[part]
            if (points := turn.receive(Answer(Y, J))) is not None:
                del self.turns[name]
                budget = self.scheduler.budget()
                self._start(name, self.moves[name].take(points, budget), budget)

    def adopt(self, points: Points, converged: bool) -> None:
        self.tracing.adopt(points, converged)
        self.complete = True

    def front(self, X: Array, Y: Array) -> Points:
        archive, placed, nodes = self.archive, self.tracing.placed, self.archive.nodes
        if len(confirmed := self.resampling.confirmed):
            return shown(self.context, placed[:0], nodes[:0], confirmed)
        if isinstance(turn := self.turns.get("trace"), Descending) and not self.complete:
            nodes += turn.reached()
        late = Points.sampled(X, self.diagnosis.without_penalties(Y), self.space.n_obj)
        return shown(self.context, placed, nodes, archive.best + late)

    def held(self) -> list[Array]:
        waves = [turn.descents.X for turn in self.turns.values() if isinstance(turn, Descending)]
        return [self.known().X, *waves, *(X for move in self.moves.values() for X in move.held())]

    def known(self) -> Points:
        archive = self.archive
        points = self.tracing.placed + archive.nodes + archive.best + archive.starts
        return points[np.sort(np.unique(points.X, axis=0, return_index=True)[1])]

    def population(self, X: Array, Y: Array) -> None:
        return None

    def _begin_tracing(self, n_given: int = 0) -> None:
        """Descents start afresh in the archive's space: their curvature belongs to the old one."""
        archive = self.archive
        space = self.space = archive.space
        archive.nodes = archive.nodes[:0]
        self.tracing = Tracing(self.context, n_given)
        self.moves["trace"] = self.tracing
        self.turns = {name: t for name, t in self.turns.items() if isinstance(t, Evaluation)}
        dense = 1 < space.n_var <= DENSE_LIMIT and len(space.free)
        self.pool = PooledQuadratic(space.n_obj, space.n_var, space.free) if dense else None

    def _done(self) -> bool:
        """Whether to stop once no move is owed a turn."""
        diagnosis = self.diagnosis
        doubtful = diagnosis.multimodal or not self.tracing.trusted
        return not doubtful or self.stalled

    def _lost(self) -> bool:
        """Whether to stop whatever is owed: gains without end, or long after the last."""
        hopeless = (
            self.scheduler.stalled(rough=True)
            and self.tracing.n_fronts > 1
            and not self.diagnosis.random
        )
        return hopeless or self.space.escaped(self.archive.best.X)

    def _make_room(self) -> Budget:
        """End the waves that would leave too little to fill the front. Returns the budget."""
        budget = self.scheduler.budget()
        for name, turn in list(self.turns.items()):
            after = self.scheduler.budget(self._cost(turn.request()))
            if after.ending and isinstance(turn, Descending):
                del self.turns[name]
                self.moves[name].take(turn.reached(), budget := after)
        return budget

    def _admit(self, budget: Budget, only_owed: bool) -> bool:
        """Start the first move in the ranking that has a task. Returns whether one is owed."""
        for name in self.scheduler.ranking(self.moves, budget):
            move = self.moves[name]
            if name not in self.turns and (move.owed() or not only_owed):
                self._start(name, move.propose(budget), budget)
            if name in self.turns:
                break
            self.scheduler.rest(name)
        return any(move.owed() and move.prior(budget) for move in self.moves.values())

    def _start(self, name: str, task: Task | None, budget: Budget) -> None:
        if task is None or not len(task):
            return
        if not isinstance(task, Wave):
            self.turns[name] = Evaluation(task, self.space.n_obj)
        elif not budget.ending:
            self.turns[name] = Descending(
                task, self.archive, self.diagnosis, self.constants, self.pool, self.tol, budget
            )

    def _gather(self) -> Request | None:
        """One request for the newest turn, and for all others that ask for the same kind."""
        if not self.turns:
            return None
        free_slopes = not self.scheduler.allowance.jacobian_cost
        requests = {name: turn.request() for name, turn in reversed(self.turns.items())}
        name, first = next(iter(requests.items()))
        self.stage, self.asked = self.moves[name].stage, {name: first}
        if first.Y is None:
            self.asked = {
                name: other
                for name, other in requests.items()
                if other.Y is None and (other.slopes == first.slopes or not free_slopes)
            }
        if len(self.asked) == 1:
            return first
        parts = self.asked.values()
        return Request(np.vstack([part.X for part in parts]), any(part.slopes for part in parts))

    def _cost(self, request: Request) -> int:
        each = 1 if request.Y is None else max(self.scheduler.allowance.jacobian_cost, 1)
        return each * len(request.X)
