"""Evaluation by the caller, and checkpoints."""

import copy
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pymoo.core.evaluator import Evaluator
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.result import Result
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.problems.static import StaticProblem
from pymoo.termination import get_termination
from pymoo.termination.default import DefaultMultiObjectiveTermination
from pymoo.util.archive import default_archive
from tiers import slow
from workflow_support import (
    POP_SIZE,
    SOURCES,
    Bowls,
    assert_same_run,
    assert_whole_front,
    bowl_slopes,
    bowls,
    solve,
    solve_on_a_surrogate,
)

from pymoo_apg import APG

SHELL = Problem(n_var=3, n_obj=2, xl=-1.0, xu=2.0)


def started(problem=SHELL, **options):
    return APG(POP_SIZE).setup(problem, seed=1, **options)


def drive(algorithm, evaluate):
    while algorithm.has_next():
        last = algorithm.tell(infills=evaluate(algorithm.ask()))
    assert isinstance(last, Result)
    return last


def by_static_problem(pop, gradients=False):
    X = pop.get("X")
    outputs = {"F": bowls(X), "mass": X.sum(axis=1)} | ({"dF": bowl_slopes(X)} if gradients else {})
    return Evaluator().eval(StaticProblem(SHELL, **outputs), pop)


def by_set(pop):
    return pop.set("F", bowls(pop.get("X")))


def by_member(pop):
    for member in pop:
        member.set("F", bowls(member.X).tolist())
    return list(pop)


def by_message_in_another_order(pop):
    X = np.array(json.loads(json.dumps(pop.get("X").tolist())))
    X = np.random.default_rng(0).permutation(X)
    return Population.new(X=X, F=bowls(X))


@pytest.mark.slow
@pytest.mark.parametrize("termination", [None, ("n_eval", 7), ("n_eval", 30), ("n_eval", 200)])
@pytest.mark.parametrize(
    "evaluate", [by_static_problem, by_set, by_member, by_message_in_another_order]
)
def test_ask_and_tell_without_gradients_equals_minimize(evaluate, termination):
    res = drive(started(termination=termination), evaluate)
    plain = solve(Bowls(), termination, gradient="finite", surrogate="auto")
    # On a small budget, the first round of starts goes alone, to look for the problem's gradients.
    plain.algorithm.n_iter += termination is not None
    assert_same_run(res, plain)


def test_ask_and_tell_with_gradients_equals_minimize():
    res = drive(started(), lambda pop: by_static_problem(pop, gradients=True))
    assert res.algorithm.gradient_source == "problem"
    assert_same_run(res, solve(Bowls("problem")))
    np.testing.assert_array_equal(res.opt.get("mass"), res.X.sum(axis=1))


def test_the_evaluator_says_when_gradients_are_wanted():
    algorithm, wanted = started(), []

    def evaluate(pop):
        wanted.append("dF" in algorithm.evaluator.evaluate_values_of)
        return by_static_problem(pop, wanted[-1])

    assert_same_run(drive(algorithm, evaluate), solve(Bowls("problem")))
    assert not all(wanted)


def test_gradients_that_stop_coming_are_replaced_by_differences():
    algorithm = started()
    assert_whole_front(drive(algorithm, lambda pop: by_static_problem(pop, algorithm.n_gen < 4)).F)


@pytest.mark.parametrize("first", [0, 2, 3, 4, 6])
def test_ask_never_traces_even_after_next_has(first):
    problem = Bowls("autograd")
    algorithm = started(problem)
    for _ in range(first):
        algorithm.next()
    res = drive(algorithm, lambda pop: algorithm.evaluator.eval(problem, pop))
    assert res.algorithm.gradient_source == "finite"
    assert_whole_front(res.F)


def test_demanding_autograd_fails_at_the_first_ask():
    with pytest.raises(ValueError, match="leaves the evaluation to the caller"):
        started(gradient="autograd").ask()


def test_asking_twice_gives_the_same_points_and_tell_may_omit_them():
    algorithm = started()
    assert by_set(algorithm.ask()) is algorithm.ask()
    assert len(algorithm.tell()) >= 1
    assert algorithm.evaluator.n_eval == POP_SIZE


def test_after_the_budget_ask_is_empty():
    algorithm = started(termination=("n_eval", 20))
    res = drive(algorithm, by_set)
    rest = algorithm.ask()
    assert len(rest) == 0
    assert_same_run(algorithm.tell(rest), res)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda pop: by_set(pop).set("X", pop.get("X")[:, :2]), "the problem's 3 variables"),
        (lambda pop: by_set(pop).set("X", pop.get("X") * np.nan), "NaN or inf among its variables"),
        (lambda pop: pop[1:].set("F", pop[1:].get("X")), "needs 2 value.s. of F"),
        (lambda pop: pop, "needs 2 value.s. of F"),
        (lambda pop: by_set(pop[1:]) is None or pop, "needs 2 value.s. of F"),
        (lambda pop: by_set(pop).set("dF", pop.get("X")), r"dF must have the shape \(2, 3\)"),
    ],
)
def test_a_bad_tell_is_refused_and_can_be_mended(spoil, message):
    algorithm = started()
    algorithm.tell(by_set(algorithm.ask()))
    with pytest.raises(ValueError, match=message):
        algorithm.tell(spoil(copy.deepcopy(algorithm.ask())))
    assert_same_run(drive(algorithm, by_set), drive(started(), by_set))


def test_telling_nothing_without_asking_is_refused():
    with pytest.raises(RuntimeError, match="none are waiting"):
        started().tell()


def reloaded(algorithm):
    return pickle.loads(pickle.dumps(algorithm))


@pytest.mark.parametrize(
    ("problem", "make", "termination"),
    [
        *((Bowls(source), APG, None) for source in SOURCES),
        (Bowls("problem"), APG, DefaultMultiObjectiveTermination(period=3)),
        slow(get_problem("tnk"), APG, ("n_eval", 1200)),
        slow(get_problem("dtlz2", n_var=4), APG, ("n_gen", 40)),
        (Bowls(), APG.paper, ("n_eval", 400)),
        (Bowls("autograd"), lambda n: APG(n, spread=False), None),
    ],
)
def test_a_run_pickled_at_every_generation_equals_an_unbroken_one(problem, make, termination):
    algorithm = make(POP_SIZE).setup(problem, termination=copy.deepcopy(termination), seed=1)
    while (algorithm := reloaded(algorithm)).has_next():
        algorithm.next()
    assert_same_run(algorithm.result(), minimize(problem, make(POP_SIZE), termination, seed=1))


def test_a_checkpoint_may_fall_between_ask_and_tell():
    algorithm = started()
    while algorithm.has_next():
        pop = by_set(algorithm.ask())
        algorithm = reloaded(algorithm)
        algorithm.tell(pop)
    assert_same_run(algorithm.result(), drive(started(), by_set))


class Saver:
    def __init__(self):
        self.checkpoints = []

    def __call__(self, algorithm):
        self.checkpoints.append(pickle.dumps(algorithm))

    def __getstate__(self):
        return {"checkpoints": []}


def test_a_checkpoint_written_by_a_callback_resumes_exactly():
    saver = Saver()
    res = solve(Bowls("problem"), ("n_gen", 12), callback=saver)
    for checkpoint in saver.checkpoints[:-1]:
        assert_same_run(minimize(res.problem, pickle.loads(checkpoint)), res)


def test_a_checkpoint_written_by_a_callback_resumes_exactly_on_a_surrogate():
    res = solve_on_a_surrogate(Bowls(), callback=(saver := Saver()))
    first, *_, last_but_one, _ = saver.checkpoints
    for checkpoint in (first, last_but_one):
        assert_same_run(minimize(res.problem, pickle.loads(checkpoint)), res)


def test_a_checkpoint_resumes_in_another_process(tmp_path):
    algorithm = started(Bowls("autograd"))
    for _ in range(6):
        algorithm.next()
    (path := tmp_path / "run.pkl").write_bytes(pickle.dumps(algorithm))
    support = str(Path(__file__).parents[1] / "support")
    code = (
        f"import pickle, pathlib, sys; sys.path.append({support!r});"
        f"path = pathlib.Path({str(path)!r});"
        "path.write_bytes(pickle.dumps(pickle.loads(path.read_bytes()).run()))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    assert_same_run(pickle.loads(path.read_bytes()), algorithm.run())


def test_a_checkpoint_keeps_its_archive_and_history():
    problem = Bowls("problem")
    algorithm = started(problem, archive=default_archive(problem, max_size=150), save_history=True)
    algorithm.next()
    res = reloaded(algorithm).run()
    assert res.archive.max_size == 150
    assert len(res.history) == res.algorithm.n_gen - 1


@pytest.mark.parametrize("first", [5, 30, 100])
def test_a_run_that_has_ended_goes_on_with_a_new_termination(first):
    algorithm = reloaded(solve(Bowls(), ("n_eval", first), gradient="finite").algorithm)
    algorithm.termination = get_termination("n_eval", 1500)
    res = minimize(algorithm.problem, algorithm, copy_algorithm=False)
    assert len(res.problem.seen) == res.algorithm.evaluator.n_eval == 1500
    assert_whole_front(res.F)


def test_a_checkpoint_may_be_written_by_joblib(tmp_path):
    """Unlike pickle, it makes two arrays of one that is held in two places."""
    joblib = pytest.importorskip("joblib")
    algorithm = APG(POP_SIZE).setup(Bowls(), termination=("n_gen", 8), seed=1)
    while algorithm.has_next():
        algorithm.next()
        joblib.dump(algorithm, tmp_path / "run")
        algorithm = joblib.load(tmp_path / "run")
    assert_same_run(algorithm.result(), solve(Bowls(), ("n_gen", 8), surrogate="auto"))
