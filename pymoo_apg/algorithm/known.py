"""Values of the starts that need not be paid for: from a checkpoint, a journal or `sampling`."""

from __future__ import annotations

import warnings
from dataclasses import replace

import numpy as np

from pymoo_apg.bridge.exchange import Outputs
from pymoo_apg.descent.space import Array, Space, row_keys
from pymoo_apg.records.check import Check
from pymoo_apg.records.replicates import Means

Found = tuple[Array, list[Outputs]]  # designs, and the other outputs of each


class Claims:
    """The values that came in `sampling`. They count once a few have been evaluated afresh.

    The designs of the `means` are those of the starts, and `names` are those of the values.
    Individuals are `whole`: they must have each of the problem's outputs, which a table need not.
    """

    def __init__(self, means: Means, space: Space, names: list[str], whole: bool) -> None:
        self.means, self.space, self.names, self.whole = means, space, names, whole
        self.X, self.records = means.X, means.records
        self.check = Check.of_results(means, space)
        self.examples: Outputs = {}  # of the problem's other outputs

    def take(self, Y: Array, outputs: list[Outputs]) -> None:
        self.check.take(Y)
        for own in outputs:
            self.examples = own | self.examples

    def objection(self) -> str | None:
        """Why they do not count, after the check."""
        if fault := self.check.fault(self.names):
            where = "" if self.check.discredited().all() else " where a variable was empty"
            return f"are not those of this model{where}: {fault}"
        lacking = self.examples.keys() - {"X"} - self.records.outputs.keys()
        return f"lack the output {min(lacking)!r}" if lacking and self.whole else None


class Known:
    """Values by design, and the designs that must be evaluated before the search can be asked.

    Those are the checks of any `claims`, or else a `pilot`, which shows what an evaluation takes.
    """

    def __init__(self, X: Array, Y: Array) -> None:
        self.n_values = Y.shape[1]
        self.values = dict(zip(row_keys(X), Y, strict=True))
        self.pilot = X[:0]
        self.doubted = X[:0]  # the designs whose claims have proved wrong, the best first
        self.claims: Claims | None = None
        self.trusted: set[bytes] = set()  # the claims that were taken on the strength of the check
        self.rounding = np.zeros(self.n_values)  # by which a value may differ from a fresh one
        self.noisy = False  # replicates of a design have differed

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
        self.values.update(zip(row_keys(X), Y, strict=True))
        self.rounding = np.maximum(self.rounding, rounding)

    def missing(self, X: Array) -> Array:
        return X[[key not in self.values for key in row_keys(X)]]

    def record(self, X: Array, Y: Array, outputs: list[Outputs], last: bool) -> list[Found]:
        """Take fresh values. Returns the designs that have come to be known, with their outputs."""
        self.values.update(zip(row_keys(X), Y, strict=True))
        found = [(X, outputs or [{} for _ in X])]
        if (claims := self.claims) is not None:
            claims.take(Y, outputs)
            if last or not claims.check.waiting:
                self.claims = None
                if (objection := claims.objection()) is None:
                    found.append(self._trust(claims, np.arange(len(claims.X))))
                elif not claims.check.waiting:  # or the budget has ended before noise is ruled out
                    if len(sound := np.flatnonzero(~claims.check.discredited())):
                        found.append(self._trust(claims, sound))
                    self._doubt(claims, objection)
        return found

    def table(self, X: Array) -> tuple[Array, Array]:
        """The rows of `X` that have values, and those."""
        X = X[[key in self.values for key in row_keys(X)]]
        return X, np.reshape([self.values[key] for key in row_keys(X)], (-1, self.n_values))

    def _trust(self, claims: Claims, sound: Array) -> Found:
        """Take the values of the `sound` rows of the claims."""
        keys, records, examples = row_keys(claims.X), claims.records, claims.examples
        rows = [row for row in sound.tolist() if keys[row] not in self.values]
        self.add(claims.X[rows], records.Y[rows], claims.check.rounding().max(axis=0))
        if claims.check.noisy:  # then a fresh value is only one more reading
            self.noisy, checked = True, np.array(claims.check.rows)
            for row in np.intersect1d(checked, sound).tolist():
                old = np.tile(records.Y[row], (claims.means.counts[row], 1))
                readings = np.vstack([old, claims.check.fresh[checked == row]])
                self.values[keys[row]] = readings[np.isfinite(readings).all(axis=1)].mean(axis=0)
        self.trusted = {keys[row] for row in rows}
        if claims.whole:  # also what an evaluator of the user's has put on them
            examples = {key: column[0] for key, column in records.outputs.items()} | examples
        return claims.X[rows], [records.outputs_of(row, examples) for row in rows]

    def _doubt(self, claims: Claims, objection: str) -> None:
        warnings.warn(
            f"The values in sampling {objection}. They are not used, and the best of their designs "
            "are evaluated first. Give the designs alone to have them all evaluated.",
            stacklevel=2,
        )
        Y = np.where(claims.check.flipped(), -claims.records.Y, claims.records.Y)
        self.doubted = self.missing(claims.X[replace(claims.records, Y=Y).best_first(claims.space)])
