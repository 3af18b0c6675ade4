"""How many evaluations make a generation, and what budget that gives the search."""

from __future__ import annotations

from math import inf
from typing import NamedTuple

from pymoo_apg.policy import FINDING, too_few_to_fit
from pymoo_apg.search.protocol import Workers

TOO_COSTLY = 1.5  # times NSGA-II's evaluations: a comparison by generations is then unfair
DESCENTS_PER_BATCH = 3  # Jacobians that a batch of a smooth run holds, on average


class Generations(NamedTuple):
    """The state of a run, counted as NSGA-II counts.

    Parameters
    ----------
    first : NSGA-II's evaluations in its first generation, if `n_offsprings` is given.
    limit : the generations that the termination allows; inf if it does not count them.
    done, spent : the generations and the evaluations so far.
    filled : whether a generation may go on, batch after batch, until it has had its share.
    """

    pop_size: int
    n_offsprings: int | None
    first: int
    limit: float
    done: int
    spent: int
    filled: bool

    def share(self, generation: float) -> float:
        """The evaluations that NSGA-II has made by the end of `generation`."""
        if self.n_offsprings is None:
            return self.pop_size * generation
        return max(self.first + self.n_offsprings * (generation - 1), 1)

    @property
    def remaining(self) -> float:
        """The generations left, the current one included; at least 1, even past the limit."""
        return max(self.limit - self.done, 1)

    @property
    def total(self) -> float:
        return self.share(self.done + self.remaining)

    @property
    def paid_for(self) -> int:
        """How many generations the evaluations from before the run count as; never all of them."""
        if self.limit == inf and self.n_offsprings is None:
            return 0
        each = self.n_offsprings or self.pop_size
        return int(max(min((self.spent - self.share(1)) // each + 1, self.limit - 1), 0))

    @property
    def over(self) -> bool:
        """Whether the current generation is complete, given that it has had a batch."""
        counted = self.limit < inf or self.n_offsprings is not None
        return not (self.filled and counted) or self.spent >= self.share(self.done + 1)

    @property
    def left(self) -> float:
        """The evaluations beyond which the run must not go."""
        return inf if self.n_offsprings is None else self.total - self.spent

    @property
    def widest(self) -> float:
        """The most points in any batch but the first."""
        if self.n_offsprings is None:
            return inf
        owed = self.share(self.done + 1) - self.spent if self.filled else inf
        return min(self.n_offsprings, max(owed, 1))

    @property
    def usual(self) -> float:
        """The largest batch size that can be kept up without costing more than NSGA-II."""
        whole_batches = self.filled and self.limit < inf and self.n_offsprings is None
        return self.pop_size if whole_batches else inf

    @property
    def workers(self) -> Workers:
        """The batch size to fill: `n_offsprings`, else `pop_size` if a generation is one batch."""
        if self.n_offsprings is None:
            return Workers(self.pop_size if not self.filled and self.limit < inf else 1)
        owed = int(self.share(self.done + 1) - self.spent) if self.filled else 0
        return Workers(self.n_offsprings, max(owed, 0) % self.n_offsprings)

    def intended(self, n_free: int) -> float:
        """The budget that the limit on generations implies: usually NSGA-II's evaluations.

        If those are too few to fit a surrogate, but one whole batch per generation lets descents
        find the front, the budget is the cost of those batches, and the user gets the `warning`.
        """
        shares, steps = self.share(self.limit), DESCENTS_PER_BATCH * self.limit
        by_descents = self.usual < inf and too_few_to_fit(shares, n_free) and steps >= FINDING
        return max(shares, steps * (1 + n_free)) if by_descents else shares

    def plan(self, step_cost: int) -> tuple[float, float]:
        """The evaluations, and the batches, that the search can count on.

        `step_cost` is that of a trial point with its Jacobian; 0 if there are to be no descents.
        """
        batches = self.limit - self.done
        if self.n_offsprings is not None:
            if self.filled:
                return self.left, inf
            return min(self.left, self.first + self.remaining * self.n_offsprings), batches
        if not self.filled:
            return inf, batches
        # A generation has at least one whole batch, and a batch of probes can exceed its share.
        by_batches = self.remaining * DESCENTS_PER_BATCH * step_cost
        by_shares = self.total - self.spent
        return (by_shares, inf) if by_shares >= by_batches else (by_batches, batches)

    def warning(self, width: int) -> str | None:
        """The warning to give if a batch of `width` points makes the run far too costly."""
        if not self.filled or self.spent + width <= TOO_COSTLY * self.total:
            return None
        return (
            f"This run is about to pass {self.spent + width - 1:,} evaluations, where NSGA-II "
            f"would end at {self.total:,.0f}: each generation is at least one whole batch. Set "
            f"n_offsprings={self.pop_size} to cost no more than NSGA-II, or stop by n_eval."
        )
