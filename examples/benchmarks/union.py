"""How far `compare` can be trusted on a problem whose front is unknown.

Each study is made on a problem whose front is known, and scored three times: against that front,
against `compare`'s estimate from the runs, and against all the best points of the runs.
"""

import argparse
import copy
import tempfile
import warnings
from collections import Counter, defaultdict

import loky
import moocore
import numpy as np
from cases import CASES
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from tables import print_table

from pymoo_apg import APG, compare
from pymoo_apg.comparison import Comparison
from pymoo_apg.comparison.catalogue import find_problem
from pymoo_apg.comparison.reference import own_front
from pymoo_apg.search.geometry import even_subset

BUDGETS, SEEDS = (2_000, 6_000), 7
N_DENSE, N_TRUE = 20_000, 1_000  # points of a true front, before and after it is thinned evenly
NEAR = (3 / 4, 4 / 3)  # an estimated IGD over the true one
ALGORITHMS = {"APG": APG(), "APG(70)": APG(70), "NSGA-II": NSGA2(), "NSGA-III": "nsga3"}
PAIRS = [("APG", "NSGA-II"), ("APG(70)", "NSGA-II"), ("APG(70)", "APG"), ("NSGA-II", "NSGA-III")]
FROM_CASES = ["pnl1", "pnl5", "zdt3", "quadratics", "catenaries", "tnk", "kinks", "dtlz7", "dtlz2"]
BY_NAME = ["pnl2", "pnl3", "zdt2", "zdt6", "bnh", "srn", "dtlz1", "dtlz4", "convex_dtlz2"]
BY_NAME += ["c2dtlz2", "dtlz2,n_obj=4", "dtlz2,n_obj=5", "dtlz1,n_obj=5"]
COLUMNS = [
    "Verdicts",
    "Reversed",
    "Studies",
    "IGD off",
    "Off, with no warning",
    "Needless warnings",
]


def with_front(name: str) -> tuple[Problem, np.ndarray]:
    """Return the problem, which no longer knows its front, and that front."""
    problem = copy.copy(CASES[name].problem if name in FROM_CASES else find_problem(name)[1])
    front = CASES[name].front if name in FROM_CASES else own_front(problem, N_DENSE)
    # pymoo's own sample of a front can be very uneven, and would itself favour some algorithms.
    front = front[even_subset(front / np.ptp(front, axis=0), N_TRUE)]
    problem.pareto_front = lambda: None
    return problem, front


def tally(estimate: Comparison, truth: Comparison) -> Counter[str]:
    (problem,), (verdict,), (true,) = estimate.problems, estimate.verdicts, truth.verdicts
    ratios = [
        estimate.quartiles("igd", problem, name)[1] / truth.quartiles("igd", problem, name)[1]
        for name in estimate.algorithms
    ]
    is_off = any(ratio < NEAR[0] or ratio > NEAR[1] for ratio in ratios)
    warns = bool(estimate.references[problem].doubt)
    is_reversed = bool(verdict.winner and true.winner and verdict.winner != true.winner)
    counts = [bool(verdict.winner), is_reversed, 1, is_off, is_off > warns, warns > is_off]
    return Counter(dict(zip(COLUMNS, map(int, counts), strict=True)))


def measure(name: str, budget: int, pairs: list[tuple[str, str]], store: str) -> dict[str, Counter]:
    warnings.simplefilter("ignore")
    (problem, front), totals = with_front(name), defaultdict(Counter)
    for pair in pairs:

        def study(reference: np.ndarray | None, pair: tuple[str, str] = pair) -> Comparison:
            algorithms = {one: ALGORITHMS[one] for one in pair}
            options = {"reference": reference, "store": store, "progress": False}
            return compare({name: problem}, algorithms, budget, SEEDS, **options)

        truth, estimate = study(front), study(None)
        best = moocore.filter_dominated(np.vstack([run.F for run in truth.runs]))
        totals["Even sample"].update(counts := tally(estimate, truth))
        totals["All best points"].update(tally(study(best), truth))
        if counts["Reversed"] or counts["Off, with no warning"]:
            print(f"Misled on {name}, with {budget:,} evaluations: {' against '.join(pair)}")
    return totals


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="by default all 22 problems")
    parser.add_argument("--quick", action="store_true", help="one study")
    parser.add_argument("--store", help="a folder in which to keep the runs")
    args = parser.parse_args()
    names = args.names or (["pnl1"] if args.quick else FROM_CASES + BY_NAME)
    budgets, pairs = (BUDGETS[:1], PAIRS[1:2]) if args.quick else (BUDGETS, PAIRS)
    totals: dict[str, Counter[str]] = defaultdict(Counter)
    with tempfile.TemporaryDirectory() as scratch, loky.get_reusable_executor() as pool:
        jobs = [
            pool.submit(measure, name, budget, pairs, args.store or scratch)
            for name in names
            for budget in budgets
        ]
        for job in jobs:
            for reference, counts in job.result().items():
                totals[reference].update(counts)
    rows = [[name, *(str(counts[column]) for column in COLUMNS)] for name, counts in totals.items()]
    print_table("Studies without a known front", ["Reference", *COLUMNS], rows)


if __name__ == "__main__":
    main()
