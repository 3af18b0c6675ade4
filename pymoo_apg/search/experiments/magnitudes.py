"""Finds the scale of variables whose bounds span orders of magnitude, such as 10⁻⁸ to 1 or ±10⁹.

The values may depend on the logarithm of such a variable, or the front may lie in a tiny part of
its range, or the range may need no rescaling.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import permutations

import numpy as np

from pymoo_apg.descent.space import Array, Space
from pymoo_apg.search.archive import Archive
from pymoo_apg.search.experiments.experiment import Experiment
from pymoo_apg.search.moves.move import Budget, Context, Task
from pymoo_apg.search.points import Points
from pymoo_apg.search.warp import Warp, least_sizes

WIDE = 1e3  # a range counts as wide if it is this many times the size it is compared with
RIM = 0.01  # the rim is the lowest 1% of a range, which uniform starts and steps seldom enter
LEVELS = 3  # test values in the rim, spaced geometrically from the lower bound up
ORDERS = np.array(list(permutations(np.linspace(0, 1, LEVELS))))
# A logarithm is called for if a value changes within the rim by more than this share of its spread.
# A linear model changes by a twentieth there, and a square root by a fifth.
MATTERS = 0.3
# A few starts may have a small spread by chance, so the change must also exceed this share of the
# change from the rim to the best design. A parabola with its minimum at 0.4 reaches half of that.
OF_THE_WAY = 0.1
LINES_SHARE, MOST_LINES = 0.3, 24  # lines take at most 30% of the budget, and number at most 24
ROOM = 10.0  # a variable whose range is too wide gets a unit of 10 times the best designs' size
FAR = 100.0  # extents from the front: starts beyond it suggest that the range is too wide
NEW_STARTS, STARTS_SHARE = 24, 0.1  # at most 24 new starts, and at most a tenth of the budget
GLANCE_SHARE = 0.01  # of the budget: for the first shrunken starts, before more are tried
KEPT = 4  # best points kept beside the new starts: enough to carry the front's scale over


class DecadeTest(Experiment):
    """Tests the lowest decades of positive variables: all at once and, if that matters, singly.

    A variable becomes `logarithmic` if the values change much there, and not only for the worse.
    """

    base: Points
    groups: list[Array]  # the variables of each line

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        space = self.space
        positive = space.movable & (space.lower >= 0) & np.isfinite(space.upper)
        self.suspects = np.flatnonzero(positive & (space.upper >= WIDE * least_sizes(space)))
        self.logarithmic = self.suspects[:0]

    def due(self, budget: Budget) -> bool:
        return bool(len(self.suspects) and len(self.archive.best))

    def close(self) -> None:
        """End the test. Variables that are still `suspects` keep their linear scale."""
        self.suspects = self.suspects[:0]

    def designs(self) -> Array:
        self.base = _compromise(self.archive)
        return self._lines([self.suspects])

    def take(self, points: Points, budget: Budget) -> Task | None:
        lines = points.Y.reshape(len(self.groups), LEVELS, -1)
        count = int(np.clip(LINES_SHARE * budget.total // LEVELS, 1, MOST_LINES))
        if len(self.groups) == 1 and (count := min(count, len(self.suspects))) > 1:
            if self._matters(lines[0]) or not np.isfinite(lines).all():
                return self._lines(np.array_split(self.suspects, count))
        else:
            pairs = zip(lines, self.groups, strict=True)
            found = [self._matters(Y) and self._helps(Y, group) for Y, group in pairs]
            self.logarithmic = self.suspects[np.repeat(found, list(map(len, self.groups)))]
        self.close()
        return None

    def _lines(self, groups: list[Array]) -> Array:
        """For each group of variables, a line of `LEVELS` designs that vary them within the rim.

        The variables take the levels in different orders, or their ratios would not change.
        """
        self.groups, lower, least = groups, self.space.lower, least_sizes(self.space)
        X = np.tile(self.base.X, (len(groups), LEVELS, 1))
        for line, group in zip(X, groups, strict=True):
            powers = np.resize(ORDERS, (len(group), LEVELS))
            factors = (1 + self._rim(group) / least[group]) ** powers.T
            line[:, group] = lower[group] + least[group] * (factors - 1)
        return X.reshape(-1, self.space.n_var)

    def _rim(self, group: Array) -> Array:
        return RIM * (self.space.upper - self.space.lower)[group]

    def _matters(self, Y: Array) -> bool:
        changes = np.fmax.reduce(Y) - np.fmin.reduce(Y)
        whole_way = np.nan_to_num(np.fmax.reduce(np.abs(Y - self.base.Y)))
        least = np.maximum(MATTERS * self.archive.spread, OF_THE_WAY * whole_way)
        return bool((changes > least).any())

    def _helps(self, Y: Array, group: Array) -> bool:
        """Whether the line beats the base design in some respect, or the base lies in the rim."""
        height = (self.base.X[0] - self.space.lower)[group]
        broken, before = self.archive.violation(Y), self.archive.violation(self.base.Y)
        lower = (Y[:, : self.space.n_obj] < self.base.F).any(axis=1)
        better = (broken < before) | (lower & (broken == before) & np.isfinite(broken))
        return bool(better.any() or ((height > 0) & (height < self._rim(group))).any())


class ShrunkenStarts(Experiment):
    """Tries starts whose wide variables are shrunk towards 0 by several orders of magnitude.

    They enter the archive if the front is there. Most wide ranges just come from small units, so a
    small budget tries a few first, and more only if one is no worse than the base design.
    """

    base: Points
    count = 0  # of the designs under way

    def due(self, budget: Budget) -> bool:
        wide = _wide(self.space, self.archive.warp)
        return not self.done and bool(wide.any() and len(self.archive.best))

    def propose(self, budget: Budget) -> Task | None:
        self.count = int(np.clip(GLANCE_SHARE * budget.total, 1, NEW_STARTS))
        self.base = _compromise(self.archive)
        return super().propose(budget)

    def designs(self) -> Array:
        space, starts = self.space, self.base + self.archive.starts
        X, origin = starts.X[np.arange(self.count) % len(starts)], space.clip(np.zeros(1))
        # The last design shrinks to about size 1. A single design shrinks by half as many decades.
        powers = np.arange(1, self.count + 1) / max(self.count, 2)
        shrunken = origin + space.unit ** -powers[:, None] * (X - origin)
        return space.clip(np.where(_wide(space, self.archive.warp), shrunken, X))

    def take(self, points: Points, budget: Budget) -> Task | None:
        broken, before = self.archive.violation(points.Y), self.archive.violation(self.base.Y)
        no_worse = (broken < before) | ((broken == before) & (points.F <= self.base.F).all(axis=1))
        if self.count >= _count_of_starts(budget) or not no_worse.any():
            return None
        self.count = _count_of_starts(budget)
        return self.designs()


class Rescaling(Experiment):
    """Gives variables the scale that the tests have shown, and draws new starts in it."""

    def __init__(self, context: Context, test: DecadeTest) -> None:
        super().__init__(context)
        self.test, self.count = test, NEW_STARTS
        self.under_way, self.full_unit = False, self.space.unit

    @property
    def undecided(self) -> bool:
        """Whether the warp may still change, or the new starts are not yet evaluated."""
        return self.under_way or self._needs_warp() or bool(len(self.test.suspects))

    def due(self, budget: Budget) -> bool:
        return self._needs_warp() or bool(self._too_wide().any() or self._outgrown().any())

    def propose(self, budget: Budget) -> Task | None:
        if (outgrown := self._outgrown()).any():
            self._widen(outgrown)
            return None
        self.count = _count_of_starts(budget)
        return super().propose(budget)

    def designs(self) -> Array:
        archive, self.under_way = self.archive, True
        if self._needs_warp():
            archive.move_into(Warp(self.space, self.test.logarithmic))
        else:
            self.diagnosis.note_wide_bounds(too_wide := self._too_wide())
            unit = np.where(too_wide, ROOM * self._sizes(), self.space.unit)
            archive.space = replace(self.space, unit=unit)
        around = np.tile(np.median(self._best().X, axis=0), (self.count, 1))
        return self.space.snap(self.rng.uniform(*self.space.window(around)))

    def take(self, points: Points, budget: Budget) -> None:
        self.under_way = False
        self.archive.calibrate(points + self.archive.best[:KEPT])

    def _outgrown(self) -> Array:
        """A mask of the variables whose unit was reduced, and whose best designs now exceed it.

        In that case the designs near 0 were only one end of the front.
        """
        cut = self.space.unit < self.full_unit
        return cut & (self._sizes() > self.space.unit) if cut.any() else cut

    def _widen(self, outgrown: Array) -> None:
        fitting = outgrown & (self.full_unit <= WIDE * self._sizes())
        unit = np.where(outgrown, ROOM * self._sizes(), self.space.unit)
        self.archive.space = replace(self.space, unit=np.where(fitting, self.full_unit, unit))
        self.diagnosis.note_fitting_bounds(fitting)

    def _needs_warp(self) -> bool:
        return len(self.test.logarithmic) > 0 and not self.archive.warp

    def _best(self) -> Points:
        return self.archive.front_so_far(self.diagnosis.rough)

    def _sizes(self) -> Array:
        return np.maximum(np.abs(self._best().X).max(axis=0), 1.0)

    def _too_wide(self) -> Array:
        """A mask of the variables whose unit is over `WIDE` times the size of the best designs."""
        wide = _wide(self.space, self.archive.warp)
        if not (wide.any() and len(self._best())) or self._box_suits_front():
            return wide & False
        return wide & (self.space.unit > WIDE * self._sizes())

    def _box_suits_front(self) -> bool:
        """Whether most starts lie within `FAR` extents and beat the front's worst in an objective.

        If so, small values of a variable are only one end of the front, or its lower bound.
        """
        frame, starts = self.archive.frame, self.archive.starts
        near = frame.scaled(starts.F).max(axis=1) < FAR
        return bool((near & (self.archive.best.F.max(axis=0) > starts.F).any(axis=1)).mean() > 0.5)


def _compromise(archive: Archive) -> Points:
    """The point of `archive.best` whose worst scaled objective is smallest."""
    return archive.best[[archive.frame.scaled(archive.best.F).max(axis=1).argmin()]]


def _count_of_starts(budget: Budget) -> int:
    return int(np.clip(STARTS_SHARE * budget.total, KEPT, NEW_STARTS))


def _wide(space: Space, warp: Warp) -> Array:
    """A mask of the linear variables whose unit is over `WIDE` × max(1, their smallest |x|)."""
    wide = space.movable & (space.unit > WIDE * np.maximum(np.abs(space.clip(np.zeros(1))), 1.0))
    wide[warp.logarithmic] = False
    return wide
