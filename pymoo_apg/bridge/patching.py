"""Changes an attribute of another library for a while, safely under threads."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()
_originals: dict[tuple[Any, str], list[Any]] = {}  # the original, once for each open block
_ABSENT = object()


@contextmanager
def patched(owner: Any, name: str, replace: Callable[[Any], Any]) -> Iterator[None]:
    """Set an attribute of a class or module to ``replace(original)``, or add it.

    Blocks in several threads may overlap in any order: the first to begin makes the change, and
    the last to end undoes it.
    """
    with _lock:
        if not (held := _originals.setdefault((owner, name), [])):
            original = vars(owner).get(name, _ABSENT)
            setattr(owner, name, replace(original))
        held.append(held[0] if held else original)
    try:
        yield
    finally:
        with _lock:
            original = held.pop()
            if not held:
                if original is _ABSENT:
                    delattr(owner, name)
                else:
                    setattr(owner, name, original)
