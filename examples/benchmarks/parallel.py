"""How much workers speed APG up on a slow model: timed on 2, and counted for more.

A batch of w points takes ceil(w / workers) turns of the model, so the batches' widths set a limit
to the speed-up, whatever the hardware.
"""

import argparse
import time
from multiprocessing import Pool

import numpy as np
from pymoo.core.problem import ElementwiseProblem
from pymoo.optimize import minimize
from pymoo.parallelization import StarmapParallelization

from pymoo_apg import APG
from pymoo_apg.problems import PNL4

WORKERS = (2, 10, 100)
GRADIENTS = {"with gradients": "auto", "without": "finite"}


class Slow(ElementwiseProblem):
    """ZDT1 with ten variables, which sleeps for `delay` seconds at each design."""

    def __init__(self, delay, **options):
        self.model, self.delay = PNL4(upper=1), delay
        super().__init__(n_var=10, n_obj=2, xl=0.0, xu=1.0, **options)

    def _evaluate(self, x, out, *args, **kwargs):
        time.sleep(self.delay)
        out["F"], out["dF"] = self.model.evaluate(x, return_values_of=["F", "dF"])


def run(problem, gradient, pop_size, termination=None):
    """The result, the seconds that it took, and the width of each batch."""
    widths, start = [], time.perf_counter()
    algorithm = APG(pop_size, gradient=gradient, callback=lambda run: widths.append(len(run.off)))
    res = minimize(problem, algorithm, termination, seed=1)
    return res, time.perf_counter() - start, np.array(widths)


def timed(delay, pop_size):
    print(f"Timed, at {1e3 * delay:g} ms for each design\n")
    print("| Model | Evaluations | Serial (s) | 2 processes (s) | Speed-up |")
    print("| --- | ---: | ---: | ---: | ---: |")
    with Pool(2) as pool:
        runner = StarmapParallelization(pool.starmap)
        for label, gradient in GRADIENTS.items():
            serial, alone, widths = run(Slow(delay), gradient, pop_size)
            parallel, shared, _ = run(Slow(delay, elementwise_runner=runner), gradient, pop_size)
            if not np.array_equal(serial.X, parallel.X):
                raise SystemExit("The parallel run differs from the serial one.")
            times = f"{alone:.1f} | {shared:.1f} | {alone / shared:.2f}"
            print(f"| {label} | {widths.sum():,} | {times} |")


def counted(pop_size, budget):
    print("\nCounted: the most that the widths of the batches allow\n")
    limits = " | ".join(f"{workers} workers" for workers in WORKERS)
    print(f"| Model | Termination | Evaluations | Rounds | Median width | Widest | {limits} |")
    print("| --- | --- |" + " ---: |" * (4 + len(WORKERS)))
    for label, gradient in GRADIENTS.items():
        for name, termination in (("none", None), (f"{budget:,} evaluations", ("n_eval", budget))):
            widths = run(PNL4(upper=1), gradient, pop_size, termination)[2]
            counts = (widths.sum(), len(widths), int(np.median(widths)), widths.max())
            cells = [label, name, *(f"{count:,}" for count in counts)]
            cells += [f"{widths.sum() / np.ceil(widths / n).sum():.1f}×" for n in WORKERS]
            print("| " + " | ".join(cells) + " |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    quick = parser.parse_args().quick
    timed(delay=1e-4 if quick else 0.02, pop_size=10 if quick else 100)
    counted(pop_size=10 if quick else 100, budget=1_000 if quick else 10_000)
