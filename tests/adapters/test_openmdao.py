"""The adapter for OpenMDAO, against the real library."""

import copy
import pickle
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from tiers import slow

from pymoo_apg import APG, Front, check_gradients
from pymoo_apg.adapters import OpenMDAOProblem

om = pytest.importorskip("openmdao.api")

pytestmark = pytest.mark.filterwarnings("ignore:The top level group has a nonlinear solver")

EVERYTHING = ["F", "G", "H", "dF", "dG", "dH"]


@pytest.fixture(autouse=True)
def no_files_are_left(tmp_path_factory, monkeypatch):
    folder = tmp_path_factory.mktemp("working")
    monkeypatch.chdir(folder)
    yield
    assert list(folder.iterdir()) == []


class Bowls(om.ExplicitComponent):
    """Squared distances of x from 0 and from 1, and the square of each entry. It counts calls."""

    def __init__(self, shape):
        super().__init__()
        self.x_shape, self.seen, self.n_partials = shape, [], 0

    def setup(self):
        self.add_input("x", np.full(self.x_shape, 0.5), units="m")
        self.add_input("heat", 300.0, units="K")
        self.add_discrete_input("count", 1)
        for name in ("near", "far", "total"):
            self.add_output(name, units="m")
        self.add_output("both", shape=2)
        self.add_output("squares", shape=self.x_shape, units="m**2")
        self.add_output("warmth", units="K")
        self.declare_partials(["near", "far", "both"], "x")
        self.declare_partials("squares", "x", diagonal=True)
        self.declare_partials("total", "x", val=1.0)
        self.declare_partials("warmth", "heat", val=2.0)

    def compute(self, inputs, outputs, *discrete):
        x = inputs["x"]
        self.seen.append(x.copy())
        outputs["near"], outputs["far"] = outputs["both"] = (x**2).sum(), ((x - 1) ** 2).sum()
        outputs["total"], outputs["squares"], outputs["warmth"] = x.sum(), x**2, 2 * inputs["heat"]

    def compute_partials(self, inputs, partials, *discrete):
        x = inputs["x"].ravel()
        self.n_partials += 1
        partials["near", "x"], partials["far", "x"] = partials["both", "x"] = 2 * x, 2 * (x - 1)
        partials["squares", "x"] = 2 * x


def declared(variables=None, objectives=None, constraints=(), shape=(3,)):
    """A problem that is not set up yet. Each declaration is a name and its options."""
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("bowls", Bowls(shape), promotes=["*"])
    for name, options in (
        {"x": {"lower": -1, "upper": 2}} if variables is None else variables
    ).items():
        prob.model.add_design_var(name, **options)
    for name, options in ({"near": {}, "far": {}} if objectives is None else objectives).items():
        prob.model.add_objective(name, **options)
    for name, options in constraints:
        prob.model.add_constraint(name, **options)
    return prob


def bowls(*args, derivatives=True, **kwargs):
    prob = declared(*args, **kwargs)
    prob.setup(derivatives=derivatives)
    return prob


def distance_from_front(F):
    """On the front of the bowls, the two distances add up to that between their centres."""
    return np.abs(np.sqrt(F).sum(axis=1) - np.sqrt(3)).max()


# What is declared


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("approximated", [False, True])
def test_designs_and_objectives_are_in_the_declared_units_without_scaling(linear, approximated):
    prob = declared(
        {
            "x": {"lower": -100, "upper": [100, 200, 300], "units": "cm", "ref0": 5, "ref": -20},
            "heat": {"lower": 0, "units": "degC", "scaler": 3, "adder": 7},
        },
        {"near": {"units": "mm", "ref0": 1, "ref": 50}, "warmth": {"units": "degF", "scaler": -4}},
        [("total", {"upper": 150, "units": "cm", "ref0": 10, "ref": 20, "linear": linear})],
    )
    if approximated:
        prob.model.approx_totals(form="central", step=1e-3)
    prob.setup()
    problem = OpenMDAOProblem(prob)
    assert problem.xl.tolist() == [-100, -100, -100, 0]
    assert problem.xu.tolist() == [100, 200, 300, np.inf]
    assert_allclose(problem.baseline, [50, 50, 50, 26.85])
    F, G, _, dF, dG, _ = problem.evaluate(np.array([100, 200, 0, 100]), return_values_of=EVERYTHING)
    assert_allclose(F, [5000, -(2 * 373.15 * 1.8 - 459.67)])
    assert_allclose(G, [(300 - 150) / 10])
    assert_allclose(dF, [[20, 40, 0, 0], [0, 0, 0, -3.6]], atol=1e-8)
    assert_allclose(dG, [[0.1, 0.1, 0.1, 0]], atol=1e-8)
    assert problem.names == {
        "variables": ["x[0] (cm)", "x[1] (cm)", "x[2] (cm)", "heat (degC)"],
        "objectives": ["near (mm)", "negative warmth (degF)"],
        "constraints": ["total upper"],
    }


def test_each_finite_limit_is_one_constraint():
    constraints = [
        ("total", {"equals": 1, "scaler": -2}),
        (
            "squares",
            {
                "lower": [-np.inf, 1, -1e30, 3],
                "upper": [5, 6, 1e30, 3],
                "scaler": -1,
                "indices": [0, 1, 2, 3],
            },
        ),
        ("squares", {"lower": 2, "indices": [-1], "alias": "tip", "ref": 4}),
    ]
    problem = OpenMDAOProblem(bowls(constraints=constraints, shape=(5,)))
    G, H = problem.evaluate(np.array([1, 2, 3, 4, 5]), return_values_of=["G", "H"])
    assert dict(zip(problem.names["constraints"], [*G, *H], strict=True)) == {
        "squares[0] upper": 1 - 5,
        "squares[1] lower": 1 - 4,
        "squares[1] upper": 4 - 6,
        "tip[4] lower": (2 - 25) / 4,
        "total": (15 - 1) * 2,
        "squares[3]": 16 - 3,
    }
    assert (problem.n_ieq_constr, problem.n_eq_constr) == (4, 2)
    report = check_gradients(problem, verbose=False)
    assert report.ok and report.source == "problem"


@pytest.mark.parametrize(
    ("objectives", "F", "names"),
    [
        ({"both": {"scaler": np.array([5, -5])}}, [9, -2], ["both[0]", "negative both[1]"]),
        ({"both": {"index": 1, "alias": "cost"}}, [2], ["cost[1]"]),
        ({"far": {"ref0": 3, "ref": 1}}, [-2], ["negative far (m)"]),
        ({"x": {"index": 0}, "bowls.far": {}}, [1, 2], ["x[0] (m)", "bowls.far (m)"]),
    ],
)
def test_forms_of_objectives(objectives, F, names):
    problem = OpenMDAOProblem(bowls(objectives=objectives))
    assert problem.evaluate(np.array([1, 2, 2])).tolist() == F
    assert problem.names["objectives"] == names
    assert check_gradients(problem, [[0.1, 0.7, 1.3]], verbose=False)


@pytest.mark.parametrize(
    ("options", "entries"),
    [
        ({"indices": [-1, 0], "flat_indices": True}, ["[1][2]", "[0][0]"]),
        ({"indices": om.slicer[:, 1]}, ["[0][1]", "[1][1]"]),
        ({"indices": ([0, 1], [2, 0])}, ["[0][2]", "[1][0]"]),
    ],
)
def test_indices_choose_entries_and_leave_the_others(options, entries):
    prob = bowls({"x": options}, constraints=[("squares", dict(upper=0, **options))], shape=(2, 3))
    problem = OpenMDAOProblem(prob)
    assert problem.names["variables"] == [f"x{entry} (m)" for entry in entries]
    assert not problem.has_bounds()
    F, G, dG = problem.evaluate(np.array([2, 3]), return_values_of=["F", "G", "dG"])
    assert (F[0], G.tolist(), dG.tolist()) == (4 + 9 + 4 * 0.25, [4, 9], [[4, 0], [0, 6]])


def test_declarations_inside_a_group_and_on_an_independent_output():
    prob = om.Problem(reports=False)
    part = prob.model.add_subsystem("part", om.Group())
    part.add_subsystem("given", om.IndepVarComp("x", np.full(3, 10.0), units="cm"))
    part.add_subsystem("bowls", Bowls((3,)))
    part.connect("given.x", "bowls.x")
    part.add_design_var("given.x", lower=0, upper=100)
    part.bowls.add_objective("near", units="cm")
    problem = OpenMDAOProblem(prob.setup())
    F, dF = problem.evaluate(problem.baseline, return_values_of=["F", "dF"])
    assert_allclose([*F, *dF[0]], [3, 0.2, 0.2, 0.2])
    assert problem.names["variables"][0] == "part.given.x[0] (cm)"


def test_a_colouring_is_computed_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # OpenMDAO saves it
    prob = declared(constraints=[("squares", {"upper": 1})], objectives={"warmth": {}}, shape=(6,))
    prob.driver.declare_coloring(show_summary=False)
    prob.model.add_design_var("heat")
    problem = OpenMDAOProblem(prob.setup())
    problem.evaluate(np.ones(7), return_values_of=["dG"])
    before = prob.model.bowls.n_partials
    dG = problem.evaluate(np.arange(7), return_values_of=["dG"])
    assert before > 1 and prob.model.bowls.n_partials == before + 1
    assert_allclose(dG, 2 * np.diag(np.arange(7))[:6])


# Runs


def test_apg_finds_the_front_and_a_chosen_design_goes_back_into_the_model(tmp_path):
    prob = bowls(constraints=[("total", {"upper": 2.4})])
    prob.set_val("x", [0.1, 0.2, 0.3])
    problem = OpenMDAOProblem(prob)
    res = minimize(problem, APG(pop_size=8), seed=1, x0=problem.baseline)
    assert res.algorithm.gradient_source == "problem" and distance_from_front(res.F) < 1e-3
    assert_allclose(res.X.sum(axis=1)[[0, -1]], [0, 2.4], atol=1e-2)
    assert problem.baseline.tolist() == prob.model.bowls.seen[0].tolist() == [0.1, 0.2, 0.3]

    front = Front(res)
    problem.set_design(front.pick(limits=[0.75, None]).X)
    assert_allclose([prob.get_val("near"), prob.get_val("far")], 0.75, atol=1e-3)
    front.to_csv(tmp_path / "front.csv", **problem.names)
    header = (tmp_path / "front.csv").read_text(encoding="utf-8-sig").splitlines()[0]
    assert header.startswith("x[0] (m),x[1] (m),x[2] (m),near (m),far (m),total upper")


def test_nsga2_pays_for_no_derivatives_and_can_keep_a_history():
    prob = bowls()
    res = minimize(OpenMDAOProblem(prob), NSGA2(10), ("n_gen", 3), seed=1, save_history=True)
    assert (len(prob.model.bowls.seen), prob.model.bowls.n_partials) == (30, 0)
    assert_allclose(res.history[0].problem.evaluate(res.X), res.F)


def test_a_journal_spares_the_model_a_second_run(tmp_path):
    def run():
        prob, algorithm = bowls(), APG(pop_size=5, journal=tmp_path / "runs.csv")
        return minimize(OpenMDAOProblem(prob), algorithm, seed=1).F, len(prob.model.bowls.seen)

    (first, paid), (second, paid_again) = run(), run()
    assert np.array_equal(first, second) and paid_again < paid / 4


def test_a_checkpoint_goes_on_once_it_has_a_model_again():
    algorithm = APG(pop_size=5).setup(OpenMDAOProblem(bowls()), seed=1)
    algorithm.next()
    loaded = pickle.loads(pickle.dumps(algorithm))
    assert loaded.problem.names == algorithm.problem.names
    with pytest.raises(RuntimeError, match=r"set algorithm\.problem = OpenMDAOProblem"):
        loaded.problem.evaluate(np.zeros(3))
    loaded.problem = OpenMDAOProblem(bowls())
    assert np.array_equal(loaded.run().F, algorithm.run().F)


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_shares_the_model(duplicate):
    prob = bowls()
    duplicate(OpenMDAOProblem(prob)).set_design([1, 1, 1])
    assert prob.get_val("near") == 3


class Doubled(Problem):
    def __init__(self, inner):
        super().__init__(n_var=3, n_obj=2, xl=inner.xl, xu=inner.xu)
        self.inner = inner

    def _evaluate(self, X, out, *args, **kwargs):
        out["F"] = 2 * self.inner.evaluate(X)


@pytest.mark.parametrize("wrapped", [False, slow(True)])
def test_a_model_without_derivatives_is_never_traced(wrapped):
    prob = bowls(derivatives=False)
    problem = Doubled(OpenMDAOProblem(prob)) if wrapped else OpenMDAOProblem(prob)
    res = minimize(problem, APG(pop_size=4), seed=1)
    assert res.algorithm.gradient_source == "finite"
    assert len(prob.model.bowls.seen) == res.algorithm.evaluator.n_eval
    assert distance_from_front(res.F / (1 + wrapped)) < 1e-3
    with pytest.raises(ValueError, match="gradient='autograd' cannot be used"):
        minimize(problem, APG(pop_size=4, gradient="autograd"), seed=1)


# Failures


class Root(om.ImplicitComponent):
    """y = √a by Newton's method, which cannot recover from NaN. At some a it fails on purpose."""

    ERROR, NAN, SINGULAR, BUG, NO_SLOPE, FLAT, LOST = range(11, 18)

    def setup(self):
        self.add_input("a", 4.0)
        self.add_output("y", 1.0, ref=3.0)
        self.declare_partials("y", ["a", "y"])

    def guess_nonlinear(self, inputs, outputs, residuals):
        if inputs["a"][0] == self.LOST:
            outputs["y"] = np.nan

    def apply_nonlinear(self, inputs, outputs, residuals):
        a = inputs["a"][0]
        residuals["y"] = np.nan if a == self.NAN else outputs["y"] ** 2 - a
        if a == self.ERROR:
            raise om.AnalysisError("no mesh")
        if a == self.BUG:
            raise RuntimeError("a slip")

    def linearize(self, inputs, outputs, partials):
        a, y = inputs["a"][0], outputs["y"][0]
        solved = abs(y**2 - a) < 1e-9
        if a == self.NO_SLOPE and solved:
            raise om.AnalysisError("no adjoint")
        flat = a == self.SINGULAR or (a == self.FLAT and solved)
        partials["y", "a"], partials["y", "y"] = -1, 0 if flat else 2 * y


def root(**options):
    prob = om.Problem(reports=False)
    prob.model.add_subsystem("root", Root(), promotes=["*"])
    settings = {"solve_subsystems": False, "maxiter": 30, "iprint": -1, "atol": 1e-9, "rtol": 0}
    prob.model.nonlinear_solver = om.NewtonSolver(**settings | options)
    prob.model.linear_solver = om.DirectSolver()
    prob.model.add_design_var("a", lower=-5, upper=10)
    prob.model.add_objective("y")
    prob.model.add_objective("a", scaler=-1)
    return prob.setup()


def at(problem, *designs):
    F, dF = problem.evaluate(np.array(designs, float)[:, None], return_values_of=["F", "dF"])
    return F[:, 0], dF[:, 0, 0]


@pytest.mark.parametrize(
    ("a", "options", "cause"),
    [
        (Root.ERROR, {}, "no mesh"),
        (Root.SINGULAR, {}, "Singular entry"),
        (Root.NAN, {"err_on_non_converge": True}, "'inf' or 'NaN'"),
        (-1, {"err_on_non_converge": True}, "failed to converge"),
        (-1, {"err_on_non_converge": True, "restart_from_successful": True}, "failed to converge"),
    ],
)
def test_a_failed_design_is_nan_and_leaves_no_trace(a, options, cause):
    with pytest.warns(UserWarning, match=f"NaN values.*{cause}") as caught:
        y, slope = at(OpenMDAOProblem(root(**options)), 4, a, 9, a, 1)
    assert sum("NaN values" in str(one.message) for one in caught) == 1
    assert_allclose(y, [2, np.nan, 3, np.nan, 1])
    assert_allclose(slope, [1 / 4, np.nan, 1 / 6, np.nan, 1 / 2])


@pytest.mark.parametrize("a", [Root.NAN, Root.LOST])
def test_nan_without_an_error_is_a_failure_too(a):
    y, _ = at(OpenMDAOProblem(root()), a, 9)
    assert_allclose(y, [np.nan, 3])


@pytest.mark.parametrize(("a", "cause"), [(Root.NO_SLOPE, "no adjoint"), (Root.FLAT, "Singular")])
def test_failed_derivatives_leave_the_values(a, cause):
    with pytest.warns(UserWarning, match=f"NaN derivatives.*{cause}"):
        y, slope = at(OpenMDAOProblem(root()), a, 9)
    assert_allclose([y, slope], [[np.sqrt(a), 3], [np.nan, 1 / 6]])


class Cliff(om.ExplicitComponent):
    """Fails at any step from 1, real or imaginary."""

    def setup(self):
        self.add_input("a")
        self.add_output("y")

    def compute(self, inputs, outputs):
        if 0 < abs(inputs["a"][0] - 1) < 0.1:
            raise om.AnalysisError("over the edge")
        outputs["y"] = inputs["a"] ** 2


@pytest.mark.parametrize("method", ["fd", "cs"])
@pytest.mark.parametrize("totals", [False, True])
def test_a_failure_inside_openmdaos_own_differences_does_not_last(method, totals):
    prob = om.Problem(reports=False)
    cliff = prob.model.add_subsystem("cliff", Cliff(), promotes=["*"])
    if totals:
        prob.model.approx_totals(method)
    else:
        cliff.setup_partials = lambda: cliff.declare_partials("y", "a", method=method)
    prob.model.add_design_var("a")
    prob.model.add_objective("y")
    with pytest.warns(UserWarning, match="NaN derivatives"):
        y, slope = at(OpenMDAOProblem(prob.setup(force_alloc_complex=True)), 1, 3)
    assert_allclose([y, slope], [[1, 9], [np.nan, 6]], rtol=1e-5)
    assert not (cliff.under_approx or prob.model.under_approx)


def test_other_errors_reach_the_user_and_the_model_is_as_before():
    prob = root()
    problem = OpenMDAOProblem(prob)
    problem.set_design([9])
    with pytest.raises(RuntimeError, match="a slip"):
        at(problem, Root.BUG)
    with pytest.raises(om.AnalysisError, match="no mesh"):
        problem.set_design([Root.ERROR])
    assert_allclose([prob.get_val("a"), prob.get_val("y")], [[9], [3]])


@pytest.mark.filterwarnings("ignore:The model could not be solved")
@pytest.mark.parametrize(("algorithm", "stand_in"), [slow(APG(8), None), (NSGA2(8), 1e10)])
def test_a_run_gets_past_failed_designs(algorithm, stand_in):
    prob = root(err_on_non_converge=True, maxiter=15)
    problem = OpenMDAOProblem(prob, replace_nan_values_by=stand_in)
    res = minimize(problem, algorithm, ("n_eval", 40 if stand_in else 200), seed=1)
    assert len(res.F) == 8
    assert_allclose(res.F[:, 0] ** 2, -res.F[:, 1], atol=1e-8)


# Bad input


def with_driver():
    prob = declared()
    prob.driver = om.ScipyOptimizeDriver()
    return prob.setup()


def on_two_processes():
    prob = bowls()
    prob.comm = SimpleNamespace(size=2)
    return prob


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (om.Group, TypeError, r"om\.Problem\(group\)"),
        (declared, ValueError, r"Call prob\.setup\(\)"),
        (lambda: bowls(variables={}), ValueError, "no design variable.*add_design_var"),
        (lambda: bowls(objectives={}), ValueError, "no objective.*add_objective"),
        (lambda: bowls({"x": {}, "count": {}}), ValueError, "'count' is discrete"),
        (lambda: bowls({"x": {"lower": [0, 2, 0], "upper": 1}}), ValueError, r"'x\[1\]' has lower"),
        (lambda: bowls(constraints=[("total", {"lower": 2, "upper": 1})]), ValueError, "Swap"),
        (lambda: bowls({"x": {"indices": [1]}}, shape=(2, 3)), ValueError, "flat_indices=True"),
        (with_driver, ValueError, r"remove the line that sets prob\.driver"),
        (on_two_processes, ValueError, "without mpirun"),
    ],
)
def test_a_problem_that_cannot_be_used_is_refused(make, error, message):
    prob = make()
    with pytest.raises(error, match=message):
        OpenMDAOProblem(prob)


@pytest.mark.parametrize("x", [np.zeros((2, 3)), [1, 2], None])
def test_set_design_takes_one_design(x):
    with pytest.raises(ValueError, match="one design of 3 number"):
        OpenMDAOProblem(bowls()).set_design(x)


@pytest.mark.parametrize("finished", [False, True])
def test_a_second_setup_is_noticed(finished):
    problem = OpenMDAOProblem(prob := bowls())
    prob.setup()
    if finished:
        prob.final_setup()
    with pytest.raises(RuntimeError, match="Make a new OpenMDAOProblem"):
        problem.evaluate(np.zeros(3))


@pytest.mark.parametrize("installed", [None, SimpleNamespace(__version__="3.9.2")])
def test_a_missing_or_old_library_is_named(installed, monkeypatch):
    monkeypatch.setitem(sys.modules, "openmdao", installed)
    with pytest.raises(ImportError, match="pip install 'openmdao>="):
        OpenMDAOProblem(None)
