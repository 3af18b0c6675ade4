"""One step of a descent that has no past of its own: it learns from the evaluations nearby."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymoo_apg.descent import jacobians
from pymoo_apg.descent.curvature import Curvature, guessed_stiffness, new_curvature
from pymoo_apg.descent.jacobians import Jacobians, along, weighted
from pymoo_apg.descent.merit import Aims, Merit
from pymoo_apg.descent.space import Array, Space, dot
from pymoo_apg.descent.subproblem import Solution, Subproblem, violation

ONLY = np.zeros(1, dtype=int)  # the row of the one descent, for the parts that serve many
RIDGE = 1e-3  # keeps a step from being written as a huge difference of nearly parallel ones
# A step aims inside each inequality by these shares of the bend that is expected along it, and of
# the bend that is usual for its length. A design just outside would count for nothing.
CAUTION, DOUBT = 0.6, 0.02
MOST_BEND = 0.3  # of a constraint's steepest change over the step: more is no quadratic
MOST_SOLVES, SETTLED = 12, 1.3  # a step is solved again while its multipliers grow by this factor
MENDED = 0.1  # of a step's length: a violation this small is left only by the margins


class Sloped(NamedTuple):
    """Designs with their values and Jacobians. Slopes are in units of the box."""

    X: Array
    Y: Array
    J: Jacobians

    def mix(self, shares: Array, unit: Array) -> Sloped:
        """The design between two, with estimates that are exact for quadratics (Hermite's)."""
        x, y = shares @ self.X, shares @ self.Y
        tangents = self.Y + along(self.J, (x - self.X) / unit) - y
        # One slope may be nearly infinite, so the other sets a limit. For a quadratic they agree.
        least = 2 * (shares[:, None] * np.abs(tangents)).min(axis=0)
        y = y + 0.5 * (shares @ tangents).clip(-least, least)
        return Sloped(x[None], y[None], jacobians.mixed(self.J, shares))


class Leap(NamedTuple):
    """A step from a base, and what is expected of it."""

    x: Array  # where it ends
    length: float  # of its longest part, in units of the box
    F: Array  # the objectives at the base
    change: Array  # of the objectives
    fall: float  # of the merit
    feasible: bool  # it can meet the linearised constraints
    multipliers: Array  # of F, G and H, in their own units
    merit: Merit
    base: Array  # the values there

    def success(self, y: Array) -> float:
        """The fall of the merit that the values `y` show, as a share of the expected one."""
        fall = -self.merit.change(ONLY, y[None] - self.base)[0]
        return float(fall / self.fall) if np.isfinite(y).all() and self.fall > 0 else -np.inf


def leap(base: Sloped, near: Sloped, aim: Aims, space: Space) -> Leap | None:
    """The step from the one design in `base`, with the curvature that the `near` ones show.

    They come in order of distance. Returns None if the subproblem cannot be solved.
    """
    merit, curvature, n_obj = Merit(space, aim), new_curvature(1, space.n_var), space.n_obj
    problem = merit.linearise(ONLY, *base, aim.radius)
    curvature.guess(ONLY, guessed_stiffness(problem, aim.radius))
    solution, S = curvature.solve(ONLY, problem), (near.X - base.X) / space.unit
    # The curvatures count by their multipliers, which in turn depend on B.
    for _ in range(MOST_SOLVES if len(S) else 0):
        multipliers, before = merit.multipliers(ONLY, solution), np.abs(solution.multipliers).sum()
        changes = weighted(near.J, multipliers.repeat(len(S), 0)) - weighted(base.J, multipliers)
        changes[(S == 0) & ((space.lower == base.X) | (space.upper == base.X))] = 0.0
        _learn(curvature, S, changes)
        solution = curvature.solve(ONLY, problem)
        if not SETTLED * before < np.abs(solution.multipliers).sum() < problem.price[0] / 2:
            break
    if not solution.solved[0]:
        return None

    step, multipliers = solution.direction, merit.multipliers(ONLY, solution)[0]
    bend = 0.5 * dot(step, curvature.times(ONLY, step))[0]
    fall = -(problem.offsets + along(problem.slopes, step)).max() - bend
    # B is that of the weighted sum, so each objective is taken to bend by its weight.
    weights = multipliers[:n_obj] * aim.scale[0]
    change = along(base.J, step)[0, :n_obj] + bend * aim.scale[0] * weights / (weights @ weights)
    feasible = True
    if space.n_values > n_obj:
        fall += merit.weigh_violation(ONLY, problem, solution)[0]
        left = violation(problem.levels + along(problem.normals, step), space.n_eq)[0]
        feasible = bool(left <= MENDED * np.abs(step).max())
        if len(S):
            step = _kept_inside(solution, problem, merit, curvature, base, near.J, S)
    x, length = space.snap(base.X + step * space.unit)[0], float(np.abs(step).max())
    return Leap(x, length, base.Y[0, :n_obj], change, fall, feasible, multipliers, merit, base.Y)


def _learn(curvature: Curvature, S: Array, changes: Array) -> None:
    """Give B the usual size of the curvature, and then each pair. The nearest has the last word."""
    if (convex := dot(S, changes) > 0).any():
        # The geometric mean of Barzilai and Borwein's two estimates.
        sizes = np.sqrt(dot(changes, changes) / dot(S, S))
        curvature.guess(ONLY, np.median(sizes[convex], keepdims=True))
        curvature.cold[ONLY] = False
    for step, change in zip(S[::-1], changes[::-1], strict=True):
        curvature.learn(ONLY, step[None], change[None])


def _kept_inside(
    solution: Solution,
    problem: Subproblem,
    merit: Merit,
    curvature: Curvature,
    base: Sloped,
    J: Jacobians,
    S: Array,
) -> Array:
    """The step, corrected for the way that the constraints are expected to bend along it."""
    space, step = merit.space, solution.direction
    bend, usual = _bends(base.J, J, S, step[0])
    G, constraints = space.columns["G"], slice(space.n_obj, None)
    bend[G] += CAUTION * np.abs(bend[G]) + DOUBT * usual[G]
    most = np.zeros(space.n_values)
    most[constraints] = MOST_BEND * np.linalg.norm(step) * np.nan_to_num(merit.norms[0], posinf=0.0)
    change = along(base.J, step) + bend.clip(-most, most)
    again = curvature.solve(ONLY, merit.corrected(ONLY, step, change))
    consistent = 2 * np.abs(again.multipliers).sum() < problem.price[0]
    return again.direction if again.solved[0] and consistent else step


def _bends(at_base: Jacobians, J: Jacobians, S: Array, step: Array) -> tuple[Array, Array]:
    """For each value, ½ δᵀHδ along the `step`, and its usual size for a step of that length.

    `J` are the Jacobians at the ends of the steps `S`. They show H for the part of `step` that is a
    sum of those. For the rest, H is taken to be as it is along most of them.
    """
    gram, count = S @ S.T, len(S)
    squares = gram.diagonal()
    ridge = RIDGE * squares * (1 + squares / max(squares[0], step @ step))  # far ones count less
    parts = np.linalg.solve(gram + np.diag(ridge), S @ step)
    rest = step - parts @ S
    turn = jacobians.mixed(jacobians.joined([J, at_base]), np.append(parts, -parts.sum()))
    seen = (along(J, S) - along(at_base[np.zeros(count, dtype=int)], S)) / squares[:, None]
    bend = along(turn, (step + rest)[None])[0] + np.median(seen, axis=0) * (rest @ rest)
    return 0.5 * bend, 0.5 * np.abs(seen).mean(axis=0) * (step @ step)
