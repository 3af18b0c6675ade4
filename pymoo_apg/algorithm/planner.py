"""What the termination leaves for the search: by evaluations, by generations and by time."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from math import inf
from statistics import fmean
from typing import Any

from pymoo.core.algorithm import Algorithm

from pymoo_apg import policy
from pymoo_apg.algorithm.generations import Generations
from pymoo_apg.algorithm.pace import WORTH_A_FIT, Pace
from pymoo_apg.algorithm.stopping import Limits, limits
from pymoo_apg.algorithm.tickets import Tickets
from pymoo_apg.bridge.runners import is_serial
from pymoo_apg.loop.open_run import OpenRun
from pymoo_apg.loop.run import Run
from pymoo_apg.search.protocol import Allowance, Workers


@dataclass
class Tally:
    """What a run has counted, beside the evaluator's `n_eval`."""

    n_told: int = 0  # generations; unlike n_iter, it is right in a checkpoint from a callback too
    n_spent: int = 0  # designs that the run has sent to the model
    n_uncounted: int = 0  # those of them that the evaluator missed, because their call raised
    n_first: int = 0  # what NSGA-II would pay for its first generation
    filled: bool = False  # a generation may have several batches
    warned_of_cost: bool = False
    warned_of_failures: bool = False
    n_repaired_twice: int = 0  # designs, to see whether the repair works by chance
    random_repair: bool = False
    errors: dict[str, tuple[int, str]] = field(default_factory=dict)  # by kind: count, first text

    def note_errors(self, texts: Iterable[str]) -> None:
        for text in filter(None, texts):
            count, first = self.errors.get(kind := text.partition(":")[0], (0, text))
            self.errors[kind] = count + 1, first


class Planner:
    """Reads the termination as it stands now. Users may change that, so it is not kept."""

    def __init__(self, algorithm: Algorithm, tally: Tally, pace: Pace) -> None:
        self.algorithm, self.tally, self.pace = algorithm, tally, pace
        self.n_offsprings: int | None = algorithm.n_offsprings
        self.seconds_spent = max(pace.told_at - algorithm.start_time, 0.0)  # at the latest batch
        self.limits = limits(algorithm.termination, self.room)
        self.seconds_left = self.limits.seconds - self.seconds_spent
        # A call that failed counts against a limit, but not towards the share of a generation.
        spent = tally.n_spent - (0 if self.n_offsprings else tally.n_uncounted)
        sizes = algorithm.pop_size, self.n_offsprings, tally.n_first, self.limits.generations
        self.generations = Generations(*sizes, tally.n_told, spent, tally.filled)

    def room(self, limit: Limits) -> float:
        """About how many more evaluations the `limit` allows, with generations as NSGA-II's."""
        width = self.n_offsprings or self.algorithm.pop_size
        return min(self._left_under(limit), (limit.generations - self.tally.n_told) * width)

    @property
    def serial(self) -> bool:
        return is_serial(self.algorithm.problem, self.algorithm.evaluator)

    @property
    def left(self) -> float:
        """The evaluations beyond which the run must not go."""
        return min(self._left_under(self.limits), self.generations.left)

    @property
    def under_way(self) -> bool:
        """Whether results are yet to come, even if nothing is `left`."""
        return False

    @property
    def width(self) -> float:
        """The most designs of the next batch."""
        in_time = self.pace.width_in(self.seconds_left)
        if self.pace.first is None and self.seconds_left < inf:  # nothing has been timed yet
            in_time = 1 if self.serial else self.n_offsprings or 1
        return min(self.left, in_time, self.generations.widest if self.tally.n_spent else inf)

    def allowance(
        self, run: Run, surrogate: bool | str, spread: bool, open_ended: bool
    ) -> Allowance:
        """What the search can count on, and the plan that the policy makes for that."""
        generations, spent, oracle = self.generations, self.tally.n_spent, run.oracle
        by_count = min(self.limits.evaluations, generations.intended(len(run.space.free)))
        by_time = spent + self.pace.unhindered_in(self.seconds_left, always=surrogate != "auto")
        workers = generations.workers
        # Where time is what is short, workers that the user has not named count too.
        if by_time < by_count and self.n_offsprings is None and not self.serial:
            workers = Workers(self.pace.workers)
        plan = self._plan(run, surrogate, spread, min(by_count, by_time), workers=workers.width)
        planned, batches = generations.plan(0 if plan.leading else 1 + oracle.jacobian_cost)
        allowance = Allowance(min(self.left, planned), batches, open_ended, width=generations.usual)
        fills = plan.role or plan.sketching or plan.glancing
        return allowance._replace(plan=plan, workers=workers if fills else Workers())

    def _plan(
        self, run: Run, surrogate: bool | str, spread: bool, budget: float, **more: Any
    ) -> policy.Plan:
        oracle, facts = run.oracle, (surrogate, run.space, budget, self.algorithm.pop_size)
        # Derivatives that the user demands, but that need probes too, are for descents alone.
        probing = oracle.demanded_in_part and policy.allows_descents(budget, oracle.jacobian_cost)
        if probing or not spread:
            return policy.Plan()
        return policy.plan(*facts, paid=self.tally.n_spent, free_gradients=oracle.free, **more)

    def _left_under(self, limit: Limits) -> float:
        by_count = limit.evaluations - self.algorithm.evaluator.n_eval - self.tally.n_uncounted
        return min(by_count, self.pace.evaluations_in(limit.seconds - self.seconds_spent))


class OpenPlanner(Planner):
    """For an open run. Pending designs count as spent, and generations as NSGA-II's evaluations."""

    def __init__(self, algorithm: Algorithm, tally: Tally, pace: Pace, tickets: Tickets) -> None:
        self.tickets = tickets
        super().__init__(algorithm, tally, pace)

    @property
    def left(self) -> float:
        """How many more designs may be asked for."""
        by_generations = self.generations.share(self.limits.generations) - self.tally.n_spent
        return min(self._left_under(self.limits), by_generations - len(self.tickets))

    @property
    def under_way(self) -> bool:
        ready = len(self.tickets.waiting) > len(self.tickets.inherited) and self.may_start >= 1
        return ready or bool(self.tickets.out)

    @property
    def may_start(self) -> float:
        """How many more designs may go out, whether they are new or are waiting already."""
        return self.left + len(self.tickets) - len(self.tickets.out)

    def allowance(
        self, run: Run, surrogate: bool | str, spread: bool, open_ended: bool
    ) -> Allowance:
        assert isinstance(run, OpenRun)
        workers, taken = self.tickets.workers, self.tally.n_spent + len(self.tickets)
        budget, calls = taken + self.left, self.pace.calls
        if surrogate == "auto" and calls and fmean(calls) < WORTH_A_FIT * workers:
            # A fit would slow the run down, so a time limit is no reason for one.
            budget = min(self.limits.evaluations, self.generations.share(self.limits.generations))
        plan = self._plan(run, surrogate, spread, budget, at_once=workers)
        allowance = Allowance(max(self.left, 1), inf, open_ended, plan=plan)
        return allowance._replace(streaming=True, requests=run.makes_requests)

    def _left_under(self, limit: Limits) -> float:
        by_time = self.pace.calls_in(limit.seconds - self.seconds_spent, self.tickets.workers)
        return min(limit.evaluations - self.tickets.n_eval, by_time) - len(self.tickets)
