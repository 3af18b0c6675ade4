"""The model of the OpenMDAO example, against beam theory."""

import runpy

import numpy as np
import pytest
from pymoo.optimize import minimize
from script_support import ROOT

from pymoo_apg import APG, check_gradients
from pymoo_apg.adapters import OpenMDAOProblem

pytest.importorskip("openmdao")


@pytest.fixture(scope="module")
def example():
    return runpy.run_path(str(ROOT / "examples/openmdao_beam.py"))


def test_the_uniform_beam_is_that_of_the_textbooks(example):
    problem = OpenMDAOProblem(example["beam"]())
    rigidity = 210e9 * 0.05 * 0.08**3 / 12
    expected = [7850 * 2 * 0.05 * 0.08, 2e3**2 * 2**3 / (3 * rigidity)]
    np.testing.assert_allclose(problem.evaluate(problem.baseline), expected, rtol=1e-7)
    assert check_gradients(problem, [np.linspace(110, 50, 40)], verbose=False)


@pytest.mark.slow
def test_apg_reaches_the_exact_front(example):
    problem = OpenMDAOProblem(example["beam"]())
    res = minimize(problem, APG(pop_size=20), seed=1, x0=problem.baseline)
    (mass, compliance), exact = res.F.T, example["exact_front"]()
    assert len(res.F) == 20 and res.algorithm.gradient_source == "problem"
    np.testing.assert_allclose(compliance, np.interp(mass, *exact), rtol=1e-3)
    np.testing.assert_allclose(mass[[0, -1]], exact[0][[0, -1]], rtol=0.02)
