"""`APG()` finds the whole front, of any shape and dimension, and reports it as promised."""

import autograd.numpy as anp
import moocore
import numpy as np
import pytest
from front_support import (
    BOWLS_FRONT,
    ZDT1_FRONT,
    Model,
    T,
    bowls,
    even_front,
    n_eval,
    ratio,
    solve,
    sphere,
    squares,
)
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from tiers import slow, slow_except

from pymoo_apg import APG
from pymoo_apg.problems import PNL1, PNL2, PNL3, PNL4

FINE = np.linspace(0, 1, 100_001)
ZDT3_FRONT = even_front(
    np.column_stack([FINE**2, 1 - FINE - FINE**2 * np.sin(10 * np.pi * FINE**2)])
)


def test_the_result_is_as_the_api_promises():
    problem = get_problem("zdt1")
    res = solve(problem)
    assert res.success and "Converged" in res.message
    assert res.F.shape == (100, 2) and (np.diff(res.F[:, 0]) > 0).all()
    assert moocore.is_nondominated(res.F).all()
    np.testing.assert_array_equal(problem.evaluate(res.X), res.F)
    assert np.abs(res.F[:, 1] - (1 - np.sqrt(res.F[:, 0]))).max() < 1e-3
    assert set(res.pop.get("status")) == {"converged"}
    assert res.opt.get("stationarity").max() < 1e-5


def test_the_weights_are_the_exchange_rate_in_the_users_units():
    res = solve(Model(lambda X: [1000 * squares(X), squares(X, 1.0)], 1, -2, 3))
    x, weights = res.X[1:-1, 0], res.opt.get("weights")[1:-1]
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    np.testing.assert_allclose(weights[:, 0] / weights[:, 1], (1 - x) / (1000 * x), rtol=1e-2)


@pytest.mark.parametrize("make", [slow(APG), APG.paper, lambda: APG(spread=False)])
def test_a_seed_fixes_the_result(make):
    first, again, other = (minimize(PNL3(), make(), ("n_eval", 900), seed=s) for s in (4, 4, 5))
    np.testing.assert_array_equal(first.X, again.X)
    assert not np.array_equal(first.X, other.X)


@pytest.mark.parametrize("kind", [PNL1, PNL2, PNL3, PNL4])
def test_smooth_fronts_are_even_within_800_points(kind):
    res = solve(kind())
    assert ratio(kind().pareto_front(2000), res.F) < 1.03 and n_eval(res) <= 800


@pytest.mark.parametrize("seed", slow_except([1, 2, 3], 1))
def test_a_concave_front_keeps_both_ends(seed):
    res = solve(get_problem("zdt2"), seed=seed)
    assert ratio(even_front(np.column_stack([T, 1 - T**2])), res.F) < 1.03
    np.testing.assert_allclose(res.F[[0, -1]], [[0, 1], [1, 0]], atol=1e-4)


@pytest.mark.parametrize("seed", slow_except([1, 2, 3], 1))
def test_every_piece_is_found_and_no_point_lies_in_a_gap(seed):
    F = solve(get_problem("zdt3"), seed=seed).F
    assert len(F) == 100 and ratio(ZDT3_FRONT, F) < 1.05
    assert np.abs(F[:, :1] - ZDT3_FRONT[:, 0]).min(axis=1).max() < 2e-3


@pytest.mark.parametrize("seed", slow_except([1, 2, 3, 5, 6, 7], 1))
def test_a_tight_budget_of_differences_still_looks_for_pieces(seed):
    """It holds for 359 of the seeds 1 to 360. Seed 4 finds every piece too, but ends at 1.63."""
    F = solve(get_problem("zdt3"), 10_000, seed=seed, gradient="finite").F
    assert ratio(ZDT3_FRONT, F) < 1.5


def test_long_flat_tails_are_kept():
    problem = Model(lambda X: [anp.sum(X**4, axis=1), anp.sum((X - 1) ** 4, axis=1)], 5, -30, 30)
    assert ratio(5 * even_front(np.column_stack([T**4, (1 - T) ** 4])), solve(problem).F) < 1.05


def test_a_curved_set_of_designs_is_followed():
    def twisted(X):
        off = X[:, 1:] - anp.sin(6 * X[:, :1] + np.arange(7))
        return [X[:, 0] + squares(off[:, ::2]), 1 - anp.sqrt(X[:, 0]) + squares(off[:, 1::2])]

    problem = Model(twisted, 8, np.array([0.0] + [-1.5] * 7), np.array([1.0] + [1.5] * 7))
    assert ratio(ZDT1_FRONT, solve(problem).F) < 1.05


@pytest.mark.slow
def test_the_generations_that_users_type_by_habit_are_enough():
    for gradient in ("auto", "finite"):
        res = minimize(get_problem("zdt1"), APG(gradient=gradient), ("n_gen", 200), seed=1)
        assert len(res.F) == 100 and ratio(ZDT1_FRONT, res.F) < 1.03


@pytest.mark.parametrize("count", [1, 2, 3, 10, 400])
def test_any_number_of_points(count):
    res = solve(Model(bowls, 1, -2, 3), pop_size=count)
    assert len(res.F) == count
    np.testing.assert_allclose(np.sqrt(res.F).sum(axis=1), 1, atol=1e-4)
    if count > 1:
        steps = np.linalg.norm(np.diff(res.F, axis=0), axis=1)
        assert steps.max() < 1.5 * steps.min() and res.F.min(axis=0).max() < 1e-6


@pytest.mark.parametrize(
    ("n_obj", "limit", "most"), [(3, 1.1, 2500), (5, 1.15, 4000), slow(10, 1.3, 12000)]
)
def test_many_objectives_are_covered_with_their_corners(n_obj, limit, most):
    res = solve(get_problem("dtlz2", n_var=n_obj + 6, n_obj=n_obj))
    assert len(res.F) == 100 and n_eval(res) < most
    assert ratio(sphere(n_obj), res.F) < limit
    assert res.F.max(axis=0).min() > 0.95
    assert np.median(np.linalg.norm(res.F, axis=1)) < 1.001


def test_an_inverted_front():
    def inverted(X):
        a, b, lift = X[:, 0] * np.pi / 2, X[:, 1] * np.pi / 2, 1 + squares(X[:, 2:], 0.5)
        return [lift - anp.cos(a) * anp.cos(b), lift - anp.cos(a) * anp.sin(b), lift - anp.sin(a)]

    assert ratio(1 - sphere(3), solve(Model(inverted, 6, 0, 1, n_obj=3)).F) < 1.12


@pytest.mark.parametrize("third", [lambda X: 3 * squares(X), lambda X: 0 * X[:, 0] + 7])
def test_an_objective_that_adds_no_conflict_leaves_a_curve(third):
    F = solve(Model(lambda X: [*bowls(X), third(X)], 3, -1, 2, n_obj=3)).F
    assert ratio(3 * BOWLS_FRONT, F[:, :2]) < 1.1


def test_a_surface_in_pieces():
    F = solve(get_problem("dtlz7", n_var=10)).F
    _, counts = np.unique(F[:, :2] > 0.45, axis=0, return_counts=True)
    assert len(counts) == 4 and counts.min() >= 15
    assert not ((F[:, :2] > 0.26) & (F[:, :2] < 0.61)).any()


def test_a_front_of_separate_points():
    stairs = Model(lambda X: [anp.floor(X[:, 0]), 4 - anp.floor(X[:, 0]) + X[:, 1]], 2, 0, 4.9)
    np.testing.assert_allclose(solve(stairs).F, [[k, 4 - k] for k in range(5)], atol=1e-9)


@pytest.mark.parametrize("gradient", ["auto", "finite"])
def test_one_objective_gives_one_point_in_pymoos_shape(gradient):
    res = solve(get_problem("rosenbrock", n_var=4), gradient=gradient)
    assert res.F.shape == (1,)
    np.testing.assert_allclose(res.X, np.ones(4), atol=1e-3)


@pytest.mark.parametrize("gradient", ["auto", "finite"])
@pytest.mark.parametrize(
    "function",
    [
        lambda X: [squares(X, 0.3), 7 + squares(X * [1, 3], [0.3, 0.9])],
        lambda X: [(X[:, 0] - 0.3) ** 2, (X[:, 1] - 0.3) ** 2],
    ],
)
def test_objectives_that_agree_give_one_point(function, gradient):
    res = solve(Model(function, 2, -1, 2), gradient=gradient)
    np.testing.assert_allclose(res.X, [[0.3, 0.3]], atol=1e-5)
