"""Tells exceptions that mean "this design has failed" from interruptions and broken workers."""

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
    """Base class of APG's own exceptions that pass through the evaluator. `catch` ignores them."""


class Unrecorded(Signal):
    """The journal has more rows, but they are not the designs that this run asks for next.

    Either the model raised on a bound here, and the same margins will avoid that again, or the
    journal was written by another script.
    """


class Call(NamedTuple):
    """How the call for one design ended."""

    seconds: float
    error: str = ""  # the description of an error that is listed in `catch`
    held: BaseException | None = None  # any other error; raised once the rest of the batch is saved


def describe(error: BaseException) -> str:
    """The error on one line. For a subprocess, its last line of stderr replaces the command."""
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
    """Whether the design has failed: `catch` lists the error, and no interruption caused it."""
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
    member.raised = error  # not in `member.data`, which holds the problem's outputs


def first_held(calls: Sequence[Call]) -> BaseException | None:
    return next((call.held for call in calls if call.held is not None), None)


def widths(problem: Problem) -> tuple[int, int, int]:
    return problem.n_obj, problem.n_ieq_constr, problem.n_eq_constr
