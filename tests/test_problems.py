"""The paper's five problems: values, gradients and fronts."""

import math
import pickle
import warnings

import numpy as np
import pytest

from pymoo_apg.problems import PNL1, PNL2, PNL3, PNL4, PNL5

PROBLEMS = {
    "pnl1": PNL1(),
    "pnl2": PNL2(),
    "pnl3": PNL3(),
    "pnl4": PNL4(),
    "pnl4_unit_box": PNL4(upper=1),
    "pnl5": PNL5(),
}
every_problem = pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)


def random_designs(problem, n):
    return np.random.default_rng(0).uniform(problem.xl, problem.xu, (n, problem.n_var))


@pytest.mark.parametrize(
    ("problem", "x", "expected"),
    [
        (PNL1(), [-1], [1, 9]),
        (PNL2(), [2], [(math.e**2 + math.e**-2) / 2, 4 - 24 + 35]),
        (PNL3(), [0.5, 2], [0.5, 6]),
        (PNL4(), [4, 15, 0, 0, 0, 0, 0, 0, 0, 0], [4, 16 * (1 - 1 / 2)]),
        (PNL5(), [0.5, 0.6], [0.5, 1.2 / 0.5]),
        (PNL5(), [1, 0.204], [1, 2 - math.exp(-1) - 0.8 * math.exp(-(0.99**2))]),
    ],
)
def test_values_follow_table_1(problem, x, expected):
    np.testing.assert_allclose(problem.evaluate(np.array(x, dtype=float)), expected)


def test_boxes_follow_table_1():
    boxes = {name: (list(p.xl), list(p.xu)) for name, p in PROBLEMS.items()}
    assert boxes == {
        "pnl1": ([-4], [4]),
        "pnl2": ([0], [5]),
        "pnl3": ([0.1, 0], [1, 5]),
        "pnl4": ([0] * 10, [15] * 10),
        "pnl4_unit_box": ([0] * 10, [1] * 10),
        "pnl5": ([0.1, 0], [1, 1]),
    }


@every_problem
def test_gradients_match_central_differences(problem):
    # Random designs all but miss PNL5's narrow valley, so add some beside the Pareto set.
    X = np.vstack([random_designs(problem, 50), problem.pareto_set(10) + 0.002])
    h = 1e-6
    columns = [
        (problem.evaluate(X + step) - problem.evaluate(X - step)) / (2 * h)
        for step in h * np.eye(problem.n_var)
    ]
    dF = problem.evaluate(X, return_values_of=["dF"])
    np.testing.assert_allclose(dF, np.stack(columns, axis=2), rtol=1e-5, atol=1e-7)


@every_problem
def test_the_gradient_is_computed_only_on_request(problem):
    assert "dF" not in problem.evaluate(random_designs(problem, 2), return_as_dictionary=True)


@pytest.mark.parametrize("zero", [0.0, -0.0])
def test_the_singular_gradient_is_infinite_and_silent(zero):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        F, dF = PNL4().evaluate(np.full(10, zero), return_values_of=["F", "dF"])
    assert F.tolist() == [0, 1]
    assert dF[1].tolist() == [-np.inf] + [1] * 9


@every_problem
def test_the_front_is_the_image_of_the_set(problem):
    X = problem.pareto_set(40)
    assert X.shape == (40, problem.n_var)
    assert ((problem.xl <= X) & (problem.xu >= X)).all()
    np.testing.assert_allclose(problem.evaluate(X), problem.pareto_front(40))


@every_problem
def test_no_design_beats_the_front_and_the_front_covers_them_all(problem):
    near = problem.pareto_set(2000)
    near += np.random.default_rng(1).normal(size=near.shape) * 1e-3
    X = np.vstack([random_designs(problem, 2000), near]).clip(problem.xl, problem.xu)
    F, front = problem.evaluate(X), problem.pareto_front(20_000)
    assert (F.min(axis=0) >= front.min(axis=0) - 1e-12).all()
    # The front falls, so at any f1 it lies above its next sample to the right.
    right = np.searchsorted(front[:, 0], F[:, 0]).clip(max=len(front) - 1)
    assert (F[:, 1] >= front[right, 1] - 1e-12).all()


@every_problem
def test_the_front_is_evenly_spaced(problem):
    front = problem.pareto_front(500)
    gaps = np.linalg.norm(np.diff(front, axis=0) / np.ptp(front, axis=0), axis=1)
    assert gaps.max() / gaps.min() < 1.001


def test_the_printed_box_extends_the_front_of_pnl4():
    f1, f2 = PNL4().pareto_front().T
    assert (f1[0], f1[-1]) == (0, 15)
    np.testing.assert_allclose(f2, np.where(f1 <= 4, 1 - np.sqrt(f1), -f1 / 4), atol=1e-12)


def test_the_set_of_pnl5_is_the_floor_of_the_narrow_valley():
    F, dF = PNL5().evaluate(PNL5().pareto_set(5), return_values_of=["F", "dF"])
    np.testing.assert_allclose(F[:, 0] * F[:, 1], 0.7057, atol=5e-5)
    np.testing.assert_allclose(dF[:, 1, 1], 0, atol=1e-9)


def test_each_call_gets_the_size_it_asks_for():
    problem = PNL1()
    for method in (problem.pareto_front, problem.pareto_set):
        assert [len(method()), len(method(7)), len(method(n_pareto_points=9))] == [100, 7, 9]


@every_problem
def test_problems_survive_pickling(problem):
    copy = pickle.loads(pickle.dumps(problem))
    np.testing.assert_array_equal(copy.pareto_front(5), problem.pareto_front(5))


@pytest.mark.parametrize("bad", [0, -1, np.inf, np.nan, "1"])
def test_bad_settings_are_named(bad):
    with pytest.raises(ValueError, match="upper must be a positive"):
        PNL4(upper=bad)
    with pytest.raises(ValueError, match="n_pareto_points must be a whole number"):
        PNL1().pareto_front(bad)
