"""Bad settings are refused at once, with the cause and a remedy."""

import subprocess
import sys

import numpy as np
import pytest
from pymoo.operators.crossover.sbx import SBX
from pymoo.problems import get_problem
from workflow_support import Bowls, solve

from pymoo_apg import APG
from pymoo_apg.algorithm.settings import EVOLUTIONARY


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("pop_size", value) for value in (0, -1, 2.5, True, "10", None)),
        *(("gradient", value) for value in ("fd", None, np.zeros(2))),
        *(("tol", value) for value in (-1e-6, 1, np.nan)),
        *(("sigma", value) for value in (0, 0.5)),
        *(("shrink", value) for value in (0, 1)),
        *(("mu", value) for value in (-0.1, 2)),
    ],
)
@pytest.mark.parametrize("make", [APG, APG.paper])
def test_a_shared_setting_out_of_range_is_named(make, name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        make(**{name: value})


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        (APG, "spread", "no"),
        (APG, "explore", 0),
        (APG, "n_offsprings", 0),
        (APG, "crossover", SBX),
        (APG, "mutation", "pm"),
        (APG, "mating", 1),
        (APG, "repair", True),
        (APG, "eliminate_duplicates", "yes"),
        (APG, "ref_dirs", "energy"),
        (APG, "ref_points", [[0.5, np.nan]]),
        (APG, "ref_points", []),
        (APG.paper, "memory", 0),
        (APG.paper, "lipschitz", 0),
        (APG.paper, "xi", np.inf),
    ],
)
def test_a_setting_of_one_method_out_of_range_is_named(make, name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        make(**{name: value})


@pytest.mark.parametrize(
    ("make", "name", "hint"),
    [
        (APG, "popsize", "Did you mean 'pop_size'"),
        (APG, "crosover", "Did you mean 'crossover'"),
        (APG, "n_offspring", "Did you mean 'n_offsprings'"),
        *((APG.paper, name, "pure descent") for name in EVOLUTIONARY),
        (APG, "x0", "as sampling"),
        (APG, "memory", "APG has no setting 'memory'"),
        (APG.paper, "spread", "APG.paper has no setting 'spread'"),
    ],
)
def test_an_unknown_keyword_is_refused(make, name, hint):
    with pytest.raises(TypeError, match=hint):
        make(**{name: 1})


def test_numpy_scalars_are_settings_too():
    settings = {"pop_size": np.int64(5), "tol": np.float32(1e-5), "explore": np.False_}
    assert len(solve(Bowls(), settings=settings).F) == 5


def test_minimize_may_override_some_settings():
    res = solve(Bowls("problem"), pop_size=5, gradient="finite")
    assert (len(res.F), res.algorithm.gradient_source) == (5, "finite")


def test_minimize_ignores_no_keyword_in_silence():
    with pytest.raises(TypeError, match="Give tol to the algorithm's constructor"):
        solve(Bowls(), tol=1e-3)
    with pytest.raises(ValueError, match="pop_size must be"):
        solve(Bowls(), pop_size=0)
    with pytest.warns(UserWarning, match="does not use the keyword 'verbos'"):
        solve(Bowls(), ("n_gen", 1), verbos=True)


def test_the_printed_method_refuses_constraints():
    with pytest.raises(ValueError, match=r"Use APG\(\) for constraints"):
        APG.paper().setup(get_problem("bnh"))


def test_a_run_that_cannot_fit_in_memory_is_refused():
    with pytest.raises(ValueError, match="GiB"):
        APG(pop_size=10**12).setup(Bowls())


@pytest.mark.parametrize("call", ["next", "ask", "has_next", "run"])
def test_running_before_setup_says_so(call):
    with pytest.raises(RuntimeError, match=r"setup\(problem\)"):
        getattr(APG(), call)()


def test_importing_loads_no_heavy_library():
    code = (
        "import sys, pymoo_apg, pymoo_apg.adapters;"
        "print(*sorted({'matplotlib', 'scipy.stats', 'jax', 'torch'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.split() == []
