"""Designs on lines, each along one variable, and the minima of the values on them."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.space import Array, Space

GOLDEN = 0.382  # of the longer side of a bracket, where a parabola is no guide
CLOSEST = 1e-3  # of a bracket: a vertex this near its middle point has been found


def grid(space: Space, X: Array, variables: Array, count: int, rng: np.random.Generator) -> Array:
    """For each design, `count` values of its variable: both ends, and a randomly shifted grid."""
    low, high = (side[np.arange(len(X)), variables, None] for side in space.window(X))
    inner = (np.arange(count - 2) + rng.random((len(X), 1))) / (count - 2)
    shares = np.column_stack([np.zeros(len(X)), inner, np.ones(len(X))])
    return (1 - shares) * low + shares * high


def on_lines(space: Space, X: Array, variables: Array, along: Array) -> Array:
    """Each design of `X` with its variable set to each value in its row of `along`."""
    designs = np.repeat(X, along.shape[1], axis=0)
    designs[np.arange(len(designs)), np.repeat(variables, along.shape[1])] = along.ravel()
    return space.snap(designs)


def minima(along: Array, heights: Array) -> tuple[Array, Array, Array]:
    """The inner minima of one sorted line, where to try next in each, and the height expected."""
    t, h = along, heights
    middle = 1 + np.flatnonzero((h[1:-1] < h[:-2]) & (h[1:-1] <= h[2:]))
    left, right = t[middle - 1] - t[middle], t[middle + 1] - t[middle]
    with np.errstate(all="ignore"):
        before, after = (h[middle - 1] - h[middle]) / left, (h[middle + 1] - h[middle]) / right
        bend = (after - before) / (right - left)
        shift = (left - before / bend) / 2
        fall = bend * shift**2
    blind = ~np.isfinite(fall)
    shift = np.where(blind, GOLDEN * np.where(right > -left, right, left), shift)
    shift[np.abs(shift) < CLOSEST * (right - left)] = 0.0
    return middle, t[middle] + shift, h[middle] - np.where(blind, 0.0, fall)


def behind_ridge(heights: Array, home: int) -> Array:
    """A mask of the points on a line that a finite ridge separates from the point `home`."""
    h = np.where(np.isfinite(heights), heights, -np.inf)
    ridges = np.append(np.maximum.accumulate(h[home::-1])[:0:-1], np.maximum.accumulate(h[home:]))
    return ridges > np.maximum(h, h[home])
