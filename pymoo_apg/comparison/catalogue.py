"""Problems and algorithms by name."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from math import comb
from pathlib import Path
from typing import Any

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.problem import Problem
from pymoo.problems import get_problem

from pymoo_apg import problems as paper_problems
from pymoo_apg.algorithm import APG
from pymoo_apg.comparison.checks import describe, suggestion, unbuilt
from pymoo_apg.comparison.operators import fitting_operators
from pymoo_apg.comparison.sweep import SLSQPSweep, require_real_variables
from pymoo_apg.comparison.user_file import algorithm_from_file, problem_from_file

# The most directions for NSGA-III and MOEA/D. It is the default population of APG, NSGA-II and
# SMS-EMOA, since IGD favours whoever returns more points.
_POP_SIZE = 100

_PAPER_PROBLEMS = {name.lower(): getattr(paper_problems, name) for name in paper_problems.__all__}


def even_directions(n_obj: int, most: int) -> np.ndarray:
    """Return the finest Das-Dennis grid on the simplex that has at most `most` points."""
    from pymoo.util.reference_direction import das_dennis

    n_partitions = 1
    while comb(n_partitions + n_obj, n_obj - 1) <= most:
        n_partitions += 1
    return das_dennis(n_partitions, n_obj)


def _moo(module: str) -> Any:
    # Imported late: pymoo's algorithms take longer to load than the rest of this package.
    return import_module(f"pymoo.algorithms.moo.{module}")


def _nsga3(problem: Problem) -> Algorithm:
    directions = even_directions(problem.n_obj, _POP_SIZE)
    return _moo("nsga3").NSGA3(directions, **fitting_operators(problem))


def _moead(problem: Problem) -> Algorithm:
    if "mating" in (operators := fitting_operators(problem)):
        raise ValueError("moead cannot take designs that are dicts. Use nsga2, nsga3 or smsemoa.")
    return _moo("moead").MOEAD(even_directions(problem.n_obj, _POP_SIZE), **operators)


def _gde3(problem: Problem) -> Algorithm:
    if find_spec("pymoo.algorithms.moo.gde3") is None:
        raise ValueError("gde3 needs pymoo 0.6.2 or later. Upgrade pymoo, or use nsga2.")
    if "sampling" in (operators := fitting_operators(problem)):
        raise ValueError("gde3 cannot take bits, or designs that are dicts. Use nsga2 or smsemoa.")
    algorithm = _moo("gde3").GDE3(repair=operators.get("repair"))
    algorithm.mating.repair = algorithm.repair  # pymoo repairs only its first generation
    return algorithm


def _slsqp(problem: Problem) -> Algorithm:
    require_real_variables(problem)
    return SLSQPSweep(_POP_SIZE)


#: For each short name, the name shown in reports and a function from a problem to the algorithm.
ALGORITHMS: dict[str, tuple[str, Callable[[Problem], Algorithm]]] = {
    "apg": ("APG", lambda _: APG()),
    "paper": ("APG.paper", lambda _: APG.paper()),
    "nsga2": ("NSGA-II", lambda p: _moo("nsga2").NSGA2(**fitting_operators(p))),
    "nsga3": ("NSGA-III", _nsga3),
    "smsemoa": ("SMS-EMOA", lambda p: _moo("sms").SMSEMOA(**fitting_operators(p))),
    "moead": ("MOEA/D", _moead),
    "gde3": ("GDE3", _gde3),
    "slsqp": ("SLSQP", _slsqp),
}


def find_algorithm(name: str) -> tuple[str, Callable[[Problem], Algorithm]]:
    """Return an entry like those of `ALGORITHMS`, for either of its names or ``file.py:Name``."""
    if in_file := _in_file(name.strip()):
        return in_file[1], algorithm_from_file(*in_file)
    for short, entry in ALGORITHMS.items():
        if name.strip().lower() in (short, entry[0].lower()):
            return entry
    raise ValueError(
        f"Unknown algorithm {name!r}.{suggestion(name, ALGORITHMS)} "
        f"The names are {', '.join(ALGORITHMS)}, or file.py:Name for your own."
    )


def find_problem(spec: str, **sizes: int) -> tuple[str, Problem]:
    """Return the name to show and the problem for a pymoo name, ``pnl1`` or ``file.py:Name``.

    Sizes may follow, as in ``dtlz2,n_obj=5``. They come before the `sizes` given here.
    """
    spec, own = split_sizes(spec)
    name, problem = _build_problem(spec, sizes | own)
    shown = ", ".join(f"{size}={value}" for size, value in own.items())
    return f"{name} ({shown})" if own else name, problem


def split_sizes(spec: str) -> tuple[str, dict[str, int]]:
    """Return the problem's name or file, and the sizes that follow it."""
    sizes: dict[str, int] = {}
    while found := re.fullmatch(r"(.+), *([\w-]+) *= *([^,:]*)", spec):
        if not found[3].strip().isdecimal():
            raise ValueError(f"{found[2]} must be a whole number, as in {found[1]},{found[2]}=3.")
        spec, sizes = found[1], {found[2].replace("-", "_"): int(found[3])} | sizes
    return spec, sizes


def _in_file(spec: str) -> tuple[Path, str] | None:
    """Return the file and the name in it, if `spec` is of that form."""
    if spec.lower().endswith(".py"):
        return Path(spec).expanduser(), ""
    file, colon, name = spec.rpartition(":")  # the last, since a Windows path has one of its own
    return (Path(file).expanduser(), name) if colon else None


def _build_problem(spec: str, settings: dict[str, int]) -> tuple[str, Problem]:
    if in_file := _in_file(spec):
        return in_file[1], problem_from_file(*in_file, settings)
    name = spec.lower()
    try:
        if name in _PAPER_PROBLEMS:
            return name, _PAPER_PROBLEMS[name](**settings)
        return name, get_problem(name, **settings)
    except Exception as error:
        known = [*_PAPER_PROBLEMS, *_pymoo_names()]
        if name not in known:
            raise ValueError(
                f"Unknown problem {spec!r}.{suggestion(spec, known)} "
                "Give a pymoo name, pnl1 to pnl5, or file.py:Name."
            ) from None
        raise unbuilt(
            f"Cannot build {name}: {describe(error)}. Give the sizes that it takes, as in "
            f"{name},n_var=10, or build it in a file and pass file.py:Name.",
            error,
            settings,
        ) from error


def _pymoo_names() -> list[str]:
    # pymoo keeps its table of names in a local variable, so only the source lists them.
    return re.findall(r"""^\s+["']([\w^-]+)["']\s*:""", inspect.getsource(get_problem), re.M)
