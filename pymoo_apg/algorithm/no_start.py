"""The warning and the error for a run in which every design so far has failed."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from pymoo_apg.bridge.exchange import TOO_LARGE
from pymoo_apg.loop.opening import NoStart

Caught = Mapping[str, tuple[int, str]]  # by kind of error: a count, and the first text

# Errors that come from the code or its set-up, whatever the design.
BUGS = frozenset(
    {
        "AttributeError",
        "ImportError",
        "ModuleNotFoundError",
        "NameError",
        "NotImplementedError",
        "PermissionError",
        "SyntaxError",
        "TypeError",
    }
)


def is_bug(errors: Caught) -> bool:
    return bool(errors) and errors.keys() <= BUGS


def warning(count: int, errors: Caught) -> str:
    first = "design has" if count == 1 else f"{count} designs have all"
    return (
        f"The first {first} failed, so APG tries more at random.{_causes(errors)} "
        "Stop the run if the model is broken. If it works only in a small region, narrow the "
        "bounds or give a design that works in sampling."
    )


@contextmanager
def explained(errors: Caught) -> Iterator[None]:
    """Turn `NoStart` into a `ValueError` that names the caught `errors` as the likely cause."""
    try:
        yield
    except NoStart as error:
        raise ValueError(_refusal(error.args[0], errors)) from None


def _refusal(count: int, errors: Caught) -> str:
    if TOO_LARGE in errors:
        return f"None of the {count} starts has values that can be used.{_causes(errors)}"
    return (
        f"None of the {count} starts has finite values: each has a NaN or inf in F, G or H. Check "
        "that the problem sets them all, narrow the bounds, or give a design that works in "
        f"sampling.{_causes(errors)}"
    )


def _causes(errors: Caught) -> str:
    return "".join(
        f" {text}." if kind == TOO_LARGE else f" The model raised {text!r}."
        for kind, (_, text) in errors.items()
    )
