"""Measure how APG's own time and memory grow when a problem or its front is ten times as large.

Each size runs in a fresh process, because a process's peak memory never falls. Needs Linux or
macOS. For steady times, set OMP_NUM_THREADS=1 and leave the machine alone.
"""

import argparse
import resource
import sys
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from costs import MIB, median_cost, timed_run, traced_peak
from models import DTLZ2, ZDT1
from pymoo.core.problem import Problem
from solvers import as_solver
from tables import print_table

from pymoo_apg import APG

GROWTH = 10
N_VAR, POP_SIZE = 1_000, 100  # the smaller size of each pair
QUICK_N_VAR, QUICK_POP_SIZE = 20, 10
RSS_UNIT = 1 if sys.platform == "darwin" else 1024  # bytes in the system's unit of resident memory

STYLES = {
    "Points": ",.0f",
    "Own time (s)": ".3f",
    "Traced peak (MiB)": ",.1f",
    "Process peak (MiB)": ",.0f",  # resident memory, the interpreter and its libraries included
}


def measure(problem: Problem, pop_size: int, seeds: range) -> list[float]:
    """Return a figure for each of `STYLES`. The process must not have run anything larger."""
    as_solver(APG(QUICK_POP_SIZE))(ZDT1(), 1)  # so that imports at first use are not timed
    solver = as_solver(APG(pop_size))
    cost = median_cost([timed_run(solver, problem, seed)[1] for seed in seeds])
    # Read before tracing starts, whose own records would count.
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * RSS_UNIT / MIB
    return [cost.points, cost.own_seconds, traced_peak(solver, problem, seeds[0]), resident]


def print_growth(title: str, sizes: list[tuple[Problem, int]], seeds: range) -> None:
    """Measure a small and a large pair of problem and pop_size, and print their factors."""
    figures, rows = [], []
    for problem, pop_size in sizes:
        with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as process:
            figures.append(process.submit(measure, problem, pop_size, seeds).result())
        label = f"n_var {problem.n_var:,}, pop_size {pop_size:,}"
        rows.append([label, *map(format, figures[-1], STYLES.values())])
    factors = [f"{large / small:.1f}×" for small, large in zip(*figures, strict=True)]
    print_table(title, ["Size", *STYLES], [*rows, ["Factor", *factors]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes and one seed")
    quick = parser.parse_args().quick
    n_var, pop_size = (QUICK_N_VAR, QUICK_POP_SIZE) if quick else (N_VAR, POP_SIZE)
    seeds, steps = range(1, 2 if quick else 4), (1, GROWTH)

    print(f"Points and times are medians over {len(seeds)} seed(s).\n")
    print_growth("More variables: ZDT1", [(ZDT1(k * n_var), pop_size) for k in steps], seeds)
    for name, problem in (("two objectives: ZDT1", ZDT1()), ("three objectives: DTLZ2", DTLZ2(3))):
        print_growth(f"More points, {name}", [(problem, k * pop_size) for k in steps], seeds)


if __name__ == "__main__":
    main()
