"""The record of evaluations: what it finds, and what it drops to stay within its bounds."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pymoo_apg import trials as module
from pymoo_apg.descent.space import row_keys
from pymoo_apg.trials import Results, Trials

BOUNDS = {"jacobian": 2_000, "outputs": 1_000, "row": 12_000}


def designs(*numbers):
    return np.repeat(np.array(numbers, dtype=float)[:, None], 3, axis=1)


def results(X, full=False):
    if not full:
        return Results(X[:, :2])
    return Results(X[:, :2], [{"mass": x[0]} for x in X], np.stack([X, -X], axis=1), "given")


def test_a_row_is_pending_until_it_is_finished_in_any_order():
    trials, X = Trials(3, 2), designs(1, 2, 3)
    ids = list(trials.add(row_keys(X), "search"))
    assert trials.pending() == ids and not len(trials)
    trials.finish([ids[2], ids[0]], Results(np.array([[3.0, 3.0], [np.nan, 1.0]])))
    assert [trials[id].state for id in ids] == ["failed", "pending", "ok"]
    np.testing.assert_array_equal(trials.unknown(X), X[[1]])
    np.testing.assert_array_equal(trials.known(X)[1], [[np.nan, 1], [3, 3]])


def test_a_failure_does_not_hide_a_design_that_has_worked_and_zero_has_no_sign():
    trials = Trials(3, 2)
    trials.learn(designs(0.0), results(designs(5)), "search")
    trials.learn(designs(-0.0), results(designs(np.nan)), "repeat")
    assert (len(trials), len(list(trials))) == (1, 2)
    assert trials.known(designs(-0.0))[1].tolist() == [[5, 5]]


@given(st.lists(st.tuples(st.integers(1, 30), st.sampled_from(["search", "probe"]), st.booleans())))
def test_it_stays_within_its_bounds_and_never_gives_a_wrong_row(batches):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "MOST_BYTES", BOUNDS)
        trials, held, count = Trials(3, 2), designs(0), 1
        trials.learn(held, results(held, full=True), "search")
        for size, origin, full in batches:
            X = designs(*range(count, count := count + size))
            trials.learn(X, results(X, full), origin)
            trials.trim(lambda: [held])
            for part, most in BOUNDS.items():
                assert (
                    trials.used[part] == sum(trials.n_bytes(row.id, part) for row in trials) <= most
                )
            assert trials.outputs(held) == [{"mass": 0}]
        X, Y = trials.known(designs(*range(count)))
        np.testing.assert_array_equal(X[:, :2], Y)
        assert len(X) == len(trials) and all(trials[id].origin != "probe" for id in trials.latest())
        for row, x in zip(trials, trials.designs(row.id for row in trials), strict=True):
            assert row.jacobian is None or row.jacobian.tolist() == [[list(x), list(-x)]]


def test_jacobians_go_first_and_then_probes(monkeypatch):
    monkeypatch.setattr(module, "MOST_BYTES", BOUNDS)
    trials, chosen, probes = Trials(3, 2), designs(*range(20)), designs(*range(20, 60))
    trials.learn(chosen, results(chosen, full=True)._replace(outputs=()), "search")
    trials.trim(list)
    assert len(trials) == 20 and trials[0].jacobian is None and trials[19].jacobian is not None
    trials.learn(probes, results(probes), "probe")
    trials.trim(list)
    assert not len(trials.unknown(chosen)) and len(trials.unknown(probes)) > 20
