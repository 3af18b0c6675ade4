"""Evaluates the designs that a fit to all evaluations expects to improve the front most."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from pymoo_apg.descent.aimed import StepConstants
from pymoo_apg.descent.jacobians import dense
from pymoo_apg.descent.space import Array
from pymoo_apg.policy import Role, surrogate_weight
from pymoo_apg.search.gains import most_gainful
from pymoo_apg.search.geometry import farthest_first, nondominated
from pymoo_apg.search.moves.move import Budget, Context, Move, Priority, Task
from pymoo_apg.search.one_thread import one_thread
from pymoo_apg.search.points import Points
from pymoo_apg.search.preferences import on_directions
from pymoo_apg.search.selection import Frame, survivors
from pymoo_apg.search.surrogate.candidates import MEMBERS, Candidates
from pymoo_apg.search.surrogate.fit import Fit, Guess, inputs
from pymoo_apg.search.surrogate.value import Tuning

HOPES = (0.0, 0.5, 2.0)  # standard deviations taken off the predictions, one for each round
TUNE_EVERY = 2  # rounds between tunings of the fit's hyperparameters, which change slowly
SAME = 1e-6  # of the box: a design this near a known one would tell nothing new
SAFER = 100  # dominated candidates that are kept, since they may be likelier to be feasible
MOST_READ = 20_000  # the points to fit are chosen from this many latest evaluations
MOST_FITTED = 200  # points; the time of a fit grows with the cube of their number
MOST_AVOIDED = 1_000  # known points from which new designs keep their distance
LATEST = 25  # the latest points are always fitted, so that a bad prediction is not repeated
REACH = 2.0  # units from the best designs; points beyond it, in an open box, are not fitted
FEW_VARIABLES = 8  # with more, a fit has room for too few gradients to keep up with the sketch
PROBE, APART = 1e-3, 1e-2  # of the box: the step that stands for a slope; between designs with them
SPARE = 3  # candidates per design, to choose distant ones from when too few are feasible


class Surrogate(Move):
    """A turn is one round: fit, find the fit's front, and choose a batch from it."""

    label, thrifty = "surrogate", True

    def __init__(self, context: Context, constants: StepConstants) -> None:
        super().__init__(context)
        self.constants, self.n_rounds = constants, 0
        self.members = self.archive.starts.X  # the best designs of the last fit
        self.tunings: dict[int, Tuning] = {}

    def priority(self, budget: Budget) -> float:
        """Higher for a smaller budget, but capped so as not to delay descents on free gradients."""
        if not (budget.role and len(self.archive.starts)):
            return Priority.NEVER
        if budget.role == Role.ALONE:
            return Priority.AT_ONCE
        if budget.plan.sketching:
            rival = len(self.space.discrete) or len(self.space.free) <= FEW_VARIABLES
            return Priority.LEADING * (1 if rival else (FEW_VARIABLES / len(self.space.free)) ** 2)
        share = Priority.CALLED_FOR * surrogate_weight(budget.total)
        free_gradients = len(self.space.free) and not budget.jacobian
        return min(share, Priority.LEADING) if free_gradients else share

    def cost(self, budget: Budget) -> float:
        return self.round_size(budget)

    def streams(self, budget: Budget) -> bool:
        return True

    def propose(self, budget: Budget) -> Task | None:
        return self.designs(int(min(self.cost(budget), budget.left)), budget.pending)

    @one_thread()
    def designs(self, count: int, pending: Array) -> Array | None:
        """Up to `count` new designs, beside those `pending`; None if the fit breaks down."""
        archive, diagnosis = self.archive, self.diagnosis
        # Look for penalties among all points: a batch, or the starts, may be too few to show one.
        known = self.evaluated(MOST_READ)
        diagnosis.note_penalties(known.F, known.F[:0])
        known = Points.sampled(known.X, diagnosis.without_penalties(known.Y), self.space.n_obj)
        known = self._most_telling(known, MOST_AVOIDED) if len(known) > MOST_AVOIDED else known
        points, tune = self._most_telling(known, MOST_FITTED), self.n_rounds % TUNE_EVERY == 0
        try:
            fit = Fit(
                self.space,
                self._with_slopes(points),
                self.tunings,
                tune,
                HOPES[self.n_rounds % len(HOPES)],
            )
        except np.linalg.LinAlgError:
            self.tunings = {}
            return None
        self.n_rounds += 1
        diagnosis.note_scatter(fit.scatter, len(points))
        best = survivors(points.F, archive.violation(points.Y), MEMBERS, archive.frame.extent)[0]
        starts = np.vstack([points.X[best], self.members])
        tried, self.members = Candidates(self.context, fit, self.constants).search(starts, count)
        front, avoided = archive.samples.F, known.X
        if len(pending):  # take them to give what the fit predicts, so that their gain is spent
            Y = fit.guess(pending).Y
            front = np.vstack([front, Y[fit.space.feasible(Y), : self.space.n_obj]])
            avoided = np.vstack([avoided, pending])
        X = self._choose(fit, tried, front, avoided, count)
        return X[archive.unseen(X)]

    def _with_slopes(self, points: Points) -> Points:
        """The `points`, and for some Jacobians the probes that would have given them."""
        space, free = self.space, self.space.free
        count = (MOST_FITTED - len(points)) // max(len(free), 1)
        if count < 1 or not (spots := self.atlas.sloped) or self.atlas.space is not space:
            return points
        U = np.array([spot.x for spot in spots]) / space.unit
        for row in farthest_first(U, count, np.array([len(U) - 1]), APART):
            x, y, J = self.atlas.table([spots[row]])
            X = x + PROBE * space.unit * np.eye(space.n_var)[free]
            points += Points.sampled(X, y + PROBE * dense(J)[0].T[free], space.n_obj)
        return points

    def _most_telling(self, points: Points, count: int) -> Points:
        """At most `count` of the points: the latest, and those nearest to the best."""
        best = self.archive.focused(self.archive.best) or points
        U, centres = inputs(points.X, self.space), cKDTree(inputs(best.X, self.space))
        if np.ptp(U, axis=0).max() > REACH:
            distance = centres.query(U, p=np.inf)[0]
            near = distance <= max(REACH, distance.min())
            points, U = points[near], U[near]
        if len(points) <= count:
            return points
        distance = centres.query(U)[0]
        distance[-LATEST:] = 0.0
        return points[np.sort(np.lexsort([-np.arange(len(U)), distance])[:count])]

    def _choose(self, fit: Fit, tried: Guess, front: Array, known: Array, count: int) -> Array:
        """Choose what adds most to the `front`, then nearly feasible designs far from `known`."""
        known, U = (inputs(X, self.space) for X in (known, tried.X))
        violation = fit.space.excess(tried.Y).sum(axis=1)
        violation[~np.isfinite(tried.Y).all(axis=1)] = np.inf
        F, rows = tried.Y[:, : self.space.n_obj], np.flatnonzero(violation == 0)
        if len(rows := rows[self._wanted(F[rows], fit)]):
            rows = rows[cdist(U[rows], known).min(axis=1) > SAME]
        if len(rows):
            unit = self.archive.frame.extent
            rows = rows[most_gainful(F[rows], tried.chance[rows], front, count, unit, self.rng)]
        if len(rows) == count:
            return tried.X[rows]
        spare = np.argsort(violation, kind="stable")[: max((violation == 0).sum(), SPARE * count)]
        pool, n_known = np.append(rows, spare), len(known)
        taken = np.arange(n_known + len(rows))
        far = farthest_first(np.vstack([known, U[pool]]), n_known + count, taken, SAME)
        X = tried.X[pool[far[n_known:] - n_known]]
        return np.vstack([X, self.space.draw(tried.X[: count - len(X)], self.rng)])

    def _wanted(self, F: Array, fit: Fit) -> Array:
        """The rows of the feasible predictions `F` that are promising, and wanted by the user."""
        if not len(F):
            return np.empty(0, dtype=int)
        good, directions = nondominated(F), self.wishes.ref_dirs
        if directions is not None:
            rows = np.flatnonzero(good)
            Z = Frame.around(F[rows], self.archive.frame.extent).scaled(F[rows])
            return np.union1d(rows[on_directions(Z, directions)], rows[Z.argmin(axis=0)])
        if fit.space.n_ieq:
            good |= self.rng.random(len(F)) < SAFER / len(F)
        return np.flatnonzero(good & (self.archive.beyond_focus(F) == 0))
