"""`APG(workers=k)` on real threads, processes and a local Dask cluster, and its faults."""

import copy
import pickle
import signal
import subprocess
import sys
import threading
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import suppress
from itertools import count
from queue import Empty
from unittest import mock

import loky
import numpy as np
import psutil
import pytest
import worker_support
from costly_support import METALS, Simulator, bowls, bracket, part, rows_in, volume
from pymoo.core.evaluator import Evaluator
from pymoo.core.problem import Problem
from pymoo.core.variable import Real
from pymoo.optimize import minimize
from pymoo.parallelization import StarmapParallelization
from worker_support import DOOMED, PATIENCE, AtOnce, Noted, wait_until
from workflow_support import Bowls, assert_whole_front

from pymoo_apg import APG, Front
from pymoo_apg.algorithm.crew import Crew
from pymoo_apg.choosing.recorded import Recorded

WHOLE = 1.0433  # the hypervolume of the true front of `bowls`


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.csv"


@pytest.fixture
def threads():
    with ThreadPoolExecutor(8) as executor:
        yield executor


def solve(problem, budget, executor=None, workers=4, callback=None, **settings):
    settings = {"pop_size": 20, "surrogate": False, **settings}
    algorithm = APG(workers=workers, executor=executor, **settings)
    end = ("n_eval", budget) if isinstance(budget, int) else budget
    return minimize(problem, algorithm, end, seed=1, callback=callback)


def statuses(path):
    return [row["status"] for row in rows_in(path)] if path.exists() else []


def sloped(x):
    return {"F": bowls(x), "dF": np.array([x - 0.2, x - 0.7]) * 8 / len(x)}


# Threads


@pytest.mark.parametrize(
    ("model", "surrogate", "source", "share"),
    [(sloped, False, "problem", 0.97), (bowls, "auto", "undecided", 0.93)],
)
def test_a_short_run_finds_the_front(threads, path, model, surrogate, source, share):
    """The calls are so quick that designs are chosen ahead. That must not use up the budget."""
    res = solve(Simulator(model), 44, threads, surrogate=surrogate, journal=path, pop_size=100)
    assert len(res.problem.calls) == res.algorithm.evaluator.n_eval == 44
    assert statuses(path) == ["ok"] * 44
    assert res.success and res.algorithm.gradient_source == source
    assert volume(res.F) > share * WHOLE


@pytest.mark.parametrize("source", ["problem", "finite"])
def test_without_a_termination_it_converges(source):
    res = solve(Bowls(source), None, AtOnce(), pop_size=12)
    assert res.message.startswith("Converged") and res.algorithm.gradient_source == source
    assert_whole_front(res.F)


@pytest.mark.slow
def test_the_shortest_wait_for_a_result_ends(threads):
    arrived = Crew(APG(workers=2, executor=threads).setup(Simulator())).arrived

    def wait_often():  # a SimpleQueue hangs in about one of 3,000 such waits
        for _ in range(20_000):
            arrived.put(None)
            arrived.get()
            with suppress(Empty):
                arrived.get(timeout=1e-6)

    (waiter := threading.Thread(target=wait_often, daemon=True)).start()
    waiter.join(PATIENCE)
    assert not waiter.is_alive()


def test_exactly_so_many_calls_run_at_a_time(threads):
    together, running, most = threading.Barrier(3, timeout=PATIENCE), set(), []

    def model(x):
        running.add(threading.get_ident())
        most.append(len(running))
        together.wait()
        running.remove(threading.get_ident())
        return bowls(x)

    solve(Simulator(model), 30, threads, workers=3)
    assert max(most) == 3 and len(most) == 30


@pytest.mark.slow
@pytest.mark.parametrize("stuck", [0, 30, 70])
def test_a_call_that_hangs_holds_up_no_other(threads, stuck):
    """The last two fall into the check of the gradients, and into descents."""
    numbers, budget = count(), 900

    def model(x):
        if next(numbers) == stuck:
            wait_until(lambda: len(problem.calls) == budget)
        return bowls(x)

    res = solve(problem := Simulator(model), budget, threads, workers=3, gradient="finite")
    assert res.algorithm.n_jac > 10 and volume(res.F) > 0.95 * WHOLE
    assert "failures" not in res.algorithm.findings


def test_a_result_reaches_the_journal_while_the_script_does_something_else(threads, path):
    go_on, numbers = threading.Event(), count()

    def model(x):
        if next(numbers) == 0:
            go_on.wait(PATIENCE)
        return bowls(x)

    algorithm = APG(workers=2, executor=threads, journal=path, surrogate=False)
    algorithm.setup(Simulator(model), termination=("n_eval", 8), seed=1)
    algorithm.next()
    assert "pending" in statuses(path)
    go_on.set()
    wait_until(lambda: "pending" not in statuses(path))
    assert len(algorithm.run().F) and statuses(path) == ["ok"] * 8


def test_mixed_variables_and_caught_errors(threads, path):
    def model(x):
        if x["status"] == 3:
            raise TimeoutError("no convergence")
        return part(x)

    problem = bracket()
    problem.function = model
    res = solve(problem, 60, threads, journal=path, catch=TimeoutError)
    assert {x["metal"] for x in res.X} <= set(METALS)
    assert res.opt.get("grade").tolist() == [part(x)["grade"] for x in res.X]
    assert {row["error"] for row in rows_in(path)} == {"", "TimeoutError: no convergence"}
    assert "no convergence" in res.algorithm.findings["failures"]


def test_an_adjoint_that_raises_does_not_cost_the_values():
    class Fragile(Bowls):
        def _evaluate(self, X, out, *args, **kwargs):
            if "dF" in out and X[0, 0] > 0.8:
                raise ArithmeticError("the adjoint has diverged")
            super()._evaluate(X, out, *args, **kwargs)

    res = solve(Fragile("problem"), 50, AtOnce(), catch=ArithmeticError)
    assert res.X[:, 0].max() > 0.8 and "failures" not in res.algorithm.findings


def test_a_model_that_raises_on_a_bound_gets_a_margin(path):
    def model(x):
        1 / float(x[0])
        return {"F": [x[0] + x[1], x[0] + (1 - x[1]) ** 2], "dF": [[1, 1], [1, 2 * x[1] - 2]]}

    res = solve(Simulator(model, n_var=2), 40, AtOnce(), journal=path)
    assert "bound_errors" in res.algorithm.findings and 0 < res.X[:, 0].min() < 1e-9
    assert len(res.problem.calls) <= 40 and set(statuses(path)) == {"ok"}


@pytest.mark.parametrize("form", [dict, np.ndarray])
def test_a_problem_that_may_take_dicts_or_a_matrix(path, form):
    class Either(Problem):
        def _evaluate(self, X, out, *args, **kwargs):
            assert isinstance(X[0], form)
            out["F"] = [bowls(np.array([*x.values()]) if form is dict else x) for x in X]

    variables = {name: Real(bounds=(0, 1)) for name in "ab"}
    problem = Either(vars=variables, n_obj=2, xl=np.zeros(2), xu=np.ones(2))
    assert isinstance(solve(problem, 12, AtOnce(), journal=path).opt[0].X, form)
    assert statuses(path) == ["ok"] * 12


def test_another_error_ends_the_run_and_its_design_goes_first_next_time(threads, path):
    def model(x):
        if len(problem.calls) == 9 and not lost:
            lost.append(x)
            raise KeyError("licence")
        return bowls(x)

    lost, problem = [], Simulator(model)
    with pytest.raises(KeyError, match="licence"):
        solve(problem, 30, AtOnce(), journal=path)
    assert statuses(path).count("pending") == 1
    assert statuses(path).count("ok") == len(problem.calls) - 1
    for workers in (None, 1):
        path.with_name("copy.csv").write_bytes(path.read_bytes())
        settings = {"journal": path.with_name("copy.csv"), "verify": False}
        res = solve(Simulator(), 30, workers and threads, workers, **settings)
        np.testing.assert_array_equal(res.problem.calls[0], lost[0])
        assert statuses(settings["journal"]) == ["ok"] * 30


def test_a_journal_of_another_model_is_refused_and_left_as_it_is(threads, path):
    solve(Simulator(), 12, threads, journal=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match="not a journal of this model"):
        solve(Simulator(lambda x: bowls(1 - x)), 30, threads, journal=path)
    assert path.read_bytes() == before


def test_the_same_script_again_pays_for_nothing_and_says_the_same(path):
    first, again = (
        solve(Simulator(sloped), 16, AtOnce(), journal=path, verify=False, surrogate="auto")
        for _ in range(2)
    )
    assert not again.problem.calls and again.success and "the budget was spent" in again.message
    np.testing.assert_array_equal(again.F, first.F)


def test_generations_cost_what_those_of_nsga2_do():
    sizes = []
    res = solve(
        Simulator(), ("n_gen", 5), AtOnce(), callback=lambda run: sizes.append(len(run.off))
    )
    assert sum(sizes) == len(res.problem.calls) == 100 and len(sizes) == 5


def test_a_design_can_be_picked_afterwards(threads):
    res = solve(Simulator(sloped), 30, threads)
    np.testing.assert_allclose(Front(res).pick(limits=[0.25, None], budget=8).F, 0.25, atol=0.01)


# Time limits


@pytest.mark.parametrize("resumed", [False, True])
def test_no_call_starts_that_would_end_late_and_all_workers_work(path, resumed):
    """Each call takes ten seconds of a simulated clock, and four run side by side."""
    if resumed:
        solve(Simulator(), 6, AtOnce(), journal=path)
    problem = Simulator()

    def clock():
        return 10.0 * ((len(problem.calls) + 3 * resumed) // 4)

    def timer(ticks=count()):  # noqa: B008
        return 10.0 * next(ticks)

    with mock.patch("time.time", clock), mock.patch("time.perf_counter", timer):
        solve(problem, ("time", 105), AtOnce(), journal=path)
    assert len(problem.calls) == 40 - 3 * resumed


def test_a_time_limit_leaves_a_call_that_never_returns(threads, path):
    over = threading.Event()

    def model(x):
        if (x[:3] == DOOMED).all():
            over.wait(PATIENCE)
        return bowls(x)

    res = solve(
        Simulator(model, n_var=3), ("time", 1), threads, journal=path, sampling=DOOMED[None]
    )
    assert Recorded(path).n_pending >= 1 and "have not come back" in res.message
    over.set()
    threads.shutdown()
    assert statuses(path) == ["ok"] * len(res.problem.calls)  # it is saved all the same


# What is refused


def with_a_lock():
    problem = Simulator()
    problem.lock = threading.Lock()
    return problem


class Logging(Evaluator):
    def _eval(self, *args, **kwargs):
        super()._eval(*args, **kwargs)


@pytest.mark.parametrize(
    ("make", "settings", "message"),
    [
        (with_a_lock, {}, r"cannot be sent to a worker.*ThreadPoolExecutor\(4\)"),
        (lambda: Simulator(elementwise_runner=StarmapParallelization(map)), {}, "runner away"),
        (Simulator, {"evaluator": Logging()}, "Logging, which evaluates in its own way"),
        (Simulator, {"gradient": "autograd"}, "set out"),
        (Simulator, {"workers": 0}, "workers must be a whole number"),
        (Simulator, {"workers": None, "executor": AtOnce()}, "also give workers"),
        (Simulator, {"executor": map}, "concurrent.futures.Executor"),
    ],
)
def test_what_cannot_work_is_refused_before_any_evaluation(make, settings, message):
    with pytest.raises(ValueError, match=message):
        solve(problem := make(), 20, **settings)
    assert not problem.calls


def test_the_executor_is_never_copied_pickled_or_shut_down(threads, path):
    algorithm = APG(20, workers=4, executor=threads, surrogate=False, journal=path)
    res = minimize(Simulator(), algorithm, ("n_eval", 24), seed=1, save_history=True)
    assert res.algorithm.executor is copy.deepcopy(res.algorithm).executor is threads
    assert threads.submit(abs, -1).result() == 1 and pickle.loads(pickle.dumps(res)).history
    algorithm.journal = None
    algorithm.setup(Simulator(), termination=("n_eval", 24), seed=1).next()
    later = pickle.loads(pickle.dumps(algorithm))
    algorithm.run()
    with pytest.raises(ValueError, match=r"Set algorithm\.executor"):
        later.run()
    later.executor = threads
    assert later.run().algorithm.evaluator.n_eval == 24


# Processes


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.slow
@pytest.mark.parametrize("deaths", [1, 2])
def test_a_design_whose_worker_dies_is_tried_once_more(tmp_path, path, deaths):
    problem = Noted(tmp_path, deaths)
    res = solve(problem, 12, workers=2, journal=path, sampling=DOOMED[None])
    assert len(problem.calls(DOOMED)) == 2 and len(problem.calls()) == 13
    assert sorted(statuses(path)) == ["failed"] * (deaths - 1) + ["ok"] * (13 - deaths)
    assert ("WorkerDied" in res.algorithm.findings.get("failures", "")) == (deaths == 2)
    assert not any(alive(int(call.read_text())) for call in problem.calls())


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGTERM", "SIGINT"])
def test_a_signal_loses_no_result_and_leaves_no_process(tmp_path, path, name):
    job = subprocess.Popen(
        [sys.executable, worker_support.__file__],
        cwd=tmp_path,
        stderr=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    wait_until(lambda: len(list(tmp_path.glob("hung-*"))) == 2)
    others = [child.pid for child in psutil.Process(job.pid).children(recursive=True)]
    job.send_signal(getattr(signal, name))
    assert job.wait(PATIENCE) != 0 and len(others) >= 4
    wait_until(lambda: not any(map(alive, others)))
    n_finished = len(Noted(tmp_path).calls()) - 2
    assert sorted(statuses(path)) == ["ok"] * n_finished + ["pending"] * 2


@pytest.mark.slow
def test_a_pool_of_the_user_that_breaks_fails_no_design(tmp_path, path):
    with loky.ProcessPoolExecutor(2) as pool, pytest.raises(BrokenExecutor):
        solve(Noted(tmp_path, deaths=1), 12, pool, workers=2, journal=path, sampling=DOOMED[None])
    assert "pending" in statuses(path) and "failed" not in statuses(path)


@pytest.mark.slow
def test_a_dask_cluster_with_a_killed_worker(tmp_path, path):
    import dask
    from dask.distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "threads_per_worker": 1, "dashboard_address": None}
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster) as client,
    ):
        problem, executor = Noted(tmp_path, deaths=1), client.get_executor(pure=False)
        res = solve(problem, 20, executor, workers=2, journal=path, sampling=DOOMED[None])
        assert client.submit(abs, -1).result() == 1
    assert len(problem.calls(DOOMED)) == 2 and statuses(path) == ["ok"] * 20 and len(res.F)
