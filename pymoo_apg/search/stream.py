"""Designs that nothing waits for: they go out when a worker is free, and return in any order."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pymoo_apg.descent.space import Answer, Array, first_rows, row_keys
from pymoo_apg.search.moves.move import Context, Move, Part
from pymoo_apg.search.moves.sketch import Sketch
from pymoo_apg.search.points import Points
from pymoo_apg.search.scheduler import Scheduler, Spending
from pymoo_apg.search.warp import Warp

DRAWS = 20  # tries to draw random designs that are new; few are left in a small discrete space


class Sent(NamedTuple):
    move: Move | None
    u: Array  # the design, in the coordinates of the `warp`
    warp: Warp


class Stream(Part):
    """Serves an open run from the moves that stream. The scheduler shares among all moves as ever.

    Designs come and go in the problem's own coordinates, for the warp may change while one is out.
    """

    def __init__(self, context: Context, scheduler: Scheduler, sketch: Sketch) -> None:
        super().__init__(context)
        self.scheduler, self.sketch = scheduler, sketch
        self._sent: dict[bytes, Sent] = {}

    def designs(self, count: int, pending: Array, new: Callable[[Array], Array]) -> Array:
        """Up to `count` designs that are `new`, which gives a mask. Random ones come last."""
        keys, warp, scheduler = row_keys(pending), self.archive.warp, self.scheduler
        self._sent = {key: self._sent[key] for key in keys if key in self._sent}
        away, found = self._inward(pending, warp.inward), pending[:0]
        self.archive.unseen(away)
        budget = scheduler.budget()
        moves = [move for move in scheduler.ranking(budget) if move.streams(budget)]
        for move in [*moves, *[None] * DRAWS]:
            if not (wanted := count - len(found)):
                break
            if move is None:
                U = self.space.draw(self.archive.starts.X[np.zeros(wanted, dtype=int)], self.rng)
            elif (task := move.propose(budget._replace(wanted=wanted, pending=away))) is None:
                continue
            else:
                U = np.asarray(task)
            rows = first_rows(np.vstack([found, X := warp.outward(U)]))[len(found) :] - len(found)
            if not len(rows := rows[new(X[rows])][:wanted]):
                continue
            for key, u in zip(row_keys(X[rows]), U[rows], strict=True):
                self._sent[key] = Sent(move, u, warp)
            scheduler.record({move: Spending(len(rows), 0.0)})
            found, away = np.vstack([found, X[rows]]), np.vstack([away, U[rows]])
        return found

    def take(self, asked: Array, x: Array, answer: Answer) -> None:
        """Take the result of one design `x`, which was made in place of the one `asked` for."""
        warp, scheduler = self.archive.warp, self.scheduler
        U, meant = (
            self._inward(x[None], warp.inward_exactly),
            self._inward(asked[None], warp.inward),
        )
        if (sent := self._sent.pop(row_keys(asked[None])[0], None)) is None:
            scheduler.record({None: Spending(1, 0.0)})
        move = sent and sent.move
        Y, gain = self.observe(move, U, answer.Y, sampled=True)
        scheduler.reward(move, gain)
        budget = scheduler.budget()
        if answer.J is not None and (budget.plan.sketching or budget.plan.glancing):
            self.sketch.see(U, Y, warp.inner_slopes(x[None], answer.J), budget, meant)
        if move is not None and move.streams(budget):
            move.take(Points.sampled(U, Y, self.space.n_obj), budget)

    def _inward(self, X: Array, convert: Callable[[Array], Array]) -> Array:
        """Designs in the search's coordinates: bit for bit as they were proposed, where known."""
        U = X.copy()
        for row, key in enumerate(row_keys(X) if self.archive.warp else ()):
            own = (sent := self._sent.get(key)) and sent.warp is self.archive.warp
            U[row] = sent.u if sent and own else convert(X[[row]])[0]
        return U
