"""Which columns of a user's table are the problem's variables and values."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence

from pymoo_apg.records.cells import as_numbers
from pymoo_apg.records.columns import NO_VARIABLE, OUTPUT, Columns, is_numbered
from pymoo_apg.records.sheet import folded
from pymoo_apg.records.tables import Table, listed

COUNTED = re.compile(r"(\D*)(\d+)(\D*)")  # as in var7, x_7 and x[7]
# The columns of Optuna's `trials_dataframe`.
PARAMETER, ATTRIBUTE = "params_", "user_attrs_"
OBJECTIVE, CONSTRAINT = re.compile(r"value|values_.+"), re.compile(r"system_attrs_constraints:.+")


def match_columns(table: Table, choices: list[Columns], named: bool) -> Columns:
    """The one of the `choices` that the table uses. If it uses none, its header is made to.

    `named` says that the problem has names for its variables.
    """
    if not table.header:
        raise ValueError(f"{table.name} is empty. Give a table with a row for each design.")
    parameters = [] if any(table.find(one.variables) for one in choices) else _parameters(table)
    if parameters:
        table.header = _from_optuna(table.header, choices[0])
    if not named:
        table.header = _counted_from_one(table.header)
    columns = max(choices, key=lambda one: len(table.find(one.variables)))
    found, header, n_var = table.find(columns.variables), table.header, len(columns.variables)
    if len(found) == n_var:
        if not named and table.find([f"x{n_var + 1}"]):
            raise ValueError(
                f"{table.name} has more variables than the problem's {n_var}. Give a table of "
                "this problem, or delete the other columns."
            )
        return columns
    places = parameters or [
        j
        for j, name in enumerate(header)
        if len(header) == n_var or not NO_VARIABLE.fullmatch(name)
    ]
    names = [header[j] for j in places]
    if found or len(places) != n_var or any(map(is_numbered, names)):
        lacking = [name for name in columns.variables if name not in found]
        raise ValueError(
            f"{table.name} has no column {listed(lacking)}. Its header is: {listed(header)}. Call "
            f"the variables {listed(columns.variables)}, and any values {listed(columns.values)}."
        )
    nameless = as_numbers(names) is not None
    order = _by_number(names)
    if nameless and table.sheet and not parameters and not _is_count(table, names):
        table.sheet.take_header_for_a_row()
        order = None
    # Optuna sorts its columns by the alphabet, which is seldom the order of the variables.
    if not nameless and (named or (parameters and not order)):
        taken = [names[i] for i in order or range(n_var)]
        warnings.warn(
            f"The columns {listed(taken)} in sampling are taken for {listed(columns.variables)}, "
            "in that order. Give them those names to be sure.",
            stacklevel=2,
        )
    for i, name in zip(order or range(n_var), columns.variables, strict=True):
        header[places[i]] = name
    return columns


def _parameters(table: Table) -> list[int]:
    return [j for j, name in enumerate(table.header) if name.startswith(PARAMETER)]


def _from_optuna(header: list[str], columns: Columns) -> list[str]:
    """The header in our names. Optuna's own columns, such as its times, get none."""
    names = {"state": columns.notes["status"]}
    for prefix, ours in ((PARAMETER, ""), (ATTRIBUTE, OUTPUT)):
        names |= {one: ours + one.removeprefix(prefix) for one in header if one.startswith(prefix)}
    for pattern, letter in ((OBJECTIVE, "f"), (CONSTRAINT, "g")):
        given = [name for name in header if pattern.fullmatch(name)]
        wanted = [name for name in columns.values if name.startswith(letter)]
        if len(given) == len(wanted):
            ordered = [given[i] for i in _by_number(given) or range(len(given))]
            names |= dict(zip(ordered, wanted, strict=True))
        else:
            names |= {name: name for name in given}
    return [names.get(name, name if is_numbered(name) else "") for name in header]


def _by_number(names: Sequence[str]) -> list[int] | None:
    """The order of names that differ only in a number. As text, var10 would come before var2."""
    parts = [part for name in names if (part := COUNTED.fullmatch(name))]
    if len(parts) < len(names) or len({(part[1], part[3]) for part in parts}) != 1:
        return None
    return sorted(range(len(parts)), key=lambda i: int(parts[i][2]))


def _is_count(table: Table, names: list[str]) -> bool:
    """Whether the first line is 0, 1, …, which pandas writes for columns that have no names."""
    if names != [str(j) for j in range(len(names))]:
        return False
    assert table.sheet is not None
    if all(cell.strip().isdigit() for cell in next(table.sheet.rows(), (0, []))[1]):
        warnings.warn(
            f"The first line in sampling, {listed(names)}, is taken for a header. If it is a "
            "design, put the names of the variables above it.",
            stacklevel=2,
        )
    return True


def _counted_from_one(header: list[str]) -> list[str]:
    """Python's users often count from x0, f0 and g0."""
    names = list(map(folded, header))
    from_zero = {letter for letter in "xfgh" if f"{letter}0" in names}
    parts = [re.fullmatch(r"([xfgh])(\d+)", name) for name in names]
    return [
        f"{part[1]}{int(part[2]) + 1}" if part and part[1] in from_zero else cell
        for cell, part in zip(header, parts, strict=True)
    ]
