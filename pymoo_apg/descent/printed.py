"""Steps 1 to 4 as the paper prints them, in the problem's own units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from pymoo_apg.descent.engine import Descents, Status, sufficient_decrease
from pymoo_apg.descent.jacobians import Jacobians, dense
from pymoo_apg.descent.space import EPSILON, Array, Space, dot


@dataclass(frozen=True)
class PrintedConstants:
    """σ, λ, μ, L₀, M, ξ and ε of the paper."""

    sigma: float
    shrink: float
    mu: float
    lipschitz: float
    memory: int
    xi: float
    tol: float


def common_weights(J: Array) -> Array:
    """Step 1, equation (2.2): the weights on the simplex that make ‖Σ αⱼ∇fⱼ‖ least.

    `J` is (points, n_obj, n_var); the result is (points, n_obj).
    """
    size = np.abs(J).max(axis=(1, 2), keepdims=True)
    J = J / np.where(size > 0, size, 1.0)
    if J.shape[1] == 2:
        gap = J[:, 1] - J[:, 0]
        length = dot(gap, gap)
        along = dot(gap, J[:, 1])
        first = np.divide(along, length, out=np.full(len(J), 0.5), where=length > 0).clip(0, 1)
        return np.column_stack([first, 1 - first])
    # The least ‖Jᵀu‖² + (Σu − 1)² over u ≥ 0 is a multiple of the wanted weights.
    goal = np.append(np.zeros(J.shape[2]), 1.0)
    # SciPy's `nnls` goes wrong, in some releases, with more objectives than variables.
    systems = (np.vstack([one.T, np.ones(len(one))]) for one in J)
    solutions = [lsq_linear(A, goal, (0, np.inf), "bvls", EPSILON).x for A in systems]
    weights = np.array(solutions).clip(0)
    return weights / weights.sum(axis=1, keepdims=True)


def projected_direction(space: Space, X: Array, gradient: Array, xi: float) -> Array:
    """Step 2, equation (2.5)."""
    return space.clip(X - xi * gradient) - X


def lipschitz_estimate(ratios: Array, previous: Array) -> Array:
    """Step 3, equation (2.8). A gradient that did not change keeps the previous estimate."""
    largest = ratios.max(axis=1)
    return np.where(largest > 0, largest, previous)


def first_step(slope: Array, curvature: Array) -> Array:
    """S of equation (2.6), capped at 1 so that the step stays in the box."""
    return np.divide(-slope, curvature, out=np.ones(len(slope)), where=curvature > -slope)


class PrintedRule:
    """The rule behind ``APG.paper()``."""

    def __init__(self, constants: PrintedConstants, count: int, n_var: int) -> None:
        self.constants = constants
        self.lipschitz = np.full(count, float(constants.lipschitz))
        self.ratios = np.zeros((count, constants.memory))
        self.last_x = np.full((count, n_var), np.nan)
        self.last_gradient = np.full((count, n_var), np.nan)
        self.direction = np.zeros((count, n_var))
        self.step, self.slope, self.curvature = np.zeros((3, count))

    def direct(self, state: Descents, rows: Array, J: Jacobians) -> Array:
        X, J, constants = state.X[rows], dense(J), self.constants
        weights = common_weights(J)
        gradient = np.einsum("pj,pjn->pn", weights, J)
        direction = projected_direction(state.space, X, gradient, constants.xi)
        residual = np.linalg.norm(projected_direction(state.space, X, gradient, 1.0), axis=1)
        state.weights[rows], state.stationarity[rows] = weights, residual

        moved = np.linalg.norm(X - self.last_x[rows], axis=1)
        change = np.linalg.norm(gradient - self.last_gradient[rows], axis=1)
        ratio = np.divide(change, moved, out=np.zeros(len(rows)), where=moved > 0)
        self.ratios[rows] = np.column_stack([self.ratios[rows, 1:], ratio])
        self.lipschitz[rows] = lipschitz_estimate(self.ratios[rows], self.lipschitz[rows])
        self.last_x[rows], self.last_gradient[rows] = X, gradient

        self.direction[rows] = direction
        self.slope[rows] = dot(gradient, direction)
        self.curvature[rows] = self.lipschitz[rows] * dot(direction, direction)
        self.step[rows] = first_step(self.slope[rows], self.curvature[rows])
        return np.where(residual <= constants.tol, Status.CONVERGED, self._try(state, rows))

    def accepts(self, state: Descents, rows: Array, Y: Array) -> Array:
        sigma, mu = self.constants.sigma, self.constants.mu
        demand = sufficient_decrease(
            self.step[rows], self.slope[rows], self.curvature[rows], sigma, mu
        )
        return np.all(state.Y[rows] + demand[:, None] >= Y, axis=1)  # (2.7), for every objective

    def retreat(self, state: Descents, rows: Array, Y: Array) -> Array:
        self.step[rows] *= self.constants.shrink  # (2.6)
        return self._try(state, rows)

    def _try(self, state: Descents, rows: Array) -> Array:
        X, direction = state.X[rows], self.direction[rows]
        state.trial[rows] = state.space.clip(X + self.step[rows, None] * direction)
        # Past this point the search only chases rounding errors, and could do so for ever.
        lost = np.abs(state.trial[rows] - X) <= EPSILON * np.maximum(np.abs(X), np.abs(direction))
        return np.where(lost.all(axis=1), Status.STALLED, Status.RUNNING)
