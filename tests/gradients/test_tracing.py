"""When a trace is worth its time, what it leaves behind, and other versions of autograd."""

import contextlib
import sys

import autograd
import autograd.numpy as anp
import numpy as np
import pymoo.gradient
import pytest
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import Box, trace_stack
from pymoo.core.problem import ElementwiseProblem
from pymoo.core.termination import Termination
from pymoo.problems import get_problem
from workflow_support import Bowls, Custom, assert_whole_front, solve

import pymoo_apg.gradients
from pymoo_apg import check_gradients
from pymoo_apg.gradients import in_place, recording, trace_cost, tracing


class OneByOne(ElementwiseProblem):
    def __init__(self, model, n_var):
        super().__init__(n_var=n_var, n_obj=2, xl=-1.0, xu=2.0)
        self.model = model

    def _evaluate(self, x, out, *args, **kwargs):
        out["F"] = self.model(x)


def by_columns(model, n_var):
    return Custom(lambda X: model(X.T), n_var=n_var)


def by_rows(model, n_var):
    return Custom(lambda X: anp.array([model(x) for x in X]), n_var=n_var)


def formula(x):
    return [x[0] ** 2 + x[1] ** 2, (x[0] - 1) ** 2 + (x[1] - 1) ** 2]


def loop(x):
    return [sum(v**2 for v in x) / len(x), sum((v - 1) ** 2 for v in x) / len(x)]


def arrays(x):
    return [(x**2).mean(axis=0), ((x - 1) ** 2).mean(axis=0)]


def stepping(x):
    state = x * 0.0
    for _ in range(100):
        state = state + 0.2 * (x - state)
    return arrays(state)


def heavy_stepping(x):
    state = anp.tile(x, 2_000)
    for _ in range(50):
        state = state * 1.0
    return arrays(state)


class UntilChecked(Termination):
    """Sets no budget, since a short run takes a slow trace too."""

    def _update(self, algorithm):
        return float(algorithm.gradient_source != "undecided")


def source(problem, **options):
    return solve(problem, UntilChecked(), **options).algorithm.gradient_source


@pytest.mark.parametrize(
    ("form", "model", "n_var", "expected"),
    [
        (OneByOne, formula, 2, "finite"),
        (OneByOne, loop, 3, "finite"),
        (OneByOne, loop, 100, "finite"),
        (OneByOne, loop, 300, "autograd"),
        (OneByOne, stepping, 10, "finite"),
        (OneByOne, heavy_stepping, 5, "autograd"),
        (OneByOne, arrays, 1, "autograd"),
        (OneByOne, arrays, 300, "autograd"),
        (by_columns, formula, 2, "autograd"),
        (by_columns, arrays, 300, "autograd"),
        (by_columns, stepping, 10, "finite"),
        (by_rows, loop, 4, "finite"),
        (by_rows, arrays, 30, "autograd"),
    ],
)
def test_the_count_of_operations_decides(form, model, n_var, expected):
    assert source(form(model, n_var)) == expected


@pytest.mark.parametrize("name", ["zdt1", "zdt4", "dtlz2", "osy", "welded_beam"])
def test_pymoos_array_code_is_traced(name):
    assert source(get_problem(name)) == "autograd"


def test_a_slow_trace_can_be_demanded_and_checked():
    res = solve(OneByOne(loop, 3), gradient="autograd")
    assert res.algorithm.gradient_source == "autograd"
    assert_whole_front(res.F)
    assert check_gradients(OneByOne(loop, 3), verbose=False).source == "autograd"


def test_a_long_trace_is_abandoned_even_if_the_model_catches_errors():
    steps = []

    def model(x):
        for step in range(0 if isinstance(x, np.ndarray) else 10 * trace_cost.PATIENCE):
            steps.append(step)
            try:
                x = x + 0.0
            except Exception:
                continue
        return arrays(x)

    assert_whole_front(solve(OneByOne(model, 3)).F)
    assert 0 < max(steps) < trace_cost.PATIENCE


def refusing(x):
    return arrays(np.array(x, dtype=float))


def refusing_in_its_own_trace(x):
    def inner(y):
        return y * (1.0 if isinstance(x, np.ndarray) else float(x[0]))

    return arrays(x * autograd.grad(inner)(1.0))


@pytest.mark.parametrize("model", [arrays, loop, refusing, refusing_in_its_own_trace])
def test_a_trace_leaves_the_libraries_as_they_were(model):
    def state():
        return trace_stack.top, pymoo.gradient.active_backend, hasattr(ArrayBox, "__iadd__")

    before = state()
    source(OneByOne(model, 3))
    assert state() == before == (before[0], "numpy", False)


def lose_a_private_name(monkeypatch):
    monkeypatch.delattr(autograd.core, "add_outgrads")
    monkeypatch.delitem(sys.modules, recording.__name__)
    monkeypatch.delattr(pymoo_apg.gradients, "recording")


def rename_a_slot(monkeypatch):
    monkeypatch.delattr(Box, "_node")


def ignore_updates_in_place(monkeypatch):
    monkeypatch.setattr(in_place, "OPERATORS", ())


def renumber_the_traces(monkeypatch):
    monkeypatch.setattr(trace_stack, "top", -1.5)


@pytest.mark.parametrize(
    "change", [lose_a_private_name, rename_a_slot, ignore_updates_in_place, renumber_the_traces]
)
def test_a_change_in_autograd_leads_to_differences(change, monkeypatch, request):
    request.addfinalizer(tracing._autograd_behaves.cache_clear)
    change(monkeypatch)
    res = solve(Bowls("autograd"))
    assert res.algorithm.gradient_source == "finite"
    assert_whole_front(res.F)
    with pytest.raises(ValueError, match="installed version of autograd"):
        solve(Bowls("autograd"), gradient="autograd")


WRITERS = {
    "str": lambda x: " ".join(str(v) for v in x),
    "repr": lambda x: " ".join(repr(v).removeprefix("np.float64(").strip(")") for v in x),
    "format": lambda x: " ".join(f"{v:.17g}" for v in x),
    "percent": lambda x: "%.17g %.17g %.17g" % tuple(x),  # noqa: UP031
    "tolist": lambda x: " ".join(map(str, x.tolist())),
    "asarray": lambda x: " ".join(map(str, np.asarray(x, dtype=float))),
}


def retrying(write, decks, caught):
    """A wrapper that hands a simulator its input as text, and tries again whatever goes wrong."""

    def model(x):
        for _ in range(3):
            with contextlib.suppress(caught):
                decks.append(write(x))
                return arrays(np.array(decks[-1].split(), dtype=float))
        raise AssertionError("A real wrapper might go on for ever.")

    return OneByOne(model, 3)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("caught", [Exception, BaseException])
@pytest.mark.parametrize("writer", WRITERS)
def test_a_simulator_gets_only_numbers_and_is_not_tried_again_and_again(writer, caught):
    decks = []
    res = solve(retrying(WRITERS[writer], decks, caught))
    assert_whole_front(res.F)
    assert np.array([deck.split() for deck in decks], dtype=float).shape[1] == 3
    assert res.algorithm._run.oracle.untraced.endswith("into text or plain numbers")
    if caught is Exception and writer != "asarray":  # NumPy makes an `Exception` of it
        assert len(decks) == res.algorithm.evaluator.n_eval
    assert "__float__" not in vars(ArrayBox) and "__str__" not in vars(ArrayBox)


def test_a_wrapper_that_exits_on_a_trace_gets_differences():
    problem = OneByOne(lambda x: arrays(x) if isinstance(x, np.ndarray) else sys.exit("no"), 3)
    with pytest.warns(UserWarning, match="SystemExit"):
        assert_whole_front(solve(problem).F)


def test_a_demanded_trace_may_print_its_numbers(capsys):
    problem = OneByOne(lambda x: print(f"{x[0]:.3f}", x) or arrays(x), 3)
    assert source(problem, gradient="autograd") == "autograd"
    assert "Box" not in capsys.readouterr().out


@pytest.mark.filterwarnings("error::RuntimeWarning:(pymoo_apg|autograd).*")
@pytest.mark.filterwarnings("ignore::RuntimeWarning:(workflow_support|test_).*")
def test_a_trace_adds_no_warning_of_its_own():
    problem = Custom(
        lambda X: [X[:, 0], 1 - X[:, 0] + X[:, 1] + np.exp(-1 / X[:, 1])], xl=0.0, xu=1.0
    )
    assert solve(problem, x0=[0.5, 0.0, 0.5]).algorithm.gradient_source == "autograd"


def test_an_infinite_slope_of_one_value_leaves_the_others_alone():
    def values(X):
        return anp.column_stack([X[:, 0] + X[:, 1], anp.sqrt(X[:, 0]), 0 * X[:, 1]])

    J = recording.jacobian(recording.record(values, np.array([[0.0, 2.0]]), None), n_var=2)
    assert J.tolist() == [[[1, 1], [np.inf, 0], [0, 0]]]
