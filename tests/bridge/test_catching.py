"""The exceptions that the user names are failed designs. All others still end the run."""

import copy
import subprocess
import sys
from multiprocessing.pool import ThreadPool

import numpy as np
import pytest
from costly_support import Simulator, bowls, rows_in, solve
from pymoo.core.problem import Problem
from pymoo.parallelization import StarmapParallelization
from workflow_support import Custom, assert_same_run

from pymoo_apg import APG, Front
from pymoo_apg.bridge.catching import describe


def hanging(x):
    if x[0] > 0.6:
        raise TimeoutError(f"after 60 s {'.' * 1000}")
    return {"F": bowls(x), "G": [x[1] - 0.6], "mass": x.sum(), "grade": "fine"}


def giving_nan(x):
    return hanging(x) if x[0] <= 0.6 else hanging(0 * x) | {"F": [np.nan] * 2, "G": [np.nan]}


@pytest.mark.parametrize("kind", ["serial", "workers", "vectorised"])
def test_a_run_is_as_if_the_model_gave_nan_and_no_call_is_lost(kind):
    with ThreadPool(3) as pool:
        runner = {"elementwise_runner": StarmapParallelization(pool.starmap)}
        model = problem = Simulator(hanging, n_ieq_constr=1, **runner if kind == "workers" else {})
        if kind == "vectorised":
            keys = {"return_values_of": list("FG"), "return_as_dictionary": True}
            problem = Custom(lambda X: model.evaluate(np.array(X, dtype=float), **keys))
            Problem.__init__(problem, 4, 2, 1, xl=0, xu=1)
        res = solve(problem, 300, catch=(KeyError, OSError))
        assert_same_run(res, solve(Simulator(giving_nan, n_ieq_constr=1), 300))
        assert len(model.calls) == 300
        count = sum(x[0] > 0.6 for x in model.calls)
        assert (
            f"Errors: {count} like 'TimeoutError: after 60 s {'.' * 292}'"
            in res.algorithm.findings["failures"]
        )
        assert Front(res).pick(weights=[0, 1], budget=50).X[0] <= 0.6


@pytest.mark.parametrize("workers", [1, 3])
def test_a_design_that_the_model_reports_outlives_failures_in_its_batch(workers, tmp_path):
    def function(x):
        return hanging(x.round(1)) | {"X": x.round(1)}

    with ThreadPool(workers) as pool:
        runner = {"elementwise_runner": StarmapParallelization(pool.starmap)} if workers > 1 else {}
        problem = Simulator(function, n_ieq_constr=1, **runner)
        res = solve(
            problem, 9, sampling=[0.9] * 4, catch=TimeoutError, journal=tmp_path / "runs.csv"
        )
    np.testing.assert_array_equal(res.X, res.X.round(1))


def test_a_traced_model_keeps_its_gradients():
    def outputs(X):
        if (X[:, 0] > 1.5).any():
            raise TimeoutError
        return [(X**2).mean(axis=1), ((X - 1) ** 2).mean(axis=1)]

    res = solve(Custom(outputs), None, catch=Exception, gradient="auto")
    assert res.algorithm.gradient_source == "autograd" and len(res.F) == 20
    assert solve(Simulator(), None, catch=Exception, gradient="auto").algorithm.findings == {}


def test_independent_starts_name_the_error_too():
    res = solve(Simulator(hanging, n_ieq_constr=1), catch=[TimeoutError], spread=False)
    assert "TimeoutError" in res.algorithm.findings["failures"]


@pytest.mark.parametrize(
    ("program", "seconds", "text"),
    [
        (
            "import sys; sys.exit('meshing\\nno mesh')",
            600,
            "CalledProcessError: exit status 1. no mesh",
        ),
        ("import time; time.sleep(600)", 0.01, "TimeoutExpired: stopped after 0.01 s"),
    ],
)
def test_the_error_of_a_program_says_why_it_failed(program, seconds, text):
    with pytest.raises(subprocess.SubprocessError) as caught:
        subprocess.run(
            [sys.executable, "-c", program], capture_output=True, check=True, timeout=seconds
        )
    assert describe(caught.value) == text


@pytest.mark.parametrize("fault", ["closed", "dropped", "refusing"])
def test_a_runner_that_does_not_work_fails_no_design(fault, tmp_path):
    def refusing(function, X):
        raise OSError("no route to the cluster")

    pool, path = ThreadPool(2), tmp_path / "runs.csv"
    problem = Simulator(elementwise_runner=(runner := StarmapParallelization(pool.starmap)))
    algorithm = APG(12, surrogate=False, gradient="finite", journal=path, catch=Exception)
    algorithm.setup(problem, termination=("n_eval", 60), seed=1).next()
    pool.close()
    broken = {"closed": runner, "dropped": copy.deepcopy(runner), "refusing": refusing}
    problem.elementwise_runner = broken[fault]
    with pytest.raises(Exception, match=r"Pool not running|starmap|no route") as raised:
        algorithm.run()
    assert "not taken it for a failed design" in raised.value.__notes__[0]
    problem.elementwise_runner = Simulator().elementwise_runner
    assert_same_run(algorithm.run(), solve(Simulator(), 60, pop_size=12))
    assert [row["status"] for row in rows_in(path)] == ["ok"] * 60


def test_a_runner_that_times_a_design_out_fails_that_design():
    def timing_out(function, X):
        results = [function(x) for x in X]
        if slow:
            slow.clear()
            raise TimeoutError
        return results

    def function(x):
        slow.extend([True] * int(x[0] > 0.9))
        return bowls(x)

    slow, problem = [], Simulator(function, elementwise_runner=timing_out)
    assert "TimeoutError" in solve(problem, 60, catch=TimeoutError).algorithm.findings["failures"]


@pytest.mark.skipif(sys.platform == "win32", reason="it has no such signals")
@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize("script", ["kill -TERM $$", "exit 130", "exit 143"])
def test_a_solver_that_is_stopped_from_outside_fails_no_design(script, workers, tmp_path):
    def function(x):
        if stopping and x[0] > 0.9:
            try:
                subprocess.run(["sh", "-c", script], check=True)
            except subprocess.CalledProcessError as error:
                raise RuntimeError("the solver has failed") from error
        return bowls(x)

    settings, stopping = {"journal": tmp_path / "runs.csv", "catch": RuntimeError}, True
    with ThreadPool(workers) as pool:
        runner = {"elementwise_runner": StarmapParallelization(pool.starmap)} if workers > 1 else {}
        with pytest.raises(RuntimeError, match="the solver has failed"):
            solve(Simulator(function, **runner), 60, **settings)
    stopping = False
    assert_same_run(solve(Simulator(function), 60, **settings), solve(Simulator(), 60))


@pytest.mark.parametrize("catch", [(), Exception])
@pytest.mark.parametrize("elementwise", [True, False])
@pytest.mark.filterwarnings("ignore:The unit of the quantity")
def test_outputs_with_units_are_named(catch, elementwise):
    metre = pytest.importorskip("pint").Quantity(1.0, "m")

    class Columns(Problem):
        def _evaluate(self, X, out, *args, **kwargs):
            out["F"] = [X[:, 0] * metre, X[:, 1] * metre**2]

    problem = (
        Simulator(lambda x: [x[0] * metre, x[1]]) if elementwise else Columns(2, 2, xl=0, xu=1)
    )
    with pytest.raises(ValueError, match=r"out\['F'\] has the unit meter.*one fixed unit"):
        solve(problem, catch=catch)


def test_outputs_of_uneven_shape_are_named():
    with pytest.raises(ValueError, match=r"entries of out\['F'\] differ in shape"):
        solve(Simulator(lambda x: [x[:1], x[1]]))


def test_another_error_ends_the_run():
    with pytest.raises(TimeoutError):
        solve(Simulator(hanging, n_ieq_constr=1), catch=(KeyError,))


@pytest.mark.parametrize(
    "setting",
    [
        {"catch": "TimeoutError"},
        {"catch": (TimeoutError(),)},
        {"catch": (BaseException,)},
        {"catch": KeyboardInterrupt},
        {"journal": True},
        {"journal": ""},
    ],
)
def test_a_bad_setting_is_refused(setting):
    with pytest.raises(ValueError, match=f"{next(iter(setting))} must be a"):
        APG(**setting)
