"""Steps 1 to 4 of the default: a quasi-Newton descent towards a target in objective space.

With z = (F − target) / scale, each descent lowers the merit

    maxⱼ zⱼ + blend · Σ zⱼ + penalty · violation,

so it ends where the diagonal through its target meets the front. Variables are in units of the box.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymoo_apg.descent.curvature import DAMPING, new_curvature
from pymoo_apg.descent.engine import Descents, Status, sufficient_decrease
from pymoo_apg.descent.quadratic import PooledQuadratic
from pymoo_apg.descent.space import EPSILON, Array, Space, dot
from pymoo_apg.descent.subproblem import Solution, Subproblem, violation

RADIUS_GROWTH = 3.0  # a first step of a thousandth of the box reaches all of it in seven
MAX_RADIUS = 1e6  # boxes; only a variable without bounds gets this far
DEEPEST_CUT = 0.1  # the usual floor on an interpolated step, as a fraction of the refused one
SHORTEST_STEP = 1e-12  # of the box: rounding
CLEAR_GAIN = 100.0  # tolerances: a step that gains this much is always taken
# A B that proved too stiff predicts too small a fall, so the tolerance shrinks with it, this far.
LEAST_TRUST = 0.01
POOLED_ERROR = 0.05
IDLE_STEPS = 4  # this many in a row, each gaining less than the tolerance, are a stall
PRICE = 1e4  # of a unit of violation, in objective gradients: more means inconsistent
PENALTY_SAFETY = 2.0  # an exact penalty must exceed the sum of the multipliers
PENALTY_FLOOR = 0.1  # objective gradients; so that running into a new constraint has a cost
# pymoo wants G ≤ 0 exactly, so steps aim inside, by a distance that costs this much of `tol`.
MARGIN_COST = 0.3
MARGIN_RANGE = (1e-12, 1e-6)  # of the box: above rounding, and thinner than any feasible region
MARGIN_GROWTH = 4.0  # each time that noise leaves a converged point just outside
ROUNDING = 8 * EPSILON  # a fall this small, relative to the value, cannot be measured


@dataclass(frozen=True)
class StepConstants:
    """σ, λ and μ of the step rule (2.7)."""

    sigma: float
    shrink: float
    mu: float


class Aims(NamedTuple):
    """Where each descent is to go. All have one row for each start."""

    target: Array  # (points, n_obj); +inf for an objective that is left out of the max
    scale: Array  # (points, n_obj)
    blend: Array  # the weight of the plain sum, which keeps a point off weakly optimal edges
    slack: Array  # this near the diagonal, a point stops aiming and lowers all objectives alike
    tol: Array  # a point has converged when its merit can fall no more than this
    radius: Array  # the longest first step in any variable


class AimedRule:
    """The rule behind ``APG()``."""

    def __init__(
        self,
        constants: StepConstants,
        space: Space,
        aims: Aims,
        pool: PooledQuadratic | None = None,
    ) -> None:
        count, n_var, n_constr = len(aims.target), space.n_var, space.n_values - space.n_obj
        self.constants, self.space, self.aims = constants, space, aims
        self.curvature = new_curvature(count, n_var)
        self.pool = pool
        self.last_slopes = np.zeros((count if pool and pool.learning else 0, space.n_obj, n_var))
        self.cold = np.ones(count, dtype=bool)  # B has seen no step yet
        self.radius = aims.radius.copy()
        self.margin_factor, self.trust = np.ones((2, count))
        self.idle = np.zeros(count, dtype=int)
        # The latest subproblem and its solution.
        self.problem = Subproblem(
            np.zeros((count, space.n_obj, n_var)),
            np.zeros((count, space.n_obj)),
            np.zeros((count, n_constr, n_var)),
            np.zeros((count, n_constr)),
            space.n_eq,
            np.zeros((count, n_var)),
            np.zeros((count, n_var)),
            np.zeros(count),
        )
        self.norms = np.full((count, n_constr), np.inf)  # of the constraints' gradients
        self.flat = np.zeros((count, space.n_obj), dtype=bool)
        self.multipliers = np.zeros((count, space.n_values))  # of F, G and H in their own units
        self.direction, self.gradient = np.zeros((2, count, n_var))
        self.last_x = np.full((count, n_var), np.nan)  # NaN: nothing to learn from the last step
        self.step, self.slope, self.bend, self.penalty = np.zeros((4, count))
        self.correctable, self.corrected = np.zeros((2, count), dtype=bool)

    def direct(self, state: Descents, rows: Array, J: Array) -> Array:
        X, Y, space, n_obj = state.X[rows], state.Y[rows], self.space, self.space.n_obj
        J = J * space.unit
        self._learn(rows, X, J)
        problem = self._linearise(rows, X, Y, J)
        solution = self._solve(rows, problem)
        direction = solution.direction
        for stored, new in zip(self.problem, problem, strict=True):
            if isinstance(stored, np.ndarray):
                stored[rows] = new

        scale = self.aims.scale[rows]
        weights = (solution.weights + self.aims.blend[rows, None]) / scale
        multipliers = np.hstack([weights, solution.multipliers / self.norms[rows]])
        self.multipliers[rows] = multipliers
        self.gradient[rows] = np.einsum("pk,pkn->pn", multipliers, J)
        self.last_x[rows] = X
        if len(self.last_slopes):
            self.last_slopes[rows] = J[:, :n_obj]

        # The fall of the merit that the linear model predicts.
        slope = (problem.offsets + np.einsum("pjn,pn->pj", problem.slopes, direction)).max(axis=1)
        tol = self.aims.tol[rows] * self.trust[rows] + ROUNDING * np.abs(
            weights * Y[:, :n_obj]
        ).sum(axis=1)
        if space.n_values > n_obj:
            slope, status = self._weigh_constraints(rows, Y, problem, solution, slope, tol)
        else:
            status = np.where(-slope <= tol, Status.CONVERGED, Status.RUNNING)
        stuck = ~solution.solved | ((status == Status.RUNNING) & (self.idle[rows] >= IDLE_STEPS))
        status[stuck] = Status.STALLED

        known = rows[solution.solved]
        state.weights[known] = (weights / weights.sum(axis=1, keepdims=True).clip(min=1e-300))[
            solution.solved
        ]
        state.stationarity[known] = np.maximum(-slope, 0.0)[solution.solved]
        self.direction[rows], self.slope[rows], self.step[rows] = direction, slope, 1.0
        bend = np.einsum("pn,pn->p", direction, self.curvature.times(rows, direction))
        self.bend[rows] = np.minimum(bend, -slope)
        self.correctable[rows] = np.count_nonzero(solution.weights, axis=1) > 1
        self.correctable[rows] |= solution.multipliers.any(axis=1)
        self.corrected[rows] = False
        state.trial[rows] = space.snap(X + direction * space.unit)
        return status

    def accepts(self, state: Descents, rows: Array, Y: Array) -> Array:
        sigma, mu = self.constants.sigma, self.constants.mu
        change = self._merit_change(state, rows, Y)
        demand = sufficient_decrease(self.step[rows], self.slope[rows], self.bend[rows], sigma, mu)
        # (2.7). Beside an infinite slope it would demand more than any step can give.
        passed = change <= np.maximum(demand, -CLEAR_GAIN * self.aims.tol[rows])
        moved = rows[passed]
        # Cut steps that gain little are the mark of a kink, where going on costs far more.
        little = self.aims.tol[moved] * np.where(self.step[moved] < 1, CLEAR_GAIN, 1.0)
        self.idle[moved] = np.where(-change[passed] < little, self.idle[moved] + 1, 0)
        full = moved[self.step[moved] == 1.0]
        self.radius[full] = np.minimum(self.radius[full] * RADIUS_GROWTH, MAX_RADIUS)
        return passed

    def retreat(self, state: Descents, rows: Array, Y: Array) -> Array:
        step, slope, shrink = self.step[rows], self.slope[rows], self.constants.shrink
        with np.errstate(all="ignore"):
            excess = self._merit_change(state, rows, Y) - step * slope
            lowest = np.nan_to_num(-0.5 * slope * step / excess)  # of the parabola, as a fraction
            helped = (
                np.einsum("pk,pk->p", self.multipliers[rows], Y - state.Y[rows]) < -self.slope[rows]
            )
        fraction = np.where(
            self.corrected[rows], shrink, lowest.clip(min(DEEPEST_CUT, shrink), shrink)
        )
        correct = self.correctable[rows] & helped & np.isfinite(Y).all(axis=1)
        self.correctable[rows], self.corrected[rows] = False, correct
        step = self.step[rows] = np.where(correct, step, step * fraction)

        move = step[:, None] * self.direction[rows]
        if correct.any():
            move[correct] = self._correct(state, rows[correct], Y[correct])
        state.trial[rows] = self.space.snap(state.X[rows] + move * self.space.unit)
        futile = -step * slope < DEEPEST_CUT * self.aims.tol[rows]
        futile &= self.space.feasible(state.Y[rows])
        lost = np.abs(move).max(axis=1) < SHORTEST_STEP
        return np.where(futile | lost, Status.STALLED, Status.RUNNING)

    def _learn(self, rows: Array, X: Array, J: Array) -> None:
        """Update B with the step just taken."""
        S = (X - self.last_x[rows]) / self.space.unit
        lengths = np.einsum("pn,pn->p", S, S)
        if not (usable := lengths > SHORTEST_STEP**2).any():
            return
        if not usable.all():
            rows, X, J, S, lengths = rows[usable], X[usable], J[usable], S[usable], lengths[usable]
        pool, n_obj = self.pool, self.space.n_obj
        if pool and pool.learning:
            pool.observe(S, J[:, :n_obj] - self.last_slopes[rows])
        changes = np.einsum("pk,pkn->pn", self.multipliers[rows], J) - self.gradient[rows]
        if pool and pool.hessians is not None:
            # The pooled model is taken only where it has just been right.
            B = pool.weighted(self.multipliers[rows, :n_obj])
            miss = changes - (B @ S[:, :, None])[:, :, 0]
            right = dot(miss, miss) < POOLED_ERROR**2 * dot(changes, changes)
            self.curvature.assign(rows[right], B[right])
            self.cold[rows[right]], self.trust[rows[right]] = False, 1.0
            if right.all():
                return
            rows, X, S, lengths, changes = (a[~right] for a in (rows, X, S, lengths, changes))
        # A variable that rests on a bound may have any gradient, and says nothing of the others.
        changes[(S == 0) & ((self.space.lower == X) | (self.space.upper == X))] = 0.0
        measured = np.einsum("pn,pn->p", S, changes) / lengths
        if (first := self.cold[rows] & (measured > 0)).any():
            least = DAMPING * self.curvature.diagonal[rows[first]]
            self.curvature.reset(rows[first], np.maximum(measured[first, None], least))
        self.cold[rows] = False
        self.trust[rows] = self.curvature.learn(rows, S, changes).clip(LEAST_TRUST, 1.0)

    def _linearise(self, rows: Array, X: Array, Y: Array, J: Array) -> Subproblem:
        space, aims, n_obj = self.space, self.aims, self.space.n_obj
        scale, blend = aims.scale[rows], aims.blend[rows]
        slopes = J[:, :n_obj] / scale[:, :, None]
        z = (Y[:, :n_obj] - aims.target[rows]) / scale
        # An objective on a plateau cannot fall: in the max it would hold back all the others.
        flat = ~slopes.any(axis=2) & (z > -np.inf) & (blend > 0)[:, None]
        flat &= ((z > -np.inf) & ~flat).any(axis=1, keepdims=True)
        self.flat[rows], z[flat] = flat, -np.inf
        offsets = z - z.max(axis=1, keepdims=True)
        counted = offsets > -np.inf
        arrived = np.where(counted, offsets, 0.0).min(axis=1) >= -aims.slack[rows]
        offsets[counted & arrived[:, None]] = 0.0
        slopes += blend[:, None, None] * slopes.sum(axis=1, keepdims=True)

        radius = self.radius[rows, None]
        lower = np.maximum((space.lower - X) / space.unit, -radius)
        upper = np.minimum((space.upper - X) / space.unit, radius)

        normals, levels, price = J[:, n_obj:], Y[:, n_obj:], np.zeros(len(rows))
        if space.n_values > n_obj:
            norms = np.sqrt(np.einsum("pkn,pkn->pk", normals, normals))
            self.norms[rows] = np.where(norms > 0, norms, self.norms[rows])
            normals = normals / self.norms[rows, :, None]
            steepest = np.sqrt(np.einsum("pjn,pjn->pj", slopes, slopes).max(axis=1))
            steepest[steepest == 0] = 1.0
            margin = (MARGIN_COST * aims.tol[rows] / steepest).clip(*MARGIN_RANGE)
            levels = levels / self.norms[rows]
            levels[:, : space.n_ieq] += (margin * self.margin_factor[rows])[:, None]
            levels[norms == 0] = 0.0  # no step mends a constraint that has no slope
            price = PRICE * steepest
        return Subproblem(slopes, offsets, normals, levels, space.n_eq, lower, upper, price)

    def _solve(self, rows: Array, problem: Subproblem) -> Solution:
        """Solve the subproblems; where B is new or has become unusable, with a guessed one."""

        def guess(which: Array) -> None:
            # A typical variable then takes the longest step allowed.
            counted = problem.offsets[which, :, None] > -np.inf
            typical = np.median(np.abs(problem.slopes[which] * counted).max(axis=1), axis=1)
            typical = np.maximum(
                typical, 1e-3 * np.abs(problem.slopes[which] * counted).mean(axis=(1, 2))
            )
            typical[typical == 0] = 1.0
            self.curvature.reset(
                rows[which], (typical / np.minimum(self.radius[rows[which]], 1.0))[:, None]
            )
            self.cold[rows[which]] = True

        if (cold := self.cold[rows]).any():
            guess(cold)
        solution = self.curvature.solve(rows, problem)
        if (failed := ~solution.solved & ~cold).any():
            guess(failed)
            solution = self.curvature.solve(rows, problem)
        return solution

    def _weigh_constraints(
        self,
        rows: Array,
        Y: Array,
        problem: Subproblem,
        solution: Solution,
        slope: Array,
        tol: Array,
    ) -> tuple[Array, Array]:
        """Add the constraints to the predicted change of merit, and give each point's status."""
        before = violation(problem.levels, problem.n_eq)
        predicted = problem.levels + np.einsum("pkn,pn->pk", problem.normals, solution.direction)
        mended = before - violation(predicted, problem.n_eq)
        needed = np.abs(solution.multipliers).sum(axis=1)
        penalty = np.maximum(PENALTY_SAFETY * needed, PENALTY_FLOOR * problem.price / PRICE)
        # It falls back slowly, or two iterates could each look better than the other.
        penalty = self.penalty[rows] = np.maximum(penalty, np.sqrt(penalty * self.penalty[rows]))
        # At full price the multipliers measure inconsistency, not curvature.
        self.last_x[rows[PENALTY_SAFETY * needed > problem.price]] = np.nan

        total = slope - penalty * mended
        feasible = self.space.feasible(Y)
        settled = np.where(feasible, -slope, -total) <= tol
        if problem.n_eq:  # pymoo's tolerance has units: also ask for a short distance
            settled &= penalty * np.abs(problem.levels[:, -problem.n_eq :]).max(axis=1) <= tol
        self.margin_factor[rows[settled & ~feasible]] *= MARGIN_GROWTH
        status = np.where(settled & feasible, Status.CONVERGED, Status.RUNNING)
        status[(status == Status.RUNNING) & (total >= 0)] = Status.STALLED
        return total, status

    def _merit_change(self, state: Descents, rows: Array, Y: Array) -> Array:
        n_obj, problem = self.space.n_obj, self.problem
        with np.errstate(all="ignore"):  # a trial point may have any values
            change = Y - state.Y[rows]
            z = change[:, :n_obj] / self.aims.scale[rows]
            merit = (problem.offsets[rows] + z).max(axis=1) + self.aims.blend[rows] * z.sum(axis=1)
            merit += (np.maximum(z, 0.0) * self.flat[rows]).sum(axis=1)
            if self.space.n_values > n_obj:
                levels = problem.levels[rows]
                after = violation(levels + change[:, n_obj:] / self.norms[rows], problem.n_eq)
                merit += self.penalty[rows] * (after - violation(levels, problem.n_eq))
        return merit

    def _correct(self, state: Descents, rows: Array, Y: Array) -> Array:
        """A second-order correction: solve again, allowing for the bend that the trial showed.

        Along a curved ridge of the max or a curved constraint, a good step is refused without it.
        """
        n_obj, direction = self.space.n_obj, self.direction[rows]
        problem = Subproblem(
            *(part[rows] if isinstance(part, np.ndarray) else part for part in self.problem)
        )
        change = Y - state.Y[rows]
        z = change[:, :n_obj] / self.aims.scale[rows]
        offsets = problem.offsets + z + self.aims.blend[rows, None] * z.sum(axis=1, keepdims=True)
        offsets -= np.einsum("pjn,pn->pj", problem.slopes, direction)
        levels = problem.levels + change[:, n_obj:] / self.norms[rows]
        levels -= np.einsum("pkn,pn->pk", problem.normals, direction)
        shifted = problem._replace(
            offsets=offsets - offsets.max(axis=1, keepdims=True), levels=levels
        )
        solution = self.curvature.solve(rows, shifted)
        return np.where(
            solution.solved[:, None], solution.direction, self.constants.shrink * direction
        )
