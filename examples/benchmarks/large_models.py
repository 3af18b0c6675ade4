"""Problems with two objectives and many constraints, each with a Jacobian of another structure.

`values` uses only arithmetic and `times`, so that it takes an array or a CasADi expression.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from pymoo.core.problem import Problem
from scipy import sparse

from pymoo_apg import SparseProblem


def times(matrix: Any, x: Any) -> Any:
    if isinstance(x, np.ndarray):
        return matrix @ x
    import casadi

    return casadi.mtimes(casadi.DM(sparse.csc_matrix(matrix)), x)


def mean(x: Any) -> Any:
    return times(np.full((1, x.shape[0]), 1 / x.shape[0]), x)


class Model(ABC):
    """All of a model's constraints are inequalities, or else all are `equalities`."""

    xl: np.ndarray
    xu: np.ndarray
    equalities = False

    @abstractmethod
    def values(self, x: Any) -> tuple[list[Any], list[Any]]:
        """The two objectives, and the constraints in blocks."""

    @abstractmethod
    def slopes(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        """The Jacobians of the objectives and of the constraints."""


class Oscillator(Model):
    """Bring a Van der Pol oscillator to rest: deviation against effort. Banded equalities."""

    equalities = True

    def __init__(self, steps: int) -> None:
        self.steps, self.dt = steps, 4 / steps
        self.xu = np.repeat([3.0, 3.0, 1.0], steps)  # position, velocity and force
        self.xl, self.start = -self.xu, np.eye(1, steps)[0]
        self.change = (sparse.eye(steps) - sparse.eye(steps, k=-1)).tocsr()
        dt = self.dt * sparse.eye(steps)
        self.linear = sparse.bmat([[self.change, -dt, None], [dt, self.change - dt, -dt]], "csr")

    def parts(self, x: Any) -> list[Any]:
        return [x[k * self.steps : (k + 1) * self.steps] for k in range(3)]

    def values(self, x: Any) -> tuple[list[Any], list[Any]]:
        p, v, u = self.parts(x)
        moved = times(self.change, p) - self.start - self.dt * v
        pushed = times(self.change, v) - self.dt * ((1 - p**2) * v - p + u)
        return [mean(p**2 + v**2), mean(u**2)], [moved, pushed]

    def slopes(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        (p, v, u), n = self.parts(x), self.steps
        dF = np.array([np.concatenate([p, v, 0 * u]), np.concatenate([0 * p, 0 * v, u])]) * 2 / n
        places = n + np.tile(np.arange(n), 2), np.arange(2 * n)
        curved = sparse.csr_matrix((self.dt * np.append(2 * p * v, p**2), places), (2 * n, 3 * n))
        return dF, self.linear + curved


class Mast(Model):
    """Sections of a mast: mass against sway, within stress limits and a common width.

    The width, which is the last variable, makes one dense column.
    """

    def __init__(self, sections: int) -> None:
        self.n, self.moment = sections, np.linspace(1, 0.05, sections) ** 2
        self.xl, self.xu = np.full(sections + 1, 0.1), np.full(sections + 1, 2.0)

    def values(self, x: Any) -> tuple[list[Any], list[Any]]:
        size, width = x[: self.n], x[self.n]
        F = [mean(size**2) + 0.2 * width, mean(size**-4 * self.moment)]
        return F, [size**-3 * self.moment - 3, size - width]

    def slopes(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        size, n = x[:-1], self.n
        dF = np.array([np.append(2 * size / n, 0.2), np.append(-4 * self.moment / size**5 / n, 0)])
        stress = sparse.diags(-3 * self.moment / size**4)
        return dF, sparse.bmat([[stress, None], [sparse.eye(n), -np.ones((n, 1))]], "csr")


class Fit(Model):
    """Two mean squares |Ax − b|², under linear constraints Cx ≤ d."""

    def __init__(self, squares: list[tuple[Any, Any]], C: Any, d: Any, xl: float, xu: float):
        self.squares, self.C, self.d = squares, C, d
        self.xl, self.xu = np.full(C.shape[1], xl), np.full(C.shape[1], xu)

    def values(self, x: Any) -> tuple[list[Any], list[Any]]:
        return [mean((times(A, x) - b) ** 2) for A, b in self.squares], [times(self.C, x) - self.d]

    def slopes(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        return np.array([A.T @ (A @ x - b) * 2 / A.shape[0] for A, b in self.squares]), self.C


def road(points: int) -> Fit:
    """A road over hills: earthworks against climbing, with a limit on the gradient.

    The climbing couples neighbouring variables, so no diagonal describes its curvature.
    """
    t = np.linspace(0, 1, points)
    ground = 0.4 * np.sin(9 * t) + 0.15 * np.sin(31 * t + 1)
    grade = (sparse.eye(points - 1, points, 1) - sparse.eye(points - 1, points)).tocsr() * points
    squares = [(sparse.eye(points, format="csr"), ground), (grade, 0.0)]
    return Fit(squares, sparse.vstack([grade, -grade], "csr"), 3.0, -1.0, 1.0)


def reservoir(weeks: int) -> Fit:
    """Releases that suit farms or a power station. The level sums them: a full triangle."""
    t = np.linspace(0, 2 * np.pi, weeks)
    total, each = np.tri(weeks) / weeks, sparse.eye(weeks, format="csr")
    inflow = total @ (1 + 0.8 * np.sin(t))
    squares = [(each, 1 - 0.7 * np.sin(t)), (each, 1.1 + 0.5 * np.cos(5 * t))]
    return Fit(
        squares, np.vstack([total, -total]), np.append(inflow + 0.05, 0.2 - inflow), 0.0, 2.0
    )


def low_pass(taps: int, frequencies: int) -> Fit:
    """A filter's error in its two bands, with a limit at each frequency: few variables."""
    bands = np.linspace([0, 0.4], [0.36, 1], frequencies // 2).T * np.pi
    passed, stopped = np.cos(bands[:, :, None] * np.arange(taps))
    limits = np.repeat([1.3, -0.7, 0.3, 0.3], frequencies // 2)
    C = np.vstack([passed, -passed, stopped, -stopped])
    return Fit([(passed, 1.0), (stopped, 0.0)], C, limits, -1.0, 1.0)


def scenarios(assets: int, count: int) -> Fit:
    """Stay near two wished-for holdings, with a limit on the loss in each scenario: no zeros."""
    rng, each = np.random.default_rng(0), sparse.eye(assets, format="csr")
    squares = [(each, wish) for wish in rng.uniform(-1, 1, (2, assets))]
    return Fit(squares, rng.normal(size=(count, assets)) / np.sqrt(assets), 0.2, -1.0, 1.0)


class Disguised(Model):
    """A model with its variables shuffled, in units from a thousandth to a thousand."""

    def __init__(self, model: Model) -> None:
        rng, n_var = np.random.default_rng(0), len(model.xl)
        order, units = rng.permutation(n_var), 10 ** rng.uniform(-3, 3, n_var)
        self.model, self.equalities = model, model.equalities
        self.restore = sparse.csr_matrix((1 / units, (order, np.arange(n_var))))
        self.xl, self.xu = model.xl[order] * units, model.xu[order] * units

    def values(self, x: Any) -> tuple[list[Any], list[Any]]:
        return self.model.values(times(self.restore, x))

    def slopes(self, x: np.ndarray) -> tuple[np.ndarray, Any]:
        dF, dC = self.model.slopes(self.restore @ x)
        return dF @ self.restore, dC @ self.restore


class DenseForm(Problem):
    """A model as a plain pymoo problem, whose Jacobians are arrays with all their zeros."""

    def __init__(self, model: Model) -> None:
        self.model, self.key = model, "H" if model.equalities else "G"
        count = {"n_eq_constr" if model.equalities else "n_ieq_constr": self.row(model.xl).size - 2}
        super().__init__(n_var=len(model.xl), n_obj=2, xl=model.xl, xu=model.xu, **count)

    def row(self, x: np.ndarray) -> np.ndarray:
        F, constraints = self.model.values(x)
        return np.concatenate([*F, *constraints])

    def pack(self, matrices: tuple[Any, ...]) -> Any:
        return np.array([one.toarray() if sparse.issparse(one) else one for one in matrices])

    def _evaluate(self, X: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        out["F"], out[self.key] = np.hsplit(np.array([self.row(x) for x in X]), [2])
        if "dF" in out:
            dF, dC = zip(*map(self.model.slopes, X), strict=True)
            out["dF"], out["d" + self.key] = np.array(dF), self.pack(dC)


class SparseForm(DenseForm, SparseProblem):
    """The same, with sparse matrices."""

    def pack(self, matrices: tuple[Any, ...]) -> Any:
        return list(matrices)
