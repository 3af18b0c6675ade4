"""Descents from each option of a choice, which may decide what the real variables should be."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.space import CHOICE, Array
from pymoo_apg.search.moves.move import Budget, Context, Move, Priority, Task
from pymoo_apg.search.points import Points
from pymoo_apg.search.stages.ends import directions
from pymoo_apg.search.wave import FAR_BLEND, LOOSE_TOL, Wave, aims, from_designs, from_points

FEW_VALUES = 4  # an integer with no more is likely to stand for a choice
SHARE = 0.25  # of the budget: no further turn begins beyond it
TOGETHER = 4  # options in a turn


class Options(Move):
    """Gives every option that no node has a descent from the middle of the front, and then one
    towards each end. Polishing takes up those that end ahead.

    Merely trying an option shows little, since the real variables are tuned to another.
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
        order = self.rng.permutation(len(options))
        self.untried = sorted((options[k] for k in order), key=lambda one: not choice[one[0]])
        self.at_ends = False  # the wave under way is the second of its turn

    def priority(self, budget: Budget) -> float:
        """It goes early, or the front would be placed with care before it is known."""
        ready = self.untried and len(self.archive.nodes) and not self.diagnosis.random
        spent = self.n_trials * (1 + budget.jacobian)
        room = budget.allows_descents and not budget.ending and spent < SHARE * budget.total
        return Priority.DOMINANT if ready and room else Priority.NEVER

    def unfinished(self) -> bool:
        return True

    def propose(self, budget: Budget) -> Task | None:
        archive, nodes = self.archive, self.archive.nodes
        absent = [(k, value) for k, value in self.untried if value not in nodes.X[:, k]]
        if not (options := absent[:TOGETHER]):
            return None
        self.untried = [one for one in self.untried if one not in options]
        middle = nodes[np.full(len(options), archive.Z.max(axis=1).argmin())]
        X, (variables, values) = middle.X.copy(), zip(*options, strict=True)
        X[np.arange(len(X)), variables], self.at_ends = values, False
        return from_designs(X, aims(middle.F, archive.frame.extent, LOOSE_TOL, blend=FAR_BLEND))

    def take(self, points: Points, budget: Budget) -> Wave | None:
        if self.at_ends:
            return None
        self.at_ends, (ideal, extent) = True, self.archive.frame
        points, masks = points[np.isfinite(points.Y).all(axis=1)], directions(self.space.n_obj)
        target = np.where(np.tile(masks, (len(points), 1)), ideal, np.inf)
        points = points[np.repeat(np.arange(len(points)), len(masks))]
        return from_points(points, aims(target, extent, LOOSE_TOL, blend=FAR_BLEND, slack=1.0))

    def watch(self, Y: Array) -> None:
        self.n_trials += len(Y)
