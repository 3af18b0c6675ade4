"""Makes ``a += b`` act in a trace as it does in NumPy.

Autograd reads it as ``a = a + b``, so other names for `a` keep the old numbers. A penalty added by
``for f in objectives: f += penalty`` is then lost, and no check shows it where the penalty is 0.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np
from autograd.numpy.numpy_boxes import ArrayBox

from pymoo_apg.bridge.patching import patched
from pymoo_apg.descent.space import Array

OPERATORS = ("add", "sub", "mul", "truediv", "pow", "mod", "matmul")

Overwritten = list[tuple[Array, Array]]  # each array, and the numbers that it held
_watched: ContextVar[tuple[float, Overwritten] | None] = ContextVar("watched", default=None)


@contextmanager
def updates_in_place(X: ArrayBox) -> Iterator[Overwritten]:
    """Follow the updates of arrays computed from `X`, and list the arrays overwritten.

    A trace cannot carry an update to a view of the array, or to its base. So their memory is
    filled with NaN, which shows in the outputs if the model reads it. The numbers are put back at
    the end of the block, since the backward pass needs them.
    """
    overwritten: Overwritten = []
    token = _watched.set((X._trace, overwritten))
    try:
        with patched(ArrayBox, {f"__i{name}__": partial(_updating, name) for name in OPERATORS}):
            yield overwritten
    finally:
        _watched.reset(token)
        for array, numbers in reversed(overwritten):
            array[...] = numbers


def _updating(name: str, _original: Any) -> Callable[[ArrayBox, Any], Any]:
    """The in-place operator `name`. Outside a trace, Python falls back on ``a = a + b``."""
    operator = getattr(ArrayBox, f"__{name}__")

    def update(box: ArrayBox, other: Any) -> Any:
        if (watched := _watched.get()) is None or not isinstance(box._value, np.ndarray):
            return NotImplemented
        (trace, overwritten), result = watched, operator(box, other)
        if not box._trace == trace == getattr(result, "_trace", None):  # the model's own autograd
            return result
        overwritten.append((box._value, box._value.copy()))
        box._value[...] = np.nan
        box._value, box._node = result._value, result._node
        return box

    return update
