"""Where gradients come from, and that a wrong one is never used."""

import functools
import gc
import inspect
import pickle
import types

import autograd
import numpy as np
import pymoo.gradient
import pymoo.gradient.toolbox as anp
import pytest
from autograd.tracer import trace_stack
from pymoo.core.evaluator import Evaluator
from pymoo.gradient.automatic import AutomaticDifferentiation, ElementwiseAutomaticDifferentiation
from pymoo.problems import get_problem
from pymoo.problems.functional import FunctionalProblem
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

from pymoo_apg import APG, check_gradients


def with_slopes(spoil, **options):
    return Custom(lambda X: {"F": bowls(X), "dF": spoil(bowl_slopes(X))}, **options)


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("kind", [Bowls, ElementwiseBowls])
def test_auto_takes_the_best_source_and_says_which(kind, source, capsys):
    res = solve(kind(source), verbose=True)
    assert_whole_front(res.F)
    assert res.algorithm.gradient_source == source
    assert source in res.message
    assert capsys.readouterr().out.split()[-1] == source
    assert res.algorithm.n_jac >= POP_SIZE - 2


@pytest.mark.parametrize("source", SOURCES)
def test_a_source_can_be_demanded(source):
    problem = Custom(lambda X: {"F": [(X**2).mean(1), ((X - 1) ** 2).mean(1)]})
    res = solve(Bowls("problem") if source != "autograd" else problem, gradient=source)
    assert_whole_front(res.F)
    assert res.algorithm.gradient_source == source


@pytest.mark.parametrize(
    ("problem", "gradient", "message"),
    [
        (Bowls(), "problem", "sets none"),
        (Bowls(), "autograd", "cannot be used: .*into text or plain numbers"),
        (Custom(lambda X: bowls(X.view())), "autograd", "cannot be used: .*Error"),
        (Custom(lambda X: bowls(getattr(X, "_value", X))), "autograd", "does not agree"),
    ],
)
def test_a_demanded_source_that_is_missing_is_an_error_every_time(problem, gradient, message):
    algorithm = APG(POP_SIZE, gradient=gradient).setup(problem, seed=1)
    for _ in range(2):
        with pytest.raises(ValueError, match=message):
            algorithm.run()


@pytest.mark.parametrize("source", SOURCES)
def test_choosing_a_source_costs_about_thirty_evaluations(source):
    algorithm = APG(POP_SIZE).setup(Bowls(source, n_var=40), seed=1)
    while algorithm.gradient_source == "undecided" and algorithm.stage in ("sample", "check"):
        spent = algorithm.evaluator.n_eval
        algorithm.next()
    spent = algorithm.evaluator.n_eval if algorithm.stage == "check" else spent
    assert POP_SIZE < spent <= POP_SIZE + 32


@pytest.mark.parametrize("source", ["problem", "finite"])
def test_n_eval_counts_every_point_evaluated(source):
    problem = Bowls(source)
    assert solve(problem).algorithm.evaluator.n_eval == len(problem.seen)


def test_what_the_problem_leaves_out_comes_from_differences():
    def outputs(X):
        return {"F": bowls(X), "dF": bowl_slopes(X), "G": X.mean(axis=1) - 0.5}

    res = solve(Custom(outputs, n_ieq_constr=1))
    assert res.algorithm.gradient_source == "problem+finite"
    assert front_error(res.F) < 1e-3
    assert res.X.mean(axis=1).max() == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (np.negative, "dF is wrong in row 0.*wrong sign"),
        (lambda J: J * [[1], [-1]], "dF is wrong in row 1.*wrong sign"),
        (lambda J: J * [[1], [0]], "dF is wrong in row 1.*all zero"),
        (lambda J: J.transpose(0, 2, 1), r"dF is wrong.*is transposed.*\(points, 2, 3\)"),
        (lambda J: J.transpose(1, 0, 2), r"dF is wrong.*\(points, 2, 3\)"),
        (lambda J: J[:, ::-1], "dF is wrong.*another order"),
        (lambda J: J / 2, "dF is wrong.*missing term or factor"),
    ],
)
@pytest.mark.parametrize("seed", range(4))
def test_a_grossly_wrong_dF_is_refused_with_its_cause(spoil, message, seed):
    with pytest.raises(ValueError, match=message):
        solve(with_slopes(spoil), seed=seed)


@pytest.mark.parametrize(("key", "count"), [("G", "n_ieq_constr"), ("H", "n_eq_constr")])
def test_a_wrong_derivative_of_a_constraint_is_named(key, count):
    def outputs(X):
        slopes = np.tile([[1.0, 0, 0], [0, -1, 0]], (len(X), 1, 1))
        return {"F": bowls(X), "dF": bowl_slopes(X), key: X[:, :2] - 0.5, "d" + key: slopes}

    with pytest.raises(ValueError, match=f"d{key} is wrong in row 1.*wrong sign"):
        solve(Custom(outputs, **{count: 2}))


def test_going_on_after_the_error_does_not_skip_the_check():
    algorithm = APG(POP_SIZE).setup(with_slopes(np.negative), seed=1)
    for _ in range(2):
        with pytest.raises(ValueError, match="wrong sign"):
            algorithm.run()


def test_gradient_problem_skips_the_check():
    res = solve(with_slopes(lambda J: J / 2), gradient="problem")
    assert res.algorithm.gradient_source == "problem"


def kinks(X):
    slopes = np.stack([np.sign(X), np.sign(X - 1)], axis=1)
    return {"F": [np.abs(X).sum(axis=1), np.abs(X - 1).sum(axis=1)], "dF": slopes}


def ripples(X):
    return {"F": bowls(X) + np.sin(3e3 * X[:, :1]), "dF": bowl_slopes(X) + _ripple_slopes(X)}


def _ripple_slopes(X):
    return (3e3 * np.cos(3e3 * X) * [1, 0, 0])[:, None]


def coarse(spoil):
    return lambda X: {"F": spoil(bowls(X)), "dF": bowl_slopes(X)}


@pytest.mark.parametrize(
    "outputs",
    [
        kinks,
        ripples,
        coarse(lambda F: F.astype(np.float32)),
        coarse(lambda F: (F + 1e3).astype(np.float32)),
        coarse(lambda F: F + 1e12),
        coarse(lambda F: F.round(2)),
        coarse(lambda F: F.round(4)),
        coarse(lambda F: F + 1e-4 * np.random.default_rng(len(F)).standard_normal(F.shape)),
        coarse(lambda F: F * 1.05),
    ],
)
@pytest.mark.parametrize("sampling", [None, [[0, 0, 0], [1, 1, 1], [0, 1, 0], [-1, 2, 2]]])
@pytest.mark.usefixtures("either_check")
def test_kinks_and_noise_are_not_taken_for_a_wrong_gradient(outputs, sampling):
    for seed in range(15):
        res = solve(Custom(outputs), ("n_gen", 2), seed=seed, pop_size=4, sampling=sampling)
        assert res.algorithm.gradient_source == "problem"


def partly_traced(X):
    """The second term passes autograd by, so the trace is wrong but not zero."""
    plain = getattr(X, "_value", X)
    return {"F": [(X**2).mean(1), (X**2).mean(1) - 2 * plain.mean(1) + 1]}


def test_a_traced_gradient_that_is_wrong_is_dropped():
    res = solve(Custom(partly_traced))
    assert res.algorithm.gradient_source == "finite"
    assert_whole_front(res.F)


@pytest.mark.parametrize(
    "problem",
    [
        Custom(
            lambda X: anp.column_stack([anp.mean(X**2, axis=1), anp.mean((X - 1) ** 2, axis=1)])
        ),
        FunctionalProblem(
            3, [lambda x: (x**2).mean(), lambda x: ((x - 1) ** 2).mean()], xl=-1, xu=2
        ),
    ],
)
def test_the_toolbox_and_functional_problems_are_traced(problem):
    res = solve(problem)
    assert res.algorithm.gradient_source == "autograd"
    assert_whole_front(res.F)
    assert pymoo.gradient.active_backend == "numpy"


@pytest.mark.parametrize("refusal", [TypeError("no"), ValueError("ArrayBox is not a number")])
def test_a_branch_that_cannot_be_traced_is_met_late_in_the_run(refusal):
    sources = []

    def outputs(X):
        if "autograd" in sources and not isinstance(X, np.ndarray):
            raise refusal
        return {"F": [(X**2).mean(1), ((X - 1) ** 2).mean(1)]}

    res = solve(Custom(outputs), callback=lambda run: sources.append(run.gradient_source))
    assert "autograd" in sources
    assert res.algorithm.gradient_source == "finite"
    assert_whole_front(res.F)


def test_a_simulator_that_chokes_on_the_trace_gets_differences_and_a_warning():
    def simulate(X):
        if not isinstance(X, np.ndarray):
            raise RuntimeError("bad input deck")
        return bowls(X)

    with pytest.warns(UserWarning, match=r"raised RuntimeError\('bad input deck'\) when APG tried"):
        assert_whole_front(solve(Custom(simulate)).F)


class Diary(ElementwiseBowls):
    """Keeps what it is given, as a log, a cache or a record does."""

    def __init__(self, habit):
        super().__init__("autograd")
        self.habit, self.calls, self.log, self.record = habit, 0, [], {"f": np.inf}
        self.helper = types.SimpleNamespace(rows=[])

    def _evaluate(self, x, out, *args, **kwargs):
        super()._evaluate(x, out)
        self.calls += 1
        if self.habit == "log":
            self.log.append(x)
        elif self.habit == "helper":
            self.helper.rows.append({"x": (x, 1), "F": np.array(out["F"])})
        elif self.habit == "last":
            self.last = out["F"][0]
        elif out["F"][0] < min(self.record["f"], 1e-3):  # first true long after the check
            self.record["f"] = out["F"][0]


@pytest.mark.parametrize("habit", ["log", "helper", "last", "record"])
def test_a_problem_that_keeps_its_inputs_is_left_with_plain_numbers(habit):
    problem = Diary(habit)
    res = solve(problem)
    assert_whole_front(res.F)
    assert problem.calls == res.algorithm.evaluator.n_eval
    kept = [*problem.log, problem.record["f"], getattr(problem, "last", 0.0)]
    assert all(isinstance(one, np.ndarray | float) for one in kept)
    assert b"ArrayBox" not in pickle.dumps(res)


ELSEWHERE = []


@pytest.mark.parametrize("wrap", [lambda X: X, lambda X: (np.array([X[0, 0] + 1, None]),)])
def test_a_log_outside_the_problem_ends_tracing(wrap):
    def outputs(X):
        ELSEWHERE.append(wrap(X))
        return [(X**2).mean(axis=1), ((X - 1) ** 2).mean(axis=1)]

    assert solve(Custom(outputs), ("n_eval", 60)).algorithm.gradient_source == "finite"
    ELSEWHERE.clear()


@pytest.mark.parametrize("holder", ["profiler", "collector"])
def test_arrays_that_outlive_a_call_by_chance_do_not_end_tracing(holder, monkeypatch):
    """What another thread does now and then, done here on the first traced call."""
    frames = []

    class Watched(Bowls):
        def _evaluate(self, X, out, *args, **kwargs):
            if not isinstance(X, np.ndarray) and not frames:
                frames.append(inspect.currentframe() if holder == "profiler" else None)
                cycle = [X]
                cycle.append(cycle)
            super()._evaluate(X, out)

    if holder == "collector":  # while one thread collects, a call from another does nothing
        monkeypatch.setattr(gc, "collect", lambda generation: 0)
    res = solve(Watched("autograd"))
    assert frames and res.algorithm.gradient_source == "autograd"
    assert_same_run(res, solve(Bowls("autograd")))


@pytest.mark.parametrize(("route", "source"), [("alias", "autograd"), ("view", "finite")])
@pytest.mark.parametrize("always", [True, False])
def test_a_penalty_added_in_place_is_not_lost_in_a_trace(route, source, always):
    """It is 0 where the trace is checked, and matters only at one end of the front."""

    def outputs(X):
        parts = [(X**2).mean(axis=1), ((X - 1) ** 2).mean(axis=1)]
        F = anp.column_stack(parts)
        penalty = np.maximum(1e-3 - parts[0], 0) * 0.5
        if always or penalty.any():
            for f in parts if route == "alias" else (F[:, 0], F[:, 1]):
                f += penalty
        return parts if route == "alias" else F

    problem = Custom(outputs)
    res = solve(problem)
    assert res.algorithm.gradient_source == source
    assert res.F[0, 0] < 1e-3
    np.testing.assert_allclose(res.F, problem.evaluate(res.X), atol=1e-12)


def test_updates_in_place_are_differentiated_and_autograd_is_otherwise_unchanged():
    def square(x):
        y = x * 1.0
        alias = y
        y *= x
        return alias.sum(axis=-1)

    report = check_gradients(Custom(square, n_obj=1), verbose=False)
    assert report.ok and report.source == "autograd"
    np.testing.assert_array_equal(autograd.grad(square)(np.full(2, 3.0)), [1, 1])


def test_a_model_may_use_autograd_while_the_trace_of_another_thread_ends(monkeypatch):
    monkeypatch.setattr(trace_stack, "top", 0)  # the other trace is under way

    def outputs(X):
        trace_stack.top -= 1
        same = autograd.grad(lambda Y: anp.sum(Y * X))(np.ones(X.shape))
        trace_stack.top += 1
        return [(same**2).mean(axis=1), ((X - 1) ** 2).mean(axis=1)]

    assert_same_run(solve(Custom(outputs)), solve(Bowls("autograd")))


@pytest.mark.parametrize(
    ("wrap", "unwrap"),
    [
        (lambda v: {"v": v}, lambda held: held["v"]),
        (lambda v: f"x = {v}", lambda held: float(held[4:])),
        (lambda v: functools.partial(lambda: v), lambda held: held()),
    ],
    ids=["dict", "text", "object"],
)
def test_other_outputs_hold_nothing_of_a_trace(wrap, unwrap):
    class Annotated(ElementwiseBowls):
        def _evaluate(self, x, out, *args, **kwargs):
            super()._evaluate(x, out)
            out["note"] = wrap(x[0])

    res = solve(Annotated("autograd"), ("n_eval", 150))
    notes = [unwrap(member.get("note")) for member in res.opt]
    assert all(isinstance(note, float) for note in notes)
    np.testing.assert_array_equal(notes, res.X[:, 0])


def test_a_failed_trace_leaves_read_only_settings_alone():
    class Frozen(dict):
        clear = __delitem__ = None

    problem = Bowls()
    problem.settings = Frozen(mesh=3)
    assert_whole_front(solve(problem).F)


def test_a_cache_of_designs_works():
    @functools.cache
    def model(*x):
        return bowls(np.array(x))

    assert_whole_front(solve(Custom(lambda X: np.array([model(*x) for x in X]))).F)


@pytest.mark.parametrize("budget", [41, 44, 45, 90])
def test_a_failed_trace_is_held_against_the_budget(budget):
    sent = []

    def outputs(X):
        sent.append(len(X))
        return bowls(np.array(X, dtype=float))

    res = solve(Custom(outputs), ("n_eval", budget))
    assert res.algorithm.evaluator.n_eval < sum(sent) == budget


def test_an_evaluator_of_the_users_sees_the_problems_attributes():
    class Reader(Evaluator):
        def _eval(self, problem, pop, evaluate_values_of, **kwargs):
            assert (problem.source, problem.xu[0]) == ("autograd", 2)
            super()._eval(problem, pop, evaluate_values_of, **kwargs)

    res = solve(Bowls("autograd"), evaluator=Reader())
    assert res.algorithm.gradient_source == "autograd"
    assert Evaluator().evaluate_values_of == ["F", "G", "H"]


def test_a_problem_with_its_own_evaluate_is_not_bypassed():
    class Shifted(Bowls):
        def evaluate(self, X, *args, **kwargs):
            return super().evaluate(X - 0.5, *args, **kwargs)

    res = solve(Shifted("autograd"))
    np.testing.assert_allclose(res.F, bowls(res.X - 0.5))
    assert_whole_front(res.F)


def test_pymoos_own_autograd_wrappers_are_checked_like_any_dF():
    class ElementwiseToolbox(ElementwiseBowls):
        def _evaluate(self, x, out, *args, **kwargs):
            out["F"] = anp.array([(x**2).mean(), ((x - 1) ** 2).mean()])

    for problem in (
        AutomaticDifferentiation(Bowls("autograd")),
        ElementwiseAutomaticDifferentiation(ElementwiseToolbox()),
    ):
        res = solve(problem)
        assert res.algorithm.gradient_source == "problem"
        assert_whole_front(res.F)
    with pytest.raises(ValueError, match="all zero"):
        solve(AutomaticDifferentiation(Custom(lambda X: bowls(X._value))))


@pytest.mark.parametrize(
    ("model", "tol"),
    [
        (lambda X: bowls(X.astype(np.float32)), 1e-3),
        (lambda X: bowls(X).astype(np.float32), 1e-3),
        (lambda X: bowls(X.astype(np.float32)) + np.float32(100), 1e-2),
        (lambda X: bowls(X).round(6), 1e-2),
        (lambda X: np.column_stack([bowls(X)[:, 0], bowls(X)[:, 1].round(3)]), 5e-2),
        (lambda X: np.char.mod("%.5e", bowls(X)).astype(float), 1e-2),
    ],
)
@pytest.mark.parametrize("seed", range(2))
def test_differences_suit_the_precision_of_the_values(model, tol, seed):
    res = solve(Custom(opaque(model), n_var=8), seed=seed)
    assert_whole_front(bowls(res.X), tol)


@pytest.mark.parametrize("width", [1e3, 1e6])
def test_differences_suit_a_box_far_wider_than_the_front(width):
    assert_whole_front(solve(Bowls(xl=-width, xu=width)).F)


def test_fine_ripples_are_not_taken_for_noise():
    assert solve(get_problem("griewank"), gradient="finite", x0=[1, 1]).F < 1e-6


def test_a_gradient_that_is_infinite_on_a_bound_is_taken_just_inside():
    def outputs(X):
        with np.errstate(divide="ignore"):
            root = -0.5 / np.sqrt(X[:, 0])
        slopes = np.zeros((len(X), 2, 2))
        slopes[:, 0, 0], slopes[:, 1, 0], slopes[:, 1, 1] = 1, root, 1
        return {"F": [X[:, 0], 1 + X[:, 1] - np.sqrt(X[:, 0])], "dF": slopes}

    res = solve(Custom(outputs, n_var=2, xl=0, xu=1))
    assert res.X[:, 1].max() < 1e-6
    assert res.X[0, 0] < 1e-3 < 0.999 < res.X[-1, 0]
