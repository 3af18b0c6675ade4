"""`ask(n)`, `tell` of any designs in any order, and a journal that is the whole state."""

import gzip
import pickle
import shutil
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from costly_support import FORMS, Simulator, bowls, bracket, cells_in, part, rows_in, volume
from hypothesis import given
from hypothesis import strategies as st
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from scipy.spatial.distance import pdist
from tiers import slow, slow_except

from pymoo_apg import APG
from pymoo_apg.algorithm import checkpoint
from pymoo_apg.choosing.recorded import Recorded
from pymoo_apg.descent.space import Space
from pymoo_apg.records.rounding import partners

FORMAT_3 = Path(__file__).parents[1] / "records" / "journal_format_3.csv"
OPEN_RUN = Path(__file__).parents[1] / "checkpoints" / "format_3_open.pkl.gz"
WHOLE = 1.0433  # the hypervolume of the true front of `bowls`
NAMES = ["x1", "x2", "x3", "x4"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.csv"


def started(budget=60, problem=None, **settings):
    algorithm = APG(**{"surrogate": False, **settings})
    problem = problem or Problem(n_var=4, n_obj=2, xl=0.0, xu=1.0)
    return algorithm.setup(problem, termination=budget and ("n_eval", budget), seed=1)


def valued(pop, slopes=False):
    for member in pop:
        member.F = np.array(bowls(member.X))
        member.dF = 2 * np.array([member.X - 0.2, member.X - 0.7]) if slopes else member.dF
    return pop


def new(X):
    return valued(Population.new(X=np.array(X, dtype=float)))


def out_of_order(algorithm, workers, slopes=False, change=lambda pop: pop):
    """Keep so many designs out, and tell one of them at random. Returns all that were asked."""
    rng, out, asked = np.random.default_rng(0), [], []
    while algorithm.has_next():
        pop = algorithm.ask(workers - len(out))
        asked += [member.X.copy() for member in pop]
        if out := [*out, *pop]:
            algorithm.tell(valued(change(Population([out.pop(rng.integers(len(out)))])), slopes))
    return np.array(asked)


def statuses(path):
    return [row["status"] for row in rows_in(path)]


# In memory


@pytest.mark.parametrize("slopes", [True, slow(False)])
def test_results_in_any_order_give_a_good_front_and_no_design_twice(slopes):
    algorithm = started(50, surrogate=not slopes and "auto")
    asked = out_of_order(algorithm, 6, slopes)
    assert len(np.unique(asked, axis=0)) == len(asked) == algorithm.evaluator.n_eval == 50
    assert volume(algorithm.result().F) > 0.95 * WHOLE
    assert algorithm.evaluator.evaluate_values_of == ["F", "G", "H"]


@pytest.mark.parametrize("slopes", [True, False])
def test_new_designs_do_not_crowd_onto_pending_ones(slopes):
    algorithm = started(surrogate=not slopes and "auto")
    for _ in range(3):
        algorithm.tell(valued(algorithm.ask(8), slopes))
    X = np.array([algorithm.ask(1)[0].X for _ in range(6)])
    assert pdist(X).min() > 0.02


def test_the_budget_counts_pending_designs():
    algorithm = started(10)
    assert not len(algorithm.ask(0)) and algorithm.has_next()
    first, second = algorithm.ask(7), algorithm.ask(7)
    assert (len(first), len(second), len(algorithm.ask(1))) == (7, 3, 0)
    algorithm.tell(valued(first))
    assert algorithm.has_next() and "3 design(s) have not come back" in algorithm.result().message
    assert list(algorithm.ask()) == list(second)
    assert algorithm.tell(valued(second)).F is not None and not algorithm.has_next()


def test_more_designs_than_there_are_starts_and_no_more_than_exist():
    assert len(np.unique(started(pop_size=5).ask(30).get("X"), axis=0)) == 30
    algorithm = started(problem=Problem(n_var=3, n_obj=2, xl=0, xu=1, vtype=bool))
    pop = algorithm.ask(30)
    assert len(pop) == 8
    algorithm.tell(valued(pop))
    assert not len(algorithm.ask(1)) and not algorithm.has_next()


@pytest.mark.parametrize("rounds", [0, 1, 4])
@pytest.mark.parametrize("journal", [False, True])
def test_a_part_of_a_batch_leaves_the_rest_waiting(path, rounds, journal):
    algorithm = started(400, pop_size=10, journal=path if journal else None)
    for _ in range(rounds):
        algorithm.tell(valued(algorithm.ask()))
    X = (batch := algorithm.ask()).get("X")
    algorithm.tell(valued(batch[1:]))
    np.testing.assert_array_equal(algorithm.ask().get("X"), X[:1])
    while algorithm.has_next():
        res = algorithm.tell(valued(algorithm.ask()))
    assert algorithm.evaluator.n_eval == 400 and volume(res.F) > 0.92 * WHOLE
    assert not journal or statuses(path) == ["ok"] * 400


@pytest.mark.parametrize("same_objects", [True, False])
def test_a_design_that_was_made_to_two_decimals_takes_the_place_of_the_asked(path, same_objects):
    algorithm = started(30, journal=path)
    while algorithm.has_next():
        made = (pop := algorithm.ask(5)).get("X").round(2)
        algorithm.tell(valued(pop.set(X=made), slopes=True) if same_objects else new(made))
    res = algorithm.result()
    np.testing.assert_allclose(res.X, res.X.round(2), rtol=1e-12)
    np.testing.assert_allclose(res.F, [bowls(x) for x in res.X], rtol=1e-12)
    assert statuses(path) == ["ok"] * 30 and not algorithm.findings


def test_a_long_run_whose_designs_are_all_changed_says_that_it_takes_no_differences():
    algorithm = started(300, pop_size=20)
    with pytest.warns(UserWarning, match="come back changed.*17 digits"):
        out_of_order(algorithm, 8, change=lambda pop: pop.set(X=pop.get("X").round(3)))
    assert not algorithm.n_jac and volume(algorithm.result().F) > 0.93 * WHOLE


def test_a_design_that_was_never_asked_for_counts_and_closes_nothing():
    algorithm = started(5)
    asked = algorithm.ask(2)
    algorithm.tell(new([[0.2] * 4, [0.0] * 4]))
    assert list(algorithm.ask()) == list(asked) and len(algorithm.ask(3)) == 1
    np.testing.assert_array_equal(algorithm.result().X, [[0.2] * 4])


def test_a_design_outside_the_bounds_is_kept_but_not_used(path):
    algorithm = started(journal=path)
    with pytest.warns(UserWarning, match="outside the bounds"):
        algorithm.tell(new([[0.9] * 4, [0.5, 0.5, 0.5, 1.2]]))
    assert len(algorithm.result().X) == 1 and len(rows_in(path)) == 2


def test_a_result_that_is_told_twice_is_a_replicate(path):
    algorithm = started(journal=path)
    pop = valued(algorithm.ask(22))
    for _ in range(2):
        algorithm.tell(pop[:20])
    assert statuses(path).count("ok") == 40 and statuses(path).count("pending") == 2
    algorithm.tell(valued(algorithm.ask(1)))
    assert not algorithm.findings
    algorithm.tell(pop[:1].set(F=pop[:1].get("F") + 0.1))
    assert "noise" in algorithm.findings


def test_a_result_of_the_wrong_shape_changes_nothing(path):
    algorithm = started(journal=path)
    pop = valued(algorithm.ask(3))
    pop[2].F = np.zeros(3)
    with pytest.raises(ValueError, match="needs 2 value"):
        algorithm.tell(pop)
    assert statuses(path) == ["pending"] * 3
    algorithm.tell(valued(pop))
    assert statuses(path) == ["ok"] * 3


def test_a_wrong_gradient_is_named_and_no_result_is_lost(path):
    algorithm, n_told = started(journal=path), 0
    with pytest.raises(ValueError, match="check_gradients"):
        while True:
            n_told += len(pop := valued(algorithm.ask(4), slopes=True))
            algorithm.tell(pop.set(dF=-pop.get("dF")))
    assert statuses(path).count("ok") == algorithm.evaluator.n_eval >= n_told - 4


def test_independent_descents_take_any_order_but_only_their_own_designs():
    algorithm = started(60, pop_size=4, spread=False)
    with pytest.raises(ValueError, match="only the designs that they have asked for"):
        algorithm.tell(new([[0.5] * 4]))
    out_of_order(algorithm, 3, slopes=True)
    in_batches = started(60, pop_size=4, spread=False)
    while in_batches.has_next():
        in_batches.tell(valued(in_batches.ask(), slopes=True))
    np.testing.assert_array_equal(algorithm.pop.get("X"), in_batches.pop.get("X"))


def test_minimize_finishes_an_open_run():
    algorithm = started(30, problem := Simulator())
    pop = algorithm.ask(5)
    algorithm.tell(valued(pop[:2]))
    minimize(problem, algorithm, copy_algorithm=False)
    np.testing.assert_array_equal(problem.calls[:3], pop[2:].get("X"))
    assert len(problem.calls) == 28


@pytest.mark.filterwarnings("ignore:Another release")
@pytest.mark.parametrize("release", [checkpoint.FINGERPRINT, "another"], ids=["same", "later"])
def test_a_checkpoint_keeps_what_is_pending(release):
    algorithm = started(40)
    for _ in range(3):
        algorithm.tell(valued(algorithm.ask(8), slopes=True))
    late, stored = algorithm.ask(4), pickle.dumps(algorithm)
    with mock.patch.object(checkpoint, "FINGERPRINT", release):
        algorithm = pickle.loads(stored)
    rest = algorithm.ask(20)
    assert len(rest) == 12
    algorithm.tell(valued(Population.merge(late, rest)))
    assert not algorithm.has_next() and algorithm.evaluator.n_eval == 40


@pytest.mark.filterwarnings("ignore:Another release")
def test_a_stored_open_run_goes_on():
    """It had been told 24 results of 40, and four designs were pending."""
    algorithm = pickle.loads(gzip.decompress(OPEN_RUN.read_bytes()))
    before, late = algorithm.result(), algorithm.ask()
    rest = algorithm.ask(20)
    assert (len(late), len(rest)) == (4, 12)
    res = algorithm.tell(valued(Population.merge(late, rest)))
    assert algorithm.evaluator.n_eval == 40 and volume(res.F) >= volume(before.F) > 0.8


def test_a_table_is_trusted_without_a_call():
    X = np.random.default_rng(0).random((20, 4))
    table = pd.DataFrame(np.c_[X, [bowls(x) for x in X]], columns=[*NAMES, "f1", "f2"])
    res = started(5, Simulator(), sampling=table, verify=False).run()
    assert not (np.array(res.problem.calls)[:, None] == X).all(axis=2).any()
    assert "came with them in sampling" in res.message
    with pytest.warns(UserWarning, match="repeat rows of sampling.*verify=False"):
        started(sampling=table).ask(4)


def test_tell_may_omit_a_batch_that_has_been_changed():
    algorithm = started()
    made = (pop := algorithm.ask()).get("X").round(1)
    valued(pop.set(X=made))
    assert np.isin(algorithm.tell().get("X"), made).all()


def test_failures_end_no_run_while_designs_are_pending(path):
    pop = started(3, journal=path).ask(3)
    algorithm = started(3, journal=path)
    algorithm.tell(pop[:1].set(F=np.full((1, 2), np.nan)))
    assert not len(algorithm.ask(1))
    with pytest.raises(ValueError, match="None of the 3 starts"):
        algorithm.tell(pop[1:].set(F=np.full((2, 2), np.nan)))


# With a journal


def type_in(path, rows, digits=4):
    sheet = pd.read_csv(path)
    sheet.loc[rows, ["f1", "f2"]] = np.round([bowls(x) for x in sheet[NAMES].values[rows]], digits)
    sheet.to_csv(path, index=False)


@pytest.mark.parametrize("fresh", [True, False], ids=["a new process", "the same object"])
def test_typed_values_are_results_and_a_deleted_row_is_given_up(path, fresh):
    algorithm = started(10, journal=path, verify=False)
    X = algorithm.ask(6).get("X")
    type_in(path, [0, 1, 2])
    sheet = pd.read_csv(path)
    sheet.loc[[3, 5], "status"], sheet.loc[5, "f1"] = ["Failed", "läuft"], 0.5
    sheet.drop(4).to_csv(path, index=False)
    assert Recorded(path).summary.endswith("1 failed and 3 are feasible. 1 more is pending.")
    if fresh:
        del algorithm
        algorithm = started(10, journal=path, verify=False)
    more = algorithm.ask(6).get("X")
    assert len(more) == 5 and pdist(np.vstack([X, more])).min() > 1e-3
    assert algorithm.evaluator.n_eval == 4 and len(rows_in(path)) == 10
    assert np.isin(algorithm.result().X.round(9), X[:3].round(9)).all()


@pytest.mark.parametrize("budget", [slow(42), 5_000])
def test_a_new_process_each_day_pays_for_no_repeat_and_no_probe(path, budget):
    for day in range(7):
        started(budget, journal=path, verify=False, pop_size=10, surrogate="auto").ask(6)
        type_in(path, range(6 * day + 5))
        path.write_text(path.read_text().replace("pending", "failed", day == 0))
    sheet = pd.read_csv(path)
    assert len(sheet) == 42 and pdist(sheet[NAMES]).min() > 1e-4
    assert volume(sheet[["f1", "f2"]].dropna().values) > (0.9 if budget == 42 else 0.7) * WHOLE


def test_a_new_process_can_tell_what_another_has_asked(path):
    X = started(journal=path).ask(3).get("X")
    started(journal=path).tell(new(X[:2].round(5)))
    assert statuses(path) == ["pending", "ok", "ok"]
    np.testing.assert_array_equal(started(journal=path, verify=False).ask()[0].X, X[2])


@pytest.mark.parametrize("count", [None, 4])
def test_a_repeat_for_the_check_comes_with_a_warning_and_can_refuse_the_file(path, count):
    started(20, Simulator(), journal=path).run()
    for wrong in (0.0, 1.0):
        algorithm = started(journal=path)
        with pytest.warns(UserWarning, match="repeats a row.*verify=False"):
            pop = valued(algorithm.ask(count))
        assert len(pop) == (count or 1)
        if not wrong:
            algorithm.tell(pop)
            assert algorithm.evaluator.n_eval == 19 + len(pop)
            del algorithm
    with pytest.raises(ValueError, match="not a journal of this model"):
        for _ in range(6):
            algorithm.tell(pop.set(F=pop.get("F") + wrong))
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                pop = valued(algorithm.ask(count))


def test_a_trusted_journal_is_replayed_for_nothing_with_its_gradients_and_outputs(path):
    def model(x):
        return {"F": bowls(x), "dF": 2 * np.array([x - 0.2, x - 0.7]), "mass": x.sum()}

    first = started(20, Simulator(model), journal=path).run()
    again = started(20, Simulator(model), journal=path, verify=False).run()
    assert not again.problem.calls
    np.testing.assert_array_equal(again.F, first.F)
    longer = started(26, Simulator(model), journal=path, verify=False).run()
    assert len(longer.problem.calls) == 6
    np.testing.assert_allclose(longer.opt.get("mass").ravel(), longer.X.sum(axis=1))


@pytest.mark.parametrize("form", slow_except(list(FORMS), "german_excel", "title", "reversed"))
def test_pending_rows_are_closed_in_a_file_that_a_spreadsheet_has_saved(path, form):
    pop = started(journal=path).ask(4)
    path.write_bytes(FORMS[form](cells_in(path)))
    started(journal=path, verify=False).tell(valued(pop[1:3]))
    recorded = Recorded(path)
    assert (len(recorded), recorded.n_pending) == (2, 2)
    text = path.read_bytes().replace(b"\0", b"").lower()
    assert text.count(b"pending") == 2


def test_pending_rows_that_a_batch_has_taken_up_are_not_written_twice(path):
    started(400, journal=path).ask(3)
    assert Recorded(path).summary.endswith("0 are feasible. 3 more are pending.")
    batch = (algorithm := started(5_000, journal=path, pop_size=5)).ask()
    algorithm.tell(valued(batch[:1]))
    assert statuses(path) == ["pending"] * (len(batch) - 1) + ["ok"] and len(batch) >= 3


def test_an_old_copy_that_is_saved_over_it_loses_no_result(path):
    algorithm = started(journal=path)
    pop, old = valued(algorithm.ask(4)), path.read_bytes()
    algorithm.tell(pop[:3])
    path.write_bytes(old)
    with pytest.warns(UserWarning, match="without 3 of its rows"):
        algorithm.tell(pop[3:])
    assert statuses(path) == ["ok"] * 4 and algorithm.evaluator.n_eval == 4


def test_a_long_file_is_not_written_again_for_each_result(path):
    algorithm, seen = started(30, journal=path), []
    with mock.patch.multiple("pymoo_apg.records.journal", SMALL_FILE=0, BYTES_PER_SECOND=0):
        out_of_order(algorithm, 3, change=lambda pop: seen.append(statuses(path)) or pop)
    assert seen[-1].count("pending") == 30 and statuses(path) == ["ok"] * 30


def test_a_journal_of_format_3_opens_whole(path):
    shutil.copy(FORMAT_3, path)
    assert Recorded(path).summary.endswith("1 failed and 7 are feasible. 2 more are pending.")
    waiting = [row for row in rows_in(path) if not row["f1"] and row["status_2"] == "pending"]
    res = started(10, bracket(), journal=path, verify=False).run()
    assert [x["depth"] for x in res.problem.calls] == [float(row["depth"]) for row in waiting]
    np.testing.assert_allclose([part(x)["F"] for x in res.X], res.F, rtol=1e-4)
    assert (len(Recorded(path)), Recorded(path).n_pending) == (10, 0)


@given(st.integers(0, 10**6), st.integers(2, 9), st.integers(1, 12))
def test_rounded_designs_find_their_own_rows_in_any_order(seed, decimals, count):
    rng, space = np.random.default_rng(seed), Space(np.zeros(4), np.ones(4), np.ones(4), 2, 0, 0)
    X, order = rng.random((count, 4)), rng.permutation(count)
    told = np.vstack([X[order].round(decimals), X[:1].round(decimals), rng.random((3, 4))])
    assert partners(told, X, space, rounded=True) == [*order, *[None] * 4]
    assert partners(X[order], X.round(decimals), space, rounded=True) == list(order)
    assert partners(X + 1e-9, X, space, rounded=False) == [None] * count
