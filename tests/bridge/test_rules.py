"""The rules that a script keeps by its operators hold in a run, a pick and a zoom."""

import numpy as np
import pytest
from choosing_support import Formula, Mixed
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.mating import Mating
from pymoo.core.mixed import MixedVariableGA, MixedVariableMating
from pymoo.core.mutation import Mutation
from pymoo.core.repair import NoRepair, Repair
from pymoo.core.variable import Real
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.mutation.pm import PM
from pymoo.operators.repair.to_bound import ToBoundOutOfBoundsRepair
from pymoo.operators.selection.rnd import RandomSelection
from pymoo.operators.survival.rank_and_crowding import RankAndCrowding
from pymoo.optimize import minimize
from tiers import slow
from workflow_support import Bowls, solve

from pymoo_apg import APG, Front

STARTS = np.random.default_rng(0).dirichlet(np.ones(3), 10)
END = ("n_gen", 10)


class Shares(Repair):
    def _do(self, problem, X, **kwargs):
        return (X + 1e-9) / (X + 1e-9).sum(axis=1, keepdims=True)


class SharesWithoutKeywords(Repair):
    """It works only inside an operator, where pymoo passes none."""

    def _do(self, problem, X):
        return Shares()._do(problem, X)


class Rescaling(Mutation):
    def _do(self, problem, X, **kwargs):
        return Shares()._do(problem, X)


class RescalingNSGA2(NSGA2):
    def _infill(self):
        return Shares()(self.problem, super()._infill())


def portfolio():
    return Formula(F=lambda X: np.c_[X**2 @ [1, 2, 4], -X @ [1, 2, 3]])


def assert_new_shares(front):
    X = np.vstack([front.pick().X, front.zoom(None, None, 15, budget=200).X])
    np.testing.assert_allclose(np.vstack([X, *front.problem.seen[-front.n_eval :]]).sum(axis=1), 1)
    assert front.n_eval > 0 and not (X[0] == front.X).all(axis=1).any()


@pytest.mark.parametrize("algorithm", [slow(NSGA2), APG])
@pytest.mark.parametrize(
    "operators",
    [
        {"repair": Shares()},
        slow({"mutation": PM(repair=SharesWithoutKeywords())}),
        slow({"crossover": SBX(repair=Shares()), "mutation": PM(prob=0.0)}),
        slow({"mating": Mating(RandomSelection(), SBX(), PM(), repair=Shares())}),
        slow({"mating": Mating(RandomSelection(), SBX(), PM(repair=Shares()))}),
    ],
    ids=["own", "mutation", "crossover", "mating", "inside_mating"],
)
def test_a_repair_holds_wherever_the_script_gives_it(algorithm, operators):
    res = minimize(portfolio(), algorithm(10, sampling=STARTS, **operators), END, seed=1)
    np.testing.assert_allclose(np.sum(res.problem.seen, axis=1), 1)
    assert_new_shares(Front(res))


def test_a_repair_that_only_keeps_children_in_the_box_costs_no_gradients():
    res = solve(Bowls("problem"), settings={"mutation": PM(repair=ToBoundOutOfBoundsRepair())})
    assert res.algorithm.gradient_source == "problem"


def test_demanded_gradients_leave_an_operators_repair_to_its_children_with_a_warning():
    with pytest.warns(UserWarning, match="only the children"):
        res = solve(
            Bowls("problem"), settings={"mutation": PM(repair=Shares())}, gradient="problem"
        )
    assert res.algorithm.gradient_source == "problem"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "reason"),
    [
        (NSGA2(10, sampling=STARTS, mutation=Rescaling()), "Rescaling may keep a rule"),
        (RescalingNSGA2(10, sampling=STARTS), "RescalingNSGA2 may keep a rule"),
        (NSGA2(10, repair=Shares()), "set res.algorithm = algorithm"),
    ],
    ids=["operator", "subclass", "no_algorithm"],
)
def test_unknown_rules_leave_the_known_points_until_they_are_stated(algorithm, reason):
    res = algorithm.setup(portfolio(), termination=END, seed=1).run()
    if "res.algorithm" not in reason:
        res.algorithm = algorithm
    front = Front(res)
    for choose in (lambda: front.pick().X, lambda: front.zoom(None, None, 3).X[0]):
        with pytest.warns(UserWarning, match=f"known points.*{reason}.*repair="):
            assert (choose() == res.X).all(axis=1).any()
    assert front.n_eval == 0
    assert_new_shares(Front(res, repair=Shares()))
    assert abs(Front(res, repair=NoRepair()).pick().X.sum() - 1) > 0.01


def test_setting_the_algorithm_brings_its_rule_back():
    algorithm = NSGA2(10, repair=Shares()).setup(portfolio(), termination=END, seed=1)
    res = algorithm.run()
    res.algorithm = algorithm
    assert_new_shares(Front(res))


def test_a_rule_can_be_added_to_a_run_of_apg():
    front = Front(solve(Bowls("problem", xl=0.0, xu=1.0), ("n_eval", 40)), repair=Shares())
    paid = len(front.problem.seen)
    front.pick(budget=80)
    np.testing.assert_allclose(front.problem.seen[paid:].sum(axis=1), 1)
    assert front.n_eval > 0


def test_a_repair_of_one_kind_of_variable_cannot_be_applied_to_a_design():
    mutation = {**MixedVariableMating().mutation, Real: PM(repair=SharesWithoutKeywords())}
    mating = MixedVariableMating(mutation=mutation, eliminate_duplicates=None)
    res = minimize(
        Mixed(), MixedVariableGA(6, mating=mating, survival=RankAndCrowding()), END, seed=1
    )
    with pytest.warns(UserWarning, match="SharesWithoutKeywords may keep a rule"):
        Front(res).pick()
    with pytest.warns(UserWarning, match="only the children"):
        APG(mating=mating).setup(Mixed())
