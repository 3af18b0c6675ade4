"""Choose the front that a problem's runs are measured against, without the network."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pymoo.core.problem import Problem
from pymoo.util.remote import Remote

from pymoo_apg.bridge.patching import patched
from pymoo_apg.bridge.variables import read_encoding
from pymoo_apg.comparison.catalogue import even_directions
from pymoo_apg.comparison.checks import describe
from pymoo_apg.comparison.inputs import as_front
from pymoo_apg.comparison.running import Outcome, Trial
from pymoo_apg.comparison.union import doubt, even_union

# Ten times a usual population, so that IGD sees the gaps between a run's points.
_N_POINTS = 1000

# The downloads refused so far; None in a thread that may download.
_refused: ContextVar[list[Path] | None] = ContextVar("refused", default=None)


@dataclass(frozen=True, eq=False)
class Reference:
    """The front that one problem's runs are measured against.

    Attributes
    ----------
    F : ndarray of shape (n_points, n_obj)
        The front. It has no rows if it is the union of runs that all found nothing.
    source : {"user", "problem", "union"}
        Where it came from.
    description : str
        The same in words, with the reason if it is the union.
    doubt : str
        If the runs show signs that their union is far from the true front, those; else empty.
    """

    F: np.ndarray = field(repr=False)
    source: str
    description: str
    doubt: str = ""


class NoFront(Exception):
    """The problem's own front is not to be had. The message says why."""


def choose_reference(
    problem: Problem, given: np.ndarray | None, finished: Sequence[tuple[Trial, Outcome]]
) -> Reference:
    """Return the user's front, else the problem's own, else an estimate from the runs."""
    if given is not None:
        return Reference(given, "user", "the front you gave")
    try:
        return Reference(own_front(problem), "problem", "the problem's own front")
    except NoFront as reason:
        description = f"an even sample of the non-dominated union of all runs, as {reason}"
    outcomes: dict[str, list[Outcome]] = {}
    for trial, outcome in finished:
        outcomes.setdefault(trial.algorithm_name, []).append(outcome)
    fronts, is_continuous = (
        [outcome.F for _, outcome in finished],
        _has_real_variable(problem, finished),
    )
    F = even_union(fronts, _N_POINTS, is_continuous=is_continuous)
    return Reference(
        F, "union", description, doubt(F, outcomes, _N_POINTS, is_continuous=is_continuous)
    )


def _has_real_variable(problem: Problem, finished: Sequence[tuple[Trial, Outcome]]) -> bool:
    """Without one, the front is a set of separate points."""
    # A script may show that its variables are discrete only by its operators.
    hints = [outcome.X.dtype for _, outcome in finished if len(outcome.X)]
    try:
        return not read_encoding(problem, hints).kind.all()
    except ValueError:
        return False


def own_front(problem: Problem, count: int = _N_POINTS) -> np.ndarray:
    """Return the problem's front, as near to `count` points as it allows, or raise `NoFront`."""
    with _downloads_refused() as refused, np.errstate(all="ignore"):
        try:
            F = _without_cache(problem).pareto_front(**_size_setting(problem, count))
            if F is not None:
                return as_front(F, problem.n_obj, "its result")
            reason = "the problem has no front of its own"
        except Exception as error:
            reason = f"pareto_front() failed ({describe(error)})"
    raise NoFront("the problem's own front needs a download" if refused else reason)


@contextmanager
def _downloads_refused() -> Iterator[list[Path]]:
    """Let pymoo read only the data files it already has, and list those it asked for in vain."""
    refused: list[Path] = []
    token = _refused.set(refused)
    try:
        with patched(Remote, {"load": _refusing}):
            yield refused
    finally:
        _refused.reset(token)


def _refusing(load: Callable[..., Any]) -> Callable[..., Any]:
    def load_local(remote: Remote, *parts: str, **kwargs: Any) -> Any:
        file = Path(remote.folder, *parts)
        if (refused := _refused.get()) is not None and not file.exists():
            refused.append(file)
            raise FileNotFoundError(file)
        return load(remote, *parts, **kwargs)

    return load_local


def _without_cache(problem: Problem) -> Problem:
    """Return a shallow copy with an empty cache, and likewise for any problem that it wraps.

    pymoo caches the first front whatever its size. The user's must neither cap ours nor be
    replaced by it. `copy.copy` would blank the attributes in `exclude_from_serialization`.
    """
    clone = object.__new__(type(problem))
    vars(clone).update(vars(problem), cache={})
    if isinstance(getattr(problem, "problem", None), Problem):
        clone.problem = _without_cache(problem.problem)
    return clone


def _size_setting(problem: Problem, count: int) -> dict[str, Any]:
    """Return the keyword that sets the front's size. pymoo's problems have three names for it."""
    for cls in type(problem).__mro__:
        for method in filter(None, map(vars(cls).get, ("pareto_front", "_calc_pareto_front"))):
            parameters = inspect.signature(method).parameters
            for name in ("n_pareto_points", "n_points"):
                if name in parameters:
                    return {name: count}
            if "ref_dirs" in parameters:
                return {"ref_dirs": even_directions(problem.n_obj, count)}
            if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
                return {}
    inner = getattr(problem, "problem", None)
    return _size_setting(inner, count) if isinstance(inner, Problem) else {}
