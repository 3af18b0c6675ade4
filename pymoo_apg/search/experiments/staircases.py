"""Finds the variables in which the values form a staircase, as after rounding or in a table."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pymoo_apg.descent.space import EPSILON, Array
from pymoo_apg.search.experiments.experiment import BESIDE, Experiment
from pymoo_apg.search.moves.move import Budget, Context
from pymoo_apg.search.points import Points

DISTANCES = np.array([1e-6, 1e-4, 1e-2, 0.1, 0.3])  # of the box: far enough to cross a step
UNEVEN = 1e-6  # of the box, added at random: round distances could all end at the edge of a step
COARSE = 1e-2  # of the box: over steps this wide a difference is no slope
MOST_LINES = 24  # further variables share a line


class StaircaseTest(Experiment):
    """Evaluates pairs of close designs ever further along each variable that has had no slope.

    On a staircase the values change from pair to pair, but not within one. A variable with fine
    steps then gets wider probes, and descents hold one with coarse steps still.
    """

    origin: Points  # where the lines begin
    groups: list[Array]  # the variables of each line

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.widths = np.zeros(self.space.n_var)  # of each variable's steps; 0 if none was seen

    def due(self, budget: Budget) -> bool:
        return not self.done and bool(self.diagnosis.slopeless[self.space.free].any())

    def designs(self) -> Array:
        return self._lines(self.space.movable & self.diagnosis.slopeless)

    def take(self, points: Points, budget: Budget) -> Array | None:
        second_look = bool(self.widths.any())
        lines = points.Y.reshape(len(self.groups), len(DISTANCES), 2, -1)
        for group, pairs in zip(self.groups, lines, strict=True):
            self.widths[group] = step_width(self.origin.Y[0], pairs, suspected=second_look)
        # A probe that happens to cross a fine step passes for a slope, so the others are suspect.
        fine = (self.widths > 0) & (self.widths < COARSE)
        others = self.space.movable & (self.widths == 0)
        if not second_look and budget.jacobian and fine.any() and others.any():
            return self._lines(others)
        if (stepped := self.widths > 0).any():
            self.diagnosis.note_staircases(stepped)
            held = (self.widths >= COARSE) | (stepped & (budget.jacobian == 0))
            # The root balances the error of the step against that of the difference.
            grain = np.sqrt(self.widths) * self.space.unit
            self.archive.space = replace(self.space, held=held, grain=grain)
        return None

    def _lines(self, suspect: Array) -> Array:
        self.groups = np.array_split(np.flatnonzero(suspect), min(suspect.sum(), MOST_LINES))
        self.origin = (self.archive.best + self.archive.starts)[:1]
        x = self.origin.X[0]
        distances = DISTANCES + UNEVEN * self.rng.random(len(DISTANCES))
        moves = np.column_stack([distances, distances + BESIDE]).reshape(-1, 1) * self.inward(x)
        rows = [np.where(np.isin(np.arange(len(x)), group), x + moves, x) for group in self.groups]
        return self.space.clip(np.vstack(rows))


def step_width(origin: Array, pairs: Array, suspected: bool) -> float:
    """The least of the `DISTANCES` that crosses a step on one line; 0 if it has no steps.

    `pairs`, (distances, 2, n_values), are the values there and just beside, and `origin` those at
    its start. Most pairs must lie on a step, or just one if steps are `suspected` already.
    """
    changes = np.abs(pairs[:, 0] - origin)
    # In a flat tail even a smooth slope would be lost in the rounding of a pair's values.
    visible = (changes * BESIDE / DISTANCES[:, None] > EPSILON * np.abs(origin)).any(axis=1)
    changed = (changes > 0).any(axis=1)
    on_step = visible & (pairs[:, 0] == pairs[:, 1]).all(axis=1)
    if on_step.sum() <= (0 if suspected else changed.sum() / 2):
        return 0.0
    # Slopes that lead to a single level are the rim of a plateau, not steps.
    if (changed & ~on_step).any() and len(np.unique(pairs[on_step, 0], axis=0)) < 2:
        return 0.0
    return float(DISTANCES[changed.argmax()])
