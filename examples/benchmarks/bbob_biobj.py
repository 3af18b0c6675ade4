"""Run COCO's bbob-biobj suite, and draw the share of hypervolume targets reached by each solver.

Needs ``pip install '.[coco]'`` in a clone. COCO does the scoring: after each evaluation it takes
the hypervolume of all the points so far, and compares it with the best known. Probes for
differences count as evaluations, and the gradients of "APG, free gradients" do not.
"""

import argparse
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import cocoex
import matplotlib.pyplot as plt
import numpy as np
import pymoo
from pymoo.algorithms.moo.gde3 import GDE3
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.sms import SMSEMOA
from pymoo.core.algorithm import Algorithm
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from tables import print_table

from pymoo_apg import APG

FUNCTIONS = range(1, 56)
N_VAR = 10
POP_SIZE, SMALL_POP_SIZE = 100, 20
BUDGET = 10_000
QUICK_FUNCTIONS, QUICK_BUDGET = (1, 2), 1_200
COSTLY_BUDGET, COSTLY_N_VARS = 20, (5, 10, 20)  # the budget is for each variable
COSTLY_SOLVERS = ("APG, no gradients", "NSGA-II, 20 members")
BOUND = 5.0  # the optimum of each objective lies within it
STEP = 1e-6  # of the central differences that stand in for gradients
# COCO's 58 targets, as gaps to the best known hypervolume. The negative ones lie beyond it.
TARGETS = np.concatenate([-np.logspace(-4, -5, 6), [0], np.logspace(-5, 0, 51)])
FIGURE = Path(__file__).parents[2] / "docs" / "images" / "bbob_biobj.png"

PEERS: dict[str, Callable[[], Algorithm]] = {
    "NSGA-II": partial(NSGA2, POP_SIZE),
    "NSGA-II, 20 members": partial(NSGA2, SMALL_POP_SIZE),
    "GDE3": partial(GDE3, POP_SIZE),
    "SMS-EMOA": partial(SMSEMOA, POP_SIZE),
}
SOLVERS = {
    "APG, no gradients": partial(APG, POP_SIZE, gradient="finite"),
    "APG, free gradients": partial(APG, POP_SIZE, gradient="problem"),
    **PEERS,
}
STYLES = ("C0-", "C0--", "C1-", "C1--", "C2-", "C4-")


class Scored(Problem):
    """Takes its values from a function that COCO logs, and gradients from an unlogged copy."""

    def __init__(self, observed: cocoex.Problem, twin: cocoex.Problem) -> None:
        super().__init__(n_var=observed.dimension, n_obj=2, xl=-BOUND, xu=BOUND)
        self.observed, self.twin = observed, twin

    def _evaluate(self, X: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        out["F"] = np.array([self.observed(x) for x in X])
        if "dF" in out:
            steps = STEP * np.eye(self.n_var)
            rises = [[self.twin(x + step) - self.twin(x - step) for step in steps] for x in X]
            out["dF"] = np.transpose(rises, (0, 2, 1)) / (2 * STEP)


def run(solver: str, function: int, budget: int, seed: int, n_var: int = N_VAR) -> np.ndarray:
    """Return COCO's log: rows of the evaluations so far and the gap to the best hypervolume."""
    suite = cocoex.Suite(
        "bbob-biobj", "instances: 1", f"dimensions: {n_var} function_indices: {function}"
    )
    with tempfile.TemporaryDirectory() as folder:
        options = f'outer_folder: "{folder}" result_folder: log log_nondominated: none'
        observer = cocoex.Observer("bbob-biobj", options)
        # Leaving the block makes COCO finish its log.
        with suite.get_problem(0, observer) as observed, suite.get_problem(0) as twin:
            minimize(Scored(observed, twin), SOLVERS[solver](), ("n_eval", budget), seed=seed)
        (log,) = Path(folder).rglob("*_hyp.dat")
        return np.loadtxt(log, comments="%", usecols=(0, 1), ndmin=2)


def run_or_recall(solver: str, function: int, args: argparse.Namespace) -> np.ndarray:
    """The peers' logs are kept in the cache, if there is one. APG is always run."""
    if args.cache is None or solver not in PEERS:
        return run(solver, function, args.budget, args.seed)
    folder = args.cache / f"pymoo-{pymoo.__version__}-coco-{cocoex.__version__}"
    file = folder / f"{solver}_f{function}_budget{args.budget}_seed{args.seed}.txt"
    if not file.exists():
        folder.mkdir(parents=True, exist_ok=True)
        unfinished = file.with_suffix(".part")
        np.savetxt(unfinished, run(solver, function, args.budget, args.seed))
        unfinished.replace(file)
    return np.loadtxt(file, ndmin=2)


def costs_of_targets(log: np.ndarray) -> np.ndarray:
    """The evaluations at which each target was first reached; infinite if it never was."""
    evaluations, gaps = log.T
    return np.where(gaps <= TARGETS[:, None], evaluations, np.inf).min(axis=1)


def percent_reached(costs: np.ndarray, evaluations: np.ndarray) -> np.ndarray:
    return 100 * np.searchsorted(np.sort(costs, axis=None), evaluations, "right") / costs.size


def draw(costs: dict[str, np.ndarray], args: argparse.Namespace) -> None:
    evaluations = np.geomspace(POP_SIZE, args.budget, 300)
    figure, axes = plt.subplots(figsize=(7, 4.2), layout="constrained")
    for (solver, found), style in zip(costs.items(), STYLES, strict=True):
        width = 1.4 if solver in PEERS else 2.4
        axes.plot(evaluations, percent_reached(found, evaluations), style, lw=width, label=solver)
    axes.set(
        title=f"COCO bbob-biobj: {len(args.functions)} functions of {N_VAR} variables",
        xlabel="Evaluations",
        ylabel="Hypervolume targets reached (%)",
        xscale="log",
        xlim=(POP_SIZE, args.budget),
        ylim=(0, None),
    )
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    figure.savefig(args.figure, dpi=130)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("functions", nargs="*", type=int, help="from 1 to 55; by default all")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--cache", type=Path, help="a folder that keeps the peers' runs")
    parser.add_argument(
        "--figure", type=Path, help="by default in docs/images for a full run, else here"
    )
    parser.add_argument("--quick", action="store_true", help="two functions and a small budget")
    parser.add_argument(
        "--costly", action="store_true", help=f"only {COSTLY_BUDGET} evaluations for each variable"
    )
    args = parser.parse_args()
    if unknown := [number for number in args.functions if number not in FUNCTIONS]:
        parser.error(f"expected functions from 1 to 55, got {unknown}")
    args.figure = args.figure or (Path(FIGURE.name) if args.quick or args.functions else FIGURE)
    if not args.figure.parent.is_dir():
        parser.error(f"there is no folder {args.figure.parent} for the figure")
    args.functions = args.functions or (QUICK_FUNCTIONS if args.quick else FUNCTIONS)
    args.budget = QUICK_BUDGET if args.quick else BUDGET
    return args


def print_costly(args: argparse.Namespace) -> None:
    sizes, rows = COSTLY_N_VARS[: 1 if args.quick else None], []
    for solver in COSTLY_SOLVERS:
        rows.append([solver])
        for n_var in sizes:
            budget = COSTLY_BUDGET * n_var
            logs = (run(solver, function, budget, args.seed, n_var) for function in args.functions)
            costs = np.array([costs_of_targets(log) for log in logs])
            rows[-1].append(f"{percent_reached(costs, np.array(budget)):.1f}")
    print_table("Targets reached (%), by variables", ["Solver", *map(str, sizes)], rows)


def main() -> None:
    args = parse_arguments()
    cocoex.log_level("error")  # it warns at each value a little below the nominal optimum
    if args.costly:
        return print_costly(args)
    costs = {}
    for solver in SOLVERS:
        print(f"Running {solver}", file=sys.stderr)
        logs = (run_or_recall(solver, function, args) for function in args.functions)
        costs[solver] = np.array([costs_of_targets(log) for log in logs])
    draw(costs, args)

    marks = args.budget // np.array([10, 5, 2, 1])
    rows = [
        [solver, *(f"{share:.1f}" for share in percent_reached(found, marks))]
        for solver, found in costs.items()
    ]
    print_table("Targets reached (%), by evaluations", ["Solver", *map("{:,}".format, marks)], rows)


if __name__ == "__main__":
    main()
