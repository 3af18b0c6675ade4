"""The part of a front inside a window."""

from __future__ import annotations

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population

from pymoo_apg.choosing.model import Model
from pymoo_apg.choosing.picking import SAME, Goal, descend_to
from pymoo_apg.choosing.searching import search_within
from pymoo_apg.choosing.window import Window
from pymoo_apg.descent.quiet import quietly
from pymoo_apg.descent.space import Array
from pymoo_apg.search.geometry import beaten_by, even_subset, farthest_first, nondominated
from pymoo_apg.search.points import Points

CLEARLY = 1e-6  # of the extent: a smaller difference between two points counts as none
# Of the budget: descents to the window's edges must leave most of it for the inside.
EDGE_SHARE = 0.25


@quietly
def zoom_into(
    model: Model, window: Window, known: Points, extent: Array, count: int
) -> tuple[Points, Window]:
    """Points of the front in `window`, and the window without what is dominated from outside."""
    n_obj = len(extent)
    with model.at_most(EDGE_SHARE * model.left):
        # The best points just under the lower bounds show where a front in pieces goes on.
        for free in np.eye(n_obj, dtype=bool):
            below = Window.open(n_obj).under(np.where(free, np.inf, window.lower))
            if below.holds(known.F).any():
                known = descend_to(model, Goal(known.F[0], 1.0 * free, extent, below), known)
        window = window.unbeaten_by(known.F)
        empty = bool((window.lower >= window.upper).any())
        if not (empty or window.holds(known.F).any()) and np.isfinite(window.upper).any():
            reach = Goal.under(window.upper, extent, Window.open(n_obj))
            known = descend_to(model, reach, known)
            sure = model.descends and not model.rough and model.left >= 1
            empty = sure and reach.level(known.F).min() > -SAME
    if empty:
        return known[:0], window
    points = search_within(model, window, known, extent, count)
    if model.random:  # noise alone may put a known point ahead
        return points, window
    tried = model.feasible().F  # the search takes those outside the window for infeasible
    rivals = np.vstack([known.F, tried[~window.holds(tried)]])
    return points[beaten_by(points.F / extent, rivals / extent + CLEARLY) < 0], window


def filled(members: list[Individual], n_found: int, count: int) -> Population:
    """Up to `count` members, sorted by the first objective.

    The first `n_found` are new and are preferred. The others only fill the gaps between them.
    """
    F = np.array([one.F for one in members])
    Z = (F - F.min(axis=0)) / np.maximum(np.ptp(F, axis=0), np.finfo(float).tiny)
    if n_found:
        others = n_found + np.flatnonzero(beaten_by(Z[n_found:], Z[:n_found]) < 0)
        pool = np.append(np.arange(n_found), others)
        rows = pool[farthest_first(Z[pool], count, pool[:n_found], CLEARLY)]
    else:
        rows = even_subset(Z, count)
    rows = rows[nondominated(F[rows])]
    return Population([members[row] for row in rows[np.lexsort(F[rows].T[::-1])]])
