"""The five test problems of Tougma, Somé and Compaoré (2023), Table 1.

Each has two objectives, is vectorised, and sets an analytic ``dF`` when asked for one.
``pareto_front(n)`` and ``pareto_set(n)`` are computed, never downloaded. Their rows match, and
lie at equal distances along the front once both objectives are scaled to its extent.

Examples
--------
>>> PNL1().pareto_front(3).round(6).tolist()
[[0.0, 4.0], [1.0, 1.0], [4.0, 0.0]]
"""

from __future__ import annotations

from abc import abstractmethod
from numbers import Integral, Real
from typing import Any

import numpy as np
import pymoo.gradient.toolbox as anp
from pymoo.core.problem import Problem

__all__ = ["PNL1", "PNL2", "PNL3", "PNL4", "PNL5"]

# Chords that measure a front's length. This many make the gaps equal to about one part in 1e6.
_N_CHORDS = 20_000


class _PaperProblem(Problem):
    """A problem whose Pareto set is a curve along which the first variable rises."""

    #: The first variable at the two ends of the Pareto set.
    _ends: tuple[float, float]

    @abstractmethod
    def _objectives(self, X: np.ndarray) -> list[np.ndarray]:
        """Return the two columns of F, in operations that autograd can trace."""

    @abstractmethod
    def _jacobian(self, X: np.ndarray) -> np.ndarray:
        """Return dF, of shape (n, 2, n_var)."""

    def _optimal_rest(self, x1: np.ndarray) -> np.ndarray | float:
        """Return the value that every variable but the first takes on the Pareto set."""
        return 0.0

    def _evaluate(self, X: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        # At a singular point the infinite value is the right answer, and the caller deals with it.
        with np.errstate(divide="ignore", invalid="ignore"):
            out["F"] = anp.column_stack(self._objectives(X))
            if "dF" in out:
                out["dF"] = self._jacobian(X)

    # pymoo caches the first call's result whatever its arguments, and would ignore a later size.
    def pareto_front(self, *args: Any, **kwargs: Any) -> np.ndarray:
        """Return `n_pareto_points` (default 100) even points of the front, shape (n, 2)."""
        return super().pareto_front(*args, **{**kwargs, "use_cache": False})

    def pareto_set(self, *args: Any, **kwargs: Any) -> np.ndarray:
        """Return the designs behind `pareto_front`, row for row, shape (n, n_var)."""
        return super().pareto_set(*args, **{**kwargs, "use_cache": False})

    def _calc_pareto_front(self, n_pareto_points: int = 100) -> np.ndarray:
        return np.column_stack(self._objectives(self._calc_pareto_set(n_pareto_points)))

    def _calc_pareto_set(self, n_pareto_points: int = 100) -> np.ndarray:
        if not isinstance(n_pareto_points, Integral) or n_pareto_points < 1:
            raise ValueError(
                f"n_pareto_points must be a whole number of at least 1, got {n_pareto_points!r}."
            )
        position = np.linspace(0.0, 1.0, _N_CHORDS + 1)
        F = np.column_stack(self._objectives(self._designs_at(position)))
        chords = np.linalg.norm(np.diff(F, axis=0) / np.ptp(F, axis=0), axis=1)
        length = np.concatenate([[0.0], np.cumsum(chords)])
        even = np.linspace(0.0, length[-1], n_pareto_points)
        return self._designs_at(np.interp(even, length, position))

    def _designs_at(self, position: np.ndarray) -> np.ndarray:
        """Map positions in [0, 1] to Pareto-optimal designs."""
        first, last = self._ends
        X = np.empty((len(position), self.n_var))
        # Squaring crowds the positions at the steep end, and undoes the square root in PNL4.
        X[:, 0] = first + (last - first) * position**2
        X[:, 1:] = self._optimal_rest(X[:, :1])
        return X


class PNL1(_PaperProblem):
    """Schaffer's problem: minimise x² and (x − 2)² on [−4, 4]. The Pareto set is [0, 2]."""

    _ends = (0.0, 2.0)

    def __init__(self) -> None:
        super().__init__(n_var=1, n_obj=2, xl=-4.0, xu=4.0, vtype=float)

    def _objectives(self, X: np.ndarray) -> list[np.ndarray]:
        return [X[:, 0] ** 2, (X[:, 0] - 2) ** 2]

    def _jacobian(self, X: np.ndarray) -> np.ndarray:
        return np.stack([2 * X, 2 * (X - 2)], axis=1)


class PNL2(_PaperProblem):
    """Minimise cosh x and x² − 12x + 35 on [0, 5]. Every point of the box is Pareto-optimal."""

    _ends = (0.0, 5.0)

    def __init__(self) -> None:
        super().__init__(n_var=1, n_obj=2, xl=0.0, xu=5.0, vtype=float)

    def _objectives(self, X: np.ndarray) -> list[np.ndarray]:
        x = X[:, 0]
        return [anp.cosh(x), x**2 - 12 * x + 35]

    def _jacobian(self, X: np.ndarray) -> np.ndarray:
        return np.stack([np.sinh(X), 2 * X - 12], axis=1)


class _RatioProblem(_PaperProblem):
    """Minimise x₁ and g(x₂)/x₁, with x₁ in [0.1, 1] and x₂ from 0 to `x2_upper`."""

    _ends = (0.1, 1.0)

    def __init__(self, x2_upper: float) -> None:
        xl, xu = np.array([self._ends[0], 0.0]), np.array([self._ends[1], x2_upper])
        super().__init__(n_var=2, n_obj=2, xl=xl, xu=xu, vtype=float)

    @abstractmethod
    def _g(self, x2: np.ndarray) -> np.ndarray:
        """Return the numerator of the second objective."""

    @abstractmethod
    def _g_slope(self, x2: np.ndarray) -> np.ndarray:
        """Return the derivative of `_g`."""

    def _objectives(self, X: np.ndarray) -> list[np.ndarray]:
        return [X[:, 0], self._g(X[:, 1]) / X[:, 0]]

    def _jacobian(self, X: np.ndarray) -> np.ndarray:
        x1, x2 = X.T
        dF = np.zeros((len(X), 2, 2))
        dF[:, 0, 0] = 1.0
        dF[:, 1, 0] = -self._g(x2) / x1**2
        dF[:, 1, 1] = self._g_slope(x2) / x1
        return dF


class PNL3(_RatioProblem):
    """Minimise x₁ and (1 + x₂)/x₁ on [0.1, 1] × [0, 5]. The Pareto set is the bound x₂ = 0."""

    def __init__(self) -> None:
        super().__init__(x2_upper=5.0)

    def _g(self, x2: np.ndarray) -> np.ndarray:
        return 1 + x2

    def _g_slope(self, x2: np.ndarray) -> np.ndarray:
        return np.ones_like(x2)


class PNL4(_PaperProblem):
    """ZDT1 with ten variables: minimise x₁ and g(1 − √(x₁/g)), where g = 1 + x₂ + … + x₁₀.

    The front is 1 − √f₁ up to f₁ = 4 and −f₁/4 beyond. There any x₂, …, x₁₀ with g = x₁/4 is
    optimal, and `pareto_set` makes them equal. At x₁ = 0, ∂f₂/∂x₁ is −∞.

    Parameters
    ----------
    upper : float, default 15
        The box is [0, upper]¹⁰. The paper prints 15; ZDT1's usual box has 1.
    """

    def __init__(self, *, upper: float = 15.0) -> None:
        if not isinstance(upper, Real) or not 0 < float(upper) < np.inf:
            raise ValueError(f"upper must be a positive, finite number, got {upper!r}.")
        super().__init__(n_var=10, n_obj=2, xl=0.0, xu=float(upper), vtype=float)
        self._ends = (0.0, float(upper))

    @staticmethod
    def _g(X: np.ndarray) -> np.ndarray:
        # The paper's factor 9/(n − 1) is 1 for its ten variables.
        return 1 + anp.sum(X[:, 1:], axis=1)

    def _objectives(self, X: np.ndarray) -> list[np.ndarray]:
        x1, g = X[:, 0], self._g(X)
        return [x1, g * (1 - anp.sqrt(x1 / g))]

    def _jacobian(self, X: np.ndarray) -> np.ndarray:
        root = np.sqrt(X[:, 0] / self._g(X))
        dF = np.zeros((len(X), 2, self.n_var))
        dF[:, 0, 0] = 1.0
        dF[:, 1, 0] = -0.5 / np.abs(root)  # the root of −0.0 is −0.0, which would flip the sign
        dF[:, 1, 1:] = (1 - 0.5 * root)[:, None]
        return dF

    def _optimal_rest(self, x1: np.ndarray) -> np.ndarray:
        return np.maximum(x1 / 4 - 1, 0.0) / (self.n_var - 1)


class PNL5(_RatioProblem):
    """Deb's two-valley problem: minimise x₁ and g(x₂)/x₁ on [0.1, 1] × [0, 1].

    g = 2 − exp(−((x₂ − 0.2)/0.004)²) − 0.8 exp(−((x₂ − 0.6)/0.4)²) is not convex. The true front
    lies in the narrow valley at x₂ ≈ 0.2, where g ≈ 0.7057. The wide valley at x₂ = 0.6, where
    g = 1.2, holds a local front that draws most starts.
    """

    # The depth, centre and width of the narrow valley, then of the wide one.
    _VALLEYS = ((1.0, 0.2, 0.004), (0.8, 0.6, 0.4))

    def __init__(self) -> None:
        super().__init__(x2_upper=1.0)

    def _g(self, x2: np.ndarray) -> np.ndarray:
        valleys: Any = sum(
            depth * anp.exp(-(((x2 - centre) / width) ** 2))
            for depth, centre, width in self._VALLEYS
        )
        return 2 - valleys

    def _g_slope(self, x2: np.ndarray) -> np.ndarray:
        slope = np.zeros_like(x2)
        for depth, centre, width in self._VALLEYS:
            z = (x2 - centre) / width
            slope = slope + 2 * depth * z / width * np.exp(-(z**2))
        return slope

    def _optimal_rest(self, x1: np.ndarray) -> float:
        from scipy.optimize import brentq

        # The wide valley's slope moves the minimum slightly off the narrow one's centre.
        _, centre, width = self._VALLEYS[0]
        return brentq(self._g_slope, centre - width, centre + width, xtol=np.finfo(float).eps)
