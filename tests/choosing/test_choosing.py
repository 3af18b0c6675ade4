"""`Front.pick` and `Front.zoom` find the design that was asked for, at a stated cost."""

import pickle
import re
from functools import cache

import numpy as np
import pytest
from choosing_support import Formula, Mixed, bowls
from hypothesis import given, settings
from hypothesis import strategies as st
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.mixed import MixedVariableGA
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.repair import Repair
from pymoo.core.result import Result
from pymoo.operators.crossover.ox import OrderCrossover
from pymoo.operators.mutation.inversion import InversionMutation
from pymoo.operators.sampling.rnd import PermutationRandomSampling
from pymoo.operators.survival.rank_and_crowding import RankAndCrowding
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from tiers import slow, slow_except

from pymoo_apg import APG, Front
from pymoo_apg.problems import PNL1

FEW_DOZEN = 48


@cache
def solved(name, count=10):
    return minimize(PNL1() if name == "pnl1" else get_problem(name), APG(count), seed=1)


def result_at(problem, X):
    """A result with just these designs, of an algorithm that keeps no rule."""
    res = Result()
    res.algorithm = NSGA2()
    res.problem, res.opt = problem, Population.new(X=np.array(X))
    res.algorithm.evaluator.eval(problem, res.opt)
    return res


def offered(error):
    listed = re.findall(r"limits=\[(.*?)\]", str(error.value))[-1]
    return [None if value == "None" else float(value) for value in listed.split(", ")]


def zdt3(f1):
    return 1 - np.sqrt(f1) - f1 * np.sin(10 * np.pi * f1)


@settings(max_examples=15)
@given(st.floats(0.02, 0.98))
def test_weights_balance_the_scaled_objectives(share):
    front = Front(solved("pnl1"))
    design = front.pick(weights=[share, 1 - share])
    first, second = [share, 1 - share] * (design.F - front.F.min(0)) / np.ptp(front.F, axis=0)
    assert first == pytest.approx(second, abs=1e-8) and 0 < design.X[0] < 2
    assert front.n_eval <= FEW_DOZEN


@settings(max_examples=15)
@given(st.floats(0.01, 0.99))
def test_a_limit_is_used_up_and_never_exceeded(limit):
    front = Front(solved("zdt1"))
    design = front.pick(limits=[limit, None])
    assert limit - 1e-7 < design.F[0] <= limit
    assert design.F[1] == pytest.approx(1 - np.sqrt(limit), abs=1e-6)
    weights = design.get("weights")
    assert weights[0] / weights[1] == pytest.approx(0.5 / np.sqrt(limit), rel=1e-3)
    assert front.n_eval <= FEW_DOZEN


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        (None, [3**-0.5] * 3),
        ([0.6, None, None], [0.6, 0.32**0.5, 0.32**0.5]),
        ([0.3, 0.4, None], [0.3, 0.4, 0.75**0.5]),
        ([0.4, 0.9, 0.9], [0.4, 0.42**0.5, 0.42**0.5]),
    ],
)
def test_three_objectives(limits, expected):
    design = Front(solved("dtlz2", 20)).pick(limits=limits)
    np.testing.assert_allclose(design.F, expected, atol=1e-4)


@pytest.mark.parametrize("limit", [0.15, 0.19, 0.35, 0.62])
def test_a_pick_finds_the_right_piece(limit):
    design = Front(solved("zdt3", 20)).pick(limits=[limit, None])
    assert design.F[1] == pytest.approx(zdt3(np.linspace(0, limit, 100_001)).min(), abs=1e-6)


def test_a_pick_inherits_the_curvature_of_the_run():
    res = solved("welded_beam")
    warm, cold = Front(res), Front(result_at(res.problem, res.X))
    cold.pick(weights=[1, 2])  # which finds the gradients
    paid = cold.n_eval
    np.testing.assert_allclose(warm.pick().F, cold.pick().F, rtol=1e-6)
    assert warm.n_eval < cold.n_eval - paid


def test_a_pick_polishes_the_result_of_nsga2_and_leaves_it_as_it_was():
    problem = Formula(G=lambda X: 0.6 - X[:, 2])
    res = minimize(problem, NSGA2(20), ("n_gen", 5), seed=1)
    before, paid = pickle.dumps((res.opt, res.X, res.algorithm.evaluator)), len(problem.seen)
    front = Front(res)
    design = front.pick(limits=[0.34, None])
    np.testing.assert_allclose(design.X, [0.5, 0.5, 0.6], atol=1e-4)
    assert design.feas and any((x == design.X).all() for x in problem.seen)
    assert front.n_eval == len(problem.seen) - paid
    design.X[:] = front.pick(budget=0).X[:] = front.zoom(None, None, 5).opt[0].X[:] = 0
    assert pickle.dumps((res.opt, res.X, res.algorithm.evaluator)) == before
    np.testing.assert_array_equal(front.X, res.X)


def test_an_objective_without_weight_is_still_polished():
    problem = Formula(2, F=lambda X: np.c_[X[:, 0], 1 - X[:, 0] + (X[:, 1] - 0.5) ** 2])
    design = Front(result_at(problem, [[0.1, 0.7], [0.9, 0.6]])).pick(weights=[1, 0])
    np.testing.assert_allclose(design.F, [0, 1], atol=1e-4)


@pytest.mark.parametrize("budget", slow_except([0, 1, 7, 30, 45, 90], 0, 1, 7, 30))
@pytest.mark.parametrize("algorithm", [APG(10, surrogate=False), NSGA2(10)], ids=["apg", "nsga2"])
def test_any_budget_is_kept_and_gives_evaluated_feasible_designs(algorithm, budget):
    problem = Formula(G=lambda X: 0.6 - X[:, 2])
    res = minimize(problem, algorithm, ("n_eval", 200), seed=1)
    for choose in (
        lambda front: [front.pick(limits=[0.6, None], budget=budget)],
        lambda front: front.zoom([0.1, None], [0.6, None], 20, budget=budget).opt,
    ):
        front, paid = Front(res), len(problem.seen)
        designs = choose(front)
        assert front.n_eval == len(problem.seen) - paid <= budget
        for design in designs:
            assert design.feas and design.F[0] <= 0.6
            assert any((x == design.X).all() for x in (problem.seen if budget else res.X))
            np.testing.assert_array_equal(design.F, bowls(design.X[None])[0])


@pytest.mark.parametrize("budget", [0, None])
@pytest.mark.parametrize("limits", [[0.1, 0.1], [-1, None]])
def test_limits_out_of_reach_offer_some_that_can_be_met(limits, budget):
    front = Front(solved("pnl1"))
    with pytest.raises(ValueError, match="limits") as error:
        front.pick(limits=limits, budget=budget)
    nearest = offered(error)
    assert front.pick(limits=nearest, budget=budget).F[0] <= nearest[0]
    if budget is None:
        assert nearest == pytest.approx([0, None] if None in limits else [1, 1], abs=1e-3)


def test_limits_that_only_a_new_design_meets():
    front = Front(result_at(PNL1(), [[0.0], [2.0]]))
    assert pytest.approx(1, abs=1e-4) == front.pick(limits=[1.01, 1.01]).X


def test_zoom_fills_the_window_evenly_and_can_be_chosen_from():
    front = Front(solved("zdt1"))
    part = front.zoom([0.2, None], [0.21, None], 30)
    f1, f2 = part.F.T
    assert len(part) == 30 and 0.2 <= f1[0] < 0.2001 and 0.2099 < f1[-1] <= 0.21
    assert np.diff(f1).max() < 1.3 * np.diff(f1).min()
    np.testing.assert_allclose(f2, 1 - np.sqrt(f1), atol=1e-6)
    weights = part.opt.get("weights")
    np.testing.assert_allclose(weights[:, 0] / weights[:, 1], 0.5 / np.sqrt(f1), rtol=1e-2)
    assert part.pick(weights=[1, 0]).F[0] == pytest.approx(0.2, abs=1e-6)
    assert part.zoom([0.209, None], None, 5).F[:, 0].max() <= 0.21
    assert part.n_eval == front.n_eval > 0 and len(front) == 10


def test_zoom_shows_nothing_that_is_dominated_from_outside():
    front = Front(solved("zdt3", 20))
    f1, f2 = front.zoom([0.1, None], [0.45, None], 20).F.T
    assert len(f1) == 20 and f1.min() == pytest.approx(0.18223, abs=1e-4) and f1.max() > 0.449
    assert all(
        b < zdt3(np.linspace(0, a, 10_000)).min() + 1e-5 for a, b in zip(f1, f2, strict=True)
    )
    paid = front.n_eval
    with pytest.raises(ValueError, match=r"nearest known point has F = \[0.083"):
        front.zoom([0.1, None], [0.15, None])
    assert front.n_eval - paid <= FEW_DOZEN


def test_zoom_in_three_objectives():
    F = Front(solved("dtlz2", 20)).zoom([0.5, 0.5, None], [0.65, None, 0.65], 12).F
    assert len(F) == 12 and F[:, :2].min() >= 0.5 and F[:, [0, 2]].max() <= 0.65
    np.testing.assert_allclose(np.linalg.norm(F, axis=1), 1, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm", [APG(10), MixedVariableGA(6, survival=RankAndCrowding())], ids=["apg", "ga"]
)
def test_mixed_variables(algorithm):
    front = Front(minimize(Mixed(), algorithm, ("n_eval", 30), seed=1))
    design = front.pick(limits=[0.45, None])
    assert {"size": pytest.approx(0.45, abs=1e-6), "plies": 3, "metal": "steel"} == design.X
    f1, f2 = front.zoom([0.4, None], [0.5, None], 5, budget=500).F.T
    np.testing.assert_allclose(f2, (1 - f1) ** 2)
    assert len(f1) == 5


def test_a_search_changes_the_discrete_variables_of_poor_designs():
    designs = [{"size": size, "plies": 5, "metal": "tin"} for size in (0.1, 0.4, 0.6, 0.9)]
    design = Front(result_at(Mixed(), designs)).pick(limits=[0.5, None])
    assert {"size": pytest.approx(0.5, abs=1e-6), "plies": 3, "metal": "steel"} == design.X


def test_a_model_with_steps_is_searched():
    problem = Formula(F=lambda X: bowls(np.round(X * 20) / 20))
    front = Front(result_at(problem, [[0.2, 0.3, 0.1], [0.6, 0.3, 0.5], [0.8, 0.9, 0.7]]))
    assert front.pick(limits=[0.28, None]).F[1] < 0.31  # from 0.38; the least is 0.27


@pytest.mark.parametrize("algorithm", [slow(APG(20)), NSGA2(20)], ids=["apg", "nsga2"])
def test_noise_does_not_flatter_a_pick_or_a_zoom(algorithm):
    """The best of single draws would look better than they are by about twice the noise."""
    rng, noise = np.random.default_rng(1), 0.01
    problem = Formula(F=lambda X: bowls(X) + rng.normal(0, noise, (len(X), 2)))
    front = Front(minimize(problem, algorithm, ("n_eval", 1000), seed=1))
    picks = [front.pick(limits=[limit, None]) for limit in (0.2, 0.3, 0.4, 0.5)]
    for designs in (Population(picks), front.zoom([0.2, None], [0.5, None], 10, budget=1000).opt):
        X, F = designs.get("X", "F")
        assert F[:, 0].max() <= 0.5 and (bowls(X) - F).mean() < noise


@pytest.mark.parametrize("n_var", [3, 120])
def test_limits_beside_many_constraints(n_var):
    """The limit is the fifth constraint, from which large Jacobians are kept sparse."""
    for count in (4, 6):
        normals = -np.eye(n_var)[np.arange(count) % n_var]
        problem = Formula(
            n_var,
            G=lambda X, A=normals: 0.1 + X @ A.T,
            dF=lambda X: 2 * (X[:, None] - [[0.2], [0.8]]),
            dG=lambda X, A=normals: np.tile(A, (len(X), 1, 1)),
        )
        front = Front(result_at(problem, np.outer([0.2, 0.8], np.ones(n_var))))
        np.testing.assert_allclose(front.pick(limits=[0.09 * n_var, None]).X, 0.5, atol=1e-4)


def test_designs_pass_through_the_repair_and_keep_the_other_outputs():
    class Level(Repair):
        def _do(self, problem, X, **kwargs):
            X[:, 2] = 0.25
            return X

    problem = Formula(total=lambda X: X.sum(axis=1))
    front = Front(minimize(problem, NSGA2(10, repair=Level()), ("n_gen", 5), seed=1))
    design = front.pick()
    assert design.X[0] == pytest.approx(design.X[1], abs=1e-4)
    assert design.get("total") == design.X.sum()
    assert {x[2] for x in problem.seen} == {0.25}


def test_permutations_are_chosen_among_the_known_points():
    problem = Formula(5, F=lambda X: np.c_[X[:, 0], -X[:, 0]])
    problem.xu[:] = 4
    operators = {"crossover": OrderCrossover(), "mutation": InversionMutation()}
    algorithm = NSGA2(20, sampling=PermutationRandomSampling(), **operators)
    front = Front(minimize(problem, algorithm, ("n_gen", 2), seed=1))
    with pytest.warns(UserWarning, match="among the known points.*permutations"):
        assert front.pick().X[0] == 2


def test_a_problem_that_is_evaluated_elsewhere():
    res = result_at(PNL1(), [[0.0], [0.9], [2.0]])
    res.problem = Problem(n_var=1, n_obj=2, xl=-4, xu=4)
    with pytest.warns(UserWarning, match="budget=0"):
        assert Front(res).pick().X == 0.9


def test_a_front_survives_an_exception_and_a_pickle():
    expected = Front(solved("pnl1")).pick().X
    front = Front(pickle.loads(pickle.dumps(solved("pnl1"))))
    front.problem._objectives = lambda X: 1 / 0
    with pytest.raises(ZeroDivisionError):
        front.pick()
    del front.problem._objectives
    assert pickle.loads(pickle.dumps(front)).pick().X == front.pick().X == expected


def test_a_wrong_gradient_is_refused_and_can_be_left_out():
    res = result_at(
        Formula(dF=lambda X: -2 * (X[:, None] - [[0.2], [0.8]])), [[0.3] * 3, [0.7] * 3]
    )
    with pytest.raises(ValueError, match="dF is wrong"):
        Front(res).pick()
    np.testing.assert_allclose(Front(res, gradient="finite").pick().X, 0.5, atol=1e-4)


@pytest.mark.parametrize(
    ("choose", "message"),
    [
        (lambda front: front.pick(weights=[1]), "each of the 2 objectives"),
        (lambda front: front.pick(weights=[1, -1]), "at least 0"),
        (lambda front: front.pick(weights=[1, 0], limits=[1, None]), "that has no limit"),
        (lambda front: front.pick(limits=0.3), "limits must be a list"),
        (lambda front: front.pick(limits=[np.nan, 1]), "limits must be a list"),
        (lambda front: front.pick(budget=-1), "budget must be"),
        (lambda front: front.zoom([2, None], [1, None]), "lower must be below upper"),
        (lambda front: front.zoom(None, None, 0), "count must be"),
        (lambda front: front.to_csv("unwritten.csv", objectives=["a"]), "list of 2 names"),
    ],
)
def test_bad_arguments_cost_nothing(choose, message):
    front = Front(solved("pnl1"))
    with pytest.raises(ValueError, match=message):
        choose(front)
    assert front.n_eval == 0


def test_a_front_needs_a_result_with_a_feasible_point():
    with pytest.raises(TypeError, match="result of minimize"):
        Front(np.ones((3, 2)))
    with pytest.raises(ValueError, match="no feasible point"):
        Front(result_at(Formula(G=lambda X: 1 + X[:, 0]), [[0.5] * 3]))


def test_a_pickled_front_keeps_its_count_but_not_the_inner_classes():
    front = Front(solved("pnl1"))
    part = front.zoom([0.5, None], [1.5, None], 5)
    stored = pickle.dumps(part)
    assert b"pymoo_apg.choosing.model" not in stored
    assert pickle.loads(stored).n_eval == front.n_eval > 0
