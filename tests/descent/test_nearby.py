"""What a step learns from the evaluations near it."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pymoo_apg.descent.nearby import Sloped, _bends, leap
from pymoo_apg.descent.space import Space
from pymoo_apg.search.wave import aims


def quadratics(rng, n_values, n_var):
    """A function that gives random convex quadratics at designs, and their Hessians."""
    roots, centres = rng.normal(size=(n_values, n_var, n_var)), rng.normal(size=(n_values, n_var))
    H = roots @ roots.transpose(0, 2, 1) + np.eye(n_var)

    def at(X):
        J = np.einsum("kij,pkj->pki", H, X[:, None] - centres)
        return Sloped(X, 0.5 * np.einsum("pki,pki->pk", J, X[:, None] - centres), J)

    return at, H


@given(st.integers(0, 10**6), st.integers(1, 6), st.floats(0, 1))
def test_between_two_designs_a_quadratic_is_predicted_exactly(seed, n_var, share):
    at, _ = quadratics(rng := np.random.default_rng(seed), 3, n_var)
    mix = at(rng.normal(size=(2, n_var))).mix(np.array([share, 1 - share]), np.ones(n_var))
    np.testing.assert_allclose(mix.J, at(mix.X).J, atol=1e-9)
    np.testing.assert_allclose(mix.Y, at(mix.X).Y, atol=1e-9)


@given(st.integers(0, 10**6), st.integers(1, 6))
def test_steps_in_every_direction_show_the_bend_of_a_quadratic(seed, n_var):
    at, H = quadratics(rng := np.random.default_rng(seed), 3, n_var)
    S, step = np.linalg.qr(rng.normal(size=(n_var, n_var)))[0], rng.normal(size=n_var)
    bend, _ = _bends(at(np.zeros((1, n_var))).J, at(S).J, S, step)
    np.testing.assert_allclose(bend, 0.5 * step @ H @ step, rtol=1e-3)


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(0, 5), st.floats(1e-3, 1))
def test_a_step_keeps_to_its_radius_and_the_box_and_goes_downhill(seed, n_var, n_near, radius):
    at, _ = quadratics(rng := np.random.default_rng(seed), 2, n_var)
    space = Space(np.zeros(n_var), np.ones(n_var), np.ones(n_var), 2)
    base, near = at(rng.random((1, n_var))), at(rng.random((n_near, n_var)))
    step = leap(base, near, aims(base.Y, np.ones(2), 1e-6, blend=0.0, radius=radius), space)
    move = step.x - base.X[0]
    assert np.abs(move).max() <= radius + 1e-12 and (space.clip(step.x) == step.x).all()
    assert (base.J[0] @ move <= 1e-9).all() and step.fall >= -1e-9
