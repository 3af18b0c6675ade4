"""Problems that wrap another, and pass on derivatives that may no longer match.

Differences at a few designs cannot expose a wrapper that changes F in one region only, as a penalty
does. So its code is read too, for the keys of ``out`` that it names and sets.
"""

from __future__ import annotations

import dis
import inspect
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import pairwise
from types import CodeType, FunctionType, MethodType
from typing import Any, Literal

from pymoo.core.meta import Meta
from pymoo.core.problem import Problem

# "own": the problem computes its derivatives. "wrapped": a wrapper passes them on, and they may be
# right. "stale": a wrapper changes the values and leaves their derivatives as they were.
Origin = Literal["own", "wrapped", "stale"]

MISMATCH = (
    "The derivatives that this problem passes on from the one that it wraps do not match its "
    "values, so APG does without them. If the wrapper changes X or F, it must change them too. If "
    "not, they are wrong: see check_gradients(problem)."
)

COUNTS = {"F": "n_obj", "G": "n_ieq_constr", "H": "n_eq_constr"}
DERIVATIVES = {"dF", "dG", "dH", "d"}  # the last as in ``"d" + key``
# The opcode after the key in ``out["F"] = ...``, then in ``out["F"] *= ...`` on Python 3.10 and on
# later versions.
STORES = ("STORE_SUBSCR", "DUP_TOP_TWO", "COPY")


def origin_of_derivatives(problem: Problem, outer: tuple[Problem, ...] = ()) -> Origin:
    """Where any derivatives that `problem` gives come from. `outer` are the wrappers around it."""
    methods, outer = list(_own_methods(problem)), (*outer, problem)
    attributes = [problem.__object__] if isinstance(problem, Meta) else vars(problem).values()
    held = _problems_in([*attributes, *_used_from_outside(methods)])
    if not (inner := [one for one in held if not any(one is other for other in outer)]):
        return "own"
    named, stored = _keys(methods)
    origins = {origin_of_derivatives(one, outer) for one in inner}
    left_behind = any(
        key in stored and not {"d", "d" + key} & named and getattr(one, count) > 0
        for key, count in COUNTS.items()
        for one in inner
    )
    if named & DERIVATIVES:
        return "own" if origins == {"own"} and not left_behind else "wrapped"
    return "stale" if left_behind or "stale" in origins else "wrapped"


def _own_methods(problem: Problem) -> Iterator[FunctionType]:
    """The methods of the wrapper itself. pymoo's `Meta` also inherits the inner problem's."""
    base = type(problem.__object__) if isinstance(problem, Meta) else Problem
    for cls in type(problem).__mro__:
        if cls not in base.__mro__:
            for member in vars(cls).values():
                if isinstance(member, FunctionType | staticmethod):
                    yield from filter(inspect.isfunction, [inspect.unwrap(member)])


def _used_from_outside(methods: list[FunctionType]) -> Iterator[Any]:
    """What the methods read from closures and globals, where a wrapped problem may be held."""
    for method in methods:
        for cell in method.__closure__ or ():
            with suppress(ValueError):  # not set yet
                yield cell.cell_contents
        for code in _with_nested(method.__code__):
            for step in dis.get_instructions(code):
                if step.opname == "LOAD_GLOBAL":
                    yield method.__globals__.get(step.argval)


def _problems_in(values: Iterable[Any]) -> Iterator[Problem]:
    """The problems among `values`, in their lists and dicts, and behind their bound methods."""
    for value in values:
        parts = value.values() if type(value) is dict else value
        for part in parts if type(value) in (list, tuple, dict) else [value]:
            part = part.__self__ if type(part) is MethodType else part
            if issubclass(type(part), Problem):  # isinstance would wake lazy modules and proxies
                yield part


def _keys(methods: list[FunctionType]) -> tuple[set[str], set[str]]:
    """The strings in the code, and those of them under which it stores an item."""
    named: set[str] = set()
    stored: set[str] = set()
    for code in (code for method in methods for code in _with_nested(method.__code__)):
        for constant in code.co_consts:
            parts = constant if isinstance(constant, tuple | frozenset) else [constant]
            named.update(part for part in parts if isinstance(part, str))
        for step, following in pairwise(dis.get_instructions(code)):
            if step.opname == "LOAD_CONST" and following.opname in STORES:
                stored.add(step.argval)
    return named, stored


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)
