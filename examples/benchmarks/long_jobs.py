"""What a time limit yields on a slow model, and what a long journal costs to go on from."""

import argparse
import tempfile
import time
from functools import partial
from multiprocessing.pool import ThreadPool
from pathlib import Path

import moocore
import numpy as np
from costs import traced_peak
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import ElementwiseProblem, Problem
from pymoo.optimize import minimize
from pymoo.parallelization import StarmapParallelization
from tables import print_table

from pymoo_apg import APG

MORE = 300  # evaluations after those in the journal


def bowls(X):
    return np.stack([4 * ((X - centre) ** 2).mean(axis=-1) for centre in (0.2, 0.7)], axis=-1)


class Quick(Problem):
    def _evaluate(self, X, out, *args, **kwargs):
        out["F"] = bowls(X)


class Slow(ElementwiseProblem):
    def __init__(self, delay, **options):
        super().__init__(n_var=20, n_obj=2, xl=0, xu=1, **options)
        self.delay = delay

    def _evaluate(self, x, out, *args, **kwargs):
        time.sleep(self.delay)
        out["F"] = bowls(np.array(x, dtype=float))


def against_the_clock(problem, algorithm, seconds):
    start = time.perf_counter()
    res = minimize(problem, algorithm, ("time", seconds), seed=1)
    taken, volume = time.perf_counter() - start, moocore.hypervolume(res.F, ref=1.1)
    return [f"{taken:.1f}", f"{res.algorithm.evaluator.n_eval:,}", f"{volume:.2f}"]


def time_limits(seconds):
    rows = []
    with ThreadPool(8) as pool:
        workers = {"elementwise_runner": StarmapParallelization(pool.starmap)}
        for label, problem in {
            "50 ms": Slow(0.05),
            "400 ms, 8 workers": Slow(0.4, **workers),
        }.items():
            runs = [against_the_clock(problem, one, seconds) for one in (APG(), NSGA2(24))]
            rows.append([label, *runs[0], *runs[1]])
    header = ["Model", "APG: seconds", "evaluations", "hypervolume"]
    print_table(f"A limit of {seconds} s", [*header, "NSGA-II: seconds", *header[2:]], rows)


def go_on(path, count, problem, seed):
    minimize(problem, APG(journal=path, gradient="finite"), ("n_eval", count + MORE), seed=seed)


def long_journals(counts):
    rows, problem = [], Quick(n_var=4, n_obj=2, xl=0, xu=1)
    for count in counts:
        with tempfile.TemporaryDirectory() as folder:
            path, X = Path(folder) / "runs.csv", np.random.default_rng(0).random((count, 4))
            header = "x1,x2,x3,x4,f1,f2,status,error,seconds,gradient,run,format"
            line = "%.17g," * 6 + "ok,,0.1,,1,1"
            np.savetxt(path, np.hstack([X, bowls(X)]), line, header=header, comments="")
            start = time.perf_counter()
            go_on(path, count, problem, seed=1)
            taken = time.perf_counter() - start
            peak = traced_peak(partial(go_on, path, count + MORE), problem, seed=2)
            rows.append(
                [f"{count:,}", f"{path.stat().st_size / 2**20:.0f}", f"{taken:.1f}", f"{peak:.0f}"]
            )
    print_table("Going on from a journal", ["Rows", "File (MiB)", "Seconds", "Peak (MiB)"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    quick = parser.parse_args().quick
    time_limits(1 if quick else 10)
    long_journals([2_000] if quick else [10_000, 100_000, 1_000_000])
