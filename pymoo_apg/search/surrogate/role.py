"""When a run fits a surrogate, and when it also pays to look for gradients."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from pymoo_apg.descent.space import CHOICE, Space

SMALL_BUDGET = 1_000  # evaluations; beyond, the other moves do nearly as well in far less time
# With more, a few hundred points say too little, and a fit takes too long.
MOST_VARIABLES, MOST_INPUTS, MOST_EQUALITIES = 50, 100, 10
# Evaluations for each variable, and in all, in which a fit gains more than differences would.
LEAD, LONGEST_LEAD = 40, 400
LEAD_ON_GRADIENTS = 100  # enough to give descents starts on every piece of the front
# Evaluations in which descents can find and place a front: on differences, and on free gradients.
ROOM_WITH_PROBES, ROOM_WITH_GRADIENTS = 300, 150
ENOUGH_TO_FIT = 20  # evaluations for each variable; with fewer, free gradients do far better


class Role(IntEnum):
    NONE = 0
    SHARED = 1  # it is one move among the others
    ALONE = 2  # the others run only if a fit breaks down


class Plan(NamedTuple):
    """A run of so many `evaluations`, in batches of `workers`, with the user's `surrogate`."""

    setting: bool | str
    space: Space
    evaluations: float
    workers: int = 1

    def role(self, paid: float, free_gradients: bool) -> Role:
        """The surrogate's, after `paid` evaluations."""
        if not self.fits:
            return Role.NONE
        lead = min(LEAD * len(self.space.varying), LONGEST_LEAD)
        if free_gradients and self.has_use_for_gradients:
            lead = 0 if self._too_few_to_fit else min(lead, LEAD_ON_GRADIENTS)
            return Role.ALONE if paid < lead else Role.SHARED
        # Probes come in batches of their own sizes, which would leave workers idle.
        longest = SMALL_BUDGET if self.workers > 1 else lead + ROOM_WITH_PROBES
        return Role.ALONE if paid < lead or self.evaluations <= longest else Role.SHARED

    @property
    def has_use_for_gradients(self) -> bool:
        """Whether free ones would repay their check, and do what the fit cannot."""
        return self.evaluations >= (ROOM_WITH_GRADIENTS if self._too_few_to_fit else LONGEST_LEAD)

    @property
    def _too_few_to_fit(self) -> bool:
        return self.evaluations < ENOUGH_TO_FIT * len(self.space.free)

    @property
    def fits(self) -> bool:
        space = self.space
        if not (self.evaluations <= SMALL_BUDGET if self.setting == "auto" else self.setting):
            return False
        n_var = len(space.varying)
        n_inputs = n_var + np.where(space.kind == CHOICE, space.upper - space.lower, 0).sum()
        small = n_var <= MOST_VARIABLES and n_inputs <= MOST_INPUTS
        return bool(n_var and small and space.n_eq <= MOST_EQUALITIES)
