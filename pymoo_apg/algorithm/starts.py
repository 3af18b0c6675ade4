"""Where a run starts: drawn designs, those in `sampling`, and the rows of its journal."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from pymoo.core.algorithm import Algorithm

from pymoo_apg.algorithm.settings import OPERATORS, Method
from pymoo_apg.bridge.domain import draw_starts
from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.bridge.variables import read_encoding
from pymoo_apg.descent.space import Array, Space, row_keys, without_repeats
from pymoo_apg.loop.opening import Claims
from pymoo_apg.records.columns import Columns
from pymoo_apg.records.records import Records
from pymoo_apg.records.replay import Replay
from pymoo_apg.records.replicates import Means
from pymoo_apg.records.results import evaluated_members, read_results
from pymoo_apg.records.rounding import SAME_VALUE, near
from pymoo_apg.records.tables import is_table
from pymoo_apg.search.atlas import MOST_SPOTS
from pymoo_apg.trials import Results, Trials


def draw(algorithm: Algorithm, method: Method) -> tuple[Encoding, Array, int, Records]:
    """Returns the encoding, the starts, how many the user gave, and their known results."""
    problem, sampling, results, spare = algorithm.problem, algorithm.sampling, None, None
    operators = [getattr(algorithm, name) for name in (*OPERATORS, "repair")]
    if is_table(sampling):
        sampling, results, spare = read_results(
            sampling, problem, read_encoding(problem, operators)
        )
    encoding, starts, n_given = draw_starts(
        problem,
        sampling,
        algorithm.pop_size,
        algorithm.random_state,
        operators=operators,
        distinct=method.spread,
        uniform=method.printed,
        algorithm=algorithm,
        encoded=results is not None,
    )
    if spare is not None and len(spare):  # they replace drawn starts, so the budget limits them
        starts = np.vstack(
            [starts[:n_given], encoding.valid(spare), starts[n_given + len(spare) :]]
        )
        starts = without_repeats(starts) if method.spread else starts
    if results is None:
        evaluator = algorithm.evaluator
        reused = sampling if getattr(evaluator, "skip_already_evaluated", False) else None
        terms = evaluator.evaluate_values_of, problem.replace_nan_values_by
        results = Records.of(*evaluated_members(reused, encoding, encoding.space(problem), *terms))
    return encoding, starts, n_given, results


class Starts:
    """The starts `X`, of which the first `n_given` were given rather than drawn.

    `repair` applies the user's repairs, or is None. With `spread`, duplicate starts are dropped.
    Without it, each start keeps its row.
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
        if repair and spread:
            self._put_first(drawn[:0])

    def claims(self, results: Records, whole: bool) -> Claims | None:
        """The values given in `sampling`, except for designs that a repair has changed."""
        if not (self.spread and len(results)):
            return None
        row_of = {key: row for row, key in enumerate(row_keys(self._drawn))}
        X = self._mended[[row_of[key] for key in row_keys(self._valid(results.X))]]
        if not (means := self._unmoved(X, results)).records.worked.any():
            return None
        return Claims(means, self.space, Columns.of(self.encoding, self.space).values, whole)

    def go_on_from(self, earlier: Records, replay: Replay, trials: Trials) -> bool:
        """Put the checked rows of a journal into the `trials`, and start from them.

        Only rows that the current bounds and repairs allow count. Returns whether they show noise.
        """
        place, X, count = replay.place, self._allowed(earlier.X), len(self.X)
        same = (np.abs(X - earlier.X) <= SAME_VALUE * self.space.unit).all(axis=1)
        X[same] = self._valid(earlier.X[same])  # repairing again may change the last digits
        means = self._unmoved(X, earlier)
        X, rows = means.X, means.records
        outputs = [rows.outputs_of(row, place.examples) for row in range(len(X))]
        trials.learn(X, Results(rows.Y, outputs), "earlier" if place.exact else "inexact")
        if place.exact:
            best = rows.best_first(self.space)[:MOST_SPOTS]
            for x, J in replay.jacobians_at_start(X[best], rows.Y[best]):
                trials.note_jacobian(x, J)
        if self.spread:
            self._put_first(X)
        else:  # keep the number of descents, but start them from the best rows
            self._put_first(X[rows.best_first(self.space)])
            self.X, self.n_given = self.X[:count], min(self.n_given, count)
        return means.scatter_beyond(place.rounding)

    def finish_first(self, pending: Array) -> None:
        """Put the `pending` designs of a journal before all others that have no values yet."""
        count = len(self.X)
        self._put_first(self._allowed(pending))
        if not self.spread:
            self.X, self.n_given = self.X[:count], min(self.n_given, count)

    def _put_first(self, X: Array) -> None:
        """Put `X` before the other starts, count them as given, and drop duplicates."""
        given = without_repeats(np.vstack([X, self.X[: self.n_given]]))
        self.X = without_repeats(np.vstack([given, self.X[self.n_given :]]))
        self.n_given = len(given)

    def _valid(self, X: Array) -> Array:
        return self.encoding.valid(self.space.clip(X))

    def _allowed(self, X: Array) -> Array:
        return self._valid(self.repair(self._valid(X)) if self.repair else X)

    def _unmoved(self, X: Array, records: Records) -> Means:
        """The records whose designs still match `X`, with the replicates of each averaged."""
        rows = np.flatnonzero(near(records.X, X, self.space))
        return Means.of(X[rows], records[rows])
