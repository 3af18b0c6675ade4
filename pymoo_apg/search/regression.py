"""A quadratic fitted to evaluated points. It sees through noise, steps and ripples."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from pymoo_apg.descent.space import Array
from pymoo_apg.search.one_thread import one_thread

MOST_TERMS = 160  # a fit with more would take longer than the rest of a generation
SURPLUS = 1.5  # points for each term: with fewer, the fit follows the noise
RIDGE = 1e-3  # in points of full weight: keeps the fit's equations definite
TINY = 1e-9  # keeps the steps finite where a fit is flat
TEMPER = 3.0  # a point gets half the weight this many times as far above the least as the median


def n_terms(n_var: int, cross_terms: bool) -> int:
    return 1 + n_var + (n_var * (n_var + 1) // 2 if cross_terms else n_var)


class Quadratic(NamedTuple):
    """Each value as a quadratic in u = (x − centre) / width, scaled by its median − its least."""

    centre: Array
    width: Array
    slopes: Array  # (n_values, n_var)
    hessians: Array  # (n_values, n_var, n_var)

    @classmethod
    @one_thread()
    def fit(cls, X: Array, F: Array) -> Quadratic | None:
        """With cross terms if there are points enough; None if there are too few for any fit."""
        count, n_var = X.shape
        most = min(count / SURPLUS, MOST_TERMS)
        if n_terms(n_var, cross_terms=False) > most:
            return None
        centre, width = X.mean(axis=0), X.std(axis=0)
        U = np.ascontiguousarray(((X - centre) / np.where(width > 0, width, 1.0)).T)
        i, j = np.triu_indices(n_var) if n_terms(n_var, True) <= most else np.diag_indices(n_var)
        terms = np.concatenate([np.ones((1, count)), U, U[i] * U[j]])
        least = F.min(axis=0)
        typical = np.median(F - least, axis=0)
        typical = np.where(typical > 0, typical, 1.0)
        heights = (F - least) / typical
        weights = 1 / (1 + heights.max(axis=1) / TEMPER)
        terms *= weights
        gram = terms @ terms.T + RIDGE * np.eye(len(terms))
        factors = cho_solve(
            cho_factor(gram, check_finite=False), terms @ (heights * weights[:, None])
        ).T
        hessians = np.zeros((F.shape[1], n_var, n_var))
        hessians[:, i, j] = factors[:, 1 + n_var :]
        return cls(centre, width, factors[:, 1 : 1 + n_var], hessians + hessians.swapaxes(1, 2))

    @one_thread()
    def descend(self, X: Array, damping: Array) -> Array:
        """A damped Newton step from each design, on the weighted sum with the least gradient."""
        U = (X - self.centre) / np.where(self.width > 0, self.width, 1.0)
        slopes = self.slopes + np.einsum("jmn,pn->pjm", self.hessians, U)
        values, vectors = np.linalg.eigh(self.hessians)
        convex = (vectors * np.abs(values)[:, None]) @ vectors.swapaxes(1, 2)
        gram = slopes @ slopes.swapaxes(1, 2)
        ridge = TINY + RIDGE**2 * gram.trace(axis1=1, axis2=2)
        gram += ridge[:, None, None] * np.eye(len(convex))
        weights = np.linalg.inv(gram).sum(axis=2).clip(min=0.0)
        weights /= weights.sum(axis=1, keepdims=True)
        B = np.tensordot(weights, convex, axes=1)
        size = B.trace(axis1=1, axis2=2) / len(self.width) + TINY
        B += (damping * size)[:, None, None] * np.eye(len(self.width))
        steps = np.linalg.solve(B, -np.einsum("pj,pjn->pn", weights, slopes)[..., None])[..., 0]
        return X + steps * self.width
