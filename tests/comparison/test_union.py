"""The reference that is estimated from the runs favours none of them."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pymoo.indicators.igd import IGD
from pymoo.problems import get_problem
from study_support import study_of

from pymoo_apg import compare
from pymoo_apg.comparison.ranking import judge
from pymoo_apg.comparison.union import even_union
from pymoo_apg.search.geometry import even_subset


def line(t):
    return np.column_stack([t, 1 - t])


def igd(reference, F):
    return IGD(reference, zero_to_one=True)(F)


@pytest.mark.parametrize("lag", [0.0, 0.001])
def test_seeds_that_land_on_the_same_points_do_not_win_by_it(lag):
    rng = np.random.default_rng(1)
    alike = [line(np.linspace(0, 1, 40) + 1e-6 * rng.random()) for _ in range(7)]
    varied = [line(np.linspace(0, 1, 70) + rng.normal(0, 0.002, 70)) + lag for _ in range(7)]
    table = {"p": {"alike": alike, "varied": varied}}
    union, true = study_of(table, None, 2), study_of(table, line(np.linspace(0, 1, 1000)))
    assert union.verdicts[0].winner == true.verdicts[0].winner == "varied"
    assert [run.igd for run in union.runs] == pytest.approx([run.igd for run in true.runs], rel=0.1)
    assert not union.references["p"].doubt


@settings(max_examples=6)
@given(n_obj=st.integers(2, 5), copies=st.integers(1, 9), seed=st.integers(0, 99))
def test_a_lone_even_front_gets_its_true_igd_in_any_units(n_obj, copies, seed):
    rng = np.random.default_rng(seed)
    sphere = abs(rng.normal(size=(5000, n_obj)))
    sphere /= np.linalg.norm(sphere, axis=1, keepdims=True)
    units = 10.0 ** rng.integers(-6, 7, n_obj)
    F = sphere[even_subset(sphere, 100)] * units
    estimate = even_union([F] * copies, 1000, is_continuous=True)
    assert 0.7 < igd(estimate, F) / igd(sphere * units, F) < 1.33


def test_gaps_stay_empty_and_a_far_point_sets_no_scale():
    F = line(np.r_[np.linspace(0, 0.3, 30), np.linspace(0.7, 1, 30)])
    estimate = even_union([F, np.array([[-1e-12, 500]])], 1000, is_continuous=True)
    assert len(estimate) == 1000 and estimate.max() == 1
    assert (abs(estimate[:, 0] - 0.5) > 0.199).all()


def test_a_discrete_front_is_not_filled_in():
    F = line(np.linspace(0, 1, 9))
    result = study_of({"p": {"A": [F, F]}}, None, 2, vtype=int)
    np.testing.assert_array_equal(result.references["p"].F, F)


def test_runs_that_disagree_are_flagged():
    pieces = [line(np.linspace(0, 0.2, 30) + 0.2 * seed) for seed in range(5)]
    result = study_of({"p": {"A": pieces}}, None, 2)
    assert "agree" in result.references["p"].doubt and "agree" in result.to_csv()
    assert "this reference is uncertain" in result.to_markdown()
    assert "On p it is uncertain" in result.summary().to_markdown()


def test_a_range_that_only_stray_points_set_is_flagged():
    F = line(np.linspace(0, 1, 10))
    result = study_of({"p": {"A": [F, F, np.vstack([F, [-0.01, 1.5]])]}}, None, 2)
    assert "reaches well beyond" in result.references["p"].doubt


def test_under_doubt_nearness_to_a_poor_reference_wins_nothing():
    """One run is better than all of the reference, and so further from it than a worse one."""
    offsets = np.arange(7) / 100
    table = {"p": {"worse": 0.1 + offsets, "better": -0.5 - offsets}}
    result = study_of(table)
    assert result.verdicts[0].winner == "worse"
    doubted = {"p": replace(result.references["p"], doubt="it still moves")}
    assert judge(result.runs, doubted)[0].winner is None


def test_a_front_that_still_moves_is_flagged():
    problem = get_problem("zdt1")
    problem.pareto_front = lambda: None
    (reference,) = compare(problem, ["nsga2"], 600, 2, progress=False).references.values()
    assert "still moving" in reference.doubt
