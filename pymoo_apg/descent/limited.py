"""The subproblem for many variables: limited-memory curvature, and work that is linear in n_var.

The unknowns are the few multipliers, not the many variables. A first pass with the diagonal alone
finds which variables rest on a bound. A second pass uses the whole memory on the others.
"""

from __future__ import annotations

import copy

import daqp
import numpy as np

from pymoo_apg.descent.jacobians import dense
from pymoo_apg.descent.space import Array, dot
from pymoo_apg.descent.subproblem import FEASIBILITY, UNBOUNDED, Step, Subproblem, violation

NEWTON_STEPS = 30  # the dual is piecewise quadratic: a handful is usual
SEARCH_STEPS = 30
SEARCH_ACCURACY = 1e-2  # of the slope at the start; Newton's next step removes the rest
DUALITY_GAP = 1e-9  # of the predicted fall
BOUND_SWAPS = 4  # later guesses of the active bounds seldom improve the step
RIDGE = 1e-10  # makes a Gram matrix of dependent rows definite
NEW_ROWS = 30  # the most broken constraints that join one small problem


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
            if (modelled := step @ bent) > 0:  # as it is, but for rounding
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

    def after(self, step: Array, change: Array, seen: Array, length: int) -> Memory:
        """The memory with one more pair, and its diagonal resized to suit that pair.

        No entry grows past the curvature `seen` in its own variable, or one stiff variable would
        freeze all the others.
        """
        size = np.sqrt((change**2 @ (1 / self.diagonal)) / (step**2 @ self.diagonal))
        diagonal = np.minimum(size * self.diagonal, np.maximum(self.diagonal, seen))
        return Memory(diagonal, (*self.pairs, (step, change))[-length:])


class _Dual:
    """One point's subproblem as rows: the objectives that count, then the inequalities."""

    def __init__(self, problem: Subproblem, i: int) -> None:
        self.counted = problem.offsets[i] > -np.inf
        self.n_top = int(self.counted.sum())
        self.mirrored = slice(len(problem.levels[i]) - problem.n_eq, len(problem.levels[i]))
        normals, levels = dense(problem.normals)[i], problem.levels[i]
        self.A = np.vstack([problem.slopes[i, self.counted], normals, -normals[self.mirrored]])
        self.b = np.concatenate([problem.offsets[i, self.counted], levels, -levels[self.mirrored]])
        self.lower, self.upper, self.price = problem.lower[i], problem.upper[i], problem.price[i]

    def clip(self, direction: Array) -> Array:
        return np.minimum(np.maximum(direction, self.lower), self.upper)

    def merit(self, values: Array) -> float:
        return values[: self.n_top].max() + self.price * violation(values[self.n_top :], 0)

    def working_rows(self, duals: Array, values: Array) -> Array:
        """The rows worth a place in the small problem."""
        keep = duals > 0
        keep[: self.n_top] = True
        broken = np.flatnonzero(~keep & (values > 0))
        keep[broken[np.argsort(-values[broken])[:NEW_ROWS]]] = True
        return np.flatnonzero(keep)

    def ascend(self, rows: Array, gram: Array, values: Array, duals: Array) -> Array | None:
        """The multipliers that maximise the quadratic model of the dual around `duals`."""
        diagonal = np.diag(gram)
        whole = dot(self.A[rows], self.A[rows])
        # A row whose variables all rest on bounds has no curvature: lend it a little.
        typical = max(diagonal.sum() / whole.sum(), 0.0) if whole.any() else 0.0
        ridge = RIDGE * np.maximum(whole * typical, np.abs(values).max() / self._room(rows))
        ridge = np.maximum(ridge, RIDGE * diagonal)
        if not ridge.all():
            ridge = ridge + 1.0
        unit = 1 / np.sqrt(diagonal + ridge)
        H = (gram + np.diag(ridge)) * unit * unit[:, None]
        top, now = rows < self.n_top, duals[rows]
        spare = self.price - now[~top].sum()
        change, _, flag, _ = daqp.solve(
            H,
            -(values - values[top] @ now[top] * top) * unit,
            np.array([top * unit, ~top * unit]),
            np.concatenate([np.full(len(rows), UNBOUNDED), [0.0, spare]]),
            np.concatenate([-now / unit, [0.0, -UNBOUNDED]]),
            primal_tol=FEASIBILITY,
        )
        if flag != 1:
            return None
        better = np.zeros(len(duals))
        better[rows] = np.maximum(now + change * unit, 0.0)
        better[: self.n_top] /= better[: self.n_top].sum()
        return better

    def _room(self, rows: Array) -> Array:
        return np.where(rows < self.n_top, 1.0, self.price) ** 2


def solve_limited(problem: Subproblem, i: int, memory: Memory) -> Step:
    """The solution of subproblem `i`."""
    dual = _Dual(problem, i)
    direction, duals = _with_diagonal(dual, memory.diagonal)
    if memory.pairs:
        direction, duals = _with_memory(dual, memory, direction, duals)
    weights = np.zeros(len(dual.counted))
    weights[dual.counted] = duals[: dual.n_top]
    multipliers, opposite = np.split(duals[dual.n_top :], [dual.mirrored.stop])
    multipliers[dual.mirrored] -= opposite
    return Step(direction, weights, multipliers)


def _with_diagonal(dual: _Dual, diagonal: Array) -> tuple[Array, Array]:
    """Newton's method on the dual, where δ = clip(−Aᵀλ / diagonal) as in equation (2.5)."""
    duals = np.zeros(len(dual.b))
    duals[: dual.n_top] = 1 / dual.n_top
    for _ in range(NEWTON_STEPS):
        unclipped = duals @ dual.A / -diagonal
        direction = dual.clip(unclipped)
        values = dual.b + dual.A @ direction
        merit = dual.merit(values)
        if merit - duals @ values <= DUALITY_GAP * abs(dual.merit(dual.b) - merit) + FEASIBILITY:
            break
        rows = dual.working_rows(duals, values)
        moving = dual.A[rows] * (unclipped == direction)
        better = dual.ascend(rows, (moving / diagonal) @ moving.T, values[rows], duals)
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
    fall = dual.merit(dual.b) - dual.merit(dual.b + dual.A @ first)
    bend = first @ times_b(first)
    best = first * (fall / bend) if 0 < fall < bend else first
    best_duals, best_value = duals, dual.merit(dual.b + dual.A @ best) + 0.5 * best @ times_b(best)

    direction, free = first, (first > dual.lower) & (first < dual.upper)
    for _ in range(BOUND_SWAPS):
        rows = dual.working_rows(duals, dual.b + dual.A @ direction)
        resting = np.where(free, 0.0, direction)
        pulls = np.vstack([dual.A[rows], times_b(resting)]) * free
        # B⁻¹ on the free variables, by Woodbury's identity.
        inverse = free / memory.diagonal
        scaled = W * inverse
        try:
            inner = np.linalg.solve(np.diag(memory.signs) + scaled @ W.T, scaled @ pulls.T)
        except np.linalg.LinAlgError:
            break
        moves = pulls * inverse - inner.T @ scaled
        base = resting - moves[-1]
        values = dual.b[rows] + dual.A[rows] @ (base - duals[rows] @ moves[:-1])
        gram = pulls[:-1] @ moves[:-1].T
        better = dual.ascend(rows, 0.5 * (gram + gram.T), values, duals)
        if better is None:
            break
        duals, unclipped = better, base - better[rows] @ moves[:-1]
        direction = dual.clip(unclipped)
        bent = times_b(direction)
        value = dual.merit(dual.b + dual.A @ direction) + 0.5 * direction @ bent
        if value <= best_value:
            best, best_duals, best_value = direction, duals, value
        gradient = duals @ dual.A + bent
        released = np.where(direction == dual.lower, gradient < 0, gradient > 0)
        guess = np.where(free, unclipped == direction, released & (dual.lower < dual.upper))
        if (guess == free).all():
            break
        free = guess
    return best, best_duals
