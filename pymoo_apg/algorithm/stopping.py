"""APG's own termination, and what it must know about the user's."""

from __future__ import annotations

from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

from pymoo.core.termination import TerminateIfAll, Termination
from pymoo.termination.delta import DeltaToleranceTermination
from pymoo.termination.max_eval import MaximumFunctionCallTermination
from pymoo.termination.max_gen import MaximumGenerationTermination
from pymoo.termination.max_time import TimeBasedTermination

ALMOST = 0.99  # progress that has not terminated


class Convergence(Termination):
    """Leaves the end to the algorithm, and reports its progress."""

    def _update(self, algorithm: Any) -> float:
        return min(algorithm.progress, ALMOST)


class Limits(NamedTuple):
    """A run ends at the first of these that it reaches. Each may be inf."""

    evaluations: float = inf
    generations: float = inf
    seconds: float = inf


def limits(termination: Termination, room: Callable[[Limits], float]) -> Limits:
    """The limits that `termination` sets.

    Where all of several parts must be met, they are those of the part that will be met last. That
    is the one with the most `room`, which estimates the evaluations that limits still allow.
    """
    if isinstance(termination, MaximumFunctionCallTermination):
        return Limits(evaluations=_whole(termination.n_max_evals))
    if isinstance(termination, MaximumGenerationTermination):
        return Limits(generations=_whole(termination.n_max_gen))
    if isinstance(termination, TimeBasedTermination):
        return Limits(seconds=inf if termination.max_time is None else termination.max_time)
    parts = _parts(termination)
    if isinstance(termination, TerminateIfAll):
        unmet = [part for part in parts if not part.has_terminated()] or parts
        return max((limits(part, room) for part in unmet), key=room, default=Limits())
    return Limits(*map(min, zip(*(limits(part, room) for part in parts), strict=True)))


def only_stagnation(termination: Termination, algorithm: Any) -> bool:
    """Whether `termination` has fired just because the front stood still.

    Before convergence that means nothing: a generation of probes moves no point.
    """
    if termination.force_termination or not termination.has_terminated():
        return False
    if isinstance(termination, DeltaToleranceTermination):
        wants_feasible = getattr(termination, "terminate_when_feasible", False)
        return not (wants_feasible and algorithm.opt.get("feas").any())
    parts = [part for part in _parts(termination) if part.has_terminated()]
    fired = [only_stagnation(part, algorithm) for part in parts]
    return bool(fired) and (any if isinstance(termination, TerminateIfAll) else all)(fired)


def _whole(limit: float | None) -> float:
    return inf if limit is None or limit == inf else limit // 1


def _parts(termination: Termination) -> list[Termination]:
    """pymoo's combinations keep their parts under these names."""
    parts: list[Any] = []
    for name in ("criteria", "terminations", "termination"):
        held = getattr(termination, name, ())
        parts += held if isinstance(held, list | tuple) else [held]
    return [part for part in parts if isinstance(part, Termination)]
