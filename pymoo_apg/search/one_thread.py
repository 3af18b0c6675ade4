"""Keeps BLAS to one thread over small matrices.

Waking its other threads takes longer than the work, and they spin for a while afterwards. NumPy and
SciPy each have their own, which then compete for the cores.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

# The limit holds for the whole process. Blocks that overlapped could restore each other's limit.
_lock = threading.RLock()


@contextmanager
def one_thread() -> Iterator[None]:
    """A block, or a decorator, within which BLAS starts no threads."""
    with _lock, _libraries().limit(limits=1, user_api="blas"):
        yield


@cache
def _libraries() -> ThreadpoolController:
    """Finding them takes milliseconds."""
    return ThreadpoolController()
