"""A model that gives its gradients as an adjoint solver does, with a front that is known."""

import zlib

import moocore
import numpy as np
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

from pymoo_apg import APG


class Solver(Problem):
    """Stiff bowls, one for each objective. `spoil(x, dF)` gives what a flawed adjoint would."""

    def __init__(self, n_var=20, n_obj=2, spoil=None, **options):
        super().__init__(n_var=n_var, n_obj=n_obj, xl=-1.0, xu=1.0, **options)
        phases, stiffness = np.arange(n_obj)[:, None] * 2.1, np.geomspace(1, 10, n_var)
        self.centres = 0.4 * np.cos(np.arange(n_var) + phases)
        self.stiffness = np.array([np.roll(stiffness, j * n_var // n_obj) for j in range(n_obj)])
        self.spoil, self.seen = spoil, []

    def values(self, X):
        return (self.stiffness * (X[:, None] - self.centres) ** 2).sum(axis=2)

    def front(self):
        weights = np.random.default_rng(0).dirichlet(np.full(self.n_obj, 0.7), 300)
        weights = np.vstack([weights, np.eye(self.n_obj)])
        return self.values(weights @ (self.stiffness * self.centres) / (weights @ self.stiffness))

    def share(self, X):
        """The hypervolume of the designs, over that of the front."""
        front = self.front()
        found, best = (
            moocore.hypervolume(F / front.max(axis=0), ref=1.1) for F in (self.values(X), front)
        )
        return found / best

    def _evaluate(self, X, out, *args, **kwargs):
        X = np.array(X, dtype=float)
        self.seen += list(X)
        out["F"] = self.values(X)
        if "dF" in out:
            exact = 2 * self.stiffness * (X[:, None] - self.centres)
            out["dF"] = np.array(list(map(self.spoil, X, exact))) if self.spoil else exact


def lot(x):
    """A number in [0, 1) that depends on the design alone."""
    return zlib.crc32(x.tobytes()) / 2**32


def short_run(problem, budget=30, seed=1, **settings):
    return minimize(problem, APG(**settings), ("n_eval", budget), seed=seed)
