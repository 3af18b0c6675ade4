"""Which points to keep when there are too many: to breed from, to store, or to show."""

from __future__ import annotations

import heapq
from typing import NamedTuple

import moocore
import numpy as np

from pymoo_apg.descent.space import Array
from pymoo_apg.search.geometry import nondominated

# An extent counts up to this many times that of the bulk of the points: a design that is barely
# the best in one objective may be arbitrarily bad in another.
BULK, TAILS = 0.8, 3.0
# The weight of even spacing beside that of hypervolume, which alone leaves flat tails bare.
EVENNESS = 0.1
BLOCK = 32  # rows of distances at a time; the whole table grows with the square of `pop_size`


class Frame(NamedTuple):
    """An origin and a unit for each objective."""

    ideal: Array
    extent: Array

    @classmethod
    def around(cls, F: Array, fallback: Array) -> Frame:
        """The frame of a front `F`, in the unit `fallback` where it has no extent."""
        ordered = np.sort(F, axis=0)
        whole, bulk = ordered[-1] - ordered[0], ordered[int(BULK * len(F))] - ordered[0]
        extent = np.where(bulk > 0, np.minimum(whole, TAILS * bulk), whole)
        return cls(ordered[0], np.where(extent > 0, extent, fallback))

    def scaled(self, F: Array) -> Array:
        return (F - self.ideal) / self.extent


def thinned(Z: Array, count: int) -> Array:
    """The `count` rows of a scaled front that are left when the least useful go, one by one."""
    if len(Z) <= count:
        return np.arange(len(Z))
    if Z.shape[1] == 1 or count == 1:
        return np.argsort(Z.max(axis=1), kind="stable")[:count]
    return _thin_curve(Z, count) if Z.shape[1] == 2 else _thin_surface(Z, count)


def survivors(F: Array, violation: Array, count: int, fallback: Array) -> tuple[Array, Array]:
    """The best `count` rows by feasibility, then rank, then usefulness; and their ranks."""
    feasible = np.flatnonzero(violation == 0)
    ranks = np.zeros(len(F), dtype=int)
    if len(feasible):
        ranks[feasible] = _ranks(F[feasible])
    others = np.argsort(violation, kind="stable")[len(feasible) :]
    ranks[others] = len(F) + np.arange(len(others))
    order = np.argsort(ranks, kind="stable")
    if len(feasible) > count:
        last = ranks[order[count - 1]]
        sure, tied = np.flatnonzero(ranks < last), np.flatnonzero(ranks == last)
        frame = Frame.around(F[np.append(sure, tied)], fallback)
        order = np.append(sure, tied[thinned(frame.scaled(F[tied]), count - len(sure))])
    return order[:count], ranks[order[:count]]


def _ranks(F: Array) -> Array:
    if F.shape[1] == 1:
        return np.unique(F[:, 0], return_inverse=True)[1]
    return moocore.pareto_rank(F)


def _thin_curve(Z: Array, count: int) -> Array:
    """A point is worth the area that it alone dominates, and the gap that it would leave."""
    order = np.lexsort(Z.T[::-1])
    x, y, size = Z[order, 0].tolist(), Z[order, 1].tolist(), len(Z)
    before, after = list(range(-1, size - 1)), list(range(1, size + 1))

    def worth(k: int) -> float:
        i, j = before[k], after[k]
        right, up = x[j] - x[k], y[i] - y[k]
        return right * up + EVENNESS * (x[k] - x[i] + up) * (right + y[k] - y[j])

    worths = [np.inf, *map(worth, range(1, size - 1)), np.inf]
    queue = list(zip(worths, range(size), strict=True))
    heapq.heapify(queue)
    kept = np.ones(size, dtype=bool)
    for _ in range(size - count):
        value, k = heapq.heappop(queue)
        while value != worths[k]:
            value, k = heapq.heappop(queue)
        kept[k], worths[k] = False, -np.inf
        after[before[k]], before[after[k]] = after[k], before[k]
        for side in (before[k], after[k]):
            if 0 < side < size - 1:
                worths[side] = worth(side)
                heapq.heappush(queue, (worths[side], side))
    return order[kept]


def _thin_surface(Z: Array, count: int) -> Array:
    """A point is worth its distance from being dominated (Li, Yang and Liu, 2014)."""
    columns, rows = np.ascontiguousarray(Z.T), np.arange(len(Z))
    rival, worth = np.zeros_like(rows), np.zeros(len(Z))
    for block in np.split(rows, range(BLOCK, len(Z), BLOCK)):
        distances = _shifted_distances(columns[:, None] - columns[:, block, None])
        distances[block - block[0], block] = np.inf
        rival[block], worth[block] = distances.argmin(axis=1), distances.min(axis=1)
    if count > Z.shape[1]:
        worth[[np.lexsort((Z.sum(axis=1), column))[0] for column in Z.T]] = np.inf
    gone = np.zeros(len(Z))  # infinite for the rows that have gone
    for _ in range(len(Z) - count):
        while gone[rival[k := worth.argmin()]]:  # without its rival it is worth more
            distances = _shifted_distances(columns - columns[:, k, None]) + gone
            distances[k] = np.inf
            rival[k] = nearest = distances.argmin()
            worth[k] = distances[nearest]
        gone[k] = worth[k] = np.inf
    return np.flatnonzero(gone == 0)


def _shifted_distances(differences: Array) -> Array:
    """Squared lengths along the first axis, in which a rival's better objectives count little."""
    shifted = np.maximum(differences, -EVENNESS * differences)
    return np.einsum("j...,j...->...", shifted, shifted)


def best_of(F: Array, count: int, fallback: Array) -> Array:
    """At most `count` non-dominated rows that stand for them all."""
    rows = np.flatnonzero(nondominated(F))
    return rows[thinned(Frame.around(F[rows], fallback).scaled(F[rows]), count)]
