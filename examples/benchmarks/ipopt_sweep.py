"""A front from a sweep of Ipopt, through CasADi, as a person who knows the model would run it.

Ipopt gets exact sparse first derivatives and, like APG, no second ones. It finds the two ends,
then solves for points at equal steps between them, each from the solution before.
"""

import time

import casadi
import numpy as np
from large_models import Model
from quality import FRONT_SIZE

OPTIONS = {"hessian_approximation": "limited-memory", "tol": 1e-7, "print_level": 0, "sb": "yes"}
MOST_ITERATIONS = 500  # for one point
WARM = {
    "warm_start_init_point": "yes",
    "warm_start_bound_push": 1e-8,
    "warm_start_mult_bound_push": 1e-8,
}
TIME_LIMIT = 60  # seconds
OTHER_WEIGHT = 1e-6  # at an end, so that it is not merely weakly optimal


def sweep(model: Model) -> tuple[np.ndarray | None, float]:
    """Return the designs, or None if time ran out, and the seconds spent on solving alone."""
    n_var = len(model.xl)
    x, level = casadi.SX.sym("x", n_var), casadi.SX.sym("level")
    target, slope, weights = (casadi.SX.sym(name, 2) for name in ("target", "slope", "weights"))
    F, constraints = (casadi.vertcat(*part) for part in model.values(x))
    program = {
        "x": casadi.vertcat(x, level),
        "p": casadi.vertcat(target, slope, weights),
        "f": level + casadi.dot(weights, F),
        "g": casadi.vertcat(slope * (F - target) - level, constraints),
    }
    options = OPTIONS | {"max_iter": MOST_ITERATIONS}
    cold, warm = (
        casadi.nlpsol("sweep", "ipopt", program, {"print_time": False, "ipopt": options | more})
        for more in ({}, WARM)
    )
    floor = np.full(constraints.shape[0], 0.0 if model.equalities else -np.inf)
    limits = {
        "lbx": np.append(model.xl, -np.inf),
        "ubx": np.append(model.xu, np.inf),
        "lbg": np.append([-np.inf, -np.inf], floor),
        "ubg": 0.0,
    }

    start, middle = time.process_time(), np.append((model.xl + model.xu) / 2, 0.0)
    solutions = [
        cold(x0=middle, p=[0, 0, 0, 0, *pair], **limits)
        for pair in ((1, OTHER_WEIGHT), (OTHER_WEIGHT, 1))
    ]
    ends = np.array([np.ravel(model.values(one["x"].full().ravel()[:-1])[0]) for one in solutions])
    for aim in np.linspace(*ends, FRONT_SIZE)[1:-1]:
        if time.process_time() - start > TIME_LIMIT:
            return None, TIME_LIMIT
        given = {"p": [*aim, *1 / np.ptp(ends, axis=0), 0, 0], **limits}
        if len(solutions) == len(ends):
            solution = cold(x0=middle, **given)
        else:
            last = solutions[-2]
            solution = warm(x0=last["x"], lam_x0=last["lam_x"], lam_g0=last["lam_g"], **given)
        solutions.insert(-1, solution)
    seconds = time.process_time() - start
    return np.array([one["x"].full().ravel()[:-1] for one in solutions]), seconds
