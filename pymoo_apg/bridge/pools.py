"""Where the calls of `workers` run: in processes of APG's own, or on the user's executor."""

from __future__ import annotations

import copy
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle
from pymoo.core.evaluator import Evaluator
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.problem import Problem

from pymoo_apg.bridge import processes
from pymoo_apg.bridge.catching import Errors, describe
from pymoo_apg.bridge.outputs import evaluate
from pymoo_apg.bridge.runners import Outcome, Task


class Pool:
    """Runs one design in each call. Raises a `ValueError` if the problem cannot reach a worker."""

    def __init__(
        self, problem: Problem, workers: int, executor: Executor | None, keep_text: bool
    ) -> None:
        self.executor = executor
        self._call = _Call(None if executor is None else problem, [], keep_text)
        self._processes: dict[processes.Process, Future[Outcome] | None] = {}  # with the last call
        try:
            if executor is None:
                packed = cloudpickle.dumps(problem)
                self._processes = {processes.Process(packed): None for _ in range(workers)}
            if not isinstance(executor, ThreadPoolExecutor):
                trials = [self._submit(self._call, None) for _ in self._processes or [executor]]
                for trial in trials:
                    trial.result()
        except BaseException as error:
            self.close(at_once=True)
            if not isinstance(error, Exception):
                raise
            raise ValueError(
                f"The problem cannot be sent to a worker ({describe(error)}). Let it open files, "
                "connections and locks inside _evaluate, and keep its class where the workers can "
                "import it. If it only waits for a program, threads will do: "
                f"executor=ThreadPoolExecutor({workers})."
            ) from error

    def submit(self, member: Individual, keys: list[str], catch: Errors) -> Future[Outcome]:
        """Start a call. Whatever the model raises comes back inside the outcome."""
        task = Task(replace(self._call, keys=keys), catch, hold=True)
        return self._submit(task, copy.copy(member.X))

    def evaluate(self, member: Individual, keys: list[str]) -> None:
        """Make one call and wait for it."""
        outcome = self.submit(member, keys, ()).result()
        if outcome.held is not None:
            raise outcome.held.error
        fill(member, outcome)

    def close(self, at_once: bool) -> None:
        """End APG's own processes. The user's executor stays as it is."""
        with ThreadPoolExecutor(max(len(self._processes), 1)) as closing:
            list(closing.map(lambda process: process.close(at_once), self._processes))
        self._processes = {}

    def _submit(self, task: Any, x: Any) -> Future[Outcome]:
        if self.executor is not None:
            return self.executor.submit(task, x)
        process = next(one for one, last in self._processes.items() if not last or last.done())
        future = self._processes[process] = process.submit(task, x)
        return future


def fill(member: Individual, outcome: Outcome) -> None:
    """Give the member the outputs of its call."""
    member.set_by_dict(**outcome.out)
    member.evaluated.update(outcome.out)


def is_death(error: BaseException) -> bool:
    """Whether a call has ended because its worker died. Dask has an error of its own for that."""
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"


@dataclass(eq=False)
class _Call:
    """On a worker, the outputs for one design. Without a design it only unpacks the problem."""

    problem: Problem | None  # APG's own processes keep theirs
    keys: list[str]
    keep_text: bool

    def __call__(self, x: Any) -> dict[str, Any]:
        problem = self.problem or processes.kept()
        if x is None:
            return {}
        members = Population([member := Individual(X=x)])
        evaluate(Evaluator(evaluate_values_of=self.keys), problem, members, self.keep_text, None)
        return {key: member.get(key) for key in member.evaluated}
