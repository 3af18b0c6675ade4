"""A time limit is planned for as a budget is. The clock here moves only when the model runs."""

import math
import time

import numpy as np
import pytest
from costly_support import Simulator, bowls, rows_in, solve, volume
from hypothesis import given
from hypothesis import strategies as st
from pymoo.core.termination import TerminateIfAll
from pymoo.optimize import minimize
from pymoo.termination import get_termination
from pymoo.termination.collection import TerminationCollection

from pymoo_apg import APG
from pymoo_apg.algorithm.pace import Pace


class Clock:
    now = 0.0

    def workers(self, count, seconds=lambda: 60):
        """A runner on which so many designs take as long as one."""

        def runner(function, X):
            self.now += sum(seconds() for _ in range(math.ceil(len(X) / count)))
            return [function(x) for x in X]

        return Simulator(elementwise_runner=runner)

    def serial(self, seconds=lambda: 60):
        def function(x):
            self.now += seconds()
            return bowls(x)

        return Simulator(function)


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(time, "time", lambda: clock.now)
    return clock


def test_an_hour_is_spent_as_a_budget_of_sixty_evaluations_is(clock):
    res = minimize(clock.serial(), APG(), ("time", "01:00:30"), seed=1)
    assert len(res.problem.calls) == 60 and res.success and "surrogate" in res.message
    assert volume(res.F) > 0.99 * volume(solve(Simulator(), 60, surrogate="auto", pop_size=100).F)


@pytest.mark.parametrize("settings", [{}, {"n_offsprings": 8}])
def test_workers_are_kept_busy_and_no_batch_overruns(clock, settings):
    res = minimize(clock.workers(8), APG(**settings), ("time", 20 * 60 + 30), seed=1)
    assert 19 * 60 <= clock.now <= 20 * 60 and len(res.problem.calls) > 100


def test_a_run_that_goes_on_from_its_journal_keeps_its_workers_busy_too(clock, tmp_path):
    solve(Simulator(), 30, journal=(path := tmp_path / "runs.csv"))
    res = minimize(clock.workers(4), APG(journal=path), ("time", 10 * 60 + 30), seed=1)
    assert clock.now <= 10 * 60 and len(res.problem.calls) >= 30


@pytest.mark.parametrize("settings", [{"surrogate": False}, {"spread": False}])
def test_wide_batches_are_cut_to_a_model_that_slows_down(clock, settings):
    minimize(clock.serial(lambda: 1 + clock.now / 400), APG(**settings), ("time", 400), seed=1)
    assert 396 < clock.now < 400.1


def test_a_slow_first_call_does_not_end_the_run(clock):
    problem = clock.serial(lambda: 1 if clock.now else 40)
    minimize(problem, APG(surrogate=False), ("time", 100), seed=1)
    assert len(problem.calls) >= 58 and clock.now <= 100


def test_a_model_that_is_quicker_than_a_fit_gets_none(clock):
    res = minimize(clock.serial(lambda: 0.001), APG(20), ("time", 0.5), seed=1)
    assert "surrogate" not in res.message and len(res.problem.calls) > 490


def test_a_limit_shorter_than_one_evaluation_gives_that_one(clock):
    res = minimize(clock.serial(), APG(), ("time", 1), seed=1)
    assert len(res.F) == len(res.problem.calls) == 1 and not res.success


@pytest.mark.parametrize(("minutes", "expected"), [(30, 30), (900, 40)])
def test_the_nearer_of_a_time_and_a_count_ends_the_run(clock, minutes, expected):
    both = TerminationCollection(
        get_termination("time", 60 * minutes), get_termination("n_eval", 40)
    )
    assert len(minimize(clock.serial(), APG(), both, seed=1).problem.calls) == expected


@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize(
    ("other", "seconds"), [(("n_eval", 3), 600), (("n_gen", 1), 600), (("n_eval", 100), 6000)]
)
def test_where_both_must_be_met_the_later_of_a_time_and_a_count_ends_the_run(
    clock, workers, other, seconds
):
    both = TerminateIfAll(get_termination("time", 600), get_termination(*other))
    problem = clock.serial() if workers == 1 else clock.workers(workers)
    minimize(problem, APG(8, surrogate=False, gradient="finite"), both, seed=1)
    assert 540 <= clock.now <= seconds
    assert seconds == 600 or len(problem.calls) == 100


def test_each_job_adds_its_time_to_the_journal(clock, tmp_path):
    volumes = []
    for job in (1, 2, 3):
        algorithm = APG(journal=tmp_path / "runs.csv")
        volumes.append(volume(minimize(clock.serial(), algorithm, ("time", 1200), seed=1).F))
        assert clock.now == 1200 * job and len(rows_in(tmp_path / "runs.csv")) == 2 + 18 * job
    assert (np.diff(volumes) > 0).all()


def test_ask_and_tell_is_timed_too(clock):
    algorithm = APG(surrogate=False).setup(problem := clock.serial(), termination=("time", 3030))
    while algorithm.has_next():
        pop = algorithm.ask()
        algorithm.tell(infills=pop.set(F=problem.evaluate(pop.get("X"))))
    assert clock.now == 3000


@given(st.integers(1, 16), st.lists(st.integers(1, 50), max_size=40), st.floats(0, 100))
def test_a_batch_that_is_allowed_ends_in_time_on_any_number_of_workers(workers, widths, seconds):
    pace = Pace()
    for width in [1, *widths[:29]]:
        pace.sent_at = pace.told_at
        pace.note(width, pace.sent_at + math.ceil(width / workers), 0.0)
    assert math.ceil(pace.width_in(seconds) / workers) <= seconds
    assert (pace.width_in(seconds) >= 1) == (seconds >= 1)
