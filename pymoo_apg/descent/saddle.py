"""The linear algebra of many constraints: projecting onto those that are taken to bind.

With A scaled so that the curvature is 1 and its rows have unit length, each class solves

    x + Aᵀλ = top,    Ax − RIDGE · λ = bottom.

Rows and columns that do not count are masked, not removed, so one ordering serves a whole run.
"""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np
import qdldl
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csc_array, csr_array

from pymoo_apg.descent.jacobians import Pattern
from pymoo_apg.descent.space import Array

# Lets dependent rows be factorised in any order. A larger ridge biases the solution, and a smaller
# one lets rounding grow; iterative refinement in `active_set` removes both errors.
RIDGE = 1e-11
FULL = 0.15  # with this share of nonzeros, dense products beat sparse ones


def is_full(pattern: Pattern) -> bool:
    return len(pattern) > FULL * pattern.shape[0] * pattern.shape[1]


class SparseSaddle:
    """An LDLᵀ factorisation of the whole system, which a dense row or column does not fill."""

    def __init__(self, pattern: Pattern) -> None:
        (m, n), self.row, self.column = pattern.shape, pattern.row, pattern.column
        starts = np.searchsorted(self.row, np.arange(m + 1))
        self.A = csr_array((np.ones(len(pattern)), self.column, starts), shape=(m, n))
        self.transposed = self.A.T
        # The upper triangle, by columns: the identity, then each row of A above its ridge.
        self.slots = n + np.arange(len(pattern)) + self.row
        pointers = np.append(np.arange(n), n + starts + np.arange(m + 1))
        indices, data = np.empty(pointers[-1], dtype=int), np.ones(pointers[-1])
        self.ridges = pointers[n + 1 :] - 1
        indices[pointers[1:] - 1], indices[self.slots] = np.arange(n + m), self.column
        data[self.ridges] = -1.0
        self.matrix = csc_array((data, indices, pointers), shape=(n + m, n + m))
        self.factors = qdldl.Solver(self.matrix, upper=True)
        self.matrix.data[self.ridges] = -RIDGE

    def load(self, entries: Array) -> None:
        self.A.data = self.transposed.data = entries

    def factorise(self, active: Array, widths: Array) -> Array:
        """Use the `active` rows, and scale the columns by `widths`. Returns the rows' scales."""
        entries = self.A.data * widths[self.column]
        scales = _row_scales(np.bincount(self.row, entries * entries, len(active)), widths) * active
        self.matrix.data[self.slots] = entries * scales[self.row]
        self.factors.update(self.matrix, upper=True)
        return scales

    def solve(self, sides: Array) -> Array:
        """``[x | λ]`` for each row ``[top | bottom]`` of `sides`."""
        return np.array([self.factors.solve(side) for side in sides])


class DenseSaddle:
    """A Cholesky factorisation of the active rows' Gram matrix."""

    def __init__(self, pattern: Pattern) -> None:
        self.places, self.A = pattern.places, np.zeros(pattern.shape)
        self.transposed = self.A.T

    def load(self, entries: Array) -> None:
        self.A.ravel()[self.places] = entries

    def factorise(self, active: Array, widths: Array) -> Array:
        rows, scales = self.A[active] * widths, np.zeros(len(active))
        scales[active] = _row_scales(np.einsum("kn,kn->k", rows, rows), widths)
        self.rows, self.active = rows * scales[active, None], len(widths) + np.flatnonzero(active)
        gram = self.rows @ self.rows.T + RIDGE * np.eye(len(rows))
        self.factors = cho_factor(gram, check_finite=False) if len(rows) else None
        return scales

    def solve(self, sides: Array) -> Array:
        solutions, n_var = np.zeros_like(sides), self.A.shape[1]
        solutions[:, :n_var] = top = sides[:, :n_var]
        if self.factors is not None:
            misses = self.rows @ top.T - sides[:, self.active].T
            solutions[:, self.active] = duals = cho_solve(
                self.factors, misses, check_finite=False
            ).T
            solutions[:, :n_var] -= duals @ self.rows
        return solutions


Saddle = SparseSaddle | DenseSaddle
# Kept beside the patterns, not in them, since a factorisation cannot be pickled.
_analysed: WeakKeyDictionary[Pattern, Saddle] = WeakKeyDictionary()


def saddle_for(pattern: Pattern, entries: Array) -> Saddle:
    """The solver of this pattern, loaded with one point's `entries`."""
    if (saddle := _analysed.get(pattern)) is None:
        saddle = _analysed[pattern] = (DenseSaddle if is_full(pattern) else SparseSaddle)(pattern)
    saddle.load(entries)
    return saddle


def _row_scales(squares: Array, widths: Array) -> Array:
    """To unit length. A row that has no free variable gets the scale of a typical one."""
    return 1 / np.sqrt(np.where(squares > 0, squares, widths.max() ** 2 or 1.0))
