"""A sweep with SLSQP that knows nothing of the front, and keeps to a number of calls."""

from contextlib import suppress
from itertools import product
from typing import NamedTuple

import moocore
import numpy as np
from pymoo.core.problem import Problem
from scipy.optimize import minimize
from scipy.stats import qmc
from sweep import OPTIONS, Subproblem

BLEND = 1e-3  # the weight of the other objectives at an end, which would else be left poor
NEARLY = 1e-3  # a design that violates no constraint by more may set the scale or start a solve
TOLERANCE = 1e-4  # loose, so that a solve leaves calls for the others
ENDS_SHARE = 0.4  # of the calls, at least: all other solves depend on the ends


class Setting(NamedTuple):
    """What a user would have to tune."""

    calls_per_point: float
    min_max: bool  # or else weighted sums, which are faster but miss the concave parts of a front
    # The objective is multiplied by n_var to this power. SLSQP begins with unit curvature, so that
    # sets the length of its first steps.
    boldness: float


SETTINGS = [Setting(*one) for one in product((3, 6, 12), (False, True), (0, 0.5, 1))]


class SpentError(Exception):
    """A solve has had its share of the calls."""


class ShortSweep(Subproblem):
    """One call gives the values and all gradients, and no design is paid for twice."""

    margin = TOLERANCE  # so that a solve that stops early is still feasible

    def __init__(self, problem: Problem, start: np.ndarray, boldness: float) -> None:
        super().__init__(problem, np.eye(problem.n_obj))
        self.calls: dict[bytes, dict[str, np.ndarray]] = {}
        self.limit, self.scale = 1, problem.n_var**boldness
        z = np.append((start - problem.xl) / self.width, 0.0)
        # Until the ends are known, the scale is what a step across the box would change.
        self.extent = abs(self.at(z, "dF") * self.width).sum(axis=1)
        self.extent[self.extent == 0] = 1.0

    def at(self, z: np.ndarray, name: str) -> np.ndarray:
        key = self.design(z).tobytes()
        if key not in self.calls:
            if len(self.calls) >= self.limit:
                raise SpentError
            super().at(z, name)
            self.calls[key] = {**self.known, "X": self.last_x, "z": z.copy()}
        return self.calls[key][name]

    def all(self, name: str) -> np.ndarray:
        return np.array([call[name] for call in self.calls.values()])

    def usable(self) -> tuple[np.ndarray, np.ndarray]:
        """Return z and F of the designs that are nearly feasible, or else of the nearest."""
        violation = np.hstack([self.all("G"), abs(self.all("H"))]).max(axis=1, initial=0)
        rows = violation <= max(NEARLY, violation.min())
        return self.all("z")[rows], self.all("F")[rows]

    def rescale(self) -> None:
        F = moocore.filter_dominated(self.usable()[1])
        extent = np.ptp(F, axis=0)
        self.ideal, self.extent = F.min(axis=0), np.where(extent > 0, extent, self.extent)

    def solve_for(self, weights: np.ndarray, min_max: bool) -> None:
        """Solve for one point, from the best design for it so far."""
        (Z, F), before = self.usable(), len(self.calls)
        scaled = (F - self.ideal) / self.extent
        merits = (scaled - weights).max(axis=1) if min_max else scaled @ weights
        self.solve_from(Z[merits.argmin()], weights, min_max)
        if len(self.calls) == before:  # on a concave front, one end is a local optimum for all
            self.solve_from(self.all("z")[0], weights, min_max)

    def solve_from(self, start: np.ndarray, weights: np.ndarray, min_max: bool) -> None:
        only_t = np.append(np.zeros(self.problem.n_var), 1.0)
        scale, scaled = self.scale, weights / self.extent

        def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
            if min_max:
                return scale * z[-1], scale * only_t
            slope = np.append(scaled @ self.at(z, "dF") * self.width, 0.0)
            return scale * scaled @ self.at(z, "F"), scale * slope

        with suppress(SpentError):
            minimize(
                objective,
                np.append(start[:-1], self.excess(start, weights).max()),
                jac=True,
                method="SLSQP",
                bounds=[(0, 1)] * self.problem.n_var + [(None, None)],
                constraints=self.constraints(weights)[0 if min_max else 1 :],
                options={**OPTIONS, "ftol": TOLERANCE},
            )


def inner_weights(n_obj: int, count: int) -> np.ndarray:
    """Return weights from the centre on, so that those of any first few are spread out."""
    cuts = np.sort(qmc.Halton(n_obj - 1, scramble=False).random(count + 1)[1:], axis=1)
    return np.diff(cuts, prepend=0, append=1, axis=1)


def short_sweep(problem: Problem, start: np.ndarray, budget: int, setting: Setting) -> np.ndarray:
    """Return every design that was evaluated, in at most `budget` calls.

    The calls are shared among the ends and the points between them. Those that are left over go to
    further points.
    """
    sweep, n_obj = ShortSweep(problem, start, setting.boldness), problem.n_obj
    for_ends = min(max(ENDS_SHARE * budget, n_obj * setting.calls_per_point), budget)
    n_inner = round((budget - for_ends) / setting.calls_per_point)
    # A corner of a concave front is where all objectives but one are least.
    ends = 1 - np.eye(n_obj)[::-1] if setting.min_max else np.eye(n_obj)
    for done, weights in enumerate(np.maximum(ends, BLEND), 1):
        sweep.limit = round(for_ends * done / n_obj)
        sweep.solve_for(weights, min_max=False)
    for done, weights in enumerate(inner_weights(n_obj, budget)):
        if not (left := budget - len(sweep.calls)):
            break
        sweep.limit = len(sweep.calls) + -(-left // max(n_inner - done, 1))
        sweep.rescale()
        sweep.solve_for(weights, setting.min_max)
    return sweep.all("X")
