"""When a run fits a surrogate, and when it also pays to look for gradients."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from pymoo_apg.descent.space import CHOICE, Space

SMALL_BUDGET = 1_000  # evaluations; beyond, the other moves do nearly as well in far less time
# With more, a few hundred points say too little, and a fit takes too long.
MOST_VARIABLES, MOST_INPUTS, MOST_OBJECTIVES, MOST_EQUALITIES = 50, 100, 10, 10
# The lead is the first evaluations of a run, in which the surrogate runs alone. For so many for
# each variable, up to so many in all, a fit gains more than differences would.
LEAD, LONGEST_LEAD = 40, 400
# On a smaller budget, descents on differences end before the front is whole, however few variables.
ROOM_FOR_PROBES = 700
# With free gradients:
FINDING, PLACING = 100, 3  # evaluations in which descents find a front, and place each point
LEAD_SHARE = 0.25  # of the budget, up to `FINDING`: a lead that gives them starts on every piece
ENOUGH_TO_FIT = 20  # evaluations for each variable: with fewer, descents do better than a fit
FEWEST_PLACED = 16  # points: they then do so even with room to place only so many


class Role(IntEnum):
    """The part that the surrogate plays in a run."""

    NONE = 0
    SHARED = 1  # it is one move among the others
    ALONE = 2  # the others run only if a fit breaks down


class Plan(NamedTuple):
    """So many `evaluations` for `pop_size` points, in batches of `workers`.

    `setting` is the user's `surrogate`.
    """

    setting: bool | str
    space: Space
    evaluations: float
    pop_size: int
    workers: int = 1

    def role(self, paid: float, free_gradients: bool) -> Role:
        """The surrogate's role after `paid` evaluations."""
        if not self._fits:
            return Role.NONE
        lead: float = min(LEAD * len(self.space.varying), LONGEST_LEAD)
        if free_gradients and self.has_use_for_gradients:
            lead = 0 if self._too_few_to_fit else min(lead, FINDING, LEAD_SHARE * self.evaluations)
            return Role.ALONE if paid < lead else Role.SHARED
        # Probes come in batches of their own sizes, which would leave workers idle.
        longest = SMALL_BUDGET if self.workers > 1 else ROOM_FOR_PROBES
        return Role.ALONE if paid < lead or self.evaluations <= longest else Role.SHARED

    @property
    def has_use_for_gradients(self) -> bool:
        """Whether free gradients would repay their check, and do what the fit cannot."""
        placed = min(self.pop_size, FEWEST_PLACED) if self._too_few_to_fit else self.pop_size
        return len(self.space.free) > 0 and self.evaluations >= FINDING + PLACING * placed

    @property
    def _too_few_to_fit(self) -> bool:
        return self.evaluations < ENOUGH_TO_FIT * len(self.space.free)

    @property
    def _fits(self) -> bool:
        space = self.space
        if not (self.evaluations <= SMALL_BUDGET if self.setting == "auto" else self.setting):
            return False
        n_var = len(space.varying)
        n_inputs = n_var + np.where(space.kind == CHOICE, space.upper - space.lower, 0).sum()
        few_values = space.n_obj <= MOST_OBJECTIVES and space.n_eq <= MOST_EQUALITIES
        return bool(0 < n_var <= MOST_VARIABLES and n_inputs <= MOST_INPUTS and few_values)
