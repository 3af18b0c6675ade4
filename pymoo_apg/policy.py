"""What a budget affords. Each threshold at which the plan changes with the budget stands here.

These are pure functions: they keep no state and read no clock. All sizes count evaluations.
"""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from pymoo_apg.descent.space import CHOICE, Space

# A run begins with a *lead*, in which every evaluation is chosen with care: by the sketch if
# gradients are free, and by the surrogate. That takes time, so between these two budgets the lead
# and the surrogate's share shrink to nothing. From there on, the other moves gain as much.
SMALL_BUDGET, EVEN_BUDGET = 1_000, 2_000
ROUNDS = 40  # of a lead: each costs a fit or a plan, and fewer give worse fronts
WIDEST = 25  # designs per round, unless there are more workers: one fit cannot guide more
# A step of descents waits for its slowest call, so more workers than these do not speed descents
# up. An open run with twice as many has half the steps, so it takes the care of half its budget.
SIDE_BY_SIDE = 8
# With more than these, a few hundred points say too little, and a fit takes too long.
MOST_VARIABLES, MOST_INPUTS, MOST_OBJECTIVES, MOST_EQUALITIES = 50, 100, 10, 10

# Without free gradients:
LEAD, LONGEST_LEAD = 40, 400  # per variable, and at most; until then a fit gains more than probes
ROOM_FOR_PROBES = 700  # with less, descents on differences end before the front is whole
FADING = 2  # beyond that, each further evaluation takes so many from the lead
ENOUGH_TO_FIT = 20  # per variable: with fewer evaluations, a fit says little
FEWEST_JACOBIANS = 25  # if the budget buys fewer, evolution beats descents even on a bowl
# A try of autograd costs one evaluation, while other workers wait. That is not missed from so many.
# With too few evaluations per variable to fit anything, it is the only hope of a front.
ROOM_TO_SPARE, FEWEST_TO_FIT = 150, 4

# With free gradients:
FINDING, PLACING = 100, 3  # descents take this long to find a front, and to place each point
LEAD_SHARE = 0.25  # of the budget: such a lead gives descents a start on every piece

# Random starts get a tenth of the budget. At least 20 are needed to show the scale of the values,
# but they never get more than a third.
USUAL_SHARE, FEWEST_STARTS, LARGEST_SHARE = 0.1, 20, 1 / 3
ALL_STARTS = 400  # on a smaller budget, a sketch takes only that share of them
# If every start fails, the run tries a tenth of its budget, within these limits. A hundred tries
# find a working region of 3% of the box nineteen times in twenty.
PATIENT_SHARE, FEWEST_TRIES, MOST_TRIES = 0.1, 100, 1_000


class Role(IntEnum):
    """The part that the surrogate plays in a run."""

    NONE = 0
    SHARED = 1  # it is one move among the others
    ALONE = 2  # the others run only if a fit breaks down


class Plan(NamedTuple):
    role: Role = Role.NONE
    sketching: bool = False  # the run is in its lead, and has free gradients
    glancing: bool = False  # it would be, if free gradients were found
    sketch: float = np.inf  # the length of that lead
    # Autograd is worth a try even if that is a long shot: at once, or after the starts.
    needs_trace: bool = False
    affords_trace: bool = False

    @property
    def leading(self) -> bool:
        return self.sketching or self.role == Role.ALONE

    def with_gradients(self) -> Plan:
        """The plan once free gradients have been found."""
        sketching = self.sketching or self.glancing
        return Plan(min(self.role, Role.SHARED), sketching, sketch=self.sketch)


def plan(
    surrogate: bool | str,
    space: Space,
    budget: float,
    pop_size: int,
    *,
    paid: float = 0.0,
    free_gradients: bool = False,
    workers: int = 1,
    at_once: int = 1,
) -> Plan:
    """The plan for a front of `pop_size` points, after `paid` evaluations of the `budget`.

    `surrogate` is the user's setting. `workers` is the width of a batch, and `at_once` the number
    of designs that an open run has out at a time.
    """
    crowding = max(at_once / SIDE_BY_SIDE, 1)
    care = _care(budget / crowding) if surrogate in ("auto", False) else 1.0
    role = Role.SHARED if surrogate and care and _can_fit(space) else Role.NONE
    # The lead is the whole run, unless descents could then certify every point.
    whole = budget < min(FINDING + PLACING * pop_size, SMALL_BUDGET)
    sketch = np.inf if whole else care * min(FINDING * crowding, LEAD_SHARE * budget, LONGEST_LEAD)
    # The sketch leaves discrete variables to the surrogate.
    sketches = paid < sketch and len(space.free) > 0 and bool(role or not len(space.discrete))
    # Differences come in batches of their own sizes, which would leave workers idle.
    room = ROOM_FOR_PROBES if workers == 1 else SMALL_BUDGET
    usual = care * min(LEAD * len(space.varying), LONGEST_LEAD)
    lead = np.inf if budget <= room else max(usual, room - FADING * (budget - room))
    traces = budget < FEWEST_TO_FIT * len(space.free), budget >= ROOM_TO_SPARE * workers
    without = Plan(Role.ALONE if role and paid < lead else role, False, sketches, sketch, *traces)
    return without.with_gradients() if free_gradients else without


def _care(budget: float) -> float:
    return float(np.interp(budget, [SMALL_BUDGET, EVEN_BUDGET], [1.0, 0.0]))


def round_size(budget: float) -> int:
    """The designs in one round of a lead."""
    return int(min(max(budget / ROUNDS, 1), WIDEST))


def too_few_to_fit(budget: float, n_free: int) -> bool:
    return budget < ENOUGH_TO_FIT * n_free


def allows_descents(budget: float, jacobian_cost: int) -> bool:
    return budget / (1 + jacobian_cost) >= FEWEST_JACOBIANS


def surrogate_weight(budget: float) -> float:
    """The surrogate's share beside a move that suits the model. It grows as the budget shrinks."""
    return 1 + ((EVEN_BUDGET / min(budget, SMALL_BUDGET)) ** 2 - 1) * _care(budget)


def n_starts(budget: float, fewest: bool, sketching: bool = False) -> int:
    """A sketch needs only one. More guard against other basins, as far as the budget allows."""
    usual = 0 if fewest else USUAL_SHARE * budget
    count = min(max(usual, FEWEST_STARTS), LARGEST_SHARE * budget)
    return max(int(count * min(budget / ALL_STARTS, 1) if sketching else count), 1)


def patience(budget: float) -> float:
    """How many designs may fail before a run that has no working one gives up."""
    return min(max(PATIENT_SHARE * budget if budget < np.inf else 0, FEWEST_TRIES), MOST_TRIES)


def _can_fit(space: Space) -> bool:
    n_var = len(space.varying)
    n_inputs = n_var + np.where(space.kind == CHOICE, space.upper - space.lower, 0).sum()
    few_values = space.n_obj <= MOST_OBJECTIVES and space.n_eq <= MOST_EQUALITIES
    return bool(0 < n_var <= MOST_VARIABLES and n_inputs <= MOST_INPUTS and few_values)
