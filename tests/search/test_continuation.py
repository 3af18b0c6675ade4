"""The stages that find the front, and the batches that they take."""

import pickle

import numpy as np
import pytest
from front_support import n_eval, ratio, solve, sphere
from pymoo.problems import get_problem
from tiers import slow_except

from pymoo_apg import APG
from pymoo_apg.descent.engine import Status
from pymoo_apg.descent.space import Space
from pymoo_apg.search.archive import Archive
from pymoo_apg.search.diagnosis import Diagnosis
from pymoo_apg.search.moves.continuation import Continuation
from pymoo_apg.search.moves.move import Budget, Context
from pymoo_apg.search.points import Points
from pymoo_apg.search.protocol import Wishes
from pymoo_apg.search.wave import aims, from_designs

AMPLE = Budget(10_000, 10_000, 0, False, True, True, 0.0, np.inf)


def with_nodes(F):
    space, rng = Space(np.zeros(1), np.ones(1), np.ones(1), F.shape[1]), np.random.default_rng(1)
    archive = Archive(space, 10, None, rng)
    archive.add(Points.sampled(np.linspace(0, 1, len(F))[:, None], F, F.shape[1]))
    return Continuation(
        Context(archive, Diagnosis(space), Wishes(10), 1e-6, rng, None, None), n_given=0
    )


@pytest.mark.parametrize(("gain", "followed"), [(0.2, True), (1e-6, False)])
def test_a_clear_gain_is_followed_along_an_objective_that_the_nodes_hardly_span(gain, followed):
    continuation = with_nodes(np.array([[0, 0, 1], [1e-12, 0.5, 0.5], [0, 1, 0]]))
    continuation.archive.observe(np.array([[0.7]]), np.array([[0.5, 0.5 - gain, 0.5]]))
    assert (continuation.polish.propose(AMPLE) is not None) == followed


def test_a_new_piece_is_grown_though_the_old_one_has_used_up_the_rounds():
    continuation = with_nodes(np.array([[0, 0, 1], [1e-9, 0.5, 0.5], [0, 1, 0]]))
    for stage in (continuation.ends, continuation.grow):
        stage.rounds = stage.most_rounds
    X, F = np.array([[0.7]]), np.array([[0.5, 0.2, 0.2]])
    continuation.archive.observe(X, F)
    assert len(continuation.propose(AMPLE)) == 1 and continuation.label == "explore"
    continuation.take(Points.sampled(X, F, 3), AMPLE)
    assert continuation.ends.may_go_on() and continuation.grow.may_go_on()


def test_an_end_that_ran_out_of_steps_is_pushed_again():
    continuation = with_nodes(np.array([[0, 1], [0.5, 0.5], [1, 0.0]]))
    assert len(continuation.ends.propose(AMPLE)) == 2
    points = Points.sampled(np.array([[0.1], [0.9]]), np.array([[-0.1, 1.1], [1.1, -0.1]]), 2)
    points.status[:] = Status.CONVERGED, Status.STEP_LIMIT
    continuation.ends.take(points, AMPLE)
    assert continuation.ends.propose(AMPLE).X.tolist() == [[0.9]]


@pytest.mark.slow
def test_five_objectives_are_covered_from_seeds_on_an_edge():
    res = solve(get_problem("dtlz2", n_var=14, n_obj=5), seed=102)
    assert ratio(sphere(5), res.F) < 1.25


@pytest.mark.slow
def test_a_run_can_be_pickled_between_any_two_batches():
    whole = solve(problem := get_problem("tnk"), pop_size=20)
    algorithm, stages = APG(20).setup(problem, seed=1), set()
    while algorithm.has_next():
        algorithm = pickle.loads(pickle.dumps(algorithm))
        algorithm.next()
        stages.add(algorithm.stage)
    assert stages >= {"seed", "ends", "grow", "explore", "place"}
    np.testing.assert_array_equal(algorithm.result().X, whole.X)


@pytest.mark.parametrize(
    "name", slow_except(["ctp3", "mw12", "dtlz1", "osy", "kursawe"], "kursawe")
)
def test_a_long_run_takes_few_more_batches_than_nsga2s_hundred(name):
    res = solve(get_problem(name), 10_000, seed=3)
    assert n_eval(res) == 10_000 and res.algorithm.n_iter < 300


def test_a_part_of_a_hurried_wave_is_hurried():
    wave = from_designs(np.eye(2), aims(np.eye(2), np.ones(2), 1e-6)).in_a_hurry()
    assert wave.only(np.array([True, False])).hurried
