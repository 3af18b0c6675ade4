"""What the termination leaves for the search: by evaluations, by generations and by time."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pymoo_apg.algorithm import no_start
from pymoo_apg.algorithm.generations import Generations
from pymoo_apg.algorithm.run import NoStart, Run
from pymoo_apg.algorithm.state import State
from pymoo_apg.algorithm.stopping import Convergence
from pymoo_apg.policy import Plan, Role, patience, plan
from pymoo_apg.search.protocol import Allowance, Workers


class Planner(State):
    """Tells the run, before each batch, how much it can count on."""

    def _generations(self) -> Generations:
        # A call that failed counts against a limit, but not towards a share.
        spent = self._n_spent - (0 if self.n_offsprings else self._uncounted)
        return Generations(
            self.pop_size,
            self.n_offsprings,
            self._n_first,
            self._limits.generations,
            self._n_told,
            spent,
            self._filled,
        )

    def _evaluations_left(self) -> float:
        by_count = self._limits.evaluations - self.evaluator.n_eval - self._uncounted
        return min(
            by_count, self._generations().left, self._pace.evaluations_in(self._seconds_left)
        )

    def _prepare(self, overtime: bool = False) -> bool:
        """Plan the next batch. False if the search or the budget is at its end."""
        run, left = self._live, self._evaluations_left()
        generations, plan = self._generations(), self._plan()
        role = plan.role
        step_cost = 0 if role == Role.ALONE else 1 + run.oracle.jacobian_cost
        planned, batches = generations.plan(step_cost)
        allowance = Allowance(
            min(left, planned),
            batches,
            self.explore and (overtime or not isinstance(self.termination, Convergence)),
            width=generations.usual,
            role=role,
            workers=self._workers() if role else Workers(),
        )
        with self._naming_errors():
            going_on = left >= 1 and run.prepare(allowance, plan.seeks_gradients)
            if run.n_vain:
                self._bear_with_failures(run, min(left, planned) if going_on else 0)
        return going_on

    def _bear_with_failures(self, run: Run, left: float) -> None:
        """No start has worked so far. Go on with a warning, unless that seems to be hopeless."""
        # Failures that a journal recalls cost nothing, so each start of a script tries new designs.
        n_paid = self._pace.n_evaluated
        if left < 1 or n_paid >= patience(n_paid + left) or no_start.is_bug(self._errors):
            raise NoStart(run.n_vain)
        if not run.warned_of_vain:
            run.warned_of_vain = True
            warnings.warn(no_start.warning(run.n_vain, self._errors), stacklevel=2)

    def _plan(self) -> Plan:
        """It is made anew for each batch, since a run may be given a larger budget."""
        setting = self._method["spread"] and self.surrogate
        evaluations = min(self._planned_by_count(), self._planned_by_time())
        run, width = self._live, self._workers().width
        facts = setting, run.space, evaluations, self.pop_size
        return plan(*facts, paid=self._n_spent, free_gradients=run.oracle.offered, workers=width)

    def _planned_by_count(self) -> float:
        intended = self._generations().intended(len(self._live.space.free))
        return min(self._limits.evaluations, intended)

    def _planned_by_time(self) -> float:
        always = self.surrogate != "auto"
        return self._n_spent + self._pace.unhindered_in(self._seconds_left, always)

    def _workers(self) -> Workers:
        """Where time is what is short, workers that the user has not named count too."""
        timed = (by_time := self._planned_by_time()) < np.inf and by_time < self._planned_by_count()
        if timed and self.n_offsprings is None and not self._caller().serial:
            return Workers(self._pace.workers)
        return self._generations().workers

    def _width_in_time(self) -> float:
        """Until a batch has been timed, that is one design for each worker that the user names."""
        if self._pace.first is None and self._seconds_left < np.inf:
            return 1 if self._caller().serial else self.n_offsprings or 1
        return self._pace.width_in(self._seconds_left)

    @contextmanager
    def _naming_errors(self) -> Iterator[None]:
        """If no design works, the errors that were caught are the likely cause."""
        try:
            yield
        except NoStart as error:
            raise ValueError(no_start.refusal(error.args[0], self._errors)) from None
