"""Adjoints that fail at some designs, by an exception or with zeros, while the values are good."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymoo_apg.descent.jacobians import Jacobians, forget_points, split
from pymoo_apg.descent.space import Array

RETRIES = 2  # designs that fail again without derivatives, before the adjoint is cleared of blame


@dataclass
class Lapses:
    """What a run has learnt of them. If it `catches` exceptions, one may be the adjoint's alone."""

    n_obj: int
    catches: bool
    n_retried: int = 0
    n_lost: int = 0  # designs that gave values, but only if no derivative was asked for
    flat: Array | bool = False  # marks the objectives in which a slope of 0 has proved right

    def to_retry(self, Y: Array) -> Array:
        """A mask of the designs that failed with derivatives, and may work without."""
        hopeful = self.catches and (self.n_lost > 0 or self.n_retried < RETRIES)
        return np.asarray(np.isnan(Y).all(axis=1) & hopeful)

    def mend(self, Y: Array, again: Array) -> None:
        """Put the values of the second try into `Y`."""
        Y[self.to_retry(Y)] = again
        self.note_retries(again)

    def note_retries(self, again: Array) -> None:
        self.n_retried += len(again)
        self.n_lost += int(np.isfinite(again).all(axis=1).sum())

    def zeros(self, J: Jacobians) -> Array:
        """A mask of the objectives that have no slope at all, (points, n_obj)."""
        return np.asarray(~split(J, self.n_obj)[0].any(axis=2))

    def forget_zeros(self, J: Jacobians, believed: Array | bool = False) -> None:
        """Make a Jacobian unknown if it has zeros that are not proved, or else `believed`."""
        doubtful = self.zeros(J) & np.logical_not(self.flat | believed)
        forget_points(J, np.asarray(doubtful.any(axis=1)))

    def note_nudge(self, before: Array, Y: Array, J: Jacobians) -> None:
        """Zeros are right if a nudge changes neither them nor the value."""
        self.flat = self.flat | ((before == Y)[:, : self.n_obj] & self.zeros(J)).any(axis=0)
