"""The keywords of NSGA-II and NSGA-III."""

import pickle

import numpy as np
import pytest
from pymoo.algorithms.moo.nsga2 import NSGA2, RankAndCrowding
from pymoo.core.duplicate import DefaultDuplicateElimination
from pymoo.core.mixed import MixedVariableDuplicateElimination, MixedVariableMating
from pymoo.core.mutation import Mutation
from pymoo.core.problem import Problem
from pymoo.core.repair import NoRepair, Repair
from pymoo.core.variable import Binary, Choice, Integer, Real
from pymoo.operators.crossover.pntx import TwoPointCrossover
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.mutation.bitflip import BitflipMutation
from pymoo.operators.mutation.pm import PM
from pymoo.operators.selection.rnd import RandomSelection
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions
from workflow_support import (
    POP_SIZE,
    Bowls,
    Custom,
    assert_same_run,
    bowls,
    opaque,
    solve,
    solve_on_a_surrogate,
)

from pymoo_apg import APG

MIXED = Problem(
    n_obj=2,
    vars={
        "a": Real(bounds=(0, 1)),
        "b": Integer(bounds=(2, 40)),
        "c": Binary(),
        "d": Choice(options=["x", 1.5, 2]),
    },
)


class Marking(Mutation):
    def _do(self, problem, X, algorithm=None, **kwargs):
        assert algorithm.problem is problem
        return np.column_stack([X[:, :-1], np.full(len(X), 0.123)])


class OnAPlane(Repair):
    """Makes the first two variables equal, which the front of `bowls` has too."""

    def _do(self, problem, X, **kwargs):
        X[:, :2] = X[:, :2].mean(axis=1, keepdims=True)
        return X


class OnAGrid(Repair):
    def _do(self, problem, X, **kwargs):
        return np.round(X * 2) / 2


@pytest.mark.parametrize(
    ("problem", "settings"),
    [
        (Bowls(), {"crossover": SBX()}),
        (Bowls(), {"mating": NSGA2().mating}),
        (Bowls(), {"mutation": PM(), "repair": OnAPlane()}),
        (Bowls(vtype=int, xu=50), {"mutation": PM()}),
        (Bowls(vtype=bool, n_var=20), {"crossover": TwoPointCrossover()}),
        (Bowls(vtype=bool, n_var=20), {"mutation": BitflipMutation()}),
        (MIXED, {"mating": MixedVariableMating(eliminate_duplicates=None)}),
        (MIXED, {"crossover": SBX(), "eliminate_duplicates": MixedVariableDuplicateElimination()}),
        (MIXED, {"mutation": MixedVariableMating().mutation}),
    ],
)
def test_the_users_operators_make_valid_new_children_from_the_seed_alone(problem, settings):
    algorithm = APG(POP_SIZE, **settings).setup(problem, seed=1)
    space, X = algorithm._run.space, algorithm._run.opening.starts
    Y, before = np.random.default_rng(0).random((len(X), 2)), X.copy()
    children, again = (algorithm._breeding(X, Y, 9, np.random.default_rng(1)) for _ in range(2))
    np.testing.assert_array_equal(children, again)
    np.testing.assert_array_equal(X, before)
    np.testing.assert_allclose(children, space.snap(children))
    assert len(children) <= 9
    assert (~(children[:, None] == X).all(axis=2).any(axis=1)).sum() >= 4


def test_the_users_children_are_evaluated():
    problem = Bowls(callback=lambda X, out: out.update(F=np.round(out["F"], 1)))
    solve(problem, ("n_eval", 1000), settings={"mutation": Marking()})
    assert (problem.seen[:, -1] == 0.123).sum() > 20


def test_a_run_with_operators_resumes_exactly_even_if_only_cloudpickle_can_store_them():
    cloudpickle = pytest.importorskip("cloudpickle")

    class Local(PM):
        pass

    settings = {"mutation": Local(), "repair": OnAPlane(), "n_offsprings": 30}
    algorithm = APG(POP_SIZE, **settings).setup(Bowls(), termination=("n_gen", 10), seed=1)
    while (algorithm := pickle.loads(cloudpickle.dumps(algorithm))).has_next():
        algorithm.next()
    assert_same_run(
        algorithm.result(), solve(Bowls(), ("n_gen", 10), settings=settings, surrogate="auto")
    )


@pytest.mark.parametrize("settings", [{}, {"spread": False}])
@pytest.mark.parametrize("source", ["problem", "finite"])
def test_every_design_is_repaired_and_descents_work_on_the_repaired_model(source, settings):
    problem = Bowls(source)
    res = solve(problem, settings={"repair": OnAPlane(), **settings})
    for X in (problem.seen, res.X, res.pop.get("X")):
        np.testing.assert_array_equal(X[:, 0], X[:, 1])
    np.testing.assert_allclose(res.F, bowls(res.X), atol=1e-12)
    np.testing.assert_allclose(np.sqrt(res.F).sum(axis=1), 1, atol=1e-3)
    assert res.algorithm.gradient_source == "finite"


@pytest.mark.parametrize("own_repair", [False, True])
def test_the_operators_of_nsga2_keep_their_rule_and_batch_size_on_a_surrogate(own_repair):
    rule = {"repair": OnAPlane()}
    settings = {"crossover": SBX(), "n_offsprings": 6, "eliminate_duplicates": True}
    settings |= {"mutation": PM(), **rule} if own_repair else {"mutation": PM(**rule)}
    res = solve_on_a_surrogate(problem := Bowls(), 48, settings=settings)
    np.testing.assert_array_equal(problem.seen[:, 0], problem.seen[:, 1])
    assert len(problem.seen) == 48 and max(map(len, problem.batches[1:])) == 6
    np.testing.assert_allclose(res.F, bowls(res.X), atol=1e-12)
    assert np.median(np.sqrt(res.F).sum(axis=1)) < 1.05


def test_designs_that_are_repaired_alike_are_returned_once():
    rng = np.random.default_rng(0)
    noisy = Custom(opaque(lambda X: bowls(X) + rng.normal(0, 1e-3, (len(X), 1)) * [1, -1]))
    res = solve(noisy, ("n_eval", 600), settings={"repair": OnAGrid()})
    assert not (res.X * 2 % 1).any()
    assert len(np.unique(res.X, axis=0)) == len(res.X) > 2


def test_ask_gives_repaired_designs():
    algorithm = APG(POP_SIZE, repair=OnAPlane()).setup(Bowls(), seed=1)
    while algorithm.has_next():
        pop = algorithm.ask()
        algorithm.tell(pop.set("F", bowls(pop.get("X")))[::-1])
    assert_same_run(algorithm.result(), solve(Bowls(), settings={"repair": OnAPlane()}))


def test_no_repair_keeps_the_problems_gradients():
    res = solve(Bowls("problem"), settings={"repair": NoRepair()})
    assert res.algorithm.gradient_source == "problem"


def test_the_users_idea_of_a_duplicate_thins_the_result():
    settings = {"pop_size": 40, "eliminate_duplicates": DefaultDuplicateElimination(epsilon=0.02)}
    X = solve(Bowls(xl=0.0, xu=1.0), settings=settings).X
    coarse = {**settings, "eliminate_duplicates": DefaultDuplicateElimination(epsilon=0.04)}
    fewer = solve(Bowls(xl=0.0, xu=1.0), settings=coarse).X
    assert len(fewer) < len(X)
    assert np.linalg.norm(np.diff(fewer, axis=0), axis=1).min() > 0.04


def test_selection_and_survival_give_one_warning_and_change_nothing():
    with pytest.warns(UserWarning, match="selection and survival has no effect") as caught:
        res = solve(
            Bowls(), settings={"selection": RandomSelection(), "survival": RankAndCrowding()}
        )
    assert len(caught) == 1
    assert_same_run(res, solve(Bowls()))


DIRECTIONS = get_reference_directions("das-dennis", 3, n_partitions=4)


@pytest.mark.parametrize(
    ("args", "kwargs", "size"),
    [
        ((DIRECTIONS,), {}, 15),
        ((DIRECTIONS, 100), {}, 100),
        ((DIRECTIONS.tolist(),), {"pop_size": 16}, 16),
        ((16,), {"ref_dirs": DIRECTIONS}, 16),
        ((), {"ref_dirs": DIRECTIONS, "pop_size": None}, 15),
    ],
)
def test_ref_dirs_are_given_as_to_nsga3(args, kwargs, size):
    algorithm = APG(*args, **kwargs)
    assert algorithm.pop_size == size
    np.testing.assert_array_equal(algorithm.ref_dirs, DIRECTIONS)


@pytest.mark.parametrize(("partitions", "seed"), [(4, 1), (8, 1), (8, 10)])
def test_each_reference_direction_gets_its_point_even_beside_a_pole(partitions, seed):
    directions = get_reference_directions("das-dennis", 3, n_partitions=partitions)
    F = minimize(get_problem("dtlz2"), APG(directions), seed=seed).F
    wanted = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    assert len(F) == len(wanted)
    assert np.linalg.norm(wanted[:, None] - F, axis=2).min(axis=1).max() < 0.01


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"ref_dirs": DIRECTIONS}, "a column for each of the 2 objectives"),
        ({"ref_points": [1, 2, 3]}, "a column for each of the 2 objectives"),
        ({"ref_dirs": [[1, -1]]}, "no negative entry"),
        ({"ref_dirs": [[0, 0]]}, "must not be all 0"),
        ({"ref_dirs": [[1, 1]], "ref_points": [[1, 1]]}, "not both"),
        ({"spread": False, "mutation": PM()}, "leave out mutation"),
        ({"repair": OnAPlane(), "gradient": "problem"}, "cannot be used with repair"),
        ({"repair": lambda problem, pop, **kwargs: pop[1:]}, "repair must return a Population"),
    ],
)
def test_settings_that_do_not_fit_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        solve(Bowls("problem"), settings=settings)


def test_too_few_points_for_the_directions_warn():
    with pytest.warns(UserWarning, match="no point for some of the 15 ref_dirs"):
        APG(DIRECTIONS, 10).setup(get_problem("dtlz2"))


def test_an_operator_given_to_minimize_warns_and_is_not_used():
    with pytest.warns(UserWarning, match="does not use the keyword 'repair'"):
        assert_same_run(solve(Bowls(), repair=OnAGrid()), solve(Bowls()))
