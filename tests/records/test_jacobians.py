"""The Jacobians beside a journal: a killed run is replayed with them, and does without them."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from costly_support import Killed, Simulator, bowls, cells_in, rows_in, saved, solve, volume
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from workflow_support import Bowls, assert_same_run

from pymoo_apg import APG, Front, SparseProblem
from pymoo_apg.descent.space import Space
from pymoo_apg.records.jacobian_file import JacobianFile

BUDGET, LIVES = 120, 80
STORED = Path(__file__).parent / "jacobians_format_1.csv"


def adjoint(x, factors=(1, 1)):
    return {"F": bowls(x), "dF": 2 * np.array([x - 0.2, x - 0.7]) * np.c_[list(factors)]}


def run(path, function=adjoint, budget=BUDGET, lives=np.inf, **settings):
    return solve(
        Simulator(function, lives), budget, journal=path, **{"gradient": "auto"} | settings
    )


def killed(path, **settings):
    with pytest.raises(Killed):
        run(path, lives=LIVES, **settings)
    return path.with_name(path.name + ".jacobians")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.csv"


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"gradient": "problem"},
        {"spread": False},
        {"surrogate": "auto", "budget": 170},
    ],
)
def test_a_killed_run_is_replayed_exactly(path, settings):
    killed(path, **settings)
    res, unbroken = run(path, **settings), run(None, **settings)
    assert_same_run(res, unbroken)
    assert res.algorithm.gradient_source == "problem" and res.message == unbroken.message
    assert len(res.problem.calls) <= len(unbroken.problem.calls) - LIVES + 2
    np.testing.assert_array_equal(res.opt.get("weights"), unbroken.opt.get("weights"))


def test_a_traced_run_is_replayed_exactly(path):
    whole = solve(Bowls("autograd"), 200, journal=path, gradient="auto")
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:150]))
    assert_same_run(solve(Bowls("autograd"), 200, journal=path, gradient="auto"), whole)
    assert whole.algorithm.gradient_source == "autograd"
    assert [row["run"] for row in rows_in(path)] == ["1"] * 200


def test_ask_and_tell_is_replayed_exactly(path):
    def by_asking(problem):
        algorithm = APG(20, surrogate=False, journal=path)
        algorithm.setup(problem, termination=("n_eval", BUDGET), seed=1)
        while algorithm.has_next():
            algorithm.tell(infills=algorithm.evaluator.eval(problem, algorithm.ask()))
        return algorithm.result()

    whole = by_asking(Simulator(adjoint))
    assert_same_run(again := by_asking(Simulator(adjoint)), whole)
    assert len(again.problem.calls) == 1 and whole.algorithm.gradient_source == "problem"


@pytest.mark.slow
def test_the_gradients_of_a_pick_are_kept(path):
    for _ in range(2):
        front = Front(res := run(path))
        assert front.pick(limits=[0.31, None]).F[0] == pytest.approx(0.31)
    assert front.n_eval > 0 and len(res.problem.calls) == 2


def test_they_are_found_by_design_in_a_sorted_journal(path):
    beside = killed(path)
    header, *rows = cells_in(path)
    path.write_bytes(saved([header, *sorted(rows)]))
    file = JacobianFile(path, Space(np.zeros(4), np.ones(4), np.ones(4), 2))
    sloped = np.array([row[:6] for row in rows if row[header.index("gradient")]], dtype=float)
    assert len(sloped) > 50 and file.path == beside
    for row in sloped:
        found = file.read(row[:4], row[4:], "problem")
        np.testing.assert_array_equal(found["dF"], adjoint(row[:4])["dF"])
    assert len(run(path).problem.calls) <= BUDGET - LIVES + 2


DAMAGES = {
    "missing": lambda file, data: file.unlink(),
    "empty": lambda file, data: file.write_bytes(b""),
    "cut": lambda file, data: file.write_bytes(data[: len(data) * 2 // 3]),
    "zeros": lambda file, data: file.write_bytes(data[:2000] + bytes(len(data) - 2000)),
    "noise": lambda file, data: file.write_bytes(data[:30] + np.random.default_rng(0).bytes(9999)),
    "text": lambda file, data: file.write_text("x1,x2\n1,2\n"),
    "another_run": lambda file, data: shutil.copy(killed(file.parent / "other.csv", seed=2), file),
}


@pytest.mark.slow
@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_damaged_file_loses_only_the_jacobians(path, damage):
    beside = killed(path)
    rows = rows_in(path)
    DAMAGES[damage](beside, beside.read_bytes())
    res = run(path, budget=250)
    assert rows_in(path)[:LIVES] == rows and len(res.problem.calls) <= 250 - LIVES + 2
    assert res.algorithm.gradient_source == "problem" and volume(res.F) > 1.01
    assert_same_run(again := run(path, budget=250), res)  # the file is sound again
    assert len(again.problem.calls) == 2


@pytest.mark.slow
def test_a_folder_in_its_place_stops_neither_the_run_nor_the_journal(path):
    path.with_name("runs.csv.jacobians").mkdir()
    with pytest.warns(UserWarning, match="Gradients cannot be saved"):
        assert_same_run(run(path), run(None))
    assert len(rows_in(path)) == BUDGET


def test_a_gradient_that_has_been_mended_is_not_replayed(path):
    with pytest.raises(ValueError, match="check_gradients"):
        run(path, lambda x: adjoint(x, (1, -1)))
    with pytest.warns(UserWarning, match=r"other gradients.*runs\.csv\.jacobians\.old"):
        res = run(path, budget=250)
    assert res.algorithm.gradient_source == "problem" and volume(res.F) > 1.01


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_gradient_that_fails_during_the_check_loses_none(path):
    whole = run(path)
    assert_same_run(run(path, lambda x: adjoint(x, (np.nan, np.nan))), whole)


def test_a_model_that_no_longer_gives_gradients_does_without_the_recorded_ones(path):
    killed(path)
    with pytest.warns(UserWarning, match="other gradients"):
        assert run(path, bowls, budget=250).algorithm.gradient_source == "finite"


def test_another_model_leaves_them_alone(path):
    data = killed(path).read_bytes()
    with pytest.raises(ValueError, match="not a journal of this model"):
        run(path, lambda x: adjoint(1 - x))
    assert path.with_name("runs.csv.jacobians").read_bytes() == data


class Ordered(SparseProblem):
    """Two bowls, with each of the variables at most a little above the next."""

    def __init__(self, n_var):
        super().__init__(n_var=n_var, n_obj=2, n_ieq_constr=n_var - 1, xl=0.0, xu=1.0)
        self.n_paid = 0

    def _evaluate(self, X, out, *args, **kwargs):
        X, n = np.array(X, dtype=float), self.n_var
        self.n_paid += len(X)
        out["F"], out["G"] = np.array([bowls(x) for x in X]), -np.diff(X) - 0.9
        out["dF"] = 8 / n * np.stack([X - 0.2, X - 0.7], axis=1)
        out["dG"] = [sparse.eye(n - 1, n) - sparse.eye(n - 1, n, 1)] * len(X)


@pytest.mark.slow
def test_sparse_jacobians_stay_sparse(path):
    whole, again = (solve(Ordered(300), 90, journal=path, gradient="auto") for _ in range(2))
    assert_same_run(again, whole)
    assert again.problem.n_paid == 2 and whole.algorithm.n_jac > 40
    each = path.with_name("runs.csv.jacobians").stat().st_size / whole.algorithm.n_jac
    assert each < 8 * (2 * 300 + 2 * 2 * 300)  # dF, and the places and entries of dG


@given(st.integers(0, 10**6), st.integers(0, 2000), st.integers(1, 255))
def test_a_changed_byte_never_gives_a_wrong_jacobian(tmp_path_factory, seed, at, change):
    rng, path = np.random.default_rng(seed), tmp_path_factory.mktemp("bytes") / "runs.csv"
    space, X, Y = Space(*np.ones((3, 5)), 2, 3), rng.random((4, 5)), rng.random((4, 5))
    found = [{"dF": rng.random((2, 5)), "dG": sparse.random(3, 5, 0.3, random_state=1)} for _ in X]
    (file := JacobianFile(path, space)).append(X, Y, "problem", found, sync=False)
    assert all(file.read(x, y, "problem") for x, y in zip(X, Y, strict=True))
    data = bytearray(file.path.read_bytes())
    data[at % len(data)] ^= change
    file.path.write_bytes(data)
    for x, y, written in zip(X, Y, found, strict=True):
        if read := JacobianFile(path, space).read(x, y, "problem"):
            np.testing.assert_array_equal(read["dF"], written["dF"])
            np.testing.assert_array_equal(read["dG"].toarray(), written["dG"].toarray())


def test_a_real_file_of_format_1_opens():
    """It holds a short run on `Ordered(120)`, which has both dense and sparse derivatives."""
    problem, (header, *rows) = Ordered(120), cells_in(STORED)
    file = JacobianFile(STORED, Space(*np.ones((3, 120)), 2, 119))
    sloped = np.array([row[:241] for row in rows if row[header.index("gradient")]], dtype=float)
    assert len(sloped) == 5
    for row in sloped:
        problem._evaluate(row[None, :120], out := {})
        found = file.read(row[:120], row[120:], "problem")
        np.testing.assert_allclose(found["dF"], out["dF"][0], rtol=1e-14)
        assert sparse.issparse(found["dG"]) and not (found["dG"] - out["dG"][0]).nnz
