"""APG's own search, started from known points and kept inside a window."""

from __future__ import annotations

import numpy as np

from pymoo_apg.choosing.model import Model
from pymoo_apg.choosing.window import Walls, Window
from pymoo_apg.descent.space import Array
from pymoo_apg.search.geometry import even_subset
from pymoo_apg.search.points import Points
from pymoo_apg.search.protocol import Wishes
from pymoo_apg.search.spreading import SpreadingSearch
from pymoo_apg.search.warp import Warp

NEIGHBOURS = 3  # known points per objective that it takes to surround a place on the front
PARENTS = 20  # the fewest starts on a rough model, where evolution is likely to be needed


def search_within(model: Model, window: Window, known: Points, extent: Array, count: int) -> Points:
    """Up to `count` feasible points in the window, within the model's budget."""
    distance = window.distance(known.F, extent)
    inside = np.flatnonzero(distance <= 0)
    fewest = PARENTS if model.rough else NEIGHBOURS * len(extent)
    if len(inside) > fewest:
        rows = inside[even_subset(known.F[inside] / extent, max(count, fewest))]
    else:
        rows = np.argsort(distance, kind="stable")[:fewest]
    warp = Warp(model.space, model.logarithmic)
    starts = warp.inward_exactly(model.starts(known.X[rows]))

    walls = Walls(window, model.space, extent)

    def record(count: int, failed: bool) -> tuple[Array, Array]:
        X, Y = model.trials.table(count, failed)
        return X, walls.values(Y)

    settings = Wishes(count), model.constants, model.tol, model.rng, record
    search = SpreadingSearch(walls.space, starts, len(starts), *settings, warp)
    finished = model.run(search, walls, model.role)
    if search.report().diagnosis.random:
        model.random = model.rough = True
    late = known[:0] if finished else model.feasible()  # a request may be answered only in part
    points = warp.outer_points(search.front(warp.inward_exactly(late.X), walls.values(late.Y)))
    return walls.inner_points(points[walls.space.feasible(points.Y)])
