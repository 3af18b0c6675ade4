"""Exceptions of the model that mean "this design has failed", also on a runner's workers."""

from __future__ import annotations

import subprocess
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.problem import LoopedElementwiseEvaluation, Problem

from pymoo_apg.bridge.exchange import blank_like
from pymoo_apg.csv_text import BREAKS

Errors = tuple[type[BaseException], ...]

LONGEST_ERROR = 300  # characters; a simulator may put its whole log into one


class Signal(Exception):
    """One of APG's own exceptions on its way through the evaluator. It is never the model's."""


class Call(NamedTuple):
    """How the call for one design ended."""

    seconds: float
    error: str = ""  # one that the user has named
    held: BaseException | None = None  # any other, to be raised once the rest of the batch is safe


def describe(error: BaseException) -> str:
    """On one line. A program's last complaint says more than its command does."""
    text = str(error)
    if isinstance(error, subprocess.CalledProcessError):
        said = (
            error.stderr.decode(errors="replace")
            if isinstance(error.stderr, bytes)
            else error.stderr
        )
        text = ". ".join(
            [f"exit status {error.returncode}", *(said or "").strip().splitlines()[-1:]]
        )
    elif isinstance(error, subprocess.TimeoutExpired):
        text = f"stopped after {error.timeout:g} s"
    text = " ".join(BREAKS.sub(" ", text).split())
    text = text if len(text) <= LONGEST_ERROR else text[:LONGEST_ERROR] + "..."
    return f"{type(error).__name__}: {text}" if text else type(error).__name__


def mark_failed(member: Individual, problem: Problem, error: str) -> None:
    member.F, member.G, member.H = (np.full(width, np.nan) for width in _widths(problem))
    member.evaluated.update("FGH")
    member.raised = error  # not among its data, which are the problem's outputs


def first_held(calls: Sequence[Call]) -> BaseException | None:
    return next((call.held for call in calls if call.held is not None), None)


def has_runner(problem: Problem) -> bool:
    looped = isinstance(problem.elementwise_runner, LoopedElementwiseEvaluation)
    return bool(problem.elementwise) and not looped


@contextmanager
def guarded_workers(problem: Problem, catch: Errors, hold: bool) -> Iterator[list[Call]]:
    """While it lasts, an exception on one of the runner's workers does not lose the other designs.

    Those to `catch` give NaN; with `hold` all others do too. The list fills with a call for each
    design, and stays empty if the problem has no runner.
    """
    calls: list[Call] = []
    if not has_runner(problem):
        yield calls
        return
    runner = problem.elementwise_runner

    def guarding(function: Callable[[Any], Any], X: Any) -> list[Any]:
        problem.elementwise_runner = runner  # the function takes the problem to the workers
        try:
            results = list(runner(_Guarded(function, catch, hold), X))
        finally:
            problem.elementwise_runner = guarding
        calls.extend(_with_origin(call, origin) for _, call, origin in results)
        worked = next((out for out, *_ in results if isinstance(out, dict)), None)
        if worked is None:
            worked = dict(zip("FGH", map(np.zeros, _widths(problem)), strict=True))
        blank = {key: None if out is None else blank_like(out) for key, out in worked.items()}
        # A problem that reports the design which it used has used this one.
        blanks = (blank | {"X": x} if "X" in blank else dict(blank) for x in X)
        return [own if out is None else out for (out, *_), own in zip(results, blanks, strict=True)]

    problem.elementwise_runner = guarding
    try:
        yield calls
    finally:
        problem.elementwise_runner = runner


class _Guarded:
    """Runs on a worker. Gives the outputs, how the call ended, and any traceback as text."""

    def __init__(self, function: Callable[[Any], Any], catch: Errors, hold: bool) -> None:
        self.function, self.catch, self.hold = function, catch, hold

    def __call__(self, x: Any) -> tuple[Any, Call, str]:
        began = time.perf_counter()
        try:
            return self.function(x), Call(time.perf_counter() - began), ""
        except self.catch as error:
            return None, Call(time.perf_counter() - began, describe(error)), ""
        except Exception as error:
            if not self.hold:
                raise
            return None, Call(time.perf_counter() - began, held=error), traceback.format_exc()


def _with_origin(call: Call, origin: str) -> Call:
    """An exception loses its traceback on the way from another process."""
    if call.held is not None and call.held.__traceback__ is None:
        call.held.__cause__ = RuntimeError(f"on a worker:\n{origin}")
    return call


def _widths(problem: Problem) -> tuple[int, int, int]:
    return problem.n_obj, problem.n_ieq_constr, problem.n_eq_constr
