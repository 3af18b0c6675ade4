"""The subproblem for many variables and constraints, solved from a guess of which of them bind.

This is the primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002): solve with the
guess as equalities, then add what is broken and drop what has a multiplier of the wrong sign. From
the last step's active set it takes a round or two, and is exact. From a poor guess it may fail.
"""

from __future__ import annotations

from typing import NamedTuple

import daqp
import numpy as np

from pymoo_apg.descent.limited import Memory
from pymoo_apg.descent.saddle import Saddle
from pymoo_apg.descent.space import Array
from pymoo_apg.descent.subproblem import FEASIBILITY, UNBOUNDED, Step, Subproblem

ROUNDS = 12  # together they cost about as much as one interior-point solution
REFINEMENTS = 5  # each gains several digits, unless the rows contradict each other
ACCURACY = 1e-9  # of the step and of the gradient
TIE = 1e-12  # of the Gram matrix of the objectives: it settles the weights of parallel ones


class Guess(NamedTuple):
    """Masks of the constraints that bind, and of the variables on each of their bounds."""

    active: Array
    low: Array
    high: Array


def solve_from_guess(
    problem: Subproblem, memory: Memory, saddle: Saddle, guess: Guess
) -> Step | None:
    """The solution of one point's `problem`, whose normals are in `saddle`; None if not found."""
    counted, n_ieq = problem.offsets > -np.inf, len(problem.levels) - problem.n_eq
    lower, upper, slopes = problem.lower, problem.upper, problem.slopes[counted]
    border, offsets = np.vstack([slopes, memory.W]), problem.offsets[counted]
    fixed, seen = lower == upper, set()
    active, low, high = guess.active.copy(), guess.low | fixed, guess.high & ~fixed
    active[n_ieq:] = True
    for _ in range(ROUNDS):
        free, resting = ~(low | high), np.where(low, lower, upper * high)
        if active.sum() > 2 * free.sum() + problem.n_eq:  # hopeless, and costly if dense
            return None
        try:
            direction, weights, multipliers, levels, gradient = _solve_equalities(
                saddle, memory, border, offsets, problem.levels, active, free, resting
            )
        except np.linalg.LinAlgError:
            return None
        pull = ACCURACY * np.abs(slopes).max()
        binding = np.where(active, multipliers >= -pull, levels > FEASIBILITY)
        binding[n_ieq:] = True
        below = np.where(low, gradient >= -pull, direction < lower - FEASIBILITY) | fixed
        above = np.where(high, gradient <= pull, direction > upper + FEASIBILITY)
        if (binding == active).all() and (below == low).all() and (above == high).all():
            miss = np.abs(levels[active]).max(initial=0.0)
            if not miss <= FEASIBILITY + ACCURACY * np.abs(direction).max():
                return None
            multipliers[:n_ieq] = np.maximum(multipliers[:n_ieq], 0.0)
            shares = np.zeros(len(counted))
            shares[counted] = weights
            return Step(np.minimum(np.maximum(direction, lower), upper), shares, multipliers)
        active, low, high = binding, below, above
        if (key := active.tobytes() + low.tobytes() + high.tobytes()) in seen:
            return None
        seen.add(key)
    return None


def _solve_equalities(
    saddle: Saddle,
    memory: Memory,
    border: Array,
    offsets: Array,
    levels: Array,
    active: Array,
    free: Array,
    resting: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """The step, weights, multipliers, levels and gradient if the `active` rows hold exactly.

    The dense rows in `border`, the objectives' slopes and the memory's W, stay out of the sparse
    system. The solution is a sum of its responses to each, with shares from a small problem.
    """
    n_var, n_top = len(free), len(offsets)
    widths = free / np.sqrt(memory.diagonal)
    scales = saddle.factorise(active, widths)
    units = np.concatenate([widths, scales])
    sides = np.zeros((len(border) + 1, len(units)))
    sides[1:, :n_var] = border * -widths
    sides[0, n_var:] = (levels + saddle.A @ resting) * -scales
    responses = saddle.solve(sides) * units
    base, responses = responses[0], responses[1:]
    base[:n_var] += resting

    # The memory's shares are signs · Wδ, and so follow from the weights.
    gram = border @ responses[:, :n_var].T
    inverse = np.linalg.inv(np.diag(memory.signs) - gram[n_top:, n_top:])
    follow = inverse @ gram[n_top:, :n_top]
    bend = -(gram[:n_top, :n_top] + gram[:n_top, n_top:] @ follow)
    before = np.inf
    for refined in range(REFINEMENTS):
        reached = border @ base[:n_var]
        own = inverse @ reached[n_top:]
        weights = _best_weights(bend, offsets + reached[:n_top] + gram[:n_top, n_top:] @ own)
        shares = np.concatenate([weights, own + follow @ weights])
        solution = base + shares @ responses
        direction, multipliers = solution[:n_var], solution[n_var:]
        gradient = shares @ border + memory.diagonal * direction + saddle.transposed @ multipliers
        values = levels + saddle.A @ direction
        miss = np.abs(values * active).max()
        if refined and (miss <= FEASIBILITY or miss > before / 2):
            break
        residual, before = np.concatenate([gradient, values]) * units, miss
        base -= saddle.solve(residual[None])[0] * units
    return direction, weights, multipliers, values, gradient


def _best_weights(bend: Array, values: Array) -> Array:
    """The weights w on the simplex that maximise values·w − ½ wᵀ bend w."""
    if (count := len(values)) == 1:
        return np.ones(1)
    if count == 2:
        (a, b), (c, d) = bend.tolist()
        rise, curvature = values[0] - values[1] + d - (b + c) / 2, a + d - b - c
        first = 0.0 if rise <= 0 else 1.0 if rise >= curvature else rise / curvature
        return np.array([first, 1 - first])
    size = max(np.abs(bend).max(), np.ptp(values)) or 1.0
    weights, _, flag, _ = daqp.solve(
        (bend + bend.T) / (2 * size) + TIE * np.eye(count),
        (values.max() - values) / size,
        np.ones((1, count)),
        np.append(np.full(count, UNBOUNDED), 1.0),
        np.append(np.zeros(count), 1.0),
        primal_tol=FEASIBILITY,
    )
    if flag != 1:
        raise np.linalg.LinAlgError("The weights were not found.")
    weights = np.maximum(weights, 0.0)
    return weights / weights.sum()
