"""Measure APG, NSGA-II, NSGA-III and a sweep of SciPy's SLSQP, and print Markdown tables.

For steady times, set OMP_NUM_THREADS=1 and leave the machine alone.
"""

import argparse
import sys
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from cases import CASES, Case
from costs import Cost, Solver, median_cost, timed_run, traced_peak
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.nsga3 import NSGA3
from quality import FRONT_SIZE, IGDRatio
from solvers import as_solver, directions
from tables import print_table

from pymoo_apg import APG
from pymoo_apg.comparison import SLSQPSweep

BUDGET = 25_000  # the 250 generations of NSGA-II's authors
# For measuring an evolutionary run's memory, which has levelled off after three generations.
TRACED_BUDGET = 300
QUICK_BUDGET = 2_000  # like the full one, too large for the surrogate
QUICK_CASES = ("pnl1", "zdt1")
WARM_UP_CASE = "tnk"  # it has constraints, so it loads the most code
SLSQP_MAX_VAR = 100  # its work grows with the cube of n_var: minutes for a run with 1,000

EVOLUTIONARY = ("NSGA-II", "NSGA-III")
TRACED = ("APG", "NSGA-II", "SLSQP")  # the solvers whose memory is measured, by tracemalloc
BLACK_BOX = "APG, no gradients"
NOT_RUN = "not run"


class Outcome(NamedTuple):
    ratio: float
    cost: Cost
    peak_mib: float | None


Outcomes = dict[str, dict[str, Outcome]]  # by case and solver

MEASURES: dict[str, Callable[[Outcome], str]] = {
    "ratio": lambda outcome: f"{outcome.ratio:,.2f}",
    "points": lambda outcome: f"{outcome.cost.points:,.0f}",
    "Jacobians": lambda outcome: f"{outcome.cost.jacobians:,.0f}",
    "s": lambda outcome: f"{outcome.cost.own_seconds:.2f}",
    "MiB": lambda outcome: NOT_RUN if outcome.peak_mib is None else f"{outcome.peak_mib:.1f}",
}
#: For each table, the solver and the measure of each column.
TABLES = {
    "Quality and evaluations": [
        *(("APG", key) for key in ("ratio", "points", "Jacobians")),
        *((name, "ratio") for name in (BLACK_BOX, *EVOLUTIONARY, "SLSQP")),
        ("SLSQP", "points"),
    ],
    "Own time and traced memory": [
        *((name, "s") for name in ("APG", BLACK_BOX, *EVOLUTIONARY, "SLSQP")),
        *((name, "MiB") for name in TRACED),
    ],
}


def solvers_for(case: Case, budget: int) -> dict[str, Solver]:
    own_budget = budget if case.equal_budget else None
    return {
        "APG": as_solver(APG(FRONT_SIZE), own_budget),
        "NSGA-II": as_solver(NSGA2(FRONT_SIZE), budget),
        "NSGA-III": as_solver(NSGA3(directions(case.problem.n_obj)), budget),
        "SLSQP": as_solver(SLSQPSweep(FRONT_SIZE), own_budget),
        BLACK_BOX: as_solver(APG(FRONT_SIZE, gradient="finite"), budget),
    }


def measure(case: Case, seeds: range, budget: int, slsqp_max_var: int) -> dict[str, Outcome]:
    problem, score = case.problem, IGDRatio(case.problem, case.front)
    solvers, shortened = solvers_for(case, budget), solvers_for(case, TRACED_BUDGET)
    if problem.n_var > slsqp_max_var:
        del solvers["SLSQP"]
    outcomes = {}
    for name, solver in solvers.items():
        designs, costs = zip(*(timed_run(solver, problem, seed) for seed in seeds), strict=True)
        traced = shortened[name] if name in EVOLUTIONARY else solver
        # Tracing a run of APG or SLSQP that spends the whole budget takes up to half a minute.
        is_traced = name in TRACED and not case.equal_budget
        peak = traced_peak(traced, problem, seeds[0]) if is_traced else None
        outcomes[name] = Outcome(np.median([score(X) for X in designs]), median_cost(costs), peak)
    return outcomes


def print_tables(outcomes: Outcomes) -> None:
    for title, columns in TABLES.items():
        rows = [
            [case, *(MEASURES[key](got[name]) if name in got else NOT_RUN for name, key in columns)]
            for case, got in outcomes.items()
        ]
        print_table(title, ["Case", *(f"{name}: {key}" for name, key in columns)], rows)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"by default all: {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, help="runs of each solver (3, or 1 with --quick)")
    parser.add_argument(
        "--slsqp-max-var",
        type=int,
        default=SLSQP_MAX_VAR,
        help="leave SLSQP out of cases with more variables than this (%(default)s)",
    )
    parser.add_argument("--quick", action="store_true", help="two cases and a small budget")
    args = parser.parse_args()
    if unknown := [name for name in args.cases if name not in CASES]:
        parser.error(f"expected cases from {', '.join(CASES)}; got {', '.join(unknown)}")
    if args.seeds is None:
        args.seeds = 1 if args.quick else 3
    if args.seeds < 1:
        parser.error(f"--seeds must be at least 1, got {args.seeds}")
    return args


def main() -> None:
    args = parse_arguments()
    seeds, budget = range(1, args.seeds + 1), QUICK_BUDGET if args.quick else BUDGET

    # Imports that happen at first use must not be charged to the first case.
    for solver in solvers_for(CASES[WARM_UP_CASE], TRACED_BUDGET).values():
        solver(CASES[WARM_UP_CASE].problem, 1)

    outcomes = {}
    for name in args.cases or (QUICK_CASES if args.quick else CASES):
        print(f"Measuring {name}", file=sys.stderr)
        outcomes[name] = measure(CASES[name], seeds, budget, args.slsqp_max_var)

    print(
        f"Medians over {len(seeds)} seed(s). A budget, where there is one, is {budget:,} points.\n"
    )
    print_tables(outcomes)


if __name__ == "__main__":
    main()
