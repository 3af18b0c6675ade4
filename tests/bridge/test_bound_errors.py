"""Models that raise exactly on a bound, where evolution never lands."""

import math
import pickle
from multiprocessing.pool import ThreadPool

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import ElementwiseProblem, Problem
from pymoo.core.variable import Integer, Real
from pymoo.optimize import minimize
from pymoo.parallelization import StarmapParallelization
from tiers import slow_except
from workflow_support import Custom, TwinnedByChance, solve

from pymoo_apg import APG, Front
from pymoo_apg.bridge.margins import Margins
from pymoo_apg.bridge.variables import read_encoding

FAULTS = {
    "ZeroDivisionError": lambda v: 1 / v,
    "ValueError": math.log,
    "LinAlgError": lambda v: np.linalg.inv([[v]]),
}


class Ramp(ElementwiseProblem):
    """The front is f₂ = 1 − f₁, with x₁ at 0 and x₂ at 1. It calls `fault` on x₁."""

    def __init__(self, fault=math.log, **options):
        box = {} if "vars" in options else {"n_var": 3, "xl": 0.0, "xu": 1.0}
        super().__init__(n_obj=2, **box, **options)
        self.fault, self.started, self.completed = fault, 0, 0

    def _evaluate(self, x, out, *args, **kwargs):
        a, b, c = map(float, x.values() if isinstance(x, dict) else x)
        self.started += 1
        self.fault(b)
        self.completed += 1
        out["F"] = [a, 2 - a + b - c]


def assert_just_inside(res, margin=1e-12):
    assert len(res.X) == 12
    np.testing.assert_allclose(res.F.sum(axis=1), 1, atol=2 * margin)
    assert set(res.X[:, 1]) == {margin} and set(res.X[:, 2]) == {1}
    assert res.X[[0, -1], 0].tolist() == [0, 1]
    assert "just inside x[1] = 0;" in res.algorithm.findings["bound_errors"]
    assert res.success and "bound_errors" in res.message


@pytest.mark.parametrize("error", FAULTS)
def test_only_the_bound_at_fault_gets_a_margin(error):
    res = solve(problem := Ramp(FAULTS[error]))
    assert_just_inside(res)
    assert res.message.startswith("Converged")
    assert error in res.algorithm.findings["bound_errors"]
    assert problem.completed == res.algorithm.evaluator.n_eval > problem.started - 8


@pytest.mark.parametrize("traced", [False, True])
def test_a_vectorised_model_under_a_strict_numpy(traced):
    def outputs(X):
        X = X if traced else np.array(X, dtype=float)
        return [X[:, 0], 2 - X[:, 0] + X[:, 1] - X[:, 2] + 0 * (1 / X[:, 1])]

    with np.errstate(all="raise"):
        assert_just_inside(solve(Custom(outputs, xl=0.0, xu=1.0)))


def test_parallel_workers():
    with ThreadPool(2) as pool:
        assert_just_inside(solve(Ramp(elementwise_runner=StarmapParallelization(pool.starmap))))


def test_a_model_that_reads_six_decimals_gets_a_wider_margin():
    assert_just_inside(solve(Ramp(lambda v: 1 / round(v, 6))), margin=1e-6)


@pytest.mark.parametrize("algorithm", [APG(5, spread=False), APG.paper(5)], ids=["own", "paper"])
def test_independent_descents(algorithm):
    res = minimize(Ramp(), algorithm, ("n_eval", 400), seed=1)
    assert res.pop.get("X")[:, 1].min() == 1e-12 and "bound_errors" in res.algorithm.findings


def test_the_finding_has_the_variables_name_and_an_upper_bound():
    variables = {"a": Real(bounds=(0, 1)), "b": Real(bounds=(0, 0.5)), "c": Real(bounds=(0, 1))}
    res = solve(Ramp(lambda v: math.log(0.5 - v), vars=variables), x0=[0.5, 0.5, 0.5])
    assert "just inside 'b' = 0.5;" in res.algorithm.findings["bound_errors"]


@pytest.mark.parametrize("budget", range(60, 75))
def test_no_completed_call_is_lost_or_over_the_budget(budget):
    res = solve(problem := Ramp(), ("n_eval", budget), x0=[[0.5, 0.01, 0.5], [0.5, 0, 1]])
    assert problem.completed == res.algorithm.evaluator.n_eval and problem.started <= budget
    assert res.X[:, 1].min() > 0


@pytest.mark.parametrize("seed", slow_except(range(6), 0))
def test_a_random_repair_that_only_sometimes_puts_a_design_on_the_bound(seed):
    algorithm = APG(12, repair=TwinnedByChance(twin=1))
    res = minimize(problem := Ramp(), algorithm, ("n_eval", 400), seed=seed)
    assert problem.completed == res.algorithm.evaluator.n_eval
    assert "bound_errors" in res.algorithm.findings
    assert (res.X[:, 0] == res.X[:, 1]).all() and 0 < res.X[:, 1].min() < 1e-3


class Inside(ValueError):
    pass


def raising(error, below):
    def fault(v):
        if v <= below:
            raise error

    return fault


@pytest.mark.parametrize(
    ("error", "below"), [(Inside(), 1e-4), (ZeroDivisionError(), 1e-4), (KeyError(), 0)]
)
def test_an_error_inside_or_of_another_kind_reaches_the_user(error, below):
    algorithm = APG(12)
    with pytest.raises(type(error)) as caught:
        minimize(Ramp(raising(error, below)), algorithm, seed=1, copy_algorithm=False)
    assert caught.value is error and "bound_errors" not in algorithm.findings


def test_an_error_that_does_not_come_again_is_not_blamed_on_the_bound():
    errors = [Inside()]

    def once(v):
        if v == 0 and errors:
            raise errors.pop()

    with pytest.raises(Inside):
        solve(Ramp(once))


def test_a_whole_number_has_no_value_just_inside():
    variables = {"a": Real(bounds=(0, 1)), "b": Integer(bounds=(0, 3)), "c": Real(bounds=(0, 1))}
    with pytest.raises(ValueError, match=r"domain|positive"):
        solve(Ramp(vars=variables))


def test_margins_last_through_checkpoints_and_picks():
    res = pickle.loads(pickle.dumps(solve(Ramp())))
    failures = res.problem.started - res.problem.completed
    front = Front(res)
    assert front.pick(limits=[0.33, None]).X[1] == front.zoom(None, None, 5).X[:, 1].min() == 1e-12
    assert front.n_eval and res.problem.started - res.problem.completed == failures


def test_a_pick_from_nsga2_finds_its_own_margins():
    design = Front(minimize(Ramp(), NSGA2(10), ("n_gen", 5), seed=1)).pick(limits=[0.5, None])
    assert design.X[1:].tolist() == [1e-12, 1] and design.F[1] == pytest.approx(0.5, abs=1e-6)


@given(st.lists(st.sampled_from(["inside", "harmless", "faulty"]), min_size=1, max_size=40))
def test_the_search_for_margins_finds_exactly_the_faulty_bounds(places):
    faulty, x = np.equal(places, "faulty"), 0.5 * np.equal(places, "inside")
    margins, calls = Margins.none(read_encoding(Problem(len(x), xl=0, xu=1))), []

    def works(design):
        calls.append(design)
        return design[faulty].all()

    if faulty.any():
        assert margins.widen(x, "ZeroDivisionError", works, lambda: True)
        np.testing.assert_array_equal(margins.inside(x) != x, faulty)
    assert len(calls) <= 1 + 2 * faulty.sum() * math.ceil(math.log2(len(x)))
