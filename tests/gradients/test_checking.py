"""`check_gradients` finds each wrong entry, and no right one."""

import numpy as np
import pytest
from pymoo.problems import get_problem
from workflow_support import Bowls, Custom, ElementwiseBowls, bowl_slopes, bowls

from pymoo_apg import check_gradients
from pymoo_apg.problems import PNL1, PNL2, PNL3, PNL4, PNL5


def with_entry_scaled(factor, dtype=float, n_var=30):
    def outputs(X):
        slopes = bowl_slopes(X)
        slopes[:, 1, 2] *= factor
        return {"F": bowls(X.astype(dtype)), "dF": slopes}

    return Custom(outputs, n_var=n_var)


@pytest.mark.parametrize(
    "problem",
    [
        *(make() for make in (PNL1, PNL2, PNL3, PNL4, PNL5)),
        ElementwiseBowls("problem"),
        Bowls("problem", xl=None, xu=None),
        Bowls("problem", xl=np.array([0, 1, 0]), xu=1),
        with_entry_scaled(1, np.float32),
    ],
)
def test_right_derivatives_pass(problem):
    for seed in range(10):
        report = check_gradients(problem, seed=seed)
        assert report
        assert report.source == "problem"


@pytest.mark.parametrize(
    ("factor", "dtype"), [(1.001, float), (0, float), (np.nan, float), (2, np.float32)]
)
def test_one_wrong_entry_among_sixty_is_found_and_printed(factor, dtype, capsys):
    report = check_gradients(with_entry_scaled(factor, dtype))
    assert not report
    assert len(report.entries) == 60
    (entry,) = report.wrong
    assert entry[:3] == ("dF", 1, 2)
    assert entry.measured == pytest.approx(bowl_slopes(report.X)[entry.point, 1, 2], rel=0.05)
    printed = capsys.readouterr().out
    assert "FAIL: 1 of 60" in printed
    assert "dF[1, 2]" in printed


def test_the_tolerance_decides(capsys):
    assert check_gradients(with_entry_scaled(1.001), tol=0.01, verbose=False)
    assert capsys.readouterr().out == ""
    with pytest.raises(ValueError, match="tol must be"):
        check_gradients(Bowls(), tol=-1)


def test_constraints_are_checked_and_a_gross_error_gets_its_cause():
    def outputs(X):
        slopes = np.tile([0.0, -1, 0], (len(X), 1, 1))
        return {"F": bowls(X), "dF": bowl_slopes(X), "G": X[:, 1], "dG": slopes, "H": X[:, 0]}

    report = check_gradients(Custom(outputs, n_ieq_constr=1, n_eq_constr=1))
    assert [entry[:3] for entry in report.wrong] == [("dG", 0, 1)]
    assert "wrong sign" in str(report)
    assert "missing of dH" in str(report)


def test_given_designs_are_used_and_probes_stay_in_the_box():
    problem, X = Bowls("problem"), [[-1, 2, 0.5], [2, 2, 2]]
    report = check_gradients(problem, X)
    assert report
    np.testing.assert_array_equal(report.X, X)
    assert (problem.seen.min(), problem.seen.max()) == (-1, 2)


def test_an_infinite_slope_on_a_bound_is_no_error():
    assert check_gradients(PNL4(), np.append(0.0, np.full(9, 0.5)))


def test_a_problem_without_derivatives_is_checked_by_autograd_or_fails():
    traced, opaque = check_gradients(get_problem("zdt1")), check_gradients(Bowls())
    assert (traced.ok, traced.source) == (True, "autograd")
    assert (opaque.ok, opaque.source) == (False, "none")
    assert "cannot be traced" in str(opaque)


def test_designs_without_values_are_passed_over():
    def holed(limit):
        return Custom(
            lambda X: {"F": np.where(X[:, :1] > limit, np.nan, bowls(X)), "dF": bowl_slopes(X)}
        )

    assert (check_gradients(holed(0.0)).X[:, 0] <= 0).all()
    with pytest.raises(ValueError, match="No design has finite values"):
        check_gradients(holed(-5.0))
