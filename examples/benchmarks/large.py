"""Measure APG on problems with many constraints, beside a sweep of Ipopt if CasADi is installed.

Each run of APG has a fresh process, because a process's peak memory never falls. Needs Linux or
macOS. For steady times, set OMP_NUM_THREADS=1 and leave the machine alone.
"""

import argparse
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np
from costs import MIB
from large_models import (
    DenseForm,
    Disguised,
    Mast,
    Model,
    Oscillator,
    SparseForm,
    low_pass,
    reservoir,
    road,
    scenarios,
)
from pymoo.optimize import minimize
from quality import feasible_values
from scaling import GROWTH, RSS_UNIT
from scipy.spatial import KDTree
from tables import print_table

from pymoo_apg import APG

CASES = {
    "oscillator": (DenseForm, Oscillator(200)),
    "oscillator-sparse": (SparseForm, Oscillator(200)),
    "oscillator-disguised": (SparseForm, Disguised(Oscillator(200))),
    "mast": (SparseForm, Mast(200)),
    "road": (SparseForm, road(120)),
    "reservoir": (DenseForm, reservoir(120)),
    "scenarios": (DenseForm, scenarios(120, 150)),
    "filter": (DenseForm, low_pass(16, 1000)),
}
QUICK_CASES = {"oscillator-sparse": (SparseForm, Oscillator(40))}
STEPS = 334  # of the smaller oscillator in the table of growth: a thousand variables
OUTLINE = 5_000  # points along the reference front


class Outcome(NamedTuple):
    F: np.ndarray
    points: int
    jacobians: int
    own_seconds: float
    mib: float

    def cells(self) -> list[str]:
        counts = [f"{self.points:,}", f"{self.jacobians:,}"]
        return [*counts, f"{self.mib:,.0f}", f"{self.own_seconds:.1f}"]


def run_apg(form: type[DenseForm], model: Model, seed: int) -> Outcome:
    class Timed(form):  # type: ignore[valid-type, misc]
        seconds = 0.0

        def _evaluate(self, *args: Any, **kwargs: Any) -> None:
            start = time.process_time()
            super()._evaluate(*args, **kwargs)
            self.seconds += time.process_time() - start

    problem, start = Timed(model), time.process_time()
    res = minimize(problem, APG(), seed=seed)
    seconds = time.process_time() - start - problem.seconds
    mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * RSS_UNIT / MIB
    F = feasible_values(problem, res.X)
    return Outcome(F, res.algorithm.evaluator.n_eval, res.algorithm.n_jac, seconds, mib)


def in_fresh_process(function: Any, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def igd_ratio(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Our IGD over theirs, against the line through the best points of both."""
    both = np.unique(np.vstack([ours, theirs]), axis=0)
    both = both[both[:, 1] <= np.minimum.accumulate(both[:, 1])]
    extent = np.ptp(both, axis=0)
    arc = np.append(0.0, np.linalg.norm(np.diff(both / extent, axis=0), axis=1).cumsum())
    along = np.linspace(0, arc[-1], OUTLINE)
    outline = np.column_stack([np.interp(along, arc, f) for f in (both / extent).T])
    first, second = (KDTree(F / extent).query(outline)[0].mean() for F in (ours, theirs))
    return first / second


def beside_ipopt(model: Model, outcome: Outcome) -> list[str]:
    if find_spec("casadi") is None:
        return ["not run"] * 3
    from ipopt_sweep import sweep

    if isinstance(model, Disguised):  # Ipopt expects its user to scale the variables
        model = model.model
    X, seconds = in_fresh_process(sweep, model)
    if X is None:
        return [f"over {seconds}", f"under {outcome.own_seconds / seconds:.2f}", "no front"]
    # Ipopt's points count as they are, though it lets constraints be broken by 1e-8.
    ratio = igd_ratio(outcome.F, DenseForm(model).evaluate(X, return_values_of=["F"]))
    return [f"{seconds:.1f}", f"{outcome.own_seconds / seconds:.2f}", f"{ratio:.2f}"]


def size(model: Model) -> list[str]:
    problem = DenseForm(model)
    return [f"{problem.n_var:,}", f"{problem.n_constr:,}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(CASES)}, growth")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="one small case")
    args = parser.parse_args()
    cases = QUICK_CASES if args.quick else CASES
    if unknown := set(args.names) - {*cases, "growth"}:
        parser.error(f"expected any of {', '.join(cases)}, growth; got {', '.join(unknown)}")
    header = ["Variables", "Constraints", "Points", "Jacobians", "Peak (MiB)", "Own time (s)"]

    def row(name: str) -> list[str]:
        form, model = cases[name]
        outcome = in_fresh_process(run_apg, form, model, args.seed)
        return [name, *size(model), *outcome.cells(), *beside_ipopt(model, outcome)]

    if names := [name for name in args.names or cases if name in cases]:
        rivals = ["Ipopt (s)", "Time ratio", "IGD ratio"]
        print_table("Beside Ipopt", ["Problem", *header, *rivals], map(row, names))
    if "growth" in args.names or not (args.names or args.quick):
        models = [Oscillator(STEPS * k) for k in (1, GROWTH)]
        outcomes = [in_fresh_process(run_apg, SparseForm, one, args.seed) for one in models]
        rows = [[*size(one), *got.cells()] for one, got in zip(models, outcomes, strict=True)]
        print_table("Ten times the size: the sparse oscillator", header, rows)


if __name__ == "__main__":
    main()
