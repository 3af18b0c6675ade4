"""Limited-memory curvature, and the subproblem for many variables that have only bounds.

The unknowns are the few weights, not the many variables. A first pass with the diagonal alone
finds which variables rest on a bound. A second pass uses the whole memory on the others.
"""

from __future__ import annotations

import copy

import daqp
import numpy as np

from pymoo_apg.descent.space import Array, dot
from pymoo_apg.descent.subproblem import FEASIBILITY, UNBOUNDED, Step, Subproblem

DAMPING = 0.2  # Powell's: one step may cut the curvature along it to this fraction, no further
NEWTON_STEPS = 30  # the dual is piecewise quadratic: a handful is usual
SEARCH_STEPS = 30  # of the line search within each
SEARCH_ACCURACY = 1e-2  # of the slope at the start; Newton's next step removes the rest
DUALITY_GAP = 1e-9  # of the predicted fall
BOUND_SWAPS = 4  # later guesses of the active bounds seldom improve the step
RIDGE = 1e-10  # makes a Gram matrix of dependent rows definite


class Memory:
    """B: a diagonal, updated by BFGS with each pair of a step and a change of gradient.

    It is kept as B = diag(diagonal) + Wᵀ diag(signs) W, with two rows of W for each pair.
    """

    def __init__(self, diagonal: Array, pairs: tuple[tuple[Array, Array], ...] = ()) -> None:
        self.diagonal, self.pairs = diagonal, pairs
        self.W = np.zeros((2 * len(pairs), len(diagonal)))
        self.signs = np.resize([1.0, -1.0], len(self.W))
        for k, (step, change) in enumerate(pairs):
            bent = self.times(step)
            if (modelled := step @ bent) > 0:  # only rounding can make it otherwise
                self.W[2 * k] = change / np.sqrt(step @ change)
                self.W[2 * k + 1] = bent / np.sqrt(modelled)

    def times(self, vector: Array) -> Array:
        return self.diagonal * vector + (self.signs * (self.W @ vector)) @ self.W

    def stiffened(self, least: float) -> Memory:
        """B with its diagonal part raised to `least`."""
        other = copy.copy(self)
        other.diagonal = np.maximum(self.diagonal, least)
        return other

    def matrix(self) -> Array:
        return np.diag(self.diagonal) + (self.W.T * self.signs) @ self.W

    def after(self, step: Array, change: Array, length: int) -> Memory:
        """The memory with one more pair, and a diagonal that suits that pair.

        The diagonal is resized, and then takes its own part of the BFGS update (Gilbert and
        Lemaréchal, 1989), so that one stiff variable does not freeze all the others.
        """
        measured = step @ change
        diagonal = self.diagonal * (change**2 @ (1 / self.diagonal) / measured)
        bent = diagonal * step
        updated = diagonal + change**2 / measured - bent**2 / (step @ bent)
        diagonal = np.maximum(updated, DAMPING * diagonal)
        return Memory(diagonal, (*self.pairs, (step, change))[-length:])


class _Dual:
    """One point's subproblem: the objectives that count have the values b + Aδ."""

    def __init__(self, problem: Subproblem) -> None:
        self.counted = problem.offsets > -np.inf
        self.A, self.b = problem.slopes[self.counted], problem.offsets[self.counted]
        self.lower, self.upper, self.squares = problem.lower, problem.upper, dot(self.A, self.A)

    def clip(self, direction: Array) -> Array:
        return np.minimum(np.maximum(direction, self.lower), self.upper)

    def merit(self, direction: Array) -> float:
        return (self.b + self.A @ direction).max()

    def ascend(self, gram: Array, values: Array, duals: Array) -> Array | None:
        """The weights that maximise the quadratic model of the dual around `duals`."""
        diagonal, whole = np.diag(gram), self.squares
        # A row whose variables all rest on bounds has no curvature: lend it a little.
        typical = max(diagonal.sum() / whole.sum(), 0.0) if whole.any() else 0.0
        ridge = RIDGE * np.maximum(np.maximum(whole * typical, np.abs(values).max()), diagonal)
        if not ridge.all():
            ridge = ridge + 1.0
        if not (diagonal + ridge > 0).all():  # Woodbury's identity has lost every digit
            return None
        unit = 1 / np.sqrt(diagonal + ridge)
        change, _, flag, _ = daqp.solve(
            (gram + np.diag(ridge)) * unit * unit[:, None],
            (values @ duals - values) * unit,
            unit[None],
            np.append(np.full(len(duals), UNBOUNDED), 0.0),
            np.append(-duals / unit, 0.0),
            primal_tol=FEASIBILITY,
        )
        if flag != 1:
            return None
        better = np.maximum(duals + change * unit, 0.0)
        return better / better.sum()


def solve_limited(problem: Subproblem, memory: Memory) -> Step:
    """The solution of one point's subproblem, which has no constraints."""
    dual = _Dual(problem)
    direction, duals = _with_diagonal(dual, memory.diagonal)
    if memory.pairs:
        direction, duals = _with_memory(dual, memory, direction, duals)
    weights = np.zeros(len(dual.counted))
    weights[dual.counted] = duals
    return Step(direction, weights, np.empty(0))


def _with_diagonal(dual: _Dual, diagonal: Array) -> tuple[Array, Array]:
    """Newton's method on the dual, where δ = clip(−Aᵀλ / diagonal) as in equation (2.5)."""
    duals = np.full(len(dual.b), 1 / len(dual.b))
    for _ in range(NEWTON_STEPS):
        unclipped = duals @ dual.A / -diagonal
        direction = dual.clip(unclipped)
        values = dual.b + dual.A @ direction
        merit = values.max()
        if merit - duals @ values <= DUALITY_GAP * abs(dual.b.max() - merit) + FEASIBILITY:
            break
        moving = dual.A * (unclipped == direction)
        better = dual.ascend((moving / diagonal) @ moving.T, values, duals)
        if better is None or (better - duals) @ values <= 0:
            break
        duals = duals + _best_fraction(dual, unclipped, better - duals, diagonal) * (better - duals)
    return dual.clip(duals @ dual.A / -diagonal), duals


def _best_fraction(dual: _Dual, unclipped: Array, change: Array, diagonal: Array) -> float:
    """Where the dual peaks along `change`. Its slope is piecewise linear and falling."""
    pull, constant = change @ dual.A, change @ dual.b
    shift = pull / diagonal
    squares = pull * shift
    start = constant + pull @ dual.clip(unclipped)
    low, high, fraction = 0.0, 1.0, 1.0
    for _ in range(SEARCH_STEPS):
        moved = unclipped - fraction * shift
        clipped = dual.clip(moved)
        slope = constant + pull @ clipped
        if abs(slope) <= SEARCH_ACCURACY * start or (slope > 0 and fraction == 1.0):
            break
        low, high = (fraction, high) if slope > 0 else (low, fraction)
        bend = squares @ (moved == clipped)
        fraction = fraction + slope / bend if bend > 0 else low
        if not low < fraction < high:
            fraction = 0.5 * (low + high)
    return fraction


def _with_memory(dual: _Dual, memory: Memory, first: Array, duals: Array) -> tuple[Array, Array]:
    """Improve on the direction `first`, by guessing the active bounds and solving for the rest."""
    W, times_b = memory.W, memory.times
    # Shortened to suit the true B, the first direction is sure to descend.
    fall = dual.b.max() - dual.merit(first)
    bend = first @ times_b(first)
    best = first * (fall / bend) if 0 < fall < bend else first
    best_duals, best_value = duals, dual.merit(best) + 0.5 * best @ times_b(best)

    direction, free = first, (first > dual.lower) & (first < dual.upper)
    for _ in range(BOUND_SWAPS):
        resting = np.where(free, 0.0, direction)
        pulls = np.vstack([dual.A, times_b(resting)]) * free
        # B⁻¹ on the free variables, by Woodbury's identity.
        inverse = free / memory.diagonal
        scaled = W * inverse
        try:
            inner = np.linalg.solve(np.diag(memory.signs) + scaled @ W.T, scaled @ pulls.T)
        except np.linalg.LinAlgError:
            break
        moves = pulls * inverse - inner.T @ scaled
        base = resting - moves[-1]
        values = dual.b + dual.A @ (base - duals @ moves[:-1])
        gram = pulls[:-1] @ moves[:-1].T
        better = dual.ascend(0.5 * (gram + gram.T), values, duals)
        if better is None:
            break
        duals, unclipped = better, base - better @ moves[:-1]
        direction = dual.clip(unclipped)
        bent = times_b(direction)
        value = dual.merit(direction) + 0.5 * direction @ bent
        if value <= best_value:
            best, best_duals, best_value = direction, duals, value
        gradient = duals @ dual.A + bent
        released = np.where(direction == dual.lower, gradient < 0, gradient > 0)
        guess = np.where(free, unclipped == direction, released & (dual.lower < dual.upper))
        if (guess == free).all():
            break
        free = guess
    return best, best_duals
