"""Models for workers in other processes. What they have done is noted in files."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import Executor, Future
from pathlib import Path

import numpy as np
from pymoo.core.problem import ElementwiseProblem
from pymoo.optimize import minimize

from pymoo_apg import APG

DOOMED = np.array([0.5, 0.25, 0.75])  # a design that kills its worker
PATIENCE = 120  # seconds, after which a test that waits for something has failed


class AtOnce(Executor):
    """Makes each call when it is submitted, so that a run with `workers` is the same every time."""

    def submit(self, function, *args):
        future = Future()
        future.set_result(function(*args))
        return future


class Noted(ElementwiseProblem):
    """Two bowls. Each call leaves a file with its process in `folder`, named after its design."""

    def __init__(self, folder, deaths=0, hangs_after=np.inf):
        super().__init__(n_var=3, n_obj=2, xl=0.0, xu=1.0)
        self.folder, self.deaths, self.hangs_after = Path(folder), deaths, hangs_after

    def calls(self, x=None):
        return list(self.folder.glob(f"call-{'*' if x is None else x.tobytes().hex()}-*"))

    def _evaluate(self, x, out, *args, **kwargs):
        name = f"call-{x.tobytes().hex()}-{time.time_ns()}"
        (self.folder / name).write_text(str(os.getpid()))
        if (x == DOOMED).all() and len(self.calls(x)) <= self.deaths:
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        if len(self.calls()) > self.hangs_after:
            program = subprocess.Popen(
                [sys.executable, "-c", f"import time; time.sleep({PATIENCE})"]
            )
            (self.folder / f"hung-{os.getpid()}-{program.pid}").touch()
            program.wait()
        out["F"] = [((x - 0.2) ** 2).sum(), ((x - 0.7) ** 2).sum()]


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


if __name__ == "__main__":  # a job whose calls all hang after the first few
    algorithm = APG(workers=2, journal="runs.csv", surrogate=False)
    minimize(Noted(".", hangs_after=6), algorithm, ("n_eval", 40), seed=1)
