"""Measure each run against its problem's reference front."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import moocore
import numpy as np
from pymoo.indicators.gd import GD
from pymoo.indicators.hv import HV
from pymoo.indicators.igd import IGD
from pymoo.indicators.igd_plus import IGDPlus

from pymoo_apg.comparison.running import Outcome, Trial
from pymoo_apg.indicators import Delta, Gamma

# The hypervolume's reference point, in scaled objectives. It lies just past the worst corner of the
# reference front, so that the extreme points count.
_HV_CORNER = 1.1

# With more objectives, the hypervolume of even a few points takes longer than their run did.
_HV_MOST_OBJECTIVES = 8

# By objectives, the most points whose exact hypervolume takes about a second. The time grows with a
# power of their number, and that of an estimate only in proportion.
_HV_MOST_EXACT = {5: 5_000, 6: 700, 7: 200, 8: 100}


@dataclass(frozen=True, eq=False)
class Run:
    """One algorithm on one problem with one seed. A measure that does not apply is NaN.

    Attributes
    ----------
    problem, algorithm : str
    seed : int
    status : {"ok", "infeasible", "failed"}
        "infeasible" found no feasible point with finite objectives; "failed" raised.
    n_eval, n_jac, n_points : int
        Points evaluated, Jacobians taken and points returned.
    cost : float
        ``n_eval + jacobian_cost * n_jac``, or `n_eval` if the gradients are finite differences.
    seconds : float
        Wall time, without the comparison's own bookkeeping.
    gradient : str
        Where the gradients came from, if the algorithm says.
    message : str
        The exception of a failed run.
    F, X : ndarray
        The feasible points returned.
    curve : ndarray of shape (n, 2)
        Cost, and IGD at that cost, which is infinite while nothing is feasible.
    igd, igd_plus, gd, hv : float
        pymoo's indicators, with the objectives scaled to the reference's extent. `hv` is an
        estimate for large fronts in five or more objectives.
    gamma, delta : float
        The paper's indicators, in the objectives' own units.
    cost_to_rival : float
        The cost at which the run first matched the best median final IGD among the other
        algorithms; infinite if it never did.
    """

    problem: str
    algorithm: str
    seed: int
    status: str
    n_eval: int
    n_jac: int
    n_points: int
    cost: float
    seconds: float
    gradient: str
    message: str
    F: np.ndarray = field(repr=False)
    X: np.ndarray = field(repr=False)
    curve: np.ndarray = field(repr=False)
    igd: float = np.nan
    igd_plus: float = np.nan
    gd: float = np.nan
    hv: float = np.nan
    gamma: float = np.nan
    delta: float = np.nan
    cost_to_rival: float = np.nan

    def cost_to_reach(self, igd: float) -> float:
        """Return the cost at which the run's IGD was first at most `igd`; infinite if never."""
        if self.status == "failed" or np.isnan(igd):
            return np.nan
        return float(self.curve[self.curve[:, 1] <= igd, 0].min(initial=np.inf))


class Measure(NamedTuple):
    """How to show and compare an attribute of `Run`."""

    label: str
    style: str  # of its numbers in the report
    brief_style: str  # and in the summary, whose columns must be of one width
    sign: int = 1  # -1 if higher is better
    needs_reference: bool = False


def _distance(label: str) -> Measure:
    return Measure(label, "#.3g", ".2e", needs_reference=True)


#: The attributes of `Run` that have quartiles. Hypervolumes differ only in their later digits.
MEASURES = {
    "igd": _distance("IGD"),
    "igd_plus": _distance("IGD+"),
    "gd": _distance("GD"),
    "hv": Measure("Hypervolume", ".4f", ".4f", sign=-1, needs_reference=True),
    "gamma": _distance("Gamma"),
    "delta": _distance("Delta"),
    "n_points": Measure("Points returned", ",.0f", ",.0f", sign=-1),
    "n_eval": Measure("Evaluations", ",.0f", ",.0f"),
    "n_jac": Measure("Jacobians", ",.0f", ",.0f"),
    "cost": Measure("Cost", ",.0f", ",.0f"),
    "cost_to_rival": Measure("Cost to match the best rival", ",.0f", ",.0f"),
    "seconds": Measure("Seconds", ".2f", ".2f"),
}

#: Runs by problem and algorithm.
Groups = dict[tuple[str, str], list[Run]]


def grouped(runs: Iterable[Run]) -> Groups:
    groups: Groups = {}
    for run in runs:
        groups.setdefault((run.problem, run.algorithm), []).append(run)
    return groups


def losses(runs: Iterable[Run], measure: str) -> list[float]:
    """Return the measure of each run, with its sign set so that lower is better.

    Finding nothing feasible is the worst result. An exception is no result at all.
    """
    sign = MEASURES[measure].sign
    values = (
        sign * getattr(run, measure) if run.status == "ok" else np.inf
        for run in runs
        if run.status != "failed"
    )
    return [value for value in values if not np.isnan(value)]


def quartiles(values: Iterable[float]) -> tuple[float, float, float]:
    """Return the lower quartile, the median and the upper quartile, leaving out NaN."""
    ordered = np.sort([value for value in values if not np.isnan(value)])
    if not len(ordered):
        return np.nan, np.nan, np.nan
    # NumPy's own interpolation turns an infinite neighbour, which means "never", into NaN.
    position = np.array([0.25, 0.5, 0.75]) * (len(ordered) - 1)
    below, above = ordered[np.floor(position).astype(int)], ordered[np.ceil(position).astype(int)]
    with np.errstate(invalid="ignore"):
        between = below + position % 1 * (above - below)
    lower, median, upper = np.where(np.isinf(above), above, between).tolist()
    return lower, median, upper


def median_igd(runs: Iterable[Run]) -> float:
    """Return the median final IGD of the runs that found a front."""
    return quartiles(run.igd for run in runs)[1]


def score_runs(finished: Sequence[tuple[Trial, Outcome]], reference: np.ndarray) -> list[Run]:
    """Score all the trials of one problem."""
    most_points = max(len(outcome.F) for _, outcome in finished)
    indicators = _indicators(reference, most_points) if len(reference) else {}
    runs = [_score(trial, outcome, indicators) for trial, outcome in finished]
    names = {run.algorithm for run in runs}
    medians = {name: median_igd(run for run in runs if run.algorithm == name) for name in names}
    # fmin passes over the NaN of a rival that found nothing.
    targets = {
        name: np.fmin.reduce([medians[rival] for rival in names - {name}], initial=np.nan)
        for name in names
    }
    return [replace(run, cost_to_rival=run.cost_to_reach(targets[run.algorithm])) for run in runs]


def is_hv_estimated(n_obj: int, most_points: int) -> bool:
    """Whether a problem's runs, of which the largest has `most_points`, all get an estimate."""
    return most_points > _HV_MOST_EXACT.get(n_obj, np.inf)


class _EstimatedHV(HV):
    def _do(self, F: np.ndarray) -> float:
        inside = F[(self.ref_point > F).all(axis=1)]
        return float(moocore.hv_approx(inside, ref=self.ref_point, seed=0)) if len(inside) else 0.0


def _indicators(pf: np.ndarray, most_points: int) -> dict[str, Callable[[np.ndarray], float]]:
    n_obj = pf.shape[1]
    indicators = {
        "igd": IGD(pf, zero_to_one=True),
        "igd_plus": IGDPlus(pf, zero_to_one=True),
        "gd": GD(pf, zero_to_one=True),
        "gamma": Gamma(pf),
    }
    if n_obj <= _HV_MOST_OBJECTIVES:
        corner = np.full(n_obj, _HV_CORNER)
        measure = _EstimatedHV if is_hv_estimated(n_obj, most_points) else HV
        indicators["hv"] = measure(ref_point=corner, norm_ref_point=False, pf=pf, zero_to_one=True)
    if n_obj == 2:
        indicators["delta"] = Delta(pf)
    return indicators


def _score(
    trial: Trial, outcome: Outcome, indicators: dict[str, Callable[[np.ndarray], float]]
) -> Run:
    found = len(outcome.F) > 0
    fronts = dict([*outcome.snapshots, (outcome.cost, outcome.F)])
    igd = indicators.get("igd")
    return Run(
        problem=trial.problem_name,
        algorithm=trial.algorithm_name,
        seed=trial.seed,
        status="failed" if outcome.error else "ok" if found else "infeasible",
        n_eval=outcome.n_eval,
        n_jac=outcome.n_jac,
        n_points=len(outcome.F),
        cost=outcome.cost,
        seconds=outcome.seconds,
        gradient=outcome.gradient,
        message=outcome.error,
        F=outcome.F,
        X=outcome.X,
        curve=np.array([(at, igd(F) if igd and len(F) else np.inf) for at, F in fronts.items()]),
        **{name: float(measure(outcome.F)) for name, measure in indicators.items() if found},
    )
