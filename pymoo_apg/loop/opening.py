"""The opening of a run: all that happens until its starts have values that the search can use."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymoo_apg.descent.space import Array, Request, Space, row_keys, without_repeats
from pymoo_apg.policy import LARGEST_SHARE
from pymoo_apg.records.replicates import Means
from pymoo_apg.records.verify import Check
from pymoo_apg.search.protocol import Search
from pymoo_apg.trials import Outputs, Results, Trials

# While all starts have failed, each further batch adds this share to them, and at least so many.
MORE_STARTS_SHARE, FEWEST_MORE_STARTS = 0.25, 10


class NoStart(Exception):
    """No start has given values. Its argument is their number."""


class Claims:
    """The values that came in `sampling`. They count once a few have been evaluated afresh.

    The designs of the `means` are those of the starts, and `names` are those of the values.
    Individuals are `whole`: they must have each of the problem's outputs, which a table need not.
    """

    def __init__(self, means: Means, space: Space, names: list[str], whole: bool) -> None:
        self.means, self.names, self.whole = means, names, whole
        self.X, self.records = means.X, means.records
        self.check = Check.of_results(means, space)
        self.examples: Outputs = {}  # of the problem's other outputs

    def objection(self) -> str | None:
        """Why they do not count, after the check."""
        if fault := self.check.fault(self.names):
            where = "" if self.check.discredited().all() else " where a variable was empty"
            return f"are not those of this model{where}: {fault}"
        lacking = self.examples.keys() - {"X"} - self.records.outputs.keys()
        return f"lack the output {min(lacking)!r}" if lacking and self.whole else None


class Opening:
    """The `starts`, of which the first `n_given` were not drawn at random.

    Before the search is asked, the `claims` are checked, or else the `pilot` is evaluated to see
    how long that takes. If the starts change, `new_search` makes a search from the new ones.
    Starts that are to `spread` over the front may be replaced; independent ones may not.
    """

    def __init__(
        self,
        starts: Array,
        n_given: int,
        trials: Trials,
        space: Space,
        new_search: Callable[[Array, int], Search],
        spread: bool,
        rng: np.random.Generator,
    ) -> None:
        self.starts, self.n_given, self.trials, self.space = starts, n_given, trials, space
        self.new_search, self.spread, self.rng = new_search, spread, rng
        self.claims: Claims | None = None
        self.pilot = starts[:0]
        self.asked = False  # the request under way is its own, and not the search's
        self.doubted = starts[:0]  # the designs whose claims have proved wrong, the best first
        self.rounding: Array | float = 0.0  # by which known values may differ from fresh ones
        self.noisy = False  # replicates of a design have differed
        self.n_vain = 0  # starts that have failed, for as long as none has worked

    def request(self) -> Request | None:
        """What must be evaluated before the search is asked, if anything."""
        claims = self.claims
        X = claims.X[claims.check.waiting] if claims else self.trials.unknown(self.pilot)
        self.asked = len(X) > 0
        return Request(X, afresh=claims is not None) if self.asked else None

    def take(self, ids: list[int], last: bool) -> None:
        """Take the results of its own request. If they are the `last`, some may be missing."""
        asked, self.asked = self.asked, False
        if not asked or (claims := self.claims) is None:
            return
        claims.check.take(self.trials.values(ids))
        for id in ids:
            claims.examples = (self.trials[id].outputs or {}) | claims.examples
        if last or not claims.check.waiting:
            self.claims = None
            if (objection := claims.objection()) is None:
                self._trust(claims, np.arange(len(claims.X)))
            elif not claims.check.waiting:  # else the budget has ended before noise is ruled out
                if len(sound := np.flatnonzero(~claims.check.discredited())):
                    self._trust(claims, sound)
                self._doubt(claims, objection)

    def put_best_first(self, left: float) -> Search | None:
        """If claims have proved wrong, a search that begins with their designs, the best first.

        If they do not all fit into the evaluations that are `left`, it takes only the best.
        """
        if not len(best := self.doubted):
            return None
        given, doubted, self.doubted = self.starts[: self.n_given], set(row_keys(best)), best[:0]
        if len(best) > left:
            best = best[: int(LARGEST_SHARE * left)]
        others = self.trials.unknown(given[[key not in doubted for key in row_keys(given)]])
        given = np.vstack([self.trials.known(given)[0], best, others])
        return self.search_from(np.vstack([given, self.starts[self.n_given :]]), len(given))

    def put_known_first(self) -> int:
        """Make a given start of every evaluated design, and return how many there are."""
        trials = self.trials
        known = without_repeats(trials.designs(trials.latest()))
        given, drawn = map(trials.unknown, np.split(self.starts, [self.n_given]))
        self.starts, self.n_given = np.vstack([known, given, drawn]), len(known) + len(given)
        return len(known)

    def trust_claims(self) -> None:
        """Take the values in `sampling` without a check."""
        if claims := self.claims:
            claims.check.take_on_trust()
            self.claims = None
            self._trust(claims, np.arange(len(claims.X)))

    def draw_more(self, X: Array, last: bool) -> Search:
        """All the starts `X` have failed. Returns a search from those and some new ones."""
        count = max(int(MORE_STARTS_SHARE * len(X)), FEWEST_MORE_STARTS)
        drawn = self.space.draw(X[np.arange(count) % len(X)], self.rng)
        tried = without_repeats(X)
        starts = without_repeats(np.vstack([tried, self.starts, drawn]))
        if last or not self.spread or len(starts) == len(tried):
            raise NoStart(len(X))
        self.n_vain = len(tried)
        return self.search_from(starts, min(len(tried) + count, len(starts)))

    def leads_somewhere(self, Y: Array) -> bool:
        """Where the objectives are missing, the search can still follow a broken constraint."""
        guided = self.spread and (self.space.excess(Y).sum(axis=1) > 0).any()
        return bool(guided or np.isfinite(Y).all(axis=1).any())

    def require_a_start(self) -> None:
        if not self.leads_somewhere(Y := self.trials.known(self.starts)[1]):
            raise NoStart(len(Y))

    def search_from(self, starts: Array, n_given: int) -> Search:
        self.starts, self.n_given = starts, n_given
        return self.new_search(starts, n_given)

    def _trust(self, claims: Claims, sound: Array) -> None:
        """Put the `sound` rows of the claims into the record."""
        keys, records, check = row_keys(claims.X), claims.records, claims.check
        rows = [row for row in sound.tolist() if not self.trials.find(keys[row])]
        examples = claims.examples
        if claims.whole:  # also what an evaluator of the user's has put on them
            examples = {key: column[0] for key, column in records.outputs.items()} | examples
        outputs = [records.outputs_of(row, examples) for row in rows]
        self.trials.learn(claims.X[rows], Results(records.Y[rows], outputs), "sampling")
        self.rounding = np.maximum(self.rounding, check.rounding().max(axis=0))
        if check.noisy:  # then a fresh value is only one more reading
            self.noisy, checked = True, np.array(check.rows)
            for row in np.intersect1d(checked, sound).tolist():
                old = np.tile(records.Y[row], (claims.means.counts[row], 1))
                readings = np.vstack([old, check.fresh[checked == row]])
                mean = readings[np.isfinite(readings).all(axis=1)].mean(axis=0, keepdims=True)
                X = claims.X[[row]]
                self.trials.learn(X, Results(mean, self.trials.outputs(X)), "inexact")

    def _doubt(self, claims: Claims, objection: str) -> None:
        warnings.warn(
            f"The values in sampling {objection}. They are not used, and the best of their designs "
            "are evaluated first. Give the designs alone to have them all evaluated.",
            stacklevel=2,
        )
        Y = np.where(claims.check.flipped(), -claims.records.Y, claims.records.Y)
        best = replace(claims.records, Y=Y).best_first(self.space)
        self.doubted = self.trials.unknown(claims.X[best])
