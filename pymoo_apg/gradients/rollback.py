"""Undoes what a failed trace did to a problem: its calls in a counter, its arrays in a log."""

from __future__ import annotations

import copy
from collections import deque
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from autograd.tracer import getval, isbox
from pymoo.core.problem import Problem

DEPTH = 5  # of the search for traced numbers: enough for ``problem.recorder.log[i]["x"][j]``


def remember(problem: Problem) -> Callable[[], None]:
    """A function that puts back the problem's attributes, and what the containers among them hold.

    Other objects may be in use elsewhere, as a pool is. They are only cleared of traced arrays.
    """
    holders: list[Any] = [vars(problem)]
    holders += [one for one in vars(problem).values() if isinstance(one, list | deque | dict | set)]
    contents = [copy.copy(holder) for holder in holders]

    def restore() -> None:
        for holder, content in zip(holders, contents, strict=True):
            _put_back(holder, content)
        clear_of_traces(problem)

    return restore


def clear_of_traces(problem: Problem) -> None:
    """Put plain numbers in place of the traced ones that the problem has kept."""
    _plain(problem, DEPTH, set())


def _put_back(holder: Any, content: Any) -> None:
    """Restore only what has changed: `holder` may be read-only, or in use in another thread."""
    if isinstance(holder, dict):
        for key in holder.keys() - content.keys():
            del holder[key]
        for key, value in dict.items(content):
            if key not in holder or dict.get(holder, key) is not value:
                holder[key] = value
    elif list(map(id, holder)) != list(map(id, content)):
        holder.clear()
        (holder.update if isinstance(holder, set) else holder.extend)(content)


def _plain(value: Any, depth: int, seen: set[int]) -> Any:
    """`value`, with plain numbers in place of the traced ones in it. Changes it where it can."""
    if isbox(value):
        return getval(value)
    if type(value) is tuple:
        parts = tuple(_plain(part, depth - 1, seen) for part in value)
        return value if all(a is b for a, b in zip(parts, value, strict=True)) else parts
    if isinstance(value, np.ndarray):
        traced = value.dtype == object and any(map(isbox, value.flat))
        return np.reshape([*map(getval, value.flat)], value.shape) if traced else value
    if depth < 0 or id(value) in seen or isinstance(value, type | ModuleType):
        return value
    seen.add(id(value))
    holder: Any = (
        value if isinstance(value, list | deque | dict) else getattr(value, "__dict__", {})
    )
    for key, part in list(holder.items() if hasattr(holder, "items") else enumerate(holder)):
        if (plain := _plain(part, depth - 1, seen)) is not part:
            holder[key] = plain
    return value
