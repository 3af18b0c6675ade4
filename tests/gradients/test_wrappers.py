"""Derivatives that come through a wrapper are used only if they still match."""

import numpy as np
import pytest
from pymoo.constraints.as_obj import ConstraintsAsObjective
from pymoo.constraints.as_penalty import ConstraintsAsPenalty
from pymoo.core.problem import Problem
from pymoo.decomposition.weighted_sum import WeightedSum
from pymoo.problems import get_problem
from pymoo.problems.many.dtlz import ConvexProblem, ScaledProblem
from pymoo.problems.multi_to_single import MultiToSingleObjective
from pymoo.problems.zero_to_one import ZeroToOne
from workflow_support import (
    POP_SIZE,
    Bowls,
    Custom,
    assert_same_run,
    assert_whole_front,
    bowl_slopes,
    bowls,
    solve,
)

from pymoo_apg import APG, check_gradients

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Wrapper(Problem):
    """Changes nothing, though it reads the objectives."""

    def __init__(self, inner):
        super().__init__(n_var=inner.n_var, n_obj=inner.n_obj, xl=inner.xl, xu=inner.xu)
        self.parts = {"model": inner}

    def _evaluate(self, X, out, *args, **kwargs):
        self.parts["model"]._evaluate(X, out)
        self.n_seen = len(out["F"][0])


class Stretched(Wrapper):
    def _evaluate(self, X, out, *args, **kwargs):
        super()._evaluate(X * 1.02, out)


class Reversed(Wrapper):
    def _evaluate(self, X, out, *args, **kwargs):
        super()._evaluate(X[:, ::-1], out)


class Fined(Wrapper):
    """The fine is 0 wherever the derivatives are checked."""

    def _evaluate(self, X, out, *args, **kwargs):
        super()._evaluate(X, out)
        out["F"] += np.maximum(X[:, 0] - 1.99, 0)


class Doubled(Wrapper):
    slope = 2

    def _evaluate(self, X, out, *args, **kwargs):
        super()._evaluate(X, out)
        out["F"] = 2 * np.column_stack(out["F"])
        if "dF" in out:
            out["dF"] *= self.slope


def enclosing(inner):
    class Enclosing(Problem):
        def _evaluate(self, X, out, *args, **kwargs):
            inner._evaluate(X, out)
            out["F"] = 1.1 * np.column_stack(out["F"])

    return Enclosing(n_var=3, n_obj=2, xl=-1, xu=2)


def always_slopes(n_obj=2, **options):
    def outputs(X):
        X = np.array(X, dtype=float)
        limit = {"G": 1 - X.mean(axis=1)} if options else {}
        return {"F": bowls(X)[:, :n_obj], "dF": bowl_slopes(X)[:, :n_obj], **limit}

    return Custom(outputs, n_obj=n_obj, **options)


@pytest.mark.parametrize(
    "problem",
    [
        ScaledProblem(always_slopes(), 1.1),
        ScaledProblem(always_slopes(), 10),
        ConvexProblem(always_slopes()),
        ConstraintsAsObjective(always_slopes(1, n_ieq_constr=1)),
        ConstraintsAsPenalty(always_slopes(1, n_ieq_constr=1), 10.0),
        MultiToSingleObjective(always_slopes(), WeightedSum(), {"weights": np.ones(2)}),
        Wrapper(ScaledProblem(always_slopes(), 1.1)),
        Fined(Bowls("problem")),
        enclosing(Bowls("problem")),
    ],
)
def test_a_wrapper_that_changes_only_the_values_gets_differences(problem):
    res = solve(problem)
    assert res.algorithm.gradient_source == "finite"
    assert_same_run(res, solve(problem, gradient="finite"))
    assert "changes its values but not" in repr(check_gradients(problem, verbose=False))


@pytest.mark.parametrize("wrap", [Stretched, Reversed, lambda p: Doubled(Reversed(p)), ZeroToOne])
def test_a_wrapper_that_changes_only_the_designs_gets_differences_and_a_warning(wrap):
    problem = wrap(Bowls("problem"))
    with pytest.warns(UserWarning, match="passes on .* do not match"):
        res = solve(problem)
    assert res.algorithm.gradient_source == "finite"
    np.testing.assert_array_equal(res.X, solve(problem, gradient="finite").X)


@pytest.mark.parametrize(("wrap", "factor"), [(Wrapper, 1), (Doubled, 2)])
def test_a_wrapper_whose_derivatives_are_right_keeps_them(wrap, factor):
    res = solve(wrap(Bowls("problem")))
    assert res.algorithm.gradient_source == "problem"
    assert_whole_front(res.F / factor)


def test_a_wrappers_own_wrong_derivatives_are_an_error():
    problem = Doubled(Bowls("problem"))
    problem.slope = -2
    with pytest.raises(ValueError, match="wrong sign"):
        solve(problem)


def test_a_wrapper_can_still_be_traced():
    res = solve(get_problem("convex_dtlz2"), ("n_eval", 100))
    assert res.algorithm.gradient_source == "autograd"


def test_stale_derivatives_are_not_asked_for_under_ask_and_tell():
    problem = ScaledProblem(always_slopes(), 1.1)
    algorithm = APG(POP_SIZE).setup(problem, seed=1)
    while algorithm.has_next():
        algorithm.tell(algorithm.evaluator.eval(problem, algorithm.ask()))
    assert_whole_front(algorithm.result().F / [1, 1.1])
