"""`compare`: its numbers, its budget, its references and its verdicts."""

import math
import os
import subprocess
import sys
import threading
import time
import urllib.request

import numpy as np
import pytest
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.evaluator import Evaluator
from pymoo.indicators.gd import GD
from pymoo.indicators.hv import HV
from pymoo.indicators.igd import IGD
from pymoo.indicators.igd_plus import IGDPlus
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.problems.functional import FunctionalProblem
from pymoo.util.remote import Remote
from tiers import slow

from pymoo_apg import APG
from pymoo_apg.comparison import Budget, compare
from pymoo_apg.comparison.ranking import holm
from pymoo_apg.comparison.scoring import quartiles
from pymoo_apg.indicators import Delta, Gamma
from pymoo_apg.problems import PNL1, PNL3

BUDGET = 1100  # too large for the surrogate, whose fits take time


def small():
    return NSGA2(pop_size=20)


def quick(problems, algorithms=None, budget=60, seeds=1, **settings):
    algorithms = {"small": small()} if algorithms is None else algorithms
    return compare(problems, algorithms, budget, seeds, progress=False, **settings)


class FailsOnSeed2(NSGA2):
    def _advance(self, **kwargs):
        if self.seed == 2:
            raise RuntimeError("the licence\nran out")
        return super()._advance(**kwargs)


class KillsItsProcess(NSGA2):
    def _advance(self, **kwargs):
        os._exit(1)


class BlindOnEvenSeeds(NSGA2):
    def _set_optimum(self, **kwargs):
        self.opt = self.pop[:0] if self.seed % 2 == 0 else self.pop


class PeeksAtGradients(NSGA2):
    """Goes to the problem behind the evaluator's back, as a local search would."""

    def _advance(self, **kwargs):
        self.problem.evaluate(self.pop.get("X")[:19], return_values_of=["F", "dF"])
        self.problem.evaluate(self.pop[0].X)
        return super()._advance(**kwargs)


@pytest.fixture(scope="module")
def contest():
    return compare(PNL3(), budget=BUDGET, seeds=4, progress=False)


@pytest.fixture
def offline(monkeypatch, tmp_path):
    """Empty pymoo's download folder, and fail the test if anything is fetched."""
    fetched = []
    monkeypatch.setattr(Remote.get_instance(), "folder", str(tmp_path))
    monkeypatch.setattr(urllib.request, "urlretrieve", lambda *args: fetched.append(args))
    yield tmp_path
    assert not fetched


@pytest.mark.slow
@pytest.mark.parametrize(("name", "algorithm"), [("APG", APG()), ("NSGA-II", NSGA2())])
def test_each_run_matches_minimize_and_indicators_computed_directly(contest, name, algorithm):
    front = PNL3().pareto_front(1000)
    low, extent = front.min(axis=0), np.ptp(front, axis=0)
    unit = (front - low) / extent
    for run in contest.select("PNL3", name):
        result = minimize(PNL3(), algorithm, ("n_eval", BUDGET), seed=run.seed)
        np.testing.assert_array_equal(run.F, result.F)
        np.testing.assert_array_equal(run.X, result.X)
        scaled = (result.F - low) / extent
        expected = {
            "igd": IGD(unit)(scaled),
            "igd_plus": IGDPlus(unit)(scaled),
            "gd": GD(unit)(scaled),
            "hv": HV(ref_point=np.array([1.1, 1.1]))(scaled),
            "gamma": Gamma(front)(result.F),
            "delta": Delta(front)(result.F),
            "n_eval": result.algorithm.evaluator.n_eval,
            "n_jac": getattr(result.algorithm, "n_jac", 0),
        }
        assert {key: getattr(run, key) for key in expected} == pytest.approx(expected)


@pytest.mark.slow
def test_the_table_shows_the_quartiles_of_the_runs(contest):
    row = next(line for line in str(contest).splitlines() if line.startswith("IGD "))
    expected = np.percentile([run.igd for run in contest.select("PNL3", "NSGA-II")], [25, 50, 75])
    assert contest.quartiles("igd", "PNL3", "NSGA-II") == pytest.approx(expected)
    assert row.endswith("{1:#.3g} ({0:#.3g}, {2:#.3g})".format(*expected))


def test_a_traced_problem_is_reproducible_too():
    (run,) = quick("zdt1", ["apg"], budget=400).runs
    assert run.gradient == "autograd"
    result = minimize(get_problem("zdt1"), APG(), ("n_eval", 400), seed=1)
    np.testing.assert_array_equal(run.F, result.F)


def test_cost_to_rival_is_when_the_run_first_got_there():
    result = quick(PNL3(), {"big": NSGA2(pop_size=40), "small": NSGA2(pop_size=8)}, 400, 3)
    target = result.quartiles("igd", "PNL3", "small")[1]
    igd = IGD(PNL3().pareto_front(1000), zero_to_one=True)
    expected = []
    for seed in result.seeds:
        run = minimize(PNL3(), NSGA2(pop_size=40), ("n_eval", 400), seed=seed, save_history=True)
        there = [a.evaluator.n_eval for a in run.history if igd(a.opt.get("F")) <= target]
        expected.append(there[0])
    assert [run.cost_to_rival for run in result.select("PNL3", "big")] == expected
    (verdict,) = result.verdicts
    assert (verdict.cost_to_rival, verdict.rival_cost) == (np.median(expected), np.inf)


def test_quartiles_treat_never_as_late_and_nan_as_absent():
    assert quartiles([4, np.inf, 1, np.nan, 2, np.inf]) == (2, 4, np.inf)


# The budget


def test_jacobians_of_any_algorithm_are_counted_and_charged():
    evaluator = Evaluator(evaluate_values_of=["F", "G", "H", "dF"])
    algorithms = {"gradients": NSGA2(pop_size=20, evaluator=evaluator), "plain": small()}
    runs = quick(PNL1(), algorithms, budget=240, jacobian_cost=3).runs
    assert [(run.n_eval, run.n_jac, run.cost) for run in runs] == [(60, 60, 240), (240, 0, 240)]


def test_points_that_bypass_the_evaluator_are_counted():
    problem = PNL1()
    (run,) = quick(problem, [PeeksAtGradients(pop_size=20)], budget=100).runs
    assert (run.n_eval, run.n_jac) == (20 + 2 * 40, 2 * 19)
    assert "evaluate" not in vars(problem)


@pytest.mark.parametrize("name", [slow("apg"), "paper"])
def test_apg_stays_within_a_charged_budget(name):
    (run,) = quick(PNL3(), [name], budget=2000, jacobian_cost=9).runs
    assert 1500 < run.cost == run.n_eval + 9 * run.n_jac <= 2000
    algorithm = APG() if name == "apg" else APG.paper()
    again = minimize(PNL3(), algorithm, Budget(2000, jacobian_cost=9), seed=1)
    np.testing.assert_array_equal(run.F, again.F)


def test_finite_differences_are_not_charged_twice():
    (run,) = quick(
        PNL3(), [APG(gradient="finite", surrogate=False)], budget=500, jacobian_cost=9
    ).runs
    assert run.n_jac > 0
    assert 450 < run.cost == run.n_eval <= 500


def test_an_overshoot_is_reported():
    assert "past the budget, to at most 60" in str(quick(PNL1(), budget=50))
    assert "past the budget" not in str(quick(PNL1(), budget=60))


def test_the_algorithm_keeps_its_own_callback_and_is_left_unused():
    seen = []
    algorithm = NSGA2(pop_size=20, callback=lambda a: seen.append(a.evaluator.n_eval))
    quick(PNL1(), [algorithm])
    assert seen == [20, 40, 60]
    assert algorithm.problem is None


# The reference


def test_the_users_reference_comes_first():
    front = PNL1().pareto_front(7) - 1
    result = quick({"a": PNL1(), "b": PNL1()}, reference={"a": front})
    assert [r.source for r in result.references.values()] == ["user", "problem"]
    assert result.runs[0].igd == pytest.approx(IGD(front, zero_to_one=True)(result.runs[0].F))


@pytest.mark.parametrize(
    ("name", "size"), [("zdt1", 1000), ("srn", 1000), ("dtlz2", 990), ("sdtlz1", 990)]
)
def test_the_own_front_is_dense_whatever_pymoo_has_cached(name, size):
    problem = get_problem(name)
    cached = problem.pareto_front()
    assert len(quick({name: problem}).references[name].F) == size
    assert problem.pareto_front() is cached


def test_a_front_that_needs_a_download_gives_way_to_the_union(offline):
    result = quick("kursawe", seeds=3)
    points, F = np.vstack([run.F for run in result.runs]), result.references["kursawe"].F
    np.testing.assert_array_equal(F.min(axis=0), points.min(axis=0))
    assert "union of all runs, as the problem's own front needs a download" in result.to_markdown()
    assert not list(offline.iterdir())


def test_a_front_already_downloaded_is_used(offline):
    (offline / "pymoo" / "pf").mkdir(parents=True)
    (offline / "pymoo" / "pf" / "kursawe.pf").write_text("-20 0\n-14 -11\n")
    assert quick("kursawe").references["kursawe"].F.tolist() == [[-20, 0], [-14, -11]]


def test_a_broken_front_gives_way_to_the_union():
    problem = FunctionalProblem(1, [np.sum, np.prod], xl=0, xu=1, func_pf=lambda *a, **k: 1 / 0)
    (reference,) = quick(problem).references.values()
    assert reference.source == "union"
    assert "ZeroDivisionError" in reference.description


# The verdict


@pytest.mark.parametrize("algorithm", [small(), slow(APG(10, surrogate=False)), slow(APG(10))])
def test_an_algorithm_does_not_beat_itself(algorithm):
    (verdict,) = quick(PNL1(), {"a": algorithm, "b": algorithm}, seeds=6).verdicts
    assert (verdict.winner, verdict.p_value) == (None, 1)


@pytest.mark.parametrize("order", [1, -1])
def test_a_clean_sweep_wins_with_its_exact_corrected_p_value(order):
    algorithms = dict([("good", NSGA2(pop_size=50)), ("poor", NSGA2(pop_size=3))][::order])
    result = quick(["pnl1", "pnl2"], algorithms, budget=50, seeds=5)
    # Two of the 252 orderings of five against five are clean sweeps, and there are two tests.
    assert [v.p_value for v in result.verdicts] == pytest.approx([2 * 2 / 252] * 2)
    assert [v.winner for v in result.verdicts] == ["good", "good"]
    assert "Too few seeds" not in str(result)


def test_three_seeds_cannot_name_a_winner_even_if_the_runs_tie():
    starts = {"good": np.linspace(0, 2, 20)[:, None], "poor": np.linspace(3, 4, 20)[:, None]}
    algorithms = {name: NSGA2(pop_size=20, sampling=X) for name, X in starts.items()}
    result = quick(PNL1(), algorithms, budget=20, seeds=3)
    assert result.verdicts[0].winner is None
    assert "use at least 4" in str(result)


@pytest.mark.parametrize("seeds", [8, 9, 15])
def test_a_clean_sweep_has_its_exact_chance(seeds):
    algorithms = {"many": NSGA2(pop_size=200), "one": NSGA2(pop_size=1)}
    (verdict,) = quick(PNL1(), algorithms, budget=1, seeds=seeds).verdicts
    assert verdict.p_value == pytest.approx(2 / math.comb(2 * seeds, seeds))


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_a_process_confined_to_one_core_starts_no_workers():
    processes, cores = set(), os.sched_getaffinity(0)
    algorithm = NSGA2(pop_size=20, callback=lambda _: processes.add(os.getpid()))
    os.sched_setaffinity(0, {min(cores)})
    try:
        quick(PNL1(), {"small": algorithm}, seeds=2, n_jobs=-1)
    finally:
        os.sched_setaffinity(0, cores)
    assert processes == {os.getpid()}


def test_holm_steps_down():
    corrected = holm(np.array([0.04, np.nan, 0.01, 0.03, 0.9]))
    np.testing.assert_allclose(corrected, [0.09, np.nan, 0.04, 0.09, 0.9])


# Runs that go wrong


def test_a_failed_run_is_reported_and_the_others_kept():
    result = quick(PNL1(), {"flaky": FailsOnSeed2(pop_size=20)}, seeds=3)
    assert [run.status for run in result.runs] == ["ok", "failed", "ok"]
    assert "Seed 2 failed with RuntimeError: the licence ran out." in str(result)
    kept = [run.igd for run in result.runs[::2]]
    assert result.quartiles("igd", "PNL1", "flaky")[1] == pytest.approx(np.mean(kept))


def test_a_model_that_exits_fails_only_its_own_runs():
    quitter = FunctionalProblem(1, [np.sum, lambda x: sys.exit("no solver")], xl=0, xu=1)
    runs = quick({"quitter": quitter, "sound": PNL1()}).runs
    assert [run.message for run in runs] == ["SystemExit: no solver", ""]


def test_failing_is_not_losing_but_finding_nothing_is():
    algorithms = {"small": small(), "blind": BlindOnEvenSeeds(pop_size=20), "moead": "moead"}
    blind, failed = quick("bnh", algorithms, seeds=[2, 4, 6, 8, 10]).verdicts
    assert blind.winner == "small"
    assert failed.winner is None
    assert np.isnan(failed.p_value)


def test_a_problem_with_no_feasible_point():
    problem = FunctionalProblem(1, [np.sum, np.prod], constr_ieq=[lambda x: 1 + x[0]], xl=0, xu=1)
    result = quick(problem, {"APG": APG(pop_size=10), "small": small()}, seeds=2)
    assert {(run.status, run.n_points) for run in result.runs} == {("infeasible", 0)}
    assert result.verdicts[0].winner is None
    assert "Seeds 1, 2 found nothing feasible." in str(result)


# Running


@pytest.mark.slow
def test_parallel_runs_equal_serial_ones():
    serial, parallel = (quick(PNL3(), ["apg", small()], BUDGET, 2, n_jobs=n).runs for n in (1, 2))
    for one, other in zip(serial, parallel, strict=True):
        assert (one.algorithm, one.seed, one.n_jac) == (other.algorithm, other.seed, other.n_jac)
        np.testing.assert_array_equal(one.F, other.F)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_workers_are_not_forked_and_take_lambdas(monkeypatch):
    """A forked process inherits locks without their threads: a used JAX problem hangs in it."""
    monkeypatch.delattr(os, "fork", raising=False)
    problem = FunctionalProblem(1, [lambda x: x[0], lambda x: 1 - x[0]], xl=0.0, xu=1.0)
    assert [run.status for run in quick(problem, [small()], seeds=2, n_jobs=2).runs] == ["ok"] * 2


@pytest.mark.slow
def test_a_dead_worker_fails_only_its_own_run():
    runs = quick(PNL1(), [KillsItsProcess(pop_size=20), small()], seeds=2, n_jobs=2).runs
    assert [run.status for run in runs] == ["failed", "failed", "ok", "ok"]


@pytest.mark.slow
def test_a_thread_that_a_model_leaves_running_does_not_hold_up_the_result(monkeypatch):
    def lingering(x):
        threading.Thread(target=threading.Event().wait, args=(600,), daemon=False).start()
        return x[0]

    monkeypatch.setattr("pymoo_apg.comparison.running.EXIT_SECONDS", 0.0)
    problem, start = FunctionalProblem(1, [lingering, np.sum], xl=0, xu=1), time.monotonic()
    assert quick(problem, budget=20, n_jobs=2).runs[0].status == "ok"
    assert time.monotonic() - start < 600


def test_the_progress_bar_keeps_off_standard_output(capsys):
    compare(PNL1(), [small()], budget=20, seeds=2)
    captured = capsys.readouterr()
    assert "2/2" in captured.err
    assert not captured.out


def test_importing_loads_neither_matplotlib_nor_scipy_stats():
    code = (
        "import sys, pymoo_apg.comparison, pymoo_apg.plots;"
        "sys.exit(any(name in sys.modules for name in ('matplotlib', 'scipy.stats')))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"problems": []}, "problems is empty"),
        ({"problems": PNL1}, r"call it, as in PNL1\(\)"),
        ({"problems": [PNL1(), PNL1()]}, "Two problems are called 'PNL1'"),
        ({"problems": "sphere"}, "at least two objectives"),
        ({"algorithms": {"a": NSGA2}}, r"call it, as in NSGA2\(\)"),
        ({"algorithms": ["nsga"]}, "Did you mean nsga2, nsga3"),
        ({"algorithms": [small().setup(PNL1())]}, "already set up"),
        ({"budget": 0}, "budget must be a whole number of at least 1"),
        ({"seeds": 2.5}, "seeds must be a whole number"),
        ({"seeds": [1, 1]}, "different seeds"),
        ({"jacobian_cost": -1}, "jacobian_cost must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"reference": np.eye(3)}, r"must have shape \(n_points, 2\)"),
        ({"reference": [[0, np.nan]]}, "NaN"),
        ({"reference": {"zdt1": np.eye(2)}}, "reference names 'zdt1'"),
        ({"problems": ["pnl1", "pnl2"], "reference": np.eye(2)}, "must be a dict"),
        ({"algorithms": [NSGA2(callback=threading.Lock().locked)], "n_jobs": 2}, "cannot be sent"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        quick(**{"problems": PNL1(), **settings})
