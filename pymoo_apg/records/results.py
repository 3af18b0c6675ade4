"""Earlier results that the user gives as `sampling`: a table, or an evaluated population."""

from __future__ import annotations

import os
import re
import warnings
from typing import Any

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.problem import Problem

from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.bridge.exchange import DERIVATIVES, Outputs, restore_nan
from pymoo_apg.csv_text import numbered
from pymoo_apg.descent.space import Array, Space
from pymoo_apg.records.cells import numbers_or_text
from pymoo_apg.records.columns import Columns, is_numbered
from pymoo_apg.records.records import Records
from pymoo_apg.records.rounding import near
from pymoo_apg.records.sheet import folded
from pymoo_apg.records.tables import Table, has_status, listed


def read_results(source: Any, problem: Problem, encoding: Encoding) -> tuple[Array, Records]:
    """The designs of a file or a data frame, and the rows that say what came of theirs."""
    if isinstance(source, str | os.PathLike) and not os.path.isfile(source):
        raise ValueError(
            "sampling must be a pymoo Sampling, designs, a table or the path of one, but there is "
            f"no file {os.path.abspath(source)}."
        )
    space = encoding.space(problem)
    namings = [
        encoding.names,
        list(getattr(problem, "vars", None) or ()),
        numbered("x", space.n_var),
    ]
    choices = [Columns.of(encoding, space, names) for names in namings if names]
    table = Table(source, lambda cell: any(columns.is_name(cell) for columns in choices))
    columns = _matching(table, choices, named=len(choices) > 1)
    records = table.read(columns, encoding)
    restore_nan(records.Y, problem.replace_nan_values_by)
    if 0 < len(given := table.find(columns.values)) < len(columns.values):
        lacking = [name for name in columns.values if name not in given]
        warnings.warn(
            f"{table.name} has no column {listed(lacking)}, so its designs are evaluated afresh, "
            "the best first.",
            stacklevel=2,
        )
        return records.X[records.best_first(space)], records[:0]
    numeric = [
        key for key, own in records.outputs.items() if own.dtype == float and np.isfinite(own).all()
    ]
    if not given and len(numeric) >= space.n_values and len(records):
        warnings.warn(
            f"{table.name} has no column f1, so its designs are evaluated. If {listed(numeric)} "
            f"hold their results, call those {listed(columns.values)}.",
            stacklevel=2,
        )

    evaluated = records.worked | has_status(records, "failed")
    inside = near(records.X, space.clip(records.X), space)
    if outside := int((evaluated & ~inside).sum()):
        warnings.warn(
            f"{outside} of the {len(records)} rows in sampling lie outside the bounds, and are "
            "left out.",
            stacklevel=2,
        )
    known = records[evaluated & inside]
    known = known[known.telling(space)]
    return np.vstack([space.clip(known.X), records.X[~evaluated]]), known


def evaluated_members(
    sampling: Any, encoding: Encoding, space: Space, listed: list[str], stand_in: float | None
) -> tuple[Array, Array, list[Outputs]]:
    """The designs, values and other outputs of the individuals that pymoo would not evaluate.

    `listed` are the outputs that the user's evaluator asks for.
    """
    holds_objects = isinstance(sampling, list | tuple) or getattr(sampling, "dtype", 0) == "O"
    widths = [block.stop - block.start for block in space.columns.values()]
    members = [
        one
        for one in (sampling if holds_objects else ())
        if isinstance(one, Individual)
        and one.evaluated >= {*"FGH", *listed}
        and [np.size(one.F), np.size(one.G), np.size(one.H)] == widths
    ]
    X = encoding.encode(members).reshape(-1, space.n_var)
    Y = np.array([np.hstack([one.F, one.G, one.H]) for one in members], dtype=float)
    Y = restore_nan(Y.reshape(-1, space.n_values), stand_in)
    finite = np.isfinite(Y).all(axis=1)  # a failure may not happen again
    unwanted = {*"XFGH", *(DERIVATIVES - set(listed))}
    outputs = [{key: one.get(key) for key in one.evaluated - unwanted} for one in members]
    return X[finite], Y[finite], [own for own, kept in zip(outputs, finite, strict=True) if kept]


def _matching(table: Table, choices: list[Columns], named: bool) -> Columns:
    """The names that the table uses. Where it uses none, its header is made to, by position."""
    if not table.header:
        raise ValueError(f"{table.name} is empty. Give a table with a row for each design.")
    if not named:
        table.header = _counted_from_one(table.header)
    columns = max(choices, key=lambda one: len(table.find(one.variables)))
    found, header = table.find(columns.variables), table.header
    if len(found) == len(columns.variables):
        if not named and table.find([f"x{len(found) + 1}"]):
            raise ValueError(
                f"{table.name} has more variables than the problem's {len(found)}. Give a table of "
                "this problem, or delete the other columns."
            )
        return columns
    if found or len(header) != len(columns.variables) or any(map(is_numbered, header)):
        lacking = [name for name in columns.variables if name not in found]
        raise ValueError(
            f"{table.name} has no column {listed(lacking)}. Its header is: {listed(header)}. Call "
            f"the variables {listed(columns.variables)}, and any values {listed(columns.values)}."
        )
    if (nameless := numbers_or_text(header).dtype == float) and table.sheet:
        table.sheet.header_line -= 1  # it is the first row
    if named and not nameless:
        warnings.warn(
            f"The columns {listed(header)} in sampling are taken for {listed(columns.variables)}, "
            "in that order. Give them those names to be sure.",
            stacklevel=2,
        )
    table.header = columns.variables
    return columns


def _counted_from_one(header: list[str]) -> list[str]:
    """Python's users often count from x0, f0 and g0."""
    names = list(map(folded, header))
    parts = [re.fullmatch(r"([xfgh])(\d+)", name) for name in names]
    return [
        f"{part[1]}{int(part[2]) + 1}" if part and f"{part[1]}0" in names else cell
        for cell, part in zip(header, parts, strict=True)
    ]
