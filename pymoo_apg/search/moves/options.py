"""Descents from each option of a choice, which may decide what the real variables should be."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.space import CHOICE, Array
from pymoo_apg.search.moves.move import Budget, Context, Move, Priority, Task
from pymoo_apg.search.points import Points
from pymoo_apg.search.stages.ends import directions, towards_ends
from pymoo_apg.search.wave import FAR_BLEND, LOOSE_TOL, Wave, aims, from_designs, from_points

FEW_VALUES = 4  # an integer with no more may well stand for a choice
SHARE = 0.25  # of the budget: no further turn begins beyond it
TOGETHER = 4  # options in a turn


class Options(Move):
    """Each option that no node has gets a descent from the front's middle, and on to each end.

    Merely trying an option shows little, since the real variables are tuned to another. Polishing
    takes up the descents that end ahead.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        space, self.n_trials = self.space, 0
        choice = np.broadcast_to(space.kind == CHOICE, space.n_var)
        few = choice | (space.upper - space.lower < FEW_VALUES)
        options = [
            (variable, value)
            for variable in space.discrete[few[space.discrete]]
            for value in np.arange(space.lower[variable], space.upper[variable] + 1)
        ]
        variables, values = self.rng.permutation(np.reshape(options, (-1, 2))).T
        order = np.argsort(~choice[variables.astype(int)], kind="stable")  # true choices first
        self.variables, self.values = variables[order].astype(int), values[order]
        self.untried = np.ones(len(options), dtype=bool)
        self.waves_left = 0  # of the turn under way

    def priority(self, budget: Budget) -> float:
        """High, so that the options are tried before the points are placed."""
        if self.waves_left and not budget.ending:
            return Priority.DOMINANT
        ready = self.untried.any() and len(self.archive.nodes) and not self.diagnosis.random
        spent = self.n_trials * (1 + budget.jacobian)
        room = budget.allows_descents and not budget.ending and spent < SHARE * budget.total
        return Priority.DOMINANT if ready and room and len(self._absent()) else Priority.NEVER

    def unfinished(self, budget: Budget) -> bool:
        return True

    def propose(self, budget: Budget) -> Task | None:
        archive, rows = self.archive, self._absent()[:TOGETHER]
        self.untried[rows], self.waves_left = False, 2 if len(rows) and len(archive.nodes) else 0
        if not self.waves_left:
            return None
        middle = archive.nodes[np.full(len(rows), archive.Z.max(axis=1).argmin())]
        middle.X[np.arange(len(rows)), self.variables[rows]] = self.values[rows]
        where_to = aims(middle.F, archive.frame.extent, LOOSE_TOL, blend=FAR_BLEND)
        return from_designs(middle.X, where_to)

    def take(self, points: Points, budget: Budget) -> Wave | None:
        self.waves_left -= 1
        if not self.waves_left:
            return None
        points, masks = points[np.isfinite(points.Y).all(axis=1)], directions(self.space.n_obj)
        outward = towards_ends(np.tile(masks, (len(points), 1)), *self.archive.frame)
        return from_points(points[np.repeat(np.arange(len(points)), len(masks))], outward)

    def watch(self, Y: Array) -> None:
        self.n_trials += len(Y)

    def _absent(self) -> Array:
        """The indices of the untried options that no node has."""
        present = (self.archive.nodes.X[:, self.variables] == self.values).any(axis=0)
        return np.flatnonzero(self.untried & ~present)
