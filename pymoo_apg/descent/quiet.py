"""Keeps NumPy's floating-point warnings, and the user's setting for them, out of the method."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# A model may give any values, and a script may have told NumPy to raise even on an underflow.
# The method tests its results for NaN and inf where that matters.
FLOAT_ERRORS = {"all": "ignore"}


def quietly(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function to ignore floating-point errors.

    `np.errstate` is a decorator too, but is safe under threads only from NumPy 2.
    """

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with np.errstate(**FLOAT_ERRORS):  # type: ignore[arg-type]
            return function(*args, **kwargs)

    return wrapper
