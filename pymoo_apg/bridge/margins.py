"""Keeps designs just inside the bounds on which a model raises.

Descents end exactly on bounds, where evolution never lands. So a model that has always worked may
divide by zero there.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.descent.space import REAL, Array

# The margins to try, in turn. The first is too small to disturb a difference. The last is for
# models that work in single precision, or that write six decimals to a file.
WIDTHS = (1e-12, 1e-9, 1e-6)


@dataclass
class Margins:
    """Plain data, stored in checkpoints. Each array is (2, n_var): lower bounds, then upper."""

    bounds: Array
    unit: Array  # of a margin; 0 where there can be none
    widths: Array  # in that unit
    tried: Array  # a design exactly on the bound has been evaluated
    error: str = ""  # the first that a margin has cured

    @classmethod
    def none(cls, encoding: Encoding) -> Margins:
        bounds = np.array([encoding.lower, encoding.upper])
        real = (encoding.kind == REAL) & (encoding.lower < encoding.upper) & np.isfinite(bounds)
        # A huge box says nothing of the scale beside its bound at 0.
        unit = np.where(real, np.minimum(encoding.unit, np.maximum(np.abs(bounds), 1.0)), 0.0)
        return cls(bounds, unit, np.zeros(bounds.shape), ~real)

    def inside(self, X: Array) -> Array:
        return self._clipped(X, self.widths) if self.error else X

    def near(self, x: Array) -> Array:
        """A mask of the bounds that a margin could move the design away from."""
        lower, upper = self._moved_by(WIDTHS[-1])
        return np.array([x < lower, x > upper]) & (self.unit > 0)

    def first_on_a_bound(self, X: Array) -> list[int]:
        """The rows of `X` that are the first to lie on some bound which is not `tried`."""
        on = (X[:, None] == self.bounds) & ~self.tried
        return np.unique(on.argmax(axis=0)[on.any(axis=0)]).tolist()

    def note_evaluated(self, X: Array) -> None:
        self.tried = self.tried | (X[:, None] == self.bounds).any(axis=0)

    def widen(
        self, x: Array, error: str, works: Callable[[Array], bool], may_try: Callable[[], bool]
    ) -> bool:
        """Find the margins that the design `x` needs, which has raised. False if none will do.

        It first moves away from all its bounds. Then, while it `may_try`, it goes back to half of
        them at a time, so that only those at fault get a margin.
        """
        failed = {x.tobytes()}

        def cured_by(widths: Array) -> bool:
            moved = self._clipped(x, widths)
            if moved.tobytes() not in failed and works(moved):
                return True
            failed.add(moved.tobytes())
            return False

        tries = (np.maximum(self.widths, width * self.near(x)) for width in WIDTHS)
        if (widths := next(filter(cured_by, tries), None)) is None:
            return False
        groups = _halves(np.flatnonzero(widths > self.widths))
        while groups and may_try():
            group, fewer = groups.pop(), widths.copy()
            fewer.flat[group] = self.widths.flat[group]
            if cured_by(fewer):
                widths = fewer
            else:
                groups += _halves(group)
        self.widths, self.error = widths, self.error or error
        return True

    def _moved_by(self, widths: Array | float) -> Array:
        return self.bounds + np.array([[1.0], [-1.0]]) * widths * self.unit

    def _clipped(self, X: Array, widths: Array) -> Array:
        return X.clip(*self._moved_by(widths))


def _halves(group: Array) -> list[Array]:
    return np.array_split(group, 2) if len(group) > 1 else []
