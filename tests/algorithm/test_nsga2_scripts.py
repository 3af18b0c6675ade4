"""Scripts for NSGA-II run with only the name changed, and lose nothing by it."""

import os

import numpy as np
import pytest
from nsga2_scripts import SCRIPTS, contest, run
from pymoo.decomposition.asf import ASF
from pymoo.indicators.hv import HV
from tiers import slow_except

from pymoo_apg import APG

pytestmark = pytest.mark.filterwarnings("ignore:This run is about to pass")

LEVEL = 0.99  # of the hypervolume: about what another seed does to NSGA-II's
ON_REQUEST = pytest.mark.skipif(
    not os.environ.get("SLOW_TESTS"), reason="set SLOW_TESTS=1 to run it"
)


@pytest.mark.slow
@pytest.mark.parametrize("size", [(40, 30), pytest.param((100, 100), marks=ON_REQUEST)], ids=str)
@pytest.mark.parametrize("name", SCRIPTS)
def test_apg_is_level_or_ahead(name, size):
    (ours, theirs), _ = contest(name, *size)
    assert ours >= LEVEL * theirs


@pytest.mark.parametrize("name", slow_except(SCRIPTS, "truss", "staffing", "microgrid", "beam"))
def test_the_result_can_be_used_as_nsga2s_is(name):
    ours, theirs = (run(name, 20, 6, 1, Name, save_history=True) for Name in (APG, None))
    assert (ours.X.dtype, ours.X.shape[1:]) == (theirs.X.dtype, theirs.X.shape[1:])
    F = ours.problem.evaluate(ours.X, return_values_of=["F"])
    np.testing.assert_allclose(ours.F, F, rtol=1e-9, atol=1e-12)
    assert ours.opt.get("feas").all()
    assert not ours.pop.get("rank").any()
    assert ASF().do(F - F.min(axis=0), np.ones(F.shape[1])).shape[0] == len(ours.X)

    assert len(ours.history) == len(theirs.history)
    assert sum(len(entry.off) for entry in ours.history) == ours.algorithm.evaluator.n_eval
    volume = HV(ref_point=ours.history[0].off.get("F").max(axis=0) + 1)
    assert volume(ours.history[-1].opt.get("F")) == volume(ours.F) > 0
