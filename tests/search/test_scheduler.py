"""The rule that shares out the evaluations."""

from collections import Counter

import numpy as np
import pytest

from pymoo_apg.search.moves.move import Priority
from pymoo_apg.search.protocol import Allowance
from pymoo_apg.search.scheduler import (
    GREED,
    MEAN_WIDTH,
    TRACED_MEAN_WIDTH,
    Scheduler,
    Spending,
)

TOTAL = 10_000


class Steady:
    """A move with a fixed priority, whose turns cost and gain the same every time."""

    def __init__(self, level, width, gain=0.0):
        self.level, self.width, self.gain = level, width, gain

    def priority(self, budget):
        return self.level

    def cost(self, budget):
        return self.width


def spending(*moves, traced=False):
    """Each move's share of the evaluations, and the scheduler at the end."""
    scheduler, spent = Scheduler(moves, 100, 100, 2), Counter()
    while scheduler.spent < TOTAL:
        scheduler.allowance = Allowance(TOTAL - scheduler.spent, np.inf, True, 0, traced=traced)
        move = scheduler.ranking(scheduler.budget())[0]
        scheduler.record({move: Spending(move.width, move.gain)})
        spent[move] += move.width / TOTAL
    return [spent[move] for move in moves], scheduler


def test_when_nothing_gains_the_shares_are_the_priorities_and_the_search_has_stalled():
    shares, scheduler = spending(Steady(1, 300), Steady(3, 60), Steady(Priority.NEVER, 60))
    assert shares == pytest.approx([0.25, 0.75, 0], abs=0.03)
    assert scheduler.stalled(rough=True)


def test_the_move_that_gains_overtakes_a_higher_priority():
    shares, scheduler = spending(Steady(1, 60), Steady(0.5, 60, 1e-3))
    assert shares[1] == pytest.approx((0.5 + GREED) / (1.5 + GREED), abs=0.03)
    assert not scheduler.stalled(rough=False)


@pytest.mark.parametrize(("traced", "width"), [(False, MEAN_WIDTH), (True, TRACED_MEAN_WIDTH)])
def test_narrow_batches_are_rationed_to_the_mean_width(traced, width):
    scheduler = spending(Steady(1, 2), Steady(1, 150), traced=traced)[1]
    assert 1 < scheduler.n_batches / (TOTAL / width) < 1.25


def test_narrow_batches_cost_nothing_extra_while_the_others_are_wide():
    assert spending(Steady(1, 5), Steady(19, 200))[0] == pytest.approx([0.05, 0.95], abs=0.02)


def test_moves_that_share_a_batch_share_its_surcharge():
    first, second = Steady(1, 1), Steady(1, 3)
    scheduler = Scheduler([first, second], 100, 100, 2)
    scheduler.n_batches = 10
    scheduler.ranking(budget := scheduler.budget())
    scheduler.record({first: Spending(1, 0.0), second: Spending(3, 0.0)})
    charges = [account.charged for account in scheduler.accounts.values()]
    assert budget.narrowest > 4
    assert charges == pytest.approx([budget.narrowest / 4, 3 * budget.narrowest / 4])
