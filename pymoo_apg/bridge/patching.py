"""Changes attributes of another library for a while, safely under threads."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

_lock = threading.Lock()
_originals: dict[tuple[Any, ...], list[dict[str, Any]]] = {}  # once for each open block
_ABSENT = object()


@contextmanager
def patched(owner: Any, replacements: Mapping[str, Callable[[Any], Any]]) -> Iterator[None]:
    """Set each named attribute of a class or module to ``replace(original)``, or add it.

    Blocks in several threads may overlap in any order: the first to begin makes the change, and
    the last to end undoes it. Blocks that share a name must have all their names in common.
    """
    key = owner, *replacements
    with _lock:
        if not (held := _originals.setdefault(key, [])):
            originals = {name: vars(owner).get(name, _ABSENT) for name in replacements}
            for name, replace in replacements.items():
                setattr(owner, name, replace(originals[name]))
        held.append(held[0] if held else originals)
    try:
        yield
    finally:
        with _lock:
            originals = held.pop()
            for name, original in () if held else originals.items():
                if original is _ABSENT:
                    delattr(owner, name)
                else:
                    setattr(owner, name, original)
