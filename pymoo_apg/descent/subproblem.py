"""Steps 1 and 2 of the default as one problem, solved with a dense curvature matrix.

For each point, δ minimises

    maxⱼ (slopesⱼ·δ + offsetsⱼ) + ½ δᵀBδ + price · violation(δ)    for lower ≤ δ ≤ upper,

where violation(δ) is the largest amount by which a linearised constraint is broken. The price
is so high that the constraints hold whenever they reasonably can. The multipliers of the max
are the weights α. The solver gets the max as one more variable t, which no term may exceed.
"""

from __future__ import annotations

from typing import NamedTuple

import daqp
import numpy as np

from pymoo_apg.descent.jacobians import Jacobians
from pymoo_apg.descent.space import Array

UNBOUNDED = 1e30  # daqp's infinity
# daqp needs curvature in every variable, so t gets a little. It changes δ as an error of at most
# this fraction in B would.
T_CURVATURE = 1e-4
# The problem is divided by the most that t can fall. If that is tiny, the rows get so long that
# rounding exceeds FEASIBILITY, and daqp cycles or finds no solution. So it has two floors:
LEAST_SWING = 1e-2  # of the range of t within the bounds, for when they block its fall
LEAST_FALL = 1e-6  # of the curvature, for when the slopes vanish
# Far below the margin kept from a constraint, and just above rounding.
FEASIBILITY = 1e-13
# daqp's test for dependent rows. Its default takes rows of a stiff problem for parallel.
SINGULARITY = 1e-14


class Subproblem(NamedTuple):
    """One subproblem for each point. The last `n_eq` constraints are equalities."""

    slopes: Array  # (points, n_obj, n_var)
    offsets: Array  # (points, n_obj): at most 0, and -inf for an objective that does not count
    normals: Jacobians  # (points, n_constr, n_var): of unit length, or zero
    levels: Array  # (points, n_constr): the constraints are levels + normals·δ ≤ 0, or = 0
    lower: Array  # (points, n_var)
    upper: Array  # (points, n_var)
    price: Array  # (points,): the cost of a unit of violation
    n_eq: int

    def of_point(self, i: int) -> Subproblem:
        """The subproblem of one point, without the first axis. Sparse normals keep theirs."""
        normals = self.normals[i if isinstance(self.normals, np.ndarray) else slice(i, i + 1)]
        levels, lower, upper, price = self.levels[i], self.lower[i], self.upper[i], self.price[i]
        return Subproblem(
            self.slopes[i], self.offsets[i], normals, levels, lower, upper, price, self.n_eq
        )


class Step(NamedTuple):
    """The solution of one point's subproblem."""

    direction: Array
    weights: Array
    multipliers: Array

    @classmethod
    def failed(cls, problem: Subproblem) -> Step:
        zeros = np.zeros_like(problem.offsets), np.zeros_like(problem.levels)
        return cls(np.full_like(problem.lower, np.nan), *zeros)


class Solution(NamedTuple):
    """A `Step` for each point. Where it is not `solved`, the direction is 0."""

    direction: Array  # (points, n_var)
    weights: Array  # (points, n_obj)
    multipliers: Array  # (points, n_constr)
    solved: Array  # (points,)

    @classmethod
    def of_steps(cls, steps: list[Step]) -> Solution:
        direction, weights, multipliers = (np.array(part) for part in zip(*steps, strict=True))
        solved = np.isfinite(direction).all(axis=1)
        direction[~solved] = 0.0
        return cls(direction, weights, multipliers, solved)


def violation(levels: Array, n_eq: int) -> Array:
    """The largest amount by which a constraint is broken, for each row of `levels`."""
    worst = levels.max(axis=-1, initial=0.0)
    return np.maximum(worst, -levels[..., -n_eq:].min(axis=-1)) if n_eq else worst


def solve_dense(problem: Subproblem, B: Array) -> Solution:
    """Solve each subproblem with its matrix in `B`, (points, n_var, n_var)."""
    count, n_obj, n_var = problem.slopes.shape
    n_constr = problem.levels.shape[1]

    # The most that t can fall. Dividing by it makes the problem free of units.
    leading = problem.slopes * (problem.offsets == 0)[:, :, None]
    reach = np.maximum(-leading * problem.lower[:, None], -leading * problem.upper[:, None])
    widths = problem.upper - problem.lower
    reach += LEAST_SWING * np.abs(leading) * widths[:, None]
    stiffness = B.diagonal(axis1=1, axis2=2).min(axis=1) * widths.max(axis=1)
    size = np.maximum(reach.sum(axis=2).max(axis=1), LEAST_FALL * stiffness)
    if n_constr:  # mending a constraint may also raise t
        steepest = (
            np.abs(problem.slopes)
            .sum(axis=2)
            .max(axis=1, where=problem.offsets > -np.inf, initial=0.0)
        )
        size += steepest * np.minimum(violation(problem.levels, problem.n_eq), 1.0)
    size[size == 0] = 1.0

    # The variables are δ and t.
    H = np.zeros((count, n_var + 1, n_var + 1))
    H[:, :-1, :-1] = B / size[:, None, None]
    H[:, -1, -1] = T_CURVATURE
    cost = np.append(np.zeros(n_var), 1.0)
    A = np.zeros((count, n_obj + n_constr, n_var + 1))
    A[:, :n_obj, :-1], A[:, :n_obj, -1] = problem.slopes / size[:, None, None], -1.0
    A[:, n_obj:, :-1] = problem.normals
    ceiling = np.minimum(-problem.offsets / size[:, None], UNBOUNDED)
    upper = np.hstack([problem.upper, ceiling, -problem.levels])
    lower = np.full_like(upper, -UNBOUNDED)
    lower[:, :n_var] = problem.lower
    if problem.n_eq:
        lower[:, -problem.n_eq :] = upper[:, -problem.n_eq :]

    x, duals = np.zeros((count, n_var + 1)), np.zeros_like(upper)
    solved = np.zeros(count, dtype=bool)
    for i in range(count):
        x[i], duals[i], solved[i] = _solve(H[i], cost, A[i], upper[i], lower[i])
    duals = duals[:, n_var:]

    if n_constr:
        price = problem.price / size
        for i in np.flatnonzero(~solved | (np.abs(duals[:, n_obj:]).sum(axis=1) > price)).tolist():
            x[i], duals[i], solved[i] = _solve_elastic(
                H[i], A[i], upper[i], lower[i], n_obj, problem.n_eq, price[i]
            )

    total = duals[:, :n_obj].sum(axis=1)
    solved &= (total > 0) & np.isfinite(x).all(axis=1)
    duals = np.where(solved[:, None], duals, 0.0) / np.where(solved, total, 1.0)[:, None]
    direction = np.where(solved[:, None], x[:, :-1], 0.0).clip(problem.lower, problem.upper)
    return Solution(direction, duals[:, :n_obj], duals[:, n_obj:] * size[:, None], solved)


def _solve(
    H: Array, cost: Array, A: Array, upper: Array, lower: Array
) -> tuple[Array, Array, bool]:
    x, _, flag, info = daqp.solve(
        H, cost, A, upper, lower, primal_tol=FEASIBILITY, sing_tol=SINGULARITY
    )
    return x, info["lam"], flag == 1


def _solve_elastic(
    H: Array, A: Array, upper: Array, lower: Array, n_obj: int, n_eq: int, price: float
) -> tuple[Array, Array, bool]:
    """Solve with one more variable, the violation, when the constraints cannot all hold."""
    n_var, n_rows = len(H) - 1, len(A)
    mirrored = slice(n_rows - n_eq, n_rows)  # an equality becomes two inequalities
    rows = np.vstack([A, -A[mirrored]])
    ceiling = np.concatenate([upper[n_var:], -upper[n_var:][mirrored]])
    rows = np.column_stack([rows, np.where(np.arange(len(rows)) < n_obj, 0.0, -1.0)])
    worst = max(-ceiling[n_obj:].min(), 1.0)
    wider = np.pad(H, (0, 1))
    wider[-1, -1] = T_CURVATURE * price / worst
    x, duals, solved = _solve(
        wider,
        np.concatenate([np.zeros(n_var), [1.0, price]]),
        rows,
        np.concatenate([upper[:n_var], [UNBOUNDED, UNBOUNDED], ceiling]),
        np.concatenate([lower[:n_var], [-UNBOUNDED, 0.0], np.full(len(rows), -UNBOUNDED)]),
    )
    duals = duals[n_var + 2 :].copy()
    duals[mirrored] -= duals[n_rows:]
    return x[:-1], duals[:n_rows], solved
