"""Earlier results that the user gives as `sampling`: a table, or an evaluated population."""

from __future__ import annotations

import os
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.problem import Problem

from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.bridge.exchange import DERIVATIVES, restore_nan
from pymoo_apg.csv_text import numbered
from pymoo_apg.descent.space import Array, Space
from pymoo_apg.records.cells import as_numbers
from pymoo_apg.records.columns import Columns
from pymoo_apg.records.naming import match_columns
from pymoo_apg.records.records import GAPS, Records
from pymoo_apg.records.rounding import near
from pymoo_apg.records.tables import FAILED, Table, has_status, listed
from pymoo_apg.trials import Outputs


class Sampled(NamedTuple):
    """A table's `designs` to start from, and the `known` rows, which need no evaluation.

    The `spare` designs, best first, have only some of their values. They are better than random
    starts and replace them, but get no budget of their own.
    """

    designs: Array
    known: Records
    spare: Array


def read_results(source: Any, problem: Problem, encoding: Encoding) -> Sampled:
    """Read earlier results from a file or a data frame."""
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
    columns = match_columns(table, choices, named=len(choices) > 1)
    records = _filled(table.read(columns, encoding, gaps=True), columns, encoding)
    restore_nan(records.Y, problem.replace_nan_values_by)
    if 0 < len(given := table.find(columns.values)) < len(columns.values):
        lacking = [name for name in columns.values if name not in given]
        warnings.warn(
            f"{table.name} has no column {listed(lacking)}, so its designs are evaluated afresh, "
            "the best first, as far as the budget has room.",
            stacklevel=2,
        )
        # Designs that the given objectives put on the front are always worth evaluating.
        front = replace(records, Y=records.Y[:, : space.n_obj]).front(
            replace(space, n_ieq=0, n_eq=0)
        )
        order = records.best_first(space)
        sure = np.isin(order, front)
        return Sampled(records.X[order[sure]], records[:0], space.clip(records.X[order[~sure]]))
    numeric = [] if given else [key for key, own in records.outputs.items() if _all_numbers(own)]
    if len(numeric) >= space.n_values and len(records):
        warnings.warn(
            f"{table.name} has no column f1, so its designs are evaluated. If {listed(numeric)} "
            f"hold their results, call those {listed(columns.values)}.",
            stacklevel=2,
        )

    pruned = has_status(records, "pruned")  # Optuna stopped these early: values are not final
    # A model may skip the objectives of a design that breaks a constraint.
    broken = (space.excess(records.Y) > 0).any(axis=1)
    evaluated = (records.worked | broken | has_status(records, *FAILED)) & ~pruned
    partly = ~evaluated & (np.isfinite(records.Y).any(axis=1) | pruned)
    if partly.any():
        warnings.warn(
            f"{partly.sum()} of the {len(records)} rows in sampling lack some of their values. "
            "They are evaluated only in place of random starts. Empty all the values of a row to "
            "have it evaluated in any case.",
            stacklevel=2,
        )
    inside = near(records.X, space.clip(records.X), space)
    if outside := int((evaluated & ~inside).sum()):
        warnings.warn(
            f"{outside} of the {len(records)} rows in sampling lie outside the bounds, and are "
            "left out.",
            stacklevel=2,
        )
    known = records[evaluated & inside]
    known = known[known.telling(space)]
    spare = records[partly]
    designs = np.vstack([space.clip(known.X), records.X[~evaluated & ~partly]])
    return Sampled(designs, known, space.clip(spare.X[spare.best_first(space)]))


def _all_numbers(column: Array) -> bool:
    numbers = as_numbers(column.tolist())
    return numbers is not None and bool(np.isfinite(numbers).all())


def _filled(records: Records, columns: Columns, encoding: Encoding) -> Records:
    """Fill each empty variable with its median, assuming that it had no effect in that row."""
    gaps = np.isnan(records.X)
    # Drop failed rows with gaps: the trial may have failed before all variables were chosen.
    kept = ~gaps.all(axis=1) & ~(gaps.any(axis=1) & has_status(records, *FAILED))
    records, gaps = records[kept], gaps[kept]
    if not gaps.any():
        return records
    names = [columns.variables[j] for j in np.flatnonzero(gaps.any(axis=0))]
    warnings.warn(
        f"{gaps.any(axis=1).sum()} rows in sampling have no {listed(names)}. That is taken to mean "
        "that the variable has no effect there, and a typical value is filled in.",
        stacklevel=2,
    )
    typical = np.ma.median(np.ma.masked_invalid(records.X), axis=0).filled(0.0)
    typical = encoding.valid(typical.clip(encoding.lower, encoding.upper))
    return replace(
        records, X=np.where(gaps, typical, records.X), notes=records.notes | {GAPS: gaps}
    )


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
    finite = np.isfinite(Y).all(axis=1)  # failed designs are evaluated again: they may work now
    unwanted = {*"XFGH", *(DERIVATIVES - set(listed))}
    outputs = [{key: one.get(key) for key in one.evaluated - unwanted} for one in members]
    return X[finite], Y[finite], [own for own, kept in zip(outputs, finite, strict=True) if kept]
