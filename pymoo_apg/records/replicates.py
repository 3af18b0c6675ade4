"""Several readings of one design count as their mean, and show how noisy the model is."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymoo_apg.descent.scales import typical_spread
from pymoo_apg.descent.space import Array
from pymoo_apg.records.records import Records
from pymoo_apg.search.diagnosis import JITTER


class Means(NamedTuple):
    """Distinct designs `X`, each with the record of its mean and the count of its readings.

    `scatter` is the standard deviation of a reading, for each value; 0 if no design has two.
    """

    X: Array
    records: Records
    counts: Array
    scatter: Array

    @classmethod
    def of(cls, X: Array, records: Records) -> Means:
        """A failed reading counts only if the design has no other. Outputs are the first one's."""
        order = np.argsort(~records.worked, kind="stable")
        _, firsts, groups = np.unique(X[order], axis=0, return_index=True, return_inverse=True)
        firsts, worked = order[firsts], records.worked[order]
        groups, Y = groups.ravel()[worked], records.Y[firsts]
        # As differences from the first reading, so that equal readings keep every digit.
        offsets, shifts = records.Y[order[worked]] - Y[groups], np.zeros_like(Y)
        counts = np.bincount(groups, minlength=len(Y))
        np.add.at(shifts, groups, offsets / counts[groups, None])
        freedom = max(len(groups) - np.count_nonzero(counts), 1)
        scatter = np.sqrt(((offsets - shifts[groups]) ** 2).sum(axis=0) / freedom)
        rows = np.argsort(firsts)
        means = replace(records[firsts[rows]], Y=(Y + shifts)[rows])
        return cls(X[firsts[rows]], means, counts[rows], scatter)

    def scatter_beyond(self, rounding: Array | float) -> bool:
        """Whether the readings differ by more than that `rounding` of the rows can explain."""
        return bool((self.scatter > rounding + JITTER * typical_spread(self.records.Y)).any())
