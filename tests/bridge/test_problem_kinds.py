"""Problems as people write them."""

import copy
import pickle
import threading

import numpy as np
import pytest
from pymoo.core.problem import ElementwiseProblem, Problem
from pymoo.core.variable import Real
from pymoo.problems.functional import FunctionalProblem
from tiers import slow
from workflow_support import (
    POP_SIZE,
    SOURCES,
    Bowls,
    Custom,
    ElementwiseBowls,
    assert_same_run,
    assert_whole_front,
    bowl_slopes,
    bowls,
    front_error,
    opaque,
    solve,
)

from pymoo_apg import APG

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

METHODS = {"default": APG, "independent": lambda n: APG(n, spread=False), "paper": APG.paper}


class Pointwise(ElementwiseProblem):
    def __init__(self, outputs, **options):
        super().__init__(n_obj=2, **options or {"n_var": 3, "xl": -1, "xu": 2})
        self.outputs = outputs

    def _evaluate(self, x, out, *args, **kwargs):
        out.update(self.outputs(x))


def scribbling(X):
    F = bowls(X)
    X[:] = 0.0
    return F


@pytest.mark.parametrize(
    "problem",
    [
        Custom(bowls),
        Custom(lambda X: list(bowls(X).T)),
        Custom(lambda X: np.column_stack([np.mean(X**2, axis=1), np.mean((X - 1) ** 2, axis=1)])),
        Custom(lambda X: np.array([bowls(x) for x in X])),
        Custom(scribbling),
        Custom(bowls, xl=-1, xu=2),
        Custom(bowls, xl=np.array([-1, -1, -1]), xu=[2, 2, 2]),
        Custom(bowls, n_var=1),
        Custom(bowls, vtype=float),
        Custom(bowls, vtype=np.double, requires_kwargs=True),
        Pointwise(lambda x: {"F": bowls(x)}),
        Pointwise(lambda x: {"F": tuple(bowls(x))}),
        Pointwise(lambda x: {"F": np.column_stack(list(bowls(x)))}),
        Pointwise(lambda x: {"F": [sum(v**2 for v in x) / 3, np.dot(x - 1, x - 1) / 3]}),
        Pointwise(lambda x: {"F": bowls(x).tolist(), "dF": bowl_slopes(x).tolist()}),
        FunctionalProblem(3, [lambda x: bowls(x)[0], lambda x: bowls(x)[1]], xl=-1, xu=2),
    ],
)
def test_each_way_of_writing_a_problem_works(problem):
    res = solve(problem)
    assert res.success
    assert_whole_front(res.F)
    np.testing.assert_allclose(res.F, bowls(res.X), atol=1e-12)


@pytest.mark.parametrize(
    "problem",
    [
        Custom(lambda X: {"F": bowls(X), "G": X[:, 0] - 0.5}, n_var=1, n_constr=1),
        Pointwise(lambda x: {"F": bowls(x), "G": x[0] - 0.5}, n_var=1, xl=0, xu=1, n_ieq_constr=1),
        FunctionalProblem(
            1, [lambda x: x[0] ** 2, lambda x: (x[0] - 1) ** 2], [lambda x: x[0] - 0.5], xl=0, xu=1
        ),
    ],
)
def test_each_way_of_writing_a_constraint_works(problem):
    res = solve(problem)
    assert res.G.shape == res.CV.shape == (POP_SIZE, 1)
    assert not res.CV.any()
    assert res.X.max() == pytest.approx(0.5, abs=1e-4)


def test_one_objective_gives_one_design_as_pymoo_does():
    res = solve(Custom(lambda X: bowls(X)[:, 1], n_obj=1))
    assert res.F.shape == (1,)
    np.testing.assert_allclose(res.X, np.ones(3), atol=1e-3)


@pytest.mark.parametrize("source", SOURCES)
def test_fixed_variables_stay_fixed(source):
    problem = Bowls(source, xl=np.array([-1, 0.3, -1]), xu=np.array([2, 0.3, 2]))
    res = solve(problem)
    assert res.algorithm.gradient_source == source
    assert all((X[:, 1] == 0.3).all() for X in [res.X, *problem.batches])
    assert_whole_front(bowls(res.X[:, ::2]))


@pytest.mark.parametrize("termination", [None, ("n_eval", 200)])
@pytest.mark.parametrize("method", METHODS)
def test_a_problem_with_every_variable_fixed_gives_its_one_point(method, termination):
    algorithm = METHODS[method](5).setup(Bowls(xl=0.5, xu=0.5), termination=termination, seed=1)
    np.testing.assert_array_equal(algorithm.run().X, [[0.5] * 3])


@pytest.mark.parametrize(
    ("xl", "xu", "low", "high"),
    [
        (None, None, -5, 5),
        (-np.inf, np.inf, -5, 5),
        (-1e20, 1e20, -5, 5),
        (-1, None, -1, 9),
        (None, 2, -8, 2),
        (-100, np.inf, -100, 0),
        (np.array([-1, -np.inf, np.nan]), np.array([np.inf, 2, np.nan]), [-1, -8, -5], [9, 2, 5]),
    ],
)
def test_open_bounds_work_and_start_in_the_documented_range(xl, xu, low, high):
    problem = Bowls(xl=xl, xu=xu)
    assert_whole_front(solve(problem).F)
    place = (problem.batches[0] - low) / np.subtract(high, low)
    assert (np.arange(POP_SIZE) == np.sort((place * POP_SIZE).astype(int), axis=0).T).all()


@pytest.mark.parametrize("x0", [[0, 0, 0], [1e-9, 0, 1e-12], [1e4, -1e4, 3e3], [50, 1e-6, 0.5]])
@pytest.mark.parametrize("source", ["problem", "finite"])
def test_without_bounds_the_front_is_found_from_a_design_of_any_size(x0, source):
    res = solve(Bowls(source, xl=None, xu=None), x0=x0)
    assert res.success
    assert_whole_front(res.F)


@pytest.mark.parametrize("size", [1e-9, 1e6])
def test_without_bounds_a_given_design_sets_the_scale(size):
    problem = Custom(opaque(lambda X: bowls(X / size)), xl=None, xu=None)
    assert_whole_front(solve(problem, x0=np.full(3, 0.7 * size)).F)


def test_an_objective_that_falls_for_ever_is_no_success():
    res = solve(Custom(lambda X: [X[:, 0] + X[:, 1], X[:, 0] - X[:, 1]], xl=None, xu=None))
    assert not res.success
    assert "bound the variables" in res.message


@pytest.mark.parametrize(
    ("problem", "error", "message"),
    [
        (Bowls(xl=np.array([0, 3, 0])), ValueError, r"x\[1\] has xl = 3.0 above xu = 2.0"),
        (Bowls(xl=np.zeros(2)), ValueError, "xl must have n_var = 3 entries"),
        (Problem(n_obj=2), ValueError, "must state its n_var"),
        (Bowls, TypeError, "an instance of pymoo's Problem"),
    ],
)
def test_a_problem_that_makes_no_sense_is_refused(problem, error, message):
    with pytest.raises(error, match=message):
        solve(problem)


def holed(failure, where, source):
    def outputs(X):
        X = np.array(X, dtype=float)
        F = np.where(where(X)[:, None], failure, bowls(X))
        return {"F": F, "dF": bowl_slopes(X)} if source == "problem" else F

    return Custom(outputs)


@pytest.mark.parametrize(
    "failure", [np.nan, slow(np.inf), slow(-np.inf), slow(1e4), 1e10, slow(np.finfo(float).max)]
)
@pytest.mark.parametrize("source", ["problem", "finite"])
def test_a_region_without_values_is_avoided_and_the_rest_is_found(failure, source):
    res = solve(holed(failure, lambda X: X.mean(axis=1) > 0.6, source))
    assert len(res.F) == POP_SIZE
    assert front_error(res.F[:-1]) < 2e-3
    assert res.X[0].mean() < 0.05
    assert 0.55 < res.X[-1].mean() <= 0.6


@pytest.mark.parametrize("failure", [np.nan, 1e10])
def test_a_region_without_values_may_be_most_of_the_box(failure):
    problem = holed(failure, lambda X: np.ptp(X, axis=1) > 1, "finite")
    assert_whole_front(solve(problem, pop_size=40).F, count=40)


@pytest.mark.parametrize("failure", [np.nan, 1e10])
def test_a_probe_that_falls_off_the_edge_is_taken_on_the_other_side(failure):
    problem = holed(failure, lambda X: X[:, 0] > 1.5, "finite")
    starts = np.vstack([[1.5, 1.8, 1.9], np.random.default_rng(0).uniform(-1, 1.4, (9, 3))])
    res = solve(problem, settings={"spread": False, "pop_size": 10}, sampling=starts)
    assert front_error(res.pop.get("F")[:1]) < 1e-3


def test_the_stand_in_for_nan_counts_as_a_failure():
    problem = holed(np.nan, lambda X: X.mean(axis=1) > 0.6, "finite")
    plain = solve(problem)
    problem.replace_nan_values_by = -7.0
    assert_same_run(solve(problem), plain)


def test_a_constraint_without_a_value_is_not_met():
    def outputs(X):
        return {"F": bowls(X), "G": np.where(X.mean(axis=1) > 0.6, np.nan, -1.0)}

    assert 0.55 < solve(Custom(opaque(outputs), n_ieq_constr=1)).X.mean(axis=1).max() <= 0.6


@pytest.mark.parametrize("termination", [None, ("n_eval", 5)])
@pytest.mark.parametrize(
    "problem",
    [Custom(lambda X: bowls(X) * np.nan), Custom(bowls, n_ieq_constr=1), Custom(lambda X: {})],
)
def test_no_finite_start_is_an_error(problem, termination):
    with pytest.raises(ValueError, match=r"None of the \d+ starts has finite values"):
        solve(problem, termination)


def test_a_penalty_at_every_start_is_no_success():
    res = solve(Custom(lambda X: np.full((len(X), 2), 1e10)))
    assert not res.success
    assert "if they are a penalty" in res.message


def test_no_feasible_point_gives_none_or_the_nearest_miss():
    problem = Custom(lambda X: {"F": bowls(X), "G": 3 - X[:, 0]}, n_ieq_constr=1)
    res = solve(problem)
    assert (res.X, res.success) == (None, False)
    assert "no feasible point" in res.message
    assert pytest.approx(1, abs=1e-3) == solve(problem, return_least_infeasible=True).CV


class Outage(Exception):
    pass


@pytest.mark.parametrize("error", [Outage("licence"), KeyboardInterrupt()])
@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("kind", [Bowls, ElementwiseBowls])
def test_an_exception_arrives_unchanged_and_the_run_resumes(kind, source, error):
    faults = []

    class Fragile(kind):
        def _evaluate(self, *args, **kwargs):
            if faults:
                raise faults.pop()
            super()._evaluate(*args, **kwargs)

    algorithm = APG(POP_SIZE).setup(Fragile(source), seed=1)
    for generation in (1, 2, 5, 8):
        while algorithm.n_gen < generation:
            algorithm.next()
        faults.append(error)
        with pytest.raises(type(error)) as caught:
            algorithm.run()
        assert caught.value is error
        so_far = algorithm.result()
        assert not so_far.success
        assert (so_far.F is None) == (generation == 1)
    assert_same_run(algorithm.run(), solve(kind(source)))


@pytest.mark.parametrize("error", [TypeError("mine"), Outage("mine")])
@pytest.mark.parametrize("call", [1, 2, 3, 4, 9])
@pytest.mark.filterwarnings("ignore:The problem raised")
def test_a_lasting_fault_is_not_lost_in_a_trace(error, call):
    calls = []

    def outputs(X):
        calls.append(len(X))
        if len(calls) >= call:
            raise error
        return [(X**2).mean(1), ((X - 1) ** 2).mean(1)]

    with pytest.raises(type(error)) as caught:
        solve(Custom(outputs))
    assert caught.value is error


@pytest.mark.parametrize("source", SOURCES)
def test_a_problem_that_cannot_be_copied_works_even_with_history(source):
    problem = Bowls(source)
    problem.lock = threading.Lock()
    with pytest.raises(TypeError):
        copy.deepcopy(problem)
    res = solve(problem, save_history=True)
    assert_whole_front(res.F)
    assert res.history[0].problem is res.problem is problem


def test_real_variables_in_a_dict_work():
    variables = {"b": Real(bounds=(-1, 2)), "a": Real(bounds=(-5, None)), "c": Real()}
    problem = Pointwise(lambda x: {"F": bowls(np.array([x["a"], x["b"], x["c"]]))}, vars=variables)
    res = solve(problem)
    assert_whole_front(res.F)
    np.testing.assert_allclose(res.F, bowls(np.array([[x[k] for k in "abc"] for x in res.X])))
    for sampling in (res.X, res.X[0], list(res.X)):
        first = APG(sampling=sampling).setup(problem).ask()[0].X
        assert first == res.X[0]
    checked = APG(sampling=res.pop).setup(problem).ask()  # the front's ends and middle, last first
    assert [member.X for member in checked[[0, -1]]] == [res.X[-1], res.X[0]]


@pytest.mark.parametrize("termination", [None, ("n_eval", 7), ("n_eval", 100), ("n_eval", 2500)])
@pytest.mark.parametrize("source", SOURCES)
def test_other_outputs_come_with_the_points_at_every_generation(source, termination):
    class Weighed(Bowls):
        def _evaluate(self, X, out, *args, **kwargs):
            super()._evaluate(X, out)
            out["mass"], out["shape"] = X.sum(axis=1), 2 * X

    def look(algorithm):
        X, mass, shape = algorithm.opt.get("X", "mass", "shape")
        np.testing.assert_allclose(mass, X.sum(axis=1), atol=1e-12)
        np.testing.assert_array_equal(shape, 2 * X)

    look(solve(Weighed(source), termination, callback=look))


@pytest.mark.parametrize("method", METHODS)
def test_other_outputs_may_be_text_and_win_a_name_that_apg_uses(method):
    problem = Pointwise(lambda x: {"F": bowls(x), "weights": x / 2, "label": "ok"})
    res = METHODS[method](5).setup(problem, seed=1).run()
    np.testing.assert_array_equal(res.pop.get("weights"), res.pop.get("X") / 2)
    assert set(res.opt.get("label")) == {"ok"}


def test_a_problem_may_report_the_design_that_it_really_used():
    res = solve(Custom(opaque(lambda X: {"F": bowls(X.clip(0, 0.8)), "X": X.clip(0, 0.8)})))
    np.testing.assert_array_equal(res.F, bowls(res.X))


def with_field(X):
    return {"F": bowls(X), "dF": bowl_slopes(X), "field": np.tile(X, 100)}


def test_other_outputs_do_not_pile_up():
    algorithm = solve(Custom(with_field), ("n_eval", 12_000)).algorithm
    all_fields = 12_000 * 300 * 8
    assert len(pickle.dumps(algorithm)) < all_fields / 4


def test_huge_bounds_count_for_a_variable_that_is_huge_throughout():
    problem = Custom(opaque(lambda X: bowls(X / 1e21)), xl=1e19, xu=5e20)
    X = solve(problem).X
    assert X.min() == 1e19 and X.max() == 5e20
