"""The SLSQP sweep is a strong rival, with the same gradients and budget as APG."""

import numpy as np
import pytest
from cases import CASES
from costs import timed_run
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from quality import IGDRatio, VolumeShare
from solvers import as_solver
from tiers import slow, slow_except
from workflow_support import Bowls, Custom, bowls

from pymoo_apg import compare
from pymoo_apg.comparison import SLSQPSweep
from pymoo_apg.problems import PNL3


@pytest.mark.parametrize("name", slow_except(["pnl1", "zdt1", "catenaries", "portfolio"], "pnl1"))
def test_without_a_budget_it_stops_at_an_even_front(name):
    case = CASES[name]
    X = as_solver(SLSQPSweep())(case.problem, 1)
    assert 0.99 < IGDRatio(case.problem, case.front)(X) < 1.1


@pytest.mark.parametrize(
    ("name", "least"), [("portfolio", 0.9), ("tnk", 0.85), ("zdt1", 0.9), slow("dtlz2", 0.5)]
)
def test_sixty_calls_give_most_of_the_front(name, least):
    case = CASES[name]
    X, cost = timed_run(as_solver(SLSQPSweep(), 60), case.problem, 1)
    assert cost.points == cost.jacobians == 60
    assert least < VolumeShare(case.problem, case.front)(X) < 1


@pytest.mark.parametrize("source", ["problem", "autograd", "finite"])
@pytest.mark.parametrize("budget", [1, 7, 100])
def test_it_finds_apgs_gradients_and_keeps_to_a_charged_budget(source, budget):
    problem = Bowls(source)
    (run,) = compare(problem, ["slsqp"], budget, 1, jacobian_cost=2, progress=False).runs
    assert run.status == "ok"
    np.testing.assert_allclose(run.F, bowls(run.X))
    if budget > 1:  # the first design tells whether there is a Jacobian to pay for
        assert run.gradient == source and budget - 5 < run.cost <= budget


def test_missing_rows_of_the_jacobian_come_from_differences():
    class Half(PNL3):
        def __init__(self):
            super().__init__()
            self.n_ieq_constr = 1

        def _evaluate(self, X, out, *args, **kwargs):
            super()._evaluate(X, out)
            out["G"] = 0.5 - X[:, 0]

    res = minimize(Half(), SLSQPSweep(10), seed=1)
    assert res.algorithm.gradient_source == "problem+finite"
    assert res.F[:, 0].min() == pytest.approx(0.5, abs=1e-3) and len(res.F) == 10


def test_a_model_that_always_fails_ends_the_run():
    problem = Custom(lambda X: {"F": np.full((len(X), 2), np.nan)})
    res = minimize(problem, SLSQPSweep(), seed=1)
    assert res.F is None and res.algorithm.evaluator.n_eval == 100


def test_the_same_seed_gives_the_same_run_from_the_given_start():
    one, other = (minimize(PNL3(), SLSQPSweep(x0=[0.5, 1]), ("n_eval", 30), seed=1) for _ in "12")
    np.testing.assert_array_equal(one.F, other.F)
    assert one.algorithm.first.x.tolist() == [0.5, 1]


def test_discrete_variables_are_refused_before_the_study():
    with pytest.raises(ValueError, match="real variables only"):
        compare(Problem(2, 2, xl=0, xu=5, vtype=int), ["nsga2", "slsqp"])
