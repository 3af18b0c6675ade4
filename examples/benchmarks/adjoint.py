"""Few calls of a solver that gives gradients: APG beside a sweep with SLSQP, and NSGA-II.

One call gives the values and all gradients of one design, as an adjoint solver does.
"""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import moocore
import numpy as np
from costs import traced_peak
from large_models import DenseForm, Mast, Oscillator
from models import DTLZ2, TNK, ZDT3, ZDT4, Cantilever, Catenaries, Kinks, Portfolio, Quadratics
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from quality import VolumeShare, feasible_values
from solvers import as_solver, long_run
from tables import print_table

from pymoo_apg import APG
from pymoo_apg.comparison import SLSQPSweep

BUDGETS = (30, 60, 150)
SMALL_POPULATION = 10  # so that even the least budget has a few generations
SIZES, QUICK_SIZES, SIZES_BUDGET = (500, 5_000, 50_000), (50, 500), 40
FIGURE = Path(__file__).parents[2] / "docs" / "images" / "adjoint.png"
STYLES = {"APG": ("#0072B2", "o"), "SLSQP sweep": ("#D55E00", "x"), "NSGA-II": ("0.5", "+")}
DRAWN = {"cantilever": ("Mass", "Sag"), "quadratics": ("$f_1$", "$f_2$")}

PROBLEMS: dict[str, Problem] = {
    "cantilever": Cantilever(n_var=100),
    "quadratics": Quadratics(n_var=100, condition=100),
    "catenaries": Catenaries(n_var=20, condition=1e3),
    "mast": DenseForm(Mast(sections=40)),
    "portfolio": Portfolio(n_var=30),
    "oscillator": DenseForm(Oscillator(steps=20)),
    "tnk": TNK(),
    "zdt3": ZDT3(),
    "dtlz2": DTLZ2(n_obj=3),
    "dtlz2_5": DTLZ2(n_obj=5),
    "kinks": Kinks(n_var=10),
    "zdt4": ZDT4(),
}


class Run(NamedTuple):
    share: float
    X: np.ndarray | None


def start_of(problem: Problem, seed: int) -> np.ndarray:
    """A random design, since the centre of the box is optimal in some of the problems."""
    return np.random.default_rng([seed, 1]).uniform(problem.xl, problem.xu)


def with_apg(problem: Problem, budget: int, seed: int) -> np.ndarray | None:
    return minimize(problem, APG(), ("n_eval", budget), seed=seed, x0=start_of(problem, seed)).X


def with_sweep(problem: Problem, budget: int, seed: int) -> np.ndarray | None:
    sweep = SLSQPSweep(x0=start_of(problem, seed))
    return minimize(problem, sweep, ("n_eval", budget), seed=seed).X


def with_nsga2(problem: Problem, budget: int, seed: int) -> np.ndarray:
    res = minimize(
        problem, NSGA2(SMALL_POPULATION), ("n_eval", budget), seed=seed, save_history=True
    )
    return np.vstack([step.off.get("X") for step in res.history])[:budget]


def median_run(solve: Callable[[int], np.ndarray | None], score: VolumeShare, seeds: range) -> Run:
    runs = [Run(score(X), X) for X in map(solve, seeds)]
    return sorted(runs, key=lambda run: run.share)[(len(runs) - 1) // 2]


def measure(score: VolumeShare, budget: int, seeds: range) -> dict[str, Run]:
    return {
        "APG": median_run(partial(with_apg, score.problem, budget), score, seeds),
        "SLSQP sweep": median_run(partial(with_sweep, score.problem, budget), score, seeds),
        "NSGA-II": median_run(partial(with_nsga2, score.problem, budget), score, seeds),
    }


def draw_fronts(axes: plt.Axes, score: VolumeShare, runs: dict[str, Run]) -> None:
    axes.plot(
        *score.front[score.front[:, 0].argsort()].T, "0.7", lw=1, zorder=0, label="A long run"
    )
    for solver in ("APG", "SLSQP sweep"):
        F = moocore.filter_dominated(feasible_values(score.problem, runs[solver].X))
        colour, marker = STYLES[solver]
        axes.scatter(*F.T, 24, colour, marker=marker, label=f"{solver}: {runs[solver].share:.2f}")
    axes.legend()


def draw(scores: dict[str, VolumeShare], runs: dict[str, dict[str, Run]], path: Path) -> None:
    drawn = [name for name in DRAWN if name in runs]
    figure, grid = plt.subplots(1, len(drawn) + 1, figsize=(11, 3.9), layout="constrained")
    *panels, summary = np.ravel(grid)
    for axes, name in zip(panels, drawn, strict=True):
        draw_fronts(axes, scores[name], runs[name])
        title = f"{name}, {PROBLEMS[name].n_var} variables"
        axes.set(title=title, xlabel=DRAWN[name][0], ylabel=DRAWN[name][1])
    for solver, (colour, marker) in STYLES.items():
        shares = [one[solver].share for one in runs.values()]
        label = f"{solver}: {np.mean(shares):.2f}"
        summary.scatter(shares, list(runs), 30, colour, marker=marker, label=label)
    summary.set(
        title="All problems", xlabel="Share of a long run's hypervolume", xlim=(-0.04, 1.04)
    )
    summary.invert_yaxis()
    summary.grid(axis="y", alpha=0.3)
    summary.legend(
        title="Mean", loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handletextpad=0
    )
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.suptitle(f"After {BUDGETS[0]} calls of a model that gives gradients")
    figure.savefig(path, dpi=110)


def print_shares(names: list[str], budgets: tuple[int, ...], seeds: range, figure: Path) -> None:
    scores, runs = {}, {}
    for name in names:
        print(f"Running {name}", file=sys.stderr)
        scores[name] = VolumeShare(PROBLEMS[name], long_run(PROBLEMS[name]))
        runs[name] = [measure(scores[name], budget, seeds) for budget in budgets]
    draw(scores, {name: by_budget[0] for name, by_budget in runs.items()}, figure)
    shares = {
        name: [run.share for by_solver in by_budget for run in by_solver.values()]
        for name, by_budget in runs.items()
    }
    shares["Mean"] = np.mean([*shares.values()], axis=0)
    header = ["Problem", *(f"{budget}: {solver}" for budget in budgets for solver in STYLES)]
    rows = [[name, *(f"{share:.2f}" for share in row)] for name, row in shares.items()]
    print_table("Share of a long run's hypervolume, by calls", header, rows)


def print_sizes(sizes: tuple[int, ...]) -> None:
    solver, rows = as_solver(APG(), SIZES_BUDGET), []
    solver(Cantilever(n_var=10), 1)  # so that imports at first use are not timed
    for problem in map(Cantilever, sizes):
        start = time.process_time()
        X = solver(problem, 1)
        seconds, peak = time.process_time() - start, traced_peak(solver, problem, 1)
        share = VolumeShare(problem, problem.evaluate(problem.pareto_set(300)))(X)
        rows.append([f"{problem.n_var:,}", f"{share:.3f}", f"{seconds:.2f}", f"{peak:.1f}"])
    header = ["Variables", "Share of the true hypervolume", "CPU time (s)", "Traced peak (MiB)"]
    print_table(f"The cantilever in {SIZES_BUDGET} calls", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(PROBLEMS)}")
    parser.add_argument("--quick", action="store_true", help="one problem, budget and seed")
    args = parser.parse_args()
    if unknown := [name for name in args.names if name not in PROBLEMS]:
        parser.error(f"expected problems from {', '.join(PROBLEMS)}; got {', '.join(unknown)}")
    figure = Path(FIGURE.name) if args.quick or args.names else FIGURE
    if args.quick:
        print_shares(args.names or ["cantilever"], BUDGETS[:1], range(1, 2), figure)
    else:
        print_shares(args.names or list(PROBLEMS), BUDGETS, range(1, 4), figure)
    print_sizes(QUICK_SIZES if args.quick else SIZES)


if __name__ == "__main__":
    main()
