"""Puts some cases of a parametrised test in the slow tier, and leaves the others quick."""

import pytest


def slow(*values):
    """One slow case, with a value for each of the test's parameters."""
    return pytest.param(*values, marks=pytest.mark.slow)


def slow_except(values, *quick):
    """The cases of one parameter, of which only those named are quick."""
    assert all(one in values for one in quick), quick
    return [one if one in quick else slow(one) for one in values]
