"""Run as a script: kill a job again and again at random moments, until it ends by itself."""

import json
import multiprocessing
import os
import signal
import sys
import time
from multiprocessing.pool import ThreadPool
from pathlib import Path

import numpy as np
from costly_support import Simulator, bowls, solve
from pymoo.parallelization import StarmapParallelization

CALLS, MOST_BETWEEN_KILLS = Path("calls"), 40


def model(x):
    with CALLS.open("a") as file:
        file.write(".")
    time.sleep(0.001)
    if x[0] > 0.85:
        raise TimeoutError
    return bowls(x)


def job(journal, workers):
    options = {"elementwise_runner": StarmapParallelization(ThreadPool(workers).starmap)}
    problem = Simulator(model, **options if workers > 1 else {})
    res = solve(problem, 500, journal=journal, catch=(TimeoutError,), n_offsprings=4)
    Path(journal).with_suffix(".json").write_text(json.dumps([res.X.tolist(), res.F.tolist()]))


if __name__ == "__main__":
    workers, rng, kills = int(sys.argv[1]), np.random.default_rng(0), 0
    CALLS.touch()
    while True:
        process = multiprocessing.get_context("fork").Process(
            target=job, args=("killed.csv", workers)
        )
        last_call = CALLS.stat().st_size + rng.integers(MOST_BETWEEN_KILLS)
        process.start()
        while process.is_alive() and CALLS.stat().st_size < last_call:
            time.sleep(0.0005)
        time.sleep(rng.uniform(0, 0.003))
        if process.is_alive():
            os.kill(process.pid, signal.SIGKILL)
        process.join()
        if process.exitcode == 0:
            break
        assert process.exitcode == -signal.SIGKILL
        kills += 1
    paid = CALLS.stat().st_size
    job("unbroken.csv", workers)
    print(kills, paid)
