"""Redraw the paper's five fronts, and print its Table 2 beside our runs.

The paper is Tougma, Somé and Compaoré (2023). docs/paper.md discusses the outcome.
"""

import argparse
import sys
from collections import Counter, defaultdict

import matplotlib.pyplot as plt
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.visualization.scatter import Scatter
from scipy.spatial import KDTree

from pymoo_apg import APG
from pymoo_apg.indicators import Delta, Gamma
from pymoo_apg.problems import PNL1, PNL2, PNL3, PNL4, PNL5

PROBLEMS = {
    "PNL1": PNL1(),
    "PNL2": PNL2(),
    "PNL3": PNL3(),
    "PNL4": PNL4(),
    "PNL5": PNL5(),
    "PNL4(upper=1)": PNL4(upper=1),
}
# The paper's Table 2. It has no column for PNL4 on the unit box.
TABLE_2 = {
    "Gamma": {"PNL1": 0.0026, "PNL2": 0.0074, "PNL3": 0.0114, "PNL4": 0.0003, "PNL5": 0.0022},
    "Delta": {"PNL1": 0.6666, "PNL2": 0.9457, "PNL3": 1.1065, "PNL4": 0.9996, "PNL5": 1.1131},
}
ALL_ENDS, BEST_ENDS = "APG.paper(), all end points", "APG.paper(), non-dominated"
COLOURS = {ALL_ENDS: "#E69F00", BEST_ENDS: "#009E73", "APG()": "#0072B2", "NSGA-II": "#D55E00"}
COSTS = ("Evaluations", "Jacobians")
STYLES = {"Gamma": ".3g", "Delta": ".4f", "Delta, scaled": ".4f"}  # the rest are counts

NSGA2_BUDGET = 25_000  # NSGA-II has no end of its own; this is its authors' 250 generations
QUICK_BUDGET = 1_000  # for every method, with --quick
N_REFERENCE = 100_000  # dense, for gamma cannot fall below the gaps in the reference
NEAR = 0.01  # a point this close, as a fraction of the front's extent, counts as on the front


def solve(problem, seed, budget):
    """Return each method's points and the run that found them."""
    limit = ("n_eval", budget) if budget else None
    printed = minimize(problem, APG.paper(), limit, seed=seed)
    default = minimize(problem, APG(), limit, seed=seed)
    rival = minimize(problem, NSGA2(), ("n_eval", budget or NSGA2_BUDGET), seed=seed)
    return {
        ALL_ENDS: (printed.pop.get("F"), printed),
        BEST_ENDS: (printed.F, printed),
        "APG()": (default.F, default),
        "NSGA-II": (rival.F, rival),
    }


def measure(F, result, front):
    extent = np.ptp(front, axis=0)
    distance, _ = KDTree(front / extent).query(F / extent)
    return {
        "Gamma": Gamma(front)(F),
        "Delta": Delta(front)(F),
        "Delta, scaled": Delta(front, zero_to_one=True)(F),
        "Points on the front": np.count_nonzero(distance <= NEAR),
        "Evaluations": result.algorithm.evaluator.n_eval,
        "Jacobians": getattr(result.algorithm, "n_jac", 0),
    }


def print_table(title, rows, style):
    """Print a Markdown table with a column a problem."""
    lines = [[title, *PROBLEMS]]
    for label, row in rows.items():
        lines.append([label, *(format(row[p], style) if p in row else "" for p in PROBLEMS)])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        print("|", " | ".join(map(str.ljust, line, widths)), "|")
    print()


def draw(ax, name, front, F, method):
    plot = Scatter(ax=ax, title=(f"{name}\n{method}", {"fontsize": 10}))
    plot.add(front, plot_type="line", color="0.5", linewidth=1)
    plot.add(F, color=COLOURS[method], s=9, zorder=3).do()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one seed and a small budget")
    quick = parser.parse_args().quick
    seeds, budget = (range(1, 2), QUICK_BUDGET) if quick else (range(1, 12), None)

    medians = defaultdict(lambda: defaultdict(dict))  # by measure, method and problem
    endings = defaultdict(lambda: dict.fromkeys(PROBLEMS, 0.0))  # by status and problem
    plt.rc("font", family="serif")  # as in all of pymoo's plots
    figure, axes = plt.subplots(len(PROBLEMS), len(COLOURS), figsize=(13, 15), layout="constrained")
    for row, (name, problem) in zip(axes, PROBLEMS.items(), strict=True):
        print(f"Solving {name}", file=sys.stderr)
        front = problem.pareto_front(N_REFERENCE)
        runs = [solve(problem, seed, budget) for seed in seeds]
        for ax, method in zip(row, COLOURS, strict=True):
            scores = [measure(*run[method], front) for run in runs]
            for key in scores[0]:
                # Both sets of end points come from one run, at one cost.
                label = method.partition(",")[0] if key in COSTS else method
                medians[key][label][name] = np.median([score[key] for score in scores])
            draw(ax, name, front, runs[0][method][0], method)
        statuses = Counter(s for run in runs for s in run[ALL_ENDS][1].pop.get("status"))
        for status, count in statuses.items():
            endings[str(status)][name] = count / len(seeds)

    print(f"Medians over {len(seeds)} seed(s)\n")
    for key, rows in medians.items():
        published = {"Table 2": TABLE_2[key]} if key in TABLE_2 else {}
        print_table(key, {**published, **rows}, STYLES.get(key, ",.0f"))
    print_table("How the starts of APG.paper() ended (mean)", endings, ".1f")
    figure.savefig("paper_fronts.png", dpi=90)
    print("Saved the first seed's fronts in paper_fronts.png")


if __name__ == "__main__":
    main()
