"""Local optima, kinks and plateaus, and what a budget is spent on."""

import autograd.numpy as anp
import moocore
import numpy as np
import pytest
from front_support import ZDT1_FRONT, Model, bowls, n_eval, ratio, solve, squares
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from tiers import slow, slow_except

from pymoo_apg import APG
from pymoo_apg.problems import PNL5

BUDGET = 10_000


@pytest.mark.parametrize("seed", slow_except(range(1, 9), 1, 2))
def test_a_narrow_valley_is_found_without_a_budget(seed):
    assert ratio(PNL5().pareto_front(2000), solve(PNL5(), seed=seed).F) < 1.05


@pytest.mark.parametrize(
    ("gradient", "budget", "most"),
    [("auto", 10_000, 1.15), slow("auto", 25_000, 1.05), slow("finite", 25_000, 1.05)],
)
def test_the_best_of_many_basins_is_found(gradient, budget, most):
    """A third of the shorter runs end before the points are evenly placed."""
    res = solve(get_problem("zdt4", n_var=6), budget, gradient=gradient)
    assert ratio(ZDT1_FRONT, res.F) < most and 0.99 * budget < n_eval(res) <= budget


@pytest.mark.slow
def test_fine_scans_find_deep_basins_of_many_rippled_variables():
    problem = get_problem("zdt4", n_var=20)
    ends = [solve(problem, 5000, seed, gradient="finite").F[:, 1].min() for seed in (1, 2, 3)]
    assert np.median(ends) < 2  # NSGA-II stays above 10


@pytest.mark.parametrize("seed", slow_except([1, 2, 3], 1))
def test_a_front_that_turns_a_right_angle_at_a_pole_is_full(seed):
    problem = Model(lambda X: [X[:, 0] - 0.1, (1 + X[:, 1]) / (X[:, 0] - 0.1)], 2, 0, 1)
    F = solve(problem, BUDGET, seed).F
    assert len(F) == 100 and moocore.is_nondominated(F).all()


@pytest.mark.slow
def test_a_rippled_surface_is_finished_within_its_budget():
    """With 25,000 evaluations, a third of the runs have too few batches left for that."""
    res = solve(get_problem("dtlz1", n_var=7), 40_000, seed=3)
    assert (res.opt.get("status") == "converged").mean() > 0.9
    np.testing.assert_allclose(res.F.sum(axis=1), 0.5, atol=1e-3)


@pytest.mark.parametrize("seed", slow_except([1, 2, 3], 1))
@pytest.mark.parametrize("draw", slow_except([205, 206, 208, 210], 208))
def test_basins_that_differ_in_several_variables_are_found(draw, seed):
    """Indefinite quadratics, as response surfaces are, have local optima in many corners."""
    rng = np.random.default_rng(draw)
    n_var = int(rng.integers(3, 7))
    A, b = rng.standard_normal((2, n_var, n_var)) / 2, rng.standard_normal((2, n_var))
    problem = Model(lambda X: [anp.sum(X @ A[j] * X, 1) + X @ b[j] for j in (0, 1)], n_var, -1, 1)
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 5)] * n_var), axis=-1).reshape(-1, n_var)
    F, rivals = solve(problem, seed=seed).F, problem.evaluate(grid)
    lead = ((F - rivals[:, None]) / np.ptp(F, axis=0)).max(axis=2).min(axis=1)
    assert lead.max() < 0.02


@pytest.mark.slow
def test_exploring_never_makes_the_front_worse():
    volumes = []

    def note(algorithm):
        if algorithm.result().success:
            volumes.append(moocore.hypervolume(algorithm.opt.get("F"), ref=[1.1, 200]))

    minimize(get_problem("zdt3"), APG(), ("n_eval", 6000), seed=1, callback=note)
    assert len(volumes) > 5 and np.diff(volumes).min() > -1e-4


def test_without_exploring_it_stops_at_convergence():
    res = solve(get_problem("zdt1"), 25_000, explore=False)
    assert res.success and n_eval(res) < 800


def test_a_budget_that_ends_early_still_gives_a_full_front():
    res = solve(get_problem("zdt1"), 2500, gradient="finite")
    assert len(res.F) == 100 and ratio(ZDT1_FRONT, res.F) < 1.2


def test_probes_are_spent_only_on_accepted_points():
    batches = []
    problem = get_problem("zdt1", n_var=12)
    problem.callback = lambda X, out: batches.append(len(X))
    res = solve(problem, gradient="finite")
    probes = 12 * res.algorithm.n_jac
    assert sum(batches) == n_eval(res) and probes < n_eval(res) < probes + 1000
    # Most final points landed on the model of the front, and so took no Jacobian.
    unprobed = np.isnan(res.opt.get("weights")).all(axis=1)
    np.testing.assert_array_equal(unprobed, np.isnan(res.opt.get("stationarity")))
    assert unprobed.sum() > 50 and ratio(ZDT1_FRONT, res.F) < 1.03


def shortfall(*margins):
    return sum(anp.maximum(-margin, 0) for margin in margins)


def worst_and_total_error(X):
    return [anp.max(anp.abs(X - 0.3), axis=1), anp.sum(anp.abs(X + 0.5), axis=1)]


def sparse_fit(X):
    A = np.random.default_rng(0).normal(size=(5, 12))
    return [squares(anp.dot(X, A), np.linspace(-1, 1, 12)), anp.sum(anp.abs(X), axis=1)]


def tank(X):
    """The cost of a closed tank, against the sum of what its volume and its wall fall short by."""
    radius, length, wall = X[:, 0], 3 * X[:, 1], X[:, 2] / 10
    cost = wall * radius * (radius + length) + 0.02 * radius * length
    return [cost, shortfall(np.pi * radius**2 * length - 20, 100 * (wall - 0.05 * radius))]


def dead_zone(X):
    return [anp.sum(anp.maximum(anp.abs(X) - 0.2, 0), axis=1), anp.minimum(bowls(X)[1], 6.0)]


def terraces(X):
    steps = anp.floor(20 * anp.abs(X[:, 1:] - 0.4))
    return [X[:, 0], 1 - anp.sqrt(X[:, 0]) + anp.sum(steps, axis=1) / 10]


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["auto", "finite"])
@pytest.mark.parametrize(
    "problem",
    [
        Model(worst_and_total_error, 5, -2, 2),
        Model(sparse_fit, 5, -2, 2),
        Model(tank, 3, 0.1, 2),
        Model(dead_zone, 4, -3, 3),
        Model(terraces, 5, 0, 1),
    ],
    ids=lambda problem: problem.function.__name__,
)
def test_kinks_and_plateaus_beat_nsga2_at_an_equal_budget(problem, gradient):
    ours = solve(problem, BUDGET, gradient=gradient).F
    theirs = minimize(problem, NSGA2(), ("n_eval", BUDGET), seed=1).F
    # Hypervolume needs no true front, and rewards convergence and spread alike.
    both = np.vstack([ours, theirs])
    corner = both.max(axis=0) + 0.1 * np.ptp(both, axis=0)
    assert moocore.hypervolume(ours, ref=corner) > moocore.hypervolume(theirs, ref=corner)
