"""The benchmark's derivatives, fronts, scores and counts."""

import moocore
import numpy as np
import pytest
from cases import CASES, Case, even_by_length
from costs import MIB, timed_run, traced_peak
from models import Cantilever
from peers import BLACK_BOX, EVOLUTIONARY, measure
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from quality import FRONT_SIZE, IGDRatio, VolumeShare, feasible_values
from scipy.spatial import KDTree
from solvers import as_solver

from pymoo_apg import APG, check_gradients

IN_PYMOO = {
    "zdt1": get_problem("zdt1"),
    "zdt1_1000": get_problem("zdt1", n_var=1000),
    "zdt3": get_problem("zdt3"),
    "zdt4": get_problem("zdt4"),
    "dtlz2": get_problem("dtlz2", n_var=12, n_obj=3),
    "dtlz2_5": get_problem("dtlz2", n_var=14, n_obj=5),
    "dtlz7": get_problem("dtlz7", n_var=22, n_obj=3),
    "tnk": get_problem("tnk"),
}
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


@every_case
def test_derivatives_are_analytic_and_right(case: Case) -> None:
    report = check_gradients(case.problem, verbose=False)
    assert report.source == "problem"
    assert report, report
    problem = case.problem
    assert len(report.entries) == (problem.n_obj + problem.n_constr) * problem.n_var


@pytest.mark.parametrize("name", IN_PYMOO)
def test_standard_problems_equal_pymoos(name: str) -> None:
    ours, theirs = CASES[name].problem, IN_PYMOO[name]
    np.testing.assert_allclose(ours.bounds(), theirs.bounds(), atol=1e-12)
    X = np.random.default_rng(0).uniform(ours.xl, ours.xu, (50, ours.n_var))
    for key in "FG":
        found, expected = (p.evaluate(X, return_values_of=[key]) for p in (ours, theirs))
        np.testing.assert_allclose(found, expected, atol=1e-12)


@every_case
def test_pareto_set_is_feasible(case: Case) -> None:
    X = case.problem.pareto_set(500)
    assert len(feasible_values(case.problem, X)) == len(X) > FRONT_SIZE


@pytest.mark.slow
@every_case
def test_front_covers_every_design_nearby_or_far(case: Case) -> None:
    """A front that is too high or lacks a piece leaves some design better than all its points."""
    problem, rng = case.problem, np.random.default_rng(0)
    X = rng.permutation(problem.pareto_set(1000))[:500]
    moves = rng.normal(size=X.shape) * np.geomspace(1e-4, 1, len(X))[:, None]
    moves *= rng.random(X.shape) < 2 / problem.n_var  # few variables, to stay near the front
    X = np.clip(X + moves * (problem.xu - problem.xl), problem.xl, problem.xu)
    if problem.n_eq_constr:
        X /= X.sum(axis=1, keepdims=True)
    extent = np.ptp(case.front, axis=0)
    F, front = feasible_values(problem, X) / extent, case.front / extent
    gap = KDTree(front).query(front, k=2)[0][:, 1].max()
    assert moocore.epsilon_additive(front, ref=F) < 2 * gap


@pytest.mark.parametrize("name", ["quadratics", "catenaries"])
def test_gradients_are_opposed_on_the_stiff_pareto_sets(name: str) -> None:
    problem = CASES[name].problem
    dF = problem.evaluate(problem.pareto_set(100)[25:-25], return_values_of=["dF"])
    units = dF / np.linalg.norm(dF, axis=2, keepdims=True)
    np.testing.assert_allclose(units[:, 0], -units[:, 1], atol=1e-6)


def test_stand_in_has_the_same_front() -> None:
    case = CASES["zdt1_1000"]
    large, small = (p.evaluate(p.pareto_set(200)) for p in (case.problem, case.stand_in))
    np.testing.assert_array_equal(large, small)


@pytest.mark.parametrize("name", ["dtlz2", "dtlz2_5"])
def test_sphere_is_covered_evenly(name: str) -> None:
    front = CASES[name].front
    np.testing.assert_allclose(np.linalg.norm(front, axis=1), 1)
    uniform = abs(np.random.default_rng(0).normal(size=(200_000, front.shape[1])))
    uniform /= np.linalg.norm(uniform, axis=1, keepdims=True)
    quantiles = [np.quantile(F, [0.1, 0.5, 0.9], axis=0) for F in (front, uniform)]
    np.testing.assert_allclose(*quantiles, atol=0.01)


def test_curve_is_covered_by_length_and_gaps_count_for_nothing() -> None:
    x = np.linspace(0, 1, 100_000) ** 2
    x = x[(x < 0.2) | (x > 0.4)]
    picked = even_by_length(np.column_stack([x, 1 - x]))
    assert np.mean(picked[:, 0] < 0.3) == pytest.approx(0.2 / 0.8, abs=1e-3)


def test_ratio_is_one_for_an_even_front_and_two_for_half_as_many_points() -> None:
    case = CASES["pnl1"]
    score = IGDRatio(case.problem, case.front)
    assert score(case.problem.pareto_set(FRONT_SIZE)) == pytest.approx(1, abs=0.02)
    assert score(case.problem.pareto_set(FRONT_SIZE // 2)) == pytest.approx(2, abs=0.06)


@pytest.mark.parametrize(
    ("name", "X"),
    [("tnk", None), ("tnk", [[0.1, 0.1]]), ("pnl1", [[5.0]]), ("portfolio", [[0.5] * 30])],
    ids=["no result", "inequality", "bound", "equality"],
)
def test_infeasible_designs_earn_nothing(name: str, X: list[list[float]] | None) -> None:
    assert IGDRatio(CASES[name].problem, CASES[name].front)(X) == np.inf


def test_cantilever_has_right_derivatives_and_a_front_that_apg_cannot_beat() -> None:
    problem = Cantilever(n_var=8)
    assert check_gradients(problem, verbose=False)
    score = VolumeShare(problem, problem.evaluate(problem.pareto_set(2000)))
    assert 0.99 < score(as_solver(APG())(problem, 1)) < 1


def test_meter_agrees_with_apgs_own_counts() -> None:
    problem = CASES["tnk"].problem
    X, cost = timed_run(as_solver(APG(10)), problem, 1)
    res = minimize(problem, APG(10), seed=1)
    np.testing.assert_array_equal(X, res.X)
    assert (cost.points, cost.jacobians) == (res.algorithm.evaluator.n_eval, res.algorithm.n_jac)


@pytest.mark.slow
def test_apg_without_gradients_is_given_none() -> None:
    solver = as_solver(APG(10, gradient="finite"), 300)
    assert timed_run(solver, CASES["tnk"].problem, 1)[1][:2] == (300, 0)


def test_traced_peak_sees_an_array_that_was_freed() -> None:
    peak = traced_peak(lambda problem, seed: np.ones(MIB).sum(), CASES["pnl1"].problem, 1)
    assert peak == pytest.approx(8, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["zdt1", "dtlz2"])
def test_the_rivals_spend_exactly_their_budget_and_take_no_jacobians(name: str) -> None:
    budget = 1100
    outcomes = measure(CASES[name], range(1, 2), budget, slsqp_max_var=0)
    for rival in (*EVOLUTIONARY, BLACK_BOX):
        assert (outcomes[rival].cost.points, outcomes[rival].cost.jacobians) == (budget, 0), rival
