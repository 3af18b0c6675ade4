"""Which exceptions mean "this design has failed", and which are faults of the machinery."""

from __future__ import annotations

import re
import subprocess
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.problem import Problem

from pymoo_apg.csv_text import BREAKS

Errors = tuple[type[BaseException], ...]

LONGEST_ERROR = 300  # characters; a simulator may put its whole log into one
# Errors, as `describe` words them, that say nothing about the design: a program that was ended by
# SIGINT or SIGTERM, also under a shell, and a pool that is closed or that a checkpoint has dropped.
INTERRUPTION = re.compile(
    r"CalledProcessError: exit status (-2|-15|130|143)\b"
    r"|ValueError: Pool not running"
    r"|RuntimeError: cannot schedule new futures"
    r"|AttributeError: '\w+Parallelization' object has no attribute"
)


class Signal(Exception):
    """One of APG's own exceptions on its way through the evaluator. It is never the model's."""


class Unrecorded(Signal):
    """The journal's run did not evaluate these designs next, but it went on.

    Either the model raised on a bound there, which the same margins will cure, or it is the run of
    another script.
    """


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


def is_failure(error: BaseException, catch: Errors) -> bool:
    """Whether the design has failed: the user names the error, and no interruption caused it."""
    if isinstance(error, Signal) or not isinstance(error, catch):
        return False
    chain: list[BaseException] = []
    cause: BaseException | None = error
    while cause is not None and cause not in chain:
        chain.append(cause)
        cause = cause.__cause__ if cause.__suppress_context__ else cause.__context__
    return not any(INTERRUPTION.match(describe(one)) for one in chain)


def note_interruption(error: BaseException) -> None:
    """Say below the traceback why `catch` has let the error through."""
    note = (
        "This is a fault of the workers or a stop from outside, so APG has not taken it for a "
        "failed design. Start the script again, or give the problem a runner that works."
    )
    vars(error).setdefault("__notes__", []).append(note)  # `add_note` is new in Python 3.11


def mark_failed(member: Individual, problem: Problem, error: str) -> None:
    member.F, member.G, member.H = (np.full(width, np.nan) for width in widths(problem))
    member.evaluated.update("FGH")
    member.raised = error  # not among its data, which are the problem's outputs


def first_held(calls: Sequence[Call]) -> BaseException | None:
    return next((call.held for call in calls if call.held is not None), None)


def widths(problem: Problem) -> tuple[int, int, int]:
    return problem.n_obj, problem.n_ieq_constr, problem.n_eq_constr
