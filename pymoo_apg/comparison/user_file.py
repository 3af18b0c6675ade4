"""Load a problem or an algorithm from a user's Python file."""

from __future__ import annotations

import codecs
import inspect
import io
import sys
import tokenize
import traceback
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
from pymoo.core.algorithm import Algorithm
from pymoo.core.problem import Problem

from pymoo_apg.comparison.checks import SizeRefused, describe, suggestion, unbuilt

# Byte-order marks of encodings that Windows tools write and Python does not import. UTF-32 comes
# first, because its mark begins with UTF-16's.
_WIDE_ENCODINGS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def problem_from_file(path: Path, name: str, settings: dict[str, Any]) -> Problem:
    """Run the file and return its problem `name`: an instance, a class or a function."""
    found = _look_up(path, name, Problem)
    if isinstance(found, Problem) and settings:
        message = f"{path}:{name} is already built, so set {', '.join(settings)} there."
        raise SizeRefused(message, next(iter(settings)))
    return _built(path, name, Problem, found, **settings)


def algorithm_from_file(path: Path, name: str) -> Callable[[Problem], Algorithm]:
    """The same for an algorithm. A function with one argument is given the problem."""
    found, n_needed = _look_up(path, name, Algorithm), 0
    if inspect.isfunction(found):
        parameters = inspect.signature(found).parameters.values()
        n_needed = sum(
            p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD for p in parameters
        )
    return lambda problem: _built(path, name, Algorithm, found, *[problem] * (n_needed == 1))


def _look_up(path: Path, name: str, kind: type) -> Any:
    if not path.is_file():
        neighbours = (file.name for file in path.parent.glob("*.py"))
        raise ValueError(f"There is no file {path}.{suggestion(path.name, neighbours)}")
    module, noun = _run(path, path.resolve(), _read(path)), kind.__name__.lower()
    if not hasattr(module, name):
        defined = ", ".join(_names_of(kind, module)) or "none"
        fault = f"{path} has no {name!r}" if name else f"Name the {noun}, as in {path}:Name"
        raise ValueError(f"{fault}. The {noun}s it defines: {defined}.")
    return getattr(module, name)


def _built(path: Path, name: str, kind: type, found: Any, /, *args: Any, **settings: Any) -> Any:
    if not isinstance(found, kind) and callable(found):
        try:
            found = found(*args, **settings)
        except Exception as error:
            noun = kind.__name__.lower()
            raise unbuilt(
                f"{_place(path, error)}: {name}() raised {describe(error)}. Mend it, or build "
                f"the {noun} in the file, as in {noun} = {name}(...), and pass {path}:{noun}.",
                error,
                settings,
            ) from error
    if not isinstance(found, kind):
        raise ValueError(
            f"{path}:{name} gives a {type(found).__name__}. Name a subclass or an instance of "
            f"pymoo's {kind.__name__}, or a function that returns one."
        )
    return found


@cache
def _run(path: Path, location: Path, source: str) -> ModuleType:
    """Import the file, once for each content, with its folder on the path as for a script."""
    if str(location.parent) not in sys.path:
        sys.path.insert(0, str(location.parent))
    module = ModuleType(_module_name(location))
    module.__file__ = str(location)
    importable = find_spec(module.__name__) and b"\0" not in location.read_bytes()
    # Pickle and dataclasses look a class's module up by name.
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, location, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        del sys.modules[module.__name__]
        raise ValueError(f"{_place(path, error)}: {describe(error)}") from error
    if not importable:  # its name or encoding prevents it, so a worker is sent the code itself
        cloudpickle.register_pickle_by_value(module)
    return module


def _module_name(location: Path) -> str:
    """Return the name under which a worker process would import the file, if that is free."""
    name = location.stem.replace(".", "_")
    while name in sys.modules or ((spec := find_spec(name)) and spec.origin != str(location)):
        name += "_"
    return name


def _read(path: Path) -> str:
    """Decode the file by its byte-order mark, else its coding line, else as UTF-8."""
    data = path.read_bytes()
    encoding = next((name for name, marks in _WIDE_ENCODINGS.items() if data.startswith(marks)), "")
    if not encoding and b"\0" in data:
        raise ValueError(f"{path} holds zero bytes, as UTF-16 does. Save it as UTF-8.")
    try:
        encoding = encoding or tokenize.detect_encoding(io.BytesIO(data).readline)[0]
    except SyntaxError:
        encoding = "utf-8-sig"  # decoding then finds the line at fault
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}: not valid {error.encoding}. Save the file as UTF-8, or name "
            "its encoding on the first line, as in '# coding: cp1252'."
        ) from error


def _place(path: Path, error: BaseException) -> str:
    """Return the file, and the last of its lines that the error passed through."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path.resolve())]
    return f"{path}, line {lines[-1]}" if lines else str(path)


def _names_of(kind: type, module: ModuleType) -> list[str]:
    """Return the module's instances of `kind`, and the subclasses that it defines itself."""
    return [
        name
        for name, value in vars(module).items()
        if isinstance(value, kind)
        or (
            isinstance(value, type)
            and issubclass(value, kind)
            and value.__module__ == module.__name__
        )
    ]
