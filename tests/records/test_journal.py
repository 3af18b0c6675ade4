"""No evaluation is lost or paid for twice, and the same script ends as an unbroken run does."""

import copy
import errno
import gc
import json
import math
import os
import pickle
import shutil
import subprocess
import sys
from multiprocessing.pool import ThreadPool
from pathlib import Path

import numpy as np
import pytest
from costly_support import (
    FORMS,
    METALS,
    PART,
    Killed,
    Simulator,
    bowls,
    bracket,
    cells_in,
    each_number,
    noisy,
    part,
    rows_in,
    saved,
    solve,
    volume,
)
from pymoo.core.problem import Problem
from pymoo.core.repair import Repair
from pymoo.core.variable import Choice, Integer, Real
from pymoo.optimize import minimize
from pymoo.parallelization import StarmapParallelization
from script_support import ROOT, run_script
from tiers import slow, slow_except
from workflow_support import Bowls, assert_same_run

from pymoo_apg import APG, Front, compare
from pymoo_apg.records import journal as journal_module
from pymoo_apg.records import records, tables

FORMAT_1 = Path(__file__).with_name("journal_format_1.csv")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.csv"


def killed_after(lives, path, make=Simulator, **settings):
    with pytest.raises(Killed):
        solve(make(lives=lives), journal=path, **settings)


# What is written


def test_each_evaluation_is_a_row_with_every_digit_and_the_run_is_as_without(path):
    res = solve(problem := Simulator(), journal=path)
    assert_same_run(res, solve(Simulator()))
    header, *rows = cells_in(path)
    assert ",".join(header) == "x1,x2,x3,x4,f1,f2,status,error,seconds,gradient,run,format"
    numbers = np.array(rows)[:, :6].astype(float)
    np.testing.assert_array_equal(numbers, [[*x, *bowls(x)] for x in problem.calls])
    assert {(row[6], row[7], *row[9:]) for row in rows} == {("ok", "", "", "1", "1")}


def test_a_row_is_in_the_file_before_the_next_design_starts(path):
    seen = []
    solve(Simulator(lambda x: seen.append(len(rows_in(path))) or bowls(x)), 40, journal=path)
    assert seen == list(range(40))


def test_options_and_errors_are_no_formulas_and_each_row_is_one_line(path):
    def function(x):
        if x["depth"] > 1.8:
            raise TimeoutError("=1+1\nsecond line")
        return part(x)

    solve(Simulator(function, vars=PART), 100, journal=path, catch=(TimeoutError,))
    rows = rows_in(path)
    assert len(path.read_bytes().splitlines()) == 1 + len(rows) == 101
    assert {row["metal"] for row in rows} == {"stål", "'=alloy", "-1", "None", "007", "a, b; c"}
    assert {row["hollow"] for row in rows} == {"True", "False"}
    notes = {(row["status_2"], row["error"], row["grade"][:2], bool(row["f1"])) for row in rows}
    assert notes == {
        ("ok", "", "'@", True),
        ("failed", "TimeoutError: =1+1 second line", "", False),
    }


def test_an_output_that_first_shows_late_gets_its_column(path):
    def function(x):
        if len(problem.calls) < 3:
            raise TimeoutError
        return {"F": bowls(x), "mass": x.sum()}

    solve(problem := Simulator(function), 30, journal=path, catch=(TimeoutError,))
    rows = rows_in(path)
    assert list(rows[0])[6:8] == ["mass", "status"]
    assert [row["mass"] for row in rows[:3]] == ["", "", repr(float(problem.calls[2].sum()))]


# The same script again


@pytest.mark.parametrize(
    ("make", "settings"),
    [
        (Simulator, {}),
        (Simulator, {"gradient": "auto"}),
        (Simulator, {"budget": None, "gradient": "auto"}),
        (Simulator, {"budget": 50, "surrogate": "auto"}),
        (Simulator, {"spread": False, "budget": 300}),
        (bracket, {"n_offsprings": 3}),
    ],
)
@pytest.mark.parametrize("lives", slow_except([1, 37], 37))
def test_a_killed_run_ends_as_an_unbroken_one(path, make, settings, lives):
    killed_after(lives, path, make, **settings)
    res, unbroken = solve(make(), journal=path, **settings), solve(make(), **settings)
    assert_same_run(res, unbroken)
    assert res.message == unbroken.message
    assert len(res.problem.calls) <= len(unbroken.problem.calls) - lives + 2
    for key in ("grade", "f3", "weights"):
        np.testing.assert_array_equal(res.opt.get(key), unbroken.opt.get(key))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it forks")
@pytest.mark.parametrize("workers", [1, 4])
def test_a_real_process_is_killed_many_times(tmp_path, workers):
    output = run_script(ROOT / "tests/support/killed_job.py", tmp_path, str(workers))
    kills, paid = map(int, output.split())
    ends = [json.loads((tmp_path / f"{name}.json").read_text()) for name in ("killed", "unbroken")]
    assert ends[0] == ends[1] and len(ends[0][0]) == 20
    assert len(rows_in(tmp_path / "killed.csv")) == len(rows_in(tmp_path / "unbroken.csv"))
    # Each start checks two designs, and each kill loses those under way.
    assert kills >= 5 and paid <= 500 + 2 * kills + kills * (1 if workers == 1 else 20)


@pytest.mark.slow
def test_a_cut_at_any_byte_loses_only_that_row(path):
    unbroken, text = solve(bracket(), 8, journal=path), path.read_bytes()
    ends = [at + 1 for at, byte in enumerate(text) if byte == ord("\n")]
    for size in [*range(0, ends[0], 9), *range(ends[0], ends[2] + 1)]:
        path.write_bytes(text[:size] + b"\0" * (size % 2))
        assert_same_run(res := solve(bracket(), 8, journal=path), unbroken)
        kept = max(sum(end <= size + 1 for end in ends) - 1, 0)
        assert len(res.problem.calls) == 8 - kept + min(kept, 2) and len(rows_in(path)) == 8


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("zeros", slow_except([0, 1, 2, 4096], 1, 4096))
def test_a_cut_near_a_line_end_leaves_clean_text(path, encoding, zeros):
    unbroken, rows = solve(bracket(), 8, journal=path), cells_in(path)
    text = saved(rows[:4], encoding=encoding)
    for size in range(len(text) - 5, len(text) + 1):
        path.write_bytes(text[:size] + bytes(zeros))
        for _ in range(2):
            assert_same_run(res := solve(bracket(), 8, journal=path), unbroken)
        mended = path.read_text(encoding=encoding)
        assert len(res.problem.calls) == 2 and "\0" not in mended and mended.count("\n") == 9


def test_generations_are_replayed_too(path):
    def run(problem, **settings):
        algorithm = APG(10, surrogate=False, **settings)
        return minimize(problem, algorithm, ("n_gen", 15), seed=1, save_history=True)

    with pytest.raises(Killed):
        run(Simulator(lives=70), journal=path)
    res, unbroken = run(Simulator(), journal=path), run(Simulator())
    assert_same_run(res, unbroken)
    assert len(res.history) == len(unbroken.history) == 15


def test_errors_on_a_bound_are_replayed_without_a_call(path):
    def function(x):
        return [x[0] + x[1], 1 - x[0] + x[2] + 0 * math.log(x[1])]

    first, again = (solve(Simulator(function), 300, journal=path) for _ in range(2))
    assert "bound_errors" in again.algorithm.findings and len(again.problem.calls) == 2
    np.testing.assert_array_equal(again.X, first.X)


def test_a_design_that_the_model_reports_comes_back_and_a_lost_output_is_named(path):
    def function(x):
        return {"F": bowls(x.round(1)), "X": x.round(1), "stresses": x[:2]}

    first = solve(Simulator(function), 40, journal=path)
    with pytest.warns(UserWarning, match="NaN for stresses"):
        again = solve(Simulator(function), 40, journal=path)
    np.testing.assert_array_equal(again.X, first.X)
    np.testing.assert_array_equal(again.opt.get("stresses"), np.full((len(first.X), 2), np.nan))


def test_unusual_options_and_huge_integers_come_back(path):
    def make():  # new objects, at other addresses
        options = [1, "1", 1.5, "", "two\nlines", (1, 2), object(), object(), math.sin]
        variables = {"o": Choice(options=options), "n": Integer(bounds=(2**70, 2**70 + 9))}

        def function(x):
            index = next(i for i, one in enumerate(options) if one is x["o"])
            return [index + x["n"] - 2**70, -index + (x["n"] - 2**70) % 3]

        return Simulator(function, vars=variables)

    first, again = (solve(make(), 60, journal=path) for _ in range(2))
    np.testing.assert_array_equal(again.F, first.F)
    assert len(again.problem.calls) == 2 and len({row["o"] for row in rows_in(path)}) == 9


def test_a_problem_that_turns_out_to_take_dicts_goes_on(path):
    class Either(Problem):
        n_calls = 0

        def _evaluate(self, X, out, *args, **kwargs):
            out["F"] = np.array([bowls(np.array([x["a"], x["b"]])) for x in X])
            self.n_calls += len(X)

    variables = {name: Real(bounds=(0, 1)) for name in "ab"}
    first, again, longer = (
        solve(Either(vars=variables, xl=0, xu=1, n_obj=2), budget, journal=path)
        for budget in (60, 60, 90)
    )
    assert_same_run(again, first)
    assert (again.problem.n_calls, longer.problem.n_calls <= 32) == (2, True)
    assert cells_in(path)[0][:2] == ["a", "b"]


@pytest.mark.parametrize("by_its_evaluator", [False, True])
def test_ask_and_tell_goes_on_within_a_batch(path, by_its_evaluator):
    def run(problem):
        algorithm = APG(20, surrogate=False, gradient="finite", journal=path)
        algorithm.setup(problem, termination=("n_eval", 150), seed=1)
        while algorithm.has_next():
            pop = algorithm.ask()
            assert list(map(id, pop)) == list(map(id, algorithm.ask()))
            if by_its_evaluator:
                algorithm.evaluator.eval(problem, pop)
            else:
                pop.set(F=problem.evaluate(pop.get("X")))
            algorithm.tell(infills=copy.deepcopy(pop[::-1]))
            assert algorithm.opt is not None
        return algorithm.result()

    unbroken = run(Simulator())
    assert len(run(Simulator()).problem.calls) == 1
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:31]))
    assert_same_run(res := run(Simulator()), unbroken)
    assert len(res.problem.calls) == 1 + 120 and len(rows_in(path)) == 150


def test_an_error_on_one_worker_loses_nothing_of_its_batch(path):
    def function(x):
        if not mended and x[0] > 0.9:
            raise RuntimeError("no licence")
        return bowls(x)

    with ThreadPool(3) as pool:
        runner, mended = StarmapParallelization(pool.starmap), False
        with pytest.raises(RuntimeError, match="no licence"):
            solve(problem := Simulator(function, elementwise_runner=runner), journal=path)
        assert 0 < len(rows_in(path)) == sum(x[0] <= 0.9 for x in problem.calls) < 20
        assert problem.elementwise_runner is runner
        mended = True
        for _ in range(2):
            res = solve(Simulator(function, elementwise_runner=runner), journal=path)
            assert_same_run(res, solve(Simulator()))
    assert len(res.problem.calls) == 2


@pytest.mark.parametrize("from_checkpoint", [False, True])
def test_an_algorithm_that_goes_on_takes_the_rows_that_it_has_not_been_told(path, from_checkpoint):
    algorithm = APG(20, surrogate=False, gradient="finite", journal=path)
    algorithm.setup(Simulator(lives=70), termination=("n_eval", 150), seed=1).next()
    stored = pickle.dumps(algorithm)
    with pytest.raises(Killed):
        algorithm.run()
    algorithm = pickle.loads(stored) if from_checkpoint else algorithm
    algorithm.problem.lives, algorithm.problem.calls = np.inf, []
    assert_same_run(algorithm.run(), solve(Simulator()))
    assert len(algorithm.problem.calls) == 80 and len(rows_in(path)) == 150


def test_the_evaluations_of_a_pick_are_kept_and_leave_the_run_as_it_is(path):
    picks = []
    for _ in range(2):
        res = solve(problem := Simulator(), journal=path)
        picks.append((front := Front(res)).pick(limits=[0.31, None], budget=40).X)
        assert_same_run(res, solve(Simulator()))
    assert len(problem.calls) == 2
    assert [row["run"] for row in rows_in(path)] == ["1"] * 150 + ["pick"] * front.n_eval
    assert front.n_eval > 0 and (picks[0] == picks[1]).all()


# Another script


@pytest.mark.parametrize(
    "change", [{"budget": 400}, slow({"budget": 400, "seed": 2}), slow({"budget": None})]
)
def test_another_run_starts_from_the_rows_and_can_itself_be_killed(path, change):
    first = solve(Simulator(), 100, journal=path)
    shutil.copy(path, twin := path.with_name("twin.csv"))
    unbroken = solve(Simulator(), journal=twin, **change)
    old = {x.tobytes() for x in first.problem.calls}
    assert sum(x.tobytes() in old for x in unbroken.problem.calls) == 2
    assert len(unbroken.problem.calls) <= (change["budget"] or np.inf) - 100 + 2
    assert volume(unbroken.F) > volume(first.F)
    killed_after(50, path, **change)
    assert_same_run(solve(Simulator(), journal=path, **change), unbroken)


def test_a_surrogate_goes_on_from_the_rows_of_a_shorter_run(path):
    first, res, again = (
        solve(Simulator(), budget, journal=path, surrogate="auto", gradient="auto")
        for budget in (20, 45, 45)
    )
    assert "surrogate" in res.message and volume(res.F) > volume(first.F)
    assert len(res.problem.calls) <= 45 - 20 + 2 and len(again.problem.calls) == 2
    assert_same_run(again, res)


@pytest.mark.parametrize("termination", [("n_eval", 150), ("n_eval", 5), ("n_gen", 1)])
def test_rows_that_fill_the_budget_are_the_result(path, termination):
    first = solve(Simulator(), journal=path)
    res = minimize(Simulator(), APG(20, n_offsprings=20, journal=path), termination, seed=2)
    assert len(res.problem.calls) == 2 and volume(res.F) >= volume(first.F) - 1e-3


@pytest.mark.parametrize("source", ["problem", "autograd"])
def test_a_run_with_gradients_goes_on_from_its_rows(path, source):
    first = solve(Bowls(source), 60, journal=path, gradient="auto")
    assert source in {row["gradient"] for row in rows_in(path)}
    res = solve(Bowls(source), 400, journal=path, gradient="auto")
    assert res.message.startswith("Converged") and res.algorithm.gradient_source == source
    assert len(rows_in(path)) <= 400 and (res.F.min(axis=0) <= first.F.min(axis=0)).all()


def test_the_table_and_the_bar_of_progress_outlast_a_new_start(path, capsys):
    solve(Simulator(), journal=path)
    for budget in (20, 200):
        algorithm = APG(20, surrogate=False, gradient="finite", journal=path)
        minimize(Simulator(), algorithm, ("n_eval", budget), seed=1, verbose=True, progress=True)
        assert f" {max(budget, 150)} |" in capsys.readouterr().out


def test_rows_that_hold_every_design_are_the_result(path):
    first, res = (solve(Simulator(vtype=bool), seed=seed, journal=path) for seed in (1, 2))
    assert len(res.problem.calls) == 2 and "every design" in res.message
    np.testing.assert_allclose(res.F, first.F)


def test_rows_outside_narrower_bounds_are_not_returned(path):
    solve(Simulator(), journal=path)
    assert solve(Simulator(xu=0.4), 200, journal=path).X.max() <= 0.4


def test_a_journal_of_nothing_but_failures_does_not_block_the_mended_model(path):
    def unlicensed(x):
        raise TimeoutError("no licence")

    for _ in range(2):
        with pytest.raises(ValueError, match=r"None of the 30 starts.*TimeoutError: no licence"):
            solve(Simulator(unlicensed), 30, journal=path, catch=(TimeoutError,))
    assert len(rows_in(path)) == 30
    assert volume(solve(Simulator(), 300, journal=path).F) > 0.95


def test_a_long_journal_is_read_in_blocks_and_only_its_telling_rows_start_the_run(
    path, monkeypatch
):
    first = solve(Simulator(), 1000, journal=path)
    monkeypatch.setattr(tables, "CELLS_AT_ONCE", 500)
    for name, value in {"MOST_STARTS": 100, "MOST_ON_FRONT": 60, "BLOCK": 70}.items():
        monkeypatch.setattr(records, name, value)
    res = solve(Simulator(), 1000, seed=2, journal=path)
    assert 0 < len(res.algorithm._trials) <= 100 and volume(res.F) > volume(first.F) - 0.005


# Another model


@pytest.mark.parametrize(
    ("other", "evidence"),
    [
        (Simulator(lambda x: np.multiply(bowls(x), [1, 1.001])), "a design with f2 = .* now gives"),
        (Simulator(lambda x: [np.nan] * 2), "now gives nan"),
        (Simulator(noisy(1e-9, shift=0.01)), "now gives"),
        (Simulator(n_var=5), "no column x5"),
        (Simulator(n_var=3), "a column x4"),
        (Simulator(n_ieq_constr=1), "no column g1"),
        (bracket(), "no column depth"),
    ],
)
def test_another_model_is_refused_and_the_file_left_as_it_is(path, other, evidence):
    solve(Simulator(), journal=path)
    path.write_bytes(before := path.read_bytes() + b"0.5,0.")
    with pytest.raises(ValueError, match=f"runs.csv is not a journal .*{evidence}.* of its own"):
        solve(other, journal=path)
    assert path.read_bytes() == before and len(other.calls) <= 2
    assert len(solve(Simulator(), journal=path).problem.calls) == 2


@pytest.mark.parametrize("budget", slow_except([12, 300], 12))
@pytest.mark.parametrize("size", [1e-4, 0.03])
def test_noise_is_no_other_model_but_a_change_beyond_it_is(path, budget, size):
    first = solve(Simulator(noisy(size)), budget, journal=path)
    for seed in range(10):
        assert_same_run(solve(Simulator(noisy(size, seed)), budget, journal=path), first)
    with pytest.raises(ValueError, match="now gives"):
        solve(Simulator(noisy(size, shift=3)), budget, journal=path)


@pytest.mark.parametrize(("size", "decimals"), [(0.003, 2), slow(0.01, 2), slow(0.1, 1)])
def test_noise_under_rounded_values_is_no_other_model(path, size, decimals):
    def rounded(seed, shift=0.0):
        function = noisy(size, seed, shift)
        return Simulator(lambda x: function(x).round(decimals))

    first = solve(rounded(0), 20, journal=path)
    for seed in range(1, 30):
        assert_same_run(solve(rounded(seed), 20, journal=path), first)
    with pytest.raises(ValueError, match="now gives"):
        solve(rounded(0, shift=5), 20, journal=path)


@pytest.mark.parametrize("box", [(0.1, 0.9), (0.4, 0.41), (2, 3)])
def test_the_check_keeps_to_todays_bounds(path, box):
    solve(Simulator(), 30, journal=path)
    calls = solve(Simulator(xl=box[0], xu=box[1]), 45, journal=path).problem.calls
    assert len(calls) >= 15 and box[0] <= np.min(calls) and np.max(calls) <= box[1]


def test_the_check_keeps_to_todays_repair(path):
    class Capped(Repair):
        def _do(self, problem, X, **kwargs):
            return X.clip(0.3, 0.6)

    solve(Simulator(), journal=path)
    calls = solve(Simulator(), 160, journal=path, repair=Capped()).problem.calls
    assert np.min(calls) >= 0.3 and np.max(calls) <= 0.6


def test_a_model_that_fails_at_random_goes_on(path):
    def flaky(seed, share):
        rng = np.random.default_rng(seed)
        return Simulator(lambda x: bowls(x) if rng.random() > share else [np.nan] * 2)

    first = solve(flaky(0, 0.3), journal=path)
    for seed in range(12):
        assert_same_run(solve(flaky(seed, 0.5), journal=path), first)


def test_a_file_of_something_else_is_not_written_over(path):
    path.write_text("my thesis")
    with pytest.raises(ValueError, match=r"runs.csv is not a journal"):
        solve(Simulator(), journal=path)
    assert path.read_text() == "my thesis"


# Damage, and spreadsheets


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda row: row[:3], "it has 3 cells"),
        (lambda row: ["0", *row], "it has 13 cells"),
        (lambda row: ["", *row[1:]], "x1 is '', but a variable needs a number"),
        (lambda row: [*row[:4], "1.2 kg", *row[5:]], "f1 is '1.2 kg', which is no plain number"),
        (lambda row: [*row[:4], "", *row[5:]], "its status is ok, but it lacks a value"),
    ],
)
@pytest.mark.parametrize("line", [7, 21])
def test_a_bad_row_is_named_by_its_line(path, damage, message, line):
    solve(Simulator(), 20, journal=path)
    rows = cells_in(path)
    rows[line - 1] = damage(rows[line - 1])
    path.write_bytes(saved(rows))
    with pytest.raises(ValueError, match=f"runs.csv, line {line}: {message}"):
        solve(problem := Simulator(), journal=path)
    assert not problem.calls


@pytest.mark.parametrize("form", FORMS)
def test_a_file_that_was_saved_another_way_is_continued_in_that_way(path, form):
    killed_after(30, path, bracket, budget=60)
    path.write_bytes(before := FORMS[form](cells_in(path)))
    unbroken = solve(bracket(), 60)
    for paid in (32, 2):
        assert_same_run(res := solve(bracket(), 60, journal=path), unbroken)
        assert len(res.problem.calls) == paid
    assert path.read_bytes().startswith(before)
    assert form != "german_excel" or b"." not in path.read_bytes()


@pytest.mark.parametrize("digits", slow_except([15, 9, 4], 9))
def test_a_file_that_has_lost_digits_is_not_paid_for_again(path, digits):
    first = solve(Simulator(), 100, journal=path)
    path.write_bytes(saved(each_number(cells_in(path), lambda number: f"{number:.{digits}g}")))
    res, again = (solve(Simulator(), 600, journal=path) for _ in range(2))
    assert len(res.problem.calls) <= 502 and len(again.problem.calls) == 2
    assert volume(res.F) > volume(first.F) and res.algorithm.findings == {}
    assert_same_run(again, res)


def test_a_file_that_is_saved_during_the_run_is_continued(path):
    def function(x):
        if len(problem.calls) == 30:
            path.write_bytes(FORMS["german_excel"](cells_in(path)))
        return bowls(x)

    first = solve(problem := Simulator(function), journal=path)
    assert_same_run(again := solve(Simulator(), journal=path), first)
    assert len(again.problem.calls) == 2


def test_a_plain_table_becomes_a_journal(path):
    X = np.random.default_rng(0).random((30, 4))
    path.write_bytes(saved([["x1", "x2", "x3", "x4", "f1", "f2"], *([*x, *bowls(x)] for x in X)]))
    assert len(solve(Simulator(), 50, journal=path).problem.calls) <= 22
    assert [row["run"] for row in rows_in(path)[29:31]] == ["", "1"]


def test_a_comparison_refuses_a_journal(path):
    with pytest.raises(ValueError, match="each seed would start from"):
        compare(Simulator(), [APG(journal=path), "nsga2"])


# The format


def test_a_journal_of_format_1_opens_whole(path):
    shutil.copy(FORMAT_1, path)
    res = solve(bracket(), 5, journal=path, catch=(TimeoutError,), pop_size=100)
    rows = [row for row in rows_in(FORMAT_1) if row["status_2"] == "ok"]
    F = np.array([[row["f1"], row["f2"]] for row in rows], dtype=float)
    assert len(res.problem.calls) == 2 and volume(res.F, 9) == pytest.approx(volume(F, 9))
    assert {x["metal"] for x in res.X} <= set(METALS)
    np.testing.assert_allclose([part(x)["F"] for x in res.X], res.F, rtol=1e-12)
    assert res.opt.get("grade").tolist() == [part(x)["grade"] for x in res.X]
    assert "TimeoutError: no convergence" in res.algorithm.findings["failures"]


def test_a_later_format_is_refused(path):
    path.write_bytes(FORMAT_1.read_bytes().replace(b",1\n", b",4\n"))
    with pytest.raises(ValueError, match=r"format 4.*Upgrade"):
        solve(bracket(), journal=path)


# The lock and the disk


def test_a_second_run_is_refused_until_the_first_has_ended_or_is_dropped(path):
    first = APG(journal=path, surrogate=False).setup(
        Simulator(), termination=("n_eval", 60), seed=1
    )
    first.next()
    with pytest.raises(ValueError, match=r"Another run is using the journal .*runs.csv"):
        solve(problem := Simulator(), journal=path)
    script = "import sys, pymoo_apg.cli as c; sys.exit(c.main(sys.argv[1:]))"
    command = [sys.executable, "-c", script, "solve", "pnl1", "--journal", path]
    other = subprocess.run(command, capture_output=True, text=True, cwd=path.parent, check=False)
    assert other.returncode == 2 and "Another run is using" in other.stderr and not problem.calls
    minimize(first.problem, first)  # a copy of the same run
    first = APG(journal=path).setup(Simulator(), termination=("n_eval", 90))
    gc.disable()
    try:
        first = APG(journal=path).setup(Simulator(), termination=("n_eval", 61))
        assert first.run().algorithm.evaluator.n_eval == 61
    finally:
        gc.enable()


@pytest.mark.parametrize("name", [".", "file/runs.csv"])
def test_a_path_that_cannot_be_written_is_refused_at_once(tmp_path, name):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match=r"journal .* cannot be written .*choose another path"):
        APG(journal=tmp_path / name).setup(Simulator())


def test_a_full_disk_stops_the_run_and_the_last_row_is_saved_when_there_is_room(path, monkeypatch):
    def sync(descriptor):
        if full and len(problem.calls) >= 25:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", sync)
    monkeypatch.setattr(journal_module, "SYNC_EVERY", 0)
    problem, full = Simulator(), True
    algorithm = APG(20, surrogate=False, gradient="finite", journal=path)
    algorithm.setup(problem, termination=("n_eval", 150), seed=1)
    for _ in range(2):
        with pytest.raises(OSError, match=r"No space left.* 1 evaluation.* only in memory"):
            algorithm.run()
        assert len(problem.calls) == 25 and len(rows_in(path)) == 24
    full = False
    assert_same_run(algorithm.run(), solve(Simulator()))
    assert len(problem.calls) == len(rows_in(path)) == 150


def test_a_model_that_changes_the_folder_does_not_move_the_journal(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case").mkdir()
    solve(Simulator(lambda x: os.chdir(tmp_path / "case") or bowls(x)), 9, journal="new/runs.csv")
    assert len(rows_in(tmp_path / "new/runs.csv")) == 9
