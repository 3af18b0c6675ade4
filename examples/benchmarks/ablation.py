"""What each part of the search earns: switch it off, and measure what changes.

Run it before adding a move or a rule, and after, to see what the newcomer has made needless.
A change within about two standard errors is the noise of the seeds: then try more `--seeds`.
"""

import argparse
import sys
import warnings
from functools import cache
from multiprocessing import Pool
from pathlib import Path
from typing import NamedTuple

import numpy as np
from cases import CASES
from pymoo.optimize import minimize
from search_parts import PARTS, switched_off
from tables import print_table

from pymoo_apg import APG

sys.path.append(str(Path(__file__).parents[2] / "tests" / "support"))
import nsga2_scripts  # isort: skip

SMALL_CASES = [name for name, case in CASES.items() if case.problem.n_var <= 100]
BUDGET = 2_000  # without gradients
LONG_BUDGET = 10_000  # for the cases that descents alone cannot solve
SCRIPT_SIZE, SCRIPT_GENERATIONS = 40, 40
NOTABLE = 0.1  # percent: a smaller loss on one problem is not named


class Run(NamedTuple):
    F: np.ndarray
    evaluations: int
    batches: int


def with_gradients(name: str, seed: int) -> Run:
    case = CASES[name]
    termination = ("n_eval", LONG_BUDGET) if case.equal_budget else None
    return outcome(minimize(case.problem, APG(), termination, seed=seed))


def without_gradients(name: str, seed: int) -> Run:
    case = CASES[name]
    termination = ("n_eval", LONG_BUDGET if case.equal_budget else BUDGET)
    return outcome(minimize(case.problem, APG(gradient="finite"), termination, seed=seed))


def script(name: str, seed: int) -> Run:
    return outcome(nsga2_scripts.run(name, SCRIPT_SIZE, SCRIPT_GENERATIONS, seed, APG))


def outcome(res) -> Run:
    algorithm = res.algorithm
    return Run(nsga2_scripts.evaluated_afresh(res), algorithm.evaluator.n_eval, algorithm.n_iter)


# How each suite runs a problem, and its problems. The scripts were written for NSGA-II and its kin,
# and run with APG in their place. Half of them have discrete variables.
SUITES = {
    "Gradients": (with_gradients, SMALL_CASES),
    "No gradients": (without_gradients, SMALL_CASES),
    "Scripts": (script, list(nsga2_scripts.SCRIPTS)),
}


def run(part: str | None, suite: str, name: str, seed: int) -> Run:
    warnings.simplefilter("ignore")
    with switched_off(part):
        return SUITES[suite][0](name, seed)


def change_of_volume(whole: list[Run], without: list[Run]) -> np.ndarray:
    """For each seed on one problem, the change of hypervolume as a share of the largest."""
    volumes = nsga2_scripts.hypervolumes([one.F for one in whole + without])
    return (volumes[len(whole) :] - volumes[: len(whole)]) / volumes.max()


def cells(whole: dict[str, list[Run]], without: dict[str, list[Run]]) -> list[str]:
    """The mean change with its standard error, and the problem that loses most."""
    changes = 100 * np.array([change_of_volume(whole[name], without[name]) for name in whole])
    error, worst = changes.std() / np.sqrt(changes.size), changes.mean(axis=1).argmin()
    loss = changes[worst].mean()
    return [
        f"{changes.mean():+.2f} ± {error:.2f}",
        f"{[*whole][worst]} {loss:+.1f}" if loss < -NOTABLE else "",
    ]


def cost_ratios(whole: dict[str, list[Run]], without: dict[str, list[Run]]) -> list[str]:
    before, after = (
        np.sum([one[1:] for runs in side.values() for one in runs], axis=0)
        for side in (whole, without)
    )
    return [f"{ratio:.2f}" for ratio in after / before]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"by default all: {', '.join(PARTS)}")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--quick", action="store_true", help="one part, on a few problems")
    args = parser.parse_args()
    if unknown := [part for part in args.parts if part not in PARTS]:
        parser.error(f"expected parts from {', '.join(PARTS)}; got {', '.join(unknown)}")
    seeds = range(1, 1 + (1 if args.quick else args.seeds))

    with Pool() as pool:

        @cache
        def measure(part: str | None, suite: str) -> dict[str, list[Run]]:
            names = SUITES[suite][1][: 2 if args.quick else None]
            jobs = [(part, suite, name, seed) for name in names for seed in seeds]
            runs = iter(pool.starmap(run, jobs, chunksize=1))
            return {name: [next(runs) for _ in seeds] for name in names}

        rows = []
        for part in args.parts or (["continuation"] if args.quick else PARTS):
            print(f"Measuring without {part}", file=sys.stderr)
            pairs = [(measure(None, suite), measure(part, suite)) for suite in SUITES]
            quality = [cell for pair in pairs for cell in cells(*pair)]
            rows.append([part, *quality, *cost_ratios(*pairs[0])])

    header = ["Without", *(title for suite in SUITES for title in (suite, "worst"))]
    title = "Change of hypervolume (%), and the factors on the costs with gradients"
    print_table(title, [*header, "Evaluations", "Batches"], rows)


if __name__ == "__main__":
    main()
