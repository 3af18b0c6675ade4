"""Steps 1 to 4 of the default: a quasi-Newton descent towards a target in objective space."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymoo_apg.descent.curvature import guessed_stiffness, new_curvature
from pymoo_apg.descent.engine import Descents, Status, sufficient_decrease
from pymoo_apg.descent.jacobians import Jacobians, chained, split, weighted
from pymoo_apg.descent.merit import Aims, Merit
from pymoo_apg.descent.quadratic import PooledQuadratic
from pymoo_apg.descent.space import EPSILON, Array, Space, dot
from pymoo_apg.descent.subproblem import Solution, Subproblem, violation

RADIUS_GROWTH = 3.0  # a first step of a thousandth of the box reaches all of it in seven
MAX_RADIUS = 1e6  # boxes; only a variable without bounds gets this far
DEEPEST_CUT = 0.1  # the usual floor on an interpolated step, as a fraction of the refused one
SHORTEST_STEP = 1e-13  # of the box: rounding
CLEAR_GAIN = 100.0  # times `tol`: a step that gains this much is always taken
IDLE_STEPS = 4  # this many in a row that gain next to nothing are a stall
# A B that overestimates the curvature predicts too small a fall, and would end a descent early.
# So `tol` is multiplied by `trust`: the curvature found over that expected, but at least this.
LEAST_TRUST = 0.01
ROUNDING = 8 * EPSILON  # a fall this small, relative to the value, cannot be measured
CONCAVE = 0.1  # cosine: a gradient that turns this far against the step is more than rounding
UNMENDABLE = 1e-3  # of the violation: a step that mends less has met a bound or a contradiction


@dataclass(frozen=True)
class StepConstants:
    """σ, λ and μ of the step rule (2.7)."""

    sigma: float
    shrink: float
    mu: float


class AimedRule:
    """The rule behind ``APG()``. Steps and slopes are in units of the box."""

    def __init__(
        self,
        constants: StepConstants,
        space: Space,
        aims: Aims,
        pool: PooledQuadratic | None = None,
    ) -> None:
        count, n_var = len(aims.target), space.n_var
        self.constants, self.space, self.pool = constants, space, pool
        self.merit, self.curvature = Merit(space, aims), new_curvature(count, n_var)
        self.tol, self.radius = aims.tol, aims.radius.copy()
        self.trust, self.idle = np.ones(count), np.zeros(count, dtype=int)
        # The current point, for the next update of B. NaN: there is nothing to learn from it.
        self.last_x = np.full((count, n_var), np.nan)
        self.last_slopes = np.zeros((count if pool and pool.learning else 0, space.n_obj, n_var))
        self.multipliers = np.zeros((count, space.n_values))
        self.gradient = np.zeros((count, n_var))  # of multipliers·Y
        self.concave = False  # some step has met negative curvature
        # The line search. `bend` is δᵀBδ, and `vertex` the step at which the last parabola was
        # lowest. `correctable` and `corrected` refer to the second-order correction.
        self.direction = np.zeros((count, n_var))
        self.step, self.slope, self.bend, self.vertex = np.zeros((4, count))
        self.correctable, self.corrected = np.zeros((2, count), dtype=bool)

    def direct(self, state: Descents, rows: Array, J: Jacobians) -> Array:
        if self.merit.sparse:
            self.curvature.release(self.merit.release(state.status == Status.RUNNING))
        J = chained(J, self.space.unit)
        self._learn(rows, state.X[rows], J)
        if len(self.last_slopes):
            self.last_slopes[rows] = split(J, self.space.n_obj)[0]
        return self._choose_direction(state, rows, J)

    def accepts(self, state: Descents, rows: Array, Y: Array) -> Array:
        sigma, mu, step = self.constants.sigma, self.constants.mu, self.step[rows]
        with np.errstate(all="ignore"):  # a trial point may have any values
            change = self.merit.change(rows, Y - state.Y[rows])
        demand = sufficient_decrease(step, self.slope[rows], self.bend[rows], sigma, mu)
        clear = CLEAR_GAIN * self.tol[rows]
        # (2.7). Beside an infinite slope it would demand more than any step can give.
        passed = (change <= demand) | (change < -clear)
        # Cut steps that gain little are the mark of a kink, where going on costs far more.
        little = -change < np.where(step < 1, clear, self.tol[rows])
        self.idle[rows[passed]] = ((self.idle[rows] + 1) * little)[passed]
        full = rows[passed & (step == 1)]
        self.radius[full] = np.minimum(self.radius[full] * RADIUS_GROWTH, MAX_RADIUS)
        return passed

    def retreat(self, state: Descents, rows: Array, Y: Array) -> Array:
        step, slope, shrink = self.step[rows], self.slope[rows], self.constants.shrink
        with np.errstate(all="ignore"):
            change = Y - state.Y[rows]
            excess = self.merit.change(rows, change) - step * slope
            lowest = np.nan_to_num(-0.5 * slope * step / excess)  # of the parabola, as a fraction
            # Along a curved ridge of the max, or a curved constraint, a good step is refused.
            # A second-order correction bends it to follow.
            correct = self.correctable[rows] & (dot(self.multipliers[rows], change) < -slope)
        correct &= np.isfinite(Y).all(axis=1)
        # Parabolas that agree from trial to trial show a narrow smooth valley, not a kink.
        smooth = (step < 1) & (2 * lowest * step > self.vertex[rows])
        self.vertex[rows] = lowest * step
        lowest = np.where(self.corrected[rows], shrink, lowest)
        self.correctable[rows], self.corrected[rows] = False, correct
        step = np.where(correct, step, step * lowest.clip(min(DEEPEST_CUT, shrink), shrink))
        self.step[rows] = step

        move = step[:, None] * self.direction[rows]
        if correct.any():
            problem = self.merit.corrected(rows[correct], move[correct], change[correct])
            bent = self.curvature.solve(rows[correct], problem)
            move[correct] = np.where(bent.solved[:, None], bent.direction, shrink * move[correct])
        state.trial[rows] = self.space.snap(state.X[rows] + move * self.space.unit)
        futile = (-step * slope < DEEPEST_CUT * self.tol[rows]) & self.space.feasible(state.Y[rows])
        lost = np.abs(move).max(axis=1) < SHORTEST_STEP
        status = np.where(futile | lost, Status.STALLED, Status.RUNNING)
        bottom = futile & smooth
        status[bottom], state.stationarity[rows[bottom]] = Status.CONVERGED, -(step * slope)[bottom]
        return status

    def _learn(self, rows: Array, X: Array, J: Jacobians) -> None:
        """Step 3: update B with the step just taken."""
        S = (X - self.last_x[rows]) / self.space.unit
        if not (usable := dot(S, S) > SHORTEST_STEP**2).all():
            rows, X, J, S = rows[usable], X[usable], J[usable], S[usable]
        if not len(rows):
            return
        changes = weighted(J, self.multipliers[rows]) - self.gradient[rows]
        if not self.concave:
            lengths = np.linalg.norm(S, axis=1) * np.linalg.norm(changes, axis=1)
            self.concave = bool((dot(S, changes) < -CONCAVE * lengths).any())
        if pool := self.pool:
            n_obj = self.space.n_obj
            if pool.learning:
                pool.observe(S, split(J, n_obj)[0] - self.last_slopes[rows])
            right, B = pool.explain(self.multipliers[rows, :n_obj], S, changes)
            if len(B):
                self.curvature.assign(rows[right], B)
                self.trust[rows[right]] = 1.0
                rows, X, S, changes = rows[~right], X[~right], S[~right], changes[~right]
        if len(rows):
            # A variable that rests on a bound may have any gradient: it says nothing of the others.
            changes[(S == 0) & ((self.space.lower == X) | (self.space.upper == X))] = 0.0
            self.trust[rows] = self.curvature.learn(rows, S, changes).clip(LEAST_TRUST, 1.0)

    def _choose_direction(self, state: Descents, rows: Array, J: Jacobians) -> Array:
        """Steps 1 and 2, and the test of convergence."""
        X, Y, space, n_obj = state.X[rows], state.Y[rows], self.space, self.space.n_obj
        problem = self.merit.linearise(rows, X, Y, J, self.radius[rows])
        solution = self._solve(rows, problem)
        direction, solved = solution.direction, solution.solved
        multipliers = self.multipliers[rows] = self.merit.multipliers(rows, solution)
        self.gradient[rows], self.last_x[rows] = weighted(J, multipliers), X
        weights = multipliers[:, :n_obj]

        # The change of the merit that its linear model predicts.
        slope = (problem.offsets + np.einsum("pjn,pn->pj", problem.slopes, direction)).max(axis=1)
        tol = self.tol[rows] * self.trust[rows] + ROUNDING * dot(weights, np.abs(Y[:, :n_obj]))
        converged = -slope <= tol
        if space.n_values > n_obj:
            slope = slope - (mended := self.merit.weigh_violation(rows, problem, solution))
            # Near the full price the multipliers measure inconsistency, not curvature.
            inconsistent = 2 * np.abs(solution.multipliers).sum(axis=1) > problem.price
            self.last_x[rows[inconsistent]] = np.nan
            if space.n_eq and len(eased := self._ease(rows, Y, problem, inconsistent, mended)):
                status = self._choose_direction(state, rows, J)
                self.last_x[eased] = np.nan  # a slope near 0 makes for a meaningless multiplier
                return status
            feasible = space.feasible(Y)
            self.merit.widen_margin(rows[~feasible & (-slope <= tol)])
            converged &= feasible
            if space.n_eq:  # pymoo's tolerance has units: also ask for a short distance
                distance = np.abs(problem.levels[:, space.n_ieq :]).max(axis=1)
                converged &= self.merit.penalty[rows] * distance <= tol
        stuck = (slope >= 0) | (self.idle[rows] >= IDLE_STEPS)
        status = np.where(
            converged, Status.CONVERGED, np.where(stuck, Status.STALLED, Status.RUNNING)
        )
        status[~solved] = Status.STALLED

        shares = multipliers[solved] / weights[solved].sum(axis=1, keepdims=True)
        state.weights[rows[solved]] = shares[:, :n_obj]
        state.prices[rows[solved]] = shares[:, n_obj:]
        state.stationarity[rows[solved]] = np.maximum(-slope[solved], 0.0)
        state.trial[rows] = space.snap(X + direction * space.unit)
        self.direction[rows], self.slope[rows], self.step[rows] = direction, slope, 1.0
        self.bend[rows] = np.minimum(dot(direction, self.curvature.times(rows, direction)), -slope)
        self.correctable[rows] = (
            (solution.weights > 0).sum(axis=1) > 1
        ) | solution.multipliers.any(axis=1)
        self.corrected[rows] = False

        return status

    def _ease(
        self, rows: Array, Y: Array, problem: Subproblem, inconsistent: Array, mended: Array
    ) -> Array:
        """Apply `Merit.ease`, and restart the descents that it re-aimed. Returns their rows."""
        cut = (self.step[rows] > 0) & (self.step[rows] < 1)
        if not (inconsistent | cut).any():
            return rows[:0]
        penalised = self.merit.penalty[rows] * violation(problem.levels, problem.n_eq)
        blocked = inconsistent & (mended <= UNMENDABLE * penalised)
        eased = rows[self.merit.ease(rows, Y, problem, blocked, cut)]
        self.curvature.cold[eased], self.step[eased], self.idle[eased] = True, 0.0, 0
        return eased

    def _solve(self, rows: Array, problem: Subproblem) -> Solution:
        """Solve the subproblems; where B is new or has become unusable, with a guessed one."""

        def guess(which: Array) -> None:
            stiffness = guessed_stiffness(problem, self.radius[rows])
            self.curvature.guess(rows[which], stiffness[which])

        if (cold := self.curvature.cold[rows]).any():
            guess(cold)
        solution = self.curvature.solve(rows, problem)
        if (failed := ~solution.solved & ~cold).any():
            guess(failed)
            solution = self.curvature.solve(rows, problem)
        return solution
