"""Where a run starts: drawn designs, those in `sampling`, and the rows of its journal."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pymoo_apg.algorithm.known import Claims, Known
from pymoo_apg.bridge.domain import without_repeats
from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.bridge.exchange import Outputs
from pymoo_apg.descent.space import Array, Space, row_keys
from pymoo_apg.records.columns import Columns
from pymoo_apg.records.records import Records
from pymoo_apg.records.replay import Place
from pymoo_apg.records.replicates import Means
from pymoo_apg.records.rounding import SAME_VALUE, near


class Starts:
    """The designs `X`, of which the first `n_given` were not drawn, and what is `known` of them.

    `repair` passes designs through the repairs; it is None if there are none. Starts that are to
    `spread` over the front are all different, and independent ones keep their rows.
    """

    def __init__(
        self,
        drawn: Array,
        n_given: int,
        encoding: Encoding,
        space: Space,
        repair: Callable[[Array], Array] | None,
        spread: bool,
    ) -> None:
        self.encoding, self.space, self.repair, self.spread = encoding, space, repair, spread
        self._drawn, self._mended = drawn, self._allowed(drawn)
        self.X, self.n_given = self._mended, n_given
        self.known = Known(drawn[:0], np.empty((0, space.n_values)))
        self.outputs: tuple[Array, list[Outputs]] = drawn[:0], []  # of the journal's designs
        if repair and spread:
            self._put_first(drawn[:0])

    @property
    def n_unpaid(self) -> int:
        """The given designs that came without values."""
        return max(self.n_given - (len(self.known.claims.X) if self.known.claims else 0), 0)

    def claim(self, results: Records, whole: bool) -> None:
        """Take the values that came in `sampling`, unless a repair has changed their designs."""
        if not (self.spread and len(results)):
            return
        row_of = {key: row for row, key in enumerate(row_keys(self._drawn))}
        X = self._mended[[row_of[key] for key in row_keys(self._valid(results.X))]]
        if (means := self._unmoved(X, results)).records.worked.any():
            names = Columns.of(self.encoding, self.space).values
            self.known.claims = Claims(means, self.space, names, whole)

    def go_on_from(self, earlier: Records, place: Place) -> None:
        """Take the checked rows of a journal, as far as today's bounds and repairs allow them."""
        X, count = self._allowed(earlier.X), len(self.X)
        same = (np.abs(X - earlier.X) <= SAME_VALUE * self.space.unit).all(axis=1)
        X[same] = self._valid(earlier.X[same])  # a repair may round anew each time
        means = self._unmoved(X, earlier)
        X, rows = means.X, means.records
        self.known.add(X, rows.Y, place.rounding)
        self.known.noisy = means.scatter_beyond(place.rounding)
        self.outputs = X, [rows.outputs_of(row, place.examples) for row in range(len(X))]
        if self.spread:
            self._put_first(X)
        else:  # as many descents as there would have been, from the best rows
            self._put_first(X[rows.best_first(self.space)])
            self.X, self.n_given = self.X[:count], min(self.n_given, count)

    def _put_first(self, X: Array) -> None:
        """They count as given, and repeats are dropped."""
        given = without_repeats(np.vstack([X, self.X[: self.n_given]]))
        self.X = without_repeats(np.vstack([given, self.X[self.n_given :]]))
        self.n_given = len(given)

    def _valid(self, X: Array) -> Array:
        return self.encoding.valid(self.space.clip(X))

    def _allowed(self, X: Array) -> Array:
        return self._valid(self.repair(self._valid(X)) if self.repair else X)

    def _unmoved(self, X: Array, records: Records) -> Means:
        """The rows whose designs are still those of `X`, with the readings of each averaged."""
        rows = np.flatnonzero(near(records.X, X, self.space))
        return Means.of(X[rows], records[rows])


def with_spare(starts: Array, n_given: int, spare: Array, distinct: bool) -> Array:
    """The `spare` designs take the place of drawn `starts`, so the budget decides how many run."""
    joined = np.vstack([starts[:n_given], spare, starts[n_given + len(spare) :]])
    return without_repeats(joined) if distinct else joined
