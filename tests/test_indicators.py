"""γ and Δ, on cases small enough to work out."""

import math

import numpy as np
import pytest
from pymoo.indicators.gd import GD

from pymoo_apg.indicators import Delta, Gamma

# A straight front of length 50, on which ALONG is one unit of length.
ALONG = np.array([0.6, -0.8])
START = np.array([0.0, 40.0])


def on_line(*distances):
    return START + np.outer(distances, ALONG)


LINE = on_line(*range(51))
both = pytest.mark.parametrize("indicator", [Gamma, Delta])


def test_gamma_is_the_root_of_the_summed_squares_over_n():
    front = [[0, 100], [50, 50], [100, 0]]
    F = [[0, 103], [54, 50], [112, 0]]
    assert Gamma(front)(F) == pytest.approx(math.sqrt(3**2 + 4**2 + 12**2) / 3)


def test_gamma_is_gd_over_root_n_at_equal_distances():
    F = on_line(0, 10, 20, 30) + np.array([0.8, 0.6])
    assert Gamma(LINE)(F) == pytest.approx(GD(LINE)(F) / 2)


def test_gamma_takes_more_objectives_and_a_single_point():
    assert Gamma(np.eye(3))([1, 3, 4]) == pytest.approx(math.sqrt(1 + 9 + 9))


@pytest.mark.parametrize(
    ("distances", "expected"),
    [
        ((0, 25, 50), 0),
        ((10, 25, 40), (10 + 10) / (10 + 10 + 30)),
        ((0, 10, 50), (15 + 15) / 50),
        ((5, 10, 20, 47), (5 + 3 + 9 + 4 + 13) / (5 + 3 + 3 * 14)),
        ((20,), 1),
        ((0, 0, 0, 50, 50), (3 * 12.5 + 37.5) / 50),
    ],
)
def test_delta_on_a_straight_front(distances, expected):
    assert Delta(LINE)(on_line(*distances)) == pytest.approx(expected, abs=1e-12)


def test_delta_is_zero_on_a_front_of_one_point():
    assert Delta([[1, 2]])([[1, 2]]) == 0


@both
def test_order_does_not_matter_and_inputs_are_untouched(indicator):
    rng = np.random.default_rng(0)
    F = on_line(*rng.uniform(0, 50, 20)) + 0.3
    shuffled = rng.permutation(F)
    before = shuffled.copy()
    assert indicator(rng.permutation(LINE))(shuffled) == pytest.approx(indicator(LINE)(F))
    np.testing.assert_array_equal(shuffled, before)


@both
def test_zero_to_one_scales_to_the_extent_of_the_front(indicator):
    F, extent = on_line(3, 11, 42) + np.array([2, 0]), np.array([30, 40])
    expected = indicator(LINE / extent)(F / extent)
    assert indicator(LINE + 7, zero_to_one=True)(F + 7) == pytest.approx(expected)


@both
def test_an_empty_set_has_no_score(indicator):
    assert math.isnan(indicator(LINE)(np.empty((0, 2))))


@both
@pytest.mark.parametrize(
    ("pf", "F", "message"),
    [
        (None, LINE, "pf is None"),
        (LINE, None, "F is None"),
        ([], LINE, "pf is empty"),
        (LINE, [[0, np.nan]], "F holds NaN"),
        (LINE, LINE.T, "F has 51 objectives but pf has 2"),
        (LINE, LINE[None], "F must have shape"),
    ],
)
def test_bad_input_is_named(indicator, pf, F, message):
    with pytest.raises(ValueError, match=message):
        indicator(pf)(F)


def test_delta_refuses_three_objectives():
    with pytest.raises(ValueError, match="two objectives, but pf has 3"):
        Delta(np.eye(3))
