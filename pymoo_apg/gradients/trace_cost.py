"""Whether a trace is worth its time, judged by counts so that a seed gives the same run anywhere.

Autograd takes about a hundred times as long as Python over an operation on single numbers. A trace
of a few operations on arrays costs little and spares a probe for each variable. For a formula or a
loop over single numbers, probes are faster unless there are hundreds of variables.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

# Typical times in microseconds, of which only the ratios matter.
RECORDED = 10.0  # an operation, once forward and once backward for each value
PLAIN = 0.1  # the same outside a trace
ELEMENT = 0.001  # each number that an operation reads or writes
PROBE = 50.0  # pymoo's and APG's work on a probe

BATCH = 3  # designs in a typical call of a vectorised problem: most calls serve a few last descents
# Up to so many operations on whole arrays, about a page of code without loops, are not charged:
# they are worth the evaluations that they save.
FREE_ALONE = 40  # in a call on one design
FREE_BATCHED = 60  # for each objective and constraint, in a call on a batch
# Operations between checks during a trace. It is many, since later ones on large arrays may still
# make the trace pay.
PATIENCE = 5_000


class TooSlow(BaseException):
    """Ends a trace early. It is no `Exception`, which a model might catch and go on."""


class TraceCost:
    """The operations of one call on `X`, which is one design or a batch, that gives `n_values`."""

    def __init__(self, X: np.ndarray, n_values: int) -> None:
        self.n_var, self.n_values = X.shape[-1], n_values
        self.n_designs, self.batched = X.size // self.n_var, X.ndim > 1
        self.n_operations = self.n_whole = 0  # all, and those on whole arrays
        self.elements = 0  # the numbers that they read and write

    def count(self, result: Any, operands: Sequence[Any]) -> None:
        """Note an operation. Raises `TooSlow` if there is no point in going on."""
        arrays = [one for one in (result, *operands) if getattr(one, "ndim", 0)]
        self.n_operations += 1
        self.elements += sum(array.size for array in arrays)
        self.n_whole += any(self.n_designs in one.shape or not self.batched for one in arrays)
        if self.n_operations % PATIENCE == 0 and not self.pays:
            raise TooSlow

    @property
    def pays(self) -> bool:
        """Whether, for one design, recording the operations takes less time than probes would."""
        free, sharing = (
            (FREE_BATCHED * max(self.n_values, 2), BATCH) if self.batched else (FREE_ALONE, 1)
        )
        operations = (self.n_operations - self.n_whole) / self.n_designs
        if self.n_whole > free:
            operations += self.n_whole / sharing
        probe = PROBE + PLAIN * operations + ELEMENT * self.elements / self.n_designs
        return RECORDED * (1 + self.n_values) * operations <= self.n_var * probe
