"""The subproblem for many sparse constraints, solved without a guess by PIQP (interior point).

It takes only the diagonal of B, since the memory's dense rows would multiply its cost.
"""

from __future__ import annotations

import numpy as np
import piqp
from scipy.sparse import csc_matrix

from pymoo_apg.descent.active_set import Guess
from pymoo_apg.descent.jacobians import SparseJacobians
from pymoo_apg.descent.space import Array
from pymoo_apg.descent.subproblem import Step, Subproblem, violation

ACCURACY = 1e-10  # enough to tell which constraints bind
NEAR = 1e-6  # of the box: a constraint this near to its limit is as good as on it
ITERATIONS = 40  # it takes 10 to 20 where the constraints can hold


def solve_interior(
    problem: Subproblem, diagonal: Array, *, elastic: bool
) -> tuple[Step, Guess] | None:
    """One point's step, and what binds there. Unless `elastic`, every constraint must hold.

    The variables are δ, the value t of the max and, if `elastic`, the violation.
    """
    normals, counted = problem.normals, problem.offsets > -np.inf
    assert isinstance(normals, SparseJacobians)
    (m, n), n_top = normals.pattern.shape, int(counted.sum())
    row, column, entries = normals.pattern.row, normals.pattern.column, normals.entries[0]
    n_ieq, slopes, offsets = m - problem.n_eq, problem.slopes[counted], problem.offsets[counted]
    # In these units a typical variable has a slope near 1, and a step near 1 if nothing binds.
    slope = np.sqrt((slopes**2).mean(axis=1).max()) or 1.0
    worst, room = violation(problem.levels, problem.n_eq), (problem.upper - problem.lower).max()
    length = min(max(slope / np.median(diagonal), worst), room) or 1.0
    levels, equality = problem.levels / length, row >= n_ieq

    # The rows of the inequalities: the max, the constraints, and each elastic equality negated.
    top_row, top_column = np.nonzero(slopes)
    parts = [
        (slopes[top_row, top_column] / slope, top_row, top_column),
        (np.full(n_top, -1.0), np.arange(n_top), np.full(n_top, n)),
    ]
    ceiling, cost = [-offsets / (slope * length)], np.append(np.zeros(n), 1.0)
    lower, upper = (
        np.append(problem.lower / length, -np.inf),
        np.append(problem.upper / length, np.inf),
    )
    equalities, goals = None, None
    if elastic:
        count = m + problem.n_eq
        parts.append((entries, n_top + row, column))
        parts.append((-entries[equality], n_top + problem.n_eq + row[equality], column[equality]))
        parts.append((np.full(count, -1.0), n_top + np.arange(count), np.full(count, n + 1)))
        ceiling += [-levels, levels[n_ieq:]]
        cost = np.append(cost, problem.price / slope)
        lower, upper = np.append(lower, 0.0), np.append(upper, np.inf)
    else:
        parts.append((entries[~equality], n_top + row[~equality], column[~equality]))
        ceiling.append(-levels[:n_ieq])
        if problem.n_eq:
            places = (row[equality] - n_ieq, column[equality])
            equalities = csc_matrix((entries[equality], places), (problem.n_eq, n + 1))
            goals = -levels[n_ieq:]
    data, rows, columns = (np.concatenate(part) for part in zip(*parts, strict=True))
    size, limits = len(cost), np.concatenate(ceiling)
    pointers = np.minimum(np.arange(size + 1), n)

    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = ACCURACY
    settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = ACCURACY
    settings.max_iter = ITERATIONS
    solver.setup(
        csc_matrix((diagonal * (length / slope), np.arange(n), pointers), (size, size)),
        cost,
        equalities,
        goals,
        csc_matrix((data, (rows, columns)), (len(limits), size)),
        None,
        limits,
        lower,
        upper,
    )
    status, result = solver.solve(), solver.result
    # Far from feasible, any step that mends much of what it can will do.
    mends = elastic and worst > NEAR and result.x[-1] + result.info.primal_res < worst / length
    if status != piqp.PIQP_SOLVED and not mends:
        return None

    x, duals, weights = result.x[:n], result.z_u[n_top:], np.zeros(len(counted))
    weights[counted] = result.z_u[:n_top] / result.z_u[:n_top].sum()
    # Of a slack and its multiplier, one is all but zero.
    active = np.append(duals[:n_ieq] > result.s_u[n_top:][:n_ieq], np.ones(problem.n_eq, bool))
    low, high = result.z_bl[:n] > x - lower[:n], result.z_bu[:n] > upper[:n] - x
    high &= ~low
    paired = duals[n_ieq:m] - duals[m:] if elastic else result.y
    multipliers = np.append(duals[:n_ieq], paired) * slope * active
    direction = (x * length).clip(problem.lower, problem.upper)
    return Step(direction, weights, multipliers), Guess(active, low, high)
