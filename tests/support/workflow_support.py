"""A small problem with a known front, in the forms that the workflow tests need."""

import numpy as np
from pymoo.core.problem import ElementwiseProblem, Problem
from pymoo.core.repair import Repair
from pymoo.optimize import minimize

from pymoo_apg import APG

POP_SIZE = 12
N_VAR = 3


def bowls(X):
    """Mean squared distances to 0 and to 1. The front is √f₁ + √f₂ = 1, on the diagonal."""
    return np.stack([(X**2).mean(axis=-1), ((X - 1) ** 2).mean(axis=-1)], axis=-1)


def bowl_slopes(X):
    return np.stack([X, X - 1], axis=-2) * 2 / X.shape[-1]


def front_error(F):
    return np.abs(np.sqrt(F).sum(axis=1) - 1).max()


def assert_whole_front(F, tol=1e-3, count=POP_SIZE):
    assert len(F) == count
    assert front_error(F) < tol
    assert (F.min(axis=0) < 0.01).all()


def assert_same_run(res, other):
    np.testing.assert_array_equal(res.X, other.X)
    np.testing.assert_array_equal(res.F, other.F)
    assert res.algorithm.evaluator.n_eval == other.algorithm.evaluator.n_eval
    assert res.algorithm.n_jac == other.algorithm.n_jac
    assert res.algorithm.n_gen == other.algorithm.n_gen


def solve(problem, termination=None, *, settings=None, **options):
    """Without a surrogate unless one is asked for, so that even a short run takes gradients."""
    algorithm = APG(**{"pop_size": POP_SIZE, "surrogate": False, **(settings or {})})
    return minimize(problem, algorithm, termination, **{"seed": 1, **options})


def solve_on_a_surrogate(problem, budget=40, *, settings=None, **options):
    """The path that `APG()` takes by itself on a small budget."""
    algorithm = APG(**{"pop_size": POP_SIZE, **(settings or {})})
    res = minimize(problem, algorithm, ("n_eval", budget), **{"seed": 1, **options})
    assert "surrogate" in res.message
    return res


class Bowls(Problem):
    """Leads `gradient="auto"` to the `source` named. Unless traced, it keeps its batches."""

    def __init__(self, source="finite", **options):
        super().__init__(**{"n_var": N_VAR, "n_obj": 2, "xl": -1.0, "xu": 2.0, **options})
        self.source, self.batches = source, []

    @property
    def seen(self):
        return np.vstack(self.batches)

    def _evaluate(self, X, out, *args, **kwargs):
        if self.source != "autograd":
            X = np.array(X, dtype=float)
            self.batches.append(X)
        out["F"] = [(X**2).mean(axis=1), ((X - 1) ** 2).mean(axis=1)]
        if self.source == "problem" and "dF" in out:
            out["dF"] = bowl_slopes(X)


class ElementwiseBowls(ElementwiseProblem):
    def __init__(self, source="finite", **options):
        super().__init__(**{"n_var": N_VAR, "n_obj": 2, "xl": -1.0, "xu": 2.0, **options})
        self.source = source

    def _evaluate(self, x, out, *args, **kwargs):
        if self.source != "autograd":
            x = np.array([float(one) for one in x])
        out["F"] = [(x**2).mean(), ((x - 1) ** 2).mean()]
        if self.source == "problem":
            out["dF"] = bowl_slopes(x)


class Custom(Problem):
    """Takes its outputs from ``outputs(X)``: F, or a dict."""

    def __init__(self, outputs, **options):
        super().__init__(**{"n_var": N_VAR, "n_obj": 2, "xl": -1.0, "xu": 2.0, **options})
        self.outputs = outputs

    def _evaluate(self, X, out, *args, **kwargs):
        given = self.outputs(X)
        out.update(given if isinstance(given, dict) else {"F": given})


def opaque(function):
    """`function`, hidden from autograd as compiled code is."""
    return lambda X: function(np.array(X, dtype=float))


SOURCES = ("problem", "autograd", "finite")


class TwinnedByChance(Repair):
    """The rule that the first variable equals its `twin`. Chance decides which keeps its value."""

    def __init__(self, twin):
        super().__init__()
        self.twin = twin

    def _do(self, problem, X, random_state, **kwargs):
        twin = self.twin
        X[:, 0] = X[:, twin] = np.where(random_state.random(len(X)) < 0.5, X[:, 0], X[:, twin])
        return X
