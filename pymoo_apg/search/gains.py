"""Chooses designs, one after another, by the hypervolume that each is expected to add.

Rays run from the reference point towards the front. The hypervolume is the mean over all rays of
their dominated length, to the power of the number of objectives (Shang and others, 2018). That
takes about the same time for any number of objectives.
"""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.space import Array
from pymoo_apg.search.geometry import nondominated
from pymoo_apg.search.selection import Frame

RAYS = 500  # for a curve, which has a few for each point; twice as many for a surface
REFERENCE = 1.15  # extents from the ideal point, so that a design at an end adds something
STEEPEST = 0.01  # a trade-off beyond this does not set the extent: a fit finds many, far out
NO_GAIN = 1e-9  # of the scaled hypervolume


def most_gainful(
    F: Array, chance: Array, front: Array, count: int, unit: Array, rng: np.random.Generator
) -> list[int]:
    """At most `count` rows of `F` that add to the `front`, by their gain times their `chance`.

    `unit` is the scale of an objective in which they do not differ.
    """
    both = np.vstack([front, F])
    both = both[nondominated(both)]
    frame = Frame.around(both[nondominated(Frame.around(both, unit).scaled(both), STEEPEST)], unit)
    rays = _rays(F.shape[1], rng)
    reached = _volumes(frame.scaled(front), rays).max(axis=0, initial=0.0)
    added, chosen = np.maximum(_volumes(frame.scaled(F), rays) - reached, 0.0), list[int]()
    while len(chosen) < count and (gains := chance * added.mean(axis=1)).max() > NO_GAIN:
        chosen.append(int(gains.argmax()))
        np.maximum(added - added[chosen[-1]], 0.0, out=added)
    return chosen


def _rays(n_obj: int, rng: np.random.Generator) -> Array:
    if n_obj == 2:
        angles = (np.arange(RAYS) + rng.random()) / RAYS * np.pi / 2
        return np.column_stack([np.cos(angles), np.sin(angles)])
    rays = np.abs(rng.standard_normal((2 * RAYS if n_obj > 1 else 1, n_obj)))
    return rays / np.linalg.norm(rays, axis=1, keepdims=True)


def _volumes(Z: Array, rays: Array) -> Array:
    """What each scaled point dominates along each ray."""
    room, n_obj = np.maximum(REFERENCE - Z, 0.0), Z.shape[1]
    room, rays = room**n_obj, rays**-n_obj
    volumes = room[:, :1] * rays[:, 0]
    for j in range(1, n_obj):
        np.minimum(volumes, room[:, j : j + 1] * rays[:, j], out=volumes)
    return volumes
