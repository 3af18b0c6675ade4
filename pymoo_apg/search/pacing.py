"""How the evaluations are shared between modelling the front, exploring, and the final filling."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.space import Request
from pymoo_apg.search.protocol import Allowance

# With no budget, plan as if there were this much for each point: twice what NSGA-II is usually
# given or, if that is more, enough Jacobians for the hardest smooth problems.
PATIENT_EVALUATIONS, PATIENT_JACOBIANS = 500, 50
TIGHT = 400  # Jacobians: about what one smooth front takes
BAREST = 100  # Jacobians: enough for a rough one
# Shares of the evaluations that are left.
WAVE_SHARE = 0.2  # for one wave, so that a wave which crawls does not end the run
MODEL_SHARE = 0.5  # for one model of the front, so that its points can still be placed
# Shares of the whole budget.
LATE = 0.4  # with less left, build the front before looking for a better basin
RESERVE = 0.25  # the most that is held back to fill the front
# Past the evaluations for each point that a smooth front takes, exploring gets a fixed share:
# slow progress is often a sign of the wrong basin.
GRACE, EXPLORE_SHARE = 40, 0.4
# When the Jacobians for one placing cost more evaluations than this, and the budget is not many
# times that cost, a point that lands on the model of the front goes without.
COSTLY_PLACING, AMPLE = 1_000, 4


class Pacing:
    """Counts what each stage has spent, for a front of `count` points modelled at `places`."""

    def __init__(self, count: int, places: int) -> None:
        self.count, self.places = count, places
        self.allowance = Allowance(np.inf, np.inf, False, 0)
        self.endless = False  # a first front stands, and only the termination will end the run
        self.spent = self.exploring = 0
        self.modelling = 0  # since the model was last begun anew

    @property
    def left(self) -> float:
        """The evaluations to plan with."""
        if self.allowance.evaluations < np.inf or self.endless:
            return self.allowance.evaluations
        each = max(PATIENT_EVALUATIONS, PATIENT_JACOBIANS * self.allowance.jacobian_cost)
        return self.places * each - self.spent

    @property
    def tight(self) -> bool:
        return self.left < TIGHT * (1 + self.allowance.jacobian_cost)

    @property
    def may_look(self) -> bool:
        """Whether a scan for other pieces, which takes no Jacobians, leaves enough to use them."""
        return self.left >= TIGHT + BAREST * self.allowance.jacobian_cost

    @property
    def late(self) -> bool:
        return (1 - LATE) * self.left < LATE * self.spent

    @property
    def wave_trials(self) -> float:
        """The trial points, with their Jacobians, that one wave may use."""
        return WAVE_SHARE * self.left / (1 + self.allowance.jacobian_cost)

    @property
    def may_model(self) -> bool:
        return MODEL_SHARE * self.left > (1 - MODEL_SHARE) * self.modelling

    @property
    def owes_exploring(self) -> bool:
        owed = EXPLORE_SHARE * (self.spent - GRACE * self.places)
        return self.exploring < owed and not self.tight

    @property
    def thrifty(self) -> bool:
        cost = self.count * self.allowance.jacobian_cost
        return cost > COSTLY_PLACING and not AMPLE * cost < self.allowance.evaluations < np.inf

    def last_chance(self, request: Request) -> bool:
        """Whether serving `request` would leave too little to fill the front."""
        left = self.allowance.evaluations
        reserve = min(self.count, RESERVE * (left + self.spent))
        return left - self._cost(request) < reserve or self.allowance.generations <= 1

    def charge(self, request: Request, stage: str) -> None:
        cost = self._cost(request)
        self.spent += cost
        self.exploring += cost if stage == "explore" else 0
        self.modelling += cost if stage in ("ends", "grow") else 0

    def _cost(self, request: Request) -> int:
        return len(request.X) * (1 if request.Y is None else max(self.allowance.jacobian_cost, 1))
