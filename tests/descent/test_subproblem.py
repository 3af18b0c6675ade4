"""The direction-finding problem and the curvature models, against their defining conditions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pymoo_apg.descent.active_set import Guess, solve_from_guess
from pymoo_apg.descent.curvature import DenseCurvature, LimitedCurvature
from pymoo_apg.descent.interior import solve_interior
from pymoo_apg.descent.jacobians import SparseJacobians
from pymoo_apg.descent.limited import Memory, solve_limited
from pymoo_apg.descent.many import solve_many_dense, solve_many_limited
from pymoo_apg.descent.printed import common_weights
from pymoo_apg.descent.quadratic import PooledQuadratic
from pymoo_apg.descent.saddle import saddle_for
from pymoo_apg.descent.subproblem import Subproblem, solve_dense, violation

SEEDS = st.integers(0, 10**6)
ODDITIES = ["none", "zero", "parallel", "opposed", "all zero"]
PRICE = 1e4


def random_problem(rng, n_obj, n_var, oddity="none", n_ieq=0, n_eq=0, each=None):
    """A subproblem whose constraints can all hold, with about half of the bounds active.

    With `each`, a constraint has only so many variables, or one more.
    """
    J = rng.normal(size=(n_obj, n_var))
    J[-1] = {"zero": 0 * J[0], "parallel": 2 * J[0], "opposed": -J[0]}.get(oddity, J[-1])
    J *= oddity != "all zero"
    offsets = -rng.random(n_obj) * rng.integers(2)
    lower, upper = rng.random((2, n_var)) * (rng.random((2, n_var)) < 0.7) * [[-1], [1]]
    normals = rng.normal(size=(n_ieq + n_eq, n_var))
    if each:
        used = rng.random(normals.shape).argsort(axis=1) < each
        normals *= used | np.eye(*normals.shape, dtype=bool)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    levels = -normals @ rng.uniform(lower, upper) - np.append(0.1 * rng.random(n_ieq), [0] * n_eq)
    parts = (J, offsets - offsets.max(), normals, levels, lower, upper, np.array(PRICE))
    return Subproblem(*(part[None] for part in parts), n_eq)


def sparse_point(problem):
    return problem._replace(normals=SparseJacobians.of(problem.normals, 0)).of_point(0)


def random_memory(rng, n_var, n_pairs):
    H = random_curvature(rng, n_var) / n_var + np.diag(rng.uniform(0.5, 20, n_var))
    return Memory(H.diagonal(), tuple((s, H @ s) for s in rng.normal(size=(n_pairs, n_var))))


def random_curvature(rng, n_var):
    root = rng.normal(size=(n_var, n_var))
    return root @ root.T + 0.1 * np.eye(n_var)


def assert_optimal(problem, B, direction, weights, multipliers, tol=1e-3):
    """The Karush-Kuhn-Tucker conditions, which are sufficient here."""
    J, offsets, normals, levels, lower, upper, _ = (part[0] for part in problem[:-1])
    values, levels = offsets + J @ direction, levels + normals @ direction
    n_ieq = len(levels) - problem.n_eq
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
    assert weights @ values >= values.max() - 1e-6
    assert (lower <= direction).all() and (direction <= upper).all()
    assert violation(levels, problem.n_eq) < 1e-6
    assert (multipliers[:n_ieq] >= -1e-9).all() and abs(multipliers @ levels) < 1e-5
    gradient = weights @ J + multipliers @ normals + B @ direction
    assert np.abs(np.clip(direction - gradient, lower, upper) - direction).max() < tol * (
        1 + np.abs(B @ direction).max()
    )


@settings(max_examples=300)
@given(SEEDS, st.integers(1, 6), st.integers(1, 8), st.sampled_from(ODDITIES), st.integers(0, 4))
def test_the_dense_solution_is_optimal(seed, n_obj, n_var, oddity, n_ieq):
    rng = np.random.default_rng(seed)
    problem = random_problem(rng, n_obj, n_var, oddity, n_ieq, n_eq=seed % 2)
    B = random_curvature(rng, n_var)
    *solution, solved = (part[0] for part in solve_dense(problem, B[None]))
    assert solved
    assert_optimal(problem, B, *solution)


@settings(max_examples=200)
@given(SEEDS, st.integers(1, 5), st.sampled_from(ODDITIES))
def test_the_solution_for_many_variables_is_optimal(seed, n_obj, oddity):
    rng = np.random.default_rng(seed)
    problem = random_problem(rng, n_obj, 150, oddity)
    diagonal = rng.uniform(0.5, 20, 150)
    assert_optimal(
        problem, np.diag(diagonal), *solve_limited(problem.of_point(0), Memory(diagonal))
    )


@given(SEEDS, st.integers(1, 4), st.sampled_from(ODDITIES), st.integers(1, 90), st.booleans())
def test_the_solution_for_many_constraints_is_optimal(seed, n_obj, oddity, n_ieq, full):
    rng = np.random.default_rng(seed)
    problem = random_problem(rng, n_obj, 60, oddity, n_ieq, seed % 3 * 5, None if full else 3)
    memory = random_memory(rng, 60, 0)
    step = solve_many_limited(sparse_point(problem), memory, None)
    assert_optimal(problem, memory.matrix(), *step)


@given(SEEDS, st.integers(1, 4), st.integers(0, 8), st.booleans())
def test_the_right_guess_gives_the_exact_step_of_a_limited_memory(seed, n_obj, n_pairs, full):
    rng = np.random.default_rng(seed)
    problem = random_problem(rng, n_obj, 60, n_ieq=30, n_eq=5, each=None if full else 6)
    problem = problem._replace(lower=problem.lower - 0.01)  # so that no vertex is degenerate
    memory, point = random_memory(rng, 60, n_pairs), sparse_point(problem)
    known, _, multipliers, _ = (part[0] for part in solve_dense(problem, memory.matrix()[None]))
    guess = Guess(multipliers != 0, known < point.lower + 1e-9, known > point.upper - 1e-9)
    saddle = saddle_for(point.normals.pattern, point.normals.entries[0])
    step = solve_from_guess(point, memory, saddle, guess)
    assert_optimal(problem, memory.matrix(), *step, tol=1e-7)
    assert violation(point.levels + problem.normals[0] @ step.direction, 5) < 1e-12


@given(SEEDS, st.integers(1, 3), st.integers(-6, 6))
def test_the_interior_solution_is_optimal_in_any_units(seed, n_obj, power):
    rng, factor = np.random.default_rng(seed), 10.0**power
    problem, diagonal = random_problem(rng, n_obj, 60, "none", 80, 10, 3), rng.uniform(0.5, 20, 60)
    scaled = problem._replace(
        slopes=factor * problem.slopes,
        offsets=factor * problem.offsets,
        price=factor * problem.price,
    )
    (direction, weights, multipliers), _ = solve_interior(
        sparse_point(scaled), factor * diagonal, elastic=seed % 2 == 1
    )
    assert_optimal(problem, np.diag(diagonal), direction, weights, multipliers / factor)


@given(SEEDS, st.integers(1, 3), st.integers(2, 8))
def test_a_working_set_gives_the_step_of_all_the_constraints(seed, n_obj, n_var):
    rng = np.random.default_rng(seed)
    problem = random_problem(rng, n_obj, n_var, n_ieq=500, n_eq=seed % 2)
    B = random_curvature(rng, n_var)
    assert_optimal(problem, B, *solve_many_dense(sparse_point(problem), B, None))


@given(SEEDS, st.integers(2, 3))
def test_a_point_that_its_bounds_hold_fast_is_solved(seed, n_obj):
    rng, n_var = np.random.default_rng(seed), 30
    problem = random_problem(rng, n_obj, n_var)._replace(
        slopes=10 ** rng.uniform(-2, 2, (1, n_obj, n_var)),
        offsets=np.zeros((1, n_obj)),
        lower=np.zeros((1, n_var)),
        upper=np.ones((1, n_var)),
    )
    B = 1e-4 * random_curvature(rng, n_var)
    solution = solve_dense(problem, B[None])
    assert solution.solved[0] and np.abs(solution.direction).max() < 1e-8


@given(SEEDS)
def test_a_limited_memory_gives_nearly_the_step_of_its_full_matrix(seed):
    rng, n_var = np.random.default_rng(seed), 40
    H, problem = random_curvature(rng, n_var), random_problem(rng, 2, n_var)
    memory = Memory(H.diagonal(), tuple((s, H @ s) for s in rng.normal(size=(5, n_var))))
    B = np.array([memory.times(row) for row in np.eye(n_var)])

    def value(step):
        return (problem.offsets[0] + problem.slopes[0] @ step).max() + step @ B @ step / 2

    exact = solve_dense(problem, B[None]).direction[0]
    assert value(solve_limited(problem.of_point(0), memory)[0]) <= 0.99 * value(exact)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@given(SEEDS)
def test_a_memory_that_rounding_has_made_indefinite_still_gives_a_descent(seed):
    problem = random_problem(np.random.default_rng(seed), 2, 150)
    wide = np.full((1, 150), 100.0)
    point = problem._replace(lower=-wide, upper=wide, offsets=np.zeros((1, 2))).of_point(0)
    along = point.slopes[0] / np.linalg.norm(point.slopes[0])
    memory = Memory(np.ones(150), ((along, 1e-6 * along),))
    memory.W[1] *= 1.001
    assert (point.slopes @ solve_limited(point, memory).direction).max() < 0


@given(SEEDS, st.integers(2, 5))
def test_without_bounds_offsets_or_curvature_it_is_the_printed_direction(seed, n_obj):
    rng = np.random.default_rng(seed)
    wide = np.full((1, 6), 10.0)
    problem = random_problem(rng, n_obj, 6)._replace(
        offsets=np.zeros((1, n_obj)), lower=-wide, upper=wide
    )
    direction = solve_dense(problem, np.eye(6)[None]).direction[0]
    printed = -common_weights(problem.slopes)[0] @ problem.slopes[0]
    np.testing.assert_allclose(direction, printed, atol=1e-4)


@given(SEEDS, st.integers(-8, 8))
def test_the_direction_does_not_depend_on_the_objectives_units(seed, power):
    rng, factor = np.random.default_rng(seed), 10.0**power
    problem, B = random_problem(rng, 3, 5, n_ieq=2), random_curvature(rng, 5)[None]
    scaled = problem._replace(
        slopes=factor * problem.slopes,
        offsets=factor * problem.offsets,
        price=factor * problem.price,
    )
    np.testing.assert_allclose(
        solve_dense(scaled, factor * B).direction, solve_dense(problem, B).direction, atol=1e-7
    )


def test_inconsistent_constraints_are_broken_as_little_as_possible():
    # δ₀ ≤ -0.1 and δ₀ ≥ 0.5 are broken least at 0.2; the objective then settles δ₁.
    problem = Subproblem(
        np.array([[[1.0, 0.25]]]),
        np.zeros((1, 1)),
        np.array([[[1.0, 0], [-1, 0]]]),
        np.array([[0.1, 0.5]]),
        -np.ones((1, 2)),
        np.ones((1, 2)),
        np.array([PRICE]),
        0,
    )
    np.testing.assert_allclose(
        solve_dense(problem, np.eye(2)[None]).direction, [[0.2, -0.25]], 1e-3
    )
    point = sparse_point(problem)
    for step in (
        solve_interior(point, np.ones(2), elastic=True)[0],
        solve_many_dense(point, np.eye(2), None),
    ):
        np.testing.assert_allclose(step.direction, [0.2, -0.25], 1e-3)


@pytest.mark.parametrize("kind", [DenseCurvature, LimitedCurvature])
@given(seed=SEEDS)
def test_curvature_stays_positive_definite_whatever_it_is_told(kind, seed):
    rng, curvature, rows = np.random.default_rng(seed), kind(1, 5), np.zeros(1, dtype=int)
    curvature.guess(rows, np.ones(1))
    for _ in range(6):
        curvature.learn(rows, *rng.normal(size=(2, 1, 5)))
        B = np.vstack([curvature.times(rows, row[None]) for row in np.eye(5)])
        assert np.linalg.eigvalsh(B).min() > 0


@pytest.mark.parametrize("kind", [DenseCurvature, LimitedCurvature])
def test_separate_variables_are_learnt_in_a_few_steps(kind):
    rng, curvature, rows = np.random.default_rng(0), kind(1, 50), np.zeros(1, dtype=int)
    diagonal = np.geomspace(1, 100, 50)
    curvature.guess(rows, np.ones(1))
    for step in rng.uniform(0.5, 1, (5, 1, 50)):
        curvature.learn(rows, step, diagonal * step)
    np.testing.assert_allclose(curvature.times(rows, np.ones((1, 50)))[0], diagonal, rtol=1e-6)


@given(SEEDS, st.booleans())
def test_the_pooled_model_is_exact_for_quadratics_and_refused_otherwise(seed, quadratic):
    rng, pool = np.random.default_rng(seed), PooledQuadratic(2, 6, np.arange(6))
    H, S = np.array([random_curvature(rng, 6) for _ in "ab"]), rng.normal(size=(12, 6))
    changes = np.einsum("jik,pk->pji", H, S)
    pool.observe(S, changes if quadratic else changes * rng.uniform(0.9, 1.1, (12, 1, 1)))
    if quadratic:
        np.testing.assert_allclose(pool.hessians, H, atol=1e-8)
    else:
        assert pool.hessians is None
