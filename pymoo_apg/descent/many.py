"""The subproblem for many constraints, a point at a time, from what bound at its last solution."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.active_set import Guess, solve_from_guess
from pymoo_apg.descent.interior import solve_interior
from pymoo_apg.descent.jacobians import SparseJacobians
from pymoo_apg.descent.limited import Memory
from pymoo_apg.descent.saddle import is_full, saddle_for
from pymoo_apg.descent.space import Array
from pymoo_apg.descent.subproblem import FEASIBILITY, Step, Subproblem, solve_dense, violation

NEAR = 1e-6  # of the box: with nothing else to go by, a constraint this near is taken to bind
WIDE = 3  # variables for each dense constraint, from which a full B costs more than PIQP
# Of the usual curvature and of the steepest slope. The curvature learnt for a linear variable falls
# without end, and rows that share such a variable would come to look parallel.
LEAST_CURVATURE = 1e-5


def solve_many_limited(problem: Subproblem, memory: Memory, binding: Array | None) -> Step:
    """One point's step with a limited memory. `binding` is a mask of constraints, if known."""
    normals = problem.normals
    assert isinstance(normals, SparseJacobians)
    saddle = saddle_for(normals.pattern, normals.entries[0])
    steepest = np.abs(problem.slopes[problem.offsets > -np.inf]).max()
    if memory.diagonal.min() < LEAST_CURVATURE * steepest:
        memory = memory.stiffened(LEAST_CURVATURE * min(np.median(memory.diagonal), steepest))
    active = problem.levels > -NEAR if binding is None else binding
    guess = Guess(active, problem.lower == 0, problem.upper == 0)
    step = solve_from_guess(problem, memory, saddle, guess)
    if step is not None and np.abs(step.multipliers).sum() <= problem.price:
        return step
    if is_full(normals.pattern) and len(memory.diagonal) < WIDE * len(problem.levels):
        return solve_many_dense(problem, memory.matrix(), binding)
    rough, found = solve_interior(problem, memory.diagonal)
    exact = None if found is None else solve_from_guess(problem, memory, saddle, found)
    return exact or rough or Step.failed(problem)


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
