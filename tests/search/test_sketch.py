"""A few dozen evaluations with gradients give a whole front."""

from unittest import mock

import moocore
import numpy as np
import pytest
from adjoint_support import Solver, short_run
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.termination import get_termination
from tiers import slow, slow_except

from pymoo_apg import APG, Front, policy
from pymoo_apg.descent.space import Space
from pymoo_apg.search import atlas


class InABall(Problem):
    """Two planes inside a ball, or on it. The front is a quarter of the unit circle."""

    def __init__(self, kind, n_var=12):
        self.kind, counts = kind, {"n_ieq_constr" if kind == "G" else "n_eq_constr": 1}
        super().__init__(n_var=n_var, n_obj=2, xl=-1.2, xu=1.5, **counts)

    def _evaluate(self, X, out, *args, **kwargs):
        out["F"], out[self.kind] = X[:, :2], (X**2).sum(axis=1) - 1
        out["dF"] = np.tile(np.eye(2, self.n_var), (len(X), 1, 1))
        out["d" + self.kind] = 2 * X[:, None]


def share_of(res, front):
    low, extent = front.min(axis=0), np.ptp(front, axis=0)
    found, best = (moocore.hypervolume((F - low) / extent, ref=1.1) for F in (res.F, front))
    return found / best


@pytest.mark.parametrize("n_var", slow_except([2, 20, 300, 20_000], 2, 20, 300))
def test_thirty_calls_give_the_front_whatever_the_size(n_var):
    res = short_run(problem := Solver(n_var))
    assert problem.share(res.X) > 0.94
    assert len(np.unique(problem.seen, axis=0)) == len(problem.seen) == res.algorithm.n_jac == 30
    assert res.success and "problem's own gradients" in res.message
    assert "not certified" in res.message and set(res.opt.get("status")) == {"sampled"}


@pytest.mark.parametrize(("n_obj", "least"), [(3, 0.9), slow(5, 0.8)])
def test_more_objectives(n_obj, least):
    res = short_run(problem := Solver(30, n_obj), 60)
    assert problem.share(res.X) > least


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "least"), [("G", 0.95), ("H", 0.85)])
@pytest.mark.parametrize("n_var", [12, 150])
def test_a_curved_constraint_that_binds_is_met_and_has_its_price(kind, least, n_var):
    res, angles = short_run(InABall(kind, n_var), 60), np.linspace(0, np.pi / 2, 200)
    assert share_of(res, -np.c_[np.cos(angles), np.sin(angles)]) > least
    # At the optimum, weights + 2 price x = 0.
    weights, prices = res.opt.get("weights", "prices")
    assert np.nanmedian(np.abs(weights + 2 * prices * res.F)) < 0.03


@pytest.mark.parametrize("name", ["zdt1", "zdt2"])
@pytest.mark.parametrize("seed", slow_except(list(range(1, 7)), 1))
def test_neither_an_infinite_slope_nor_a_concave_front_traps_the_ends(name, seed):
    res = short_run(problem := get_problem(name), 40, seed)
    assert res.algorithm.gradient_source == "autograd"
    assert share_of(res, problem.pareto_front()) > 0.9


def test_a_baseline_design_is_the_only_start():
    problem, baseline = Solver(), np.full(20, 0.7)
    res = minimize(problem, APG(), ("n_eval", 30), seed=1, x0=baseline)
    np.testing.assert_array_equal(problem.seen[0], baseline)
    assert np.abs(problem.seen[1] - baseline).max() <= 2 * atlas.FIRST_RADIUS + 1e-12
    assert problem.share(res.X) > 0.93


@pytest.mark.parametrize("settings", [{}, {"n_offsprings": 4}])
def test_a_limit_on_generations_is_a_budget_too(settings):
    end = ("n_gen", 11 if settings else 3)
    res = minimize(problem := Solver(), APG(20, **settings), end, seed=1)
    assert len(problem.seen) == 60 and problem.share(res.X) > 0.94


def test_a_time_limit_is_a_budget_too():
    problem = Solver()
    with mock.patch("time.time", lambda: 60.0 * len(problem.seen)):
        res = minimize(problem, APG(), get_termination("time", 40 * 60), seed=1)
    assert len(problem.seen) <= 40 and problem.share(res.X) > 0.93


def test_ask_and_tell_gives_the_same_front():
    algorithm = APG().setup(Solver(), termination=("n_eval", 30), seed=1)
    while algorithm.has_next():
        algorithm.tell(infills=algorithm.evaluator.eval(algorithm.problem, algorithm.ask()))
    np.testing.assert_array_equal(algorithm.result().F, short_run(Solver()).F)


def test_the_weights_are_the_normals_of_the_front():
    res = short_run(problem := Solver(), 60)
    weights = res.opt.get("weights")
    known = np.isfinite(weights).all(axis=1)
    best = (weights[known] @ problem.front().T).min(axis=1)
    excess = ((weights * res.F).sum(axis=1)[known] - best) / problem.front().max()
    assert known.mean() > 0.9 and np.median(excess) < 1e-3


def test_a_pick_of_a_dozen_calls_meets_its_limit():
    front = (problem := Solver(30)).front()
    limit, best = front[np.argsort(front[:, 0])[150]]
    design = Front(short_run(problem, 40)).pick(limits=[limit, None], budget=12)
    assert design.F[0] <= limit and design.F[1] < 1.01 * best and len(problem.seen) <= 52


def test_a_longer_run_goes_on_with_the_gradients_in_the_journal(tmp_path):
    journal = tmp_path / "runs.csv"
    first = short_run(Solver(), 30, journal=journal)
    res = short_run(problem := Solver(), 45, seed=2, journal=journal)
    assert len(res.algorithm._run.search.context.atlas.sloped) == 45
    assert len(problem.seen) <= 15 + 2  # the check of the journal is outside the budget
    assert problem.share(res.X) > problem.share(first.X) + 0.002


def test_a_full_atlas_keeps_the_best_designs():
    with mock.patch.object(atlas, "MOST_NUMBERS", 0):
        res = short_run(problem := Solver(), 50)
    assert len(res.algorithm._run.search.context.atlas.spots) <= atlas.FEWEST_SPOTS
    assert problem.share(res.X) > 0.95


@pytest.mark.parametrize("free_gradients", [False, True])
def test_above_a_thousand_evaluations_the_lead_fades(free_gradients):
    space = Space(np.zeros(30), np.ones(30), np.ones(30), 2)

    def lead(budget):
        facts = "auto", space, budget, 100
        plans = (policy.plan(*facts, paid=n, free_gradients=free_gradients) for n in range(500))
        return sum(plan.leading for plan in plans)

    leads = np.array([lead(budget) for budget in range(1000, 2051, 50)])
    assert leads[0] >= 100 and leads[-1] == 0
    assert (np.diff(leads) <= 0).all() and np.diff(leads).min() >= -21
