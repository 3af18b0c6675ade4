"""How the experiments judge what they have evaluated."""

import autograd.numpy as anp
import numpy as np
import pytest
from front_support import Model, solve
from hypothesis import given
from hypothesis import strategies as st

from pymoo_apg.search.experiments.experiment import BESIDE
from pymoo_apg.search.experiments.ripples import LINE_POINTS, waviness
from pymoo_apg.search.experiments.staircases import DISTANCES, step_width

ALONG = np.linspace(0, 1, LINE_POINTS)


@given(st.lists(st.floats(-5, 5), min_size=2, max_size=2), st.floats(0.1, 5))
def test_no_cubic_is_wavy(coefficients, slope):
    line = np.polyval([*coefficients, slope, 0], ALONG)
    assert not np.any(waviness(line[None, :, None]))


def test_ripples_are_seen_but_one_pole_or_failure_is_none():
    failing = np.where(np.arange(LINE_POINTS) == 5, np.nan, ALONG)
    lines = np.stack([ALONG + np.sin(23 * ALONG), 1 / (ALONG + 1e-3), failing])
    assert waviness(lines[..., None])[1].tolist() == [True, False, False]


@given(st.floats(1, 60), st.floats(1, 60))
def test_no_bowl_is_wavy_however_steep_its_sides(left, right):
    line = np.exp(-left * ALONG) + np.exp(right * (ALONG - 1))
    assert not np.any(waviness(line[None, :, None]))


@pytest.mark.slow
def test_a_limit_on_the_difference_of_two_variables_is_not_flat():
    def values(X):
        return [X[:, 0], anp.sum(anp.sin(40 * X), axis=1), X[:, 0] - X[:, 1]]

    problem = Model(values, 4, 0, 1, n_ieq=1)
    findings = solve(problem, 1000, gradient="finite").algorithm.findings
    assert "local_optima" in findings and "flat_constraint" not in findings


def width_of(function, suspected=False):
    start, moves = 0.2345678, np.column_stack([DISTANCES, DISTANCES + BESIDE])
    return step_width(function(np.array([start])), function(start + moves)[..., None], suspected)


@pytest.mark.parametrize(("digits", "width"), [(1, 0.1), (2, 1e-2), (4, 1e-4)])
def test_the_width_of_a_step_is_the_least_move_that_crosses_it(digits, width):
    assert width_of(lambda x: x.round(digits)) == width


@pytest.mark.parametrize("suspected", [False, True])
@pytest.mark.parametrize("function", [np.sin, np.zeros_like, lambda x: np.minimum(x, 0.24)])
def test_a_slope_a_constant_and_the_rim_of_a_plateau_are_no_staircase(function, suspected):
    assert width_of(function, suspected) == 0
