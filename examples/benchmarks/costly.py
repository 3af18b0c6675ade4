"""Small budgets: APG beside Optuna's GPSampler and TPE and a small NSGA-II, in quality and time.

Optuna needs ``pip install '.[optuna]'`` in a clone, and the airfoil and the actuator need
``'.[simulators]'``. What is not installed is left out. No solver is given gradients.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from multiprocessing import Pool
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import moocore
import numpy as np
from models import DTLZ2, ZDT1
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from simulators import Airfoil, actuator
from tables import print_table

from pymoo_apg import APG

BUDGETS, QUICK_BUDGETS = (30, 50, 100, 200, 300), (30, 50)
GP_BUDGET = 100  # GPSampler takes minutes for more, and so also gets only one seed
TABLE_BUDGET = 100  # the evaluations at which the tables are taken
SMALL_POPULATION = 20
REFERENCE = 1.1  # point of the hypervolume, on the scale of the best front that any run found
LEGEND_HEIGHT = 0.35  # inches
FIGURE = Path(__file__).parents[2] / "docs" / "images" / "costly.png"

# How to make each problem, and the module that it needs.
PROBLEMS: dict[str, tuple[Callable[[], Problem], str]] = {
    "zdt1": (partial(ZDT1, 10), "numpy"),
    "kursawe": (partial(get_problem, "kursawe"), "numpy"),
    "dtlz2": (partial(DTLZ2, 3), "numpy"),
    "welded_beam": (partial(get_problem, "welded_beam"), "numpy"),
    "airfoil": (Airfoil, "neuralfoil"),
    "actuator": (actuator, "modact"),
}


class Logged(Problem):
    """Keeps each design's objectives, NaN if it is infeasible, and the solver's time until then."""

    def __init__(self, model: Problem) -> None:
        sizes = {"n_var": model.n_var, "n_obj": model.n_obj, "n_ieq_constr": model.n_ieq_constr}
        super().__init__(**sizes, xl=model.xl, xu=model.xu)
        model.evaluate(model.xl)  # whatever it imports is not the solver's time
        self.model, self.F, self.seconds = model, [], []
        self.since = time.process_time()

    def _evaluate(self, X: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        X, own = np.asarray(X, dtype=float), time.process_time() - self.since
        out["F"], out["G"] = self.model.evaluate(X, return_values_of=["F", "G"])
        self.F.extend(np.where((out["G"] <= 0).all(axis=1, keepdims=True), out["F"], np.nan))
        self.seconds += [own] * len(X)
        self.since = time.process_time() - own


class Outcome(NamedTuple):
    front: np.ndarray
    seconds: float


def with_pymoo(make: Callable[[], Any], problem: Logged, budget: int, seed: int) -> None:
    minimize(problem, make(), ("n_eval", budget), seed=seed)


def with_optuna(sampler: str, problem: Logged, budget: int, seed: int) -> None:
    import optuna

    def objective(trial: optuna.Trial) -> list[float]:
        box = enumerate(zip(problem.xl, problem.xu, strict=True))
        x = np.array([trial.suggest_float(f"x{j}", *bounds) for j, bounds in box])
        F, G = problem.evaluate(x, return_values_of=["F", "G"])
        for j, g in enumerate(G):
            trial.set_constraint(f"g{j}", g)
        return F.tolist()

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    chosen = getattr(optuna.samplers, sampler)(seed=seed)
    study = optuna.create_study(directions=["minimize"] * problem.n_obj, sampler=chosen)
    study.optimize(objective, n_trials=budget)


# How each solver runs, and its line in the figure.
SOLVERS: dict[str, tuple[Callable[[Logged, int, int], None], str]] = {
    "APG": (partial(with_pymoo, APG), "C0o-"),
    "APG, no surrogate": (partial(with_pymoo, partial(APG, surrogate=False)), "C0.:"),
    "GPSampler": (partial(with_optuna, "GPSampler"), "C3s-"),
    "TPE": (partial(with_optuna, "TPESampler"), "C2.-"),
    "NSGA-II": (partial(with_pymoo, partial(NSGA2, SMALL_POPULATION)), "C1.-"),
}
FROM_OPTUNA = ("GPSampler", "TPE")


def run(name: str, solver: str, budgets: list[int], seed: int) -> dict[int, Outcome]:
    """One run, as it stood at each of the `budgets`: all that it had evaluated counts."""
    print(f"Running {solver} on {name}", file=sys.stderr)
    warnings.simplefilter("ignore")
    if solver in FROM_OPTUNA:  # import them before `Logged` starts its clock
        import optuna  # noqa: F401
        import torch  # noqa: F401
    problem = Logged(PROBLEMS[name][0]())
    SOLVERS[solver][0](problem, max(budgets), seed)
    logs = {budget: np.array(problem.F[:budget]) for budget in budgets}
    return {
        budget: Outcome(F[np.isfinite(F).all(axis=1)], problem.seconds[len(F) - 1])
        for budget, F in logs.items()
    }


def jobs_of(solver: str, args: argparse.Namespace) -> list[tuple[list[int], int]]:
    """The budgets and the seed of each run. APG plans for its budget, so it has a run for each."""
    if solver == "GPSampler":
        return [([budget for budget in args.budgets if budget <= GP_BUDGET], 1)]
    groups = [[one] for one in args.budgets] if solver.startswith("APG") else [args.budgets]
    return [(budgets, seed) for budgets in groups for seed in range(1, args.seeds + 1)]


def measure(name: str, args: argparse.Namespace) -> dict[str, dict[int, np.ndarray]]:
    """For each solver and budget, the median share of the best hypervolume and the median time."""
    jobs = [(name, solver, *job) for solver in args.solvers for job in jobs_of(solver, args)]
    with Pool() as pool:
        runs = pool.starmap(run, jobs, chunksize=1)
    best = moocore.filter_dominated(np.vstack([o.front for one in runs for o in one.values()]))

    def volume(F: np.ndarray) -> float:
        Z = (F - best.min(axis=0)) / np.ptp(best, axis=0)
        return moocore.hypervolume(Z, ref=REFERENCE) if len(F) else 0.0

    rows: dict[str, dict[int, list[tuple[float, float]]]] = {solver: {} for solver in args.solvers}
    for (_, solver, *_), outcomes in zip(jobs, runs, strict=True):
        for budget, (front, seconds) in outcomes.items():
            rows[solver].setdefault(budget, []).append((volume(front) / volume(best), seconds))
    return {
        solver: {budget: np.median(seeds, axis=0) for budget, seeds in curve.items()}
        for solver, curve in rows.items()
    }


def draw(results: dict[str, dict[str, dict[int, np.ndarray]]], args: argparse.Namespace) -> None:
    n_columns = min(len(results), 3)
    shape = -(-len(results) // n_columns), n_columns
    size = 3 * n_columns + 1, 2.6 * shape[0] + 0.6
    figure, grid = plt.subplots(*shape, figsize=size, layout="constrained", sharey=True)
    for axes, (name, curves) in zip(np.ravel(grid), results.items(), strict=False):
        for solver, curve in curves.items():
            shares = [share for share, _ in curve.values()]
            axes.plot([*curve], shares, SOLVERS[solver][1], ms=4.5, label=solver)
        axes.set(title=name, xscale="log", ylim=(-0.03, 1.03))
        axes.set_xticks(args.budgets, map(str, args.budgets))
        axes.minorticks_off()
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.3)
    figure.supxlabel("Evaluations", fontsize="medium")
    figure.supylabel("Share of the best hypervolume", fontsize="medium")
    entries = axes.get_legend_handles_labels()
    figure.get_layout_engine().set(rect=(0, 0, 1, 1 - LEGEND_HEIGHT / size[1]))
    figure.legend(*entries, loc="upper center", ncols=len(SOLVERS), frameon=False)
    figure.savefig(args.figure, dpi=110)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(PROBLEMS)}")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="zdt1, briefly and without Optuna")
    args = parser.parse_args()
    if unknown := [name for name in args.names if name not in PROBLEMS]:
        parser.error(f"expected problems from {', '.join(PROBLEMS)}; got {', '.join(unknown)}")
    wanted = args.names or (["zdt1"] if args.quick else PROBLEMS)
    args.names = [name for name in wanted if find_spec(PROBLEMS[name][1])]
    if not args.names:
        parser.error("those problems need pip install '.[simulators]'")
    optuna = not args.quick and find_spec("optuna") and find_spec("torch")
    args.solvers = [solver for solver in SOLVERS if optuna or solver not in FROM_OPTUNA]
    args.budgets, args.seeds = (QUICK_BUDGETS, 1) if args.quick else (BUDGETS, args.seeds)
    whole = optuna and args.names == list(PROBLEMS)
    args.figure = FIGURE if whole else Path(FIGURE.name)
    return args


def main() -> None:
    args = parse_arguments()
    results = {name: measure(name, args) for name in args.names}
    draw(results, args)
    budget = min(TABLE_BUDGET, max(args.budgets))
    for part, title in enumerate(("Share of the best hypervolume", "Own time in seconds")):
        rows = [
            [name, *(f"{curve[budget][part]:.2f}" for curve in curves.values())]
            for name, curves in results.items()
        ]
        print_table(f"{title}, at {budget} evaluations", ["Problem", *args.solvers], rows)


if __name__ == "__main__":
    main()
