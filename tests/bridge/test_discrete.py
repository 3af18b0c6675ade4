"""Integer, binary and choice variables, and the two forms of a problem that declares `vars`."""

import itertools
import pickle

import discrete
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import ElementwiseProblem, Problem
from pymoo.core.sampling import Sampling
from pymoo.core.variable import Binary, Choice, Integer, Real, Variable
from pymoo.operators.crossover.ox import OrderCrossover
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.mutation.bitflip import BitflipMutation
from pymoo.operators.mutation.inversion import InversionMutation
from pymoo.operators.repair.rounding import RoundingRepair
from pymoo.operators.sampling import rnd
from pymoo.optimize import minimize
from workflow_support import Bowls, Custom, assert_whole_front, bowls, front_error, opaque, solve

from pymoo_apg import APG
from pymoo_apg.bridge.variables import read_encoding
from pymoo_apg.search.moves.options import Options

STEELS = {"mild": 0.2, "spring": 0.0, "tool": 0.5}
VARIABLES = {
    "depth": Real(bounds=(-1, 2)),
    "ribs": Integer(bounds=(0, 9)),
    "welded": Binary(),
    "steel": Choice(options=list(STEELS)),
}


class Bracket(ElementwiseProblem):
    """The front is that of `bowls`, with three ribs, welded, of spring steel."""

    def __init__(self):
        super().__init__(vars=VARIABLES, n_obj=2)
        self.seen = []

    def _evaluate(self, x, out, *args, **kwargs):
        self.seen.append(x)
        extra = 0.1 * abs(x["ribs"] - 3) + 0.3 * ~x["welded"] + STEELS[x["steel"]]
        out["F"] = bowls(np.array([x["depth"]])) + extra


class Drawn(Sampling):
    def __init__(self, draw):
        super().__init__()
        self.draw = draw

    def _do(self, problem, n_samples, random_state=None, **kwargs):
        return np.array([self.draw(random_state) for _ in range(n_samples)])


def first_batch(problem, **settings):
    return APG(20, **settings).setup(problem, seed=1).ask().get("X")


@pytest.mark.parametrize(
    ("options", "settings", "dtype"),
    [
        *(({"vtype": one}, {}, int) for one in (int, np.int32, np.dtype(int), "int", Integer)),
        ({"type_var": int}, {}, int),
        ({"vtype": bool}, {}, bool),
        ({"vtype": bool, "xl": None, "xu": None}, {}, bool),
        ({}, {"sampling": rnd.IntegerRandomSampling()}, int),
        ({}, {"crossover": SBX(repair=RoundingRepair())}, int),
        ({}, {"repair": RoundingRepair()}, int),
        ({"vtype": int}, {"sampling": rnd.BinaryRandomSampling()}, bool),
        ({}, {"mutation": BitflipMutation()}, bool),
        ({}, {"sampling": Drawn(lambda rng: rng.random(3) < 0.5)}, bool),
        ({}, {"sampling": Drawn(lambda rng: rng.integers(0, 3, 3)), "crossover": SBX()}, int),
        ({}, {"sampling": Drawn(lambda rng: rng.integers(0, 3, 3))}, float),
    ],
)
def test_the_problem_gets_the_type_that_the_script_shows(options, settings, dtype):
    X = first_batch(Bowls(**options), **settings)
    assert X.dtype == dtype
    assert len(np.unique(X, axis=0)) > 4


def test_whole_numbers_stay_inside_fractional_bounds_and_are_drawn_evenly():
    X = first_batch(Bowls(vtype=[int, float, int], xl=-0.5, xu=3.9, n_var=3))
    np.testing.assert_array_equal(np.bincount(X[:, 0].astype(int)), [5] * 4)
    assert not (X[:, ::2] % 1).any()
    assert (X[:, 1] % 1).all()


def test_given_fractions_are_rounded_with_a_warning():
    with pytest.warns(UserWarning, match="were rounded"):
        assert first_batch(Bowls(vtype=int), sampling=[0.2, 1, 1.7])[0].tolist() == [0, 1, 2]


def test_a_small_integer_problem_gives_its_exact_front():
    def outputs(X):
        assert X.dtype == int and X.min() >= 0 and X.max() <= 5
        return bowls(X / 5)

    res = solve(Custom(outputs, vtype=int, xl=0, xu=5), ("n_eval", 1000), pop_size=40)
    F = bowls(np.array(list(itertools.product(range(6), repeat=3))) / 5).round(9)
    front = {tuple(f) for f in F if not ((f >= F).all(axis=1) & (f > F).any(axis=1)).any()}
    assert {tuple(f) for f in res.F.round(9)} == front
    assert res.X.dtype == int


def test_mixed_variables_are_valid_and_the_best_mix_is_found():
    res = solve(problem := Bracket(), ("n_eval", 1500))
    for x in (*problem.seen, *res.X):
        assert [type(value) for value in x.values()] == [float, np.int64, np.bool_, str]
        assert 0 <= x["ribs"] <= 9
    assert_whole_front(res.F)


@pytest.mark.slow
def test_a_mixed_run_can_be_asked_told_stored_and_started_from():
    algorithm, problem = APG(10).setup(Bracket(), termination=("n_eval", 60), seed=1), Bracket()
    while algorithm.has_next():
        pop = algorithm.ask()
        algorithm = pickle.loads(pickle.dumps(algorithm))
        algorithm.tell(pop.set("F", problem.evaluate(pop.get("X")))[::-1])
    res = algorithm.result()
    unbroken = solve(problem, ("n_eval", 60), pop_size=10, surrogate="auto")
    np.testing.assert_array_equal(res.F, unbroken.F)
    assert first_batch(problem, sampling=res.X)[0] == res.X[0]


OPTIONS = [None, 3, "3x", (1, 2), np.ones(2), 0.5, len]


@given(st.lists(st.tuples(st.floats(-9, 9), st.floats(-9, 9), st.floats(-9, 9)), min_size=1))
def test_decoding_and_encoding_give_the_nearest_valid_design(rows):
    variables = {"n": Integer(bounds=(-2, 4)), "on": Binary(), "any": Choice(options=OPTIONS)}
    encoding, X = read_encoding(Problem(vars=variables)), np.array(rows)
    nearest = np.rint(X).clip([-2, 0, 0], [4, 1, len(OPTIONS) - 1])
    np.testing.assert_array_equal(encoding.encode(encoding.individuals(X)), nearest)


def declared(code, elementwise):
    """A problem with `vars` and bounds in arrays, which does not show what form it takes."""

    class Declared(Problem):
        def _evaluate(self, x, out, *args, **kwargs):
            out["F"] = code(x)

    variables = {name: Real(bounds=(-1, 2)) for name in "abc"}
    return Declared(n_var=3, n_obj=2, xl=-1, xu=2, vars=variables, elementwise=elementwise)


def by_name(x):
    return bowls(np.array([x["a"], x["b"], x["c"]]))


@pytest.mark.parametrize(
    ("code", "elementwise", "form"),
    [
        (lambda X: bowls(X[:, :3]), False, np.ndarray),
        (lambda x: bowls(np.array([x[0], x[1], x[2]])), True, np.ndarray),
        (lambda X: np.array([by_name(x) for x in X]), False, dict),
        (by_name, True, dict),
    ],
)
def test_a_problem_with_vars_gets_the_form_that_it_takes(code, elementwise, form):
    res = solve(declared(code, elementwise))
    assert isinstance(res.X[0], form)
    assert front_error(res.F) < 1e-3


def test_a_problem_that_takes_neither_form_raises_its_first_error():
    with pytest.raises(KeyError, match="d"):
        solve(declared(lambda x: x["d"], True))


@pytest.mark.parametrize(
    ("xl", "xu", "values"), [(0, 2, {0, 1, 2}), (8, 32, {8, 16, 32}), (8, 20, {8, 16})]
)
def test_in_a_matrix_a_choice_is_what_its_bounds_say(xl, xu, values):
    problem = Problem(n_var=1, xl=xl, xu=xu, vars={"size": Choice(options=[8, 16, 32])})
    assert set(first_batch(problem).ravel()) == values


@pytest.mark.parametrize(
    ("options", "settings"),
    [
        ({}, {"sampling": rnd.PermutationRandomSampling()}),
        ({}, {"crossover": OrderCrossover()}),
        ({}, {"mutation": InversionMutation()}),
        ({}, {"sampling": Drawn(lambda rng: rng.permutation(6))}),
        ({"n_var": 1}, {"sampling": Drawn(lambda rng: np.array([{1, 2}], dtype=object))}),
        ({"n_var": 1}, {"sampling": Drawn(lambda rng: ["word"])}),
        ({"n_var": 1, "vars": {"graph": Variable()}}, {}),
    ],
)
def test_permutations_and_objects_are_refused(options, settings):
    problem = Problem(**{"n_var": 6, "xl": 0, "xu": 5, "vtype": int, **options})
    with pytest.raises(ValueError, match="NSGA2"):
        first_batch(problem, **settings)


def test_a_discrete_variable_without_a_value_is_refused():
    with pytest.raises(ValueError, match=r"x\[0\] is discrete and has no allowed value"):
        solve(Bowls(vtype=int, xl=0.2, xu=0.8))


@pytest.mark.parametrize("algorithm", [APG.paper(), APG(spread=False)])
def test_independent_descents_refuse_discrete_variables(algorithm):
    with pytest.raises(ValueError, match="'ribs' is discrete"):
        minimize(Bracket(), algorithm)


def test_discrete_variables_on_plateaus_within_a_budget():
    problem = Custom(opaque(lambda X: bowls(X / 5).round(2)), vtype=[int, float, float], xl=0, xu=5)
    assert front_error(solve(problem, ("n_eval", 2000)).F) < 0.1


@pytest.mark.parametrize("elementwise", [True, False], ids=["dicts", "matrix"])
def test_no_design_leaves_the_bounds_of_the_variable_or_of_the_problem(elementwise):
    variables = {
        "a": Real(bounds=np.array([-5, 1])),
        "b": Real(bounds=(2, None)),
        "n": Integer(bounds=(2, 30)),
    }
    problem = Problem(n_var=3, xl=0, xu=10, vars=variables, elementwise=elementwise)
    encoding = read_encoding(problem)
    assert (encoding.lower.tolist(), encoding.upper.tolist()) == ([0, 2, 2], [1, 10, 10])
    X = encoding.encode(first_batch(problem))
    assert ((encoding.lower <= X) & (encoding.upper >= X)).all()


def test_bounds_that_contradict_those_of_the_variable_are_refused():
    with pytest.raises(ValueError, match=r"'a' has the bounds \(20, 30\).*leave xl and xu out"):
        first_batch(Problem(xl=0, xu=10, vars={"a": Real(bounds=(20, 30))}))


@given(
    st.sampled_from([0, 2**53, 2**60, 2**63, 2**70]),
    st.sampled_from([1, -1]),
    st.integers(-3000, 3000),
    st.integers(0, 9) | st.integers(0, 2**63),
    st.floats(-0.5, 1.5),
)
def test_a_large_integer_stays_inside_and_reads_back(size, sign, offset, width, share):
    low = sign * size + offset
    encoding = read_encoding(Problem(vars={"n": Integer(bounds=(low, low + width))}))
    X = np.array([[encoding.lower[0] + share * encoding.unit[0]], encoding.lower, encoding.upper])
    designs = encoding.decode(X)
    assert all(low <= int(x["n"]) <= low + width for x in designs)
    np.testing.assert_array_equal(encoding.encode(designs), encoding.valid(X))
    if width < 2**52:  # then every value can be reached
        assert [int(x["n"]) for x in designs[1:]] == [low, low + width]


@pytest.mark.parametrize(("low", "high"), [(0, 2**63 - 1), (-(2**63), 0), (2**53 + 1, 2**60 - 1)])
def test_large_integers_in_a_matrix_stay_inside(low, high):
    seen = []
    problem = Custom(
        lambda X: seen.extend(X.ravel().tolist()) or np.c_[1.0 * X, -1.0 * X],
        **{"n_var": 1, "vtype": int, "xl": low, "xu": high},
    )
    solve(problem, ("n_eval", 300))
    near = (high - low) // 100
    assert low <= min(seen) < low + near and high - near < max(seen) <= high


def test_integers_that_a_matrix_cannot_hold_are_refused():
    with pytest.raises(ValueError, match="fits in 64 bits"):
        first_batch(Bowls(vtype=int, xl=1e20, xu=1e21))


def test_a_run_ends_when_every_design_has_been_evaluated():
    res = solve(problem := Bowls(vtype=bool), ("n_eval", 1000))
    assert len(np.unique(problem.seen, axis=0)) == 8 == res.algorithm.evaluator.n_eval
    assert res.success and "every design had been evaluated" in res.message


class Processes(ElementwiseProblem):
    """Each process has two settings of its own, and a piece of the front once they are right."""

    def __init__(self, n_processes, declare):
        variables = {"process": declare(n_processes), "scale": Real(bounds=(0, 1))}
        variables |= {f"{p}{k}": Real(bounds=(0, 1)) for p in range(n_processes) for k in "ab"}
        super().__init__(vars=variables, n_obj=2)

    def _evaluate(self, x, out, *args, **kwargs):
        p = int(x["process"])
        mistuned = 30 * p * ((x[f"{p}a"] - 0.1) ** 2 + (x[f"{p}b"] - 0.85) ** 2)
        out["F"] = [p + x["scale"] / 2, (1 - x["scale"]) ** 2 / 2 - p / 2 + mistuned]


def as_choice(count):
    return Choice(options=list(range(count)))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("declare", [as_choice, lambda count: Integer(bounds=(0, count - 1))])
def test_every_option_gets_a_descent_before_the_run_ends(declare, seed):
    res = minimize(Processes(4, declare), APG(30), seed=seed)
    assert {x["process"] for x in res.X} == set(range(4)) and not res.algorithm.findings
    assert res.success


def test_many_options_take_only_a_share_of_the_budget():
    res = minimize(Processes(20, as_choice), APG(30), ("n_eval", 6000), seed=1)
    (options,) = [one for one in res.algorithm._run.search.moves if isinstance(one, Options)]
    assert 10 < options.untried.sum() < 20 and len(res.F) > 20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "data"), [("cargo", 0), ("rota", 0), ("full_shifts", 0), ("pumps", 1)]
)
def test_a_discrete_script_is_ahead_with_the_name_changed(name, data):
    fronts = [discrete.front(name, data, one, seed) for one in (APG, NSGA2) for seed in (1, 2, 3)]
    assert discrete.ratio(fronts) > 1
