"""Finds the best basin of each variable along its own line, and combines them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pymoo_apg.descent.engine import Status
from pymoo_apg.descent.space import CHOICE, Array
from pymoo_apg.search.archive import CLEARLY
from pymoo_apg.search.geometry import beaten_by, even_subset
from pymoo_apg.search.lines import behind_ridge, grid, minima, on_lines
from pymoo_apg.search.moves.move import Budget, Context, Move, Priority, Task
from pymoo_apg.search.points import Points

FIRST_POINTS = 160  # on all lines of the first turn, which even a smooth problem pays for
SHORTEST_LINE, LONGEST_LINE = 5, 96  # the longest shows a basin of a hundredth of the range
RIPPLED_LINE = 32  # the least that is wanted among ripples, which a coarser grid steps over
LARGEST_SHARE, RIPPLED_SHARE = 0.15, 0.25  # of the evaluations left, for one grid
REFINED = (8, 5, 3, 2)  # the minima of each line that each round of parabolas follows
LEAST_WEIGHT = 0.05  # on each objective, in the sum that is minimised
ONWARD = 0.1  # of the extent: an infeasible design that gains this much is scanned next
REMEMBERED = 50  # designs that lines have gone through: more than most runs scan
CARRIERS = 24  # designs of the front in which the best values are tried


class Scan(Move):
    """Searches a line along each variable through one point, which solves a separable model.

    A turn evaluates a grid on each line, refines its minima by parabolas, combines the best values
    of all lines, and tries the best combination all along the front. With constraints, every other
    turn ignores them, and so crosses infeasible bands.
    """

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.turns = 0
        self.length = 0  # that the next lines should have: it doubles with each turn
        self.base = self.next_base = self.scanned = self.archive.nodes
        self.weights = np.empty(0)
        self.relaxed = False  # this turn ignores the constraints
        self.variables = self.asked = np.empty(0, dtype=int)  # the lines, and that of each design
        self.lines: list[tuple[Array, Array]] = []  # the sorted values of the variable, and Y there
        self.refinements = 0  # rounds of parabolas in this turn
        self.then: Callable[[Points], Array | None] = self._take_lines  # takes the next points

    def priority(self, budget: Budget) -> float:
        if not len(self.archive.best) or not len(self.space.varying) or budget.ending:
            return Priority.NEVER
        if self.diagnosis.random:
            return Priority.NEVER
        if self.diagnosis.ripples:  # a grid sees over them, and slopes do not
            return Priority.LEADING
        return Priority.SPARE if self.turns else Priority.CALLED_FOR

    def cost(self, budget: Budget) -> float:
        return float(np.prod(self._shape(budget)))

    def unfinished(self, budget: Budget) -> bool:
        return not self.turns

    def propose(self, budget: Budget) -> Task | None:
        archive, space, rng = self.archive, self.space, self.rng
        if len(self.next_base):
            self.base, self.next_base = self.next_base, self.next_base[:0]
        else:
            self.base = self._pick_base()
            self.relaxed = (
                not self.relaxed and not space.n_eq and bool(np.isfinite(self.base.F).all())
            )
        shares = np.nan_to_num(self.base.weights[0] * archive.frame.extent, nan=1.0)
        self.weights = (shares / shares.sum() + LEAST_WEIGHT) / archive.frame.extent
        count, length = self._shape(budget)
        self.turns, self.length = self.turns + 1, min(2 * max(self.length, length), LONGEST_LINE)
        self.refinements, self.then = 0, self._take_lines
        self.variables = rng.permutation(space.varying)[:count]
        self.lines = [(self.base.X[:, k], self.base.Y) for k in self.variables]
        along = grid(space, np.repeat(self.base.X, count, axis=0), self.variables, length, rng)
        return self._ask(list(along))

    def take(self, points: Points, budget: Budget) -> Task | None:
        return self.then(points)

    def _take_lines(self, points: Points) -> Array | None:
        self._record(points)
        if self.refinements < len(REFINED) and len(X := self._refine(REFINED[self.refinements])):
            self.refinements += 1
            return X
        self.then = self._take_combinations
        return self._combine()

    def _take_combinations(self, points: Points) -> Array | None:
        """Try the values of the best combination all along the front."""
        self.then = self._end_turn
        archive, base = self.archive, self.base
        heights = self._heights(points.Y) - self._heights(base.Y)
        if len(archive.samples) or self.relaxed:  # sliding along the front is no gain
            with np.errstate(invalid="ignore"):
                rise = ((points.F - base.F) * self.weights).max(axis=1)
            heights = heights + np.maximum(np.nan_to_num(rise), 0.0)
        if heights[row := heights.argmin()] > -CLEARLY:
            return None
        best = points[[row]]
        if archive.violation(best.Y)[0] > 0 and heights[row] < -ONWARD:
            self.next_base = best
        front = archive.best
        X = front.X[even_subset(archive.frame.scaled(np.nan_to_num(front.F)), CARRIERS)]
        changed = best.X[0] != base.X[0]
        if changed.all():
            return None
        X[:, changed] = best.X[0, changed]
        return X

    def _end_turn(self, points: Points) -> None:
        """The archive has these points, and nothing follows from them."""

    def _shape(self, budget: Budget) -> tuple[int, int]:
        """The number of lines, and of points on each."""
        n_varying = len(self.space.varying)
        wanted = self.length * n_varying if self.turns else FIRST_POINTS
        share = LARGEST_SHARE
        if self.diagnosis.ripples:
            wanted, share = max(wanted, RIPPLED_LINE * n_varying), RIPPLED_SHARE
        most = min(share * min(budget.left, budget.total), wanted)
        length = int(min(max(most // n_varying, SHORTEST_LINE), LONGEST_LINE))
        return int(min(max(most // length, 1), n_varying)), length

    def _pick_base(self) -> Points:
        archive = self.archive
        points = archive.front_so_far(self.diagnosis.rough)
        if not len(self.space.free):  # lines of whole numbers through one design repeat themselves
            points = points[self.scanned.rows_of(points.X) < 0] or points
        rows = self.rng.integers(len(points), size=3)
        if len(points) > 1:  # at an end, some variables may have no effect
            rows = rows[np.argsort(archive.frame.scaled(points.F[rows]).max(axis=1))]
        self.scanned = (self.scanned + points[rows[:1]])[-REMEMBERED:]
        return points[rows[:1]]

    def _heights(self, Y: Array) -> Array:
        """What the lines minimise: a weighted sum or, from an infeasible base, the violation."""
        violation = self.archive.violation(Y)
        with np.errstate(invalid="ignore"):
            heights = (Y[:, : self.space.n_obj] - self.base.F) @ self.weights
        if self.relaxed:
            return np.where(np.isfinite(heights), heights, np.inf)
        if self.archive.violation(self.base.Y)[0] > 0:
            return violation
        return np.where(violation == 0, heights, np.inf)

    def _ask(self, along: list[Array]) -> Array:
        """The designs at the values `along` each line that have not been evaluated."""
        self.asked = np.repeat(np.arange(len(along)), [len(values) for values in along])
        variables = self.variables[self.asked]
        X = np.repeat(self.base.X, len(variables), axis=0)
        X = on_lines(self.space, X, variables, np.concatenate(along)[:, None])
        seen = {(k, t) for k, (values, _) in enumerate(self.lines) for t in values.tolist()}
        new = np.zeros(len(X), dtype=bool)
        values = X[np.arange(len(X)), variables]
        for row, key in enumerate(zip(self.asked.tolist(), values.tolist(), strict=True)):
            new[row] = key not in seen
            seen.add(key)
        self.asked = self.asked[new]
        return X[new]

    def _record(self, points: Points) -> None:
        for k in np.unique(self.asked).tolist():
            rows, (along, Y) = self.asked == k, self.lines[k]
            along = np.append(along, points.X[rows, self.variables[k]])
            order = np.argsort(along)
            self.lines[k] = along[order], np.vstack([Y, points.Y[rows]])[order]

    def _refine(self, most: int) -> Array:
        """The vertices of the parabolas through the deepest minima."""
        wanted, solved = [], self.base.status[0] == Status.CONVERGED
        kinds = np.broadcast_to(self.space.kind, self.space.n_var)
        for variable, (along, Y) in zip(self.variables, self.lines, strict=True):
            heights = self._heights(Y)
            rows, vertices, depths = minima(along, heights)
            home = int(np.searchsorted(along, self.base.X[0, variable]))
            away = behind_ridge(heights, home)[rows]
            ordered = kinds[variable] != CHOICE
            if ordered and not self.refinements and away.any():
                self._note_other_minima(Y[rows[away]])
            useful = (away | (not solved)) & ordered
            wanted.append(vertices[useful][np.argsort(depths[useful])[:most]])
        return self._ask(wanted)

    def _note_other_minima(self, Y: Array) -> None:
        """Minima beyond a ridge are a sign of other basins, unless they are on the front."""
        frame, F = self.archive.frame, Y[:, : self.space.n_obj]
        if np.isfinite(F).all():
            behind = beaten_by(frame.scaled(F), frame.scaled(self.archive.samples.F))
            self.diagnosis.note_other_minima(int((np.abs(behind) > CLEARLY).sum()))

    def _combine(self) -> Array | None:
        """Copies of the base, each with the best values of some lines.

        Those are all lines that gain, the ones that worsen no objective, and the top few.
        """
        base, n_obj = self.base, self.space.n_obj
        heights = [self._heights(Y) for _, Y in self.lines]
        gains = self._heights(base.Y)[0] - np.array([line.min() for line in heights])
        rows = [line.argmin() for line in heights]
        values = np.array([along[row] for (along, _), row in zip(self.lines, rows, strict=True)])
        F = np.array([Y[row, :n_obj] for (_, Y), row in zip(self.lines, rows, strict=True)])
        gaining = gains > self.archive.margin**2
        if not gaining.any():
            return None
        masks = [gaining, gaining & (F <= base.F).all(axis=1)]
        masks += [gaining & (gains >= np.quantile(gains[gaining], q)) for q in (0.5, 0.75, 1.0)]
        X = np.repeat(base.X, len(masks), axis=0)
        X[:, self.variables] = np.where(masks, values, base.X[:, self.variables])
        return np.unique(X[(X != base.X).any(axis=1)], axis=0)
