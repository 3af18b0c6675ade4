"""APG's own search, started from known points and kept inside a window."""

from __future__ import annotations

import numpy as np

from pymoo_apg.choosing.model import Model
from pymoo_apg.choosing.window import Walls, Window
from pymoo_apg.descent.space import Array
from pymoo_apg.search.geometry import even_subset
from pymoo_apg.search.points import Points
from pymoo_apg.search.protocol import Allowance, Wishes
from pymoo_apg.search.spreading import SpreadingSearch

FEWEST_STARTS = 20  # to give a scale, and parents to an evolution


def search_within(model: Model, window: Window, known: Points, extent: Array, count: int) -> Points:
    """Up to `count` feasible points in the window, within the model's budget."""
    distance = window.distance(known.F, extent)
    inside = np.flatnonzero(distance <= 0)
    if len(inside) > FEWEST_STARTS:
        rows = inside[even_subset(known.F[inside] / extent, max(count, FEWEST_STARTS))]
    else:
        rows = np.argsort(distance, kind="stable")[:FEWEST_STARTS]
    starts = model.starts(known.X[rows])

    walls = Walls(window, model.space, extent)
    search = SpreadingSearch(
        walls.space, starts, len(starts), Wishes(count), model.constants, model.tol, model.rng
    )
    while request := search.request(
        Allowance(max(model.left, 1), np.inf, False, model.oracle.jacobian_cost)
    ):
        walls.space = search.space  # it may have found variables without a slope
        if (answer := model.answer(request, walls)) is None:
            break
        search.receive(answer)
    late = model.feasible() if request else known[:0]  # the last batch may be answered only in part
    points = search.front(late.X, walls.values(late.Y))
    return walls.inner_points(points[walls.space.feasible(points.Y)])
