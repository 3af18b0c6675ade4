"""Every continuous problem of `get_problem`, briefly."""

import inspect
import re
import socket

import numpy as np
import pytest
from pymoo.problems import get_problem
from workflow_support import solve

from pymoo_apg import check_gradients

# pymoo keeps its catalogue inside the function.
NAMES = sorted(set(re.findall(r"""["']([\w^-]+)["']: [A-Z]""", inspect.getsource(get_problem))))
DISCRETE_OR_EXTERNAL = {"knp", "zdt5", "modact"}
ARGUMENTS = {"wfg": (8, 2), "dascmop": (1,)}
BUDGET = 56  # the starts, the check and the first steps


def test_the_catalogue_was_read():
    assert {"zdt1", "dtlz1^-1", "wfg9", "g24", "df1"} < set(NAMES)


@pytest.mark.filterwarnings("error::RuntimeWarning:(pymoo_apg|autograd).*")
@pytest.mark.filterwarnings("ignore::RuntimeWarning:pymoo[.]")
@pytest.mark.parametrize("name", sorted(set(NAMES) - DISCRETE_OR_EXTERNAL))
@pytest.mark.usefixtures("either_check")
def test_a_short_run_is_offline_in_the_box_and_on_right_gradients(name, monkeypatch):
    attempts, batches = [], []
    monkeypatch.setattr(socket, "getaddrinfo", lambda *args, **kwargs: attempts.append(args) or [])
    problem = get_problem(name, *ARGUMENTS.get(name.rstrip("0123456789"), ()))
    problem.callback = lambda X, out: batches.append(X)
    res = solve(problem, ("n_eval", BUDGET), verbose=True, return_least_infeasible=True)

    X = np.vstack(batches)
    assert len(X) <= BUDGET
    assert ((problem.xl <= X) & (problem.xu >= X)).all()
    assert not attempts
    F = problem.evaluate(np.atleast_2d(res.X), return_values_of=["F"])
    np.testing.assert_allclose(np.atleast_2d(res.F), F, rtol=1e-9, atol=1e-12)
    if res.algorithm.gradient_source != "finite":
        assert check_gradients(problem)
