"""The quality of the front does not depend on units, order, conditioning or size."""

import tracemalloc

import autograd.numpy as anp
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
    squares,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from tiers import slow, slow_except

from pymoo_apg.algorithm import capacity


def rooted(U):
    g = 1 + 9 * anp.mean(U[:, 1:], axis=1)
    return [U[:, 0], g - anp.sqrt(U[:, 0] * g)]


def fenced(U):
    return [U[:, 0] + U[:, 2] ** 2, U[:, 1], squares(U[:, :2], 0.6) - 0.25, U[:, 0] - 0.9]


FENCED_FRONT = 0.6 - 0.5 * np.column_stack([np.cos(T * np.pi / 2), np.sin(T * np.pi / 2)])


def disguised(function, n_var, n_ieq, seed):
    """The problem on the unit box, rescaled, shifted, mirrored and reordered; and the way back."""
    rng = np.random.default_rng(seed)
    width, order = 10 ** rng.uniform(-5, 6, n_var), rng.permutation(n_var)
    xl = width * rng.uniform(-10, 10, n_var)
    xu, mirrored = xl + width, rng.random(n_var) < 0.5
    factors = 10 ** rng.uniform(-5, 6, 2 + n_ieq)
    shifts = np.append(rng.uniform(-100, 100, 2), np.zeros(n_ieq))
    columns = np.append(rng.permutation(2), 2 + rng.permutation(n_ieq))

    def plain(X):
        U = (X - xl) / (xu - xl)
        return function(anp.where(mirrored, 1 - U, U)[:, order])

    def outputs(X):
        values = plain(X)
        return [factors[k] * (values[k] + shifts[k]) for k in columns]

    return Model(outputs, n_var, xl, xu, n_ieq=n_ieq), lambda X: np.column_stack(plain(X)[:2])


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["auto", "finite"])
@pytest.mark.parametrize(
    ("function", "n_var", "n_ieq", "front"),
    [(rooted, 6, 0, ZDT1_FRONT), (fenced, 3, 2, FENCED_FRONT)],
)
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6))
def test_units_and_order_do_not_matter(function, n_var, n_ieq, front, gradient, seed):
    problem, objectives = disguised(function, n_var, n_ieq, seed)
    res = solve(problem, seed=seed, gradient=gradient)
    assert ratio(front, objectives(res.X)) < 1.05


@pytest.mark.parametrize(
    ("bend", "most"), [(lambda f: f, 1000), slow(lambda f: (f + 500) ** 0.7, 4000)]
)
def test_rotated_and_badly_conditioned_objectives(bend, most):
    rng, n_var = np.random.default_rng(0), 16
    roots = [
        np.linalg.qr(rng.normal(size=(n_var, n_var)))[0] * np.geomspace(1, 100, n_var) for _ in "ab"
    ]
    centres = rng.uniform(-1, 1, (2, n_var))

    def valleys(X):
        return [bend(squares(anp.dot(X - c, R))) for c, R in zip(centres, roots, strict=True)]

    A, B = (R @ R.T for R in roots)
    designs = [
        np.linalg.solve(A + w * B, A @ centres[0] + w * B @ centres[1])
        for w in np.geomspace(1e-8, 1e8, 8000)
    ]
    res = solve(Model(valleys, n_var, -5, 5))
    assert ratio(even_front(np.column_stack(valleys(np.array(designs)))), res.F) < 1.05
    assert n_eval(res) < most


@pytest.mark.parametrize("width", [1e3, 1e6, 1e9])
def test_a_box_far_wider_than_the_front(width):
    assert ratio(3 * BOWLS_FRONT, solve(Model(bowls, 3, -width, width)).F) < 1.03


@pytest.mark.parametrize("seed", slow_except([1, 2, 3], 1))
def test_a_thousand_variables_leave_no_weakly_optimal_tail(seed):
    problem, objectives = disguised(rooted, 1000, 0, seed)
    res = solve(problem, seed=seed)
    assert ratio(ZDT1_FRONT, objectives(res.X)) < 1.03 and n_eval(res) < 1500


@pytest.mark.slow
def test_many_variables_with_a_constraint_need_no_square_matrix():
    n_var = 3000

    def halves(X):
        return [anp.mean(X[:, ::2], axis=1), anp.mean(X[:, 1::2], axis=1), squares(X) / n_var - 0.5]

    tracemalloc.start()
    res = solve(Model(halves, n_var, -2, 2, n_ieq=1), pop_size=20)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(np.linalg.norm(res.F, axis=1), 1, atol=1e-3)
    assert res.F.min(axis=0).max() < -0.99
    assert peak < 8 * n_var**2  # less than one such matrix


def test_a_size_that_cannot_fit_is_refused_at_set_up(monkeypatch):
    monkeypatch.setattr(capacity, "machine_memory", lambda: 2**30)
    with pytest.raises(ValueError, match=r"limit here is 1\.0 GiB\. At most pop_size = \d+"):
        solve(Model(bowls, 100_000, 0, 1), pop_size=1000)
