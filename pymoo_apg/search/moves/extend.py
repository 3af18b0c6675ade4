"""Looks for further pieces of the front, on lines through its ends and beside its gaps."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from pymoo_apg.descent.space import Array
from pymoo_apg.search.geometry import extremes
from pymoo_apg.search.lines import grid, on_lines
from pymoo_apg.search.moves.move import Budget, Context, Move, Priority, Task
from pymoo_apg.search.points import Points

LINE_POINTS = 8  # few, since the grid shifts from line to line
LINES = 3  # through each point
GAP = 3.0  # times the usual distance between neighbours
MOST_POINTS = 8  # in a turn, however many gaps there are
BLIND = 0.25  # a weight shared evenly among the variables, beside 1 shared by how much they change
FOUND = 0.03  # of the extent: a new sample this far from the others is a new piece


class Extension(Move):
    """Evaluates grids on lines, each along one variable, until a turn finds no new piece.

    It prefers the variables that change along the front, since other pieces mostly lie along those.
    """

    thrifty = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.promising = True  # it has not looked yet, or its last turn found a new piece
        self.before = self.archive.samples.F
        self.bases = self.before  # the values of the points that lines have gone through

    def priority(self, budget: Budget) -> float:
        """Never with only discrete variables: breeding from the ends does the same for less."""
        if not len(self.archive.samples) or len(self.space.varying) == len(self.space.discrete):
            return Priority.NEVER
        return Priority.CALLED_FOR if self.unfinished(budget) else Priority.IDLE

    def cost(self, budget: Budget) -> float:
        if budget.plan.sketching:
            return self.round_size(budget)
        return LINE_POINTS * LINES * (self.space.n_obj + 1)

    def streams(self, budget: Budget) -> bool:
        return budget.plan.sketching

    def unfinished(self, budget: Budget) -> bool:
        return self.promising and not self.diagnosis.rough

    def propose(self, budget: Budget) -> Task | None:
        archive, space, rng = self.archive, self.space, self.rng
        points = archive.front_so_far(self.diagnosis.rough or len(archive.nodes) < 2)
        self.before = archive.samples.F
        bases = np.repeat(self._edges(archive.frame.scaled(points.F)), LINES)
        self.bases = np.vstack([self.bases, points.F[bases[::LINES]]])
        varying = space.varying
        travel = (np.ptp(points.X[:, varying], axis=0) / space.unit[varying]) ** 2
        chance = (travel / travel.sum() if travel.any() else 0.0) + BLIND / len(varying)
        chance = np.broadcast_to(chance, len(varying))
        variables = rng.choice(varying, len(bases), p=chance / chance.sum())
        X = points.X[bases]
        along = grid(space, X, variables, LINE_POINTS, rng)
        X = np.unique(on_lines(space, X, variables, along), axis=0)
        if budget.plan.sketching:  # a few at a time: the sketch follows up each that is good
            X = rng.permutation(X[[not self.atlas.find(x) for x in X]])[: self.round_size(budget)]
        return X

    def take(self, points: Points, budget: Budget) -> Task | None:
        archive = self.archive
        if budget.plan.sketching:  # so few designs settle nothing
            return None
        samples = archive.focused(archive.samples)  # elsewhere they are too sparse to judge by
        old, new = archive.frame.scaled(self.before), archive.frame.scaled(samples.F)
        tree = cKDTree(old)
        usual = np.median(tree.query(old, k=[2])[0]) if len(old) > 1 else 0.0
        self.promising = bool(tree.query(new)[0].max() > max(FOUND, GAP * usual))
        return None

    def look_at_gaps(self) -> None:
        """Take a front that has settled. It may have gaps that came after the last turn."""
        frame, nodes = self.archive.frame, self.archive.nodes
        if len(self.bases) and len(edges := _beside_gaps(Z := frame.scaled(nodes.F))):
            self.promising |= bool(
                cKDTree(frame.scaled(self.bases)).query(Z[edges])[0].max() > FOUND
            )

    def _edges(self, Z: Array) -> Array:
        """The rows at the ends and beside the gaps; and one more at random."""
        rows = [extremes(Z), self.rng.integers(len(Z), size=1), _beside_gaps(Z)]
        return self.rng.permutation(np.unique(np.concatenate(rows)))[:MOST_POINTS]


def _beside_gaps(Z: Array) -> Array:
    """The rows on both sides of each gap in a curve. For a surface there are none."""
    if Z.shape[1] != 2 or len(Z) < 3:
        return np.empty(0, dtype=int)
    order = np.argsort(Z[:, 0])
    lengths = np.linalg.norm(np.diff(Z[order], axis=0), axis=1)
    gaps = np.flatnonzero(lengths > max(FOUND, GAP * np.quantile(lengths, 0.75)))
    return np.append(order[gaps], order[gaps + 1])
