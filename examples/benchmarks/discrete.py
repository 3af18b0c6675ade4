"""NSGA-II's scripts for discrete models, run as they are and with APG in its place."""

import argparse
import warnings
from collections.abc import Callable
from itertools import product
from multiprocessing import Pool
from typing import Any, NamedTuple

import moocore
import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.operators.crossover.pntx import TwoPointCrossover
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.mutation.bitflip import BitflipMutation
from pymoo.operators.mutation.pm import PM
from pymoo.operators.repair.rounding import RoundingRepair
from pymoo.operators.sampling.rnd import BinaryRandomSampling, IntegerRandomSampling
from pymoo.optimize import minimize
from tables import print_table

from pymoo_apg import APG

Generator = np.random.Generator


class Whole(Problem):
    """Whole numbers from 0 to `most`. `values` gives lists of objectives and of constraints."""

    def __init__(self, values: Callable[[Any], Any], n_var: int, most: int) -> None:
        F, G = values(np.zeros((1, n_var), dtype=int))
        vtype = bool if most == 1 else int
        super().__init__(n_var, len(F), len(G), xl=0, xu=most, vtype=vtype)
        self.values = values

    def _evaluate(self, X: Any, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        F, G = self.values(X.astype(int))
        out["F"] = np.transpose(F)
        if G:
            out["G"] = np.transpose(G)

    def operators(self) -> dict[str, Any]:
        """The operators that pymoo's manual gives for such variables."""
        if self.vtype is bool:
            parts = BinaryRandomSampling(), TwoPointCrossover(), BitflipMutation()
        else:
            rounding = {"vtype": float, "repair": RoundingRepair()}
            parts = IntegerRandomSampling(), SBX(**rounding), PM(**rounding)
        return dict(zip(("sampling", "crossover", "mutation"), parts, strict=True))


def cargo(rng: Generator) -> Whole:
    """Which of 100 crates to load, for two kinds of profit, within a limit of weight."""
    first, second, mass = rng.uniform(1, 10, (3, 100))
    return Whole(lambda X: ([-X @ first, -X @ second], [X @ mass - 0.4 * mass.sum()]), 100, 1)


def rota(rng: Generator) -> Whole:
    """Which of five crews gets each of 50 tasks. Their numbers have no order."""
    days, wage = rng.uniform(1, 8, (50, 5)), rng.uniform(1, 3, 5)

    def values(X: np.ndarray) -> Any:
        worked = np.stack([(crew == X) @ days[:, crew] for crew in range(5)], axis=1)
        return [worked @ wage, worked.max(axis=1)], []

    return Whole(values, 50, 4)


def full_shifts(rng: Generator) -> Whole:
    """Each hour of a shift costs, unless all four are worked: small changes lead away from that."""
    bonus = rng.uniform(0.5, 1, 12)

    def values(X: np.ndarray) -> Any:
        hours = X.reshape(len(X), 12, 4).sum(axis=2)
        return [np.where(hours == 4, -bonus, 0.1 * hours).sum(axis=1), hours.sum(axis=1)], []

    return Whole(values, 48, 1)


def pumps(rng: Generator) -> Whole:
    """Fourteen dials that act only in a part of their range, and alarms that only ring or not."""
    flow, prices = rng.uniform(1, 3, 14), rng.random((3, 14))

    def values(X: np.ndarray) -> Any:
        opening = np.clip((X - 50) / 250, 0, 1)
        alarms = list(1.0 * (opening[:, ::2] > 0.75).T)
        return list(prices @ (opening * flow).T), [flow.sum() / 2 - opening @ flow, *alarms]

    return Whole(values, 14, 1000)


def tangles(rng: Generator) -> Whole:
    """Kauffman's NK landscapes, with 50 bits in random groups of four."""
    groups, costs = rng.integers(50, size=(50, 4)), rng.random((2, 50, 2, 2, 2, 2))

    def values(X: np.ndarray) -> Any:
        bits = tuple(X[:, groups[:, k]] for k in range(4))
        return [table[(np.arange(50), *bits)].sum(axis=1) for table in costs], []

    return Whole(values, 50, 1)


class Script(NamedTuple):
    model: Callable[[Generator], Whole]
    pop_size: int
    budget: int


SCRIPTS = {
    "cargo": Script(cargo, 100, 5_000),
    "rota": Script(rota, 100, 5_000),
    "full_shifts": Script(full_shifts, 100, 5_000),
    "pumps": Script(pumps, 200, 10_000),
    "tangles": Script(tangles, 50, 5_000),
}


def front(name: str, data: int, algorithm: type, seed: int) -> np.ndarray:
    warnings.simplefilter("ignore")
    model, pop_size, budget = SCRIPTS[name]
    problem = model(np.random.default_rng(data))
    settings = {"pop_size": pop_size, **problem.operators()}
    return minimize(problem, algorithm(**settings), ("n_eval", budget), seed=seed).F


def ratio(fronts: list[np.ndarray]) -> float:
    """The median hypervolume of the first half of the `fronts`, over that of the second."""
    best = moocore.filter_dominated(np.vstack(fronts))
    scaled = [(F - best.min(axis=0)) / np.ptp(best, axis=0) for F in fronts]
    ours, theirs = np.reshape([moocore.hypervolume(Z, ref=1.1) for Z in scaled], (2, -1))
    return float(np.median(ours) / np.median(theirs)) if np.median(theirs) else np.inf


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SCRIPTS))
    parser.add_argument("--data", type=int, default=3, help="sets of data for each model")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--quick", action="store_true", help="one model, and one run of each")
    args = parser.parse_args()
    if args.quick:
        args.names, args.data, args.seeds = ["cargo"], 1, 1
    runs, rows = list(product((APG, NSGA2), range(1, args.seeds + 1))), []
    with Pool(args.jobs) as pool:
        for name in args.names:
            sets = [[(name, data, *run) for run in runs] for data in range(args.data)]
            ratios = [ratio(pool.starmap(front, one, chunksize=1)) for one in sets]
            figures = np.median(ratios), min(ratios)
            rows.append([name, *(f"{figure:.2f}" for figure in figures)])
    print_table("Hypervolume over NSGA-II's", ["Model", "Median", "Least"], rows)


if __name__ == "__main__":
    main()
