"""Values of the starts that need not be paid for: from a checkpoint, a journal or `sampling`."""

from __future__ import annotations

import warnings

import numpy as np

from pymoo_apg.bridge.exchange import Outputs
from pymoo_apg.descent.space import Array, Space
from pymoo_apg.records.check import Check
from pymoo_apg.records.records import Records, design_keys


class Claims:
    """The `records` that came in `sampling`. They count once a few have been evaluated afresh.

    `X` are their designs as starts, and `names` those of the values. Individuals are `whole`: they
    must have each of the problem's outputs, which a table need not.
    """

    def __init__(
        self, X: Array, records: Records, space: Space, names: list[str], whole: bool
    ) -> None:
        self.X, self.records, self.space, self.names, self.whole = X, records, space, names, whole
        self.check = Check.of_results(records, space)
        self.examples: Outputs = {}  # of the problem's other outputs

    def objection(self) -> str | None:
        """Why they do not count, after the check."""
        if fault := self.check.fault(self.names):
            return f"are not those of this model: {fault}"
        lacking = self.examples.keys() - {"X"} - self.records.outputs.keys()
        return f"lack the output {min(lacking)!r}" if lacking and self.whole else None


class Known:
    """Values by design, and the designs that must be evaluated before the search can be asked.

    Those are the checks of any `claims`, or else a `pilot`, which shows what an evaluation takes.
    """

    def __init__(self, X: Array, Y: Array) -> None:
        self.n_values = Y.shape[1]
        self.values = dict(zip(design_keys(X), Y, strict=True))
        self.pilot = self.doubted = X[:0]  # the latter: designs whose claims fell, the best first
        self.claims: Claims | None = None
        self.trusted: set[bytes] = set()  # the claims that were taken on the strength of the check
        self.rounding = np.zeros(self.n_values)  # by which a value may differ from a fresh one

    @property
    def empty(self) -> bool:
        return not (self.values or self.claims or len(self.pilot))

    @property
    def first(self) -> Array:
        if self.claims is not None:
            return self.claims.X[self.claims.check.waiting]
        return self.missing(self.pilot)

    def add(self, X: Array, Y: Array, rounding: Array | float) -> None:
        """Values that have been checked already."""
        self.values.update(zip(design_keys(X), Y, strict=True))
        self.rounding = np.maximum(self.rounding, rounding)

    def missing(self, X: Array) -> Array:
        return X[[key not in self.values for key in design_keys(X)]]

    def record(
        self, X: Array, Y: Array, outputs: list[Outputs], last: bool
    ) -> tuple[Array, list[Outputs]]:
        """Take fresh values. Returns the designs that have come to be known, with their outputs."""
        self.values.update(zip(design_keys(X), Y, strict=True))
        outputs = outputs or [{} for _ in X]
        if (claims := self.claims) is None:
            return X, outputs
        claims.check.take(Y)
        for own in outputs:
            claims.examples = own | claims.examples
        if claims.check.waiting and not last:
            return X, outputs
        self.claims, records = None, claims.records
        if objection := claims.objection():
            if claims.check.waiting:  # the budget has ended before noise could be ruled out
                return X, outputs
            warnings.warn(
                f"The values in sampling {objection}. They are not used, and the best of their "
                "designs are evaluated first. Give the designs alone to have them all evaluated.",
                stacklevel=2,
            )
            self.doubted = self.missing(claims.X[records.best_first(claims.space)])
            return X, outputs
        keys = design_keys(claims.X)
        rows = [row for row, key in enumerate(keys) if key not in self.values]
        self.values.update((keys[row], records.Y[row]) for row in rows)
        self.trusted = {keys[row] for row in rows}
        self.rounding = np.maximum(self.rounding, claims.check.rounding().max(axis=0))
        examples = claims.examples
        if claims.whole:  # also what an evaluator of the user's has put on them
            examples = {key: column[0] for key, column in records.outputs.items()} | examples
        return np.vstack([X, claims.X[rows]]), outputs + [
            records.outputs_of(row, examples) for row in rows
        ]

    def table(self, X: Array) -> tuple[Array, Array]:
        """The rows of `X` that have values, and those."""
        X = X[[key in self.values for key in design_keys(X)]]
        return X, np.reshape([self.values[key] for key in design_keys(X)], (-1, self.n_values))
