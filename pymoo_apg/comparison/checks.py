"""Checks and one-line wording shared by the settings and the loaders."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from numbers import Integral
from typing import Any


class SizeRefused(ValueError):
    """A problem's constructor does not take the keyword `size`."""

    def __init__(self, message: str, size: str = "") -> None:
        super().__init__(message)
        self.size = size


def unbuilt(message: str, error: Exception, sizes: Iterable[str]) -> ValueError:
    """Return the error to raise for a constructor that was given `sizes`, and raised `error`."""
    named = [size for size in sizes if f"keyword argument {size!r}" in str(error)]
    return SizeRefused(message, named[0]) if named else ValueError(message)


def whole_number(name: str, value: Any, least: int) -> int:
    """Return `value` as an int, or raise if it is not a whole number of at least `least`."""
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not is_whole or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}.")
    return int(value)


def suggestion(wrong: str, known: Iterable[str]) -> str:
    """Return a sentence offering the names nearest to `wrong`, or nothing if none is near."""
    by_lower = {name.lower(): name for name in known}
    near = difflib.get_close_matches(wrong.lower(), by_lower, n=6)
    return f" Did you mean {', '.join(sorted(by_lower[name] for name in near))}?" if near else ""


def describe(error: BaseException) -> str:
    """Return an exception's type and message on one line."""
    return " ".join(f"{type(error).__name__}: {error}".split()).removesuffix(":")
