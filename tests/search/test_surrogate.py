"""Small budgets: what the surrogate reaches, and that no evaluation is wasted."""

import pickle
from functools import cache

import moocore
import numpy as np
import pytest
from pymoo.core.evaluator import Evaluator
from pymoo.core.population import Population
from pymoo.core.problem import ElementwiseProblem
from pymoo.core.repair import Repair
from pymoo.core.variable import Choice, Integer, Real
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from tiers import slow
from workflow_support import (
    Bowls,
    Custom,
    ElementwiseBowls,
    assert_same_run,
    bowl_slopes,
    front_error,
)

from pymoo_apg import APG, Front
from pymoo_apg.choosing.recorded import Recorded
from pymoo_apg.descent.space import Space
from pymoo_apg.policy import Role, plan
from pymoo_apg.search.moves import surrogate
from pymoo_apg.search.surrogate.fit import Fit

N_VAR = 5


def tilted(X, centres=(0.2, 0.7)):
    """Bowls with a curved Pareto set, and a front of extent 1."""
    weights = np.linspace(1, 4, X.shape[1]) / (2.5 * X.shape[1])
    return [4 * (X - c) ** 2 @ weights[:: (-1) ** j] for j, c in enumerate(centres)]


class Simulator(Custom):
    """Cannot be traced, and keeps the designs of every call, even of one that fails."""

    def __init__(self, function=tilted, **options):
        super().__init__(function, **{"n_var": N_VAR, "xl": 0.0, "xu": 1.0, **options})
        self.batches = []

    @property
    def seen(self):
        return np.vstack(self.batches)

    def _evaluate(self, X, out, *args, **kwargs):
        self.batches.append(X := np.array(X, dtype=float))
        Y = np.column_stack(self.outputs(X))
        out["F"], out["G"], out["H"] = np.hsplit(Y, [self.n_obj, self.n_obj + self.n_ieq_constr])


def solve(problem, budget=100, **settings):
    return minimize(problem, APG(**settings), budget and ("n_eval", budget), seed=1)


def volume(res):
    return moocore.hypervolume(np.atleast_2d(res.F), ref=1.1)


def limit(X):
    return 0.25 + X[:, 0] - X[:, 1]


@cache
def best_volume(limited=False):
    problem = Simulator(lambda X: [*tilted(X), limit(X)], n_ieq_constr=1)
    return volume(solve(problem if limited else Simulator(), None))


def test_a_hundred_evaluations_give_the_front_and_none_is_wasted():
    res = solve(problem := Simulator())
    assert volume(res) > 0.99 * best_volume() > 1.05 * volume(solve(Simulator(), surrogate=False))
    assert res.algorithm.evaluator.n_eval == len(problem.seen) == 100
    assert len(np.unique(problem.seen.round(5), axis=0)) == 100  # no probe, and no repeat
    np.testing.assert_allclose(res.F, np.column_stack(tilted(res.X)), rtol=1e-12)
    assert res.success and not res.algorithm.findings
    assert res.message.startswith(f"Finished with {len(res.F)} points using a surrogate, when")


def test_the_message_says_whether_the_front_was_still_moving():
    def moved(budget):
        return float(solve(Simulator(), budget).message.split("brought ")[1].split("%")[0])

    assert moved(15) > 2 > moved(60)


def test_the_message_gives_the_share_that_show_gives(tmp_path):
    res = solve(Simulator(), 30, journal=tmp_path / "runs.csv")
    assert res.message.endswith(Recorded(tmp_path / "runs.csv").outlook)


def test_a_finished_front_among_the_starts_is_no_late_gain():
    finished = solve(Simulator(), 100)
    message = solve(Simulator(), 12, sampling=finished.opt).message
    assert float(message.split("brought ")[1].split("%")[0]) < 0.5


def test_a_run_that_is_cut_short_is_no_success():
    algorithm = APG().setup(Simulator(), termination=("n_eval", 100), seed=1)
    for _ in range(3):
        algorithm.next()
    assert not algorithm.result().success


@pytest.mark.slow
@pytest.mark.parametrize(
    "outputs",
    [
        lambda X: [*tilted(X), limit(X)],
        lambda X: [*tilted(X), np.maximum(limit(X), 0)],
        lambda X: [*tilted(X), 1.0 * (limit(X) > 0)],
        lambda X: [*np.where(limit(X) > 0, np.inf, tilted(X)), limit(X)],
        lambda X: [*np.where(limit(X) > 0, np.nan, tilted(X)), -np.ones(len(X))],
        lambda X: [*np.where(limit(X) > 0, 1e10, tilted(X)), -np.ones(len(X))],
    ],
    ids=["signed", "violation", "flag", "skipped", "failure", "penalty"],
)
def test_a_limit_is_followed_however_the_model_tells_it(outputs):
    assert volume(solve(Simulator(outputs, n_ieq_constr=1))) > 0.95 * best_volume(limited=True)


def test_equalities_are_met():
    def make():
        return Simulator(lambda X: [*tilted(X), (X[:, :3] ** 2).sum(axis=1) - 0.6], n_eq_constr=1)

    res = solve(make())
    assert np.abs(res.H).max() <= 1e-4 and volume(res) > 0.97 * volume(solve(make(), None))


def test_noise_is_seen_through_and_named():
    rng = np.random.default_rng(0)
    res = solve(Simulator(lambda X: tilted(X) + 0.03 * rng.standard_normal((2, len(X)))))
    assert moocore.hypervolume(np.column_stack(tilted(res.X)), ref=1.1) > 0.92 * best_volume()
    assert "may hold lucky draws" in res.algorithm.findings["noise"]


@pytest.mark.parametrize(("n_obj", "n_var"), [(1, N_VAR), slow(10, N_VAR), (2, 50)])
def test_any_number_of_objectives_and_many_variables(n_obj, n_var):
    centres = np.linspace(0.2, 0.7, n_obj)
    make = lambda: Simulator(lambda X: tilted(X, centres), n_obj=n_obj, n_var=n_var)  # noqa: E731
    fitted, plain = (np.atleast_2d(solve(make(), 80, surrogate=on).F) for on in (True, False))
    assert fitted.sum(axis=1).min() < plain.sum(axis=1).min()
    assert fitted.min(axis=0).sum() < plain.min(axis=0).sum()


def test_it_steps_aside_for_more_variables():
    assert_same_run(*(solve(Simulator(n_var=51), surrogate=on) for on in (True, False)))


class Mixed(ElementwiseProblem):
    def __init__(self):
        reals = {name: Real(bounds=(0, 1)) for name in "abc"}
        others = {"n": Integer(bounds=(0, 10)), "metal": Choice(options=["tin", "iron", "lead"])}
        super().__init__(vars=reals | others, n_obj=2)

    def _evaluate(self, x, out, *args, **kwargs):
        F = tilted(np.array([[x["a"], x["b"], x["c"], x["n"] / 10]]))
        out["F"] = np.ravel(F) + {"tin": 0.2, "iron": 0.0, "lead": 0.1}[x["metal"]]


def test_integers_and_choices():
    res = solve(Mixed(), 80)
    assert volume(res) > 0.97 * volume(solve(Mixed(), 3000))
    assert np.mean([x["metal"] == "iron" for x in res.X]) > 0.9


def test_a_small_discrete_problem_ends_when_every_design_is_known():
    res = solve(problem := Simulator(lambda X: tilted(X / 2), n_var=3, xu=2, vtype=int))
    assert len(problem.seen) == 27 and "every design had been evaluated" in res.message


class SumToOne(Repair):
    def _do(self, problem, X, **kwargs):
        return (X + 1e-12) / (X + 1e-12).sum(axis=1, keepdims=True)


def test_a_repair_is_fitted_as_a_part_of_the_model():
    res = solve(problem := Simulator(), 80, repair=SumToOne())
    np.testing.assert_allclose(problem.seen.sum(axis=1), 1)
    assert volume(res) > 0.95 * volume(solve(Simulator(), 3000, repair=SumToOne()))


@pytest.mark.slow
def test_references_draw_the_evaluations_to_them():
    F = solve(Simulator(), 80, ref_dirs=[[1, 0], [1, 1], [0, 1]]).F
    assert len(F) == 3 and F.min(axis=0).max() < 0.02 and np.ptp(F[1]) < 0.02
    F = solve(Simulator(), 80, ref_points=[[0.05, 0.4]]).F
    assert len(F) > 20 and np.ptp(F, axis=0).max() < 0.3 and F[:, 0].max() < 0.2


def test_it_learns_from_an_evaluated_sampling():
    pop = Population.new(X=np.random.default_rng(0).random((60, N_VAR)))
    Evaluator().eval(Simulator(), pop)
    assert volume(solve(Simulator(), 25, sampling=pop)) > 0.96 * best_volume()


@pytest.mark.parametrize("termination", [("n_eval", 164), ("n_gen", 5)])
def test_every_batch_keeps_the_workers_busy(termination):
    def outputs(X):  # a failure calls for repeats, which are too few for a batch
        return np.where(X[:, 0] > 0.8, np.nan, tilted(X))

    problem = Simulator(outputs)
    minimize(problem, APG(n_offsprings=16), termination, seed=1)
    assert list(map(len, problem.batches)) == [20] + [16] * 9


def test_a_script_by_generations_costs_what_it_did():
    res = minimize(problem := Simulator(), APG(20), ("n_gen", 5), seed=1, save_history=True)
    assert [entry.evaluator.n_eval for entry in res.history] == [20, 40, 60, 80, 100]
    assert len(problem.seen) == 100 and res.success and volume(res) > 0.96 * best_volume()


def test_many_small_generations_still_go_to_descents_and_warn_of_the_cost():
    with pytest.warns(UserWarning, match="n_offsprings=5"):
        res = minimize(Bowls(n_var=30), APG(5), ("n_gen", 60), seed=1)
    assert "surrogate" not in res.message and front_error(res.F) < 1e-3


def test_ask_and_tell_with_a_checkpoint_at_each_batch_equals_an_unbroken_run():
    algorithm = APG().setup(Simulator(), termination=("n_eval", 40), seed=1)
    while algorithm.has_next():
        Evaluator().eval(algorithm.problem, pop := algorithm.ask())
        algorithm.tell(infills=pop)
        algorithm = pickle.loads(pickle.dumps(algorithm))
    assert_same_run(algorithm.result(), solve(Simulator(), 40))


def test_the_fit_takes_gradients_as_data():
    surrogate = solve(Bowls("problem"), 3).algorithm._run.search.surrogate
    known = surrogate.evaluated(3)
    errors = [
        np.abs(Fit(surrogate.space, points, {}, True, 0.0).answer(known.X).J - bowl_slopes(known.X))
        for points in (surrogate._with_slopes(known), known)
    ]
    assert errors[0].mean() < errors[1].mean() / 2


@pytest.mark.slow
@pytest.mark.parametrize("source", ["problem", "autograd"])
def test_free_gradients_take_over_where_they_can_certify_the_front(source):
    res = solve(Bowls(source), 400, pop_size=12)
    assert res.message.startswith("Converged to 12 points using a surrogate and")
    assert res.algorithm.gradient_source == source


def test_differences_follow_the_lead_of_the_fit_and_a_larger_budget():
    algorithm = solve(Simulator(), 40, pop_size=12).algorithm
    assert algorithm.gradient_source == "undecided"
    algorithm.termination.n_max_evals, algorithm.termination.perc = 3000, 0.0
    assert algorithm.run().message.startswith("Converged to 12 points")


def test_a_trace_that_ran_to_its_end_is_counted():
    calls = []

    class Logged(ElementwiseBowls):
        def _evaluate(self, x, out, *args, **kwargs):
            super()._evaluate(x, out)
            self.last = x  # which rules tracing out
            calls.append(1)

    for setting in ("auto", False):
        res = solve(Logged("autograd"), 140, pop_size=10, surrogate=setting)
        assert res.algorithm.evaluator.n_eval == len(calls) == 140
        calls.clear()


def test_if_every_fit_breaks_down_the_other_moves_go_on(monkeypatch):
    def broken(*args):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(surrogate, "Fit", broken)
    res = solve(Simulator(), 300)
    assert volume(res) > 0.9 * best_volume() and "surrogate" not in res.message


def test_the_points_that_are_kept_and_fitted_level_off(monkeypatch):
    sizes, fit = [], surrogate.Fit
    monkeypatch.setattr(surrogate, "MOST_AVOIDED", 120)
    monkeypatch.setattr(surrogate, "MOST_FITTED", 50)
    monkeypatch.setattr(surrogate, "Fit", lambda *args: sizes.append(len(args[1])) or fit(*args))
    avoided, choose = [], surrogate.Surrogate._choose
    monkeypatch.setattr(
        surrogate.Surrogate, "_choose", lambda *args: avoided.append(len(args[4])) or choose(*args)
    )
    res = solve(Simulator(), 300)
    assert max(sizes) == 50 and max(avoided) == 120
    assert volume(res) > 0.99 * best_volume()


@pytest.mark.slow
def test_a_pick_and_a_zoom_on_small_budgets():
    whole, front = Front(solve(Simulator(), None)), Front(solve(Simulator(), 40))
    best = whole.pick(limits=[0.3, None]).F[1]
    known, picked = (front.pick(limits=[0.3, None], budget=budget).F[1] for budget in (0, 20))
    assert picked - best < min(0.005, (known - best) / 2)
    part = front.zoom([0.1, None], [0.3, None], budget=30)
    assert len(part) > 20 and front.n_eval <= 50
    assert (part.F[:, 1] < np.interp(part.F[:, 0], *whole.F.T) + 0.01).mean() > 0.9


@pytest.mark.slow
def test_a_larger_budget_gives_no_worse_front_where_descents_could_not_finish():
    small, large = (solve(get_problem("tnk"), budget, gradient="finite") for budget in (300, 420))
    assert len(large.F) == 100 and volume(large) > 0.99 * volume(small)


@pytest.mark.parametrize(
    ("setting", "n_var", "budget", "paid", "free", "role"),
    [
        (False, 10, 100, 0, False, Role.NONE),
        ("auto", 10, 1001, 399, False, Role.ALONE),
        ("auto", 10, 1500, 200, False, Role.SHARED),
        ("auto", 10, 2000, 0, False, Role.NONE),
        ("auto", 10, np.inf, 0, False, Role.NONE),
        ("auto", 10, 600, 599, False, Role.ALONE),
        ("auto", 2, 700, 699, False, Role.ALONE),
        ("auto", 2, 701, 690, False, Role.ALONE),
        ("auto", 2, 1000, 100, False, Role.SHARED),
        ("auto", 10, 1000, 399, False, Role.ALONE),
        ("auto", 10, 1000, 400, False, Role.SHARED),
        ("auto", 10, 300, 299, True, Role.SHARED),
        ("auto", 30, 300, 20, True, Role.SHARED),
        ("auto", 10, 1000, 100, True, Role.SHARED),
        (True, 10, np.inf, 0, False, Role.ALONE),
        (True, 10, np.inf, 10**5, False, Role.SHARED),
    ],
)
def test_the_role_follows_the_budget(setting, n_var, budget, paid, free, role):
    space = Space(np.zeros(n_var), np.ones(n_var), np.ones(n_var), 2)
    assert plan(setting, space, budget, 100, paid=paid, free_gradients=free).role == role


def test_a_bad_setting_is_refused():
    with pytest.raises(ValueError, match="surrogate must be 'auto', True or False"):
        APG(surrogate="gp")
    with pytest.raises(ValueError, match="leave out surrogate"):
        APG(surrogate=True, spread=False)
