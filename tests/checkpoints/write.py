"""Writes the stored runs of one release: ``python write.py format_3``, with that release installed.

Use the oldest supported Python, NumPy and pymoo, whose pickles the newer ones can read. Beside the
runs goes expected.json, with what that release showed for each. The early releases lack the runs
whose features they did not have.
"""

import gzip
import io
import json
import pickle
import shutil
import sys
import tempfile
from pathlib import Path

import cloudpickle
import dill
import joblib
from pymoo.core.problem import Problem
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.repair.to_bound import ToBoundOutOfBoundsRepair
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.termination import get_termination
from pymoo.util.archive import MultiObjectiveArchive

from pymoo_apg import APG
from pymoo_apg.problems import PNL1

SIZE = 6
JOURNAL = Path(tempfile.gettempdir()) / "stored_run.csv"


def until(reached, problem, algorithm=None, **options):
    algorithm = (algorithm or APG(SIZE)).setup(problem, seed=1, **options)
    while not reached(algorithm):
        assert algorithm.has_next()
        algorithm.next()
    return algorithm


def after(count, *args, **options):
    return until(lambda algorithm: algorithm.n_gen > count, *args, **options)


def asked(count):
    """Waiting for the values of a batch, after `count` others. The model is zdt1."""
    algorithm = APG(SIZE).setup(Problem(n_var=3, n_obj=2, xl=0, xu=1), seed=1)
    for _ in range(count):
        pop = algorithm.ask()
        algorithm.tell(pop.set("F", get_problem("zdt1", n_var=3).evaluate(pop.get("X"))))
    algorithm.ask()
    return algorithm


def exploring():
    def reached(algorithm):
        return algorithm.stage == "explore" and algorithm.evaluator.n_eval > 150

    return until(reached, get_problem("zdt3", n_var=3), termination=get_termination("n_eval", 1500))


def mixed():
    problem = get_problem("zdt1", n_var=3)
    problem.vtype = [float, float, int]
    return after(6, problem)


def with_journal():
    JOURNAL.unlink(missing_ok=True)
    return after(6, get_problem("zdt1", n_var=3), APG(SIZE, journal=JOURNAL, gradient="finite"))


def by_joblib(stored):
    joblib.dump(stored, file := io.BytesIO())
    return file.getvalue()


def runs():
    zdt1, tnk = get_problem("zdt1", n_var=3), get_problem("tnk")
    operators = {"n_offsprings": 9, "crossover": SBX(), "repair": ToBoundOutOfBoundsRepair()}
    return {
        "unused.pkl": APG(SIZE, gradient="finite", tol=1e-5, sigma=0.2),
        "set_up.pkl": after(0, zdt1, sampling=[0.25, 0.5, 0.75]),
        "cut_short.pkl": minimize(zdt1, APG(SIZE), ("n_eval", 4), seed=1).algorithm,
        "early.pkl": after(2, zdt1),
        "exploring.pkl": exploring(),
        "asked_for_starts.pkl": asked(0),
        "asked.pkl": asked(7),
        "constraints.pkl": after(12, tnk, archive=MultiObjectiveArchive(max_size=150)),
        "three_objectives.pkl": after(14, get_problem("dtlz2", n_var=4)),
        "many_variables.pkl": after(5, get_problem("zdt1", n_var=101)),
        "history.pkl": after(5, zdt1, save_history=True),
        "independent.pkl": after(4, PNL1(), APG(SIZE, spread=False)),
        "paper.pkl": after(3, PNL1(), APG.paper(SIZE, memory=3)),
        "operators.pkl": after(4, zdt1, APG(SIZE, **operators), termination=("n_gen", 50)),
        "mixed.pkl": mixed(),
        "surrogate.pkl": after(5, zdt1, termination=("n_eval", 60)),
        "journal.pkl": with_journal(),
        "finished.pkl": minimize(zdt1, APG(SIZE), seed=1).algorithm,
        "result.pkl": minimize(zdt1, APG(SIZE), ("n_eval", 60), seed=1, save_history=True),
        "exploring.joblib": exploring(),
        "exploring.cloudpickle": exploring(),
        "exploring.dill": exploring(),
    }


def shown(algorithm):
    if algorithm.problem is None:
        return {}
    res = algorithm.result()
    tables = {name: getattr(algorithm, name) for name in ("opt", "pop")}
    return {
        "counts": [algorithm.evaluator.n_eval, algorithm.n_gen, algorithm.n_jac],
        "verdict": [res.success, res.message],
        "findings": getattr(algorithm, "findings", {}),
        "history": [len(entry.opt) for entry in algorithm.history],
        **{name: pop.get("F").tolist() for name, pop in tables.items() if pop is not None},
    }


if __name__ == "__main__":
    folder, expected = Path(__file__).parent / sys.argv[1], {}
    folder.mkdir()
    writers = {"pkl": pickle, "cloudpickle": cloudpickle, "dill": dill}
    for name, stored in runs().items():
        writer = writers.get(name.split(".")[1])
        written = writer.dumps(stored) if writer else by_joblib(stored)
        (folder / f"{name}.gz").write_bytes(gzip.compress(written, mtime=0))
        expected[name] = shown(getattr(stored, "algorithm", stored))
    shutil.move(JOURNAL, folder / "journal.csv")
    lines = [f"{json.dumps(name)}: {json.dumps(one)}" for name, one in expected.items()]
    (folder / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
