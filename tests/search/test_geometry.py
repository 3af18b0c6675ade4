"""Dominance, scale and subsets in objective space."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist

from pymoo_apg.descent.scales import penalty_levels, typical_spread
from pymoo_apg.search.geometry import (
    beaten_by,
    even_subset,
    lloyd,
    nondominated,
    separated,
)

CLOUDS = st.builds(
    lambda seed, count, n_obj: np.random.default_rng(seed).random((count, n_obj)),
    st.integers(0, 10**6),
    st.integers(12, 60),
    st.integers(1, 4),
)


@given(CLOUDS)
def test_a_row_is_dominated_exactly_when_another_beats_it(Z):
    np.testing.assert_array_equal(nondominated(Z), beaten_by(Z, Z) <= 0)


@given(CLOUDS)
def test_an_even_subset_has_the_extremes_and_leaves_no_wide_hole(Z):
    chosen = Z[even_subset(Z, 10)]
    assert len(np.unique(chosen, axis=0)) == 10
    np.testing.assert_allclose(np.ptp(chosen, axis=0), np.ptp(Z, axis=0), atol=3e-3)
    assert cdist(Z, chosen).min(axis=1).max() <= cdist(chosen[-1:], chosen[:-1]).min()


@given(CLOUDS)
def test_separated_rows_are_apart_and_cover_the_rest(Z):
    chosen = Z[separated(Z, 0.2, len(Z))]
    assert pdist(chosen).min(initial=1) > 0.2 >= cdist(Z, chosen).min(axis=1).max()


def test_centres_cross_a_gap_to_where_they_are_needed():
    cloud = np.append(np.linspace(0, 1, 400), np.linspace(9, 10, 400))[:, None]
    centres = np.append(np.linspace(0, 1, 9), 9.5)[:, None]
    assert (lloyd(cloud, np.ones(800), centres, 0) > 5).sum() >= 4


@given(CLOUDS, st.floats(1e-5, 1e6), st.floats(-100, 100))
def test_the_spread_follows_the_units_and_ignores_an_outlier(Z, factor, shift):
    spread = typical_spread(Z)
    np.testing.assert_allclose(typical_spread(factor * (Z + shift)), factor * spread, rtol=1e-6)
    assert (typical_spread(np.vstack([Z, Z[:1] + 1e12])) < 1).all()


@pytest.mark.parametrize(
    ("column", "penalised"),
    [
        (np.append(np.linspace(0, 1, 20), [1e10] * 30), 30),
        (np.append(np.linspace(0, 1, 20), 1e8 + np.arange(5)), 5),
        (1 / np.linspace(1e-9, 1, 50), 0),  # a pole
        (np.append(np.zeros(30), np.ones(20)), 0),  # a step
        (np.geomspace(1e-40, 1, 50), 0),
    ],
)
def test_penalties_are_told_from_large_real_values(column, penalised):
    assert (column >= penalty_levels(column[:, None])).sum() == penalised
