"""Load a problem from a user's Python file."""

from __future__ import annotations

import codecs
import io
import sys
import tokenize
import traceback
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
from pymoo.core.problem import Problem

from pymoo_apg.comparison.checks import describe, suggestion

# Byte-order marks of encodings that Windows tools write and Python does not import. UTF-32 comes
# first, because its mark begins with UTF-16's.
_WIDE_ENCODINGS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}


def problem_from_file(path: Path, name: str, settings: dict[str, Any]) -> Problem:
    """Run the file and return its problem `name`: an instance, a class or a function."""
    if not path.is_file():
        neighbours = (file.name for file in path.parent.glob("*.py"))
        raise ValueError(f"There is no file {path}.{suggestion(path.name, neighbours)}")
    module = _run(path, path.resolve(), _read(path))
    if not hasattr(module, name):
        defined = ", ".join(_problem_names(module)) or "none"
        fault = f"{path} has no {name!r}" if name else f"Name the problem, as in {path}:Name"
        raise ValueError(f"{fault}. The problems it defines: {defined}.")

    found = getattr(module, name)
    if isinstance(found, Problem) and settings:
        raise ValueError(f"{path}:{name} is already built, so set {', '.join(settings)} there.")
    if not isinstance(found, Problem) and callable(found):
        try:
            found = found(**settings)
        except Exception as error:
            raise ValueError(
                f"{_place(path, error)}: {name}() raised {describe(error)}. Mend it, or build "
                f"the problem in the file, as in problem = {name}(...), and pass {path}:problem."
            ) from error
    if not isinstance(found, Problem):
        raise ValueError(
            f"{path}:{name} gives a {type(found).__name__}. Name a subclass or an instance of "
            "pymoo's Problem, or a function that returns one."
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


def _problem_names(module: ModuleType) -> list[str]:
    """Return the module's problem instances and the problem classes that it defines itself."""
    return [
        name
        for name, value in vars(module).items()
        if isinstance(value, Problem)
        or (
            isinstance(value, type)
            and issubclass(value, Problem)
            and value.__module__ == module.__name__
        )
    ]
