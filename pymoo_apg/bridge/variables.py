"""What a problem's variables are: their kinds, and the form of a design.

pymoo never reads `vtype`, so a script may show that its variables are discrete only by the
sampling and the operators that it gives to the algorithm. Those are the `hints`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Number
from typing import Any

import numpy as np
from pymoo.core.mixed import MixedVariableMating, MixedVariableSampling
from pymoo.core.problem import Problem
from pymoo.core.variable import Binary, Choice, Integer, Real
from pymoo.operators.crossover.erx import EdgeRecombinationCrossover
from pymoo.operators.crossover.ox import OrderCrossover
from pymoo.operators.mutation.bitflip import BitflipMutation
from pymoo.operators.mutation.inversion import InversionMutation
from pymoo.operators.repair.rounding import RoundingRepair
from pymoo.operators.sampling.rnd import (
    BinaryRandomSampling,
    IntegerRandomSampling,
    PermutationRandomSampling,
)

from pymoo_apg.bridge.bounds import stated_bounds, variable_label, whole_range
from pymoo_apg.bridge.encoding import LARGEST_WHOLE, Encoding
from pymoo_apg.descent.space import CHOICE, INTEGER, REAL

PERMUTING = (
    PermutationRandomSampling,
    OrderCrossover,
    EdgeRecombinationCrossover,
    InversionMutation,
)
NOT_SUPPORTED = (
    "APG takes real, integer, binary and choice variables. For permutations and other objects use "
    "pymoo's NSGA2, with operators for them."
)
KINDS = {"float": REAL, "int": INTEGER, "bool": INTEGER, "choice": CHOICE}
DECLARED = {Real: "float", Integer: "int", Binary: "bool", Choice: "choice"}


def read_encoding(
    problem: Problem, hints: Sequence[Any] = (), dicts: bool | None = None
) -> Encoding:
    """The variables of `problem`. Their `unit` is the width of the box, or 1 where it has none.

    `hints` are operators, and the dtype of sampled designs. `dicts` sets the form of a design for
    a problem that declares `vars`.
    """
    stated = stated_bounds(problem)
    lower, upper = np.array(stated, dtype=float)
    hints = _with_parts(hints)
    for hint in hints:
        if isinstance(hint, PERMUTING):
            raise ValueError(f"{type(hint).__name__} is for permutations. {NOT_SUPPORTED}")
    variables = getattr(problem, "vars", None) or {}
    if dicts is None:
        mixed = (MixedVariableSampling, MixedVariableMating, dict)
        dicts = bool(variable_names(problem)) or any(isinstance(hint, mixed) for hint in hints)
    names = list(variables) if variables and dicts else None
    types = [_declared(*item) for item in variables.items()] or _types(problem, hints)

    options: dict[int, list[Any]] = {}
    origins: dict[int, int] = {}
    for j in [j for j, one in enumerate(types) if one != "float"]:
        low, high = stated[0][j], stated[1][j]
        if types[j] == "choice":
            listed = list(list(variables.values())[j].options)
            # In a matrix a choice is an index, unless its bounds say otherwise.
            indexed = (low, high) == (0, len(listed) - 1)
            if names or (not indexed and all(isinstance(one, Number) for one in listed)):
                within = [] if names else [one for one in listed if low <= one <= high]
                listed = options[j] = within or listed
                low, high = 0, len(listed) - 1
            low, high = max(low, 0), min(high, len(listed) - 1)
        elif types[j] == "bool":
            low, high = max(low, 0), min(high, 1)
            if names:
                options[j] = [np.False_, np.True_]
        origin, lower[j], upper[j] = whole_range(low, high, may_shift=bool(names))
        if origin:
            origins[j] = origin
        if max(lower[j], -LARGEST_WHOLE) > min(upper[j], LARGEST_WHOLE):
            raise ValueError(
                f"Variable {variable_label(j, names)} is discrete and has no allowed value that "
                "fits in 64 bits. Widen its bounds, move them nearer to 0, or give it options."
            )
    width = upper - lower
    unit = np.where(np.isfinite(width) & (width > 0), width, 1.0)
    dtype = types[0] if len(set(types)) == 1 and not variables else "float"
    kind = np.array([KINDS[one] for one in types])
    return Encoding(lower, upper, unit, kind, names, dtype, options, origins)


def may_take_either_form(problem: Problem) -> bool:
    """With `vars` and bounds in arrays, a problem may be written for dicts or for a matrix."""
    in_dicts = isinstance(problem.xl, dict) or isinstance(problem.xu, dict)
    return bool(getattr(problem, "vars", None)) and problem.has_bounds() and not in_dicts


def other_form(problem: Problem, encoding: Encoding) -> Encoding:
    """For such a problem, dicts in place of a matrix or the other way round."""
    return replace(read_encoding(problem, dicts=not encoding.names), unit=encoding.unit)


def variable_names(problem: Problem) -> list[str] | None:
    """The keys of a design, for a problem whose designs are most likely dicts."""
    if may_take_either_form(problem) and not problem.elementwise:
        return None
    return list(getattr(problem, "vars", None) or ()) or None


def _with_parts(operators: Sequence[Any]) -> list[Any]:
    """The operators, and those inside them."""
    found = []
    for one in operators:
        if one is not None:
            parts = [getattr(one, name, None) for name in ("crossover", "mutation", "repair")]
            found += [one, *_with_parts(parts)]
    return found


def _declared(name: str, variable: Any) -> str:
    for kind, label in DECLARED.items():
        if isinstance(variable, kind):
            return label
    raise ValueError(f"Variable {name!r} is of type {type(variable).__name__}. {NOT_SUPPORTED}")


def _types(problem: Problem, hints: list[Any]) -> list[str]:
    """The type of each variable of a problem without `vars`."""
    vtype = problem.data.get("type_var") if problem.vtype is None else problem.vtype
    if isinstance(vtype, list | tuple | np.ndarray) and len(vtype) > 1:
        if len(vtype) != problem.n_var:
            raise ValueError(f"vtype must have n_var = {problem.n_var} entries, not {len(vtype)}.")
        return [_named_type(one) for one in vtype]
    shown = {_named_type(np.ravel(np.array(vtype, dtype=object))[0])}
    for hint in hints:
        if isinstance(hint, BinaryRandomSampling | BitflipMutation):
            shown.add("bool")
        elif isinstance(hint, IntegerRandomSampling | RoundingRepair):
            shown.add("int")
        elif isinstance(hint, np.dtype):
            shown.add(_named_type(hint))
    return [next(one for one in ("bool", "int", "float") if one in shown)] * problem.n_var


def _named_type(vtype: Any) -> str:
    """People write types, dtypes, names and variable classes."""
    try:
        code = np.dtype(getattr(vtype, "vtype", vtype)).kind
    except TypeError:
        return "float"
    return {"b": "bool", "i": "int", "u": "int"}.get(code, "float")
