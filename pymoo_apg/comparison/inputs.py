"""Turn the forms that `compare` accepts into one form each, before anything runs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.problem import Problem

from pymoo_apg.algorithm.capacity import require_few_objectives
from pymoo_apg.comparison.catalogue import find_algorithm, find_problem
from pymoo_apg.comparison.checks import whole_number


def named_problems(problems: Any) -> dict[str, Problem]:
    """Return the problems by name."""
    found = []
    for name, item in _entries(problems):
        default, problem = find_problem(item) if isinstance(item, str) else (None, item)
        if not isinstance(problem, Problem):
            raise TypeError(
                f"Each problem must be a pymoo Problem or a name such as 'zdt1', got {_kind(item)}."
            )
        name = name or default or type(problem).__name__
        if problem.n_obj < 2:
            raise ValueError(
                f"{name} has n_obj={problem.n_obj}, but a comparison of fronts needs at least "
                "two objectives."
            )
        require_few_objectives(problem.n_obj)
        found.append((name, problem))
    return _by_name(found, "problems")


def named_algorithms(
    algorithms: Any, problems: Mapping[str, Problem]
) -> dict[str, dict[str, Algorithm]]:
    """Return, for each problem, the algorithms by name. Some are built to fit the problem."""
    entries = _entries(algorithms)
    return {
        name: _by_name([_algorithm(*entry, problem) for entry in entries], "algorithms")
        for name, problem in problems.items()
    }


def _algorithm(name: str | None, item: Any, problem: Problem) -> tuple[str, Algorithm]:
    default, algorithm = find_algorithm(item) if isinstance(item, str) else (None, item)
    if callable(algorithm) and not isinstance(algorithm, type | Algorithm):
        default = default or getattr(algorithm, "__name__", type(algorithm).__name__)
        algorithm = algorithm(problem)
    if not isinstance(algorithm, Algorithm):
        raise TypeError(
            "Each algorithm must be a pymoo Algorithm, a function from a problem to one, or "
            f"a name such as 'nsga2', got {_kind(algorithm)}."
        )
    name = name or default or type(algorithm).__name__
    if algorithm.problem is not None:
        raise ValueError(
            f"{name} is already set up for a problem, so pymoo would ignore the problem, "
            "budget and seed given here. Pass a new instance."
        )
    if getattr(algorithm, "journal", None) is not None:
        raise ValueError(
            f"{name} has a journal, so each seed would start from the results of those before "
            "it. Leave the journal out."
        )
    return name, algorithm


def seed_list(seeds: Any) -> list[int]:
    """Return the seeds themselves; a count n stands for 1 to n."""
    if isinstance(seeds, str) or not isinstance(seeds, Iterable):
        return list(range(1, whole_number("seeds", seeds, least=1) + 1))
    listed = [whole_number("Each seed", seed, least=0) for seed in seeds]
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"seeds must be a count or a list of different seeds, got {listed}.")
    return listed


def given_fronts(reference: Any, problems: Mapping[str, Problem]) -> dict[str, np.ndarray]:
    """Return the user's reference fronts by the name of their problem."""
    if reference is None:
        return {}
    if not isinstance(reference, Mapping):
        if len(problems) > 1:
            raise ValueError(
                f"With several problems, reference must be a dict with keys from {list(problems)}."
            )
        reference = dict.fromkeys(problems, reference)
    for name in reference:
        if name not in problems:
            raise ValueError(f"reference names {name!r}, but the problems are {list(problems)}.")
    return {
        name: as_front(F, problems[name].n_obj, f"The reference of {name}")
        for name, F in reference.items()
    }


def as_front(values: Any, n_obj: int, name: str) -> np.ndarray:
    """Return a copy of `values`, checked to be a finite array of shape (n, n_obj)."""
    F = np.array(values, dtype=float)
    if F.ndim != 2 or F.shape[1] != n_obj or not len(F):
        raise ValueError(f"{name} must have shape (n_points, {n_obj}), got {F.shape}.")
    if not np.isfinite(F).all():
        raise ValueError(f"{name} holds NaN or infinite values; drop those rows.")
    return F


def _entries(items: Any) -> list[tuple[str | None, Any]]:
    """Return (name or None, item) pairs for a dict, a list or a single item."""
    if isinstance(items, Mapping):
        return [(str(name), item) for name, item in items.items()]
    if isinstance(items, str) or not isinstance(items, Iterable):
        return [(None, items)]
    return [(None, item) for item in items]


def _by_name(entries: list[tuple[str, Any]], setting: str) -> dict[str, Any]:
    names = [name for name, _ in entries]
    if not names:
        raise ValueError(f"{setting} is empty; give at least one.")
    for name in names:
        if names.count(name) > 1:
            raise ValueError(
                f"Two {setting} are called {name!r}. Drop one, or name them apart in a dict."
            )
    return dict(entries)


def _kind(item: Any) -> str:
    if isinstance(item, type):
        return f"the class {item.__name__}; call it, as in {item.__name__}()"
    return f"a {type(item).__name__}"
