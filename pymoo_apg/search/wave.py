"""A wave is a group of descents that start together."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pymoo_apg.descent.aimed import AimedRule, StepConstants
from pymoo_apg.descent.engine import Descents, Status
from pymoo_apg.descent.jacobians import DENSE_LIMIT
from pymoo_apg.descent.merit import Aims
from pymoo_apg.descent.quadratic import PooledQuadratic
from pymoo_apg.descent.space import CHOICE, Array, Space, dot
from pymoo_apg.search.geometry import EDGE_BLEND
from pymoo_apg.search.points import Points

FIRST_RADIUS = 0.1  # of the box: a longer first step is likely to leave the start's basin
SHORT_RADIUS = 0.01  # for a start that is thought to be in a good basin
# A descent from far away also gives this weight to the objectives that it does not aim at.
# With less, it stops where its own objective is least while the others could still fall.
FAR_BLEND = 0.05
LOOSE_TOL = 1e-4  # of a loose descent, which need only tell one basin from another
# A quasi-Newton descent needs a few steps for each direction of curvature that it must learn.
BASE_TRIALS, TRIALS_PER_VARIABLE = 50, 8
FEWEST_TRIALS = 4  # enough for most descents that start between two nodes
# Times `tol`: a stalled descent with a smaller predicted fall counts as converged, since that
# prediction is only good to an order of magnitude.
NEAR_ENOUGH = 10.0

Parents = list[tuple[Array, float, float]]  # curvature, share, and a factor for the new scale


@dataclass(frozen=True)
class Wave:
    """Starts, their aims, and for each the finished descents whose curvature it inherits."""

    X: Array
    aims: Aims
    parents: list[Parents]
    n_trials: Array  # the trial points that each has used in earlier waves
    hurried: bool = False  # it ends without waiting for its last few descents

    @classmethod
    def new(cls, X: Array, where_to: Aims, parents: list[Parents]) -> Wave:
        return cls(X, where_to, parents, np.zeros(len(X), dtype=int))

    def in_a_hurry(self) -> Wave:
        return replace(self, hurried=True)

    def only(self, mask: Array) -> Wave:
        parents = [self.parents[row] for row in np.flatnonzero(mask)]
        return Wave(self.X[mask], self.aims.only(mask), parents, self.n_trials[mask], self.hurried)

    def __len__(self) -> int:
        return len(self.X)

    def launch(
        self,
        space: Space,
        constants: StepConstants,
        pool: PooledQuadratic | None,
        affordable: float,
    ) -> Descents:
        """Begin the descents. The budget has about `affordable` trial points for each."""
        rule = AimedRule(constants, space, self.aims, pool)
        for row, parents in enumerate(self.parents):
            if parents:
                rule.curvature.adopt(row, parents)
        trials: float = BASE_TRIALS + TRIALS_PER_VARIABLE * min(space.n_var, DENSE_LIMIT)
        trials = min(trials, max(affordable, FEWEST_TRIALS))
        descents = Descents(space, rule, space.snap(self.X), trials)
        descents.n_trials += self.n_trials
        return descents


def aims(
    target: Array,
    scale: Array,
    tol: Array | float,
    *,
    blend: Array | float = EDGE_BLEND,
    slack: Array | float = np.inf,
    radius: Array | float = FIRST_RADIUS,
) -> Aims:
    """Aims at `target`, (points, n_obj). The default slack lets all objectives fall alike."""
    each = (np.full(len(target), value, dtype=float) for value in (blend, slack, tol, radius))
    return Aims(target, np.broadcast_to(scale, target.shape), *each)


def from_designs(X: Array, where_to: Aims) -> Wave:
    return Wave.new(X, where_to, [[] for _ in X])


def from_points(points: Points, where_to: Aims, X: Array | None = None) -> Wave:
    """Start with the curvature of `points`, at their designs or at `X`."""
    parents = _inherited(where_to, (points, np.ones(len(points))))
    return Wave.new(points.X if X is None else X, where_to, parents)


def between(space: Space, first: Points, second: Points, fraction: Array, where_to: Aims) -> Wave:
    """Start on the line from each `first` design to its `second`, with their curvature."""
    share, along = fraction.clip(0, 1), fraction[:, None]
    along = np.where(space.kind == CHOICE, along > 0.5, along)  # nothing lies between two options
    parents = _inherited(where_to, (first, 1 - share), (second, share))
    return Wave.new(first.X + along * (second.X - first.X), where_to, parents)


def joined(waves: list[Wave]) -> Wave:
    X = np.vstack([wave.X for wave in waves])
    where_to = Aims(*map(np.concatenate, zip(*(wave.aims for wave in waves), strict=True)))
    parents = [own for wave in waves for own in wave.parents]
    return Wave(X, where_to, parents, np.concatenate([wave.n_trials for wave in waves]))


def _inherited(where_to: Aims, *sources: tuple[Points, Array]) -> list[Parents]:
    """For each aim, the curvature of its row in each source, with that row's share."""
    parents: list[Parents] = [[] for _ in where_to.target]
    for points, shares in sources:
        factors = 1 / dot(points.weights, where_to.scale)
        for row, model in enumerate(points.models):
            if model is not None and shares[row] > 0:
                parents[row].append((model, shares[row], factors[row]))
    return parents


def interpolate(table: Array, first: Array, second: Array, fraction: Array) -> Array:
    return table[first] + fraction[:, None] * (table[second] - table[first])


def harvest(descents: Descents, scale: Array, tol: float) -> Points:
    """Where the descents stand, with the curvature that they have learnt.

    Each had its own scale and tolerance. The points are judged by the front's `scale` and `tol`.
    """
    points, rule = Points.reached(descents), descents.rule
    assert isinstance(rule, AimedRule)
    weights = rule.multipliers[:, : descents.space.n_obj]
    measured = np.isfinite(points.stationarity)
    points.stationarity[measured] /= weights[measured] @ scale
    near = (points.stationarity <= NEAR_ENOUGH * tol) & (points.status == Status.STALLED)
    points.status[near] = Status.CONVERGED
    for row in np.flatnonzero(~rule.curvature.cold & measured).tolist():
        points.models[row] = rule.curvature.model(row) / weights[row].sum()
    return points
