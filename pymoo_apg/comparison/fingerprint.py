"""Describe a problem or an algorithm so that a later process can tell whether it has changed."""

from __future__ import annotations

import dis
import hashlib
import random
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from numbers import Number
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.problem import Problem

#: For each path to a setting, such as ``mating.crossover.eta``, its value or a digest of that.
Fingerprint = dict[str, str]

_LONGEST_SHOWN = 40  # characters of a value that is kept as it is, for messages
_DEEPEST = 16  # objects within objects. Deeper ones belong to some library's machinery

# Attributes that do not affect a run's result, or that `compare` sets itself.
_IGNORED: dict[type, set[str]] = {
    Problem: {"cache", "elementwise_runner"},
    Algorithm: {"start_time", "seed", "termination", "output", "display", "verbose"},
}

# The process's own random generators. Library objects such as `scipy.stats.norm` refer to them,
# and they are seeded anew in each process.
_SHARED = {id(getattr(draw, "__self__", None)) for draw in (np.random.rand, random.random)}

_PACKAGE = Path(__file__).parents[1]


def fingerprint(thing: Problem | Algorithm) -> Fingerprint:
    """Return its class, its attributes, and the user's code in it with the names that code reads.

    The code of installed libraries is known by name only.
    """
    return dict(_Walk(thing).entries("", thing, 0))


def differences(old: Fingerprint, new: Fingerprint, *, shared_only: bool) -> list[str]:
    """Return the paths at which they differ, the shortest first."""
    paths = old.keys() & new.keys() if shared_only else old.keys() | new.keys()
    return sorted((p for p in paths if old.get(p) != new.get(p)), key=lambda p: (len(p), p))


@cache
def release() -> dict[str, str]:
    """What the runs depend on besides the user's code. This package's own source stands for it."""
    source = "".join(path.read_text(encoding="utf-8") for path in sorted(_PACKAGE.rglob("*.py")))
    python = "{}.{}".format(*sys.version_info)
    return {"pymoo-apg": _digest(source), "pymoo": version("pymoo"), "Python": python}


class _Walk:
    def __init__(self, root: object) -> None:
        # The package of the root's class is the user's, even if it is installed.
        self.own_package = {_package(type(root))} - {"pymoo", "pymoo_apg"}
        self.seen: dict[int, object] = {}  # it holds the objects, so that no id is used again

    def entries(self, path: str, value: Any, depth: int) -> Iterator[tuple[str, str]]:
        if (text := _plain(value)) is not None:
            yield path, text if len(text) <= _LONGEST_SHOWN else _digest(text)
        elif id(value) in self.seen or depth > _DEEPEST:
            yield path, _name(value)
        elif (items := _items(value)) is not None:
            # A container may be huge, so it gets a single entry.
            self.seen[id(value)] = value
            inner = [list(self.entries("", item, depth + 1)) for item in items]
            del self.seen[id(value)]
            yield (
                path,
                _digest(repr(sorted(inner) if isinstance(value, set | frozenset) else inner)),
            )
        else:
            self.seen[id(value)] = value
            yield path, _name(value)
            for name, part in self._parts(value):
                yield from self.entries(f"{path}.{name}" if path else name, part, depth + 1)

    def _parts(self, value: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(value, FunctionType):
            yield from self._parts_of_function(value)
        elif isinstance(value, MethodType):
            yield from [("function", value.__func__), ("self", value.__self__)]
        elif isinstance(value, type):
            for base in filter(self._is_users, value.__mro__):
                for name, member in sorted(vars(base).items()):
                    if not name.startswith(("__", "_abc")) or isinstance(member, FunctionType):
                        function = getattr(member, "__func__", None) or _getter(member)
                        yield f"{base.__name__}.{name}", function or member
        elif not isinstance(value, ModuleType | Executor) and id(value) not in _SHARED:
            if self._is_users(type(value)):
                yield "class", type(value)
            yield from sorted(_state(value).items())

    def _parts_of_function(self, function: FunctionType) -> Iterator[tuple[str, Any]]:
        code = function.__code__
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # an empty cell
                yield name, cell.cell_contents
        if not self._is_users(function):
            return
        # Bytecode is what really runs, and has no comments. It differs between Python versions.
        instructions = [(one.co_code, one.co_names, _constants(one)) for one in _nested(code)]
        yield f"code[{sys.implementation.cache_tag}]", instructions
        yield "defaults", (function.__defaults__, function.__kwdefaults__)
        steps = [step for one in _nested(code) for step in dis.get_instructions(one)]
        read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
        attributes = {name for one in _nested(code) for name in one.co_names}
        yield from self._named(function.__globals__, read, attributes)

    def _named(
        self, namespace: Mapping[str, Any], names: set[str], attributes: set[str]
    ) -> Iterator[tuple[str, Any]]:
        """What the `names` stand for. For a module of the user's, what its `attributes` do."""
        for name in sorted(names & namespace.keys()):
            value, others = namespace[name], attributes - {name}
            if isinstance(value, ModuleType) and self._is_users(value):
                inner = self._named(vars(value), others, others)
                yield from ((f"{name}.{key}", part) for key, part in inner)
            elif not name.startswith("__"):
                yield name, value

    def _is_users(self, thing: type | FunctionType | ModuleType) -> bool:
        return _package(thing) in self.own_package or not _is_library(_package(thing))


def _plain(value: Any) -> str | None:
    """Return the text of a number, a string or an array of numbers; None for anything else."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, Number | str | bytes | range | slice | PurePath):
        return repr(value)
    if hasattr(type(value), "__array__") and not isinstance(value, type):
        with suppress(Exception):
            array = np.asarray(value.detach().cpu() if hasattr(value, "detach") else value)
            if array.dtype != object:
                return f"{array.shape} {_digest(array.dtype.str.encode() + array.tobytes())}"
    return None


def _items(value: Any) -> list[Any] | None:
    """Return what a container holds; None for anything else."""
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    if hasattr(type(value), "__array__") and not isinstance(value, type):
        with suppress(Exception):
            return list(np.asarray(value).flat)
    return None


def _state(value: Any) -> dict[str, Any]:
    """Return an object's attributes, or what pickle would save of an object written in C."""
    for kind, ignored in _IGNORED.items():
        if isinstance(value, kind):
            lists = ("exclude_from_serialization", "exclude_from_store")
            ignored = ignored.union(lists, *(getattr(value, name, None) or () for name in lists))
            return {name: part for name, part in vars(value).items() if name not in ignored}
    try:
        reduced: Any = value.__reduce_ex__(2)
    except Exception:  # a lock, a pool or an open file, which is no setting
        reduced = None
    if not isinstance(reduced, tuple):
        return {"wrapped": value.__wrapped__} if hasattr(value, "__wrapped__") else {}
    arguments, state = reduced[1], reduced[2] if len(reduced) > 2 else None
    state = state if isinstance(state, dict) else {"state": state}
    built_from = {"arguments": arguments} if arguments != (type(value),) else {}
    return {str(name): part for name, part in (built_from | state).items()}


def _getter(member: Any) -> Any:
    return getattr(member, "fget", None) if isinstance(member, property) else None


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _constants(code: CodeType) -> list[Any]:
    return [constant for constant in code.co_consts if not isinstance(constant, CodeType)]


def _name(value: Any) -> str:
    name = getattr(value, "__name__", None) if callable(value) else None
    is_module = isinstance(value, ModuleType)
    return value.__name__ if is_module else name if isinstance(name, str) else type(value).__name__


def _package(thing: type | FunctionType | ModuleType) -> str:
    if isinstance(thing, FunctionType):  # a decorator copies `__module__`, but not the globals
        return str(thing.__globals__.get("__name__")).partition(".")[0]
    name = thing.__name__ if isinstance(thing, ModuleType) else thing.__module__
    return str(name).partition(".")[0]


def _is_library(package: str) -> bool:
    if package in ("pymoo", "pymoo_apg"):
        return True
    if package == "__main__" or (file := getattr(sys.modules.get(package), "__file__", "")) == "":
        return package in sys.stdlib_module_names
    folders = {"site-packages", "dist-packages"}
    path = Path(file or "")
    return bool(folders & set(path.parts)) or path.is_relative_to(sysconfig.get_path("stdlib"))


def _digest(data: str | bytes) -> str:
    data = data.encode(errors="backslashreplace") if isinstance(data, str) else data
    return "#" + hashlib.sha256(data).hexdigest()[:16]
