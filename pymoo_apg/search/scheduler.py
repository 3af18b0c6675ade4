"""Which move gets the next evaluations, and when the search has stalled."""

from __future__ import annotations

from bisect import bisect
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymoo_apg.search.moves.move import Budget, Move, Priority
from pymoo_apg.search.protocol import Allowance

GREED = 4.0  # what the best recent rate of gain adds to a move's priority
RECENT = 0.25  # of the evaluations so far: what counts as recent
NO_RATE = 1e-5  # a gain over that span which is no reason to prefer a move
# With no budget, plan for the larger of these two, for each place:
USUAL_EVALUATIONS = 100  # what evolution is usually given
USUAL_JACOBIANS = 50  # for each dimension of the front: enough for the hardest smooth problems
# A search has stalled when its latest evaluations, the window, have gained too little.
NOTABLE = 1.5e-4  # the least gain for as many evaluations as there are places
PATIENCE = 15  # the shortest window, in evaluations for each place
ROUGH_PATIENCE = 50  # on a rough model, where evolution needs long to overtake trapped descents
PATIENT_SHARE = 1 / 3  # of the run: the window grows with it
# A narrow batch takes as much of the optimiser's time as a wide one, and leaves workers idle. These
# mean widths keep that time near NSGA-II's; autograd takes longer over a batch than all the rest.
MEAN_WIDTH, TRACED_MEAN_WIDTH = 25, 65
SURCHARGE = 3.0  # evaluations added to a batch's least charge, for each batch too many so far
MOST_SURCHARGE = 0.02  # of the budget, or of a usual run if that is less
RESERVE = 0.25  # of the budget: the most that is held back to fill the front


class Spending(NamedTuple):
    """One move's part of a batch."""

    evaluations: int
    gain: float


@dataclass
class Account:
    """A move's recent charges and gains, its share, and the evaluations that it has saved up."""

    charged: float = 0.0
    gain: float = 0.0
    share: float = 0.0
    credit: float = 0.0


class Scheduler:
    """Shares out the evaluations by one rule.

    A move's share is its priority, plus a bonus that grows with its recent gain for what it was
    charged. Each batch is charged to the moves that made it, and paid out as credit to all moves
    by their shares. The move that can soonest afford its next turn goes next. While the run has
    made too many batches for its evaluations, a narrow one is charged as if it were wider.
    """

    def __init__(self, moves: Iterable[Move], count: int, places: int, n_obj: int) -> None:
        self.count, self.places = count, places
        self.usual_jacobians = USUAL_JACOBIANS * places * max(n_obj - 1, 1)
        self.accounts = {move: Account() for move in moves}
        self.allowance = Allowance(np.inf, np.inf, False, 0)
        self.n_batches, self.spent, self.gained = 0, 0, 0.0
        self.marks = deque([(0, 0.0)])  # `spent` and `gained` after each recent gain

    def budget(self, wanted: int = 0) -> Budget:
        """The budget, for a move that is about to spend `wanted` evaluations."""
        allowance = self.allowance
        left, generations, open_ended, jacobian = allowance[:4]
        reserve = min(self.count, RESERVE * (left + self.spent))
        ending = left - max(wanted, 1 + jacobian) < reserve or generations <= 1
        total, fixed = left + self.spent, left < np.inf
        if not fixed:
            total = max(USUAL_EVALUATIONS * self.places, self.spent)
            left = max(total, self.usual_jacobians * (1 + jacobian))
        widths = self._narrowest(), allowance.width
        fitting, wanted = (allowance.plan, allowance.workers), int(allowance.streaming)
        return Budget(total, left, jacobian, ending, fixed, open_ended, *widths, *fitting, wanted)

    def ranking(self, budget: Budget) -> list[Move]:
        """Set the shares. Returns the moves that may run, the soonest to afford a turn first."""
        priorities, rates, waits = {}, {}, {}
        for move, account in self.accounts.items():
            account.share = 0.0
            if budget.plan.sketching and not move.thrifty:
                continue
            if not (self.allowance.requests or move.streams(budget) or not self.spent):
                continue
            if (priority := move.priority(budget)) == Priority.AT_ONCE:
                waits[move] = -np.inf
            elif priority:
                priorities[move], rates[move] = priority, account.gain / (account.charged + 1)
        best = max([*rates.values(), NO_RATE / self._span])
        for move, priority in priorities.items():
            account = self.accounts[move]
            account.share = priority + GREED * (rates[move] / best) ** 2
            waits[move] = (move.cost(budget) - account.credit) / account.share
        return sorted(waits, key=waits.__getitem__)

    def rest(self, move: Move) -> None:
        """Take the share and the savings from a move that has nothing to do."""
        account = self.accounts[move]
        account.share, account.credit = 0.0, min(account.credit, 0.0)

    def record(self, batch: Mapping[Move | None, Spending]) -> None:
        """Take the parts of one batch. A move without a share is neither charged nor credited."""
        width = sum(part.evaluations for part in batch.values())
        markup = max(self._narrowest() / width, 1.0)
        fading, shares = np.exp(-width / self._span), 0.0
        for account in self.accounts.values():
            account.charged, account.gain = fading * account.charged, fading * account.gain
            shares += account.share
        for move, part in batch.items():
            if move is not None and (account := self.accounts[move]).share:
                charge = markup * part.evaluations
                account.charged, account.gain = account.charged + charge, account.gain + part.gain
                account.credit -= charge
                for other in self.accounts.values():
                    other.credit += charge * other.share / shares
        self.n_batches, self.spent = self.n_batches + 1, self.spent + width
        self._note_gain(sum(part.gain for part in batch.values()))

    def reward(self, move: Move | None, gain: float) -> None:
        """Take the gain of a streamed design, which was recorded when it went out."""
        if move is not None:
            self.accounts[move].gain += gain
        self._note_gain(gain)

    def stalled(self, rough: bool) -> bool:
        """Whether the latest evaluations have gained too little to go on."""
        window = self._window(rough)
        return self.spent > window and self._gain_over(window) < NOTABLE * window / self.places

    def _gain_over(self, evaluations: float) -> float:
        """What the latest `evaluations` have gained."""
        then = max(bisect(self.marks, (self.spent - evaluations, np.inf)) - 1, 0)
        return self.gained - self.marks[then][1]

    def _narrowest(self) -> float:
        """The least that a batch is charged: nothing, while batches are wide enough on average."""
        if self.allowance.streaming:  # other designs keep the workers busy
            return 0.0
        width = TRACED_MEAN_WIDTH if self.allowance.traced else MEAN_WIDTH
        too_many = max(self.n_batches - self.spent / width, 0)
        total = self.allowance.evaluations + self.spent
        most = MOST_SURCHARGE * min(total, USUAL_EVALUATIONS * self.places)
        # Where a Jacobian costs probes, evaluations are too scarce to trade many for time.
        return min(SURCHARGE * too_many, most) / (1 + self.allowance.jacobian_cost)

    def _note_gain(self, gain: float) -> None:
        if gain:
            self.gained += gain
            self.marks.append((self.spent, self.gained))
        while len(self.marks) > 1 and self.marks[1][0] <= self.spent - self._window(rough=True):
            self.marks.popleft()

    def _window(self, rough: bool) -> float:
        each = ROUGH_PATIENCE if rough else PATIENCE + self.allowance.jacobian_cost / 2
        return max(self.places * each, PATIENT_SHARE * self.spent)

    @property
    def _span(self) -> float:
        return RECENT * self.spent + 2 * self.places
