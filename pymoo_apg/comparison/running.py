"""Run the trials, one after another or in parallel, keeping what each found along the way."""

from __future__ import annotations

import copy
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cloudpickle
import loky
import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.callback import Callback
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

from pymoo_apg.bridge.processes import EXIT_SECONDS, limit_exit
from pymoo_apg.comparison.budget import Budget, counts, metered
from pymoo_apg.comparison.checks import describe
from pymoo_apg.comparison.fingerprint import differences, fingerprint

# A front is kept whenever the cost has grown by this factor: fine enough to date a result to
# 2%, and a few hundred fronts however many generations there are.
_SNAPSHOT_GROWTH = 1.02

# Seconds between redraws of the progress bar, whose thread would otherwise slow the runs it times.
_REDRAW_SECONDS = 0.25

_registry_lock = threading.Lock()
_problem_locks: weakref.WeakValueDictionary[int, threading.RLock] = weakref.WeakValueDictionary()
_bar_lock = threading.Lock()  # a bar takes over the process's output, so there can be only one


@dataclass(frozen=True, eq=False)
class Trial:
    """One algorithm on one problem with one seed."""

    problem_name: str
    problem: Problem
    algorithm_name: str
    algorithm: Algorithm
    seed: int
    budget: Budget
    is_stored: bool = False

    @property
    def parts(self) -> dict[str, Any]:
        return {"problem": self.problem, "algorithm": self.algorithm}


class Witness(NamedTuple):
    """One design and its values ``[F | G | H]``, by which a changed model can be told later."""

    X: np.ndarray
    values: np.ndarray
    spread: np.ndarray  # of each value over the run's last population


@dataclass
class Outcome:
    """What a trial found and spent. `snapshots` pairs a cost with the front at that cost."""

    F: np.ndarray
    X: np.ndarray
    error: str = ""
    n_eval: int = 0
    n_jac: int = 0
    cost: float = 0.0
    seconds: float = np.nan
    gradient: str = ""
    snapshots: list[tuple[float, np.ndarray]] = field(default_factory=list)
    # Only for a store. The paths in the fingerprints that the run changed hold no settings.
    witness: Witness | None = None
    unsteady: dict[str, list[str]] = field(default_factory=dict)


def feasible_front(opt: Population | None, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Return F and X of the members of `opt` that are feasible and finite."""
    if opt is None or not len(opt):
        return np.empty((0, problem.n_obj)), np.empty((0, max(problem.n_var, 0)))
    F, X, feasible = opt.get("F", "X", "feas")
    keep = feasible & np.isfinite(F).all(axis=1)
    return F[keep], X[keep]


def _witness(members: Population) -> Witness | None:
    with suppress(AttributeError, TypeError, ValueError):  # an algorithm need not keep G and H
        Y = np.array([np.concatenate([one.F, one.G, one.H]) for one in members], dtype=float)
        rows = np.flatnonzero(np.isfinite(Y).all(axis=1))
        spread = np.ptp(Y[rows], axis=0)
        # The most central one. At an end of the front, many terms of a model vanish.
        row = rows[
            (abs(Y[rows] - np.median(Y[rows], axis=0)) / (spread + (spread == 0))).sum(1).argmin()
        ]
        return Witness(members[[row]].get("X"), Y[row], spread)
    return None


class _Recorder(Callback):
    """Keeps snapshots of the front, and the time that doing so takes from the run."""

    def __init__(self, budget: Budget, own_callback: Callable[[Algorithm], object]) -> None:
        super().__init__()
        self.budget = budget
        self.own_callback = own_callback
        self.snapshots: list[tuple[float, np.ndarray]] = []
        self.seconds = 0.0

    def notify(self, algorithm: Algorithm) -> None:
        self.own_callback(algorithm)
        start = time.perf_counter()
        cost = self.budget.spent(algorithm)
        if not self.snapshots or cost > _SNAPSHOT_GROWTH * self.snapshots[-1][0]:
            self.snapshots.append((cost, feasible_front(algorithm.opt, algorithm.problem)[0]))
        self.seconds += time.perf_counter() - start


def run_trial(trial: Trial) -> Outcome:
    """Run one trial through `minimize`. An exception ends this trial only."""
    watched = trial.parts if trial.is_stored else {}
    with lock_of(trial.problem):
        before = {role: fingerprint(thing) for role, thing in watched.items()}
        outcome = _minimize(trial)
        for role, thing in watched.items():
            outcome.unsteady[role] = differences(
                before[role], fingerprint(thing), shared_only=False
            )
    return outcome


def _minimize(trial: Trial) -> Outcome:
    problem, algorithm = trial.problem, trial.algorithm
    recorder = _Recorder(trial.budget, lambda _: None)
    with metered(problem, algorithm):
        start = time.perf_counter()
        try:
            algorithm = copy.deepcopy(algorithm)
            recorder.own_callback = algorithm.callback
            result = minimize(
                problem,
                algorithm,
                trial.budget,
                seed=trial.seed,
                callback=recorder,
                copy_algorithm=False,
            )
            outcome = Outcome(*feasible_front(result.opt, problem), snapshots=recorder.snapshots)
            if trial.is_stored:
                outcome.witness = _witness(result.pop if result.opt is None else result.opt)
        except (Exception, SystemExit) as error:
            outcome = _failure(trial, error)
        outcome.seconds = time.perf_counter() - start - recorder.seconds
        outcome.n_eval, outcome.n_jac = counts(algorithm)
        outcome.cost = trial.budget.spent(algorithm)
    outcome.gradient = getattr(algorithm, "gradient_source", None) or ""
    return outcome


def lock_of(problem: Problem) -> threading.RLock:
    """Return the lock by which threads take turns on a problem, to count only their own calls."""
    with _registry_lock:
        return _problem_locks.setdefault(id(problem), threading.RLock())


def run_trials(
    trials: Sequence[Trial], n_jobs: int, progress: bool, keep: Callable[[Trial, Outcome], None]
) -> None:
    """Pass each outcome to `keep` as soon as its trial ends."""
    if not trials:
        return
    with ExitStack() as stack:
        if n_jobs == 1:
            ended = ((trial, run_trial(trial)) for trial in trials)
        else:
            pool = stack.enter_context(_pool(min(n_jobs, len(trials))))
            futures = {pool.submit(run_trial, trial): trial for trial in trials}
            ended = ((futures[one], _wait(futures[one], one)) for one in as_completed(futures))
        advance = stack.enter_context(_bar(len(trials), progress))
        for trial, outcome in ended:
            keep(trial, outcome)
            advance()


@contextmanager
def _pool(n_jobs: int) -> Iterator[Executor]:
    """A pool of fresh processes, since a forked one hangs once JAX or OpenMP has started threads.

    They exit normally, so that what a model has written reaches its files. On Ctrl-C they are
    killed, where a plain exit would work through the queue.
    """
    pool = loky.ProcessPoolExecutor(n_jobs, initializer=limit_exit, initargs=(EXIT_SECONDS,))
    try:
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


@contextmanager
def _bar(total: int, progress: bool) -> Iterator[Callable[[], object]]:
    from alive_progress import alive_bar

    if not (progress and _bar_lock.acquire(blocking=False)):
        yield lambda: None
        return
    try:
        style = {"title": "Runs", "enrich_print": False, "refresh_secs": _REDRAW_SECONDS}
        with alive_bar(total, file=sys.stderr, **style) as advance:
            yield advance
    finally:
        _bar_lock.release()


def _wait(trial: Trial, future: Future[Outcome]) -> Outcome:
    try:
        if isinstance(future.exception(), BrokenProcessPool):
            # A worker that dies, as when a simulator crashes, takes every unfinished trial with
            # it. Running each again alone shows which was at fault.
            with _pool(1) as pool:
                return pool.submit(run_trial, trial).result()
        return future.result()
    except Exception as error:
        return _failure(trial, error)


def _failure(trial: Trial, error: BaseException) -> Outcome:
    return Outcome(*feasible_front(None, trial.problem), error=describe(error))


def check_picklable(trials: Sequence[Trial]) -> None:
    parts = {(trial.problem_name, id(trial.problem)): trial.problem for trial in trials}
    parts |= {(trial.algorithm_name, id(trial.algorithm)): trial.algorithm for trial in trials}
    for (name, _), part in parts.items():
        try:
            cloudpickle.dumps(part)
        except Exception as error:
            raise ValueError(
                f"{name} cannot be sent to another process ({describe(error)}). Keep what "
                "cannot be pickled in a module that it imports, or run one job at a time."
            ) from error
