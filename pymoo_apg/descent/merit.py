"""What a default descent lowers, and its linear model.

With z = (F − target) / scale, the merit is

    maxⱼ zⱼ + blend · Σ zⱼ + penalty · violation,

so a descent ends where the diagonal through its target meets the front.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymoo_apg.descent import jacobians
from pymoo_apg.descent.jacobians import Jacobians, along
from pymoo_apg.descent.space import Array, Space
from pymoo_apg.descent.subproblem import Solution, Subproblem, violation

FLAT = 1e-12  # of the steepest objective's slope: rounding
# The subproblem's cost of a unit of violation, in objective gradients. Constraints that need larger
# multipliers count as inconsistent.
PRICE = 1e4
PENALTY_SAFETY = 2.0  # an exact penalty must exceed the sum of the multipliers
PENALTY_FLOOR = 0.1  # objective gradients; so that running into a new constraint has a cost
# pymoo wants G ≤ 0 exactly, so steps aim inside, by a margin that costs this much of `tol`.
MARGIN_COST = 0.3
MARGIN_RANGE = (1e-12, 1e-6)  # of the box: above rounding, and thinner than any feasible region
MARGIN_GROWTH = 4.0  # each time that noise leaves a converged point just outside


class Aims(NamedTuple):
    """Where each descent is to go. All have one row for each start."""

    target: Array  # (points, n_obj); +inf for an objective that is left out of the max
    scale: Array  # (points, n_obj)
    blend: Array  # the weight of the plain sum; at 0, no objective may ever rise
    slack: Array  # this near the diagonal, a point stops aiming and lowers all objectives alike
    tol: Array  # a point has converged when its merit can fall no more than this
    radius: Array  # the longest first step in any variable, in units of the box

    def only(self, rows: Array) -> Aims:
        return Aims(*(part[rows] for part in self))


class Merit:
    """The merit of each descent, as linearised at its current point."""

    def __init__(self, space: Space, aims: Aims) -> None:
        count, n_obj = aims.target.shape
        n_constr, n_var = space.n_values - n_obj, space.n_var
        self.space, self.aims = space, aims
        self.flat = np.zeros((count, n_obj), dtype=bool)
        self.norms = np.full((count, n_constr), np.inf)  # of the constraints' gradients
        self.penalty, self.margin_factor = np.zeros(count), np.ones(count)
        self.sparse = jacobians.kept_sparse(n_var, n_constr)
        # Many constraints have a large sum of multipliers. This factor raises the price and thins
        # the margin to match.
        self.crowd = n_constr if self.sparse else 1
        self.allowed = np.zeros((count, n_constr))  # the value that each constraint aims at
        self.allowed[:, : space.n_ieq] = space.ieq_tolerance
        shapes = ((n_obj, n_var), (n_obj,), (n_constr,), (n_var,), (n_var,), ())
        # The slopes, offsets, levels, lower, upper and price of each descent's last subproblem.
        self._latest = [np.zeros((count, *shape)) for shape in shapes]
        self._normals = np.zeros((0 if self.sparse else count, n_constr, n_var))
        self._rows_of: dict[int, Jacobians] = {}  # the normals, if they are sparse

    def linearise(self, rows: Array, X: Array, Y: Array, J: Jacobians, radius: Array) -> Subproblem:
        """The subproblems at `X`, for steps of at most `radius`. `J` is in units of the box."""
        space, n_obj = self.space, self.space.n_obj
        scale, blend = self.aims.scale[rows], self.aims.blend[rows]
        slopes, normals = jacobians.split(J, n_obj)
        slopes = slopes / scale[:, :, None]
        z = (Y[:, :n_obj] - self.aims.target[rows]) / scale
        steepness = np.sqrt(np.einsum("pjn,pjn->pj", slopes, slopes))
        # An objective on a plateau cannot fall: in the max it would hold back all the others.
        counted = z > -np.inf
        flat = steepness < FLAT * (steepness * counted).max(axis=1, keepdims=True)
        flat = self.flat[rows] = flat & counted & (blend > 0)[:, None]
        z[flat], counted[flat] = -np.inf, False
        offsets = z - z.max(axis=1, keepdims=True)
        arrived = np.where(counted, offsets, 0.0).min(axis=1) >= -self.aims.slack[rows]
        offsets[counted & arrived[:, None]] = 0.0
        slopes += blend[:, None, None] * slopes.sum(axis=1, keepdims=True)

        lower = np.maximum((space.lower - X) / space.unit, -radius[:, None]) * space.movable
        upper = np.minimum((space.upper - X) / space.unit, radius[:, None]) * space.movable
        levels, steepest = Y[:, n_obj:], steepness.max(axis=1)
        if space.n_values > n_obj:
            steepest[steepest == 0] = 1.0
            norms = jacobians.row_norms(normals)
            self.norms[rows] = np.where(norms > 0, norms, self.norms[rows])
            normals = jacobians.divided(normals, self.norms[rows])
            levels = (levels - self.allowed[rows]) / self.norms[rows]
            steepest *= self.crowd
            margin = (MARGIN_COST * self.aims.tol[rows] / steepest).clip(*MARGIN_RANGE)
            levels[:, : space.n_ieq] += (margin * self.margin_factor[rows])[:, None]
            levels[norms == 0] = 0.0  # no step mends a constraint that has no slope
        price = PRICE * steepest
        for stored, part in zip(
            self._latest, (slopes, offsets, levels, lower, upper, price), strict=True
        ):
            stored[rows] = part
        if self.sparse:
            self._rows_of.update((row, normals[[i]]) for i, row in enumerate(rows.tolist()))
        else:
            self._normals[rows] = normals
        return Subproblem(slopes, offsets, normals, levels, lower, upper, price, space.n_eq)

    def release(self, running: Array) -> list[int]:
        """Free the sparse Jacobians of descents outside the mask `running`. Returns their rows."""
        ended = [row for row in self._rows_of if not running[row]]
        for row in ended:
            del self._rows_of[row]
        return ended

    def multipliers(self, rows: Array, solution: Solution) -> Array:
        """The multipliers of F, G and H in their own units."""
        weights = solution.weights + self.aims.blend[rows, None]
        return np.hstack([weights / self.aims.scale[rows], solution.multipliers / self.norms[rows]])

    def weigh_violation(self, rows: Array, problem: Subproblem, solution: Solution) -> Array:
        """Set the penalty. Returns the fall of the merit that mended constraints will bring."""
        predicted = problem.levels + along(problem.normals, solution.direction)
        mended = violation(problem.levels, problem.n_eq) - violation(predicted, problem.n_eq)
        needed = np.abs(solution.multipliers).sum(axis=1)
        penalty = np.maximum(
            PENALTY_SAFETY * needed, PENALTY_FLOOR * problem.price / (PRICE * self.crowd)
        )
        # Lower it slowly: otherwise two iterates could each look better than the other.
        self.penalty[rows] = np.maximum(penalty, np.sqrt(penalty * self.penalty[rows]))
        return self.penalty[rows] * mended

    def ease(self, rows: Array, Y: Array, problem: Subproblem, blocked: Array, cut: Array) -> Array:
        """Aim equalities that cannot reach 0 at a value within their tolerance. Returns a mask.

        `blocked` marks the points at which no step mends the violation, and `cut` those whose
        last step was shortened. Only points that are feasible by pymoo's test are eased.
        """
        space = self.space
        H, allowed = Y[:, space.columns["H"]], self.allowed[rows, space.n_ieq :]
        # Where |H| has a minimum above 0 its slope vanishes, so its root seems to lie beyond the
        # box. Aim halfway from there to the tolerance, where there is a slope to follow.
        far = np.abs(problem.levels[:, space.n_ieq :]) > 1
        bottomed = far & (allowed == 0) & (cut | blocked)[:, None]
        aim = np.where(bottomed, (H + np.sign(H) * space.eq_tolerance) / 2, allowed)
        aim = np.where((blocked & ~far.any(axis=1))[:, None], H, aim)
        eased = space.feasible(Y) & (aim != allowed).any(axis=1)
        self.allowed[rows[eased], space.n_ieq :], self.penalty[rows[eased]] = aim[eased], 0.0
        return eased

    def widen_margin(self, rows: Array) -> None:
        self.margin_factor[rows] *= MARGIN_GROWTH

    def change(self, rows: Array, change: Array) -> Array:
        """How the merit changes when the values change by `change`."""
        n_obj, (_, offsets, levels, *_) = self.space.n_obj, self._latest
        z = change[:, :n_obj] / self.aims.scale[rows]
        merit = (offsets[rows] + z).max(axis=1) + self.aims.blend[rows] * z.sum(axis=1)
        merit += (np.maximum(z, 0.0) * self.flat[rows]).sum(axis=1)
        if self.space.n_values > n_obj:
            levels, n_eq = levels[rows], self.space.n_eq
            after = violation(levels + change[:, n_obj:] / self.norms[rows], n_eq)
            merit += self.penalty[rows] * (after - violation(levels, n_eq))
        return merit

    def corrected(self, rows: Array, direction: Array, change: Array) -> Subproblem:
        """The subproblems again, allowing for the bend that a step along `direction` showed."""
        slopes, offsets, levels, *rest = (part[rows] for part in self._latest)
        if self.sparse:
            normals = jacobians.joined([self._rows_of[row] for row in rows.tolist()])
        else:
            normals = self._normals[rows]
        n_obj = self.space.n_obj
        z = change[:, :n_obj] / self.aims.scale[rows]
        offsets += (
            z
            + self.aims.blend[rows, None] * z.sum(axis=1, keepdims=True)
            - np.einsum("pjn,pn->pj", slopes, direction)
        )
        offsets -= offsets.max(axis=1, keepdims=True)
        levels += change[:, n_obj:] / self.norms[rows] - along(normals, direction)
        lower, upper, price = rest
        return Subproblem(slopes, offsets, normals, levels, lower, upper, price, self.space.n_eq)
