"""The subproblem for many constraints, a point at a time, starting from its last active set."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.active_set import Guess, solve_from_guess
from pymoo_apg.descent.interior import NEAR, solve_interior
from pymoo_apg.descent.jacobians import SparseJacobians
from pymoo_apg.descent.limited import Memory
from pymoo_apg.descent.saddle import is_full, saddle_for
from pymoo_apg.descent.space import Array
from pymoo_apg.descent.subproblem import FEASIBILITY, Step, Subproblem, solve_dense, violation

# Far from feasible, a step mends the same share of every violation (Powell, 1978), which costs far
# less than to find the least violation.
SAFE_SHARE = 0.7  # of the share that each row could reach alone, since the rows share variables
LEAST_SHARE = 0.02  # with less within reach, the step lowers the largest violation instead
WIDE = 3  # variables for each dense constraint, from which a full B costs more than PIQP
# A floor on the diagonal of B, relative to its median or to the steepest slope. A linear variable's
# curvature tends to 0, and rows that share that variable would come to look parallel.
LEAST_CURVATURE = 1e-5


def solve_many_limited(problem: Subproblem, memory: Memory, binding: Array | None) -> Step:
    """One point's step with a limited memory. `binding` is a mask of constraints, if known."""
    normals = problem.normals
    assert isinstance(normals, SparseJacobians)
    full = is_full(normals.pattern) and len(memory.diagonal) < WIDE * len(problem.levels)
    steepest = np.abs(problem.slopes[problem.offsets > -np.inf]).max()
    if memory.diagonal.min() < LEAST_CURVATURE * steepest:
        memory = memory.stiffened(LEAST_CURVATURE * min(np.median(memory.diagonal), steepest))
    share = _share_within_reach(problem)
    if share >= LEAST_SHARE and (step := _mend(share, problem, memory, binding, full)):
        return step
    if full:
        return solve_many_dense(problem, memory.matrix(), binding)
    found = solve_interior(problem, memory.diagonal, elastic=True)
    return found[0] if found else Step.failed(problem)


def _mend(
    share: float, problem: Subproblem, memory: Memory, binding: Array | None, full: bool
) -> Step | None:
    """A step that mends this `share` of every violation, with multipliers within the price."""
    normals, n_ieq = problem.normals, len(problem.levels) - problem.n_eq
    assert isinstance(normals, SparseJacobians)
    levels = share * problem.levels
    levels[:n_ieq] = np.minimum(levels[:n_ieq], problem.levels[:n_ieq])
    problem = problem._replace(levels=levels)
    saddle = saddle_for(normals.pattern, normals.entries[0])
    active = levels > -NEAR if binding is None else binding
    guess = Guess(active, problem.lower == 0, problem.upper == 0)
    step = solve_from_guess(problem, memory, saddle, guess)
    if not (step or full) and (found := solve_interior(problem, memory.diagonal, elastic=False)):
        step = solve_from_guess(problem, memory, saddle, found[1]) or found[0]
    return step if step and np.abs(step.multipliers).sum() <= problem.price else None


def _share_within_reach(problem: Subproblem) -> float:
    """The share of every violation to mend: all, unless the bounds keep one row from holding."""
    normals, levels, n_eq = problem.normals, problem.levels, problem.n_eq
    assert isinstance(normals, SparseJacobians)
    if violation(levels, n_eq) <= NEAR:
        return 1.0
    ends = normals.entries * np.array([problem.lower, problem.upper])[:, normals.pattern.column]
    fall, rise = normals.row_sums(np.vstack([ends.min(axis=0), ends.max(axis=0)]))
    broken = levels > NEAR
    broken[len(levels) - n_eq :] |= levels[len(levels) - n_eq :] < -NEAR
    reach = (-np.where(levels > 0, fall, rise)[broken] / levels[broken]).min()
    return 1.0 if reach >= 1 else SAFE_SHARE * reach


def solve_many_dense(problem: Subproblem, B: Array, binding: Array | None) -> Step:
    """One point's step with a full B. Only the constraints that prove to matter are passed on."""
    normals, levels, n_eq = problem.normals, problem.levels, problem.n_eq
    assert isinstance(normals, SparseJacobians)
    A = saddle_for(normals.pattern, normals.entries[0]).A
    working = np.zeros(len(levels), dtype=bool) if binding is None else binding.copy()
    working[len(levels) - n_eq :] = True
    slopes, offsets, lower, upper, price = (
        part[None]
        for part in (problem.slopes, problem.offsets, problem.lower, problem.upper, problem.price)
    )
    values, limit = levels, -np.inf
    while True:
        left_out = np.flatnonzero(~working & (values > limit))
        # No more than there are variables can bind. Doubling keeps the rounds few.
        most = max(2 * len(B), int(working.sum()))
        if len(left_out) > most:
            left_out = left_out[np.argpartition(-values[left_out], most)[:most]]
        working[left_out] = True
        rows = np.flatnonzero(working)
        chosen = A[rows] if isinstance(A, np.ndarray) else A[rows].toarray()
        part = Subproblem(
            slopes, offsets, chosen[None], levels[None, rows], lower, upper, price, n_eq
        )
        *solution, solved = solve_dense(part, B[None])
        if not solved[0]:
            return Step.failed(problem)
        direction, weights, duals = (one[0] for one in solution)
        values = levels + A @ direction
        limit = float(violation(values[rows], n_eq)) + FEASIBILITY
        if not (values[~working] > limit).any():
            multipliers = np.zeros(len(levels))
            multipliers[rows] = duals
            return Step(direction, weights, multipliers)
