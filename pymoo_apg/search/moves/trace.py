"""Traces the front by descents: seed it, push out its ends, grow a model, place the points."""

from __future__ import annotations

from collections import Counter

from scipy.spatial import cKDTree

from pymoo_apg.descent.engine import Status
from pymoo_apg.descent.space import Array
from pymoo_apg.search.archive import CLEARLY, Outline
from pymoo_apg.search.diagnosis import OFTEN
from pymoo_apg.search.layout.curve import Curve
from pymoo_apg.search.layout.ends import Ends
from pymoo_apg.search.layout.leads import Leads
from pymoo_apg.search.layout.preferred import Focus, Rays
from pymoo_apg.search.layout.seeds import Seeds
from pymoo_apg.search.layout.surface import Surface
from pymoo_apg.search.moves.move import Budget, Context, Move, Prior, Task
from pymoo_apg.search.points import Points
from pymoo_apg.search.wave import NEAR_ENOUGH, Wave, aims, from_points

# Limits on the rounds of each step between two complete fronts. Smooth problems need far fewer.
MOST_ROUNDS = {"seed": 3, "ends": 12, "grow": 40, "polish": 8, "finish": 1, "place": 6}
# Budgets, in Jacobians.
FEWEST_JACOBIANS = 25  # with less, evolution does better even on a bowl
TIGHT = 400  # about what one smooth front takes
COARSE_TOL = 1e-4  # for the first front on such a budget; more in proportion on a smaller one
FEW, GUESSES = 6, 24  # descents in a wave that may well be wasted, and if Jacobians are free
SKETCHES = 2  # rounds of placing that may go without Jacobians; the second corrects the first
# A point that lands on the model of the front goes without a Jacobian if those of one placing would
# take more than this share of what is left or, with no budget, more than so many evaluations.
COSTLY_SHARE, COSTLY_PLACING = 0.25, 1_000
OUTDATED = 0.1  # of the placed points; when more are gone, all are placed anew
NEW_PIECE = 2.0  # times the outline's reach: a find so far out needs a net of its own
PROGRESS = {"seed": 0.1, "ends": 0.3, "grow": 0.5, "polish": 0.7, "finish": 0.8, "place": 0.9}


class Tracing(Move):
    """Keeps the archive's nodes, and `placed`: an even choice of them, once there is one.

    A turn is one wave of the first step in `_next_wave` that has something to do.
    """

    def __init__(self, context: Context, n_given: int = 0) -> None:
        super().__init__(context)
        archive, wishes, tol, rng = self.archive, self.wishes, self.tol, self.rng
        self.model: Curve | Surface = (
            Curve(archive, self.diagnosis, wishes.count, tol)
            if self.space.n_obj == 2
            else Surface(archive, wishes.count, tol, rng)
        )
        self.layout: Curve | Surface | Rays | Focus = self.model
        if wishes.ref_dirs is not None:
            self.layout = Rays(archive, wishes.ref_dirs, tol)
        elif wishes.ref_points is not None:
            self.layout = Focus(archive, wishes.ref_points, wishes.count, tol, rng)
        self.seeds, self.ends = Seeds(archive, n_given, tol), Ends(archive)
        self.leads = Leads(archive, tol)
        self.rounds: Counter[str] = Counter()
        self.step, self.progress = "seed", 0.0
        self.placed = archive.nodes
        self.settled = False  # `placed` is as good as the nodes allow
        self.coarse = False  # the budget has called for a looser tolerance so far
        self.n_fronts = 0
        self.checked = -1  # the version of the nodes that `placed` was last compared with
        self.ends_reached = False
        self.filled = False  # the last evaluations of the budget have gone to filling the front
        self.seen: tuple[int, int] | None = None  # the archive's state when there was nothing to do

    @property
    def stage(self) -> str:  # type: ignore[override]
        stages = {"polish": "explore", "finish": "place", "sketch": "place", "fill": "place"}
        return stages.get(self.step, self.step)

    @property
    def trusted(self) -> bool:
        """Whether descents alone can be expected to find the front."""
        diagnosis, status = self.diagnosis, self.placed.status
        unfinished = (status != Status.CONVERGED) & (status != Status.SAMPLED)
        return (
            len(self.space.free) == len(self.space.varying)
            and len(self.archive.nodes) > 0
            and not (diagnosis.rough or diagnosis.kinked)
            and unfinished.sum() <= OFTEN * len(status)
        )

    def prior(self, budget: Budget) -> float:
        diagnosis = self.diagnosis
        if not len(self.space.free) or not diagnosis.working or diagnosis.random:
            return Prior.NEVER
        if diagnosis.ripples and not diagnosis.flat.any():
            room = budget.widening > 1 and budget.jacobians > 2 * TIGHT and not diagnosis.kinked
            if room and (budget.jacobian or not self.settled):
                return Prior.DOMINANT  # to polish what evolution has found
            if not budget.jacobian:
                return Prior.LEADING  # each ripple is smooth, and its floor is cheap to reach
        if diagnosis.rough or budget.total_jacobians < FEWEST_JACOBIANS:
            return Prior.USEFUL
        if budget.ending:
            return Prior.AT_ONCE
        late = budget.widening > 1 or (budget.fixed and not budget.jacobian)
        if late and (self.settled or diagnosis.kinked):
            return Prior.CALLED_FOR  # what is left for descents must earn its share
        # A front in hand can wait while other moves look for the basin of a better one.
        return Prior.LEADING if diagnosis.multimodal and self.n_fronts else Prior.DOMINANT

    def stake(self, budget: Budget) -> float:
        return FEW * (1 + budget.jacobian) if self.prior(budget) == Prior.USEFUL else 0.0

    def owed(self) -> bool:
        return self.seen != self.archive.version and not self.diagnosis.rough

    def held(self) -> list[Array]:
        return [self.placed.X]

    def adopt(self, front: Points, converged: bool) -> None:
        """Take over the front of another run. One that has `converged` is not traced again."""
        self.archive.add(front if converged else front[front.status != Status.SAMPLED])
        self.placed, self.n_fronts = self.archive.nodes, int(len(self.archive.nodes) > 0)
        self.settled = self.ends_reached = converged

    def propose(self, budget: Budget) -> Task | None:
        archive = self.archive
        if budget.ending:
            return self._fill(budget)
        if self.seen == archive.version:
            return None
        self.filled = False
        self.diagnosis.upsets += archive.drop_beaten_nodes()
        if self.settled and self.checked != archive.version[1] and self._outdated():
            self._unsettle()
        self.coarse = not len(self.placed) and budget.total_jacobians < TIGHT
        if wave := self._next_wave(budget):
            self.rounds[self.step] += 1
            self.progress = PROGRESS[self.step]
            return (
                self._sketch(wave, budget) if self.step == "place" else self._loosen(wave, budget)
            )
        if len(archive.nodes) and not self.settled:
            self._publish()
            self.ends_reached = self.rounds["ends"] < MOST_ROUNDS["ends"]
            self.settled, self.rounds = not self.coarse, Counter()
            if self.coarse:
                return self.propose(budget)
        self.seen = archive.version
        return None

    def watch(self, Y: Array) -> None:
        if self.n_fronts or self.step == "place":  # or its own steps could keep it busy for ever
            self.leads.ignore(Y[:, : self.space.n_obj])

    def take(self, points: Points, budget: Budget) -> Task | None:
        if self.step == "seed":
            wave = self.seeds.take(points, hurried=budget.ending)
            return wave and self._loosen(wave, budget)
        if self.step == "sketch":
            assert isinstance(self.model, Curve)
            self.model.take_sketch(points)
        elif self.step == "polish" and len(self.archive.nodes):
            self._take_finds(points[self.space.feasible(points.Y)])
        else:
            self.archive.add(points)
        if self.step == "ends":
            self.ends.note(points)
        elif self.step == "fill":
            self._publish()
        return None

    def _next_wave(self, budget: Budget) -> Wave | None:
        if not len(self.archive.nodes):
            may_seed = self._may("seed") or self.seeds.has_news
            return self.seeds.wave(tight=budget.jacobians < TIGHT) if may_seed else None
        few = FEW if budget.jacobian else GUESSES
        most = self.archive.places // 2 if self.trusted and not self.coarse else few
        urgent = not self.settled  # work on nodes that a sample clearly beats would be wasted
        return (
            (urgent and self._may("polish") and self.leads.wave(self._outline, few, CLEARLY))
            or (self._may("ends") and self.ends.sharpen(self.tol))
            or (self._may("grow") and self._grow())
            or (self._may("polish") and self.leads.wave(self._outline, most))
            or (self._may("finish") and self._finish())
            or (self._may("place") and self._place(self.rounds["place"], budget))
            or None
        )

    def _may(self, step: str) -> bool:
        """Make `step` the current one, and say whether it may have another round."""
        self.step = step
        if self.settled:
            return step == "polish"
        if step in ("grow", "place") and self.archive.collapsed:
            return False
        return self.rounds[step] < MOST_ROUNDS[step]

    def _grow(self) -> Wave | None:
        wave = self.model.refine()
        return self.layout.narrowed(wave) if isinstance(self.layout, Focus) else wave

    def _finish(self) -> Wave | None:
        """Descents from the nodes that met only the looser tolerance."""
        nodes = self.archive.nodes
        loose = (nodes.status == Status.CONVERGED) & (nodes.stationarity > NEAR_ENOUGH * self.tol)
        if self.coarse or not len(self.placed) or not len(nodes := nodes[loose]):
            return None
        return from_points(nodes, aims(nodes.F, self.archive.scale, self.tol))

    def _place(self, done: int, budget: Budget) -> Wave | None:
        if isinstance(self.layout, Curve | Rays):
            return self.layout.place(done)
        # These take long over each place, so they plan no more than the run could evaluate.
        return self.layout.place(done, int(budget.total))

    def _loosen(self, wave: Wave, budget: Budget) -> Wave:
        """A whole front that has nearly converged is worth more than a few exact points."""
        return wave.loosened(COARSE_TOL * TIGHT / budget.total_jacobians) if self.coarse else wave

    def _sketch(self, wave: Wave, budget: Budget) -> Task:
        """The starts of a placing alone, where its descents would cost much and gain little."""
        affordable = COSTLY_SHARE * budget.left if budget.fixed else COSTLY_PLACING
        costly = self.wishes.count * budget.jacobian > affordable or self.diagnosis.kinked
        if costly and isinstance(self.layout, Curve) and self.rounds["place"] <= SKETCHES:
            self.step = "sketch"
            return self.space.snap(wave.X)
        return self._loosen(wave, budget)

    def _fill(self, budget: Budget) -> Array | None:
        """The run is about to end: evaluate designs between the nodes."""
        archive = self.archive
        if self.settled or self.filled or self.diagnosis.rough or not len(archive.nodes):
            return None
        self.step, self.filled = "fill", True
        wave = None if archive.collapsed else self._place(0, budget)
        return self.space.snap(wave.X) if wave else None

    def _take_finds(self, points: Points) -> None:
        outline = self._outline()
        notable, away = self.leads.take(points, outline)
        if notable:
            self._unsettle()
        if isinstance(self.model, Surface) and away > NEW_PIECE * outline.reach:
            self.model.restart()

    def _outline(self) -> Outline:
        if self.archive.collapsed:
            return Outline(self.archive.Z, self.archive.margin)
        return self.model.outline()

    def _outdated(self) -> bool:
        archive = self.archive
        self.checked = archive.version[1]
        gone = cKDTree(archive.Z).query(archive.scaled(self.placed.F))[0] > archive.margin
        return bool(gone.mean() > OUTDATED)

    def _unsettle(self) -> None:
        if self.settled:
            self.settled, self.rounds = False, Counter()
        self.rounds["place"] = 0

    def _publish(self) -> None:
        archive, self.n_fronts = self.archive, self.n_fronts + 1
        self.placed = archive.nodes if archive.collapsed else archive.nodes[self.layout.chosen()]
