"""One quadratic model of each objective, pooled from the steps of all descents.

A lone quasi-Newton descent learns one direction a step, and must learn them again for other
weights. Where the objectives are quadratic, as costs, variances and residuals often are, a few
generations of pooled steps give every descent its exact B. Elsewhere the fit fails and is unused.
"""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.space import Array, dot

SPARE = 4  # steps beyond n_var: with only n_var, any changes of gradient could be fitted
MISFIT = 1e-3  # of the changes of gradient: the most that a usable fit may leave unexplained
LAST_FIT = 4  # each fit waits for twice as many steps as the last, up to this many times the first
RIGHT = 0.05  # the relative error up to which the fit replaces B; a quasi-Newton model errs more
SPANNING = 1e-6  # steps whose singular values differ by more do not span all directions
DEFINITE = 1e-10  # the least curvature kept, as a fraction of the largest


class PooledQuadratic:
    """`hessians` is (n_obj, n_var, n_var) in units of the box, or None while there is no fit."""

    def __init__(self, n_obj: int, n_var: int, free: Array) -> None:
        self.free = free
        self.hessians: Array | None = None
        self.steps, self.changes = np.empty((0, n_var)), np.empty((0, n_obj, n_var))
        self.wanted = len(free) + SPARE

    def observe(self, S: Array, changes: Array) -> None:
        """Pool steps, and each objective's change of gradient along them."""
        lengths = np.linalg.norm(S, axis=1)
        self.steps = np.vstack([self.steps, S / lengths[:, None]])
        self.changes = np.vstack([self.changes, changes / lengths[:, None, None]])
        if len(self.steps) >= self.wanted:
            self.hessians = self._fit()
            self.steps, self.changes = self.steps[:0], self.changes[:0]
            self.wanted *= 2

    @property
    def learning(self) -> bool:
        return self.hessians is None and self.wanted <= LAST_FIT * (len(self.free) + SPARE)

    def explain(self, weights: Array, S: Array, changes: Array) -> tuple[Array, Array]:
        """A mask of the steps whose change of gradient the model gets right, and B for those."""
        if self.hessians is None:
            return np.zeros(len(S), dtype=bool), np.empty(0)
        miss = changes - np.einsum("pj,jpn->pn", weights, S @ self.hessians)
        right = dot(miss, miss) < RIGHT**2 * dot(changes, changes)
        B = np.tensordot(weights[right], self.hessians, axes=1)
        floor = DEFINITE * B.trace(axis1=1, axis2=2)  # fixed variables have no curvature
        return right, B + floor[:, None, None] * np.eye(B.shape[1])

    def _fit(self) -> Array | None:
        free, (count, n_obj, n_var) = self.free, self.changes.shape
        steps, changes = self.steps[:, free], self.changes[:, :, free]
        fit, _, rank, _ = np.linalg.lstsq(steps, changes.reshape(count, -1), rcond=SPANNING)
        fit = fit.reshape(len(free), n_obj, len(free)).transpose(1, 0, 2)
        fit = (fit + fit.transpose(0, 2, 1)) / 2
        misfit = np.linalg.norm(np.einsum("pi,jik->pjk", steps, fit) - changes, axis=(0, 2))
        if rank < len(free) or (misfit > MISFIT * np.linalg.norm(changes, axis=(0, 2))).any():
            return None
        values, vectors = np.linalg.eigh(fit)
        values = np.maximum(values, DEFINITE * np.abs(values).max(axis=1, keepdims=True))
        hessians = np.zeros((n_obj, n_var, n_var))
        hessians[:, free[:, None], free] = (vectors * values[:, None]) @ vectors.transpose(0, 2, 1)
        return hessians
