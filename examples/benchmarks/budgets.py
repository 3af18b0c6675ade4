"""The quality of APG's front against its budget, with and without gradients.

APG plans for its budget, so each budget has a run of its own, and a larger one may score less.
"""

import argparse
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from large_models import DenseForm, Mast
from models import DTLZ2, TNK, ZDT1, ZDT3, ZDT4, Cantilever, Catenaries, Portfolio, Quadratics
from pymoo.core.problem import Problem
from pymoo.problems import get_problem
from quality import VolumeShare
from solvers import as_solver, long_run
from tables import print_table

from pymoo_apg import APG

# The plan changes from 399 to 400 with gradients, after 700 without, and from 1,000 to 2,000.
BUDGETS = (10, 20, 40, 80, 160, 399, 400, 700, 1000, 1001, 1500, 2000, 3000)
QUICK_BUDGETS = (10, 40)
DIP = 0.02  # a score this far below that of a smaller budget is listed
GRADIENTS = {"Free gradients": "auto", "No gradients": "finite"}
COLOURS = ("#0072B2", "#009E73")
N_COLUMNS = 4
FIGURE = Path(__file__).parents[2] / "docs" / "images" / "budgets.png"

PROBLEMS: dict[str, Problem] = {
    "cantilever": Cantilever(n_var=100),
    "quadratics": Quadratics(n_var=30, condition=100),
    "catenaries": Catenaries(n_var=10, condition=1e3),
    "zdt1": ZDT1(n_var=10),
    "mast": DenseForm(Mast(sections=60)),
    "portfolio": Portfolio(n_var=10),
    "welded_beam": get_problem("welded_beam"),
    "tnk": TNK(),
    "dtlz2": DTLZ2(n_obj=3),
    "zdt3": ZDT3(n_var=10),
    "kursawe": get_problem("kursawe"),
    "zdt4": ZDT4(),
}


def measure(name: str, budgets: tuple[int, ...], seed: int) -> dict[str, np.ndarray]:
    print(f"Running {name}", file=sys.stderr)
    problem = PROBLEMS[name]
    score = VolumeShare(problem, long_run(problem))
    return {
        label: np.array([score(as_solver(APG(gradient=way), n)(problem, seed)) for n in budgets])
        for label, way in GRADIENTS.items()
    }


def draw(results: dict[str, dict[str, np.ndarray]], budgets: tuple[int, ...], path: Path) -> None:
    n_columns = min(len(results), N_COLUMNS)
    shape = -(-len(results) // n_columns), n_columns
    size = 2.5 * n_columns + 1, 2.1 * shape[0] + 0.6
    figure, grid = plt.subplots(*shape, figsize=size, layout="constrained", sharey=True)
    for axes, (name, curves) in zip(np.ravel(grid), results.items(), strict=False):
        for (label, shares), colour in zip(curves.items(), COLOURS, strict=True):
            axes.plot(budgets, shares, "o-", color=colour, ms=3.5, label=label)
        axes.set_title(f"{name}, {PROBLEMS[name].n_var} variables", fontsize="medium")
        axes.set(xscale="log", ylim=(-0.04, 1.04))
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.3)
    figure.supxlabel("Budget, in evaluations", fontsize="medium")
    figure.supylabel("Share of a long run's hypervolume", fontsize="medium")
    entries = axes.get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path, dpi=110)


def print_tables(results: dict[str, dict[str, np.ndarray]], budgets: tuple[int, ...]) -> None:
    dips = []
    for label in GRADIENTS:
        curves = {name: by_label[label] for name, by_label in results.items()}
        rows = [[name, *map("{:.3f}".format, shares)] for name, shares in curves.items()]
        print_table(label, ["Problem", *map("{:,}".format, budgets)], rows)
        for name, shares in curves.items():
            falls = np.maximum.accumulate(shares) - shares
            where = np.flatnonzero(falls > DIP)
            dips += [[name, label, f"{budgets[i]:,}", f"{falls[i]:.3f}"] for i in where]
    print_table("Below a smaller budget's score", ["Problem", "Run", "Budget", "By"], dips)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(PROBLEMS)}")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--quick", action="store_true", help="one problem and two budgets")
    args = parser.parse_args()
    if unknown := [name for name in args.names if name not in PROBLEMS]:
        parser.error(f"expected problems from {', '.join(PROBLEMS)}; got {', '.join(unknown)}")
    names = args.names or (["quadratics"] if args.quick else PROBLEMS)
    budgets = QUICK_BUDGETS if args.quick else BUDGETS
    results = {name: measure(name, budgets, args.seed) for name in names}
    draw(results, budgets, Path(FIGURE.name) if args.quick or args.names else FIGURE)
    print_tables(results, budgets)


if __name__ == "__main__":
    main()
