"""Values of the starts that need not be paid for: from a checkpoint, or from `sampling`."""

from __future__ import annotations

from typing import Any

import numpy as np
from pymoo.core.individual import Individual

from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.bridge.exchange import DERIVATIVES, Outputs, restore_nan
from pymoo_apg.descent.space import Array, Space

SAME_VALUE = 1e-9  # of a value's size: far more than another width of batch does to rounding


class Known:
    """Values by design. Those that are only claimed count once a few of them have been checked."""

    def __init__(self, X: Array, Y: Array) -> None:
        self.n_values = Y.shape[1]
        self.values = dict(zip(_keys(X), Y, strict=True))
        self.claims: dict[bytes, Array] = {}
        self.checks: set[bytes] = set()  # the claims that are evaluated afresh
        self.trusted: set[bytes] = set()  # the claims that were taken on the strength of those

    def claim(self, X: Array, Y: Array, n_obj: int) -> None:
        """Values that may be of another problem.

        The best in each objective are checked, since those would do most harm, and the last.
        """
        self.claims = dict(zip(_keys(X), Y, strict=True))
        self.checks = set(_keys(X[[0, *Y[:, :n_obj].argmin(axis=0), -1]]))

    def missing(self, X: Array) -> Array:
        """The rows of `X` to evaluate next."""
        waiting = self.claims.keys() - self.checks
        rows = [key not in self.values and key not in waiting for key in _keys(X)]
        return X[rows] if any(rows) else X[[key not in self.values for key in _keys(X)]]

    def record(self, X: Array, Y: Array) -> None:
        self.values.update(zip(_keys(X), Y, strict=True))
        if self.claims and self.checks <= self.values.keys():
            found, claimed = ([t[key] for key in self.checks] for t in (self.values, self.claims))
            if np.allclose(found, claimed, rtol=SAME_VALUE, atol=0):
                self.trusted = self.claims.keys() - self.values.keys()
                self.values = self.claims | self.values
            self.claims = {}

    def table(self, X: Array) -> tuple[Array, Array]:
        """The rows of `X` that have values, and those."""
        X = X[[key in self.values for key in _keys(X)]]
        return X, np.reshape([self.values[key] for key in _keys(X)], (-1, self.n_values))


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


def _keys(X: Array) -> list[bytes]:
    return [(x + 0.0).tobytes() for x in X]  # the sum clears -0.0
