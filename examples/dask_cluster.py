"""Two ways to run on a Dask cluster. Needs ``pip install 'dask[distributed]'``."""

import math

from dask.distributed import Client, LocalCluster
from pymoo.core.problem import ElementwiseProblem
from pymoo.optimize import minimize
from pymoo.parallelization import DaskParallelization

from pymoo_apg import APG


class Depot(ElementwiseProblem):
    """Place a depot near both of two towns. It stands for a slow model without gradients."""

    def __init__(self, **options):
        super().__init__(n_var=2, n_obj=2, xl=-5.0, xu=5.0, **options)

    def _evaluate(self, x, out, *args, **kwargs):
        out["F"] = [math.dist(x, town) ** 2 for town in ((-2, 1), (3, 2))]


if __name__ == "__main__":
    # For a real cluster, give Client the scheduler's address instead.
    cluster = LocalCluster(
        host="127.0.0.1", n_workers=2, threads_per_worker=1, dashboard_address=None
    )
    with cluster, Client(cluster) as client:
        problem = Depot(elementwise_runner=DaskParallelization(client))
        res = minimize(problem, APG(pop_size=20), seed=1)
        # With workers, no call waits for another. But then the seed does not fix the result.
        algorithm = APG(pop_size=20, workers=2, executor=client.get_executor(pure=False))
        print("With workers:", minimize(Depot(), algorithm, ("n_eval", 30), seed=1).message)

    serial = minimize(Depot(), APG(pop_size=20), seed=1)
    print(res.message)
    print(f"{res.algorithm.evaluator.n_eval} evaluations in {res.algorithm.n_gen - 1} batches")
    print("The same front as a serial run:", (res.F == serial.F).all())
