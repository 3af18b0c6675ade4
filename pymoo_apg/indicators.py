"""The two quality measures of Tougma, Somé and Compaoré (2023), as pymoo indicators."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from pymoo.core.indicator import Indicator
from scipy.spatial import KDTree

__all__ = ["Delta", "Gamma"]


def _as_points(values: ArrayLike, name: str) -> np.ndarray:
    """Return `values` as a finite array with a row for each point."""
    if values is None:
        raise ValueError(
            f"{name} is None. pymoo returns that for a front it does not know and for a run that "
            "found nothing feasible; pass an array of shape (n_points, n_obj)."
        )
    points = np.asarray(values, dtype=float)
    if points.ndim == 1 and points.size:
        points = points[None, :]
    if points.ndim != 2 and points.size:
        raise ValueError(f"{name} must have shape (n_points, n_obj), got {points.shape}.")
    if not np.isfinite(points).all():
        raise ValueError(f"{name} holds NaN or infinite values; drop those rows first.")
    return points


class _FrontIndicator(Indicator):
    """An indicator that measures a set of points against a reference front."""

    def __init__(self, pf: ArrayLike, *, zero_to_one: bool = False) -> None:
        front = _as_points(pf, "pf")
        if not front.size:
            raise ValueError("pf is empty; pass at least one point of the reference front.")
        super().__init__(zero_to_one=zero_to_one, ideal=front.min(axis=0), nadir=front.max(axis=0))
        self.pf = self.normalization.forward(front)
        # pymoo's default, 0, would give a run that found nothing the best possible score.
        self.default_if_empty = np.nan

    def do(self, F: ArrayLike) -> float:
        """Return the indicator of `F`, of shape (n_points, n_obj); NaN if it has no rows."""
        points = _as_points(F, "F")
        if len(points) and points.shape[1] != self.pf.shape[1]:
            raise ValueError(
                f"F has {points.shape[1]} objectives but pf has {self.pf.shape[1]}; "
                "both need a row a point and a column an objective."
            )
        return float(super().do(points))


class Gamma(_FrontIndicator):
    """Convergence, γ = √(Σ dᵢ²)/N. Smaller is better.

    dᵢ is the distance from point i to the nearest point of `pf`, so a sparse `pf` puts a floor
    under γ. This is not pymoo's GD, the mean of the dᵢ: at equal distances γ is GD/√N.

    Parameters
    ----------
    pf : array_like of shape (n_points, n_obj)
        The reference front.
    zero_to_one : bool, default False
        Scale each objective to the extent of `pf` first. The paper does not.

    Examples
    --------
    >>> Gamma([[0, 10], [10, 0]])([[0, 13], [14, 0]])
    2.5
    """

    def _do(self, F: np.ndarray) -> float:
        distances, _ = KDTree(self.pf).query(F)
        return float(np.linalg.norm(distances) / len(F))


class Delta(_FrontIndicator):
    """Deb's spread for two objectives, Δ = (d_f + d_l + Σ|dᵢ − d̄|)/(d_f + d_l + (N − 1) d̄).

    The dᵢ are the gaps between points that are neighbours in the first objective, and d̄ is their
    mean. d_f and d_l run from the two ends of `pf` to the first and the last point. Δ is 0 for
    even points that reach both ends, and 1 for a single point; clusters can take it above 1.

    Parameters
    ----------
    pf : array_like of shape (n_points, 2)
        The reference front. Only its ends matter.
    zero_to_one : bool, default False
        Scale each objective to the extent of `pf` first. The paper does not.

    Examples
    --------
    >>> Delta([[0, 2], [2, 0]])([[0, 2], [1, 1], [2, 0]])
    0.0
    """

    def __init__(self, pf: ArrayLike, *, zero_to_one: bool = False) -> None:
        super().__init__(pf, zero_to_one=zero_to_one)
        if self.pf.shape[1] != 2:
            raise ValueError(
                f"Delta is defined for two objectives, but pf has {self.pf.shape[1]}. "
                "For more, use IGD, which also rewards spread."
            )

    def _do(self, F: np.ndarray) -> float:
        f1, f2 = self.pf.T
        ends = self.pf[[np.lexsort((f2, f1))[0], np.lexsort((f1, f2))[0]]]
        F = F[np.lexsort((-F[:, 1], F[:, 0]))]
        to_ends = np.linalg.norm(ends - F[[0, -1]], axis=1).sum()
        gaps = np.linalg.norm(np.diff(F, axis=0), axis=1)
        unevenness = np.abs(gaps - gaps.mean()).sum() if len(gaps) else 0.0
        total = to_ends + gaps.sum()
        # The total is zero only when the front is one point and F is that point.
        return float((to_ends + unevenness) / total) if total else 0.0
