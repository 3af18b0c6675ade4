"""Finds the design that best meets a goal: by descents, and by a search where they may miss it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymoo_apg.choosing.model import STEPS_TO_PICK, Model
from pymoo_apg.choosing.searching import NEIGHBOURS, PARENTS, search_within
from pymoo_apg.choosing.window import Walls, Window
from pymoo_apg.descent.engine import Status
from pymoo_apg.descent.quiet import quietly
from pymoo_apg.descent.space import Array
from pymoo_apg.search.independent import IndependentSearch
from pymoo_apg.search.points import Points
from pymoo_apg.search.wave import SHORT_RADIUS, aims, from_designs, from_points, harvest

# The weight of the sum of the objectives, added to their max. It improves objectives that the goal
# leaves slack, and moves the answer only where a trade-off is steeper than 1 / BLEND.
BLEND = 1e-5
TOL = 1e-10  # of a descent, in extents; the design is accurate only to about sqrt(TOL)
SAME = 1e-7  # of the extent: points whose merits are this close are equally good
MOST_STARTS = 3  # descents for a goal: one for each piece of the front that may lie around it
SEARCH_BUDGET = 500  # evaluations, if no budget is given
LUCK = 3.0  # times the noise: how far below its true mean a known value may lie by chance


@dataclass(frozen=True)
class Goal:
    """To minimise the *level*, the largest ``weights * (F - target) / extent``, in the window.

    The values at or below a level form a box, whose upper tip is called its *corner*.
    """

    target: Array
    weights: Array  # the largest is 1
    extent: Array
    window: Window

    @classmethod
    def under(cls, limits: Array, extent: Array, window: Window) -> Goal:
        """The goal of being as far below the finite `limits` as possible, or least above them."""
        limited = np.isfinite(limits)
        return cls(np.where(limited, limits, 0.0), 1.0 * limited, extent, window)

    @property
    def scale(self) -> Array:
        return self.extent / np.where(self.weights > 0, self.weights, 1.0)

    def level(self, F: Array) -> Array:
        counted = self.weights > 0
        return ((F[:, counted] - self.target[counted]) / self.scale[counted]).max(axis=1)

    def merit(self, F: Array) -> Array:
        """The level plus `BLEND` times the scaled sum, as in descents; inf outside the window."""
        merit = self.level(F) + BLEND * ((F - F[:1]) / self.scale).sum(axis=1)
        return np.where(self.window.holds(F), merit, np.inf)

    def excess(self, F: Array, best: Array) -> Array:
        """How far each objective lies above the corner at the level of `best`, in extents."""
        corner = np.where(self.weights > 0, self.target + self.level(best) * self.scale, np.inf)
        return (F - np.minimum(corner, self.window.upper)) / self.extent


def descend_to(model: Model, goal: Goal, known: Points) -> Points:
    """`known` plus the end points of a few descents. Some known point must be in the window."""
    pool, tried = known, np.zeros(len(known), dtype=bool)
    for _ in range(MOST_STARTS if model.descends else 0):
        best = _best(goal, pool)
        excess = goal.excess(known.F, best.F)
        # The front may be in pieces: try the nearest point on each side of the corner.
        side = excess.argmax(axis=1)
        distance = np.where(np.isin(side, side[tried]), np.inf, excess.max(axis=1))
        if not tried.any():
            distance = goal.merit(known.F)
        if _at_corner(goal, best) or distance.min() == np.inf:
            break
        tried[start := distance.argmin()] = True
        pool += _descend(model, goal, known.X[[start]])
    return pool


@quietly
def improve(model: Model, goal: Goal, known: Points) -> Points:
    """The best design found, as a table of one row. Some of the `known` must be in the window."""
    pool = known if model.random else descend_to(model, goal, known)
    best = _best(goal, pool)
    # On a plateau a descent converges where it starts. An APG run would have reported plateaus.
    # After another algorithm's run, the only sign is that the descent did not move.
    unmoved = not model.diagnosed and (known.X == best.X).all(axis=1).any()
    doubtful = best.status[0] != Status.CONVERGED or (unmoved and not _at_corner(goal, best))
    if (model.rough or doubtful) and model.left >= 1:
        budget = SEARCH_BUDGET if model.left == np.inf else model.left
        reserve = STEPS_TO_PICK * (1 + model.oracle.jacobian_cost) * model.descends
        around = _around(goal, pool, model.noise[: model.space.n_obj])
        with model.at_most(budget - min(reserve, budget / 2)):
            searched = search_within(model, around, pool, goal.extent, PARENTS)
        if model.random:  # the luckiest single draw would win, so prefer the search's means
            alone = model.lucky and goal.window.holds(searched.F).any()
            return _best(goal, searched if alone else known + searched)
        pool += searched + model.feasible()
        if model.descends and ((found := _best(goal, pool)).X != best.X).any():
            pool += _descend(model, goal, found.X)
    if _best(goal, pool).status[0] != Status.CONVERGED:
        pool += model.feasible()
    return _best(goal, pool)


def _around(goal: Goal, pool: Points, noise: Array) -> Window:
    """A window around the points nearest to the goal, widened by the noise."""
    nearest = np.argsort(goal.excess(pool.F, _best(goal, pool).F).max(axis=1), kind="stable")
    F = pool.F[nearest[: NEIGHBOURS * len(noise)]]
    upper = F.max(axis=0) + LUCK * noise
    return Window(goal.window.lower, np.where(np.ptp(F, axis=0) > 0, upper, np.inf))


def _best(goal: Goal, points: Points) -> Points:
    """The point of least merit. Ties go to one that converged, then to one that has prices."""
    merit = goal.merit(points.F)
    standing = np.isfinite(points.stationarity).astype(int) + (points.status == Status.CONVERGED)
    return points[np.lexsort([merit, -standing, merit > merit.min() + SAME])[:1]]


def _at_corner(goal: Goal, best: Points) -> bool:
    """Whether `best` has converged at its corner, so only a point that dominates it is better."""
    excess = goal.excess(best.F, best.F)
    return best.status[0] == Status.CONVERGED and bool((excess[excess > -np.inf] > -SAME).all())


def _descend(model: Model, goal: Goal, X: Array) -> Points:
    """Where a descent from the one design in `X` ends, if that is feasible and in the window."""
    walls = Walls(goal.window, model.space, goal.extent)
    target = np.where(goal.weights > 0, goal.target, np.inf)[None]
    where_to = aims(target, goal.scale, TOL, blend=BLEND, slack=0.0, radius=SHORT_RADIUS)
    same = model.descended[(model.descended.X == X).all(axis=1)][:1]
    wave = from_points(same, where_to) if len(same) else from_designs(model.starts(X), where_to)
    search = IndependentSearch(walls.space, X, model.constants, TOL)
    search.descents = descents = wave.launch(walls.space, model.constants, None, np.inf)
    search.max_trials = np.inf
    model.run(search, walls)
    descents.status[descents.running] = Status.STEP_LIMIT
    points = harvest(descents, goal.extent, model.tol)
    return walls.inner_points(points[walls.space.feasible(points.Y)])
