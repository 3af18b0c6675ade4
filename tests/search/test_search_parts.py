"""The mathematics that the moves share."""

import moocore
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from pymoo_apg.descent.space import CHOICE, INTEGER, REAL, Space
from pymoo_apg.search import children
from pymoo_apg.search.additive import MOST_REFITS, Additive
from pymoo_apg.search.gauge import OVERHANG, Gauge
from pymoo_apg.search.lines import behind_ridge, minima
from pymoo_apg.search.moves.evolve import Evolution, Recombination
from pymoo_apg.search.one_thread import one_thread
from pymoo_apg.search.points import Points
from pymoo_apg.search.preferences import on_directions
from pymoo_apg.search.regression import Quadratic
from pymoo_apg.search.selection import Frame, survivors, thinned
from pymoo_apg.search.wave import aims, between

generators = st.integers(0, 2**32).map(np.random.default_rng)
seeded = settings(derandomize=True, deadline=None, max_examples=30, database=None)


def simplex(rng, count, n_obj):
    return rng.dirichlet(np.ones(n_obj), count)


@seeded
@given(generators, st.integers(2, 6), st.integers(8, 40))
def test_thinning_keeps_the_count_and_the_best_of_each_objective(rng, n_obj, count):
    Z = simplex(rng, 60, n_obj)
    rows = thinned(Z, count)
    assert len(set(rows)) == len(rows) == count
    np.testing.assert_array_equal(Z[rows].min(axis=0), Z.min(axis=0))


@seeded
@given(generators, st.integers(2, 4))
def test_thinning_drops_twins_first(rng, n_obj):
    Z = simplex(rng, 12, n_obj)
    shift = np.append([1e-9, -1e-9], np.zeros(n_obj - 2))
    kept = thinned(np.vstack([Z, Z + shift]), 12 + 2 * n_obj)
    assert set(kept % 12) == set(range(12))


@seeded
@given(generators, st.integers(1, 4), st.integers(2, 30))
def test_no_survivor_is_beaten_by_a_point_that_went(rng, n_obj, count):
    F, violation = rng.random((40, n_obj)), rng.random(40) * (rng.random(40) < 0.4)
    rows, _ = survivors(F, violation, count, np.ones(n_obj))
    gone = np.setdiff1d(np.arange(40), rows)
    assert len(gone) == 40 - count and violation[rows].max() <= violation[gone].min()
    assert not (F[gone[violation[gone] == 0], None] < F[rows]).all(axis=2).any()


@seeded
@given(generators)
def test_survivors_do_not_depend_on_units(rng):
    F, units = rng.random((50, 2)), 2.0 ** rng.integers(-20, 20, 2)
    first, second = (survivors(F * u, np.zeros(50), 10, u)[0] for u in (np.ones(2), units))
    np.testing.assert_array_equal(first, second)


def test_one_far_point_does_not_set_the_frame():
    F = np.vstack([simplex(np.random.default_rng(0), 30, 2), [-1e-9, 1e9]])
    assert Frame.around(F, np.ones(2)).extent.max() < 3


@seeded
@given(generators)
def test_with_two_objectives_the_gain_is_the_change_of_hypervolume(rng):
    t = np.linspace(0, 1, 8)
    old, new = np.column_stack([t, 1 - t]), 0.1 + 0.7 * simplex(rng, 4, 2)
    gain = Gauge(2, rng).gain(old, new, Frame(np.zeros(2), np.ones(2)))
    before, after = (moocore.hypervolume(F, ref=[1, 1]) for F in (old, np.vstack([old, new])))
    assert gain * 2 * OVERHANG == pytest.approx(after - before, abs=1e-3)


@seeded
@given(generators, st.integers(2, 6))
def test_dominated_points_gain_nothing(rng, n_obj):
    old, frame = simplex(rng, 20, n_obj), Frame(np.zeros(n_obj), np.ones(n_obj))
    gauge = Gauge(n_obj, rng)
    assert gauge.gain(old, old + rng.random(old.shape), frame) == 0
    assert gauge.gain(old, old - 0.1, frame) == pytest.approx(0.1)


@seeded
@given(generators, st.integers(1, 5))
def test_a_fitted_step_finds_the_least_of_a_noisy_quadratic(rng, n_var):
    X, least = rng.uniform(-1, 1, (600, n_var)), rng.uniform(-0.4, 0.4, n_var)
    axes = np.linalg.qr(rng.normal(size=(n_var, n_var)))[0] * np.linspace(1, 2, n_var)
    F = (((X - least) @ axes) ** 2).sum(axis=1, keepdims=True) + 0.02 * rng.normal(size=(600, 1))
    reached = Quadratic.fit(X, F).descend(X[:3], np.zeros(3))
    np.testing.assert_allclose(reached, np.tile(least, (3, 1)), atol=0.02)


@seeded
@given(generators)
def test_an_additive_fit_predicts_a_sum_over_options_in_any_units(rng):
    X, table = rng.integers(4, size=(400, 6)), rng.normal(size=(6, 4))
    y = table[np.arange(6), X].sum(axis=1)
    X, Y = 1e3 * X, np.column_stack([y, 7 + 1e-6 * y])
    error = Additive.fit(X[:300], Y[:300], 2).predict(X[300:]) - Y[300:]
    assert (np.abs(error) < 0.02 * Y.std(axis=0)).all()


@seeded
@given(generators)
def test_an_additive_fit_tells_where_limits_hold_that_are_0_there(rng):
    X = rng.integers(4, size=(600, 6)).astype(float)
    short = 9.5 - X.sum(axis=1)
    Y = np.column_stack([X[:, 0], np.maximum(short, 0), X[:, 1] > 1])
    guess = Additive.fit(X[:500], Y[:500], 1).predict(X[500:])
    np.testing.assert_array_equal(guess[:, 1:] > 0, Y[500:, 1:] > 0)


def test_of_many_such_limits_the_most_broken_are_fitted_where_they_are_broken():
    X = np.random.default_rng(0).integers(4, size=(500, 6)).astype(float)
    short = np.linspace(7.5, 11.5, 30) - X.sum(axis=1, keepdims=True)
    guess = Additive.fit(X, np.column_stack([X[:, 0], short.clip(min=0)]), 1).predict(X)
    followed = np.abs(guess[:, 1:] - short).max(axis=0) < 0.1
    assert followed.sum() == MOST_REFITS and followed[-1]


def test_there_is_no_fit_to_too_few_points():
    assert Quadratic.fit(np.eye(6), np.ones((6, 2))) is None
    for X in np.eye(6)[:0], np.eye(6)[:1], np.eye(6)[:3] + np.eye(6)[3:]:
        assert Additive.fit(X, X[:, :2], 2) is None


@seeded
@given(st.floats(0.2, 0.8), generators)
def test_the_minimum_of_a_parabola_is_found_from_three_points(vertex, rng):
    along = np.linspace(0, 1, 11) + rng.uniform(-0.03, 0.03, 11)
    _, found, depths = minima(along, 2 + 5 * (along - vertex) ** 2)
    np.testing.assert_allclose([found, depths], [[vertex], [2]], atol=3e-4)


def test_only_a_finite_ridge_separates_basins():
    heights = np.array([0.0, np.inf, 2, 1, 3, 0.5, 4])
    assert np.flatnonzero(behind_ridge(heights, 3)).tolist() == [0, 1, 5]
    assert not behind_ridge(np.array([0.0, np.inf, 1]), 2)[0]


@seeded
@given(generators)
def test_each_direction_gets_the_point_on_its_ray(rng):
    directions = simplex(rng, 10, 3)
    Z = np.vstack([simplex(rng, 30, 3), directions * rng.uniform(0.5, 2, (10, 1))])
    assert on_directions(Z, directions).tolist() == list(range(30, 40))


MIXED = Space(
    np.zeros(3), np.full(3, 4.0), np.full(3, 4.0), 2, kind=np.array([REAL, INTEGER, CHOICE])
)


@pytest.mark.parametrize("kind", dict.fromkeys([*Evolution.operators, *Recombination.operators]))
@seeded
@given(generators)
def test_children_are_valid_designs(kind, rng):
    members = Points.sampled(MIXED.draw(np.zeros((20, 3)), rng), rng.random((20, 2)), 2)
    neighbours = (np.arange(20)[:, None] + np.arange(5)) % 20
    family = children.Family(members.X, np.arange(20), neighbours, MIXED, rng, members)
    X = children.valid(kind(family), family)
    assert X.shape == (20, 3) and ((X >= 0) & (X <= 4)).all() and (X[:, 1:] % 1 == 0).all()
    assert (X != members.X).any(axis=1).mean() > 0.5


def family_of_labels(rng):
    space = Space(np.zeros(30), np.full(30, 4.0), np.full(30, 4.0), 2, kind=np.array(INTEGER))
    members = Points.sampled(space.draw(np.zeros((20, 30)), rng), rng.random((20, 2)), 2)
    return children.Family(members.X, np.arange(20), np.arange(20)[:, None], space, rng, members)


@seeded
@given(generators)
def test_shuffling_keeps_the_count_of_each_value(rng):
    X = children.shuffled(family := family_of_labels(rng))
    np.testing.assert_array_equal(np.sort(X), np.sort(family.X))
    assert (X != family.X).any()


@seeded
@given(generators)
def test_relabelling_turns_one_value_into_one_other(rng):
    X = children.relabelled(family := family_of_labels(rng))
    for child, parent in zip(X, family.X, strict=True):
        changed = child != parent
        assert len(set(child[changed])) == len(set(parent[changed])) == 1
    assert np.abs(X - family.X).max() > 1


def test_a_start_between_two_designs_takes_the_option_of_the_nearer():
    ends = [Points.sampled(np.full((2, 3), x), np.ones((2, 2)), 2) for x in (0.0, 4.0)]
    wave = between(MIXED, *ends, np.array([0.25, 0.75]), aims(np.ones((2, 2)), np.ones(2), 1e-6))
    assert wave.X.tolist() == [[1, 1, 0], [3, 3, 4]]


def test_small_fits_keep_blas_to_one_thread_and_then_restore_it():
    def threads():
        return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

    with threadpool_limits(2, user_api="blas"):
        before = threads()
        with one_thread():
            assert threads() <= {1}
        assert threads() == before
