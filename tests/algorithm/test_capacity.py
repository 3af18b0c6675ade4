"""A job gets work in proportion to its size, or a refusal before anything is evaluated."""

import sys
import tracemalloc

import numpy as np
import pytest
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from workflow_support import Bowls, Custom, front_error, solve

from pymoo_apg import APG, Front, compare
from pymoo_apg.algorithm import capacity
from pymoo_apg.comparison import scoring


def peak_mib(job):
    tracemalloc.start()
    try:
        return job(), tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


def test_a_zoom_plans_no_more_points_than_its_budget_can_give():
    front = Front(solve(Bowls("problem")))
    with pytest.raises(ValueError, match=r"At most count = [\d,]+ fits"):
        front.zoom(None, None, 10**9)
    assert front.n_eval == 0
    F = front.zoom(None, None, 10**9, budget=200).F
    assert 100 < len(F) <= 200 + len(front) and front_error(F) < 1e-3


@pytest.mark.filterwarnings("ignore:pop_size = 20 allows no point")
@pytest.mark.parametrize("name", ["ref_dirs", "ref_points"])
def test_thousands_of_references_cost_little_if_few_points_are_wanted(name):
    rows = np.random.default_rng(1).dirichlet(np.ones(3), 5000)
    res = minimize(get_problem("dtlz2"), APG(20, **{name: rows}), seed=1)
    assert len(res.F) == 20 and res.F.max(axis=0).min() > 0.9
    assert res.algorithm.evaluator.n_eval < 2500


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"ref_points": [[0.5, 0.5, 0.5]]}])
def test_a_population_far_larger_than_the_budget_is_not_planned_for(settings):
    algorithm = APG(20_000, **settings)
    res, peak = peak_mib(lambda: minimize(get_problem("dtlz2"), algorithm, ("n_eval", 300), seed=1))
    assert len(res.F) > 20 and peak < 60


@pytest.mark.slow
def test_the_most_objectives_run_and_one_more_is_refused():
    centres = np.random.default_rng(1).random((capacity.MOST_OBJECTIVES + 1, 3))

    def problem(count):
        return Custom(lambda X: ((X[:, None] - centres[:count]) ** 2).sum(axis=2), n_obj=count)

    assert solve(problem(254), ("n_eval", 150), pop_size=3).F.shape == (3, 254)
    for refused in (lambda: APG().setup(problem(255)), lambda: compare(problem(255), ["nsga2"])):
        with pytest.raises(ValueError, match="255 objectives, and the limit is 254"):
            refused()


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these caps")
@pytest.mark.parametrize("name", capacity.PROCESS_CAPS)
def test_a_cap_from_ulimit_counts_less_what_is_in_use(name, monkeypatch):
    import resource

    pages = int(capacity.PROCESS_PAGES.read_text().split()[capacity.PROCESS_CAPS[name]])
    caps = {getattr(resource, name): pages * resource.getpagesize() + 2**30}
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (caps.get(kind, -1), -1))
    with pytest.raises(ValueError, match=r"limit here is (0\.9|1\.0) GiB"):
        APG(1000).setup(Bowls(n_var=10_000))


@pytest.mark.slow
def test_discrete_variables_need_no_room_for_jacobians(monkeypatch):
    monkeypatch.setattr(capacity, "machine_memory", lambda: 2**30)
    size = {"n_var": 6000, "n_obj": 2, "n_ieq_constr": 6000, "xl": 0, "xu": 1}
    with pytest.raises(ValueError, match="Dense Jacobians"):
        APG(10).setup(Problem(**size))
    bits = Custom(lambda X: {"F": [X[:, ::2].sum(1), -X.sum(1)], "G": X - 1.0}, vtype=bool, **size)
    res, peak = peak_mib(lambda: solve(bits, ("n_eval", 60)))
    assert len(res.F) > 1 and peak < 100


def test_the_hypervolume_of_a_large_front_is_estimated_for_all_its_runs(monkeypatch):
    problem, rivals = get_problem("dtlz2", n_obj=6, n_var=6), {"few": NSGA2(10), "many": NSGA2(30)}
    exact = compare(problem, rivals, 90, 1, progress=False)
    assert "estimates" not in str(exact)
    monkeypatch.setitem(scoring._HV_MOST_EXACT, 6, 10)
    rough = compare(problem, rivals, 90, 1, progress=False)
    assert "hypervolumes are estimates" in str(rough)
    for one, other in zip(exact.runs, rough.runs, strict=True):
        assert 0 < abs(other.hv / one.hv - 1) < 0.01
    monkeypatch.undo()
    assert scoring.is_hv_estimated(8, 200) and not scoring.is_hv_estimated(8, 100)
