"""What the columns of a table of evaluations are called, and where they stand in a header."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count, takewhile

from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.csv_text import column_names, numbered, unguarded
from pymoo_apg.descent.space import Space
from pymoo_apg.records.cells import from_literal, literal
from pymoo_apg.records.sheet import Form, escaped, folded

NOTES = ("status", "error", "seconds", "gradient", "run", "format")  # a journal's last columns
NUMBERED = re.compile(r"([xfgh])(\d+)(_\d+)?")  # the suffix is for a name that a variable has
OUTPUT, USED = "out:", "used:"  # before an output whose name is taken; before a reported variable
NO_VARIABLE = re.compile(rf"|#|Unnamed: \d+|({OUTPUT}|{USED}).*")  # the first three count rows


@dataclass(frozen=True)
class Columns:
    """The names of a problem's variables, of its `values` [F | G | H], and of the `NOTES`."""

    variables: list[str]
    values: list[str]
    notes: dict[str, str]

    @classmethod
    def of(cls, encoding: Encoding, space: Space, names: Sequence[str] | None = None) -> Columns:
        """As in ``front.csv``. `names` are other ones for the variables."""
        given = names or encoding.names or numbered("x", space.n_var)
        variables = [str(name).replace("\ufeff", " ").strip() for name in given]
        values = numbered("f", space.n_obj) + numbered("g", space.n_ieq) + numbered("h", space.n_eq)
        rest = column_names([*variables, *values, *NOTES])
        variables, rest = rest[: len(variables)], rest[len(variables) :]
        return cls(
            variables, rest[: len(values)], dict(zip(NOTES, rest[len(values) :], strict=True))
        )

    @classmethod
    def in_journal(cls, header: list[str]) -> Columns:
        """Those of an unknown problem, by the names and the order that a journal gives them."""
        header = [unguarded(cell) for cell in header]

        def own(name: str) -> str | None:
            """Where a variable has the name, the journal's own column has a suffix."""
            alike = [cell for cell in header if re.fullmatch(rf"{name}(_\d+)?", folded(cell))]
            return max(reversed(alike), key=len, default=None)

        notes = {name: own(name) or name for name in NOTES}
        if (first := own("f1")) is None:
            return cls([], [], notes)
        before, behind = header[: header.index(first)], header[header.index(first) :]
        if set(notes.values()) & set(before):  # the columns have been reordered
            before, behind = [cell for cell in header if cell not in notes.values()], header
        values: list[str] = []
        for letter in "fgh":
            cells = (own(f"{letter}{j}") for j in count(1))
            values += map(str, takewhile(behind.__contains__, cells))
        variables = [
            cell for cell in before if cell not in values and not NO_VARIABLE.fullmatch(cell)
        ]
        if variables and all(re.fullmatch(r"x\d+", folded(cell)) for cell in variables):
            variables.sort(key=lambda cell: int(cell[1:]))
        return cls(list(dict.fromkeys(variables)), values, notes)

    @cached_property
    def _folded(self) -> set[str]:
        return set(map(folded, [*self.variables, *self.values, *self.notes.values()]))

    def is_name(self, cell: str) -> bool:
        """Whether the cell names a column of this problem, or a variable or a value of any."""
        return (name := folded(unguarded(cell))) in self._folded or is_numbered(name)

    def for_output(self, key: str) -> str:
        """The name of an output's column. `output_key` undoes it."""
        if name := literal(key, Form()):
            return OUTPUT + name
        taken = not key or self.is_name(key) or key.startswith((OUTPUT, USED))
        return OUTPUT + key if taken else key


def output_key(cell: str) -> str:
    name = unguarded(cell)
    return str(from_literal(name.removeprefix(OUTPUT))) if name.startswith(OUTPUT) else name


def is_numbered(cell: str) -> bool:
    return bool(NUMBERED.fullmatch(folded(cell)))


def places(names: Sequence[str], header: list[str]) -> dict[str, int]:
    """Where each name stands, if it does. Letter case counts only where it tells names apart."""
    cells = [unguarded(cell) for cell in header]
    found: dict[str, int] = {}
    for form in (str, escaped, folded):
        free: dict[str | bytes, list[int]] = {}
        for at in sorted(set(range(len(cells))) - set(found.values())):
            free.setdefault(form(cells[at]), []).append(at)
        for name in names:
            if name not in found and (matches := free.pop(form(name), None)):
                if len(matches) > 1:
                    raise ValueError(
                        f"{len(matches)} columns are called {name}. Rename all but one."
                    )
                found[name] = matches[0]
    return found
