"""Evaluate the designs yourself, and keep the run in a file between batches."""

import pickle
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from pymoo.core.evaluator import Evaluator
from pymoo.core.problem import Problem
from pymoo.problems.static import StaticProblem

from pymoo_apg import APG


def simulate(X):
    """Stands for a queue of jobs or a test rig. It would give NaN for a job that failed."""
    return np.column_stack([(X**2).sum(axis=1), ((X - 1) ** 2).sum(axis=1)])


def save(algorithm, path):
    """Write, then rename: a crash half way leaves the last checkpoint whole."""
    draft = path.with_suffix(".new")
    draft.write_bytes(pickle.dumps(algorithm))
    draft.replace(path)


problem = Problem(n_var=4, n_obj=2, xl=-2.0, xu=2.0)

with TemporaryDirectory() as folder:
    checkpoint = Path(folder) / "run.pkl"
    save(APG(pop_size=20).setup(problem, seed=1), checkpoint)

    # Each turn starts from the file alone, so it could as well be a new process.
    while (algorithm := pickle.loads(checkpoint.read_bytes())).has_next():
        pop = algorithm.ask()
        Evaluator().eval(StaticProblem(problem, F=simulate(pop.get("X"))), pop)
        algorithm.tell(infills=pop)
        save(algorithm, checkpoint)

print(algorithm.result().message)
print(f"{algorithm.evaluator.n_eval} evaluations in {algorithm.n_gen - 1} batches")
