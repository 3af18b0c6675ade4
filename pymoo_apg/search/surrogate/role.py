"""When a run fits a surrogate, and whether it does anything else."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from pymoo_apg.descent.space import CHOICE, Space

SMALL_BUDGET = 1_000  # evaluations; beyond, the other moves do as well in far less time
TINY_BUDGET = 400  # the search for gradients would take 8% of it, and descents could not finish
# With more, a few hundred points say too little, and a fit takes too long.
MOST_VARIABLES, MOST_INPUTS, MOST_EQUALITIES = 50, 100, 10


class Role(IntEnum):
    NONE = 0
    SHARED = 1  # it is one move among the others
    ALONE = 2  # the others run only if a fit breaks down, and no gradient is looked for


def role_of(setting: bool | str, space: Space, planned: float, workers: int = 1) -> Role:
    """For the user's `surrogate`, in a run of `planned` evaluations in batches of `workers`."""
    choices = np.broadcast_to(space.kind == CHOICE, space.n_var)
    n_inputs = len(space.varying) + (space.upper - space.lower)[choices].sum()
    fits = 0 < len(space.varying) <= MOST_VARIABLES and n_inputs <= MOST_INPUTS
    wanted = planned <= SMALL_BUDGET if setting == "auto" else setting
    if not (wanted and fits and space.n_eq <= MOST_EQUALITIES):
        return Role.NONE
    # Probes and descents come in batches of their own sizes, which would leave workers idle.
    return Role.ALONE if planned <= (SMALL_BUDGET if workers > 1 else TINY_BUDGET) else Role.SHARED
