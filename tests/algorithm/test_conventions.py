"""What subclasses, wrappers and readers of results expect of a pymoo algorithm."""

import numpy as np
import pytest
from pymoo.algorithms.moo.nsga2 import RankAndCrowding
from pymoo.constraints.eps import AdaptiveEpsilonConstraintHandling
from pymoo.core.algorithm import MetaAlgorithm
from pymoo.core.evaluator import Evaluator
from pymoo.core.individual import Individual, default_config
from pymoo.core.population import Population
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from workflow_support import POP_SIZE, Bowls, Custom, assert_same_run, bowl_slopes, solve

from pymoo_apg import APG

HOOKS = ("_setup", "_initialize_infill", "_initialize_advance", "_infill", "_advance")
HOOKS += ("infill", "advance", "_set_optimum", "_post_advance", "_finalize")


def watching(base, calls):
    def hook(name):
        def call(self, *args, **kwargs):
            calls.append((name, len(kwargs.get("infills", ()))))
            answer = getattr(super(watcher, self), name)(*args, **kwargs)
            return answer if "infill" in name else None  # overrides often forget to return

        return call

    return (watcher := type("Watcher", (base,), {name: hook(name) for name in HOOKS}))


@pytest.mark.parametrize("wrapped", [False, True])
def test_minimize_goes_through_every_hook_with_every_point(wrapped):
    calls, problem = [], Bowls()
    algorithm = watching(MetaAlgorithm, calls)(APG(12)) if wrapped else watching(APG, calls)(12)
    res = minimize(problem, algorithm, ("n_gen", 8), seed=1)
    assert_same_run(res, solve(Bowls(), ("n_gen", 8), pop_size=12, surrogate="auto"))
    names = [name for name, _ in calls]
    assert set(names) == set(HOOKS)
    assert names.count("_post_advance") == names.count("_set_optimum") == 8
    told = [size for name, size in calls if name in ("_initialize_advance", "_advance")]
    assert told == [len(batch) for batch in problem.batches]


def test_a_subclass_may_choose_the_optimum():
    class Lightest(APG):
        def _set_optimum(self):
            self.opt = self.pop[:2]

    res = minimize(Bowls(), Lightest(POP_SIZE), seed=1)
    assert (len(res.X), len(res.pop)) == (2, POP_SIZE)


def test_hooks_that_would_mislead_the_search_are_refused():
    class Rounding(APG):
        def _infill(self):
            pop = super()._infill()
            return pop.set("X", pop.get("X").round(2))

    class Deaf(APG):
        def _advance(self, infills=None, **kwargs):
            pass

    with pytest.raises(ValueError, match="repair"):
        minimize(Bowls(), Rounding(), seed=1)
    with pytest.raises(RuntimeError, match="_advance must call"):
        minimize(Bowls(), Deaf(), seed=1)


def test_a_tolerance_that_changes_is_refused():
    with pytest.raises(ValueError, match="AdaptiveEpsilonConstraintHandling cannot wrap APG"):
        minimize(get_problem("bnh"), AdaptiveEpsilonConstraintHandling(APG()), ("n_eval", 400))


def test_rank_and_crowding_are_those_of_nsga2():
    res = solve(Bowls(), ("n_gen", 1), settings={"spread": False, "pop_size": 30})
    theirs = Population.new(F=res.pop.get("F"))
    RankAndCrowding().do(res.problem, theirs, n_survive=30)
    assert res.pop.get("rank").max() > 1
    for key in ("rank", "crowding"):
        np.testing.assert_allclose(res.pop.get(key), theirs.get(key))
    assert not solve(Bowls()).opt.get("rank").any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "change", "tolerance"),
    [
        ("H", lambda config: config["cv_eq"].update(eps=0.05), 0.05),
        ("G", lambda config: config["cv_ieq"].update(eps=0.05), 0.05),
        ("G", lambda config: config.update(cv_eps=0.05), 0.05),
        ("H", lambda config: config["cv_eq"].update(eps=1e-7), 1e-7),
    ],
)
@pytest.mark.parametrize("miss", [0.1, 10])
def test_pymoos_tolerances_decide_what_is_feasible(key, change, tolerance, miss, monkeypatch):
    def changed():
        change(config := default_config())
        return config

    def outputs(X):
        return {"F": [X[:, 0], 1 - X[:, 0] + X[:, 1]], key: X[:, 1] + miss * tolerance}

    monkeypatch.setattr(Individual, "default_config", changed)
    count = {"n_eq_constr" if key == "H" else "n_ieq_constr": 1}
    res = solve(Custom(outputs, n_var=2, xl=0, xu=1, **count), ("n_eval", 600))
    if miss < 1:
        assert len(res.F) == POP_SIZE
        assert res.opt.get("feas").all()
    else:
        assert res.X is None
        assert "no feasible point" in res.message


@pytest.mark.parametrize("gradient", ["auto", "finite"])
def test_derivatives_that_the_evaluator_lists_are_in_the_result(gradient):
    evaluator = Evaluator(evaluate_values_of=["F", "dF"])
    res = solve(Bowls("problem"), ("n_eval", 500), evaluator=evaluator, gradient=gradient)
    np.testing.assert_array_equal(res.opt.get("dF"), bowl_slopes(res.X))
    assert evaluator.evaluate_values_of == ["F", "dF"]
