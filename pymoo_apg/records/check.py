"""Whether recorded values are those of the model at hand, judged by a few fresh evaluations."""

from __future__ import annotations

from itertools import combinations

import numpy as np
from scipy.spatial import cKDTree

from pymoo_apg.descent.space import Array, Space
from pymoo_apg.records.records import Records
from pymoo_apg.records.rounding import SAME_VALUE, half_units
from pymoo_apg.search.diagnosis import JITTER

EXACT = 1e-13  # of a value's size: what is left of all its digits after a spreadsheet
BULK = (5, 95)  # percentiles: the range between them is a value's scale, whatever its outliers
# Of that scale, the most that the rounding of a design may explain. Designs with very few digits
# are more often exact, as on a grid, than rounded.
MOST_BY_ROUNDING = 0.03
# Noise is at most what close designs differ by. The closest pairs among the latest rows show that.
LATEST, PAIRS, DEVIATIONS = 1_000, 20, 5
# One repeat may show far less than the noise by chance, but so much less only once in 500 times.
LUCKY_REPEAT = 300
SELDOM = 0.1  # of the rows: a model that fails more often may fail its whole check by chance
MOST_PAID_TWICE = 2  # of a journal's designs


class Check:
    """Evaluate the `waiting` rows and `take` their values until none wait; then see the `fault`.

    A value that differs by more than its rounding is evaluated once more, to tell noise from a
    change of the model.

    Parameters
    ----------
    rounds : the rows to evaluate, round after round while they agree.
    slack : the share of a value's scale that is no change.
    most : the evaluations that it may take.
    """

    def __init__(
        self, records: Records, space: Space, rounds: list[list[int]], slack: float, most: float
    ) -> None:
        self.records, self.space, self.slack, self.most = records, space, slack, most
        self.waiting, *self.rounds = rounds
        self.rows: list[int] = []
        self.fresh = records.Y[:0]
        self.scale = np.array([_scale(column) for column in records.Y.T])

    @classmethod
    def of_results(cls, records: Records, space: Space) -> Check:
        """The ends of their front and its middle, since wrong values would do most harm there."""
        if len(rows := records.front(space, space.n_obj + 1)) < 2:
            rows = records.best_first(space)[:2]
        return cls(records, space, [_latest_first(rows.tolist())], slack=0.0, most=np.inf)

    @classmethod
    def of_journal(cls, records: Records, space: Space, rounds: int) -> Check:
        """A design where the noise is best known, and the first. A mistake here stops the run."""
        valued = records.worked if records.worked.any() else np.isfinite(records.Y).any(axis=1)
        rows = np.flatnonzero(valued) if valued.any() else np.array([len(records) - 1])
        crowded = _closest_pairs(records, space)[0][:1, 1].tolist()
        chosen = _latest_first([*(crowded or [int(rows[-1])]), int(rows[0])])[:rounds]
        return cls(records, space, [[row] for row in chosen], JITTER, MOST_PAID_TWICE)

    def take(self, Y: Array) -> None:
        """The fresh values of the first rows that wait."""
        self.rows, self.waiting = self.rows + self.waiting[: len(Y)], self.waiting[len(Y) :]
        self.fresh = np.vstack([self.fresh, Y])
        if self.waiting or len(self.rows) >= self.most or len(set(self.rows)) < len(self.rows):
            return
        excess = (self._gaps() - self.rounding()) / np.where(self.scale > 0, self.scale, 1.0)
        if (excess := np.nan_to_num(excess).max(axis=1)).max() > 0:
            self.waiting = [] if self._systematic() else [self.rows[excess.argmax()]]
        elif self.rounds:
            self.waiting = self.rounds.pop(0)

    @property
    def exact(self) -> bool:
        """Whether the recorded values are good enough for differences."""
        recorded = self.records.Y[self.rows]
        return bool(np.allclose(self.fresh, recorded, rtol=EXACT, atol=0, equal_nan=True))

    def fault(self, names: list[str]) -> str | None:
        """The evidence of another model, with the `names` of the values; None if there is none."""
        recorded, gaps = self.records.Y[self.rows], self._gaps()
        wrong = gaps > self.rounding() + self._noise()
        if not np.isfinite(gaps).any():
            by_chance = np.mean(~self.records.worked) > SELDOM and np.isfinite(recorded).any()
            wrong = (np.isfinite(recorded) != np.isfinite(self.fresh)) & (not by_chance)
        if not wrong.any():
            return None
        row, j = np.argwhere(wrong)[0]
        return (
            f"a design with {names[j]} = {recorded[row, j]:.9g} now gives {self.fresh[row, j]:.9g}"
        )

    def rounding(self) -> Array:
        """For each fresh value, how far the digits of its row allow the recorded one to be off."""
        (X, Y), space, allowed = (self.records.X, self.records.Y), self.space, []
        # A table may hold only designs at which a constraint is 0, and so not show its scale.
        reach = np.maximum(self.scale, np.arange(space.n_values) >= space.n_obj)
        for row in self.rows:
            rounded = space.movable & (space.lower < X[row]) & (X[row] < space.upper)
            moved = (half_units(X, row) / space.unit)[rounded].sum()
            # A root is the steepest that smooth models commonly are.
            by_design = min(np.sqrt(moved), MOST_BY_ROUNDING) if moved > EXACT else 0.0
            by_value = half_units(Y, row) + SAME_VALUE * np.abs(np.nan_to_num(Y[row]))
            allowed.append(by_value + by_design * reach + self.slack * self.scale)
        return np.reshape(allowed, self.fresh.shape)

    def _gaps(self) -> Array:
        return np.asarray(np.abs(self.fresh - self.records.Y[self.rows]))

    def _systematic(self) -> bool:
        """Whether there is a coincidence that noise would not leave, which saves the repeat.

        That is a design which is not off at all, or two with the same errors or recorded values.
        """
        recorded, rounding = self.records.Y[self.rows], self.rounding()
        errors = self.fresh - recorded
        return (errors == 0).all(axis=1).any() or any(
            (np.abs(table[i] - table[k]) <= rounding[i] + rounding[k]).all()
            for table in (errors, recorded)
            for i, k in combinations(range(len(errors)), 2)
        )

    def _noise(self) -> Array:
        """For each value, the difference that noise can explain. It is 0 if no repeat shows any."""
        pairs, distance = _closest_pairs(self.records, self.space)
        apart = np.abs(self.records.Y[pairs[:, 0]] - self.records.Y[pairs[:, 1]])
        again = np.zeros(self.space.n_values)
        if self.rows.count(self.rows[-1]) > 1:
            again = np.nan_to_num(
                np.abs(self.fresh[-1] - self.fresh[self.rows.index(self.rows[-1])])
            )
        repeats = np.vstack([again, apart[distance == 0]]).max(axis=0)
        share = (repeats / np.where(self.scale > 0, self.scale, np.inf)).max()
        by_neighbours = np.sqrt((apart**2).mean(axis=0)) if len(apart) else np.inf
        by_repeats = LUCKY_REPEAT * np.maximum(share * self.scale, repeats)
        return np.asarray(np.minimum(DEVIATIONS * np.maximum(by_neighbours, again), by_repeats))


def _latest_first(rows: list[int]) -> list[int]:
    """A model that seeds its noise would hide it, if it got the same design first again."""
    return sorted(set(rows), reverse=True)


def _scale(column: Array) -> float:
    finite = column[np.isfinite(column)]
    return float(np.ptp(np.percentile(finite, BULK))) if len(finite) else 0.0


def _closest_pairs(records: Records, space: Space) -> tuple[Array, Array]:
    """Pairs of rows that worked, the closest first, and their distances."""
    if len(rows := np.flatnonzero(records.worked)[-LATEST:]) < 2:
        return np.empty((0, 2), dtype=int), np.empty(0)
    U = records.X[rows] / space.unit
    distance, both = cKDTree(U).query(U, k=2)
    pairs, first = np.unique(np.sort(both, axis=1), axis=0, return_index=True)
    order = np.argsort(distance[first, 1], kind="stable")[:PAIRS]
    return rows[pairs[order]], distance[first[order], 1]
