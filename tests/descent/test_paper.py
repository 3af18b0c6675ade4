"""`APG.paper()` is Algorithm 1 as printed, and has the properties that the paper proves."""

import autograd.numpy as anp
import numpy as np
import pytest
from front_support import Model, bowls, solve, squares
from hypothesis import given
from hypothesis import strategies as st
from pymoo.optimize import minimize
from pymoo.problems import get_problem

from pymoo_apg import APG
from pymoo_apg.descent.printed import common_weights
from pymoo_apg.indicators import Delta, Gamma
from pymoo_apg.problems import PNL1, PNL2, PNL3, PNL4, PNL5

TABLE_2 = {
    PNL1: (0.0026, 0.6666),
    PNL2: (0.0074, 0.9457),
    PNL3: (0.0114, 1.1065),
    PNL4: (0.0003, 0.9996),
    PNL5: (0.0022, 1.1131),
}


def algorithm_1(problem, x, steps, sigma=0.38, shrink=0.87, mu=1.5, lipschitz=1.0, memory=5, xi=1):
    """The iterates of one start on two objectives, written as plainly as the paper."""
    path, ratios, before = [x], [], None
    for _ in range(steps):
        f, (g1, g2) = problem.evaluate(x, return_values_of=["F", "dF"])
        alpha = np.clip((g2 - g1) @ g2 / ((g2 - g1) @ (g2 - g1)), 0, 1)
        v = alpha * g1 + (1 - alpha) * g2
        delta = np.clip(x - xi * v, problem.xl, problem.xu) - x
        if np.linalg.norm(x - np.clip(x - v, problem.xl, problem.xu)) <= 1e-12:
            break
        if before is not None:
            ratios.append(np.linalg.norm(v - before[1]) / np.linalg.norm(x - before[0]))
            lipschitz = max(ratios[-memory:]) or lipschitz
        beta = min(-(v @ delta) / (lipschitz * delta @ delta), 1)
        while (
            problem.evaluate(x + beta * delta)
            > f + sigma * beta * (v @ delta + 0.5 * beta * mu * lipschitz * delta @ delta)
        ).any():
            beta *= shrink
            if beta < 1e-9:
                return path
        before, x = (x, v), x + beta * delta
        path.append(x)
    return path


def paths(problem, algorithm, generations=400):
    """X and F of every start in every generation."""
    seen = []
    minimize(
        problem,
        algorithm,
        ("n_gen", generations),
        seed=1,
        callback=lambda algorithm: seen.append(algorithm.pop.get("X", "F")),
    )
    return tuple(np.array(part) for part in zip(*seen, strict=True))


@pytest.mark.parametrize("problem", [PNL1(), PNL3(), PNL4(), PNL5()], ids=lambda p: p.name())
@pytest.mark.parametrize(
    "settings", [{}, {"sigma": 0.2, "shrink": 0.5, "mu": 0.5, "lipschitz": 9, "memory": 2, "xi": 2}]
)
def test_each_start_follows_a_plain_transcription(problem, settings):
    starts = np.random.default_rng(3).uniform(problem.xl, problem.xu, (6, problem.n_var))
    X, _ = paths(problem, APG.paper(6, sampling=starts, **settings))
    compared = 0
    for start, ours in zip(starts, X.transpose(1, 0, 2), strict=True):
        expected = np.array(algorithm_1(problem, start, steps=8, **settings))
        ours = ours[np.append(True, np.diff(ours, axis=0).any(axis=1))]
        np.testing.assert_allclose(ours[: len(expected)], expected, rtol=1e-7, atol=1e-9)
        compared += len(expected) - 1
    assert compared > 0


@pytest.mark.parametrize("make", [APG.paper, lambda count: APG(count, spread=False)])
@pytest.mark.parametrize("problem", [PNL2(), PNL3(), PNL4(upper=1), PNL5(), get_problem("dtlz2")])
def test_proposition_3_1_iterates_are_feasible_and_no_objective_rises(problem, make):
    X, F = paths(problem, make(12), generations=80)
    assert ((problem.xl <= X) & (problem.xu >= X)).all()
    assert (np.diff(F, axis=0) <= 0).all()
    assert (F[-1] < F[0]).any() or problem.n_var == 1


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 5), st.sampled_from([0, 1, 2, 3]))
def test_the_weights_give_the_shortest_mix_of_gradients(seed, n_obj, n_var, oddity):
    rng = np.random.default_rng(seed)
    J = rng.normal(size=(n_obj, n_var))
    J[-1] = [J[-1], 0 * J[0], 2 * J[0], -3 * J[0]][oddity]
    size = 10.0 ** rng.integers(-8, 8)
    (weights,) = common_weights(size * J[None])
    v = weights @ J
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
    assert (J @ v >= v @ v - 1e-9).all()  # no gradient offers a shorter mix


@pytest.mark.slow
def test_a_stall_or_an_infinite_gradient_ends_only_that_start():
    stalling = minimize(PNL3(), APG.paper(30), seed=1).pop.get("status")
    assert {"stalled", "converged"} <= set(stalling)
    starts = np.full((2, 10), 0.5)
    starts[0, 0] = 0.0
    res = minimize(PNL4(upper=1), APG.paper(2, sampling=starts), seed=1)
    assert res.pop.get("status")[0] == "nonfinite"
    np.testing.assert_array_equal(res.pop.get("X")[0], starts[0])
    assert (res.pop.get("X")[1] != starts[1]).any()


def test_three_objectives_end_in_the_triangle_of_their_minima():
    corners = np.array([[0.0, 0], [1, 0], [0, 1]])
    problem = Model(lambda X: [squares(X, c) for c in corners], 2, -3, 3, n_obj=3)
    X = minimize(problem, APG.paper(20), seed=1).pop.get("X")
    assert X.min() > -1e-6 and X.sum(axis=1).max() < 1 + 1e-6


def test_constraints_are_refused_with_a_pointer_to_the_default():
    problem = Model(lambda X: [*bowls(X), anp.sum(X, axis=1)], 2, -1, 1, n_ieq=1)
    with pytest.raises(ValueError, match=r"APG\(\)"):
        minimize(problem, APG.paper())


@pytest.mark.parametrize("kind", TABLE_2)
def test_the_default_beats_table_2(kind):
    res, front = solve(kind()), kind().pareto_front(100_000)
    gamma, delta = TABLE_2[kind]
    assert Gamma(front)(res.F) <= gamma / 10
    assert Delta(front)(res.F) < delta
