"""No design is paid for twice, unless that is deliberate."""

import pickle

import numpy as np
import pytest
from costly_support import Simulator, bowls, bracket, noisy
from pymoo.optimize import minimize
from workflow_support import Bowls, assert_same_run, assert_whole_front, solve

from pymoo_apg import APG, Front, trials
from pymoo_apg.descent.space import Request
from pymoo_apg.loop import run
from pymoo_apg.search.experiments.repeats import REPEATS
from pymoo_apg.search.spreading import SpreadingSearch


def n_repeats(problem):
    keys = [repr(x) if isinstance(x, dict) else x.tobytes() for x in problem.calls]
    return len(keys) - len(set(keys))


def go(problem, budget, **settings):
    algorithm = APG(20, **{"surrogate": False, "gradient": "finite", **settings})
    return minimize(problem, algorithm, ("n_eval", budget), seed=1)


@pytest.mark.parametrize("make", [Simulator, bracket])
@pytest.mark.parametrize("settings", [{}, {"n_offsprings": 3}])
def test_probes_and_discrete_designs_are_paid_once(make, settings):
    res = go(problem := make(), 700, **settings)
    assert n_repeats(problem) == 0 and len(problem.calls) == res.algorithm.evaluator.n_eval == 700


def test_a_failed_design_is_tried_again_only_to_see_whether_it_fails_by_chance():
    res = go(problem := Simulator(lambda x: bowls(x) if x[1] < 0.5 else [np.nan] * 2), 1500)
    repeats = [row for row in res.algorithm._trials if row.origin == "repeat"]
    assert 0 < n_repeats(problem) <= min(2 * REPEATS, len(repeats))


def test_a_noisy_model_is_evaluated_afresh():
    res = go(problem := Simulator(noisy(0.02)), 1000)
    assert "noise" in res.algorithm.findings and n_repeats(problem) > 50


def test_a_jacobian_is_paid_once():
    class Logged(Bowls):
        sloped = ()

        def _evaluate(self, X, out, *args, **kwargs):
            super()._evaluate(X, out)
            self.sloped += tuple(x.tobytes() for x in X) * ("dF" in out)

    res = solve(problem := Logged("problem"), ("n_eval", 600))
    assert len(problem.sloped) == len(set(problem.sloped)) == res.algorithm.n_jac


def test_a_zoom_does_not_pay_for_the_points_of_the_front():
    front = Front(res := go(problem := Simulator(), 1000))
    problem.calls = [*res.X]
    assert len(front.zoom(None, [0.3, None], 10)) == 10 and n_repeats(problem) == 0


def test_a_search_that_asks_only_for_known_designs_ends(monkeypatch):
    request = SpreadingSearch.request

    def stuck(search, allowance):
        return (
            Request(search.archive.starts.X)
            if search.scheduler.spent
            else request(search, allowance)
        )

    monkeypatch.setattr(SpreadingSearch, "request", stuck)
    monkeypatch.setattr(run, "MOST_IDLE_REQUESTS", 20)
    receive = SpreadingSearch.receive
    monkeypatch.setattr(
        SpreadingSearch, "receive", lambda one, answer: one.scheduler.spent or receive(one, answer)
    )
    res = go(problem := Simulator(), 5000)
    assert len(problem.calls) < 100 and n_repeats(problem) == 0 and len(res.F)


@pytest.mark.slow
@pytest.mark.parametrize("source", ["problem", "finite"])
def test_a_record_that_is_full_changes_neither_the_front_nor_a_checkpoint(source, monkeypatch):
    monkeypatch.setattr(trials, "MOST_BYTES", {"jacobian": 500, "outputs": 500, "row": 20_000})
    whole = solve(Bowls(source), ("n_eval", 700))
    assert_whole_front(whole.F)
    assert len(whole.algorithm._trials) < 150  # with the batch under way
    algorithm = APG(12, surrogate=False).setup(Bowls(source), termination=("n_eval", 700), seed=1)
    for _ in range(15):
        algorithm.next()
    assert_same_run(pickle.loads(pickle.dumps(algorithm)).run(), whole)
