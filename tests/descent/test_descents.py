"""Descents on their own: tolerances of feasibility, variables that stay put, and taking turns."""

from dataclasses import replace

import numpy as np
import pytest

from pymoo_apg.descent import engine
from pymoo_apg.descent.aimed import AimedRule, StepConstants
from pymoo_apg.descent.engine import Descents, Status
from pymoo_apg.descent.jacobians import SparseJacobians, kept_sparse
from pymoo_apg.descent.merit import Aims
from pymoo_apg.descent.space import Answer, Space

CENTRES = np.array([[0.2], [0.8]])


def unit_box(n_var, **settings):
    return Space(np.zeros(n_var), np.ones(n_var), np.ones(n_var), 2, **settings)


def descend(space, constraints, count=6, valued=False):
    """Descents on two bowls. `constraints` gives one design's values and their Jacobian."""

    def answer(X):
        gaps = X[:, None] - CENTRES
        C, dC = (np.array(part) for part in zip(*map(constraints, X), strict=True))
        Y = np.hstack([(gaps**2).mean(axis=2), C])
        J = np.concatenate([2 * gaps / space.n_var, dC], axis=1)
        return Answer(Y, SparseJacobians.of(J, 2) if kept_sparse(*J[0, 2:].T.shape) else J)

    X = np.random.default_rng(1).random((count, space.n_var))
    each = (np.full(count, value) for value in (1e-4, 0.0, 1e-8, 0.1))
    aims = Aims(np.zeros((count, 2)), np.ones((count, 2)), *each)
    rule = AimedRule(StepConstants(0.1, 0.5, 1.5), space, aims)
    descents, sizes = Descents(space, rule, X, 200, answer(X).Y if valued else None), []
    while len(descents.running):
        sizes.append(len((request := descents.request()).X))
        descents.receive(answer(request.X))
    return descents, X, sizes


def first(x):
    return np.eye(len(x))[0]


def ring(x):
    gap = x[:2] @ x[:2] - 0.3
    return [gap**2 + 5e-5], [4 * gap * x * (np.arange(len(x)) < 2)]


NEVER_ZERO = {
    "a parabola": (1, lambda x: ([(x[0] - 0.3) ** 2 + 5e-5], [2 * (x[0] - 0.3) * first(x)])),
    "a ring": (1, ring),
    "a bound": (1, lambda x: ([x[0] + 5e-5], [first(x)])),
    "a contradiction": (2, lambda x: ([x[0] - 0.3, x[0] - 0.3001], [first(x), first(x)])),
}


@pytest.mark.parametrize("n_var", [4, 120])
@pytest.mark.parametrize("name", NEVER_ZERO)
def test_an_equality_that_only_comes_within_its_tolerance_lets_a_descent_converge(name, n_var):
    n_eq, constraints = NEVER_ZERO[name]
    descents, *_ = descend(space := unit_box(n_var, n_eq=n_eq), constraints)
    assert (descents.status == Status.CONVERGED).all() and space.feasible(descents.Y).all()
    assert np.abs(np.diff(descents.Y[:, :2])).max() < 1e-3  # on the diagonal that they aim along
    assert np.ptp(descents.X[:, 2:], axis=1).max() < 1e-2


def test_an_equality_in_tiny_units_is_still_met_exactly():
    def sphere(x):
        return [1e-6 * ((x - 0.5) @ (x - 0.5) - 0.1)], [2e-6 * (x - 0.5)]

    descents, *_ = descend(unit_box(4, n_eq=1), sphere, count=20)
    assert np.abs(descents.Y[:, 2]).max() < 1e-11


def test_an_inequality_is_used_up_to_its_tolerance():
    space = unit_box(4, n_ieq=1, ieq_tolerance=0.05)
    descents, *_ = descend(space, lambda x: ([x[0] + 0.01], [first(x)]))
    assert (descents.status == Status.CONVERGED).all() and space.feasible(descents.Y).all()
    np.testing.assert_allclose(descents.X[:, 0], 0.04, atol=1e-5)


def ceilings(x):
    """Every other variable, squared, stays under 0.1."""
    return x[::2] ** 2 - 0.1, np.diag(2 * x)[::2]


@pytest.mark.parametrize("n_var", [6, 150])
def test_variables_that_are_held_do_not_move_at_all(n_var):
    held = np.arange(n_var) % 6 == 1
    space = replace(unit_box(n_var, n_ieq=n_var // 2), held=held)
    descents, starts, _ = descend(space, ceilings)
    assert (descents.status == Status.CONVERGED).all()
    np.testing.assert_array_equal(descents.X[:, held], starts[:, held])


@pytest.mark.parametrize("valued", [False, True])
def test_descents_that_take_turns_end_where_they_would_together(monkeypatch, valued):
    space = unit_box(150, n_ieq=75)
    together, _, sizes = descend(space, ceilings, valued=valued)
    assert max(sizes) == 6 and (together.status == Status.CONVERGED).all()
    monkeypatch.setattr(engine, "MOST_HELD", 3000)
    in_turns, _, sizes = descend(space, ceilings, valued=valued)
    assert max(sizes) == 2
    np.testing.assert_allclose(in_turns.X, together.X, atol=1e-12)
    np.testing.assert_array_equal(in_turns.n_trials, together.n_trials)
