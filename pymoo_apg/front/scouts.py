"""Cheap looks, without gradients, for missing pieces of the front and for better basins."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymoo_apg.descent.space import Array, Space
from pymoo_apg.front.archive import Archive
from pymoo_apg.front.geometry import beaten_by
from pymoo_apg.front.points import Points

SCAN_POINTS = 200  # shared by all variables
# More for the variables that change along the front: other pieces mostly lie along those.
TRAVEL_POINTS = 60
LONGEST_LINE = 128  # shows a basin of about a hundredth of the range
SHORTEST_LINE = 4  # the bounds and two points between
VARIATIONS = 200
FINEST_VARIATION = 1e-4  # of the box
DISTINCT_VALUE = 1e-3  # of the box: a smaller change of a variable is no change of basin


@dataclass(frozen=True)
class Scouts:
    """Designs to evaluate. A scan's points lie on lines, each along one variable through a node."""

    X: Array
    line: Array  # -1 for a design that is on no line
    bases: Points  # the node of each line
    variable: Array  # of each line


def draw_scouts(archive: Archive, rng: np.random.Generator, vary: bool) -> Scouts:
    """Scan variables through random nodes; with `vary`, also mix and shake whole designs."""
    space, nodes = archive.space, archive.nodes
    free = space.free
    travel = np.ptp(nodes.X[:, free], axis=0) / space.unit[free]
    share = travel**2 / (travel**2).sum() if travel.any() else travel
    wanted = np.maximum(SCAN_POINTS / len(free), TRAVEL_POINTS * share).clip(max=LONGEST_LINE)
    # With many variables, only some get a line in each round.
    drawn = rng.random(len(free)) < wanted / SHORTEST_LINE
    variables, counts = free[drawn], wanted[drawn].clip(min=SHORTEST_LINE).astype(int)
    bases = nodes[rng.integers(len(nodes), size=len(variables))]

    line = np.repeat(np.arange(len(variables)), counts)
    X = bases.X[line]
    low, high = _range(space, bases.X)
    for k, (variable, count) in enumerate(zip(variables, counts, strict=True)):
        grid = np.concatenate([[0.0], (np.arange(count - 2) + rng.random()) / (count - 2), [1.0]])
        X[line == k, variable] = (1 - grid) * low[k, variable] + grid * high[k, variable]
    if vary:
        X = np.vstack([X, _variations(space, nodes.X, rng)])
        line = np.append(line, np.full(VARIATIONS, -1))
    return Scouts(space.snap(X), line, bases, variables)


def random_designs(space: Space, around: Array, rng: np.random.Generator) -> Array:
    """A design drawn evenly from the box for each row of `around`."""
    return rng.uniform(*_range(space, around))


def dips(archive: Archive, scouts: Scouts, Y: Array, reach: float) -> tuple[Array, Array]:
    """The scouts that sit in another basin than their node's, best first, and the scan's step.

    Along a line they are the local minima of the weighted sum that the node itself minimises.
    """
    space = archive.space
    feasible = space.feasible(Y, archive.equality_tolerance)
    rows, steps = [], []
    for k, variable in enumerate(scouts.variable):
        on_line = np.flatnonzero(scouts.line == k)
        weights = scouts.bases.weights[k]
        weights = weights if np.isfinite(weights).all() else 1 / archive.scale
        with np.errstate(invalid="ignore"):
            height = (Y[on_line, : space.n_obj] - scouts.bases.F[k]) @ weights
        position, home = scouts.X[on_line, variable], scouts.bases.X[k, variable]
        at = np.searchsorted(position, home)
        height = np.insert(np.where(feasible[on_line], height, np.inf), at, 0.0)
        around = np.concatenate([[np.inf], height, [np.inf]])
        low = np.delete((height < around[:-2]) & (height < around[2:]), at)
        found = on_line[low & (np.abs(position - home) > DISTINCT_VALUE * space.unit[variable])]
        rows += list(found)
        steps += [1 / len(on_line)] * len(found)
    rows, steps = np.array(rows, dtype=int), np.array(steps)
    Z = archive.scaled(Y[rows, : space.n_obj])
    behind = beaten_by(Z, archive.Z)
    # One that no node beats is a loose point, and is taken up as such.
    order = [row for row in np.argsort(behind) if behind[row] > 0]
    rank = [
        np.sum(scouts.line[rows[order[:k]]] == scouts.line[rows[row]])
        for k, row in enumerate(order)
    ]
    order = np.array(order, dtype=int)[np.argsort(rank, kind="stable")]
    return rows[order], steps[order]


def hopefuls(archive: Archive, Y: Array, rng: np.random.Generator) -> Array:
    """In random order, the scouts that only the constraints keep off the front."""
    space = archive.space
    rows = np.flatnonzero(
        np.isfinite(Y).all(axis=1) & ~space.feasible(Y, archive.equality_tolerance)
    )
    return rng.permutation(rows[beaten_by(archive.scaled(Y[rows, : space.n_obj]), archive.Z) < 0])


def carry(space: Space, old: Array, gains: Array, carriers: Array) -> Array | None:
    """The designs `carriers`, given the variables that set the `gains` apart from the `old` front.

    Later gains overrule earlier ones. None if nothing sets them apart.
    """
    usual = np.subtract(*np.percentile(old, [90, 10], axis=0))
    X, changed = carriers.copy(), False
    for gain in gains:
        nearest = old[(np.abs(old - gain) / space.unit).sum(axis=1).argmin()]
        apart = np.abs(gain - nearest) > np.maximum(usual, DISTINCT_VALUE * space.unit)
        X[:, apart], changed = gain[apart], changed or apart.any()
    return X if changed else None


def _range(space: Space, X: Array) -> tuple[Array, Array]:
    """The box, closed one unit away from each design where it is open."""
    low = np.where(np.isfinite(space.lower), space.lower, X - space.unit)
    return low, np.where(np.isfinite(space.upper), space.upper, X + space.unit)


def _variations(space: Space, X: Array, rng: np.random.Generator) -> Array:
    """Crossings of nodes and shakes at every scale, which make progress where gradients do not."""
    shape = (VARIATIONS, space.n_var)
    base, other, third = rng.integers(len(X), size=(3, VARIATIONS))
    near = (base + rng.integers(-3, 4, VARIATIONS)).clip(0, len(X) - 1)
    size = FINEST_VARIATION ** rng.random((VARIATIONS, 1))
    moves = np.stack(
        [
            X[other] - X[base],
            np.sqrt(size) * (X[other] - X[third]),
            rng.uniform(-1, 1, (VARIATIONS, 1)) * (X[near] - X[base]),
            size * space.unit * rng.standard_normal(shape),
        ]
    )[rng.integers(4, size=VARIATIONS), np.arange(VARIATIONS)]
    changed = rng.random(shape) < rng.choice([2 / space.n_var, 0.5, 1.0], (VARIATIONS, 1))
    changed[np.arange(VARIATIONS), rng.choice(space.free, VARIATIONS)] = True
    designs = X[base] + moves * changed
    idle = (designs == X[base]).all(axis=1)
    designs[idle] += (size * space.unit * rng.standard_normal(shape))[idle]
    return designs
