"""A price is what relaxing its constraint buys, as solving again shows."""

import numpy as np
import pytest
from choosing_support import Formula, bowls
from pymoo.optimize import minimize
from scipy.optimize import minimize as scipy_minimize

from pymoo_apg import APG, Front

EASE = 1e-3  # small beside the curvature, large beside SLSQP's error
UNITS = {"plain": ([1, 1], [1, 1, 1]), "odd": ([1e4, 1e-3], [1e-3, 1e5, 50])}


def constraints(X):
    """Two inequalities, each of which binds on a part of the front, and an equality."""
    return np.c_[0.7 - X[:, 0] - X[:, 1] ** 2, X[:, 2] - 0.5, X[:, 3] + X[:, 0] ** 2 - 0.9]


def problem_in(f_units, c_units):
    return Formula(
        4,
        F=lambda X: bowls(X) * f_units,
        G=lambda X: (constraints(X) * c_units)[:, :2],
        H=lambda X: (constraints(X) * c_units)[:, 2:],
    )


def least_sum(weights, start, relaxed):
    def slack(x):
        return relaxed - constraints(x[None])[0]

    parts = [
        {"type": "ineq", "fun": lambda x: slack(x)[:2]},
        {"type": "eq", "fun": lambda x: slack(x)[2]},
    ]
    return scipy_minimize(
        lambda x: bowls(x[None])[0] @ weights, start, method="SLSQP", constraints=parts, tol=1e-13
    ).fun


def assert_priced(design, f_units, c_units):
    weights = design.get("weights") * f_units
    prices = design.get("prices") * c_units / weights.sum()
    weights /= weights.sum()
    falls = [
        (least_sum(weights, design.X, -step) - least_sum(weights, design.X, step)) / (2 * EASE)
        for step in EASE * np.eye(3)
    ]
    np.testing.assert_allclose(prices, falls, atol=5e-3)
    assert (prices[:2][constraints(design.X[None])[0, :2] < -1e-4] == 0).all()


@pytest.mark.parametrize("units", UNITS.values(), ids=UNITS)
def test_prices_of_a_run_a_pick_and_a_zoom(units):
    res = minimize(problem_in(*units), APG(8), seed=1)
    prices = res.opt.get("prices")
    assert prices.shape == (8, 3) and (prices[:, :2] >= 0).all()
    # Each inequality binds somewhere and is free elsewhere, and the equality pulls both ways.
    assert (prices[:, :2] > 0).any(axis=0).all() and (prices[:, :2] == 0).any(axis=0).all()
    assert prices[:, 2].min() < 0 < prices[:, 2].max()
    front, f1 = Front(res), res.F[:, 0]
    picked = front.pick(limits=[f1[4:6].mean(), None])
    for design in [*res.opt, picked, *front.zoom([f1[1], None], [f1[5], None], 4).opt]:
        assert_priced(design, *units)


def test_a_price_is_what_a_second_pick_gains():
    def pick(floor):
        res = minimize(Formula(G=lambda X: 1e3 * (floor - X[:, 2])), APG(8), seed=1)
        return Front(res).pick(limits=[0.3, None])

    tight, eased = pick(0.6), pick(0.6 - 1e-4)
    rate = tight.get("prices")[0] / tight.get("weights")[1]
    assert tight.F[1] - eased.F[1] == pytest.approx(rate * 0.1, rel=1e-2)


def test_no_price_without_a_gradient():
    res = minimize(Formula(G=lambda X: 0.6 - X[:, 2]), APG(20), ("n_eval", 20), seed=1)
    assert np.isnan(res.opt.get("prices")).all()
