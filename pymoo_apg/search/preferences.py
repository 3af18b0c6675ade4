"""The parts of the front that the user's reference directions and points ask for."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from pymoo_apg.descent.space import Array
from pymoo_apg.search.geometry import even_subset

RADIUS = 0.1  # of the extent: enough front around a reference point to show its trade-offs
PER_POINT = 2  # references followed for each point to return, since some may miss the front
ALWAYS_FOLLOWED = 100  # a list up to this long is followed whole: it costs no more than a usual run


def few_references(rows: Array | None, count: int) -> Array | None:
    """An even choice of the rows, if they are far more than `count` points could serve."""
    if rows is None or len(rows) <= (most := max(PER_POINT * count, ALWAYS_FOLLOWED)):
        return rows
    extent = np.ptp(rows, axis=0)
    return rows[even_subset(rows / np.where(extent > 0, extent, 1.0), most)]


def off_directions(Z: Array, directions: Array) -> Array:
    """The distance of each scaled point from the ray of each direction, (points, directions)."""
    along = Z @ (directions / np.linalg.norm(directions, axis=1, keepdims=True)).T
    return np.sqrt(np.maximum((Z**2).sum(axis=1, keepdims=True) - along**2, 0.0))


def on_directions(Z: Array, directions: Array) -> Array:
    """For each direction that is the nearest to some points, the row of the nearest of those."""
    distance = off_directions(Z, directions)
    order = np.argsort(distance.min(axis=1), kind="stable")
    return order[np.unique(distance.argmin(axis=1)[order], return_index=True)[1]]


def beyond_focus(Z: Array, front: Array, references: Array) -> Array:
    """How far each row lies outside the parts of the `front` nearest to the `references`."""
    centres = front[cdist(references, front).argmin(axis=1)]
    return np.maximum(cdist(Z, centres).min(axis=1) - RADIUS, 0.0)
