"""Problems written as one function, and measures of a front against the true one."""

import autograd.numpy as anp
import moocore
import numpy as np
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from scipy.cluster.vq import kmeans2
from scipy.spatial import cKDTree

from pymoo_apg import APG

T = np.linspace(0, 1, 4001)


class Model(Problem):
    """`function(X)` gives the columns of F, G and H as a list. APG can trace it."""

    def __init__(self, function, n_var, xl, xu, n_obj=2, n_ieq=0, n_eq=0):
        super().__init__(
            n_var=n_var, n_obj=n_obj, n_ieq_constr=n_ieq, n_eq_constr=n_eq, xl=xl, xu=xu
        )
        self.function = function

    def _evaluate(self, X, out, *args, **kwargs):
        with np.errstate(all="ignore"):
            Y = anp.column_stack(self.function(X))
        split = self.n_obj + self.n_ieq_constr
        out.update(F=Y[:, : self.n_obj], G=Y[:, self.n_obj : split], H=Y[:, split:])


def squares(X, centre=0.0):
    return anp.sum((X - centre) ** 2, axis=1)


def bowls(X):
    return [squares(X), squares(X, 1.0)]


def solve(problem, budget=None, seed=1, **settings):
    return minimize(problem, APG(**settings), budget and ("n_eval", budget), seed=seed)


def n_eval(res):
    return res.algorithm.evaluator.n_eval


def even_front(F, gap=0.02):
    """The non-dominated rows of a fine sample of a two-objective front, at equal arc length."""
    F = F[moocore.is_nondominated(F)]
    F = F[np.argsort(F[:, 0])]
    steps = np.linalg.norm(np.diff(F, axis=0) / np.ptp(F, axis=0), axis=1)
    arc = np.append(0, np.cumsum(np.where(steps > gap, 0, steps)))
    return F[np.searchsorted(arc, np.linspace(0, arc[-1], 2000))]


def igd(front, F):
    extent = np.ptp(front, axis=0)
    return cKDTree(F / extent).query(front / extent)[0].mean()


def ratio(front, F, count=100):
    """The IGD of `F` over that of `count` well-placed points: near 1 for a perfect front."""
    extent = np.ptp(front, axis=0)
    first = front[((np.arange(count) + 0.5) * len(front) / count).astype(int)]
    centres, _ = kmeans2(front / extent, first / extent, iter=30, minit="matrix")
    best = front[cKDTree(front / extent).query(centres)[1]]
    return igd(front, F) / igd(front, best)


def sphere(n_obj, count=4000):
    W = np.abs(np.random.default_rng(0).normal(size=(count, n_obj)))
    return np.vstack([W / np.linalg.norm(W, axis=1, keepdims=True), np.eye(n_obj)])


ZDT1_FRONT = even_front(np.column_stack([T**2, 1 - T]))
BOWLS_FRONT = even_front(np.column_stack([T**2, (1 - T) ** 2]))  # for one variable
