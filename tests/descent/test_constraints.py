"""Constraints of every kind hold exactly in what is returned."""

import autograd.numpy as anp
import numpy as np
import pytest
from front_support import BOWLS_FRONT, Model, T, bowls, even_front, n_eval, ratio, solve, squares
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from tiers import slow_except

from pymoo_apg import APG

ARC = -np.column_stack([np.cos(T * np.pi / 2), np.sin(T * np.pi / 2)])
GRADIENTS = pytest.mark.parametrize("gradient", ["auto", "finite"])


def assert_feasible(res):
    G, H = res.problem.evaluate(res.X, return_values_of=["G", "H"])
    assert res.success and (G <= 0).all() and (np.abs(H) <= 1e-4).all()


@GRADIENTS
@pytest.mark.parametrize("kind", ["n_ieq", "n_eq"])
def test_a_front_on_a_curved_constraint(kind, gradient):
    def on_a_ball(X):
        return [X[:, 0] + X[:, 2] ** 2, X[:, 1] + X[:, 3] ** 2, squares(X) - 1]

    res = solve(Model(on_a_ball, 4, -2, 2, **{kind: 1}), gradient=gradient)
    assert_feasible(res)
    assert ratio(ARC, res.F) < 1.03


@GRADIENTS
def test_every_start_is_infeasible(gradient):
    problem = Model(lambda X: [*bowls(X), squares(X, 0.5) - 1e-4], 10, -5, 5, n_ieq=1)
    res = solve(problem, gradient=gradient)
    assert_feasible(res)
    t = 0.5 + (2 * T - 1) * 0.01 / np.sqrt(10)
    assert ratio(10 * np.column_stack([t**2, (1 - t) ** 2]), res.F) < 1.05


def test_thousands_of_redundant_and_badly_scaled_constraints():
    rng = np.random.default_rng(0)
    angles, sizes = np.tile(np.linspace(0, 2 * np.pi, 1000), 3), 10 ** rng.uniform(-5, 6, 3000)
    sides = np.array([np.cos(angles), np.sin(angles)])
    problem = Model(lambda X: [X + 0, sizes * (anp.dot(X, sides) - 1)], 2, -5, 5, n_ieq=3000)
    res = solve(problem)
    assert_feasible(res)
    assert ratio(ARC, res.F) < 1.05


@GRADIENTS
def test_an_equality_given_twice(gradient):
    def twice(X):
        return [*bowls(X), X[:, 0] - X[:, 1], 1e3 * (X[:, 0] - X[:, 1])]

    res = solve(Model(twice, 3, -2, 2, n_eq=2), gradient=gradient)
    assert_feasible(res)
    assert ratio(3 * BOWLS_FRONT, res.F) < 1.03


def test_an_inconsistent_linearisation_is_left_behind():
    # From near the origin, the tangent of the circle asks for a step far outside the box.
    problem = Model(lambda X: [X[:, 0], X[:, 1], 1 - squares(X)], 2, 0, 1.1, n_ieq=1)
    res = solve(problem, sampling=np.random.default_rng(0).uniform(0, 0.01, (100, 2)))
    assert_feasible(res)
    assert ratio(-ARC, res.F) < 1.05


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_front_of_branches_that_cross(seed):
    t = T[:, None]
    corners = [
        ([5, 1, 1, 0, 5, 0], [5, 1, 5, 0, 5, 0]),
        ([5, 1, 1, 0, 1, 0], [5, 1, 5, 0, 1, 0]),
        ([2, 0, 1, 0, 1, 0], [5, 1, 1, 0, 1, 0]),
        ([0, 2, 1, 0, 1, 0], [0, 2, 5, 0, 1, 0]),
        ([0, 2, 1, 0, 1, 0], [1, 1, 1, 0, 1, 0]),
    ]
    problem = get_problem("osy")
    designs = np.vstack([(1 - t) * a + t * b for a, b in corners])
    res = solve(problem, seed=seed)
    assert_feasible(res)
    assert ratio(even_front(problem.evaluate(designs)[0]), res.F) < 1.15


def test_a_boundary_that_cuts_the_front_in_pieces():
    angle = np.linspace(1e-6, np.pi / 2 - 1e-6, 50_000)
    edge = np.sqrt(1 + 0.1 * np.cos(16 * angle))[:, None] * np.c_[np.sin(angle), np.cos(angle)]
    res = solve(get_problem("tnk"))
    assert_feasible(res)
    assert ratio(even_front(edge[squares(edge, 0.5) <= 0.5]), res.F) < 1.1


@pytest.mark.parametrize("spread", slow_except([True, False], True))
@pytest.mark.parametrize("budget", slow_except([None, 1500], None))
def test_no_feasible_point(budget, spread):
    problem = Model(lambda X: [*bowls(X), squares(X, 0.25) + 1], 3, -2, 2, n_ieq=1)
    res = solve(problem, budget, pop_size=20, spread=spread)
    assert res.X is None and res.success is False
    assert "no feasible point was found" in res.message and n_eval(res) < 10_000
    nearest = minimize(problem, APG(20, spread=spread), seed=1, return_least_infeasible=True)
    np.testing.assert_allclose(nearest.X, [[0.25] * 3], atol=1e-2)


@pytest.mark.slow
def test_a_feasible_region_that_no_slope_leads_to():
    def needles(X):
        return [*bowls(X[:, :1]), anp.sum(1 - anp.exp(-400 * (X[:, 1:] - 0.7) ** 2), axis=1) - 0.5]

    res = solve(Model(needles, 9, 0, 1, n_ieq=1))
    assert_feasible(res)
    assert ratio(BOWLS_FRONT, res.F) < 1.05
