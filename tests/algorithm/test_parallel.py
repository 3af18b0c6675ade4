"""pymoo's runners give the serial run's result, in batches that keep workers busy."""

import multiprocessing
import pickle
from contextlib import ExitStack
from multiprocessing.pool import ThreadPool

import numpy as np
import pymoo.gradient
import pytest
from costly_support import Simulator, rows_in
from pymoo.optimize import minimize
from pymoo.parallelization import DaskParallelization, JoblibParallelization, StarmapParallelization
from workflow_support import (
    POP_SIZE,
    SOURCES,
    Bowls,
    Custom,
    ElementwiseBowls,
    assert_same_run,
    assert_whole_front,
    bowls,
    solve,
    solve_on_a_surrogate,
)

from pymoo_apg import APG

BUDGET = ("n_eval", 90)  # enough for the check and some descents; a Dask task takes milliseconds


@pytest.fixture(scope="module", params=["threads", "processes", "joblib", "dask"])
def runner(request):
    with ExitStack() as stack:
        if request.param == "joblib":
            pytest.importorskip("joblib")
            yield JoblibParallelization(n_jobs=2)
        elif request.param == "dask":
            distributed = pytest.importorskip("distributed")
            cluster = distributed.LocalCluster(
                host="127.0.0.1", n_workers=2, threads_per_worker=2, dashboard_address=None
            )
            yield DaskParallelization(
                stack.enter_context(stack.enter_context(cluster).get_client())
            )
        else:
            # Forking is unsafe once other tests have started JAX's threads.
            kind = (
                ThreadPool
                if request.param == "threads"
                else multiprocessing.get_context("spawn").Pool
            )
            yield StarmapParallelization(stack.enter_context(kind(2)).starmap)


@pytest.mark.slow
@pytest.mark.parametrize("source", SOURCES)
def test_a_parallel_run_equals_the_serial_one(runner, source):
    res = solve(ElementwiseBowls(source, elementwise_runner=runner), BUDGET, save_history=True)
    assert res.algorithm.gradient_source == source
    assert_same_run(res, solve(ElementwiseBowls(source), BUDGET))
    assert pymoo.gradient.active_backend == "numpy"


@pytest.mark.slow
def test_a_parallel_run_on_a_surrogate_equals_the_serial_one(runner):
    res = solve_on_a_surrogate(ElementwiseBowls(elementwise_runner=runner), 24)
    assert_same_run(res, solve_on_a_surrogate(ElementwiseBowls(), 24))


class Fragile(ElementwiseBowls):
    def _evaluate(self, x, out, *args, **kwargs):
        raise KeyError("no mesh")


def test_an_exception_on_a_worker_reaches_the_user(runner):
    with pytest.raises(KeyError, match="no mesh"):
        solve(Fragile(elementwise_runner=runner), pop_size=2)


def test_a_checkpoint_resumes_once_it_has_a_runner_again():
    with ThreadPool(2) as pool:
        runner = StarmapParallelization(pool.starmap)
        algorithm = APG(POP_SIZE).setup(ElementwiseBowls(elementwise_runner=runner), seed=1)
        algorithm.next()
        algorithm = pickle.loads(pickle.dumps(algorithm))
        algorithm.problem.elementwise_runner = runner
        assert_same_run(algorithm.run(), solve(ElementwiseBowls()))


def test_a_problem_may_run_a_pool_of_its_own():
    with ThreadPool(2) as pool:
        assert_whole_front(solve(Custom(lambda X: np.array(pool.map(bowls, list(X))))).F)


def test_separate_runs_may_share_a_process():
    with ThreadPool(3) as pool:
        results = pool.map(lambda source: solve(Bowls(source)), SOURCES)
    for source, res in zip(SOURCES, results, strict=True):
        assert_same_run(res, solve(Bowls(source)))


@pytest.mark.parametrize("source", ["problem", "finite"])
def test_batches_are_wide_enough_for_two_workers(source):
    problem = Bowls(source, n_var=10)
    solve(problem, pop_size=100)
    widths = np.array([len(batch) for batch in problem.batches])
    assert widths.sum() / np.ceil(widths / 2).sum() > 1.85


def failing(x):
    if x[0] > 1.5:
        raise TimeoutError("no convergence")
    return {"F": bowls(x), "mass": x.sum()}


def test_failures_and_the_journal_work_on_every_runner(runner, tmp_path):
    def run(journal, **options):
        problem = Simulator(failing, xl=-1, xu=2, **options)
        return solve(problem, ("n_eval", 50), settings={"journal": journal, "catch": TimeoutError})

    serial, path = run(None), tmp_path / "runs.csv"
    assert_same_run(run(path, elementwise_runner=runner), serial)
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:8]))
    assert_same_run(res := run(path, elementwise_runner=runner), serial)
    assert res.algorithm.findings == serial.algorithm.findings
    notes = {(row["error"], bool(row["mass"])) for row in rows_in(path)}
    assert notes == {("", True), ("TimeoutError: no convergence", False)}
    with pytest.raises(TimeoutError, match="no convergence"):
        problem = Simulator(failing, xl=-1, xu=2, elementwise_runner=runner)
        solve(problem, settings={"journal": tmp_path / "other.csv"})
    assert len(rows_in(tmp_path / "other.csv")) == POP_SIZE - 2


class MeshError(Exception):
    """Pickle cannot make it again, for it does not keep the arguments that it was given."""

    def __init__(self, cell, reason):
        super().__init__(f"cell {cell}: {reason}")


def meshing(x):
    if x[0] > 1.5:
        raise MeshError(7, "inverted")
    return bowls(x)


@pytest.mark.parametrize("journal", [None, "runs.csv"])
def test_an_exception_that_cannot_be_unpickled_loses_no_other_design(runner, journal, tmp_path):
    problem = Simulator(meshing, xl=-1, xu=2, elementwise_runner=runner)
    with pytest.raises(Exception, match="cell 7: inverted"):
        solve(problem, settings={"journal": journal and tmp_path / journal})
    assert not journal or len(rows_in(tmp_path / journal)) == POP_SIZE - 2


def drawing(x):
    return np.random.default_rng().random(2)


def test_repeats_of_a_design_are_each_evaluated(runner):
    problem = Simulator(drawing, elementwise_runner=runner)
    algorithm = APG(6, sampling=np.full((6, 4), 0.5), spread=False)
    res = minimize(problem, algorithm, ("n_eval", 6), seed=1)
    assert len(np.unique(res.pop.get("F"), axis=0)) == 6


def test_runs_in_several_threads_may_share_a_problem_and_its_runner():
    with ThreadPool(2) as workers, ThreadPool(3) as pool:
        runner = StarmapParallelization(workers.starmap)
        problem = ElementwiseBowls("finite", elementwise_runner=runner)
        first, *others = pool.map(lambda _: solve(problem, BUDGET), range(3))
    assert problem.elementwise_runner is runner
    for res in others:
        assert_same_run(res, first)
