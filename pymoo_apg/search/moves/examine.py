"""Small experiments for the diagnosis: what no passing evaluation would show."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymoo_apg.descent.space import Array
from pymoo_apg.search.diagnosis import JITTER
from pymoo_apg.search.moves.move import Budget, Context, Move, Prior, Task
from pymoo_apg.search.points import Points

CHORDS, CHORD_POINTS = 4, 12  # a few Jacobians' worth; each chord moves its own variables
# Fourth differences along a chord, against its first differences. Above the first the values are
# rippled if they also rise and fall, and above the second even where a slope hides that.
WAVY, BUMPY = 0.3, 1.3
CLOSER = 0.2  # of their length, for a second look where long chords may have stepped over ripples
FEW_JACOBIANS = 25  # with less, descents cannot trace a front anyway, so nothing is tested
REPEATS = 4  # designs that worked, and as many that failed
RUNGS = np.array([1e-6, 1e-4, 1e-2, 0.1, 0.3])  # of the box: moves that may cross a step
UNEVEN = 1e-6  # of the box, added at random: round moves would all end beside a step, or none
COARSE = 1e-2  # of the box: over steps this wide a difference is no slope
BESIDE = 1e-7  # of the box: a move that shows a slope, but seldom crosses a step
MOST_LADDERS = 24  # further variables share a ladder
WIDE = 1e3  # a box this many times the size of the front, and of 1, may only mean "no bound"
ROOM = 10.0  # times the size of the front: the unit that such a variable gets
SHRUNK_STARTS = 24  # a few for each order of magnitude


class Examination(Move):
    """Runs each test once, as soon as there is cause for it."""

    stage = "examine"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.done: set[str] = set()
        self.test = ""
        self.base = self.archive.nodes  # what the test under way compares with
        self.reach = 1.0  # of the chords, as a share of the way to a far bound
        self.groups: list[Array] = []  # the variables of each ladder
        self.widths = np.zeros(self.space.n_var)  # of each variable's steps; 0 if none was seen

    def prior(self, budget: Budget) -> float:
        return (
            Prior.AT_ONCE if len(self.archive.starts) and len(self.space.varying) else Prior.NEVER
        )

    def owed(self) -> bool:
        return bool(self._due(None))

    def propose(self, budget: Budget) -> Task | None:
        if not (test := self._due(budget)):
            return None
        self.test = test
        self.done.add(test)
        return getattr(self, f"_{test}")()

    def take(self, points: Points, budget: Budget) -> Task | None:
        task: Task | None = getattr(self, f"_judge_{self.test}")(points, budget)
        return task

    def _due(self, budget: Budget | None) -> str | None:
        diagnosis, space = self.diagnosis, self.space
        if not len(self.archive.starts):
            return None
        sloped, working = diagnosis.sloped, diagnosis.working
        # Where slopes are free, descents show first whether there is cause for doubt.
        doubt = diagnosis.multimodal or diagnosis.kinked
        probing = budget and (budget.jacobian or doubt) and budget.jacobians > FEW_JACOBIANS
        wide = space.unit[space.free].max(initial=0.0) > WIDE
        causes = {
            "shrunk": wide,
            "window": wide and self._outgrown().any(),
            "repeats": working
            and (diagnosis.n_failed or diagnosis.jittery.any() or diagnosis.ripples),
            "chords": probing and working and len(space.free) and not diagnosis.rough,
            "ladders": sloped is not None and not sloped[space.free].all(),
        }
        self.done.discard("window")  # it removes its own cause
        return next((test for test, due in causes.items() if due and test not in self.done), None)

    def _inward(self, X: Array) -> Array:
        """A unit of each variable that descents move, away from its nearer bound."""
        space = self.space
        return np.where(space.upper - X >= X - space.lower, space.unit, -space.unit) * space.movable

    # Noise, random failures and values without a slope

    def _repeats(self) -> Array:
        starts = self.archive.starts
        failed = starts[~np.isfinite(starts.Y).all(axis=1)]
        self.base = self.archive.history[:REPEATS] + failed[:REPEATS]
        beside = self.base.X[:REPEATS] + BESIDE * self._inward(self.base.X[:REPEATS])
        return np.vstack([self.base.X, self.space.clip(beside)])

    def _judge_repeats(self, points: Points, budget: Budget) -> None:
        points, beside = points[: len(self.base)], points[len(self.base) :]
        if len(self.space.free):
            self.diagnosis.note_levels(beside.Y, points.Y[: len(beside)] == beside.Y)
        before, now = (np.isfinite(one.Y).all(axis=1) for one in (self.base, points))
        self.diagnosis.flaky = bool((before != now).any())
        change = np.abs(points.Y[before & now] - self.base.Y[before & now])
        self.diagnosis.random = bool((change > JITTER * self.archive.spread).any())

    # Ripples

    def _chords(self) -> Array:
        space, starts = self.space, self.archive.starts
        first = starts.X[self.rng.integers(len(starts), size=CHORDS)]
        free = np.resize(self.rng.permutation(space.free), max(len(space.free), CHORDS))
        moving = np.zeros(first.shape, dtype=bool)
        moving[np.arange(len(free)) % CHORDS, free] = True
        low, high = space.window(first)
        last = np.where(moving, np.where(high - first > first - low, high, low), first)
        chords = np.linspace(first, first + self.reach * (last - first), CHORD_POINTS + 1, axis=1)[
            :, 1:
        ]
        return space.clip(chords.reshape(-1, space.n_var))

    def _judge_chords(self, points: Points, budget: Budget) -> None:
        F = np.ma.masked_invalid(points.F.reshape(CHORDS, CHORD_POINTS, -1))
        first, fourth = np.diff(F, axis=1), np.diff(F, 4, axis=1)
        turns = (first[:, 1:] * first[:, :-1] < 0).sum(axis=1)
        # Medians, so that one kink, pole or failure on a chord is no ripple.
        usual, wobble = (np.ma.median(np.abs(change), axis=1) for change in (first, fourth))
        rippled = (wobble > np.where(turns > 1, WAVY, BUMPY) * usual).filled(False).any(axis=1)
        wavy = (wobble > WAVY * usual).filled(False).any(axis=1)
        self.diagnosis.ripples |= bool(rippled.mean() >= 0.5)
        if wavy.mean() >= 0.5 and self.reach > CLOSER:
            self.reach = CLOSER
            self.done.discard("chords")

    # Steps

    def _ladders(self) -> Array:
        assert self.diagnosis.sloped is not None
        return self._climb(self.space.movable & ~self.diagnosis.sloped)

    def _climb(self, suspect: Array) -> Array:
        """For each variable in the mask, pairs of close designs ever further along it."""
        space = self.space
        self.groups = np.array_split(np.flatnonzero(suspect), min(suspect.sum(), MOST_LADDERS))
        self.base = (self.archive.best + self.archive.starts)[:1]
        x = self.base.X[0]
        rungs = RUNGS + UNEVEN * self.rng.random(len(RUNGS))
        moves = np.column_stack([rungs, rungs + BESIDE]).reshape(-1, 1) * self._inward(x)
        rows = [np.where(np.isin(np.arange(len(x)), group), x + moves, x) for group in self.groups]
        return space.clip(np.vstack(rows))

    def _judge_ladders(self, points: Points, budget: Budget) -> Array | None:
        """Widen the probes of a variable with fine steps, and hold one with coarse steps still."""
        space, diagnosis = self.space, self.diagnosis
        Y = points.Y.reshape(len(self.groups), len(RUNGS), 2, -1)
        moved = (np.abs(Y[:, :, 0] - self.base.Y[0]) > 0).any(axis=2)
        level = (Y[:, :, 0] == Y[:, :, 1]).all(axis=2)
        width, first = self.widths, not self.widths.any()
        for group, moves, levels, rungs in zip(self.groups, moved, level, Y, strict=True):
            share = levels[moves].mean() if moves.any() else 0.0
            # Slopes that lead to a single level are the rim of a plateau, not steps.
            rim = share < 1 and len(np.unique(rungs[moves & levels, 0], axis=0)) < 2
            if share > (0.5 if first else 0) and not rim:
                width[group] = RUNGS[moves.argmax()]
        # A probe that happens to cross a fine step passes for a slope, so the others are suspect.
        others = space.movable & (width == 0)
        if first and budget.jacobian and others.any() and ((width > 0) & (width < COARSE)).any():
            return self._climb(others)
        if width.any():
            diagnosis.stepped = width > 0
            diagnosis.flat[:], diagnosis.flat_level[:] = False, np.nan
            diagnosis.traps = diagnosis.upsets = 0  # those descents had stopped on a step
            held = (width >= COARSE) | (diagnosis.stepped & (budget.jacobian == 0))
            # The root balances the error of the step against that of the difference.
            self.archive.space = replace(space, held=held, grain=np.sqrt(width) * space.unit)
        return None

    # Bounds far wider than the front

    def _shrunk(self) -> Array:
        """Starts with the wide variables drawn towards 0, by every order of magnitude."""
        space, starts = self.space, self.archive.starts
        X, origin = starts.X[np.arange(SHRUNK_STARTS) % len(starts)], space.clip(np.zeros(1))
        wide = space.movable & (space.unit > WIDE)
        factors = space.unit ** -np.linspace(0, 1, SHRUNK_STARTS + 1)[1:, None]
        return space.clip(np.where(wide, origin + factors * (X - origin), X))

    def _judge_shrunk(self, points: Points, budget: Budget) -> None:
        """The archive has them, and will show whether the front is there."""

    def _outgrown(self) -> Array:
        """A mask of the variables whose unit dwarfs the best designs."""
        space, nodes = self.space, self.archive.nodes
        best = self.archive.best if self.diagnosis.rough or not len(nodes) else nodes
        if not len(best):
            return np.zeros(space.n_var, dtype=bool)
        return space.movable & (
            space.unit > WIDE * np.maximum(np.median(np.abs(best.X), axis=0), 1)
        )

    def _window(self) -> Array:
        """Give those variables a fitting unit, and draw new starts within it."""
        archive, space, outgrown = self.archive, self.space, self._outgrown()
        best = archive.nodes if len(archive.nodes) and not self.diagnosis.rough else archive.best
        size = ROOM * np.maximum(np.median(np.abs(best.X), axis=0), 1.0)
        self.diagnosis.wide |= outgrown
        space = archive.space = replace(space, unit=np.where(outgrown, size, space.unit))
        around = np.tile(np.median(best.X, axis=0), (SHRUNK_STARTS, 1))
        return space.snap(self.rng.uniform(*space.window(around)))

    def _judge_window(self, points: Points, budget: Budget) -> None:
        self.archive.calibrate(points + self.archive.best[:REPEATS])
        self.diagnosis.ripples, self.reach = False, 1.0
        self.done.discard("chords")
