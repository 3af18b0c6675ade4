"""A generation is worth as much as one of NSGA-II's."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.evaluator import Evaluator
from pymoo.core.population import Population
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from tiers import slow, slow_except
from workflow_support import Bowls, assert_whole_front, bowls, solve

from pymoo_apg import APG
from pymoo_apg.algorithm.generations import Generations
from pymoo_apg.gradients.survey import LINES

pytestmark = pytest.mark.filterwarnings("ignore:This run is about to pass")


def counts(res):
    return np.array([entry.evaluator.n_eval for entry in res.history])


@pytest.mark.parametrize("count", [1, 2, 3, 20])
@pytest.mark.parametrize("source", ["problem", "finite"])
def test_each_generation_has_its_share_and_one_callback_entry_and_line(count, source, capsys):
    problem, called = Bowls(source), []
    options = {"save_history": True, "verbose": True, "callback": lambda a: called.append(a.n_gen)}
    res = solve(problem, ("n_gen", count), pop_size=60, **options)
    assert [entry.n_gen for entry in res.history] == called == list(range(1, count + 1))
    assert len(capsys.readouterr().out.splitlines()) == count + 3
    assert (counts(res) >= 60 * np.arange(1, count + 1)).all()
    assert (np.diff(counts(res)) > 0).all()
    np.testing.assert_array_equal(np.vstack([e.off.get("X") for e in res.history]), problem.seen)


@pytest.mark.parametrize("termination", [("n_gen", 40), ("n_eval", 40 + 39 * 7)])
@pytest.mark.parametrize("source", ["problem", "autograd", "finite"])
def test_n_offsprings_is_the_size_of_every_generation_after_the_first(termination, source):
    settings = {"pop_size": 40, "n_offsprings": 7}
    res = solve(Bowls(source), termination, settings=settings, save_history=True)
    assert counts(res)[0] == 40
    # A trace that fails is paid for, but pymoo does not count it.
    assert np.diff(counts(res)).max() == 7
    assert (7 - np.diff(counts(res))).sum() <= LINES * (source == "finite")
    assert len(res.history) == 40


@pytest.mark.parametrize(
    "start", slow_except(["none", "few", "many", "evaluated"], "none", "evaluated")
)
def test_with_n_offsprings_a_run_never_costs_more_than_nsga2s(start):
    X = np.random.default_rng(0).uniform(-1, 2, (30, 3))
    starts = {"few": X[:4], "many": X, "evaluated": Evaluator().eval(Bowls(), Population.new(X=X))}
    settings = {"pop_size": 20, "n_offsprings": 10}
    settings |= {"sampling": starts[start]} if start in starts else {}
    ours, theirs = Bowls(), Bowls()
    minimize(ours, APG(**settings), ("n_gen", 25), seed=1)
    minimize(theirs, NSGA2(**settings), ("n_gen", 25), seed=1)
    assert len(theirs.seen) - 10 < len(ours.seen) <= len(theirs.seen)
    assert max(map(len, ours.batches[1:])) <= 10


def test_a_run_that_will_cost_far_more_than_nsga2s_warns_once_and_beforehand():
    problem = Bowls(n_var=30)
    with pytest.warns(UserWarning, match="n_offsprings=5 .* n_eval") as caught:
        minimize(problem, APG(5, surrogate=False), ("n_gen", 30), seed=1)
    assert len(caught) == 1
    assert len(problem.batches) >= 30
    warnings.simplefilter("error")
    with pytest.raises(UserWarning):
        minimize(problem := Bowls(n_var=30), APG(5, surrogate=False), ("n_gen", 30), seed=1)
    assert len(problem.seen) <= 1.5 * 5 * 30


def test_the_search_plans_for_the_total():
    res = solve(Bowls(), ("n_gen", 12), pop_size=50)
    assert_whole_front(res.F, count=50)


@pytest.mark.parametrize("make", [APG.paper, lambda n: APG(n, spread=False)])
def test_with_independent_starts_a_generation_is_one_batch(make):
    minimize(problem := Bowls(), make(50), ("n_gen", 4), seed=1)
    assert len(problem.batches) == 4


@pytest.mark.parametrize("n_offsprings", [None, 5])
def test_under_ask_and_tell_a_generation_is_one_batch(n_offsprings):
    algorithm, widths = APG(50, n_offsprings=n_offsprings), []
    algorithm.setup(Bowls(), termination=("n_gen", 10), seed=1)
    while algorithm.has_next():
        widths.append(len(pop := algorithm.ask()))
        algorithm.tell(pop.set("F", bowls(pop.get("X"))))
    assert len(widths) == 10
    assert (max(widths[1:]) <= 5) == (n_offsprings == 5)


@given(st.integers(1, 50), st.integers(1, 50), st.integers(1, 20), st.randoms())
def test_batches_of_any_width_add_up_to_nsga2s_total(pop_size, n_offsprings, limit, random):
    done, spent = 1, pop_size
    while done < limit:
        now = Generations(pop_size, n_offsprings, pop_size, limit, done, spent, True)
        assert 1 <= now.widest <= min(n_offsprings, now.left)
        spent += random.randint(1, now.widest)
        done += Generations(pop_size, n_offsprings, pop_size, limit, done, spent, True).over
    assert spent == pop_size + (limit - 1) * n_offsprings


@pytest.mark.parametrize(("size", "generations"), [slow(10, 300), (20, 50)])
def test_evolution_keeps_to_the_share_of_a_small_population(size, generations):
    problem = get_problem("zdt1", n_var=8)
    problem.vtype, problem.xu = int, np.array([1] + [9] * 7)
    res = minimize(problem, APG(size), ("n_gen", generations), seed=1)
    assert res.algorithm.evaluator.n_eval <= 1.3 * size * generations
