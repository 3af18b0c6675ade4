"""What a SciPy user would write: one SLSQP solve for each point of the front."""

from typing import Any

import numpy as np
from pymoo.core.problem import Problem
from scipy.optimize import OptimizeResult, minimize

N_COLD_STARTS = 3  # for the first point, on which all the others depend
INSET = 1e-12  # from the lower bounds, where a root's slope is infinite
MARGIN = 1e-7  # inside the inequalities, which SLSQP meets only to its tolerance
OPTIONS = {"ftol": MARGIN, "maxiter": 200}  # twice SciPy's iterations, for the stiff cases


class Subproblem:
    """Minimise t subject to (F − ideal) / extent − aim ≤ t and the problem's constraints.

    The unknowns z are the design, scaled to the unit box, and then t.
    """

    margin = MARGIN

    def __init__(self, problem: Problem, front: np.ndarray) -> None:
        self.problem, self.width = problem, problem.xu - problem.xl
        self.ideal, self.extent = front.min(axis=0), np.ptp(front, axis=0)
        self.last_x = np.full(problem.n_var, np.nan)
        self.known: dict[str, np.ndarray] = {}

    def design(self, z: np.ndarray) -> np.ndarray:
        x = self.problem.xl + np.maximum(z[:-1], INSET) * self.width
        return np.minimum(x, self.problem.xu)

    def at(self, z: np.ndarray, name: str) -> np.ndarray:
        """Return one array at z. SciPy asks for each in turn, and a design is paid for once."""
        x = self.design(z)
        if not np.array_equal(x, self.last_x):
            names = ["F", "G", "H", "dF", "dG", "dH"]
            self.known = self.problem.evaluate(x, return_values_of=names, return_as_dictionary=True)
            self.last_x = x
        return self.known[name]

    def excess(self, z: np.ndarray, aim: np.ndarray) -> np.ndarray:
        return (self.at(z, "F") - self.ideal) / self.extent - aim

    def constraints(self, aim: np.ndarray) -> list[dict[str, Any]]:
        """Return them with SciPy's sign, by which an inequality holds if it is positive."""

        def jacobian(by_x: np.ndarray, by_t: float) -> np.ndarray:
            return np.column_stack([by_x * self.width, np.full(len(by_x), by_t)])

        below_t = {
            "type": "ineq",
            "fun": lambda z: z[-1] - self.excess(z, aim),
            "jac": lambda z: jacobian(-self.at(z, "dF") / self.extent[:, None], 1),
        }
        inequalities = {
            "type": "ineq",
            "fun": lambda z: -self.at(z, "G") - self.margin,
            "jac": lambda z: jacobian(-self.at(z, "dG"), 0),
        }
        equalities = {
            "type": "eq",
            "fun": lambda z: self.at(z, "H"),
            "jac": lambda z: jacobian(self.at(z, "dH"), 0),
        }
        counts = (self.problem.n_obj, self.problem.n_ieq_constr, self.problem.n_eq_constr)
        kinds = (below_t, inequalities, equalities)
        return [kind for kind, count in zip(kinds, counts, strict=True) if count]

    def solve(self, aim: np.ndarray, start: np.ndarray) -> OptimizeResult:
        """Solve from the design in `start`, with the least t that it allows."""
        only_t = np.append(np.zeros(self.problem.n_var), 1.0)
        return minimize(
            lambda z: (z[-1], only_t.copy()),
            np.append(start[:-1], self.excess(start, aim).max()),
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * self.problem.n_var + [(None, None)],
            constraints=self.constraints(aim),
            options=OPTIONS,
        )


def slsqp_sweep(problem: Problem, seed: int, aims: np.ndarray, front: np.ndarray) -> np.ndarray:
    """Return a design for each aim on the unit simplex, each started from its nearest neighbour.

    Only the ideal point and the extent of `front` are used. A user would have to find them first,
    so this favours the sweep. A solve that fails still gives its last design, to be scored.
    """
    subproblem = Subproblem(problem, front)
    # The centre goes first, because the ends of a front are often singular.
    aims = aims[np.linalg.norm(aims - 1 / problem.n_obj, axis=1).argsort(kind="stable")]
    starts = np.random.default_rng(seed).random((N_COLD_STARTS, problem.n_var + 1))
    tries = [subproblem.solve(aims[0], start) for start in starts]
    solved = [min([found for found in tries if found.success] or tries, key=lambda r: r.fun).x]
    for aim in aims[1:]:
        nearest = np.linalg.norm(aims[: len(solved)] - aim, axis=1).argmin()
        solved.append(subproblem.solve(aim, solved[nearest]).x)
    return np.array([subproblem.design(z) for z in solved])
