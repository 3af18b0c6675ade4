"""Test problems with analytic derivatives and known Pareto sets.

The ZDT, DTLZ and TNK problems have the values of pymoo's, which give no derivatives.
"""

from abc import abstractmethod
from typing import Any

import moocore
import numpy as np
from pymoo.core.problem import Problem
from scipy.linalg import eigh
from scipy.optimize import LinearConstraint, minimize
from scipy.special import betaincinv
from scipy.stats import ortho_group, qmc

Arrays = dict[str, np.ndarray]

ROUNDING = 1e-12  # by which a design computed to lie on a constraint may miss it
ODDS_RANGE = 1e9  # weight ratios from 1/this to this reach both ends of the stiff fronts


class Model(Problem):
    """A vectorised problem that computes its derivatives only when they are asked for."""

    @abstractmethod
    def values(self, X: np.ndarray) -> Arrays:
        """Return F, and any G and H."""

    @abstractmethod
    def derivatives(self, X: np.ndarray) -> Arrays:
        """Return dF, and any dG and dH, each of shape (points, rows, n_var)."""

    @abstractmethod
    def candidates(self, count: int) -> np.ndarray:
        """Return about `count` designs that cover the Pareto set, and may go beyond it.

        Where the front is a surface, their values must be spread evenly over its area.
        """

    def _evaluate(self, X: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        out.update(self.values(X))
        if out.keys() & {"dF", "dG", "dH"}:
            # A root's slope is infinite on its bound, and the solver has to cope with that.
            with np.errstate(divide="ignore", invalid="ignore"):
                out.update(self.derivatives(X))

    def pareto_set(self, count: int) -> np.ndarray:
        """Return the candidates that are feasible and not dominated."""
        X = self.candidates(count)
        if self.n_ieq_constr:
            X = X[self.values(X)["G"].max(axis=1) <= ROUNDING]
        return X[moocore.is_nondominated(self.values(X)["F"])]


class ZDT1(Model):
    """Minimise x₁ and g − √(x₁g), where g is 1 if the other variables are 0, and else larger."""

    def __init__(self, n_var: int = 30) -> None:
        super().__init__(n_var=n_var, n_obj=2, xl=0.0, xu=1.0)

    def g(self, rest: np.ndarray) -> np.ndarray:
        return 1 + 9 * rest.mean(axis=1)

    def g_slope(self, rest: np.ndarray) -> np.ndarray | float:
        return 9 / rest.shape[1]

    def values(self, X: np.ndarray) -> Arrays:
        x1, g = X[:, 0], self.g(X[:, 1:])
        return {"F": np.column_stack([x1, g - np.sqrt(x1 * g)])}

    def derivatives(self, X: np.ndarray) -> Arrays:
        root = np.sqrt(X[:, 0] / self.g(X[:, 1:]))
        dF = np.zeros((len(X), 2, self.n_var))
        dF[:, 0, 0] = 1
        dF[:, 1, 0] = -0.5 / root
        dF[:, 1, 1:] = (1 - root[:, None] / 2) * self.g_slope(X[:, 1:])
        return {"dF": dF}

    def candidates(self, count: int) -> np.ndarray:
        X = np.zeros((count, self.n_var))
        X[:, 0] = np.linspace(0, 1, count) ** 2  # crowded where the front is steep
        return X


class ZDT3(ZDT1):
    """ZDT1 with a wave in x₁ that cuts the front into five pieces."""

    def values(self, X: np.ndarray) -> Arrays:
        out, x1 = super().values(X), X[:, 0]
        out["F"][:, 1] -= x1 * np.sin(10 * np.pi * x1)
        return out

    def derivatives(self, X: np.ndarray) -> Arrays:
        out, phase = super().derivatives(X), 10 * np.pi * X[:, 0]
        out["dF"][:, 1, 0] -= np.sin(phase) + phase * np.cos(phase)
        return out


class ZDT4(ZDT1):
    """ZDT1 with Rastrigin's function for g, which gives it 21⁹ local fronts."""

    def __init__(self) -> None:
        super().__init__(n_var=10)
        self.xl[1:], self.xu[1:] = -5.0, 5.0

    def g(self, rest: np.ndarray) -> np.ndarray:
        return 1 + (rest**2 + 10 * (1 - np.cos(4 * np.pi * rest))).sum(axis=1)

    def g_slope(self, rest: np.ndarray) -> np.ndarray:
        return 2 * rest + 40 * np.pi * np.sin(4 * np.pi * rest)


class DTLZ2(Model):
    """The front is part of the unit sphere: n_obj − 1 angles, and ten variables for the radius."""

    def __init__(self, n_obj: int) -> None:
        super().__init__(n_var=n_obj + 9, n_obj=n_obj, xl=0.0, xu=1.0)

    def _polar(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the angles, the other variables' offsets from their best, and the radius."""
        angles, offsets = X[:, : self.n_obj - 1] * np.pi / 2, X[:, self.n_obj - 1 :] - 0.5
        return angles, offsets, 1 + (offsets**2).sum(axis=1, keepdims=True)

    @staticmethod
    def _on_sphere(angles: np.ndarray) -> np.ndarray:
        ones = np.ones((len(angles), 1))
        cosines = np.hstack([ones, np.cos(angles)]).cumprod(axis=1)
        return (cosines * np.hstack([np.sin(angles), ones]))[:, ::-1]

    def values(self, X: np.ndarray) -> Arrays:
        angles, _, radius = self._polar(X)
        return {"F": radius * self._on_sphere(angles)}

    def derivatives(self, X: np.ndarray) -> Arrays:
        angles, offsets, radius = self._polar(X)
        dF = np.zeros((len(X), self.n_obj, self.n_var))
        for k, turn in enumerate(np.eye(self.n_obj - 1) * np.pi / 2):
            # A quarter turn differentiates a sine or a cosine. The last k objectives have neither.
            rows = slice(self.n_obj - k)
            dF[:, rows, k] = np.pi / 2 * radius * self._on_sphere(angles + turn)[:, rows]
        dF[:, :, self.n_obj - 1 :] = 2 * self._on_sphere(angles)[:, :, None] * offsets[:, None]
        return {"dF": dF}

    def candidates(self, count: int) -> np.ndarray:
        n_angles = self.n_obj - 1
        levels = qmc.Halton(n_angles, scramble=False).random(count)
        # On a uniformly covered sphere, the squared sine of each angle has a beta distribution.
        sines = np.sqrt(betaincinv(0.5, np.arange(n_angles, 0, -1) / 2, levels))
        turns = np.vstack([np.eye(n_angles), np.arcsin(sines) * 2 / np.pi])  # with the tips
        return np.hstack([turns, np.full((len(turns), self.n_var - n_angles), 0.5)])


class DTLZ7(Model):
    """Three objectives, whose front is four separate patches."""

    def __init__(self) -> None:
        super().__init__(n_var=22, n_obj=3, xl=0.0, xu=1.0)

    @staticmethod
    def _gain(x: np.ndarray) -> np.ndarray:
        """Return how much each of the first two objectives takes off the third."""
        return x * (1 + np.sin(3 * np.pi * x))

    def values(self, X: np.ndarray) -> Arrays:
        third = 6 + 27 * X[:, 2:].mean(axis=1) - self._gain(X[:, :2]).sum(axis=1)
        return {"F": np.column_stack([X[:, :2], third])}

    def derivatives(self, X: np.ndarray) -> Arrays:
        phase = 3 * np.pi * X[:, :2]
        dF = np.zeros((len(X), 3, self.n_var))
        dF[:, :2, :2] = np.eye(2)
        dF[:, 2, :2] = -1 - np.sin(phase) - phase * np.cos(phase)
        dF[:, 2, 2:] = 27 / (self.n_var - 2)
        return {"dF": dF}

    def candidates(self, count: int) -> np.ndarray:
        x = np.linspace(0, 1, count)
        gain = self._gain(x)
        optimal = x[gain == np.maximum.accumulate(gain)]  # no smaller x gains as much
        levels = qmc.Halton(3, scramble=False).random(2 * count)  # about half are rejected below
        X = np.zeros((len(levels), self.n_var))
        X[:, :2] = optimal[(levels[:, :2] * len(optimal)).astype(int)]
        # A steep part has more area above the same ground, so it keeps more of its points.
        extent = np.ptp(self.values(X)["F"], axis=0)
        slopes = self.derivatives(X)["dF"][:, 2, :2] * extent[:2] / extent[2]
        area = np.sqrt(1 + (slopes**2).sum(axis=1))
        return X[levels[:, 2] * area.max() <= area]


class TNK(Model):
    """Minimise both variables outside a wavy circle. The front is three pieces of its edge."""

    def __init__(self) -> None:
        super().__init__(n_var=2, n_obj=2, n_ieq_constr=2, xl=0.0, xu=np.pi)

    def values(self, X: np.ndarray) -> Arrays:
        wavy = 1 + 0.1 * np.cos(16 * np.arctan2(*X.T)) - (X**2).sum(axis=1)
        return {"F": X.copy(), "G": np.column_stack([wavy, 2 * ((X - 0.5) ** 2).sum(axis=1) - 1])}

    def derivatives(self, X: np.ndarray) -> Arrays:
        turning = X[:, ::-1] * [1, -1] / (X**2).sum(axis=1, keepdims=True)
        wavy = -1.6 * np.sin(16 * np.arctan2(*X.T))[:, None] * turning - 2 * X
        dG = np.stack([wavy, 4 * (X - 0.5)], axis=1)
        return {"dF": np.tile(np.eye(2), (len(X), 1, 1)), "dG": dG}

    def candidates(self, count: int) -> np.ndarray:
        angle = np.linspace(0, np.pi / 2, count)[:, None]
        return np.sqrt(1 + 0.1 * np.cos(16 * angle)) * np.hstack([np.sin(angle), np.cos(angle)])


def _odds(count: int) -> np.ndarray:
    """Return a column of ratios of the second objective's weight to the first's."""
    return np.geomspace(1 / ODDS_RANGE, ODDS_RANGE, count)[:, None]


class Quadratics(Model):
    """Two convex quadratics with the given condition number, each rotated in its own way."""

    def __init__(self, n_var: int, condition: float) -> None:
        super().__init__(n_var=n_var, n_obj=2, xl=-5.0, xu=5.0)
        rng = np.random.default_rng(0)
        axes = ortho_group.rvs(n_var, size=2, random_state=rng)
        self.hessians = axes * np.geomspace(1, condition, n_var) @ axes.transpose(0, 2, 1)
        self.centres = rng.uniform(-1, 1, (2, 1, n_var))

    def values(self, X: np.ndarray) -> Arrays:
        offsets = X - self.centres
        return {"F": (offsets @ self.hessians * offsets).sum(axis=2).T / 2}

    def derivatives(self, X: np.ndarray) -> Arrays:
        return {"dF": ((X - self.centres) @ self.hessians).transpose(1, 0, 2)}

    def candidates(self, count: int) -> np.ndarray:
        # In this basis both Hessians are diagonal, so a weighted sum is least at a weighted mean.
        ratios, basis = eigh(self.hessians[1], self.hessians[0])
        first, second = self.centres @ self.hessians[0] @ basis
        pull = _odds(count) * ratios
        return (first + pull * second) / (1 + pull) @ basis.T


class Catenaries(Model):
    """Two weighted sums of cosh along rotated axes: stiff, and far from quadratic."""

    def __init__(self, n_var: int, condition: float) -> None:
        super().__init__(n_var=n_var, n_obj=2, xl=-3.0, xu=3.0)
        rng = np.random.default_rng(0)
        self.axes = ortho_group.rvs(n_var, random_state=rng)
        self.stiffness = rng.permuted(np.tile(np.geomspace(1, condition, n_var), (2, 1)), axis=1)
        self.centres = rng.uniform(-1, 1, (2, n_var))

    def _offsets(self, X: np.ndarray) -> np.ndarray:
        return (X @ self.axes)[:, None] - self.centres

    def values(self, X: np.ndarray) -> Arrays:
        return {"F": (self.stiffness * (np.cosh(self._offsets(X)) - 1)).sum(axis=2)}

    def derivatives(self, X: np.ndarray) -> Arrays:
        return {"dF": self.stiffness * np.sinh(self._offsets(X)) @ self.axes.T}

    def candidates(self, count: int) -> np.ndarray:
        # On each axis, sinh(z − a) + pull · sinh(z − b) = 0 is linear in exp(2z).
        pull = _odds(count) * self.stiffness[1] / self.stiffness[0]
        a, b = np.exp(self.centres)
        return np.log((a + pull * b) / (1 / a + pull / b)) / 2 @ self.axes.T


class Kinks(Model):
    """Minimise ‖x − target‖₁ and ‖x‖∞. Every Pareto-optimal design lies on a kink."""

    def __init__(self, n_var: int) -> None:
        super().__init__(n_var=n_var, n_obj=2, xl=-2.0, xu=2.0)
        self.target = np.random.default_rng(0).uniform(-1, 1, n_var)

    def values(self, X: np.ndarray) -> Arrays:
        return {"F": np.column_stack([abs(X - self.target).sum(axis=1), abs(X).max(axis=1)])}

    def derivatives(self, X: np.ndarray) -> Arrays:
        is_largest = np.arange(self.n_var) == abs(X).argmax(axis=1)[:, None]
        return {"dF": np.stack([np.sign(X - self.target), np.sign(X) * is_largest], axis=1)}

    def candidates(self, count: int) -> np.ndarray:
        reach = np.linspace(0, abs(self.target).max(), count)[:, None]
        return np.clip(self.target, -reach, reach)


class Portfolio(Model):
    """Variance against mean return of long-only holdings that sum to one, on synthetic data."""

    # The best holdings are piecewise linear in the return, so lines between this many are close.
    N_SOLVED = 200

    def __init__(self, n_var: int) -> None:
        super().__init__(n_var=n_var, n_obj=2, n_eq_constr=1, xl=0.0, xu=1.0)
        rng = np.random.default_rng(0)
        exposures = rng.normal(scale=0.1, size=(n_var, 4))
        self.covariance = exposures @ exposures.T + np.diag(rng.uniform(0.1, 0.3, n_var) ** 2)
        self.returns = np.sqrt(self.covariance.diagonal()) * rng.uniform(0.2, 0.5, n_var)

    def values(self, X: np.ndarray) -> Arrays:
        F = np.column_stack([(X @ self.covariance * X).sum(axis=1), -X @ self.returns])
        return {"F": F, "H": X.sum(axis=1, keepdims=True) - 1}

    def derivatives(self, X: np.ndarray) -> Arrays:
        dF = np.stack([2 * X @ self.covariance, np.broadcast_to(-self.returns, X.shape)], axis=1)
        return {"dF": dF, "dH": np.ones((len(X), 1, self.n_var))}

    def _safest(self, least_return: float, start: np.ndarray) -> np.ndarray:
        found = minimize(
            lambda x: (x @ self.covariance @ x, 2 * self.covariance @ x),
            start,
            jac=True,
            method="SLSQP",
            bounds=np.column_stack(self.bounds()),
            constraints=[
                LinearConstraint(np.ones(self.n_var), 1, 1),
                LinearConstraint(self.returns, least_return),
            ],
            tol=ROUNDING,
        )
        if not found.success:
            raise RuntimeError(
                f"No portfolio found for a return of {least_return}: {found.message}"
            )
        return found.x

    def candidates(self, count: int) -> np.ndarray:
        solved = [self._safest(0.0, np.full(self.n_var, 1 / self.n_var))]
        levels = np.linspace(solved[0] @ self.returns, self.returns.max(), self.N_SOLVED)
        for level in levels[1:-1]:
            solved.append(self._safest(level, solved[-1]))
        solved.append(np.eye(self.n_var)[self.returns.argmax()])
        dense = np.linspace(levels[0], levels[-1], count)
        return np.column_stack([np.interp(dense, levels, held) for held in np.transpose(solved)])


class Cantilever(Model):
    """The mass and the sag of a beam with a load at its tip. The variables are its heights."""

    def __init__(self, n_var: int) -> None:
        super().__init__(n_var=n_var, n_obj=2, xl=0.4, xu=1.2)
        self.bending = np.linspace(1, 0.1, n_var) ** 2

    def values(self, X: np.ndarray) -> Arrays:
        return {"F": np.column_stack([X.mean(axis=1), (self.bending / X**3).mean(axis=1)])}

    def derivatives(self, X: np.ndarray) -> Arrays:
        return {"dF": np.stack([np.ones_like(X), -3 * self.bending / X**4], axis=1) / self.n_var}

    def candidates(self, count: int) -> np.ndarray:
        # Within the bounds, the best heights go with the fourth root of the bending.
        taper = self.bending**0.25
        at_wall = np.geomspace(self.xl[0], self.xu[0] / taper[-1], count)
        return np.outer(at_wall, taper).clip(self.xl, self.xu)
