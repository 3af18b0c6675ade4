"""Workers whose calls take uneven times: idle time, the front, and asynchronous Optuna.

Calls take a minute on average, on a simulated clock. Optuna needs ``pip install '.[optuna]'`` in a
clone, and is left out if it is not installed.
"""

import argparse
import warnings
from functools import cache
from importlib.util import find_spec
from itertools import product
from multiprocessing import Pool
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from models import DTLZ2, TNK, ZDT1, ZDT3, Cantilever, Quadratics
from pymoo.optimize import minimize
from quality import VolumeShare
from simulated_workers import OpenAPG, OpenOptuna, simulate
from solvers import long_run
from tables import print_table

from pymoo_apg import APG

PROBLEMS = {
    "zdt1": ZDT1(10),
    "zdt3": ZDT3(10),
    "dtlz2": DTLZ2(n_obj=3),
    "tnk": TNK(),
    "quadratics": Quadratics(n_var=10, condition=100),
    "cantilever": Cantilever(n_var=20),
}
SCALED = ("quadratics", "cantilever")  # the problems on which the number of workers is varied
MODES = {"gradients": "with gradients", "values": "without gradients"}
WORKERS, BUDGET, MANY, LONG_BUDGET = 8, 160, 64, 2_000
SEEDS = range(1, 12)
MOMENTS = np.linspace(0.1, 1, 46)  # shares of a run's time, at which fronts are compared
STYLES = {"gradients": "C0-", "values": "C0--", "TPESampler": "C2-"}
FIGURE = Path(__file__).parents[2] / "docs" / "images" / "workers.png"


class Job(NamedTuple):
    name: str
    solver: str  # a mode of APG, or Optuna's sampler
    workers: int  # 0 for `minimize` without workers
    budget: int
    seed: int


class Outcome(NamedTuple):
    share: float  # of the hypervolume, for the result
    X: np.ndarray = np.empty(0)
    ended: np.ndarray = np.empty(0)
    idle: float = 0.0
    waiting: float = 0.0


@cache
def scorer(name: str) -> VolumeShare:
    return VolumeShare(PROBLEMS[name], long_run(PROBLEMS[name]))


def run(job: Job) -> Outcome:
    warnings.simplefilter("ignore")
    (name, solver, workers, budget, seed), problem = job, PROBLEMS[job.name]
    if not workers:
        algorithm = APG(gradient="auto" if solver == "gradients" else "finite")
        return Outcome(scorer(name)(minimize(problem, algorithm, ("n_eval", budget), seed=seed).X))
    if solver in MODES:
        apg = OpenAPG(problem, budget, seed, solver == "gradients")
        timeline = simulate(apg, workers, budget, seed)
        return Outcome(scorer(name)(apg.algorithm.result().X), *timeline)
    timeline = simulate(OpenOptuna(problem, seed), workers, budget, seed)
    return Outcome(scorer(name)(timeline.X), *timeline)


def run_all(jobs: list[Job], processes: int) -> dict[tuple, list[Outcome]]:
    """The outcomes of all seeds, by the other fields of their job."""
    for job in jobs:
        scorer(job.name)  # before the processes are forked
    with Pool(processes) as pool:
        grouped: dict[tuple, list[Outcome]] = {}
        for job, outcome in zip(jobs, pool.map(run, jobs, 1), strict=True):
            grouped.setdefault(job[:-1], []).append(outcome)
    return grouped


def median(runs: list[Outcome], field: str) -> float:
    return float(np.median([getattr(one, field) for one in runs]))


def curve(name: str, runs: list[Outcome], clocks: list[Outcome]) -> np.ndarray:
    """The median share at the `MOMENTS` of the runs in `clocks`, for all that had ended by then."""
    shares = [
        [scorer(name)(one.X[one.ended <= moment]) for moment in MOMENTS * clock.ended[-1]]
        for one, clock in zip(runs, clocks, strict=False)
    ]
    return np.median(shares, axis=0)


def since(holds: np.ndarray) -> str:
    """The first of the `MOMENTS` from which something `holds` to the end."""
    lasting = np.logical_and.accumulate(holds[::-1])[::-1]
    return f"{MOMENTS[lasting][0]:.0%}" if lasting.any() else "never"


def contest(names: list[str], rivals: list[str], budget: int, seeds: range, processes: int) -> dict:
    """Prints the table, and returns the curves by problem and solver."""
    fields = [*product(MODES, (0, WORKERS)), *product(rivals, [WORKERS])]
    jobs = [Job(name, *own, budget, seed) for name, own, seed in product(names, fields, seeds)]
    found, rows, curves = run_all(jobs, processes), [], {}
    for name in names:
        runs = {solver: found[name, solver, WORKERS, budget] for solver in (*MODES, *rivals)}
        curves[name] = {solver: curve(name, own, runs["values"]) for solver, own in runs.items()}
        for mode, label in MODES.items():
            serial = median(found[name, mode, 0, budget], "share")
            cells = [f"{max(one.idle for one in runs[mode]):.1%}", f"{serial:.3f}"]
            cells += [f"{median(runs[mode], 'share'):.3f}"]
            for rival in rivals:
                lead = curves[name][mode] - curves[name][rival]
                cells += [f"{median(runs[rival], 'share'):.3f}", since(lead >= 0), since(lead > 0)]
            rows.append([f"{name}, {label}", *cells])
    header = ["Problem", "Most idle", "Serial", f"{WORKERS} workers"]
    header += [cell for rival in rivals for cell in (rival, "Not behind from", "Ahead from")]
    print_table(f"{WORKERS} workers and {budget} calls", header, rows)
    return curves


def scaling(names: list[str], sizes: list[tuple[int, int]], processes: int) -> None:
    jobs = [Job(name, mode, *size, 1) for size, name, mode in product(sizes, names, MODES)]
    found, rows = run_all(jobs, processes), []
    for workers, budget in sizes:
        runs = {mode: [found[n, mode, workers, budget][0] for n in names] for mode in MODES}
        every = [one for own in runs.values() for one in own]
        cells = [f"{max(one.ended[-1] for one in every) / 60:,.0f}"]
        cells += [f"{max(one.idle for one in every):.1%}"]
        cells += [f"{max(one.waiting for one in every):.2%}"]
        cells += [f"{np.mean([one.share for one in own]):.3f}" for own in runs.values()]
        rows.append([f"{budget:,} calls on {workers}", *cells])
    header = ["Run", "Minutes", "Idle", "Waiting for APG", *map(str.capitalize, MODES.values())]
    print_table("More workers", header, rows)


def draw(curves: dict, path: Path) -> None:
    columns = min(len(curves), 3)
    figure, grid = plt.subplots(
        -(-len(curves) // columns), columns, figsize=(10, 5.6), sharey=True, layout="constrained"
    )
    for axes, (name, own) in zip(np.ravel(grid), curves.items(), strict=False):
        for solver, shares in own.items():
            label = f"APG {MODES[solver]}" if solver in MODES else f"Optuna's {solver}"
            axes.plot(100 * MOMENTS, shares, STYLES[solver], label=label)
        axes.set(title=f"{name}, {PROBLEMS[name].n_var} variables", ylim=(-0.02, 1.02))
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("Time, in % of the run", fontsize="medium")
    figure.supylabel("Share of a long run's hypervolume", fontsize="medium")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["contest", "scaling"], help="default: both")
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    rivals = ["TPESampler"] if find_spec("optuna") else []
    if args.quick:
        draw(contest(["tnk"], rivals, 24, range(1), args.jobs), Path(FIGURE.name))
        scaling(["tnk"], [(WORKERS, 16)], args.jobs)
        raise SystemExit
    if args.part != "scaling":
        draw(contest(list(PROBLEMS), rivals, BUDGET, SEEDS, args.jobs), FIGURE)
    if args.part != "contest":
        sizes = [*product((1, WORKERS, 16, 32, MANY), [BUDGET])]
        scaling(list(SCALED), [*sizes, *product((1, WORKERS, MANY), [LONG_BUDGET])], args.jobs)
