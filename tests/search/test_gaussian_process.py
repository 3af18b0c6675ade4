"""The mathematics of the surrogate: its process, its warps, and the choice of a batch."""

import moocore
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from pymoo_apg.descent.space import CHOICE, INTEGER, REAL, Space
from pymoo_apg.search.gains import REFERENCE, most_gainful
from pymoo_apg.search.points import Points
from pymoo_apg.search.protocol import Workers
from pymoo_apg.search.surrogate.fit import MOST_INEQUALITIES, Fit
from pymoo_apg.search.surrogate.process import Data, Process, usual_settings
from pymoo_apg.search.surrogate.value import KNEES, ValueFit, Warp, only_signs

generators = st.integers(0, 2**32).map(np.random.default_rng)
few = settings(max_examples=20)


def drawn_process(rng, n_inputs):
    U = rng.random((15, n_inputs)) - 0.5
    data = Data(U, rng.standard_normal(15), 0.1 * rng.random(15))
    return Process(data, usual_settings(n_inputs) + rng.uniform(-1, 1, 4 + n_inputs))


def covariance(process, A, B):
    signal, _, linear, square = np.exp(process.settings[:4])
    r = np.sqrt(5) * cdist(A / process.lengths, B / process.lengths)
    trend = 1 + linear * A @ B.T + square * A**2 @ (B**2).T
    return signal * (1 + r + r**2 / 3) * np.exp(-r) + trend


def with_noise(process):
    U, _, doubt = process.data
    return covariance(process, U, U) + np.diag(process.noise + doubt)


@few
@given(generators, st.integers(1, 5))
def test_a_prediction_is_the_conditional_normal(rng, n_inputs):
    process, U = drawn_process(rng, n_inputs), rng.random((4, n_inputs)) - 0.5
    k = covariance(process, U, process.data.U)
    weights = np.linalg.solve(with_noise(process), k.T).T
    deviation = np.sqrt(np.diag(covariance(process, U, U) - weights @ k.T))
    found = process.predict(U, -2.0)
    np.testing.assert_allclose(found.deviation, deviation, atol=1e-6)
    np.testing.assert_allclose(found.bound, weights @ process.data.z - 2 * deviation, atol=1e-5)


@few
@given(generators, st.integers(1, 5))
def test_the_misfit_is_that_of_the_normal_density_and_has_its_gradient(rng, n_inputs):
    process = drawn_process(rng, n_inputs)
    value, gradient = process.misfit()
    other = Process(process.data._replace(z=rng.standard_normal(15)), process.settings)
    first, second = multivariate_normal(cov=with_noise(process)).logpdf(
        [process.data.z, other.data.z]
    )
    assert other.misfit()[0] - value == pytest.approx(first - second, rel=1e-5, abs=1e-5)
    measured = approx_fprime(process.settings, lambda s: Process(process.data, s).misfit()[0], 1e-6)
    np.testing.assert_allclose(gradient, measured, rtol=1e-3, atol=1e-3)
    assert process.tuned(5).misfit()[0] < value


@few
@given(generators)
def test_a_fit_gives_the_jacobians_of_its_guesses(rng):
    kind = np.array([REAL, CHOICE, REAL, INTEGER])
    lower, upper = np.array([-5.0, 0, 0, 0]), np.array([5.0, 2, 0.1, 9])
    space = Space(lower, upper, upper - lower, 2, n_ieq=1, n_eq=1, kind=kind)
    X = space.draw(np.tile(lower, (21, 1)), rng)
    Y = np.exp(np.sin(X / space.unit @ rng.standard_normal((4, 4)))) - 1
    fit = Fit(space, Points.sampled(X[1:], Y[1:], 2), {}, tune=True, hope=0.5)
    answer = fit.answer(X[:1])
    np.testing.assert_allclose(answer.Y, fit.guess(X[:1]).Y)
    for j in space.free:
        step = 1e-3 * space.unit * np.eye(4)[j]
        change = np.subtract(*fit.guess(X[0] + np.array([step, -step])).Y) / 2e-3
        np.testing.assert_allclose(answer.J[0, :, j] * space.unit[j], change, rtol=0.02, atol=0.02)
    assert not answer.J[0, :, kind != REAL].any()


@few
@given(generators, st.sampled_from(KNEES), st.sampled_from("FG"), st.integers(-9, 9))
def test_a_warp_keeps_the_order_has_no_unit_and_can_be_undone(rng, knee, kind, exponent):
    plain = np.sort(rng.standard_normal(12) ** 3)
    y = plain * 10.0**exponent
    warp = Warp.of(y, kind, knee)
    z = warp.forward(y)
    assert (np.diff(z) > 0).all() and (kind == "F" or (np.sign(z) == np.sign(y)).all())
    np.testing.assert_allclose(z, Warp.of(plain, kind, knee).forward(plain), atol=1e-9)
    np.testing.assert_allclose(warp.back(z)[0], y, atol=1e-9 * np.ptp(y))


def test_the_warp_is_logarithmic_only_where_that_is_smoother():
    U = np.random.default_rng(0).random((40, 3)) - 0.5
    plane = U @ [1.0, 2.0, 3.0]
    assert ValueFit(U, plane, "F", None, True).tuning.knee == max(KNEES)
    assert ValueFit(U, np.exp(4 * plane), "F", None, True).tuning.knee < 1


@pytest.mark.parametrize(
    ("g", "signs"),
    [
        ([-2, -1, 1, 3], [0, 0, 0, 0]),
        ([-2, 1, 3], [0, 0, 0]),
        ([0, 0, 1, 3], [-1, -1, 0, 0]),
        ([0, 1, 3], [-1, 0, 0]),
        ([-2, -1, 9, 9], [0, 0, 1, 1]),
        ([-1, -1, 1], [-1, -1, 1]),
    ],
)
def test_a_side_with_one_value_says_only_its_sign(g, signs):
    assert only_signs(np.array(g, dtype=float)).tolist() == signs


@pytest.mark.parametrize(
    ("told", "most_wrong"), [(lambda g: np.maximum(g, 0), 0.005), (lambda g: 1.0 * (g > 0), 0.1)]
)
def test_the_edge_of_a_constraint_is_found_from_its_violation_or_its_flag(told, most_wrong):
    U, others = np.split(np.random.default_rng(0).random((1060, 3)) - 0.5, [60])
    g, truth = (part @ [1.0, -2.0, 0.5] + 0.2 for part in (U, others))
    guess = ValueFit(U, told(g), "G", None, True).predict(others, 0.0, False).bound
    assert ((guess > 0) != (truth > 0)).mean() < most_wrong


def test_the_fits_of_many_inequalities_are_few_and_still_cover_all():
    rng = np.random.default_rng(0)
    X, space = rng.random((40, 2)), Space(np.zeros(2), np.ones(2), np.ones(2), 2, n_ieq=200)
    angles = np.linspace(0, 2 * np.pi, 200)
    G = (X - 0.5) @ [np.cos(angles), np.sin(angles)] - 0.3  # they enclose a disc
    fit = Fit(space, Points.sampled(X, np.hstack([X, G]), 2), {}, tune=True, hope=0.0)
    assert fit.space.n_ieq == MOST_INEQUALITIES
    probes = np.array([[0.5, 0.5], [0.9, 0.5], [0.1, 0.5], [0.5, 0.9], [0.5, 0.1]])
    assert fit.space.feasible(fit.guess(probes).Y).tolist() == [True] + [False] * 4


@few
@given(generators, st.integers(2, 4))
def test_a_batch_adds_nearly_the_hypervolume_of_exact_greedy_choices(rng, n_obj):
    front = np.vstack([np.eye(n_obj), rng.dirichlet(np.ones(n_obj), 2 * n_obj)])
    F = rng.dirichlet(np.ones(n_obj), 30)

    def volume(rows):
        return moocore.hypervolume(np.vstack([front, F[rows]]), ref=REFERENCE)

    exact = []
    for _ in range(4):
        exact.append(max(range(30), key=lambda row: volume([*exact, row])))
    chosen = most_gainful(F, np.ones(30), front, 4, np.ones(n_obj), rng)
    assert len(set(chosen)) == 4
    assert volume(chosen) - volume([]) > 0.75 * (volume(exact) - volume([]))


def test_a_design_that_is_dominated_or_surely_infeasible_is_not_chosen():
    F, chance = np.array([[1.0, 1.0], [0.2, 0.2], [0.5, 0.5]]), np.array([1.0, 0.0, 0.5])
    assert most_gainful(F, chance, np.eye(2), 3, np.ones(2), np.random.default_rng(0)) == [2]


@given(st.integers(1, 20), st.integers(0, 19), st.integers(1, 100))
def test_a_filled_request_is_the_least_that_ends_on_a_whole_batch(count, odd, size):
    filled = Workers(count, odd % count).filled(size)
    assert size <= filled < size + count and (filled - odd) % count == 0
