"""The time and memory that `compare` takes to read a stored study, score it and report it."""

import argparse
import tempfile
import time
from functools import partial

import matplotlib.pyplot as plt
from costs import traced_peak
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.problems import get_problem
from tables import print_table

from pymoo_apg import compare
from pymoo_apg.plots import plot_attainment, plot_profiles, plot_ranks

BUDGET, POP_SIZES = 200, (20, 40, 50)


def report(store: str, n_problems: int, seeds: int, *_: object) -> None:
    """The problem hides its front, since estimating that is the most work."""
    problem = get_problem("zdt1", n_var=3)
    problem.pareto_front = lambda: None
    problems = {f"p{number}": problem for number in range(n_problems)}
    algorithms = {f"NSGA-II, {size}": NSGA2(size) for size in POP_SIZES}
    result = compare(problems, algorithms, BUDGET, seeds, store=store, progress=False)
    for part in (result, result.summary()):
        part.to_csv(), part.to_markdown(), part.to_latex()
    plot_ranks(result), plot_profiles(result), plot_attainment(result, problem="p0")
    plt.close("all")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a sixth of the runs")
    n_problems, seeds = (1, 10) if parser.parse_args().quick else (2, 30)
    sizes = {
        "Base": (n_problems, seeds),
        "Ten times the problems": (10 * n_problems, seeds),
        "Ten times the seeds": (n_problems, 10 * seeds),
    }
    rows = []
    for name, size in sizes.items():
        with tempfile.TemporaryDirectory() as store:
            study = partial(report, store, *size)
            study()  # this one does the runs
            start = time.process_time()
            study()
            seconds, peak = time.process_time() - start, traced_peak(study, None, 0)
        n_runs = size[0] * size[1] * len(POP_SIZES)
        rows.append([name, f"{n_runs:,}", f"{seconds:.1f}", f"{peak:.1f}"])
    header = ["Study", "Runs", "CPU time (s)", "Traced peak (MiB)"]
    print_table("Reporting a stored study", header, rows)


if __name__ == "__main__":
    main()
