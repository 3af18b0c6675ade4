"""Variables whose bounds span orders of magnitude: the warp, and the choice of scale."""

import autograd.numpy as anp
import moocore
import numpy as np
import pytest
from front_support import Model, n_eval, solve, squares
from hypothesis import given
from hypothesis import strategies as st
from pymoo.operators.mutation.pm import PM
from pymoo.optimize import minimize
from tiers import slow_except

from pymoo_apg import APG, Front
from pymoo_apg.descent import jacobians
from pymoo_apg.descent.space import Space
from pymoo_apg.search.points import Points
from pymoo_apg.search.warp import Warp

TINY = 1e-8
ROUNDING = 1e-13  # an older NumPy's logarithm depends on how its array is laid out
PERFECT = 1.21 - 1 / 6  # the hypervolume of the whole front of `bowls`


def bowls(Z):
    return [squares(Z, centre) / (0.25**2 * Z.shape[1]) for centre in (0.35, 0.6)]


def places(X):
    return 1 + anp.log10(X) / 8


def in_decades(n_var=4):
    return Model(lambda X: bowls(places(X)), n_var, TINY, 1.0)


def volume(res):
    return moocore.hypervolume(res.F, ref=1.1) / PERFECT


def logarithmic(res):
    return res.algorithm._run.search.warp.logarithmic.tolist()


@st.composite
def warps(draw):
    """The second of two variables is logarithmic."""
    lower = draw(st.sampled_from([0.0, 1e-30, 1e-8, 0.3, 50.0]))
    upper = (lower or 1.0) * 10 ** draw(st.floats(3, 30))
    bounds = np.array([-1.0, lower]), np.array([1.0, upper])
    return Warp(Space(*bounds, bounds[1] - bounds[0], 2), np.array([1]))


def across(warp, shares):
    space = warp.space
    return space.clip(np.outer(1 - shares, space.lower) + np.outer(shares, space.upper))


@given(warps())
def test_a_warp_maps_the_box_onto_itself_in_order(warp):
    X = warp.outward(U := across(warp, np.linspace(0, 1, 50)))
    np.testing.assert_array_equal(X[[0, -1]], U[[0, -1]])
    np.testing.assert_array_equal(X[:, 0], U[:, 0])
    assert (np.diff(X[:, 1]) > 0).all()
    np.testing.assert_allclose(warp.inward(X), U, rtol=1e-9)


@given(warps(), st.lists(st.floats(0, 1), min_size=1))
def test_evaluated_designs_come_back_bit_for_bit(warp, shares):
    X = across(warp, np.array(shares))
    X = np.vstack([X, np.nextafter(X, warp.space.lower)])
    inner = warp.inner_points(Points.sampled(X, X, 2))
    np.testing.assert_array_equal(warp.outward(inner.X), X)


@given(warps(), st.floats(0.01, 0.99), st.booleans())
def test_slopes_follow_the_chain_rule(warp, share, sparse):
    U = across(warp, share + np.array([0, -1e-7, 1e-7]))
    X, J = warp.outward(U), np.array([[[1.0, 0], [0, 1], [2, 3]]])
    inner = warp.inner_slopes(X[:1], jacobians.SparseJacobians.of(J, 2) if sparse else J)
    np.testing.assert_allclose(jacobians.dense(inner), J * (X[2] - X[1]) / (U[2] - U[1]), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize(
    ("budget", "gradient"), [(100, "auto"), (1500, "finite"), (None, "finite"), (None, "autograd")]
)
def test_a_model_in_decades_is_solved_as_in_logarithms(budget, gradient, seed):
    res = solve(in_decades(), budget, seed, gradient=gradient)
    assert volume(res) > 0.98 and not res.algorithm.findings
    assert budget or (res.message.startswith("Converged") and n_eval(res) < 2000)
    np.testing.assert_allclose(res.F, res.problem.evaluate(res.X), rtol=0, atol=ROUNDING)


def test_each_variable_gets_its_own_scale():
    def values(X):
        return bowls(anp.column_stack([X[:, 0], places(X[:, 1]), X[:, 2], anp.log1p(X[:, 3]) / 20]))

    res = solve(Model(values, 4, np.array([TINY] * 3 + [0]), np.array([1, 1, 1, 1e9])))
    assert logarithmic(res) == [1, 3] and volume(res) > 0.99


def test_decades_that_act_only_as_a_ratio_are_found():
    res = solve(Model(lambda X: bowls(places(X[:, :1] / X[:, 1:] * 1e-2)), 2, TINY, 1.0), 1500)
    assert logarithmic(res) and volume(res) > 0.99


def test_a_linear_model_pays_three_evaluations_for_a_tiny_bound():
    stages = []
    problem, watch = Model(bowls, 8, TINY, 1.0), lambda a: stages.append((a.stage, len(a.off)))
    res = minimize(problem, APG(), seed=1, callback=watch)
    assert stages[1] == ("examine", 3) and stages[2][0] == "check"
    assert not logarithmic(res) and volume(res) > 0.99


def test_low_decades_that_only_break_a_limit_are_left_alone():
    def mass_sag_and_stress(X):
        return [anp.sum(X, axis=1), anp.sum(1 / X, axis=1), anp.sum(1 / X, axis=1) - 30]

    assert not logarithmic(solve(Model(mass_sag_and_stress, 3, TINY, 1.0, n_ieq=1)))


def test_the_users_operators_get_the_problems_own_designs():
    parents = []

    class Watching(PM):
        def _do(self, problem, X, *args, **kwargs):
            parents.append(X.copy())
            return super()._do(problem, X, *args, **kwargs)

    solve(in_decades(), 4000, mutation=Watching())
    assert np.median(parents[-1]) < 1e-3


@pytest.mark.slow
def test_a_run_in_decades_can_be_picked_from_and_started_from():
    res = solve(in_decades(), 300)
    design = Front(res).pick(budget=40)
    assert np.sqrt(design.F).sum() < 1.01
    part = Front(res).zoom([0.2, None], [0.3, None], 10, budget=150)
    assert len(part) == 10 and (np.sqrt(part.F).sum(axis=1) < 1.01).all()
    afresh = res.problem.evaluate(part.opt.get("X"))
    np.testing.assert_allclose(part.F, afresh, rtol=0, atol=ROUNDING)
    assert volume(again := solve(in_decades(), sampling=res.X)) > 0.99 and logarithmic(again)


@pytest.mark.parametrize("box", [(0, 1100), (1000, 4000), (1e5, 1e7), (-2000, 2000)])
def test_a_range_in_small_units_costs_a_small_budget_next_to_nothing(box):
    low, high = box
    res = solve(Model(lambda X: bowls((X - low) / (high - low)), 3, low, high), 30)
    assert volume(res) > 0.94 and not res.algorithm.findings


@pytest.mark.parametrize("low", [0, -1e6])
@pytest.mark.parametrize("seed", slow_except([1, 2, 3], 1))
def test_a_front_that_reaches_from_0_to_a_third_of_the_range_is_no_speck(low, seed):
    def values(X):
        return [squares(X * 3e-6, centre) / 3 for centre in (0, 1)]

    res = solve(Model(values, 3, low, 1e6), 100, seed)
    assert volume(res) > 0.95 and not res.algorithm.findings
