"""Problems with many constraints, and sparse Jacobians from the user."""

import pickle
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymoo.core.evaluator import Evaluator
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from scipy import sparse
from tiers import slow, slow_except

from pymoo_apg import APG, SparseProblem, check_gradients, trials
from pymoo_apg.algorithm import capacity
from pymoo_apg.descent import jacobians
from pymoo_apg.descent.jacobians import SparseJacobians
from pymoo_apg.gradients import checking, oracle


class Chain(Problem):
    """Pairs with yᵢ = xᵢ². The mean of (x − 1)² and that of y give the front √f₁ + √f₂ = 1."""

    gives = ("dF", "dH")

    def __init__(self, pairs, **options):
        super().__init__(n_var=2 * pairs, n_obj=2, n_eq_constr=pairs, xl=-1, xu=2, **options)
        self.largest_batch = 0

    def matrix(self, x):
        entries, columns = (
            np.column_stack([-2 * x, 1 + 0 * x]),
            np.arange(self.n_var).reshape(2, -1),
        )
        starts = np.arange(0, self.n_var + 1, 2)
        return sparse.csr_matrix((entries.ravel(), columns.T.ravel(), starts))

    def pack(self, matrices):
        return np.array([one.toarray() for one in matrices])

    def _evaluate(self, X, out, *args, **kwargs):
        x, y = np.hsplit(X, 2)
        out["F"], out["H"] = np.column_stack([((x - 1) ** 2).mean(1), y.mean(1)]), y - x**2
        if "dF" in out:
            self.largest_batch = max(self.largest_batch, len(X))
            if "dF" in self.gives:
                rows = [np.hstack([2 * (x - 1), 0 * y]), np.hstack([0 * x, 1 + 0 * y])]
                out["dF"] = np.stack(rows, axis=1) / self.n_eq_constr
            if "dH" in self.gives:
                out["dH"] = self.pack([self.matrix(row) for row in x])


class SparseChain(Chain, SparseProblem):
    def pack(self, matrices):
        return matrices


def solve(problem, *termination, **settings):
    return minimize(problem, APG(10, explore=False, **settings), *termination, seed=1)


def assert_on_the_front(res):
    assert len(res.F) == 10 and np.abs(res.H).max() <= 1e-4
    np.testing.assert_allclose(np.sqrt(res.F.clip(0)).sum(axis=1), 1, atol=5e-3)
    assert res.F.min(axis=0).max() < 1e-3


@pytest.mark.parametrize("pairs", [3, 50, 51, 300])
def test_the_cost_in_jacobians_does_not_grow_with_the_size(pairs):
    res = solve(SparseChain(pairs))
    assert_on_the_front(res)
    assert res.algorithm.gradient_source == "problem" and res.algorithm.n_jac < 600


def test_dense_and_sparse_jacobians_give_the_same_front():
    np.testing.assert_allclose(solve(Chain(60)).F, solve(SparseChain(60)).F, atol=1e-6)


@pytest.mark.parametrize(
    "form",
    slow_except(
        ["csr", "csc", "lil", "repeated entries", "elementwise"], "repeated entries", "elementwise"
    ),
)
def test_any_sparse_format_will_do(form):
    class Formatted(SparseChain):
        def matrix(self, x):
            coo = super().matrix(x).tocoo()
            if form != "repeated entries":
                return sparse.coo_array(coo).asformat(form.replace("elementwise", "coo"))
            order = np.argsort(np.tile(coo.row, 2), kind="stable")
            data, columns = np.tile(coo.data / 2, 2)[order], np.tile(coo.col, 2)[order]
            starts = np.searchsorted(np.tile(coo.row, 2)[order], np.arange(len(x) + 1))
            return sparse.csr_matrix((data, columns, starts), coo.shape)

        def _evaluate(self, X, out, *args, **kwargs):
            if not self.elementwise:
                return super()._evaluate(X, out)
            super()._evaluate(X[None], batch := {"dF": None})
            out.update({key: value[0] for key, value in batch.items()})

    assert_on_the_front(solve(Formatted(55, elementwise=form == "elementwise")))


def test_few_variables_with_thousands_of_constraints():
    class Polygon(SparseProblem):
        """The unit disc as 6,000 tangents, whose one matrix serves every point."""

        angles = np.linspace(0, 2 * np.pi, 6000, endpoint=False)
        normals = sparse.csr_matrix(np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]))

        def _evaluate(self, X, out, *args, **kwargs):
            out["F"], out["G"] = X[:, :2] + X[:, 2:] ** 2, X @ self.normals.T - 1
            slopes = np.broadcast_to(np.eye(2, 3), (len(X), 2, 3))
            out["dF"], out["dG"] = slopes + 2 * X[:, None] * [0, 0, 1], self.normals

    res = solve(Polygon(n_var=3, n_obj=2, n_ieq_constr=6000, xl=-2, xu=2))
    assert len(res.F) == 10 and res.G.max() <= 0
    np.testing.assert_allclose(np.linalg.norm(res.F, axis=1), 1, atol=1e-4)


@pytest.mark.parametrize("kind", [Chain, SparseChain])
@pytest.mark.parametrize("gives", [slow(("dF",)), ("dH",)])
def test_probes_fill_in_what_is_missing_a_few_points_at_a_time(monkeypatch, kind, gives):
    monkeypatch.setattr(oracle, "LARGEST_JACOBIANS", 20_000)
    problem = kind(51)
    problem.gives = gives
    res = solve(problem)
    assert_on_the_front(res)
    assert res.algorithm.gradient_source == "problem+finite"


def test_an_infinite_entry_on_a_bound_is_taken_from_just_inside():
    class Roots(SparseProblem):
        def _evaluate(self, X, out, *args, **kwargs):
            out["F"] = np.column_stack([(X**2).mean(1) + X.mean(1), ((X - 1) ** 2).mean(1)])
            out["dF"] = np.stack([2 * X + 1, 2 * (X - 1)], axis=1) / self.n_var
            with np.errstate(divide="ignore"):
                out["G"], out["dG"] = np.sqrt(X) - 0.9, [sparse.diags(0.5 / x**0.5) for x in X]

    res = solve(Roots(n_var=110, n_obj=2, n_ieq_constr=110, xl=0, xu=1))
    assert set(res.opt.get("status")) <= {"converged", "sampled"}
    np.testing.assert_allclose([res.X.min(), res.X.max()], [0, 0.81], atol=1e-3)


def test_a_wrong_sparse_jacobian_is_refused():
    class Wrong(SparseChain):
        def matrix(self, x):
            return -super().matrix(x)

    with pytest.raises(ValueError, match=r"dH is wrong in row 0.*wrong sign"):
        solve(Wrong(60))
    with pytest.raises(ValueError, match=r"dH is wrong in row 0.*missing term"):
        solve(Wrong(1000))


@pytest.mark.parametrize("block", [2**18, 500])
def test_check_gradients_finds_an_entry_that_the_pattern_lacks(monkeypatch, block):
    class Lacking(SparseChain):
        def matrix(self, x):
            matrix = super().matrix(x).tolil()
            matrix[7, 67] = 0
            return matrix

    monkeypatch.setattr(checking, "LARGEST_BLOCK", block)
    report = check_gradients(SparseChain(60), verbose=False)
    assert report.ok and len(report.entries) == (240 if block == 500 else 62 * 120)
    (wrong,) = check_gradients(Lacking(60), verbose=False).wrong
    assert wrong[:3] == ("dH", 7, 67) and wrong.measured == pytest.approx(1)


def test_malformed_sparse_jacobians_are_named():
    class Transposed(SparseChain):
        def matrix(self, x):
            return super().matrix(x).T

    class Short(SparseChain):
        def pack(self, matrices):
            return matrices[1:]

    with pytest.raises(ValueError, match=r"dH must have the shape \(60, 120\)"):
        solve(Transposed(60))
    with pytest.raises(ValueError, match="one sparse matrix for each of the"):
        solve(Short(60))
    with pytest.raises(ValueError, match="replace_nan_values_by"):
        solve(SparseChain(60, replace_nan_values_by=1e9))


def test_a_jacobian_too_large_for_probes_must_be_given(monkeypatch):
    monkeypatch.setattr(oracle, "LARGEST_PROBED", 1000)
    problem = SparseChain(60)
    problem.gives = ("dF",)
    with pytest.raises(ValueError, match=r"gives no dH.*at most 1,000 entries.*SparseProblem"):
        solve(problem)


def test_dense_jacobians_come_in_batches_that_fit_and_sparse_ones_together(monkeypatch):
    monkeypatch.setattr(oracle, "LARGEST_JACOBIANS", 3 * 62 * 120)
    solve(plain := Chain(60))
    solve(thin := SparseChain(60))
    assert plain.largest_batch == 3 < thin.largest_batch


@pytest.mark.slow
def test_no_dense_jacobian_is_made_of_a_sparse_one(monkeypatch):
    monkeypatch.setattr(trials, "MOST_BYTES", dict.fromkeys(trials.MOST_BYTES, 2**20))
    problem = SparseChain(5000)
    tracemalloc.start()
    res = solve(problem, ("n_eval", 100), spread=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert res.algorithm.n_jac > 50 and peak < 8 * problem.n_var * problem.n_eq_constr / 5


def test_dense_jacobians_that_cannot_fit_are_refused_with_the_remedy(monkeypatch):
    monkeypatch.setattr(capacity, "machine_memory", lambda: 2**30)
    with pytest.raises(ValueError, match=r"limit here is 1\.0 GiB\..*pymoo_apg\.SparseProblem"):
        APG().setup(Chain(5000))
    assert APG().setup(SparseChain(5000)).has_next()


def test_ask_and_tell_with_checkpoints_gives_the_front_of_one_run():
    problem = SparseChain(55)
    algorithm = APG(10, explore=False).setup(problem, seed=1)
    while algorithm.has_next():
        asked = algorithm.ask()
        Evaluator().eval(problem, asked, evaluate_values_of=algorithm.evaluator.evaluate_values_of)
        algorithm.tell(asked)
        if algorithm.n_iter % 10 == 0:
            algorithm = pickle.loads(pickle.dumps(algorithm))
    np.testing.assert_array_equal(algorithm.result().F, solve(problem).F)


@given(st.integers(0, 10**6))
def test_sparse_jacobians_act_as_the_arrays_that_they_stand_for(seed):
    rng = np.random.default_rng(seed)
    J, other = rng.normal(size=(2, 3, 7, 5)) * (rng.random((2, 3, 7, 5)) < 0.2)
    thin = jacobians.joined([SparseJacobians.of(one[None], 2) for one in J])
    S, weights = rng.normal(size=(3, 5)), rng.normal(size=(3, 7))
    np.testing.assert_array_equal(jacobians.dense(jacobians.chained(thin, S[0])), J * S[0])
    np.testing.assert_allclose(jacobians.along(thin, S), jacobians.along(J, S))
    np.testing.assert_allclose(jacobians.weighted(thin, weights), jacobians.weighted(J, weights))
    np.testing.assert_allclose(
        jacobians.row_norms(jacobians.split(thin, 2)[1]), np.linalg.norm(J[:, 2:], axis=2)
    )

    J[rng.random(J.shape) < 0.1], J[1, rng.integers(7)] = np.inf, np.nan
    thin, points = SparseJacobians.of(J, 2), np.array([1, 2])
    np.testing.assert_array_equal(jacobians.finite_rows(thin), np.isfinite(J).all(axis=2))
    mended = jacobians.filled(thin, points, SparseJacobians.of(other[points], 2))
    expected = np.where(np.isfinite(J), J, other)
    np.testing.assert_array_equal(jacobians.dense(mended[points]), expected[points])


@pytest.mark.slow
def test_variables_that_are_coupled_to_their_neighbours_converge():
    """A rough signal against a smooth one. The normal equations give each point of the front."""
    n_var = 150
    signal, change = np.sin(np.arange(n_var) / 8), np.diff(np.eye(n_var), axis=0)

    class Smoothing(Problem):
        def _evaluate(self, X, out, *args, **kwargs):
            out["F"] = [((X - signal) ** 2).sum(axis=1), (np.diff(X) ** 2).sum(axis=1)]
            out["dF"] = 2 * np.stack([X - signal, np.diff(X) @ change], axis=1)

    res = solve(Smoothing(n_var=n_var, n_obj=2, xl=-2, xu=2))
    assert len(res.F) == 10 and (res.opt.get("status")[:-1] == "converged").all()
    for x, (a, b) in zip(res.X[1:-1], res.opt.get("weights")[1:-1], strict=True):
        best = np.linalg.solve(a * np.eye(n_var) + b * change.T @ change, a * signal)
        np.testing.assert_allclose(x, best, atol=0.02)
