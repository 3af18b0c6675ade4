"""Step 3 of the default: a damped quasi-Newton model B of the weighted objectives."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.limited import Memory, solve_limited
from pymoo_apg.descent.space import Array
from pymoo_apg.descent.subproblem import Solution, Subproblem, solve_dense

DENSE_LIMIT = 100  # variables; beyond it, factorising B costs more than the steps that it saves
PAIRS = 8  # the usual length of a limited memory
DAMPING = 0.2  # Powell's: one step may cut the curvature along it to this fraction, no further

# One point's B, as it is handed from a finished descent to a new one.
Model = Array | Memory


def damped(S: Array, changes: Array, bent: Array) -> Array:
    """Changes of gradient, moved towards Bs as far as B needs to stay positive definite."""
    measured, modelled = np.einsum("pn,pn->p", S, changes), np.einsum("pn,pn->p", S, bent)
    low = measured < DAMPING * modelled
    keep = np.divide((1 - DAMPING) * modelled, modelled - measured, np.ones(len(S)), where=low)
    return keep[:, None] * changes + (1 - keep[:, None]) * bent


class DenseCurvature:
    """A full matrix for each point."""

    def __init__(self, count: int, n_var: int) -> None:
        self.B = np.zeros((count, n_var, n_var))

    def reset(self, rows: Array, scalars: Array) -> None:
        self.B[rows] = scalars[:, None, None] * np.eye(self.B.shape[1])

    def adopt(self, row: int, parents: list[tuple[Model, float, float]]) -> None:
        """Start from a mix of earlier models, each with its share and its change of units."""
        total = 0.0
        for B, share, factor in parents:
            assert isinstance(B, np.ndarray)
            # A harmonic mean, so that a parent at a singular end does not swamp the other.
            weight = share / (B.trace() * factor)
            self.B[row] += weight * factor * B
            total += weight
        self.B[row] /= total

    def model(self, row: int, factor: float) -> Model:
        return factor * self.B[row]

    def times(self, rows: Array, S: Array) -> Array:
        return (self.B[rows] @ S[:, :, None])[:, :, 0]

    def update(self, rows: Array, S: Array, changes: Array) -> None:
        bent = self.times(rows, S)
        changes = damped(S, changes, bent)
        gained = changes / np.sqrt(np.einsum("pn,pn->p", S, changes))[:, None]
        lost = bent / np.sqrt(np.einsum("pn,pn->p", S, bent))[:, None]
        self.B[rows] += np.stack([gained, lost], axis=2) @ np.stack([gained, -lost], axis=1)

    def solve(self, rows: Array, problem: Subproblem) -> Solution:
        return solve_dense(problem, self.B[rows])


class LimitedCurvature:
    """The last few steps of each point, in place of a matrix."""

    def __init__(self, count: int, n_var: int) -> None:
        self.memories = [Memory(1.0)] * count

    def reset(self, rows: Array, scalars: Array) -> None:
        for row, scalar in zip(rows, scalars, strict=True):
            self.memories[row] = Memory(scalar)

    def adopt(self, row: int, parents: list[tuple[Model, float, float]]) -> None:
        """Start from the flattest of the earlier models: too long a step is quickly cut."""
        scalars = [
            model.scalar * factor for model, _, factor in parents if isinstance(model, Memory)
        ]
        self.memories[row] = Memory(min(scalars))

    def model(self, row: int, factor: float) -> Model:
        # Pairs kept for every point of the front would take most of the memory.
        return Memory(factor * self.memories[row].scalar)

    def times(self, rows: Array, S: Array) -> Array:
        bent = np.empty_like(S)
        for k, row in enumerate(rows):
            memory = self.memories[row]
            bent[k] = memory.scalar * S[k]
            if memory.steps:
                W, K = memory.compact()
                bent[k] -= np.linalg.solve(K, W @ S[k]) @ W
        return bent

    def update(self, rows: Array, S: Array, changes: Array) -> None:
        changes = damped(S, changes, self.times(rows, S))
        for row, step, change in zip(rows, S, changes, strict=True):
            _, steps, earlier = self.memories[row]
            length = np.linalg.norm(step)  # pairs of one length keep K well conditioned
            step, change = step / length, change / length
            self.memories[row] = Memory(
                float(np.linalg.norm(change)), (*steps, step)[-PAIRS:], (*earlier, change)[-PAIRS:]
            )

    def solve(self, rows: Array, problem: Subproblem) -> Solution:
        parts = []
        for i, row in enumerate(rows):
            try:
                parts.append(solve_limited(problem, i, self.memories[row]))
            except np.linalg.LinAlgError:  # the remembered steps have become dependent
                self.memories[row] = Memory(self.memories[row].scalar)
                parts.append(solve_limited(problem, i, self.memories[row]))
        direction, weights, multipliers = (np.array(part) for part in zip(*parts, strict=True))
        return Solution(direction, weights, multipliers, np.isfinite(direction).all(axis=1))


def new_curvature(count: int, n_var: int) -> DenseCurvature | LimitedCurvature:
    return (DenseCurvature if n_var <= DENSE_LIMIT else LimitedCurvature)(count, n_var)
