"""What a budget affords. Each threshold at which the plan changes with the budget stands here.

These are pure functions: they keep no state and read no clock. All sizes count evaluations.
"""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from pymoo_apg.descent.space import CHOICE, Space

SMALL_BUDGET = 1_000  # above it, the other moves do nearly as well as a surrogate in far less time
EVEN_BUDGET = 2_000  # at this budget they gain as much as the surrogate does
# With more than these, a few hundred points say too little, and a fit takes too long.
MOST_VARIABLES, MOST_INPUTS, MOST_OBJECTIVES, MOST_EQUALITIES = 50, 100, 10, 10
# The surrogate runs alone for the first 40 evaluations per variable, at most 400. Until then it
# gains more than finite differences do. This first part of a run is called the lead.
LEAD, LONGEST_LEAD = 40, 400
ROOM_FOR_PROBES = 700  # with less, descents on differences end before the front is whole
FEWEST_JACOBIANS = 25  # if the budget buys fewer, evolution beats descents even on a bowl

# Where gradients come free with the values:
FINDING, PLACING = 100, 3  # descents take this long to find a front, and to place each point
LEAD_SHARE = 0.25  # of the budget: a lead this long gives descents a start on every piece
ENOUGH_TO_FIT = 20  # per variable: with fewer evaluations, descents do better than a fit
FEWEST_PLACED = 16  # they then do better even if the budget can place only this many points

# Random starts get a tenth of the budget. At least 20 are needed to show the scale of the values,
# but they never get more than a third.
USUAL_SHARE, FEWEST_STARTS, LARGEST_SHARE = 0.1, 20, 1 / 3
# If every start fails, the run tries a tenth of its budget, within these limits. A hundred tries
# find a working region of 3% of the box nineteen times in twenty.
PATIENT_SHARE, FEWEST_TRIES, MOST_TRIES = 0.1, 100, 1_000


class Role(IntEnum):
    """The part that the surrogate plays in a run."""

    NONE = 0
    SHARED = 1  # it is one move among the others
    ALONE = 2  # the others run only if a fit breaks down


class Plan(NamedTuple):
    role: Role
    seeks_gradients: bool  # free gradients would repay their check, and do what a fit cannot


def plan(
    surrogate: bool | str,
    space: Space,
    budget: float,
    pop_size: int,
    *,
    paid: float = np.inf,
    free_gradients: bool = False,
    workers: int = 1,
) -> Plan:
    """The plan for a front of `pop_size` points, after `paid` evaluations of the `budget`.

    `surrogate` is the user's setting, and `workers` is the number of designs evaluated at once.
    """
    unfit = too_few_to_fit(budget, len(space.free))
    placed = min(pop_size, FEWEST_PLACED) if unfit else pop_size
    seeks = len(space.free) > 0 and budget >= FINDING + PLACING * placed
    if not ((budget <= SMALL_BUDGET if surrogate == "auto" else surrogate) and _can_fit(space)):
        return Plan(Role.NONE, seeks)
    lead: float = min(LEAD * len(space.varying), LONGEST_LEAD)
    if free_gradients and seeks:
        lead = 0 if unfit else min(lead, FINDING, LEAD_SHARE * budget)
    # Differences come in batches of their own sizes, which would leave workers idle.
    elif budget <= (SMALL_BUDGET if workers > 1 else ROOM_FOR_PROBES):
        return Plan(Role.ALONE, seeks)
    return Plan(Role.ALONE if paid < lead else Role.SHARED, seeks)


def too_few_to_fit(budget: float, n_free: int) -> bool:
    return budget < ENOUGH_TO_FIT * n_free


def allows_descents(budget: float, jacobian_cost: int) -> bool:
    return budget / (1 + jacobian_cost) >= FEWEST_JACOBIANS


def surrogate_weight(budget: float) -> float:
    """The surrogate's share beside a move that suits the model. It grows as the budget shrinks."""
    return max(EVEN_BUDGET / budget, 1) ** 2


def n_starts(budget: float, fewest: bool) -> int:
    usual = 0 if fewest else USUAL_SHARE * budget
    return max(int(min(max(usual, FEWEST_STARTS), LARGEST_SHARE * budget)), 1)


def patience(budget: float) -> float:
    """How many designs may fail before a run that has no working one gives up."""
    return min(max(PATIENT_SHARE * budget if budget < np.inf else 0, FEWEST_TRIES), MOST_TRIES)


def _can_fit(space: Space) -> bool:
    n_var = len(space.varying)
    n_inputs = n_var + np.where(space.kind == CHOICE, space.upper - space.lower, 0).sum()
    few_values = space.n_obj <= MOST_OBJECTIVES and space.n_eq <= MOST_EQUALITIES
    return bool(0 < n_var <= MOST_VARIABLES and n_inputs <= MOST_INPUTS and few_values)
