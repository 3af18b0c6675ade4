"""Where a run starts: drawn designs, those in `sampling`, and the rows of its journal."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from pymoo.core.evaluator import Evaluator
from pymoo.core.problem import Problem

from pymoo_apg.algorithm.known import Claims
from pymoo_apg.bridge.domain import without_repeats
from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.descent.space import Array, Space
from pymoo_apg.records.columns import Columns
from pymoo_apg.records.records import Records, design_keys
from pymoo_apg.records.results import evaluated_members
from pymoo_apg.records.rounding import SAME_VALUE, near

Mend = Callable[[Array], Array]  # makes designs valid, and passes them through the repairs


def members_in(
    sampling: Any, problem: Problem, encoding: Encoding, evaluator: Evaluator
) -> Records:
    """The evaluated individuals among the `sampling`, unless the evaluator is to repeat them."""
    reused = sampling if getattr(evaluator, "skip_already_evaluated", False) else None
    terms = encoding.space(problem), evaluator.evaluate_values_of, problem.replace_nan_values_by
    return Records.of(*evaluated_members(reused, encoding, *terms))


def claimed(
    drawn: Array, mended: Array, records: Records, encoding: Encoding, space: Space, whole: bool
) -> Claims | None:
    """The `records` that still hold once the `drawn` starts have been `mended`."""
    row_of = dict(zip(design_keys(drawn), range(len(drawn)), strict=True))
    X = mended[[row_of[key] for key in design_keys(encoding.valid(space.clip(records.X)))]]
    rows = _one_of_each(X, records, near(records.X, X, space))
    if not records[rows].worked.any():
        return None
    return Claims(X[rows], records[rows], space, Columns.of(encoding, space).values, whole)


def valid_rows(records: Records, mend: Mend, space: Space) -> tuple[Array, Records]:
    """The designs of a journal that today's bounds and repairs allow, and their rows."""
    X = mend(records.X)
    same = (np.abs(X - records.X) <= SAME_VALUE * space.unit).all(axis=1)
    X = np.where(same[:, None], space.clip(records.X), X)  # a repair may round anew each time
    rows = _one_of_each(X, records, near(records.X, X, space))
    return X[rows], records[rows]


def after(X: Array, starts: Array, n_given: int) -> tuple[Array, int]:
    """The `starts` after the designs `X`, which count as given."""
    given = without_repeats(np.vstack([X, starts[:n_given]]))
    return without_repeats(np.vstack([given, starts[n_given:]])), len(given)


def _one_of_each(X: Array, records: Records, usable: Array) -> Array:
    """Of the `usable` rows, one for each design: the first that worked, if one did."""
    rows = np.flatnonzero(usable)
    rows = rows[np.argsort(~records.worked[rows], kind="stable")]
    return np.sort(rows[np.unique(X[rows], axis=0, return_index=True)[1]])
