"""Given designs are used, the rest are filled in, and the input is left alone."""

import copy

import numpy as np
import pytest
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.evaluator import Evaluator
from pymoo.core.mixed import MixedVariableSampling
from pymoo.core.population import Population
from pymoo.core.sampling import Sampling
from pymoo.operators.sampling.lhs import LHS
from pymoo.operators.sampling.rnd import FloatRandomSampling
from pymoo.optimize import minimize
from workflow_support import (
    POP_SIZE,
    Bowls,
    Custom,
    assert_whole_front,
    bowls,
    front_error,
    solve,
    solve_on_a_surrogate,
)

from pymoo_apg import APG

FEW = np.array([[0.5, 0.25, 1.5], [-1.0, 2.0, 0.0], [1.0, 1.0, 1.75]])


class Upper(Sampling):
    def _do(self, problem, n_samples, random_state=None, **kwargs):
        assert problem.source == "finite"
        return random_state.uniform(1.5, 2, (n_samples, problem.n_var))


@pytest.mark.parametrize(
    ("sampling", "expected"),
    [
        (FEW, FEW),
        (FEW[0], FEW[:1]),
        (FEW.tolist(), FEW),
        (tuple(FEW[0]), FEW[:1]),
        (list(FEW), FEW),
        (FEW.astype(np.float32), FEW),
        (FEW.astype(object), FEW),
        (np.array([[0, 1, 2], [1, 1, 0]]), [[0, 1, 2], [1, 1, 0]]),
        (np.tile(FEW[0], (POP_SIZE, 1)), FEW[:1]),
        (Population.new(X=FEW), FEW),
        (Population.new(X=FEW)[1], FEW[1:2]),
        (list(Population.new(X=FEW)), FEW),
        (np.empty((0, 3)), FEW[:0]),
    ],
)
def test_given_designs_come_first_and_the_rest_are_filled_in(sampling, expected):
    problem = Bowls()
    assert_whole_front(solve(problem, settings={"sampling": sampling}).F)
    starts = problem.batches[0]
    np.testing.assert_array_equal(starts[: len(expected)], expected)
    assert len(np.unique(starts, axis=0)) == POP_SIZE


@pytest.mark.parametrize("keyword", ["x0", "sampling"])
def test_designs_passed_to_minimize_are_used(keyword):
    problem = Bowls()
    solve(problem, ("n_gen", 1), settings={"sampling": FEW[0]}, **{keyword: FEW[1]})
    np.testing.assert_array_equal(problem.batches[0][0], FEW[1])


def test_x0_and_sampling_together_are_refused():
    with pytest.raises(TypeError, match="either x0 or sampling"):
        solve(Bowls(), x0=FEW[0], sampling=FEW)


def test_a_flat_array_for_one_variable_is_a_list_of_designs():
    problem = Bowls(n_var=1)
    solve(problem, ("n_gen", 1), sampling=[0.25, 0.75])
    np.testing.assert_array_equal(problem.batches[0][:2], [[0.25], [0.75]])


def test_a_result_of_nsga2_is_polished_and_left_unchanged():
    rough = minimize(Bowls(), NSGA2(pop_size=30), ("n_gen", 5), seed=1)
    before = copy.deepcopy(rough.pop)
    res = solve(Bowls(), sampling=rough.pop)
    assert_whole_front(res.F)
    for key in ("X", "F", "rank"):
        np.testing.assert_array_equal(rough.pop.get(key), before.get(key))


def test_given_designs_come_first_on_a_surrogate_too():
    solve_on_a_surrogate(problem := Bowls(), sampling=FEW)
    np.testing.assert_array_equal(problem.seen[: len(FEW)], FEW)
    assert len(np.unique(problem.seen, axis=0)) == 40


def test_a_surrogate_polishes_a_result_of_nsga2_without_paying_for_it_again():
    rough = minimize(Bowls(), NSGA2(pop_size=30), ("n_gen", 2), seed=1)
    res = solve_on_a_surrogate(problem := Bowls(), sampling=rough.pop)
    again = (problem.seen[:, None] == rough.pop.get("X")).all(axis=2).any(axis=0)
    assert again.sum() <= 4 and len(problem.seen) <= 40
    assert front_error(res.F) < front_error(rough.F) / 2


def test_old_values_in_a_population_are_not_trusted():
    stale = Population.new(X=FEW, F=np.full((3, 2), -9.0))
    stale.apply(lambda member: member.evaluated.update("FGH"))
    assert_whole_front(solve(Bowls(), sampling=stale).F)


def evaluated(problem, count=30):
    X = np.random.default_rng(0).uniform(-1, 2, (count, 3))
    return Evaluator().eval(problem, Population.new(X=X))


def weighed(X):
    X = np.array(X, dtype=float)
    return {"F": bowls(X), "mass": X.sum(axis=1)}


def test_an_evaluated_population_is_checked_in_a_few_places_and_not_paid_for_again():
    problem, pop = Bowls(), evaluated(Bowls())
    res = solve(problem, ("n_eval", 10), sampling=pop)
    again = (problem.seen[:, None] == pop.get("X")).all(axis=2).any(axis=0)
    assert 2 <= again.sum() <= 4
    assert (res.F[:, None] <= pop.get("F")).all(axis=2).any(axis=0).all()
    assert "came with them in sampling" in res.message
    assert_whole_front(solve(Bowls(), sampling=pop).F)


@pytest.mark.parametrize("before", [weighed, bowls])
def test_an_evaluated_population_keeps_its_other_outputs_or_gets_them(before):
    res = solve(Custom(weighed), ("n_eval", 5), sampling=evaluated(Custom(before), 200))
    assert (len(res.X) > 5) == (before is weighed)
    np.testing.assert_array_equal(res.opt.get("mass"), res.X.sum(axis=1))


@pytest.mark.parametrize(
    ("before", "options"),
    [
        (Custom(lambda X: bowls(X) - 1e-6), {}),
        (Custom(lambda X: np.where(X[:, :1] > 1.5, -1.0, bowls(X))), {}),
        (Custom(lambda X: bowls(X)[:, 0], n_obj=1), {}),
        (Bowls(), {"evaluator": Evaluator(skip_already_evaluated=False)}),
    ],
)
def test_a_population_of_another_problem_is_evaluated_afresh(before, options):
    problem, pop = Bowls(), evaluated(before)
    res = solve(problem, ("n_eval", 30), sampling=pop, **options)
    np.testing.assert_array_equal(np.sort(problem.seen, axis=0), np.sort(pop.get("X"), axis=0))
    np.testing.assert_allclose(res.F, bowls(res.X), atol=1e-12)


def test_apgs_result_can_start_nsga2():
    res = minimize(Bowls(), NSGA2(POP_SIZE, sampling=solve(Bowls()).pop), ("n_gen", 1), seed=1)
    assert_whole_front(res.F)


def test_a_design_in_a_basin_that_no_sample_finds_leads_to_its_front():
    def outputs(X):
        g = 1 - 0.5 * np.exp(-(((X[:, 1:] - 0.3) / 1e-3) ** 2).sum(axis=1))
        return [X[:, 0], g * (2 - X[:, 0])]

    problem = Custom(outputs, n_var=4, xl=0, xu=1)
    assert solve(problem).F[:, 1].min() > 0.99
    res = solve(problem, x0=[0.5, 0.3005, 0.2995, 0.3])
    np.testing.assert_allclose(res.F[:, 1], 0.5 * (2 - res.F[:, 0]), atol=1e-3)
    assert "steps" not in res.algorithm.findings
    assert np.ptp(res.F[:, 0]) > 0.99


def test_rows_outside_the_box_are_clipped_with_a_warning():
    problem, sampling = Bowls(), np.array([[5.0, 0, -7], [0, 0, 0]])
    with pytest.warns(UserWarning, match="1 of the 2 designs in sampling lay outside"):
        solve(problem, ("n_gen", 1), sampling=sampling)
    np.testing.assert_array_equal(problem.batches[0][0], [2, 0, -1])
    assert sampling[0, 0] == 5


@pytest.mark.parametrize(
    ("sampling", "message"),
    [
        (np.zeros((4, 2)), r"n_var = 3 variables, but its shape is \(4, 2\)"),
        (np.zeros(6), "n_var = 3"),
        (np.zeros((1, 3, 3)), "n_var = 3"),
        ([[0, 0, 0], [0, np.nan, 0]], "Row 1 of sampling has a NaN"),
        ([[0, 0, 0], [0, 0]], "must be a pymoo Sampling"),
        ("lhs", "must be a pymoo Sampling"),
        (LHS, "must be a pymoo Sampling"),
    ],
)
def test_a_bad_sampling_is_refused(sampling, message):
    with pytest.raises(ValueError, match=message):
        solve(Bowls(), sampling=sampling)


@pytest.mark.parametrize("bounds", [{}, {"xl": None, "xu": None}, {"xl": -1, "xu": np.inf}])
@pytest.mark.parametrize(
    "sampling", [LHS(), FloatRandomSampling(), MixedVariableSampling(), Upper()]
)
def test_a_sampling_object_draws_the_starts_whatever_the_bounds(sampling, bounds):
    problem = Bowls(**bounds)
    assert_whole_front(solve(problem, sampling=sampling).F)
    assert (problem.batches[0].min() >= 1.5) == isinstance(sampling, Upper)


@pytest.mark.parametrize("make", [APG.paper, lambda *a, **k: APG(*a, spread=False, **k)])
def test_independent_starts_keep_their_rows_even_if_repeated_or_many(make):
    starts = np.array([0.1, 0.9, 0.1, 0.5, 0.3, 0.7])[:, None] + [0.01, 0, -0.01]
    res = minimize(Bowls("problem"), make(4, sampling=starts), seed=1)
    np.testing.assert_allclose(res.pop.get("F"), bowls(starts), atol=0.01)
    assert len(res.F) == 4


@pytest.mark.parametrize("nothing", [[], Population()], ids=["list", "population"])
def test_an_empty_selection_of_designs_is_filled_in(nothing):
    given, plain = (solve(Bowls(), ("n_gen", 1), sampling=one) for one in (nothing, None))
    np.testing.assert_array_equal(given.X, plain.X)


def test_a_sampling_gets_the_algorithm_if_it_takes_it():
    class Seeded(Sampling):
        def _do(self, problem, n_samples, **kwargs):
            return np.full((n_samples, 3), kwargs["algorithm"].seed / 10)

    class Narrow(Sampling):
        def _do(self, problem, n_samples, random_state=None):
            return np.full((n_samples, 3), 0.7)

    def function(problem, n_samples, random_state):
        return np.full((n_samples, 3), 0.7)

    for sampling in (Seeded(), Narrow(), function):
        assert (APG(5, sampling=sampling).setup(Bowls(), seed=7).ask().get("X") == 0.7).all()
