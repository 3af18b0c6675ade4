"""When the first designs all fail, the run goes on for a while. A broken model is named early."""

import numpy as np
import pytest
from costly_support import Killed, Simulator, bowls, rows_in, solve, volume
from pymoo.optimize import minimize
from workflow_support import assert_same_run

from pymoo_apg import APG

pytestmark = pytest.mark.filterwarnings("ignore:The first .* designs have all failed")


def late(count, **options):
    """The first so many different designs fail, and always will."""
    failing = set()

    def function(x):
        if len(failing) < count:
            failing.add(x.tobytes())
        return [np.nan] * 2 if x.tobytes() in failing else bowls(x)

    return Simulator(function, **options)


@pytest.mark.parametrize("end", [("n_eval", 300), ("n_gen", 20), None])
@pytest.mark.parametrize("settings", [{}, {"n_offsprings": 20}])
def test_the_run_goes_on_with_one_warning(end, settings):
    algorithm = APG(20, surrogate=False, gradient="finite", **settings)
    with pytest.warns(UserWarning, match="The first 20 designs have all failed") as warned:
        res = minimize(late(45), algorithm, end, seed=1, save_history=True)
    assert sum("have all failed" in str(one.message) for one in warned) == 1
    assert volume(res.F) > 0.9 and "failures" in res.algorithm.findings


def test_a_small_region_that_works_is_found_on_a_small_budget():
    def function(x):
        return bowls(x) if np.abs(x - 0.45).max() < 0.25 else [np.nan] * 2

    res = solve(Simulator(function, xl=-0.1, xu=1.2), 200, seed=3, surrogate="auto", pop_size=100)
    assert np.isnan([function(x) for x in res.problem.calls[:20]]).all() and volume(res.F) > 0.95


@pytest.mark.parametrize(
    ("end", "most"), [(("n_eval", 30), 30), (("n_eval", 600), 125), (("n_gen", 2), 50), (None, 125)]
)
def test_a_model_that_never_works_is_given_up(end, most):
    with pytest.raises(ValueError, match=r"None of the \d+ starts has finite values"):
        minimize(problem := late(np.inf), APG(20), end, seed=1)
    assert 20 < len(problem.calls) == len(np.unique(problem.calls, axis=0)) <= most


def test_an_error_of_the_code_is_given_up_at_once():
    problem = Simulator(lambda x: x.no_such_thing)
    with pytest.raises(ValueError, match=r"None of the 20 starts.*AttributeError"):
        solve(problem, 200, catch=Exception)
    assert len(problem.calls) == 20


def test_a_space_in_which_every_design_has_failed_is_given_up():
    with pytest.raises(ValueError, match=r"None of the \d starts"):
        solve(Simulator(lambda x: [np.nan] * 2, n_var=2, vtype=bool), 200)


@pytest.mark.parametrize("budgets", [(600, 600), (50, 90)])
def test_each_restart_tries_new_designs(tmp_path, budgets):
    counts = []
    for budget in budgets:
        with pytest.raises(ValueError, match="None of the"):
            solve(late(np.inf), budget, journal=tmp_path / "runs.csv")
        counts.append(len({row["x1"] for row in rows_in(tmp_path / "runs.csv")}))
    assert counts[1] >= 1.8 * counts[0]


def test_a_run_that_is_killed_among_its_failures_ends_as_an_unbroken_one(tmp_path):
    with pytest.raises(Killed):
        solve(problem := late(45, lives=33), journal=tmp_path / "runs.csv")
    problem.lives = np.inf
    assert_same_run(solve(problem, journal=tmp_path / "runs.csv"), solve(late(45)))


def test_values_that_are_too_large_are_not_called_nan():
    with pytest.raises(ValueError, match=r"a value is .*e\+1\d\d.*logarithm") as refusal:
        solve(Simulator(lambda x: np.multiply(bowls(x), 1e160)), 30)
    assert "NaN" not in str(refusal.value)
    res = solve(Simulator(lambda x: bowls(x) if x[0] < 0.8 else [1e160, 1]), 60)
    assert "Too large: a value is 1e+160" in res.algorithm.findings["failures"]
