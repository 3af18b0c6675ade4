"""Who gets the next evaluations, and when the run ends. Only this knows the budget."""

from __future__ import annotations

from bisect import bisect
from collections import deque
from dataclasses import dataclass

import numpy as np

from pymoo_apg.search.moves.move import Budget, Move
from pymoo_apg.search.protocol import Allowance

GREED = 4.0  # what the best recent rate of gain adds to a move's prior
MEMORY = 0.25  # of the evaluations so far: what counts as recent
NO_RATE = 1e-5  # a gain over that span which is no reason to prefer a move
# With no budget, plan as if there were this much for each point: what evolution is usually given
# or, if that is more, enough Jacobians for the hardest smooth problems. Those are for each
# dimension of the front: a descent takes longer the more objectives it has to balance.
USUAL_EVALUATIONS, USUAL_JACOBIANS = 100, 50
# A search has stalled when it gains less than this for each evaluation and point of the front,
# over so many evaluations for each point, and over such a share of the run.
NOTABLE, PATIENCE, PATIENT_SHARE = 1.5e-4, 15, 1 / 3
ROUGH_PATIENCE = 50  # evolution needs this long to overtake descents that are trapped
# Of the evaluations so far: the least that a batch is charged. A narrow one takes
# as much of the optimiser's time as a wide one, and leaves parallel workers idle.
NARROWEST = 0.005
RESERVE = 0.25  # of the budget: the most that is held back to fill the front


@dataclass
class Account:
    """What a move has lately cost and gained, and the evaluations that it is due."""

    cost: float = 0.0
    gain: float = 0.0
    share: float = 0.0
    credit: float = 0.0


class Scheduler:
    """A move's share of the evaluations is its prior, plus more the more it has lately gained.

    Every batch is paid out as credit to all moves by their shares, and taken from the move that
    spent it. The move that can soonest afford its next turn goes next.
    """

    def __init__(self, count: int, places: int, n_obj: int) -> None:
        self.count, self.places = count, places
        self.usual_jacobians = USUAL_JACOBIANS * places * max(n_obj - 1, 1)
        self.accounts: dict[str, Account] = {}
        self.allowance = Allowance(np.inf, np.inf, False, 0)
        self.spent, self.gained = 0, 0.0
        self.marks = deque([(0, 0.0)])  # `spent` and `gained` after each recent gain

    def budget(self, wanted: int = 0) -> Budget:
        """The budget, for a move that is about to spend `wanted` evaluations."""
        left, generations, _, jacobian = self.allowance[:4]
        reserve = min(self.count, RESERVE * (left + self.spent))
        ending = left - max(wanted, 1 + jacobian) < reserve or generations <= 1
        total, fixed = left + self.spent, left < np.inf
        if not fixed:
            total = max(USUAL_EVALUATIONS * self.places, self.spent)
            left = max(total, self.usual_jacobians * (1 + jacobian))
        return Budget(total, self.spent, left, jacobian, ending, fixed, self.allowance.width)

    def ranking(self, moves: dict[str, Move], budget: Budget) -> list[str]:
        """Set the shares. Returns the moves that may run, the soonest to afford a turn first."""
        priors = {name: move.prior(budget) for name, move in moves.items()}
        accounts = {name: self.accounts.setdefault(name, Account()) for name in priors}
        rates = {name: one.gain / (one.cost + 1) for name, one in accounts.items() if priors[name]}
        best, waits = max([*rates.values(), NO_RATE / self._span]), {}
        for name, account in accounts.items():
            account.share = priors[name] and priors[name] + GREED * (rates[name] / best) ** 2
            if account.share:
                waits[name] = (moves[name].stake(budget) - account.credit) / account.share
            if account.share == np.inf:
                account.share, waits[name] = 0.0, -np.inf
        return sorted(waits, key=waits.__getitem__)

    def rest(self, name: str) -> None:
        """A move that has nothing to do saves nothing up."""
        account = self.accounts[name]
        account.share, account.credit = 0.0, min(account.credit, 0.0)

    def record(self, name: str, cost: int, gain: float) -> None:
        fading, account = np.exp(-cost / self._span), self.accounts[name]
        charge = max(cost, NARROWEST * self.spent)
        shared = account.share and charge / sum(one.share for one in self.accounts.values())
        for one in self.accounts.values():
            one.cost, one.gain = fading * one.cost, fading * one.gain
            one.credit += shared * one.share
        if shared:
            account.cost, account.gain = account.cost + charge, account.gain + gain
            account.credit -= charge
        self.spent, self.gained = self.spent + cost, self.gained + gain
        if gain:
            self.marks.append((self.spent, self.gained))
        while len(self.marks) > 1 and self.marks[1][0] <= self.spent - self._window(rough=True):
            self.marks.popleft()

    def stalled(self, rough: bool) -> bool:
        """Whether the latest evaluations have gained too little to go on."""
        window = self._window(rough)
        if self.spent <= window:
            return False
        then = self.marks[max(bisect(self.marks, (self.spent - window, np.inf)) - 1, 0)][1]
        return self.gained - then < NOTABLE * window / self.places

    def _window(self, rough: bool) -> float:
        each = ROUGH_PATIENCE if rough else PATIENCE + self.allowance.jacobian_cost / 2
        return max(self.places * each, PATIENT_SHARE * self.spent)

    @property
    def _span(self) -> float:
        return MEMORY * self.spent + 2 * self.places
