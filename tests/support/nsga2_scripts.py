"""A dozen scripts written for NSGA-II or NSGA-III, each of which takes the class to run.

Their variables, keywords and models come in about the shares that public scripts have. For a table
of both names at any size: ``python tests/support/nsga2_scripts.py 100 100 [script ...]``.
"""

import sys
import warnings

import moocore
import numpy as np
import script_models as models
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.core import mixed
from pymoo.core.repair import Repair
from pymoo.operators.crossover.pntx import TwoPointCrossover
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.crossover.ux import UniformCrossover
from pymoo.operators.mutation.bitflip import BitflipMutation
from pymoo.operators.mutation.pm import PM
from pymoo.operators.repair.rounding import RoundingRepair
from pymoo.operators.sampling import rnd
from pymoo.operators.sampling.lhs import LHS
from pymoo.optimize import minimize
from pymoo.util.ref_dirs import get_reference_directions

from pymoo_apg import APG

SEEDS = (1, 2, 3)
SCRIPTS = {}


def script(model, original=NSGA2):
    def register(build):
        SCRIPTS[build.__name__] = (model, original, build)
        return build

    return register


def directions(most):
    partitions = max(p for p in range(1, most) if (p + 1) * (p + 2) // 2 <= most)
    return get_reference_directions("das-dennis", 3, n_partitions=partitions)


def for_integers(eta):
    return {
        "sampling": rnd.IntegerRandomSampling(),
        "crossover": SBX(prob=1.0, eta=eta, vtype=float, repair=RoundingRepair()),
        "mutation": PM(prob=1.0, eta=eta, vtype=float, repair=RoundingRepair()),
        "eliminate_duplicates": True,
    }


class FullyInvested(Repair):
    def _do(self, problem, X, **kwargs):
        X = np.maximum(X, 1e-9)
        return X / X.sum(axis=1, keepdims=True)


@script(models.Truss)
def truss(Name, size):
    return Name(
        pop_size=size,
        n_offsprings=size // 4,
        sampling=rnd.FloatRandomSampling(),
        crossover=SBX(prob=0.9, eta=15),
        mutation=PM(eta=20),
        eliminate_duplicates=True,
    )


@script(models.Reactor)
def reactor(Name, size):
    return Name(pop_size=size)


@script(models.Reservoir, NSGA3)
def reservoir(Name, size):
    return Name(directions(size), pop_size=size)


@script(models.Forest)
def forest(Name, size):
    operators = {"crossover": SBX(eta=10), "mutation": PM(eta=15)}
    return Name(pop_size=size, sampling=LHS(), eliminate_duplicates=True, **operators)


@script(models.Portfolio)
def portfolio(Name, size):
    return Name(size, repair=FullyInvested())


@script(models.Staffing)
def staffing(Name, size):
    return Name(pop_size=size, **for_integers(eta=3))


@script(models.Pipes)
def pipes(Name, size):
    return Name(pop_size=size, n_offsprings=size // 2, **for_integers(eta=3))


@script(models.Redundancy, NSGA3)
def redundancy(Name, size):
    return Name(ref_dirs=directions(size), **for_integers(eta=15))


@script(models.Features)
def features(Name, size):
    operators = {"crossover": TwoPointCrossover(), "mutation": BitflipMutation()}
    return Name(size, sampling=rnd.BinaryRandomSampling(), eliminate_duplicates=True, **operators)


@script(models.Projects)
def projects(Name, size):
    operators = {"crossover": UniformCrossover(), "mutation": BitflipMutation()}
    return Name(size, sampling=rnd.BinaryRandomSampling(), eliminate_duplicates=True, **operators)


@script(models.Microgrid)
def microgrid(Name, size):
    return Name(pop_size=size)


@script(models.Beam)
def beam(Name, size):
    duplicates = mixed.MixedVariableDuplicateElimination()
    return Name(
        pop_size=size,
        sampling=mixed.MixedVariableSampling(),
        mating=mixed.MixedVariableMating(eliminate_duplicates=duplicates),
        eliminate_duplicates=duplicates,
    )


def run(name, size, generations, seed, Name=None, **options):
    model, original, build = SCRIPTS[name]
    algorithm = build(Name or original, size)
    return minimize(model(), algorithm, ("n_gen", generations), seed=seed, **options)


def evaluated_afresh(res):
    if res.X is None:
        return np.empty((0, res.problem.n_obj))
    return res.problem.evaluate(res.X, return_values_of=["F"])


def hypervolumes(fronts):
    """Of each front, with the objectives scaled to the best of them all."""
    best = moocore.filter_dominated(np.vstack(fronts))
    ideal, extent = best.min(axis=0), np.ptp(best, axis=0)
    reference = [1.1] * len(ideal)
    return np.array([moocore.hypervolume((F - ideal) / extent, ref=reference) for F in fronts])


def contest(name, size, generations):
    """The median hypervolume and evaluations, first with APG and then as the script was written."""
    runs = [run(name, size, generations, seed, Name) for Name in (APG, None) for seed in SEEDS]
    volumes = hypervolumes([evaluated_afresh(res) for res in runs])
    spent = [res.algorithm.evaluator.n_eval for res in runs]
    return np.median(np.reshape([volumes, spent], (2, 2, -1)), axis=2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("script      hypervolume, as a ratio   evaluations: APG, original")
    for name in sys.argv[3:] or SCRIPTS:
        (ours, theirs), spent = contest(name, *map(int, sys.argv[1:3]))
        print(f"{name:12}{ours / theirs:23.4f}{spent[0]:19,.0f}{spent[1]:10,.0f}", flush=True)
