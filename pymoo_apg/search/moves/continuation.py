"""Finds the whole front by descents that start from what is known of it."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.engine import Status
from pymoo_apg.descent.space import Array
from pymoo_apg.search.layout.curve import Curve
from pymoo_apg.search.layout.preferred import Focus, Rays
from pymoo_apg.search.layout.protocol import Layout
from pymoo_apg.search.layout.surface import Surface
from pymoo_apg.search.moves.move import Budget, Context, Move, Priority, Task
from pymoo_apg.search.points import Points
from pymoo_apg.search.stages.ends import PushingEnds
from pymoo_apg.search.stages.grow import Growing
from pymoo_apg.search.stages.place import Filling, Placing
from pymoo_apg.search.stages.polish import Polishing
from pymoo_apg.search.stages.seed import TIGHT, Seeding
from pymoo_apg.search.stages.stage import Stage
from pymoo_apg.search.stages.stragglers import Stragglers
from pymoo_apg.search.wave import Wave, joined

LAST_PART = 0.25  # of a budget: enough to finish the front that evolution has found among ripples
USUAL_WAVE = 6  # descents: the move's `cost` is one step of so many


class Continuation(Move):
    """Keeps the archive's nodes, and `placed`: an even choice of them, once there is one.

    A turn is one round of the first stages in `_plan` that have work. When none has, the front is
    `settled`. From then on only polishing looks at new samples, until one changes the front.
    """

    def __init__(self, context: Context, n_given: int) -> None:
        super().__init__(context)
        self.begin(n_given)

    def begin(self, n_given: int = 0) -> None:
        """Start from nothing. The user gave the first `n_given` starts."""
        context, shape = self.context, self._shape()
        self.layout = self._layout(shape)
        self.seed = Seeding(context, n_given)
        self.ends = PushingEnds(context)
        self.grow = Growing(context, shape, self.layout)
        self.polish = Polishing(context, shape)
        self.place = Placing(context, self.layout)
        self.stragglers, self.fill = Stragglers(context), Filling(context, self.layout)

        self.parts: dict[Stage, slice] = {}  # the stages of the last turn, and their rows in it
        self.sharing = False  # that turn was open to several stages
        self.failed = False  # some descent of that turn came to a stop without converging
        self.placed = self.archive.nodes
        self.settled = False
        self.n_fronts = 0  # how often points have been placed
        self.ends_reached = False  # the ends had stopped moving at the last placing
        self.idle_since = -1  # the archive's version when there was last nothing to do

    def _plan(self) -> list[list[Stage]]:
        """The stages in their order. Those in one list share a wave, which saves batches."""
        seed, ends, grow, polish, place = self.seed, self.ends, self.grow, self.polish, self.place
        if self.settled:
            return [[polish]]
        if not self.diagnosis.smooth:  # the other moves often get ahead, and must not wait
            return [[seed], [polish, ends, grow, self.stragglers], [place]]
        # The nodes of a surface are grown anew when the scale changes, so its ends must come first.
        if self.space.n_obj == 2:
            return [[seed], [ends, grow, self.stragglers], [polish], [place]]
        return [[seed], [ends], [grow], [self.stragglers], [polish], [place]]

    def propose(self, budget: Budget) -> Task | None:
        archive = self.archive
        if budget.ending:
            return None if self.settled else self._next_round([self.fill], budget)
        if self.idle_since == archive.version:
            return None
        self.diagnosis.note_overtaken(archive.drop_beaten_nodes())
        self.settled &= len(archive.nodes) > 0
        _renew(self.fill)  # a run that had ended may have been given a new budget
        if self.settled:
            _renew(self.polish)  # the limit on its rounds is only there to let a front settle
        for stages in self._plan():
            if (task := self._next_round(stages, budget)) is not None:
                return task
        self._settle()
        return None

    def take(self, points: Points, budget: Budget) -> Task | None:
        for stage, rows in self.parts.items():
            task = stage.take(points[rows], budget)
        self.failed = bool(np.isin(points.status, (Status.STALLED, Status.STEP_LIMIT)).any())
        if self.polish in self.parts and self.polish.changed_front:
            self.settled = False
            _renew(self.ends, self.grow, self.place)
        if self.fill in self.parts:
            self._choose_points()
        return task

    def leave(self, stragglers: Wave) -> None:
        """Keep the stragglers of a shared wave. A stage that runs alone can do without its own."""
        if self.sharing:
            self.stragglers.wave = stragglers

    def watch(self, Y: Array) -> None:
        """Once placing has begun, hide the trial points from polishing, or it might never end."""
        if self.n_fronts or self.place in self.parts:
            self.polish.ignore(Y[:, : self.space.n_obj])

    def priority(self, budget: Budget) -> float:
        """Descents dominate where they can be relied on. Elsewhere they are one move of many."""
        space = self.space
        if not len(space.free) or not self.diagnosis.working or self.diagnosis.random:
            return Priority.NEVER
        if budget.allows_descents and self._urgent(budget):
            return Priority.AT_ONCE
        if budget.allows_descents and self._reliable(budget):
            # Exact points are soon outdated while the other moves still mend discrete values.
            most = Priority.LEADING if len(space.discrete) else Priority.DOMINANT
            return min(Priority.DOMINANT * len(space.free) / len(space.varying), most)
        # Among ripples or kinks, descents lead only with free Jacobians and no fixed budget.
        return Priority.USEFUL if budget.jacobian or budget.fixed else Priority.LEADING

    def cost(self, budget: Budget) -> float:
        return USUAL_WAVE * (1 + budget.jacobian)

    def unfinished(self, budget: Budget) -> bool:
        """Where descents often fail, the run waits for them only as long as they succeed."""
        if self.idle_since == self.archive.version or self.diagnosis.rough:
            return False
        return self.diagnosis.smooth or not (self.failed and len(self.archive.nodes))

    def held(self) -> list[Array]:
        return [self.placed.X]

    @property
    def label(self) -> str:  # type: ignore[override]
        return next(iter(self.parts)).label

    @property
    def progress(self) -> float:
        return max((stage.progress for stage in self.parts), default=0.0)

    @property
    def trusted(self) -> bool:
        """Whether descents alone should find the front: they work, and move every variable."""
        return self.diagnosis.smooth and len(self.space.free) == len(self.space.varying)

    def adopt(self, front: Points, converged: bool) -> None:
        """Take over the front of another run. One that has `converged` is settled."""
        self.archive.add(front if converged else front[front.status != Status.SAMPLED])
        self.placed, self.n_fronts = self.archive.nodes, int(len(self.archive.nodes) > 0)
        self.settled = self.ends_reached = converged

    def _urgent(self, budget: Budget) -> bool:
        """Whether to fill the front before the end, or to finish it while nothing else can help."""
        if budget.ending:
            return not self.diagnosis.rough
        return self.trusted and not (self.diagnosis.multimodal or budget.open_ended)

    def _reliable(self, budget: Budget) -> bool:
        """Whether descents will reach points that last, in a bearable number of batches.

        Among ripples evolution overtakes them until late in the run, which must then have room for
        a whole front. On kinks they are slow, but probes keep their batches wide.
        """
        seen, free = self.diagnosis, not budget.jacobian
        last_part = LAST_PART * budget.total
        room = free or last_part / (1 + budget.jacobian) >= TIGHT
        late = budget.fixed and budget.left < last_part and room
        slow = free and (seen.kinked or seen.crawling)
        return (late or not seen.rough) and not slow

    def _next_round(self, stages: list[Stage], budget: Budget) -> Task | None:
        """One task for all the `stages` that have work."""
        tasks = {one: task for one in stages if (task := one.next_round(budget)) is not None}
        if not tasks:
            return None
        self.parts, stop = {}, 0
        for stage, task in tasks.items():
            self.parts[stage] = slice(stop, stop := stop + len(task))
        self.sharing = len(stages) > 1
        if not self.sharing:
            return tasks[stages[0]]
        wave = joined([task for task in tasks.values() if isinstance(task, Wave)])
        # Hurry only where Jacobians are free: a straggler needs its Jacobian again.
        return wave if budget.jacobian else wave.in_a_hurry()

    def _settle(self) -> None:
        if len(self.archive.nodes) and not self.settled:
            self._choose_points()
            self.settled, self.ends_reached = True, self.ends.may_go_on()
            _renew(self.seed, self.ends, self.grow, self.polish, self.place)
        self.idle_since = self.archive.version

    def _choose_points(self) -> None:
        archive, self.n_fronts = self.archive, self.n_fronts + 1
        self.placed = archive.nodes if archive.collapsed else archive.nodes[self.layout.chosen()]

    def _shape(self) -> Curve | Surface:
        if self.space.n_obj == 2:
            return Curve(self.archive, self.diagnosis, self.wishes.count, self.tol)
        return Surface(self.archive, self.wishes.count, self.tol, self.rng)

    def _layout(self, shape: Curve | Surface) -> Layout:
        """Unless the user has other wishes, the points are spread evenly over the whole shape."""
        wishes = self.wishes
        if wishes.ref_dirs is not None:
            return Rays(self.archive, wishes.ref_dirs, self.tol)
        if wishes.ref_points is not None:
            return Focus(self.archive, wishes.ref_points, wishes.count, self.tol, self.rng)
        return shape


def _renew(*stages: Stage) -> None:
    """Give the `stages` all their rounds again."""
    for stage in stages:
        stage.rounds = 0
