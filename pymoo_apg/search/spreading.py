"""The search behind ``APG()``: moves that share the evaluations by what they gain."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.aimed import StepConstants
from pymoo_apg.descent.jacobians import DENSE_LIMIT
from pymoo_apg.descent.quadratic import PooledQuadratic
from pymoo_apg.descent.space import Answer, Array, Request, Space, first_rows
from pymoo_apg.search.archive import Archive
from pymoo_apg.search.atlas import Atlas
from pymoo_apg.search.diagnosis import Diagnosis
from pymoo_apg.search.experiments.kinks import KinkTest
from pymoo_apg.search.experiments.magnitudes import DecadeTest, Rescaling, ShrunkenStarts
from pymoo_apg.search.experiments.repeats import RepeatTest
from pymoo_apg.search.experiments.ripples import RippleTest
from pymoo_apg.search.experiments.staircases import StaircaseTest
from pymoo_apg.search.moves.continuation import Continuation
from pymoo_apg.search.moves.evolve import Evolution, Recombination
from pymoo_apg.search.moves.extend import Extension
from pymoo_apg.search.moves.move import Budget, Context, Move, Task
from pymoo_apg.search.moves.options import Options
from pymoo_apg.search.moves.resample import Resampling
from pymoo_apg.search.moves.restart import Restarts
from pymoo_apg.search.moves.sample import Sampling
from pymoo_apg.search.moves.scan import Scan
from pymoo_apg.search.moves.sketch import Sketch
from pymoo_apg.search.moves.surrogate import Surrogate
from pymoo_apg.search.points import Points
from pymoo_apg.search.protocol import Allowance, Record, Report, Wishes
from pymoo_apg.search.scheduler import Scheduler, Spending
from pymoo_apg.search.showing import shown
from pymoo_apg.search.stream import Stream
from pymoo_apg.search.turn import Descending, Evaluation
from pymoo_apg.search.warp import Warp
from pymoo_apg.search.wave import Wave


class SpreadingSearch:
    """Searches for the front from `starts`, of which the user gave the first `n_given`.

    If a `warp` is given, the starts are in its coordinates. Otherwise the search chooses one.
    """

    def __init__(
        self,
        space: Space,
        starts: Array,
        n_given: int,
        wishes: Wishes,
        constants: StepConstants,
        tol: float,
        rng: np.random.Generator,
        record: Record,
        warp: Warp | None = None,
    ) -> None:
        self.space, self.wishes, self.constants = space, wishes, constants
        self.archive = Archive(space, wishes.count, wishes.ref_points, rng)
        self.diagnosis = Diagnosis(space)
        shared = self.archive, self.diagnosis, wishes, tol, rng, record, Atlas(space)
        self.context = context = Context(*shared)
        self.resampling, self.extension = Resampling(context), Extension(context)
        self.continuation, self.pool = Continuation(context, n_given), _pool_for(space)
        self.surrogate, self.sketch = Surrogate(context, constants), Sketch(context)
        self.decades = decades = DecadeTest(context)
        if warp is not None:
            self.archive.warp = warp
            decades.close()
        self.rescaling, self.repeat_test = Rescaling(context, decades), RepeatTest(context)
        self.moves: list[Move] = [  # if several have priority AT_ONCE, the earliest here runs first
            Sampling(context, starts, n_given),
            decades,
            self.rescaling,
            ShrunkenStarts(context),
            self.repeat_test,
            self.sketch,
            self.surrogate,
            RippleTest(context),
            StaircaseTest(context),
            KinkTest(context),
            self.resampling,
            self.extension,
            Options(context),
            Scan(context),
            Restarts(context),
            Evolution(context),
            Recombination(context),
            self.continuation,
        ]
        self.scheduler = Scheduler(self.moves, wishes.count, self.archive.places, space.n_obj)
        self.stream = Stream(context, self.scheduler, self.sketch)
        self.turns: dict[Move, Evaluation | Descending] = {}  # the tasks under way
        self.asked: dict[Move, Request] = {}  # each move's part of the last request
        self._n_fronts = 0  # of the continuation, that the extension has looked at
        self.stage, self.progress, self.complete = "sample", 0.0, False

    @property
    def warp(self) -> Warp:
        return self.archive.warp

    @property
    def choosing_scale(self) -> bool:
        return self.rescaling.undecided

    def plan_by(self, allowance: Allowance) -> None:
        self.scheduler.allowance = allowance
        self.diagnosis.note_scale(allowance.noise, self.archive.spread, self.archive.frame)
        self.diagnosis.note_earlier_results(allowance.rounding, allowance.noisy)

    def request(self, allowance: Allowance) -> Request | None:
        """Give the move that is next in line a turn. Returns None when the search is over."""
        self.plan_by(allowance)
        if self.space is not self.archive.space:  # an experiment has changed what descents may do
            self._descend_afresh()
        if allowance.jacobian_cost and self.context.atlas.spots:  # free gradients have been dropped
            self.sketch.begin()
        if self._exhausted() or (not allowance.open_ended and self._hopeless()):
            self.complete = True
            return None
        if self._n_fronts < self.continuation.n_fronts:
            self._n_fronts = self.continuation.n_fronts
            self.extension.look_at_gaps()
        budget = self._make_room()
        moves, done = self.scheduler.ranking(budget), self._done()
        if self._only_pieces_may_be_missing() and (budget.role or self.sketch.n_rounds):
            # A short run must look for them now, or it ends without being called converged.
            moves.sort(key=lambda move: move is not self.extension)
        streaming = self._start_turn(moves, budget, done and not allowance.open_ended)
        self.complete = (
            self.complete
            or self._whole_front_placed(budget)
            or (done and not any(move.unfinished(budget) for move in moves))
        )
        self.progress = max(self.progress, self.continuation.progress)
        if streaming and not self.turns:
            self.stage = streaming.label
            return Request(self.archive.starts.X[:0])
        request = self._for_all_workers(self._gather(), budget)
        if request is None or request.Y is not None or not len(self.archive.starts):
            return request
        return request._replace(afresh=self._wants_repeats or self.repeat_test in self.asked)

    def receive(self, answer: Answer) -> None:
        """Hand each move its part of the answer, and credit it with what that gained."""
        parts, spendings, stop = {}, dict[Move | None, Spending](), 0
        for move, request in self.asked.items():
            rows = slice(stop, stop := stop + len(request.X))
            Y, gain = answer.Y[rows], 0.0
            if request.Y is None:
                sampled = isinstance(self.turns[move], Evaluation)
                Y, gain = self.stream.observe(move, request.X, Y, sampled)
            J = answer.J if answer.J is None or len(self.asked) == 1 else answer.J[rows]
            if J is not None and self.scheduler.allowance.plan.sketching:
                self.sketch.see(request.X, Y, J, self.scheduler.budget())
            parts[move], spendings[move] = Answer(Y, J), Spending(self._cost(request), gain)
        self.scheduler.record(spendings)
        for move, part in parts.items():
            if (points := (turn := self.turns[move]).receive(part)) is not None:
                del self.turns[move]
                budget = self.scheduler.budget()
                if isinstance(turn, Descending) and (stragglers := turn.stragglers(points)):
                    move.leave(stragglers)
                self._start(move, move.take(points, budget), budget)

    def excuse(self, count: int) -> None:
        self.diagnosis.excuse(count)

    def adopt(self, points: Points, converged: bool) -> None:
        self.continuation.adopt(points, converged)
        if len(self.archive.nodes):  # a change of scale would discard the adopted nodes
            self.decades.close()
        self.complete = True

    def front(self, X: Array, Y: Array) -> Points:
        archive, placed, nodes = self.archive, self.continuation.placed, self.archive.nodes
        if len(confirmed := self.resampling.confirmed):
            return shown(self.context, placed[:0], nodes[:0], confirmed)
        if isinstance(turn := self.turns.get(self.continuation), Descending) and not self.complete:
            nodes += turn.reached()
        late = Points.sampled(X, self.diagnosis.without_penalties(Y), self.space.n_obj)
        return self.sketch.labelled(shown(self.context, placed, nodes, archive.best + late))

    def held(self) -> list[Array]:
        waves = [turn.descents.X for turn in self.turns.values() if isinstance(turn, Descending)]
        return [self.known().X, *waves, *(X for move in self.moves for X in move.held())]

    def known(self) -> Points:
        archive = self.archive
        points = self.continuation.placed + archive.nodes + archive.best + archive.starts
        return points[first_rows(points.X)]

    def population(self, X: Array, Y: Array) -> None:
        return None

    def report(self) -> Report:
        return Report(
            self.space,
            self.diagnosis,
            open_ended=self.scheduler.allowance.open_ended,
            exhausted=self._exhausted(),
            stalled=self.scheduler.stalled(self.diagnosis.rough),
            ends_reached=self.continuation.ends_reached,
            confirmed=len(self.resampling.confirmed) > 0,
            fitted=self.surrogate.n_rounds > 0,
            sketched=self.sketch.n_rounds > 0,
        )

    # When to stop

    def _whole_front_placed(self, budget: Budget) -> bool:
        placed = self.continuation.settled and self.continuation.trusted
        return placed and not self.extension.unfinished(budget)

    def _only_pieces_may_be_missing(self) -> bool:
        return self.continuation.settled and self.continuation.trusted and not self.complete

    def _done(self) -> bool:
        """Whether to stop once no move is unfinished."""
        if self.continuation.trusted and len(self.archive.nodes) and not self.diagnosis.multimodal:
            return True
        return self.scheduler.stalled(self.diagnosis.rough)

    def _hopeless(self) -> bool:
        """Whether to stop despite unfinished moves: gains ended long ago, or designs diverge."""
        stalled = self.continuation.n_fronts > 1 and self.scheduler.stalled(rough=True)
        return (stalled and not self.diagnosis.random) or self.space.escaped(self.archive.best.X)

    def _exhausted(self) -> bool:
        """Whether every design has its values, so that more evaluations could only repeat them."""
        return not (self.turns or self._wants_repeats) and self.archive.exhausted

    @property
    def _wants_repeats(self) -> bool:
        return self.diagnosis.random or not self.wishes.distinct

    # Turns

    def _start_turn(self, moves: list[Move], budget: Budget, only_unfinished: bool) -> Move | None:
        """Start a turn for the first of the `moves` that has a task, unless it is running.

        If a move that streams comes before any such, it is returned, and no turn starts.
        """
        for move in moves:
            if move not in self.turns and (not only_unfinished or move.unfinished(budget)):
                if budget.wanted and move.streams(budget):
                    return move
                self._start(move, move.propose(budget), budget)
            if move in self.turns:
                break
            self.scheduler.rest(move)
        return None

    def _start(self, move: Move, task: Task | None, budget: Budget) -> None:
        if task is None or not len(task):
            return
        if not isinstance(task, Wave):
            self.turns[move] = Evaluation(task, self.space.n_obj, budget.plan.sketching)
        elif not budget.ending:
            self.turns[move] = Descending(self.context, task, self.constants, self.pool, budget)

    def _make_room(self) -> Budget:
        """End waves that would leave too few evaluations to fill the front. Returns the budget."""
        budget = self.scheduler.budget()
        for move, turn in list(self.turns.items()):
            if isinstance(turn, Descending):
                after = self.scheduler.budget(self._cost(request := turn.request()))
                # A sketch cannot afford the probes that would make up for a missing gradient.
                if after.ending or (budget.plan.sketching and request.Y is not None):
                    del self.turns[move]
                    move.take(turn.reached(), budget := after)
        return budget

    def _descend_afresh(self) -> None:
        """Drop all descents and nodes: their curvature belongs to the old space."""
        archive = self.archive
        self.space, self.pool = archive.space, _pool_for(archive.space)
        archive.nodes = archive.nodes[:0]
        self.turns = {move: t for move, t in self.turns.items() if isinstance(t, Evaluation)}
        self.turns.pop(self.continuation, None)
        self.continuation.begin()

    # Batches

    def _gather(self) -> Request | None:
        """Merge the newest turn's request with those of other turns that are of the same kind."""
        if not self.turns:
            return None
        requests = {move: turn.request() for move, turn in reversed(self.turns.items())}
        newest, first = next(iter(requests.items()))
        self.stage, self.asked = newest.label, {newest: first}
        if first.Y is None:
            free_slopes = not self.scheduler.allowance.jacobian_cost
            self.asked = {
                move: other
                for move, other in requests.items()
                if other.Y is None and (other.slopes == first.slopes or not free_slopes)
            }
        if len(self.asked) == 1:
            return first
        parts = self.asked.values()
        return Request(np.vstack([part.X for part in parts]), any(part.slopes for part in parts))

    def _for_all_workers(self, request: Request | None, budget: Budget) -> Request | None:
        """The `request`, plus designs from the surrogate for workers that would be idle."""
        if request is None or request.Y is not None or (request.slopes and not budget.jacobian):
            return request
        idle = int(min(budget.workers.filled(len(request.X)), budget.left)) - len(request.X)
        if (
            budget.wanted
            or idle <= 0
            or self.surrogate in self.turns
            or not self.surrogate.priority(budget)
        ):
            return request
        self._start(self.surrogate, self.surrogate.designs(idle, budget.pending), budget)
        return self._gather()

    def _cost(self, request: Request) -> int:
        each = 1 if request.Y is None else max(self.scheduler.allowance.jacobian_cost, 1)
        return each * len(request.X)


def _pool_for(space: Space) -> PooledQuadratic | None:
    dense = 1 < space.n_var <= DENSE_LIMIT and len(space.free)
    return PooledQuadratic(space.n_obj, space.n_var, space.free) if dense else None
