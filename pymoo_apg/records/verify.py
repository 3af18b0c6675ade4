"""Whether recorded values are those of the model at hand, judged by a few fresh evaluations."""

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

EXACT = 1e-13  # of a value's size: what is left of all its digits after a spreadsheet
BULK = (5, 95)  # percentiles: the range between them is a value's scale, whatever its outliers
# Of that scale, the most that the rounding of a design may explain. Designs with very few digits
# are more often exact, as on a grid, than rounded.
MOST_BY_ROUNDING = 0.03
# Noise is at most what close designs differ by. The closest pairs among the latest rows show that.
LATEST, PAIRS, DEVIATIONS = 1_000, 20, 5
# One, two or three repeats may show far less than the noise by chance. But it is so many times less
# only once in 500 checks, by Student's distribution.
LUCKY_REPEATS = (300, 25, 10)
LUCKY_REPEAT = LUCKY_REPEATS[0]
SELDOM = 0.1  # of the rows: a model that fails more often may fail its whole check by chance
MOST_PAID_TWICE = 2  # of a journal's designs, as a rule
MOST_REPEATS = 5  # where the model rounds its values, so that noise may leave a repeat unchanged
MIRRORED = 0.2  # a value has the opposite sign if negating it leaves this share of its error


class Check:
    """Evaluate the `waiting` rows and `take` their values until none wait; then see the `fault`.

    A value that differs by more than its rounding is evaluated again, to tell noise from a change
    of the model.

    Parameters
    ----------
    rounds : the rows to evaluate, round after round while they agree.
    slack : the share of a value's scale that is no change.
    means : what the `records` are, if their replicates have been averaged.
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
        """The ends of their front and its middle, since wrong values would do most harm there.

        For each variable that has been filled in, one such row must show that it has no effect.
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
        """A design where the noise is best known, and the first or one that has a Jacobian."""
        valued = records.worked if records.worked.any() else np.isfinite(records.Y).any(axis=1)
        rows = np.flatnonzero(valued) if valued.any() else np.arange(len(records))[-1:]
        latest = _closest_pairs(records, space)[0][:1, 1].tolist() or rows[-1:].tolist()
        chosen = _latest_first([*latest, *rows[:1].tolist()])[:rounds]
        if sloped is not None:
            chosen = _latest_first([sloped, *latest][:rounds])
        return cls(records, space, [[row] for row in chosen], JITTER)

    def take(self, Y: Array) -> None:
        """The fresh values of the first rows that wait."""
        self.rows, self.waiting = self.rows + self.waiting[: len(Y)], self.waiting[len(Y) :]
        self.fresh = np.vstack([self.fresh, Y])
        if not self.waiting:
            self.waiting = self._next_rows()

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
        # A table seldom has the close designs by which a journal bounds its noise.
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
        """Whether the recorded values are good enough for differences."""
        recorded = self.records.Y[self.rows]
        same = np.allclose(self.fresh, recorded, rtol=EXACT, atol=0, equal_nan=True)
        return bool(self.rows and same)

    def fault(self, names: list[str]) -> str | None:
        """The evidence of another model, with the `names` of the values; None if there is none."""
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
        """A mask of the records that a `fault` speaks against.

        That is all of them, unless only rows with a variable that was filled in are wrong.
        """
        everything = np.ones(len(self.records), dtype=bool)
        if (gaps := self.records.notes.get(GAPS)) is None or self.flipped().any():
            return everything
        filled = np.asarray(gaps.any(axis=1))
        others = ~filled[self.rows] & np.isfinite(self.fresh).all(axis=1)
        return filled if others.any() and not self._wrong()[others].any() else everything

    def flipped(self) -> Array:
        """A mask of the values that were recorded with the opposite sign, as for a maximum."""
        recorded, gaps, rounding = self.records.Y[self.rows], self._gaps(), self.rounding()
        mirrored = ~(np.abs(self.fresh + recorded) > MIRRORED * gaps + rounding).any(axis=0)
        # Noise around 0 changes the sign too. In a single design that cannot be told.
        clear = gaps > rounding + DEVIATIONS * self._again() + self.scale * MIRRORED
        return np.asarray(
            mirrored & (clear if len(set(self.rows)) > 1 else self._wrong()).any(axis=0)
        )

    def rounding(self) -> Array:
        """For each fresh value, how far the digits of its row allow the recorded one to be off."""
        for row in set(self.rows) - self._roundings.keys():
            self._roundings[row] = self._rounding_of(row)
        return np.reshape([self._roundings[row] for row in self.rows], self.fresh.shape)

    def _rounding_of(self, row: int) -> Array:
        X, Y, space = self.records.X, self.records.Y, self.space
        # A table may hold only designs at which a constraint is 0, and so not show its scale.
        reach = np.maximum(self.scale, np.arange(space.n_values) >= space.n_obj)
        rounded = space.movable & (space.lower < X[row]) & (X[row] < space.upper)
        moved = (half_units(X, row) / space.unit)[rounded].sum()
        # A root is the steepest that smooth models commonly are.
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
        """For each fresh value, a unit of its last digit: the model may round what it gives."""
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
        """Whether there is a coincidence that noise would not leave, which saves the repeat.

        That is a design which is not off at all, or two with the same errors or recorded values.
        It counts only if it holds far more closely than the values are off.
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
        """For each fresh value, the difference that noise can explain, if repeats had such luck."""
        pairs, distance = self._neighbours
        apart = np.abs(self.records.Y[pairs[:, 0]] - self.records.Y[pairs[:, 1]])
        again = np.maximum(self._again(), self.means.scatter if self.means else 0.0)
        repeats = np.vstack([again, apart[distance == 0]]).max(axis=0)
        share = (repeats / np.where(self.scale > 0, self.scale, np.inf)).max()
        by_neighbours = np.sqrt((apart**2).mean(axis=0)) if len(apart) else np.inf
        by_repeats = luck * np.maximum(share * self.scale, repeats)
        # The faintest noise can tip a rounded value over to the next. A coarse step needs proof.
        steps = self._steps()
        tipped = steps * ((steps <= MOST_BY_ROUNDING * self.scale) | (repeats > 0).any())
        return tipped + np.minimum(DEVIATIONS * np.maximum(by_neighbours, again), by_repeats)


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
