"""Step 3 of the default: a damped quasi-Newton model B of the weighted objectives.

Beside B runs a plain diagonal model, which is right at once for variables that act separately.
Whenever it predicts a change of gradient much better than B does, it takes B's place.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from pymoo_apg.descent.jacobians import DENSE_LIMIT, SparseJacobians
from pymoo_apg.descent.limited import DAMPING, Memory, solve_limited
from pymoo_apg.descent.many import solve_many_dense, solve_many_limited
from pymoo_apg.descent.space import Array, dot
from pymoo_apg.descent.subproblem import Solution, Step, Subproblem, solve_dense

PAIRS = 8  # the usual length of a limited memory
MUCH_BETTER = 0.25  # a ratio of squared errors
# A variable updates the diagonal if its share in a step is at least this fraction of the mean.
# With less, its change of gradient comes mostly from the other variables.
TELLING = 1e-3
LEAST_TYPICAL = 1e-3  # of the mean slope: stands in for the median where most variables have none


def guessed_stiffness(problem: Subproblem, radius: Array) -> Array:
    """For each point, a scalar B with which a typical variable takes the longest step allowed."""
    slopes = np.abs(problem.slopes * (problem.offsets[:, :, None] == 0)).max(axis=1)
    typical = np.maximum(np.median(slopes, axis=1), LEAST_TYPICAL * slopes.mean(axis=1))
    typical[typical == 0] = 1.0
    return typical / np.minimum(radius, 1.0)


def damped(S: Array, changes: Array, bent: Array) -> Array:
    """Changes of gradient, moved towards `bent` = B·S so that B stays positive definite."""
    measured, modelled = dot(S, changes), dot(S, bent)
    low = measured < DAMPING * modelled
    keep = np.divide((1 - DAMPING) * modelled, modelled - measured, np.ones(len(S)), where=low)
    return keep[:, None] * changes + (1 - keep[:, None]) * bent


class Curvature(ABC):
    """B for each of many points. A `model` is one point's B as a later descent inherits it."""

    def __init__(self, count: int, n_var: int) -> None:
        self.diagonal = np.ones((count, n_var))  # the plain model that runs beside B
        self.cold = np.ones(count, dtype=bool)  # B is a guess that no step has tested
        self.binding: dict[int, Array] = {}  # with many constraints: a mask of those last active

    def guess(self, rows: Array, scalars: Array) -> None:
        self.diagonal[rows], self.cold[rows] = scalars[:, None], True
        self._restart(rows)

    def adopt(self, row: int, parents: list[tuple[Array, float, float]]) -> None:
        """Start from a mix of earlier models, each with its share and its change of units."""
        if len(parents) == 1:
            return self.assign(row, parents[0][0] * parents[0][2])
        # A harmonic mean, so that a parent at a singular end does not swamp the other.
        sizes = [(model.trace() if model.ndim == 2 else model.sum()) for model, _, _ in parents]
        total = sum(
            share / (size * unit) for size, (_, share, unit) in zip(sizes, parents, strict=True)
        )
        (first, a, _), (second, b, _) = parents
        return self.assign(row, a / (sizes[0] * total) * first + b / (sizes[1] * total) * second)

    def learn(self, rows: Array, S: Array, changes: Array) -> Array:
        """Take in the steps `S` and the `changes` of gradient along them.

        Returns the curvature found along each step, as a fraction of what B expected.
        """
        if (cold := self.cold[rows]).any():  # the first step gives B its size
            measured = (dot(S, changes) / dot(S, S))[cold, None]
            guessed = self.diagonal[rows[cold]]
            self.diagonal[rows[cold]] = np.where(
                measured > 0, np.maximum(measured, DAMPING * guessed), guessed
            )
            self._restart(rows[cold])
            self.cold[rows] = False
        bent, diagonal = self.times(rows, S), self.diagonal[rows]
        expected = dot(S, bent)
        found = np.divide(dot(S, changes), expected, np.ones(len(S)), where=expected > 0)
        miss, rival = changes - bent, changes - diagonal * S
        errors = [dot(error, error / diagonal) for error in (rival, miss, changes)]
        switch = errors[0] < MUCH_BETTER * np.minimum(errors[1], errors[2])

        shares = np.maximum(np.abs(changes * S), diagonal * S * S)
        telling = shares > TELLING * shares.mean(axis=1, keepdims=True)
        telling |= np.abs(changes) < diagonal * np.abs(S)  # coupling seldom makes a change small
        ratios = np.divide(changes, S, diagonal.copy(), where=telling)
        diagonal = self.diagonal[rows] = np.maximum(ratios, DAMPING * diagonal)
        if switch.any():
            self._restart(rows[switch])
            bent[switch] = diagonal[switch] * S[switch]
        sound = dot(S, bent) > 0  # rounding may have spoilt B
        if not sound.all():
            self._restart(rows[~sound])
            rows, S, changes, bent = rows[sound], S[sound], changes[sound], bent[sound]
        self._update(rows, S, damped(S, changes, bent), bent)
        return found

    def release(self, rows: list[int]) -> None:
        """Free what these ended descents hold, except their `model`."""
        for row in rows:
            self.binding.pop(row, None)

    def solve(self, rows: Array, problem: Subproblem) -> Solution:
        """Solve each subproblem with the B of its row, in the way that suits its constraints."""
        if not isinstance(problem.normals, SparseJacobians):
            return self._solve_few(rows, problem)
        steps = []
        for i, row in enumerate(rows.tolist()):
            steps.append(self._solve_many(row, problem.of_point(i)))
            self.binding[row] = steps[-1].multipliers != 0
        return Solution.of_steps(steps)

    @abstractmethod
    def model(self, row: int) -> Array: ...

    @abstractmethod
    def times(self, rows: Array, S: Array) -> Array: ...

    @abstractmethod
    def _solve_few(self, rows: Array, problem: Subproblem) -> Solution: ...

    @abstractmethod
    def _solve_many(self, row: int, problem: Subproblem) -> Step: ...

    @abstractmethod
    def assign(self, row: int | Array, model: Array) -> None: ...

    @abstractmethod
    def _restart(self, rows: Array) -> None:
        """Make B the diagonal model."""

    @abstractmethod
    def _update(self, rows: Array, S: Array, changes: Array, bent: Array) -> None:
        """The BFGS update."""


class DenseCurvature(Curvature):
    """A full matrix for each point."""

    def __init__(self, count: int, n_var: int) -> None:
        super().__init__(count, n_var)
        self.B = np.zeros((count, n_var, n_var))

    def model(self, row: int) -> Array:
        return self.B[row]

    def times(self, rows: Array, S: Array) -> Array:
        return (self.B[rows] @ S[:, :, None])[:, :, 0]

    def _solve_few(self, rows: Array, problem: Subproblem) -> Solution:
        return solve_dense(problem, self.B[rows])

    def _solve_many(self, row: int, problem: Subproblem) -> Step:
        return solve_many_dense(problem, self.B[row], self.binding.get(row))

    def assign(self, row: int | Array, model: Array) -> None:
        self.B[row], self.diagonal[row] = model, model.diagonal(axis1=-2, axis2=-1)
        self.cold[row] = False

    def _restart(self, rows: Array) -> None:
        self.B[rows] = self.diagonal[rows, :, None] * np.eye(self.B.shape[1])

    def _update(self, rows: Array, S: Array, changes: Array, bent: Array) -> None:
        gained, lost = changes / dot(S, changes)[:, None], bent / dot(S, bent)[:, None]
        self.B[rows] += gained[:, :, None] * changes[:, None] - lost[:, :, None] * bent[:, None]


class LimitedCurvature(Curvature):
    """A diagonal and the last few steps of each point, in place of a matrix."""

    def __init__(self, count: int, n_var: int) -> None:
        super().__init__(count, n_var)
        self.memories = [Memory(np.ones(n_var))] * count

    def model(self, row: int) -> Array:
        # Steps kept for every point of the front would take most of the memory.
        return self.memories[row].diagonal

    def times(self, rows: Array, S: Array) -> Array:
        return np.array([self.memories[row].times(s) for row, s in zip(rows, S, strict=True)])

    def release(self, rows: list[int]) -> None:
        super().release(rows)
        for row in rows:
            self.memories[row] = Memory(self.memories[row].diagonal)

    def _solve_few(self, rows: Array, problem: Subproblem) -> Solution:
        steps = [
            solve_limited(problem.of_point(i), self.memories[row]) for i, row in enumerate(rows)
        ]
        return Solution.of_steps(steps)

    def _solve_many(self, row: int, problem: Subproblem) -> Step:
        return solve_many_limited(problem, self.memories[row], self.binding.get(row))

    def assign(self, row: int | Array, model: Array) -> None:
        self.memories[row], self.diagonal[row] = Memory(model), model
        self.cold[row] = False

    def _restart(self, rows: Array) -> None:
        for row in rows:
            self.memories[row] = Memory(self.diagonal[row].copy())

    def _update(self, rows: Array, S: Array, changes: Array, bent: Array) -> None:
        for row, step, change in zip(rows, S, changes, strict=True):
            self.memories[row] = self.memories[row].after(step, change, PAIRS)


def new_curvature(count: int, n_var: int) -> Curvature:
    return (DenseCurvature if n_var <= DENSE_LIMIT else LimitedCurvature)(count, n_var)
