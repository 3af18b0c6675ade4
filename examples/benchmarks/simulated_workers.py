"""Workers on a simulated clock: calls take simulated time, and the optimiser its real time."""

import heapq
import time
from itertools import count
from typing import Any, NamedTuple, Protocol

import numpy as np
from pymoo.core.evaluator import Evaluator
from pymoo.core.population import Population
from pymoo.core.problem import Problem

from pymoo_apg import APG

SPREAD = 20  # the longest call over the shortest; between them, times are uniform in the logarithm
MEAN_CALL = 60.0  # seconds


class Optimiser(Protocol):
    def ask(self, n: int) -> list[Any]:
        """Evaluates the new designs at once, but keeps their results until they are told."""

    def tell(self, calls: list[Any]) -> list[np.ndarray]:
        """Returns their designs."""


class Timeline(NamedTuple):
    X: np.ndarray  # the designs, in the order in which their calls ended
    ended: np.ndarray  # at these seconds
    idle: float  # the share of the workers' time, up to the end of the last call
    waiting: float  # the part of that share in which a worker waited for the optimiser


class OpenAPG:
    def __init__(self, problem: Problem, budget: int, seed: int, gradients: bool) -> None:
        algorithm = APG(gradient="auto" if gradients else "finite")
        self.algorithm = algorithm.setup(problem, termination=("n_eval", budget), seed=seed)

    def ask(self, n: int) -> list[Any]:
        algorithm, designs = self.algorithm, self.algorithm.ask(n)
        keys = algorithm.evaluator.evaluate_values_of
        return list(Evaluator().eval(algorithm.problem, designs, evaluate_values_of=keys))

    def tell(self, calls: list[Any]) -> list[np.ndarray]:
        self.algorithm.tell(infills=Population(calls))
        return [member.X for member in calls]


class OpenOptuna:
    """With `constant_liar`, its sampler takes the trials that are running into account."""

    def __init__(self, problem: Problem, seed: int) -> None:
        import optuna

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        chosen = optuna.samplers.TPESampler(seed=seed, constant_liar=True)
        self.problem = problem
        self.study = optuna.create_study(directions=["minimize"] * problem.n_obj, sampler=chosen)

    def ask(self, n: int) -> list[Any]:
        calls, box = [], list(enumerate(zip(self.problem.xl, self.problem.xu, strict=True)))
        for trial in (self.study.ask() for _ in range(n)):
            x = np.array([trial.suggest_float(f"x{j}", *bounds) for j, bounds in box])
            calls.append((trial, x, *self.problem.evaluate(x, return_values_of=["F", "G"])))
        return calls

    def tell(self, calls: list[Any]) -> list[np.ndarray]:
        for trial, _, F, G in calls:
            for j, g in enumerate(G):
                trial.set_constraint(f"g{j}", g)
            self.study.tell(trial, F.tolist())
        return [x for _, x, _, _ in calls]


def simulate(optimiser: Optimiser, workers: int, budget: int, seed: int) -> Timeline:
    """Each free worker gets a design at once. The k-th call is as long for every optimiser."""
    lengths = SPREAD ** np.random.default_rng(seed).random(budget)
    lengths *= MEAN_CALL * np.log(SPREAD) / (SPREAD - 1)
    running: list[tuple[float, int, Any]] = []
    numbers, free_since, X, ended = count(), [0.0] * workers, [], []
    now = waiting = 0.0
    while True:
        began, done = time.process_time(), []
        while running and running[0][0] <= now:
            end, _, call = heapq.heappop(running)
            free_since.append(end)
            ended.append(end)
            done.append(call)
        X += optimiser.tell(done) if done else []
        wanted = min(len(free_since), budget - len(X) - len(running))
        calls = optimiser.ask(wanted) if wanted else []
        now += time.process_time() - began
        for call, number in zip(calls, numbers, strict=False):
            waiting += now - free_since.pop(0)
            heapq.heappush(running, (now + lengths[number], number, call))
        if not running:
            paid = workers * ended[-1]
            idle = 1 - lengths[: len(X)].sum() / paid
            return Timeline(np.array(X), np.array(ended), idle, waiting / paid)
        now = max(now, running[0][0])
