"""Finds out whether a problem has kept an array of a trace, as a log or a cache does."""

from __future__ import annotations

import gc
import weakref
from collections import deque
from types import FrameType
from typing import Any

import numpy as np
from autograd.extend import Box, VJPNode


def mark(X: Box) -> weakref.ref[Any]:
    """A weak reference to something that every array computed from the input `X` refers to."""
    X._node.vjp = lambda gradient: ()  # the same as autograd's own, but only in this trace
    return weakref.ref(X._node.vjp)


def is_kept(marked: weakref.ref[Any], holder: Any) -> bool:
    """Whether `holder`, or any module that its code can reach, has an array of a finished trace."""
    for generation in range(3):  # the young ones first: a full collection is slow
        if marked() is not None:
            gc.collect(generation)
    # A mark that is still alive only calls for the slow search: another thread may be collecting,
    # or holding the call's frames, as Dask's profiler does.
    return (target := marked()) is not None and reaches(holder, target)


def reaches(holder: Any, target: Any) -> bool:
    """Whether references lead from `holder` to an array of the trace whose mark is `target`."""
    queue, seen = deque([holder]), {}
    while queue:
        item = queue.popleft()
        kind = type(item)  # isinstance would wake lazy modules and proxies
        if id(item) in seen or kind is FrameType:
            continue
        seen[id(item)] = item  # held, so that its id is not used again
        if issubclass(kind, Box):
            queue.appendleft(item._node)
        elif issubclass(kind, VJPNode):
            if item.vjp is target:
                return True
            queue.extendleft(item.parents)
        else:
            queue.extend(gc.get_referents(item))
            if issubclass(kind, np.ndarray) and np.asarray(item).dtype == object:
                queue.extend(np.asarray(item).flat)  # the collector does not look inside these
    return False
