"""The adapters, against the real libraries."""

import copy
import pickle
import sys

import numpy as np
import pytest
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from tiers import slow_except
from workflow_support import assert_whole_front, bowl_slopes, bowls, front_error, solve

from pymoo_apg import check_gradients
from pymoo_apg.adapters import JaxProblem, TorchProblem

X = np.random.default_rng(0).uniform(-1, 2, (75, 3))


@pytest.fixture(params=[JaxProblem, TorchProblem])
def adapt(request):
    pytest.importorskip(request.param.LIBRARY)
    return lambda function, **options: request.param(
        function, **{"n_var": 3, "xl": -1, "xu": 2, **options}
    )


def objectives(x):
    return (x**2).mean(), ((x - 1) ** 2).mean()


def everything(x):
    return {"F": objectives(x), "G": [x.mean() - 0.5, x - 3], "H": x[0] - x[1], "mass": x.sum()}


def test_values_and_jacobians_are_exact_in_double_precision(adapt):
    problem = adapt(everything)
    assert (problem.n_obj, problem.n_ieq_constr, problem.n_eq_constr) == (2, 4, 1)
    F, dF, dG, dH = problem.evaluate(X, return_values_of=["F", "dF", "dG", "dH"])
    np.testing.assert_allclose(F, bowls(X), rtol=1e-14)
    np.testing.assert_allclose(dF, bowl_slopes(X), rtol=1e-14)
    np.testing.assert_allclose(dG[-1], np.vstack([np.full(3, 1 / 3), np.eye(3)]), rtol=1e-14)
    np.testing.assert_array_equal(dH[-1], [[1, -1, 0]])


def test_apg_uses_them_and_returns_the_other_outputs(adapt):
    res = solve(adapt(everything))
    assert res.algorithm.gradient_source == "problem"
    assert front_error(res.F) < 1e-3
    assert res.X.mean(axis=1).max() == pytest.approx(0.5, abs=1e-3)
    np.testing.assert_allclose(res.opt.get("mass"), res.X.sum(axis=1), atol=1e-12)


def test_other_algorithms_pay_for_no_jacobians(adapt):
    res = minimize(adapt(objectives), NSGA2(pop_size=8), ("n_gen", 2), seed=1)
    np.testing.assert_allclose(res.F, bowls(res.X))
    assert res.opt.get("dF").size == 0


def test_one_objective_and_bounds_that_give_n_var(adapt):
    problem = adapt(lambda x: ((x - 3) ** 2).sum(), n_var=None, xl=[0, 0], xu=None)
    np.testing.assert_allclose(solve(problem).X, [3, 3], atol=1e-3)


def test_a_used_problem_can_be_pickled_and_copied(adapt):
    problem = adapt(objectives)
    F = problem.evaluate(X[:1])
    for twin in (pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)):
        np.testing.assert_array_equal(twin.evaluate(X[:1]), F)


def test_python_branches_work_with_a_warning(adapt):
    def branching(x):
        return {"F": [x[0] ** 2 if x[0] > 0 else -x[0], (x**2).sum()], "G": -1.0}

    with pytest.warns(UserWarning, match="one design at a time"):
        problem = adapt(branching)
    assert problem.dtype == "float64"
    dF = problem.evaluate(np.array([[-0.5, 0, 0], [1.5, 0, 0]]), return_values_of=["dF"])
    np.testing.assert_array_equal(dF[:, :, 0], [[-1, -1], [3, 3]])
    np.testing.assert_array_equal(problem.evaluate(np.ones(3))[0], [1, 3])


@pytest.mark.parametrize(
    ("function", "options", "error", "message"),
    [
        (lambda x: (x[:2], x), {}, ValueError, "return a dict"),
        (lambda x: {"f": x}, {}, ValueError, "as 'F'"),
        (lambda x: None, {}, ValueError, "must return the objectives"),
        (lambda x: {}["mine"], {}, KeyError, "mine"),
        (objectives, {"n_obj": 3}, ValueError, "n_obj is 3, but the function gives 2"),
        (objectives, {"n_var": None}, ValueError, "Give n_var"),
        (objectives, {"xl": [0, 0]}, ValueError, "xl must have n_var = 3 entries"),
        ([objectives], {}, TypeError, "must take one design"),
    ],
)
def test_a_mistake_shows_when_the_problem_is_made(adapt, function, options, error, message):
    with pytest.raises(error, match=message):
        adapt(function, **options)


@pytest.mark.parametrize("kind", [JaxProblem, TorchProblem])
def test_a_missing_library_says_how_to_install_it(kind, monkeypatch):
    monkeypatch.setitem(sys.modules, kind.LIBRARY, None)
    with pytest.raises(ImportError, match=f"pip install {kind.LIBRARY}$"):
        kind(objectives, n_var=3)


def test_jax_compiles_a_few_times_and_keeps_its_global_precision():
    jax = pytest.importorskip("jax")
    before, traces = jax.numpy.ones(1).dtype, []

    def counted(x):
        traces.append(x.dtype)
        return objectives(x)

    problem = JaxProblem(counted, n_var=3)
    for width in range(1, len(X)):
        np.testing.assert_allclose(problem.evaluate(X[:width]), bowls(X[:width]), rtol=1e-14)
    assert len(traces) <= 4
    assert jax.numpy.ones(1).dtype == before


def test_a_jax_while_loop_is_differentiated_forward():
    jax = pytest.importorskip("jax")

    def root(x):
        return jax.lax.while_loop(
            lambda r: abs(r * r - x[0]) > 1e-13, lambda r: (r + x[0] / r) / 2, x[0]
        )

    problem = JaxProblem(root, n_var=1, xl=2, xu=9)
    assert problem.mode == "forward"
    assert problem.evaluate(np.array([4.0]), return_values_of=["dF"]) == pytest.approx(0.25)


def test_a_torch_network_in_single_precision_converges():
    torch = pytest.importorskip("torch")
    layer = torch.nn.Linear(3, 3)
    with torch.no_grad():
        layer.weight.copy_(torch.eye(3))
        layer.bias.zero_()
    problem = TorchProblem(lambda x: objectives(layer(x)), n_var=3, xl=-1, xu=2)
    assert (problem.dtype, problem.mode) == ("float32", "reverse")
    assert_whole_front(solve(problem).F)
    assert layer.weight.grad is None
    assert check_gradients(problem)


def test_a_torch_function_that_breaks_its_graph_is_caught():
    torch = pytest.importorskip("torch")
    with pytest.warns(UserWarning):
        problem = TorchProblem(lambda x: torch.tensor([f.item() for f in objectives(x)]), n_var=3)
    with pytest.raises(ValueError, match="all zero"):
        solve(problem)


@pytest.fixture(autouse=True)
def jax_in_its_usual_precision():
    """Importing OpenMDAO switches JAX to double precision for the whole process."""
    if jax := sys.modules.get("jax"):
        jax.config.update("jax_enable_x64", False)


@pytest.mark.filterwarnings("ignore:jax cannot batch")
@pytest.mark.parametrize("kind", slow_except(["plain", "rare", "loop"], "plain"))
def test_jax_draws_the_numbers_that_the_user_sees(kind):
    jax = pytest.importorskip("jax")

    def model(x):
        shift = jax.random.normal(jax.random.key(0), (3,))
        if kind == "rare":  # no sign of it at the design that is tried first
            shift = jax.numpy.where(x[0] == X[0, 0], shift, 0.0)
        return objectives(x - shift if kind != "loop" or x[0] > -5 else x)

    problem = JaxProblem(model, n_var=3, xl=-1, xu=2)
    assert (problem.dtype, problem.mode == "loop") == ("float32", kind == "loop")
    x = jax.numpy.asarray(X[0])
    F, dF = problem.evaluate(X[0], return_values_of=["F", "dF"])
    np.testing.assert_allclose(F, model(x), rtol=1e-5)
    np.testing.assert_allclose(dF, jax.jacrev(model)(x), rtol=1e-5)


def test_jax_draws_in_double_precision_if_the_user_does():
    jax = pytest.importorskip("jax")

    def model(x):
        return objectives(x - jax.random.normal(jax.random.key(0), (3,)))

    with jax.enable_x64(True):
        problem, expected = JaxProblem(model, n_var=3), np.array(model(X[0]))
    np.testing.assert_allclose(problem.evaluate(X[0]), expected, rtol=1e-14)


@pytest.mark.filterwarnings("ignore:torch cannot batch")
@pytest.mark.parametrize("context", ["inference_mode", "no_grad"])
@pytest.mark.parametrize("mode", TorchProblem.MODES)
def test_torch_gives_jacobians_where_the_caller_has_switched_them_off(mode, context):
    torch = pytest.importorskip("torch")
    weights = torch.ones(3, dtype=torch.float64)

    def model(x):
        return objectives(x * weights if mode != "loop" or x[0] > -5 else x)

    with getattr(torch, context)():
        problem = TorchProblem(model, n_var=3)
        dF = problem.evaluate(X[:2], return_values_of=["dF"])
        assert not torch.is_grad_enabled()
    assert problem.mode == mode
    np.testing.assert_allclose(dF, bowl_slopes(X[:2]), rtol=1e-14)
