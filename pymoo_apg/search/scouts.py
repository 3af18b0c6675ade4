"""Cheap looks, without gradients, for missing pieces of the front and for better basins."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymoo_apg.descent.space import Array, Space, dot
from pymoo_apg.search.archive import Archive, Outline
from pymoo_apg.search.geometry import beaten_by, separated

SCAN_POINTS = 160  # shared by all variables
# More for the variables that change along the front: other pieces mostly lie along those.
TRAVEL_POINTS = 40
LANDMARK_POINTS = 24  # through each end or corner of the front, which may rest on a saddle
MOST_LANDMARKS, LANDMARKS_APART = 20, 0.015  # of the extent
LONGEST_LINE = 128  # shows a basin of about a hundredth of the range
SHORTEST_LINE = 4  # the bounds and two points between
# Later rounds spend about as many points on fewer variables.
DEEP_LINES, DEEP_POINTS = 3, 96
CLOSE_LINES, CLOSE_POINTS = 10, 24
STAR_LINES = 30  # while nothing is feasible, nothing else needs the evaluations
CLOSEST_LOOK = 0.02  # of the box
ON_FRONT = 0.02  # of the outline's reach: about the error of the outline itself
LEAST_WEIGHT = 0.01  # on each objective, in the sum that shows a dip
ZOOM_FACTOR = 4  # six more points make the grid around a dip this much finer
ZOOM = np.array([-3, -2, -1, 1, 2, 3]) / ZOOM_FACTOR
VARIATIONS = 200  # as many as a scan
FINEST_VARIATION = 1e-4  # of the box
NEAR_NODES = 3  # in order of the first objective
DISTINCT_VALUE = 1e-3  # of the box: a smaller change of a variable is no change of basin


class Scouts(NamedTuple):
    """Designs to evaluate. The first lie on lines, each along one variable through a node."""

    X: Array
    base: Array  # the node that each design comes from
    variables: Array  # of each line
    counts: Array  # the points of each line


def wide_scan(archive: Archive, rng: np.random.Generator, landmarks: Array) -> Scouts:
    """Lines across the box: along every variable, or along a random choice if there are many.

    Short ones also run through the nodes `landmarks`.
    """
    space, X = archive.space, archive.nodes.X
    free, ends = (
        space.free,
        landmarks[separated(archive.Z[landmarks], LANDMARKS_APART, MOST_LANDMARKS)],
    )
    travel = (np.ptp(X[:, free], axis=0) / space.unit[free]) ** 2
    share = travel / travel.sum() if travel.any() else travel
    wanted = np.maximum(SCAN_POINTS / len(free), TRAVEL_POINTS * share)
    through_ends = np.tile(np.maximum(1 / len(free), share / 2) * LANDMARK_POINTS, len(ends))
    wanted = np.append(wanted, through_ends).clip(max=LONGEST_LINE)
    variables = np.tile(free, 1 + len(ends))
    bases = np.append(rng.integers(len(X), size=len(free)), np.repeat(ends, len(free)))
    drawn = rng.random(len(wanted)) < wanted / SHORTEST_LINE
    counts = wanted[drawn].clip(min=SHORTEST_LINE).astype(int)
    return _lines(space, X, bases[drawn], variables[drawn], counts, np.ones(len(counts)), rng)


def star_scan(space: Space, X: Array, rng: np.random.Generator) -> Scouts:
    """Lines across the box through the one design in `X`, along as many variables as fit."""
    variables = rng.permutation(space.free)[:STAR_LINES]
    count = len(variables)
    counts = np.full(count, CLOSE_POINTS)
    return _lines(space, X, np.zeros(count, dtype=int), variables, counts, np.ones(count), rng)


def deep_scan(archive: Archive, rng: np.random.Generator, turn: int) -> Scouts:
    """Long lines along the few variables whose `turn` it is: they tell all the basins apart."""
    space, X = archive.space, archive.nodes.X
    variables = space.free[(turn * DEEP_LINES + np.arange(DEEP_LINES)) % len(space.free)]
    bases, counts = rng.integers(len(X), size=DEEP_LINES), np.full(DEEP_LINES, DEEP_POINTS)
    return _lines(space, X, bases, variables, counts, np.ones(DEEP_LINES), rng)


def close_scan(archive: Archive, rng: np.random.Generator) -> Scouts:
    """Short lines of any length, which tell the next basin from the node's own."""
    space, X = archive.space, archive.nodes.X
    variables = np.resize(rng.permutation(space.free), CLOSE_LINES)
    bases, counts = rng.integers(len(X), size=CLOSE_LINES), np.full(CLOSE_LINES, CLOSE_POINTS)
    return _lines(space, X, bases, variables, counts, CLOSEST_LOOK ** rng.random(CLOSE_LINES), rng)


def with_variations(scouts: Scouts, archive: Archive, rng: np.random.Generator) -> Scouts:
    """Add crossings of nodes and shakes of every size: they progress where gradients do not."""
    space, X = archive.space, archive.nodes.X
    shape, rows = (VARIATIONS, space.n_var), np.arange(VARIATIONS)
    base, other, third = rng.integers(len(X), size=(3, VARIATIONS))
    near = (base + rng.integers(-NEAR_NODES, NEAR_NODES + 1, VARIATIONS)).clip(0, len(X) - 1)
    size = FINEST_VARIATION ** rng.random((VARIATIONS, 1))
    shakes = size * space.unit * rng.standard_normal(shape)
    moves = [
        X[other] - X[base],
        np.sqrt(size) * (X[other] - X[third]),
        rng.uniform(-1, 1, (VARIATIONS, 1)) * (X[near] - X[base]),
        shakes,
    ]
    changed = rng.random(shape) < rng.choice([1 / space.n_var, 0.5, 1.0], (VARIATIONS, 1))
    changed[rows, rng.choice(space.free, VARIATIONS)] = True
    move = np.choose(rng.integers(len(moves), size=(VARIATIONS, 1)), moves) * changed
    move = np.where(move.any(axis=1, keepdims=True), move, shakes * changed)
    designs = np.vstack([scouts.X, space.snap(X[base] + move)])
    return scouts._replace(X=designs, base=np.append(scouts.base, base))


def random_designs(space: Space, around: Array, rng: np.random.Generator) -> Array:
    """A design drawn evenly from the box for each row of `around`."""
    return rng.uniform(*_range(space, around))


class Dips(NamedTuple):
    """Scouts in another basin than their node's, each with what its line shows about it."""

    rows: Array
    variables: Array
    steps: Array  # between the points of the line, in units of the box
    weights: Array  # of the sum that has the dip


def dips(archive: Archive, outline: Outline, scouts: Scouts, Y: Array) -> Dips:
    """The local minima, along each line, of the weighted sum that the line's node minimises.

    The best of every line come before the second best of any.
    """
    space, nodes = archive.space, archive.nodes
    # At an end or a kink the node's own weights may miss an objective, or be unknown.
    shares = nodes.weights * archive.scale
    shares = np.nan_to_num(shares / shares.sum(axis=1, keepdims=True)) + LEAST_WEIGHT
    weights = shares / archive.scale
    rise = heights(archive, Y, weights[scouts.base]) - dot(nodes.F, weights)[scouts.base]
    F = np.where(np.isfinite(rise)[:, None], Y[:, : space.n_obj], archive.ideal)
    behind = beaten_by(archive.scaled(F), outline.Z)
    found, clear = [], max(archive.margin, ON_FRONT * outline.reach)
    for k, stop in enumerate(scouts.counts.cumsum()):
        line, variable = np.arange(stop - scouts.counts[k], stop), scouts.variables[k]
        offset = scouts.X[line, variable] - nodes.X[scouts.base[line], variable]
        offset /= space.unit[variable]
        home = np.searchsorted(offset, 0.0)
        around = np.concatenate([[np.inf], rise[line[:home]], [0.0], rise[line[home:]], [np.inf]])
        low = np.delete((around[1:-1] < around[:-2]) & (around[1:-1] < around[2:]), home)
        # One that the front does not beat is a loose point, and is taken up as such.
        rows = line[low & (np.abs(offset) > DISTINCT_VALUE) & (behind[line] > clear)]
        step = (offset[-1] - offset[0]) / len(line)
        for rank, row in enumerate(rows[np.argsort(behind[rows])]):
            found.append((rank, behind[row], row, variable, step))
    _, _, rows, variables, steps = np.reshape(sorted(found), (-1, 5)).T
    return Dips(
        rows.astype(int), variables.astype(int), steps, weights[scouts.base[rows.astype(int)]]
    )


def heights(archive: Archive, Y: Array, weights: Array) -> Array:
    """Each row's weighted sum of objectives; inf where it is not feasible."""
    feasible = archive.space.feasible(Y, archive.equality_tolerance)
    F = np.where(feasible[:, None], Y[:, : archive.space.n_obj], 0.0)
    return np.where(feasible, dot(F, weights), np.inf)


def zoom(space: Space, X: Array, found: Dips) -> Array:
    """For each dip in turn, designs on its line within a step of `X` on either side."""
    offsets = np.multiply.outer(found.steps * space.unit[found.variables], ZOOM).ravel()
    designs = np.repeat(X, len(ZOOM), axis=0)
    designs[np.arange(len(designs)), np.repeat(found.variables, len(ZOOM))] += offsets
    return space.snap(designs)


def hopefuls(archive: Archive, Y: Array, rng: np.random.Generator) -> Array:
    """In random order, the scouts that only the constraints keep off the front."""
    space = archive.space
    infeasible = ~space.feasible(Y, archive.equality_tolerance)
    rows = np.flatnonzero(np.isfinite(Y).all(axis=1) & infeasible)
    return rng.permutation(rows[beaten_by(archive.scaled(Y[rows, : space.n_obj]), archive.Z) < 0])


def carry(space: Space, old: Array, gains: Array, carriers: Array) -> Array:
    """The designs `carriers`, given the variables that set the `gains` apart from the `old` front.

    Later gains overrule earlier ones.
    """
    usual = np.subtract(*np.percentile(old, [75, 25], axis=0))  # the range of half the front
    X = carriers.copy()
    for gain in gains:
        nearest = old[(np.abs(old - gain) / space.unit).sum(axis=1).argmin()]
        apart = np.abs(gain - nearest) > np.maximum(2 * usual, DISTINCT_VALUE * space.unit)
        X[:, apart] = gain[apart]
    return X


def _lines(
    space: Space,
    nodes: Array,
    bases: Array,
    variables: Array,
    counts: Array,
    reach: Array,
    rng: np.random.Generator,
) -> Scouts:
    """Evenly spaced points, at a random phase, within `reach` of each base, and both ends."""
    base = np.repeat(bases, counts)
    X, through = nodes[base], nodes[bases]
    lines = np.arange(len(bases))
    low, high = (side[lines, variables] for side in _range(space, through))
    home, width = through[lines, variables], reach * space.unit[variables]
    low, high = np.maximum(low, home - width), np.minimum(high, home + width)
    for k, stop in enumerate(counts.cumsum()):
        inner = counts[k] - 2
        grid = np.concatenate([[0.0], (np.arange(inner) + rng.random()) / inner, [1.0]])
        X[stop - counts[k] : stop, variables[k]] = (1 - grid) * low[k] + grid * high[k]
    return Scouts(space.snap(X), base, variables, counts)


def _range(space: Space, X: Array) -> tuple[Array, Array]:
    """The box, closed one unit away from each design where it is open."""
    low = np.where(np.isfinite(space.lower), space.lower, X - space.unit)
    return low, np.where(np.isfinite(space.upper), space.upper, X + space.unit)
