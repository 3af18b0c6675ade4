"""Comparisons in several threads disturb neither each other nor the process."""

import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from pymoo.util.remote import Remote
from workflow_support import Bowls

from pymoo_apg import compare

HANG_SECONDS = 60


def test_calls_that_overlap_leave_pymoos_loader_as_it_was(tmp_path):
    load, second_began, first_ended = Remote.load, threading.Event(), threading.Event()
    first_began = threading.Event()

    class Waiting(Bowls):
        def _calc_pareto_front(self):
            began, go_on = events[self.data["turn"]]
            began.set()
            assert go_on.wait(HANG_SECONDS)
            return Remote(tmp_path.as_uri(), str(tmp_path)).load("absent.pf")

    def reference(turn):
        result = compare({"p": Waiting(turn=turn)}, ["nsga2"], 100, 1, progress=False)
        return result.references["p"].description

    events = [(first_began, second_began), (second_began, first_ended)]
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(reference, 0)
        assert first_began.wait(HANG_SECONDS)
        second = pool.submit(reference, 1)
        assert "needs a download" in first.result()
        first_ended.set()
        assert "needs a download" in second.result()
    assert Remote.load is load


@pytest.mark.slow
def test_threads_that_share_a_problem_get_the_results_of_a_lone_call():
    problem, streams = Bowls("autograd"), (sys.stdout, sys.stderr)

    def outcome(_):
        runs = compare(problem, budget=1100, seeds=2).runs
        return [(run.status, run.n_eval, run.n_jac, run.gradient, run.igd) for run in runs]

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(outcome, range(3))) == [outcome(0)] * 3
    assert "evaluate" not in vars(problem)
    assert (sys.stdout, sys.stderr) == streams
