"""Terminations, callbacks, history, archives and the display."""

import pickle
import re

import numpy as np
import pytest
from pymoo.core.callback import Callback
from pymoo.core.evaluator import Evaluator
from pymoo.core.termination import NoTermination, TerminateIfAll, TerminateIfAny, Termination
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.termination import get_termination, max_time
from pymoo.termination.collection import TerminationCollection
from pymoo.termination.cv import ConstraintViolationTermination
from pymoo.termination.default import DefaultMultiObjectiveTermination
from pymoo.termination.ftol import MultiObjectiveSpaceTermination
from pymoo.termination.robust import RobustTermination
from pymoo.termination.xtol import DesignSpaceTermination
from pymoo.util.archive import MultiObjectiveArchive
from pymoo.util.display.multi import MultiObjectiveOutput
from pymoo.util.display.progress import ProgressBar
from tiers import slow_except
from workflow_support import (
    POP_SIZE,
    SOURCES,
    Bowls,
    Custom,
    assert_same_run,
    assert_whole_front,
    bowls,
    front_error,
    solve,
    solve_on_a_surrogate,
)

from pymoo_apg import APG


def budget(n):
    return get_termination("n_eval", n)


def generations(n):
    return get_termination("n_gen", n)


@pytest.mark.parametrize("source", slow_except(SOURCES, "finite", "autograd"))
@pytest.mark.parametrize(
    "make", [lambda n: APG(n, surrogate=False), APG.paper, lambda n: APG(n, spread=False)]
)
def test_a_budget_is_never_exceeded_and_always_gives_points(make, source):
    for limit in (1, 5, 12, 13, 39, 40, 41, 44, 45, 57, 100, 333):
        sent = []
        problem = Bowls(source, callback=lambda X, out, sent=sent: sent.append(len(X)))
        res = minimize(problem, make(POP_SIZE), ("n_eval", limit), seed=1)
        assert sum(sent) == res.algorithm.evaluator.n_eval <= limit
        np.testing.assert_allclose(res.F, bowls(res.X), atol=1e-12)
        assert limit > 44 or not res.success or "not certified" in res.message


@pytest.mark.parametrize(
    "termination",
    [
        ("n_evals", 150.5),
        TerminationCollection(generations(500), budget(150)),
        TerminateIfAny(budget(150), budget(400), budget(np.inf)),
        TerminateIfAll(budget(20), budget(150)),
        DefaultMultiObjectiveTermination(n_max_evals=150),
    ],
)
def test_a_budget_inside_another_termination_holds_too(termination):
    assert solve(Bowls("problem"), termination).algorithm.evaluator.n_eval == 150


def test_a_budget_without_room_is_refused():
    with pytest.raises(ValueError, match="at least 1 evaluation"):
        solve(Bowls(), ("n_eval", 0))


def test_a_time_limit_ends_the_run(monkeypatch):
    problem, clock = Bowls(), max_time.time.time()
    monkeypatch.setattr(max_time.time, "time", lambda: clock + len(problem.batches))
    solve(problem, ("time", "00:00:07"))
    assert len(problem.batches) == 7


@pytest.mark.parametrize(
    "termination",
    [
        MultiObjectiveSpaceTermination(tol=0.01),
        DesignSpaceTermination(tol=0.01),
        RobustTermination(MultiObjectiveSpaceTermination(tol=0.01), period=2),
        DefaultMultiObjectiveTermination(period=3),
    ],
)
def test_a_tolerance_ends_the_run_but_not_before_convergence(termination):
    res = solve(Bowls(), termination)
    assert res.success
    assert_whole_front(res.F)


def test_a_run_can_end_at_the_first_feasible_point():
    res = solve(get_problem("bnh"), ConstraintViolationTermination())
    assert res.algorithm.evaluator.n_eval == POP_SIZE


def test_a_target_value_ends_the_run():
    res = solve(Custom(lambda X: 1 + bowls(X)[:, 0], n_obj=1), ("fmin", 1.001))
    assert res.F <= 1.001


def test_a_termination_of_the_users_is_obeyed():
    class Near(Termination):
        def _update(self, algorithm):
            return float(algorithm.opt.get("F")[:, 0].min() < 1e-3)

    res = solve(Bowls(), Near())
    assert res.F[0, 0] < 1e-3
    assert "stopped before it converged" in res.message


@pytest.mark.parametrize("termination", [None, NoTermination(), MultiObjectiveSpaceTermination()])
def test_a_callback_can_end_the_run(termination):
    problem = Bowls()
    solve(problem, termination, callback=lambda run: run.n_gen == 4 and run.termination.terminate())
    assert len(problem.batches) == 5  # pymoo looks at the flag after the next generation


def test_explore_decides_whether_a_budget_is_used_up():
    spent = solve(Bowls(), ("n_eval", 3000)).algorithm.evaluator.n_eval
    early = solve(Bowls(), ("n_eval", 3000), explore=False)
    assert early.success
    assert early.algorithm.evaluator.n_eval < spent / 2


def test_the_constructor_takes_pymoos_options():
    algorithm = APG(POP_SIZE, termination=("n_eval", 30), seed=1)
    assert_same_run(minimize(Bowls(), algorithm), solve(Bowls(), ("n_eval", 30), surrogate="auto"))


def test_an_algorithm_can_be_used_again():
    algorithm = APG(POP_SIZE)
    first = minimize(Bowls(), algorithm, seed=1)
    assert_same_run(minimize(Bowls(), algorithm, seed=1), first)
    for _ in range(2):
        assert_same_run(algorithm.setup(Bowls(), seed=1).run(), first)


def test_a_forced_end_does_not_carry_over_to_the_next_run():
    algorithm = APG(POP_SIZE).setup(Bowls(), seed=1)
    algorithm.termination.terminate()
    algorithm.run()
    assert_same_run(algorithm.setup(Bowls(), seed=1).run(), solve(Bowls()))


def test_the_seed_alone_decides_the_run():
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    assert not np.array_equal(solve(Bowls(), seed=2).X, solve(Bowls()).X)
    np.testing.assert_array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_a_loop_of_fixed_length_goes_on_after_convergence():
    problem = Bowls("problem")
    count = solve(Bowls("problem")).algorithm.n_gen + 3
    algorithm = APG(POP_SIZE).setup(problem, seed=1)
    for _ in range(count):
        algorithm.next()
    assert len(problem.batches) == count
    assert_whole_front(algorithm.result().F)


@pytest.mark.slow
@pytest.mark.parametrize("source", SOURCES)
def test_watching_a_run_does_not_change_it(source):
    class Watcher(Callback):
        def notify(self, algorithm):
            self.data[algorithm.n_gen] = algorithm.pop.get("F").min()
            for member in algorithm.opt:
                member.X[:], member.F[:] = 0.0, 0.0
            algorithm.result()

    watcher, limit = Watcher(), ("n_eval", 900)
    watched = solve(Bowls(source), limit, callback=watcher, save_history=True, verbose=True)
    plain = solve(Bowls(source), limit)
    assert list(watcher.data) == list(range(1, plain.algorithm.n_gen))
    np.testing.assert_array_equal(watched.algorithm.off.get("X"), plain.algorithm.off.get("X"))
    assert watched.message == plain.message


def test_a_run_on_a_surrogate_shows_each_generation_and_is_not_changed_by_that():
    problem, counts = Bowls(), []

    def watch(algorithm):
        counts.append(algorithm.evaluator.n_eval)
        algorithm.result()

    res = solve_on_a_surrogate(problem, callback=watch, save_history=True, verbose=True)
    assert [entry.evaluator.n_eval for entry in res.history] == counts
    assert len(counts) > 2 and counts[-1] == 40
    np.testing.assert_array_equal(np.vstack([e.off.get("X") for e in res.history]), problem.seen)
    np.testing.assert_array_equal(res.history[-1].opt.get("F"), res.F)
    assert_same_run(res, solve_on_a_surrogate(Bowls()))


def test_setting_the_population_is_refused():
    res = solve(Bowls(), ("n_gen", 1))
    with pytest.raises(AttributeError, match="Give designs in sampling"):
        res.algorithm.pop = res.pop


def test_history_holds_each_generations_points_and_counts_but_no_inner_state():
    res = solve(Bowls("autograd", n_var=40), ("n_eval", 500), save_history=True)
    counts = [entry.evaluator.n_eval for entry in res.history]
    assert (counts[0], counts[-1]) == (POP_SIZE, 500)
    assert front_error(res.history[0].opt.get("F")) > 0.1
    np.testing.assert_array_equal(res.history[-1].result().F, res.F)
    assert (
        len(pickle.dumps(res.history[-1]))
        < len(pickle.dumps((res.opt, res.history[-1].off))) + 5_500
    )
    with pytest.raises(RuntimeError, match="cannot be resumed"):
        res.history[3].next()


def test_an_archive_receives_the_points_that_have_values():
    problem = Custom(lambda X: np.where(np.array(X, dtype=float)[:, :1] > 1.5, np.nan, bowls(X)))
    res = solve(problem, archive=MultiObjectiveArchive(max_size=10**4, truncate_size=10**4))
    F = res.archive.get("F")
    assert np.isfinite(F).all()
    assert (F[:, None] <= res.F).all(axis=2).any(axis=0).all()


def test_an_evaluator_keeps_its_count_its_callback_and_its_outputs():
    sizes, asked = [], set()
    evaluator = Evaluator(
        evaluate_values_of=["F", "mass"], callback=lambda pop: sizes.append(len(pop))
    )
    evaluator.n_eval = 40
    problem = Bowls("problem", callback=lambda X, out: asked.update(out))
    solve(problem, ("n_eval", 100), evaluator=evaluator)
    assert sum(sizes) == 60
    assert {"mass", "dF"} < asked


@pytest.mark.parametrize("termination", [None, ("n_eval", 300)])
def test_the_progress_bar_moves_and_ends_full(termination, monkeypatch):
    shown, original = [], ProgressBar.set
    monkeypatch.setattr(ProgressBar, "set", lambda bar, v: shown.append(v) or original(bar, v))
    res = solve(Bowls(), termination, progress=True, save_history=True, callback=pickle.dumps)
    assert len(set(shown)) > 3
    assert max(shown[:-1]) < shown[-1] == 1
    assert res.algorithm.display.progress.func.gi_frame is None  # closed


@pytest.mark.parametrize("problem", [Bowls(xl=3), Custom(lambda X: bowls(X) * np.nan)])
def test_an_error_closes_the_progress_bar(problem):
    """While one is open, any other in the process raises."""
    algorithm = APG(POP_SIZE)
    with pytest.raises(ValueError):
        minimize(problem, algorithm, seed=1, progress=True, copy_algorithm=False)
    assert algorithm.display.progress.func.gi_frame is None


def test_the_verbose_table_describes_the_run(capsys):
    res = solve(get_problem("bnh"), verbose=True)
    lines = [re.split(r"\s*\|\s*", line.strip()) for line in capsys.readouterr().out.splitlines()]
    header, *rows = (line for line in lines if len(line) > 1)
    first, last = (dict(zip(header, rows[i], strict=True)) for i in (0, -1))
    assert (first["stage"], first["gradient"], first["stationarity"]) == (
        "sample",
        "undecided",
        "-",
    )
    assert int(last["n_eval"]) == res.algorithm.evaluator.n_eval
    assert int(last["n_jac"]) == res.algorithm.n_jac
    assert int(last["n_nds"]) == len(res.F)
    assert float(last["cv_min"]) == 0
    assert float(last["stationarity"]) < 1e-3


def test_pymoos_usual_table_can_be_had(capsys):
    solve(Bowls(), verbose=True, output=MultiObjectiveOutput())
    assert "indicator" in capsys.readouterr().out
