"""Sends a batch through the problem's parallel runner, keeping each design's result or error."""

from __future__ import annotations

import pickle
import threading
import time
import traceback
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from pymoo.core.evaluator import Evaluator
from pymoo.core.problem import LoopedElementwiseEvaluation, Problem

from pymoo_apg.bridge.catching import Call, Errors, describe, is_failure, widths
from pymoo_apg.bridge.exchange import blank_like


def is_serial(problem: Problem, evaluator: Evaluator) -> bool:
    """Whether designs are evaluated one after another, however many are sent at once."""
    looped = getattr(problem, "elementwise", False) and not has_runner(problem)
    return bool(looped) and type(evaluator) is Evaluator


def has_runner(problem: Problem) -> bool:
    looped = isinstance(problem.elementwise_runner, LoopedElementwiseEvaluation)
    return bool(problem.elementwise) and not looped


@dataclass
class Dispatch:
    """One batch. A design that raises an error in `catch` gets NaN; with `hold`, any error does."""

    problem: Problem
    catch: Errors
    hold: bool
    calls: list[Call] = field(default_factory=list)  # for each design; empty without a runner
    broken: bool = False  # the runner itself is broken: it raises even for an empty task

    def run(self, runner: Any, function: Callable[[Any], Any], X: Any) -> list[Any]:
        task = Task(function, self.catch, self.hold)
        try:
            results = list(runner(task, X))
        except self.catch:
            # A dry run shows whether one design failed, as by a time-out, or the pool is dead.
            self.broken = True
            with suppress(Exception):
                self.broken = not list(runner(replace(task, dry=True), X[:1]))
            raise
        self.calls += (Call(one.seconds, one.error, one.held and one.held.error) for one in results)
        worked = next((one.out for one in results if isinstance(one.out, dict)), None)
        if worked is None:
            worked = dict(zip("FGH", map(np.zeros, widths(self.problem)), strict=True))
        blank = {key: None if out is None else blank_like(out) for key, out in worked.items()}
        # If the problem outputs the design that it used, a failed design reports itself.
        blanks = (blank | {"X": x} if "X" in blank else dict(blank) for x in X)
        pairs = zip(results, blanks, strict=True)
        return [own if one.out is None else one.out for one, own in pairs]


_dispatch: ContextVar[Dispatch | None] = ContextVar("dispatch", default=None)
_swapping = threading.Lock()


@contextmanager
def dispatching(dispatch: Dispatch) -> Iterator[None]:
    """Within this context, this thread's calls of the problem's runner go through `dispatch`."""
    if not has_runner(problem := dispatch.problem):
        yield
        return
    with _swapping:  # runs in other threads may share the problem
        if not isinstance(stand_in := problem.elementwise_runner, _StandIn):
            stand_in = problem.elementwise_runner = _StandIn(stand_in)
        stand_in.n_users += 1
    token = _dispatch.set(dispatch)
    try:
        yield
    finally:
        _dispatch.reset(token)
        with _swapping:
            stand_in.n_users -= 1
            if not stand_in.n_users:
                problem.elementwise_runner = stand_in.runner


class _StandIn:
    """Takes the place of a problem's runner. A copy of the problem gets the runner itself."""

    def __init__(self, runner: Any) -> None:
        self.runner, self.n_users = runner, 0

    def __call__(self, function: Callable[[Any], Any], X: Any) -> Any:
        if (dispatch := _dispatch.get()) is None:
            return self.runner(function, X)
        return dispatch.run(self.runner, function, X)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.runner, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return _itself, (self.runner,)


def _itself(runner: Any) -> Any:
    return runner


class _Parcel:
    """Carries an exception back from a worker, even if the exception cannot be pickled."""

    def __init__(self, error: BaseException) -> None:
        self.error = error

    @property
    def packed(self) -> bytes | None:
        with suppress(Exception):
            pickle.loads(packed := cloudpickle.dumps(self.error))
            return bytes(packed)
        return None

    def __reduce__(self) -> tuple[Any, ...]:
        trace = "".join(traceback.format_exception(self.error))
        return _unpacked, (self.packed, describe(self.error), trace)


def _unpacked(packed: bytes | None, text: str, trace: str) -> _Parcel:
    error = RuntimeError(f"{text} (raised on a worker, which could not send the exception itself)")
    with suppress(Exception):
        error = pickle.loads(packed or b"")
    error.__cause__ = RuntimeError(f"on a worker:\n{trace}")
    return _Parcel(error)


class Outcome(NamedTuple):
    out: Any
    seconds: float
    error: str = ""
    held: _Parcel | None = None


@dataclass(eq=False)
class Task:
    """Evaluates one design on a worker. A `dry` task only tests that the worker responds."""

    function: Callable[[Any], Any]
    catch: Errors
    hold: bool
    dry: bool = False

    def __call__(self, x: Any) -> Outcome:
        began = time.perf_counter()
        try:
            return Outcome(None if self.dry else self.function(x), time.perf_counter() - began)
        except Exception as error:
            seconds, parcel = time.perf_counter() - began, _Parcel(error)
            if is_failure(error, self.catch):
                return Outcome(None, seconds, describe(error))
            if self.hold or isinstance(error, self.catch) or parcel.packed is None:
                return Outcome(None, seconds, held=parcel)
            raise

    def __dask_tokenize__(self) -> str:
        """Dask runs equal tasks only once, which would hide the noise of a repeated design."""
        return uuid.uuid4().hex
