"""APG's own termination, and what it must know about the user's."""

from __future__ import annotations

from math import inf
from typing import Any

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


def limits(termination: Termination) -> tuple[float, float]:
    """The evaluations and the generations at which `termination` is sure to end a run."""
    evaluations = _limit(termination, MaximumFunctionCallTermination, "n_max_evals")
    return _whole(evaluations), _whole(
        _limit(termination, MaximumGenerationTermination, "n_max_gen")
    )


def time_limit(termination: Termination) -> float:
    """The seconds after which it is sure to."""
    return _limit(termination, TimeBasedTermination, "max_time")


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


def _limit(termination: Termination, kind: type, name: str) -> float:
    if isinstance(termination, kind):
        return inf if (limit := getattr(termination, name)) is None else limit
    combine = max if isinstance(termination, TerminateIfAll) else min
    return combine((_limit(part, kind, name) for part in _parts(termination)), default=inf)


def _whole(limit: float) -> float:
    return inf if limit == inf else limit // 1


def _parts(termination: Termination) -> list[Termination]:
    """pymoo's combinations keep their parts under these names."""
    parts: list[Any] = []
    for name in ("criteria", "terminations", "termination"):
        held = getattr(termination, name, ())
        parts += held if isinstance(held, list | tuple) else [held]
    return [part for part in parts if isinstance(part, Termination)]
