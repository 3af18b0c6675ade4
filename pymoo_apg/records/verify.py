"""Checks that recorded values come from the current model, by evaluating a few designs again."""

from __future__ import annotations

from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.spatial import cKDTree

from pymoo_apg.descent.space import Array, Space
from pymoo_apg.records.records import GAPS, Records
from pymoo_apg.records.replicates import Means
from pymoo_apg.records.rounding import ROWS_LOOKED_AT, SAME_VALUE, half_units
from pymoo_apg.search.diagnosis import JITTER

EXACT = 1e-13  # relative error of a value that a spreadsheet has saved with all its digits
BULK = (5, 95)  # a value's scale is the range between these percentiles, which ignores outliers
# Rounding of a design may explain an error of at most 3% of a value's scale. The cap is needed
# because designs with very few digits are more often exact, as on a grid, than rounded.
MOST_BY_ROUNDING = 0.03
# Noise is bounded by 5 times the RMS difference of the 20 closest pairs in the last 1,000 rows.
LATEST, PAIRS, DEVIATIONS = 1_000, 20, 5
# By chance, one, two or three repeats may understate the noise. By Student's t-distribution, they
# understate it by these factors only once in 500 checks.
LUCKY_REPEATS = (300, 25, 10)
LUCKY_REPEAT = LUCKY_REPEATS[0]
SELDOM = 0.1  # if a larger share of the rows has failed, a whole check may fail by chance
MOST_PAID_TWICE = 2  # designs of a journal that the check usually evaluates again, at most
MOST_REPEATS = 5  # of one design, for a model whose rounded output can hide its noise
MIRRORED = 0.2  # a value has the wrong sign if negating it cuts its error to at most this share


class Check:
    """Compares recorded values with fresh evaluations of the same designs.

    Evaluate the `waiting` rows and pass their values to `take` until none wait, then call `fault`.
    A design that is off by more than its rounding is repeated, to tell noise from a changed model.

    Parameters
    ----------
    rounds : lists of rows to evaluate. The next list is used only if the values so far agree.
    slack : differences up to this share of a value's scale are ignored.
    means : the averaged replicates that `records` came from, if there are any.
    """

    def __init__(
        self,
        records: Records,
        space: Space,
        rounds: list[list[int]],
        slack: float = 0.0,
        means: Means | None = None,
    ) -> None:
        self.records, self.space, self.slack, self.means = records, space, slack, means
        self.waiting, *self.rounds = rounds or [[]]
        self.rows: list[int] = []
        self.fresh = records.Y[:0]
        self.scale = np.array([_scale(column) for column in records.Y.T])
        self._roundings: dict[int, Array] = {}  # by row, since counting digits is slow

    @classmethod
    def of_results(cls, means: Means, space: Space) -> Check:
        """Check earlier results at the ends and middle of their front, where errors harm most.

        For each variable with filled-in gaps, one such row must show that it has no effect.
        """
        records = means.records
        if len(front := records.front(space, space.n_obj + 1)) < 2:
            front = records.best_first(space)[:2]
        rows = front.tolist()
        if (gaps := records.notes.get(GAPS)) is not None:
            order = records.best_first(space)
            for empty in (gaps & records.worked[:, None]).T:
                rows += [] if empty[rows].any() else order[empty[order]][:1].tolist()
        return cls(records, space, [_latest_first(rows)], means=means)

    @classmethod
    def of_journal(cls, records: Records, space: Space, rounds: int, sloped: int | None) -> Check:
        """Check a row of the closest pair, and the first row or `sloped`, which has a Jacobian."""
        valued = records.worked if records.worked.any() else np.isfinite(records.Y).any(axis=1)
        rows = np.flatnonzero(valued) if valued.any() else np.arange(len(records))[-1:]
        latest = _closest_pairs(records, space)[0][:1, 1].tolist() or rows[-1:].tolist()
        chosen = _latest_first([*latest, *rows[:1].tolist()])[:rounds]
        if sloped is not None:
            chosen = _latest_first([sloped, *latest][:rounds])
        return cls(records, space, [[row] for row in chosen], JITTER)

    def take(self, Y: Array) -> None:
        """Take the fresh values of the first `len(Y)` waiting rows."""
        self.rows, self.waiting = self.rows + self.waiting[: len(Y)], self.waiting[len(Y) :]
        self.fresh = np.vstack([self.fresh, Y])
        if not self.waiting:
            self.waiting = self._next_rows()

    def take_on_trust(self) -> None:
        """Take the recorded values for fresh ones. The check then only measures their rounding."""
        while self.waiting:
            self.take(self.records.Y[self.waiting])

    def _next_rows(self) -> list[int]:
        if self._n_repeats:
            return self.rows[-1:] if self._undecided() else []
        excess = (self._gaps() - self.rounding()) / np.where(self.scale > 0, self.scale, 1.0)
        if (excess := np.nan_to_num(excess).max(axis=1)).max() > 0:
            return [] if self._systematic() else [self.rows[excess.argmax()]]
        if self.means is not None and self.means.scatter_beyond(0.0) and not self.noisy:
            return self.rows[:1]  # the replicates differ, perhaps because their designs are rounded
        return self.rounds.pop(0) if self.rounds else []

    @property
    def _n_repeats(self) -> int:
        return len(self.rows) - len(set(self.rows))

    def _undecided(self) -> bool:
        """Whether one more repeat might change the verdict."""
        if (wrong := self._wrong()).any():
            may_be_luck = (self._gaps() <= LUCKY_REPEAT * self._steps())[wrong].all()
            return bool(may_be_luck and self._n_repeats < MOST_REPEATS)
        # Unlike a journal, a table seldom has designs close enough to bound its noise.
        if self.means is None or self._n_repeats >= len(LUCKY_REPEATS):
            return False
        return bool((self._gaps() > self.rounding() + self._noise(LUCKY_REPEATS[-1])).any())

    @property
    def noisy(self) -> bool:
        """Whether the replicates among the records differ, and noise is the cause."""
        if self.means is None or not self.means.scatter_beyond(0.0):
            return False
        unrepeatable = bool((self._again() > JITTER * self.scale).any())
        return unrepeatable or self.means.scatter_beyond(self.rounding().max(axis=0))

    @property
    def exact(self) -> bool:
        """Whether the recorded values are precise enough for finite differences."""
        recorded = self.records.Y[self.rows]
        same = np.allclose(self.fresh, recorded, rtol=EXACT, atol=0, equal_nan=True)
        return bool(self.rows and same)

    def fault(self, names: list[str]) -> str | None:
        """A message that shows the model has changed, or None. `names` label the values."""
        recorded, gaps = self.records.Y[self.rows], self._gaps()
        flipped = self.flipped()
        wrong = (gaps > self.rounding()) & flipped if flipped.any() else self._wrong()
        if self.rows and not np.isfinite(gaps).any():
            by_chance = np.mean(~self.records.worked) > SELDOM and np.isfinite(recorded).any()
            wrong = (np.isfinite(recorded) != np.isfinite(self.fresh)) & (not by_chance)
        if not wrong.any():
            return None
        row, j = np.argwhere(wrong)[0]
        text = (
            f"a design with {names[j]} = {recorded[row, j]:.9g} now gives {self.fresh[row, j]:.9g}"
        )
        if flipped.any():
            text += (
                ", which is the opposite sign. pymoo minimises every objective and wants G ≤ 0, so "
                f"negate {' and '.join(np.array(names)[flipped])} in the table"
            )
        return text

    def discredited(self) -> Array:
        """A mask of the records that cannot be trusted after a `fault`.

        That is all of them, unless only rows with a variable that was filled in are wrong.
        """
        everything = np.ones(len(self.records), dtype=bool)
        if (gaps := self.records.notes.get(GAPS)) is None or self.flipped().any():
            return everything
        filled = np.asarray(gaps.any(axis=1))
        others = ~filled[self.rows] & np.isfinite(self.fresh).all(axis=1)
        return filled if others.any() and not self._wrong()[others].any() else everything

    def flipped(self) -> Array:
        """A mask of the values recorded with the opposite sign, as if they were maximised."""
        recorded, gaps, rounding = self.records.Y[self.rows], self._gaps(), self.rounding()
        mirrored = ~(np.abs(self.fresh + recorded) > MIRRORED * gaps + rounding).any(axis=0)
        # Noise around 0 also flips the sign, and a single design cannot tell the two apart.
        clear = gaps > rounding + DEVIATIONS * self._again() + self.scale * MIRRORED
        return np.asarray(
            mirrored & (clear if len(set(self.rows)) > 1 else self._wrong()).any(axis=0)
        )

    def rounding(self) -> Array:
        """For each fresh value, the error that rounding of the recorded row can explain."""
        for row in set(self.rows) - self._roundings.keys():
            self._roundings[row] = self._rounding_of(row)
        return np.reshape([self._roundings[row] for row in self.rows], self.fresh.shape)

    def _rounding_of(self, row: int) -> Array:
        X, Y, space = self.records.X, self.records.Y, self.space
        # A constraint's scale is at least 1, since it may be 0 in every row of a table.
        reach = np.maximum(self.scale, np.arange(space.n_values) >= space.n_obj)
        rounded = space.movable & (space.lower < X[row]) & (X[row] < space.upper)
        moved = (half_units(X, row) / space.unit)[rounded].sum()
        # Assume that a value changes at most like the square root of the change in the design.
        by_design = min(np.sqrt(moved), MOST_BY_ROUNDING) if moved > EXACT else 0.0
        by_value = half_units(Y, row) + SAME_VALUE * np.abs(np.nan_to_num(Y[row]))
        return np.asarray(by_value + by_design * reach + self.slack * self.scale)

    @cached_property
    def _neighbours(self) -> tuple[Array, Array]:
        return _closest_pairs(self.records, self.space)

    def _gaps(self) -> Array:
        return np.asarray(np.abs(self.fresh - self.records.Y[self.rows]))

    def _wrong(self) -> Array:
        luck = LUCKY_REPEATS[np.clip(self._n_repeats, 1, len(LUCKY_REPEATS)) - 1]
        return np.asarray(self._gaps() > self.rounding() + self._noise(luck))

    def _steps(self) -> Array:
        """For each fresh value, one unit of its last digit, in case the model rounds it."""
        table = np.vstack([self.fresh, self.records.Y[-ROWS_LOOKED_AT:]])
        units = [2 * half_units(table, row) for row in range(len(self.fresh))]
        return np.reshape(units, self.fresh.shape)

    def _again(self) -> Array:
        """For each value, how much the fresh repeats of one design differ."""
        if not self.rows:
            return np.zeros(self.space.n_values)
        repeats = self.fresh[np.equal(self.rows, self.rows[-1])]
        return np.nan_to_num(np.fmax.reduce(repeats) - np.fmin.reduce(repeats))

    def _systematic(self) -> bool:
        """Whether the errors show a pattern that noise would not, so that no repeat is needed.

        The pattern is a design with no error, or two designs with equal errors or recorded values.
        It counts only if the match is `LUCKY_REPEAT` times closer than the largest error.
        """
        recorded, rounding, steps = self.records.Y[self.rows], self.rounding(), self._steps()
        errors = self.fresh - recorded

        def telling(closeness: Array) -> bool:
            return bool((np.abs(errors) > LUCKY_REPEAT * closeness).any())

        return any(telling(steps[i]) for i in np.flatnonzero((errors == 0).all(axis=1))) or any(
            (np.abs(table[i] - table[k]) <= rounding[i] + rounding[k]).all()
            and telling(np.abs(table[i] - table[k]) + steps[i] + steps[k])
            for table in (errors, recorded)
            for i, k in combinations(range(len(errors)), 2)
        )

    def _noise(self, luck: float) -> Array:
        """For each fresh value, the error that noise can explain: at most `luck` × the repeats'."""
        pairs, distance = self._neighbours
        apart = np.abs(self.records.Y[pairs[:, 0]] - self.records.Y[pairs[:, 1]])
        again = np.maximum(self._again(), self.means.scatter if self.means else 0.0)
        repeats = np.vstack([again, apart[distance == 0]]).max(axis=0)
        share = (repeats / np.where(self.scale > 0, self.scale, np.inf)).max()
        by_neighbours = np.sqrt((apart**2).mean(axis=0)) if len(apart) else np.inf
        by_repeats = luck * np.maximum(share * self.scale, repeats)
        # Faint noise can change a rounded value's last digit. Coarse digits need noise to be seen.
        steps = self._steps()
        tipped = steps * ((steps <= MOST_BY_ROUNDING * self.scale) | (repeats > 0).any())
        return tipped + np.minimum(DEVIATIONS * np.maximum(by_neighbours, again), by_repeats)


def _latest_first(rows: list[int]) -> list[int]:
    """Reverse the order: a model with seeded noise would repeat it in the original order."""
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
