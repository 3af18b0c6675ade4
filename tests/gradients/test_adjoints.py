"""An adjoint may be a little off, or fail now and then. One that is wrong is named."""

import numpy as np
import pytest
from adjoint_support import Solver, lot, short_run
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from pymoo.problems.many.dtlz import ScaledProblem
from workflow_support import Bowls

from pymoo_apg import APG
from pymoo_apg.descent.space import Space
from pymoo_apg.gradients.survey import Survey

FAULTS = {
    "sign": (lambda x, dF: dF * [[1], [-1]], "row 1.*wrong sign"),
    "double": (lambda x, dF: 2 * dF, "factor"),
    "half": (lambda x, dF: dF * [[0.5], [1]], "row 0.*factor"),
    "swapped": (lambda x, dF: dF[::-1], "rows in another order|wrong sign"),
    "unset": (lambda x, dF: dF * [[1], [0]], "row 1.*all zero"),
}
LAPSES = {
    "nan": lambda x, dF: dF * (np.nan if lot(x) < 0.3 else 1),
    "zeros": lambda x, dF: dF * (lot(x) >= 0.3),
    "one row of zeros": lambda x, dF: dF * [[1], [lot(x) >= 0.3]],
    "zeros in a region": lambda x, dF: dF * (x[0] < 0.25),
    "a tenth off": lambda x, dF: dF * (1 + 0.1 * np.cos(2.3 * np.arange(dF.size))).reshape(2, -1),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("budget", [20, 150, 5000])
def test_a_wrong_gradient_is_named_at_any_budget(fault, budget):
    spoil, cause = FAULTS[fault]
    for seed in (1, 2, 3):
        with pytest.raises(ValueError, match=f"dF is wrong.*({cause})"):
            short_run(Solver(spoil=spoil), budget, seed)


def test_going_on_after_the_error_meets_it_again():
    algorithm = APG().setup(Solver(spoil=FAULTS["sign"][0]), termination=("n_eval", 40), seed=1)
    for _ in range(2):
        with pytest.raises(ValueError, match="wrong sign"):
            algorithm.run()
    assert len(algorithm.problem.seen) < 10 and len(algorithm.result().F)


@pytest.mark.slow
@pytest.mark.parametrize("lapse", LAPSES)
@pytest.mark.parametrize("seed", [1, 2, 3, 4])
def test_a_real_adjoint_is_used_and_says_nothing_about_the_values(lapse, seed):
    problem = Solver(12, spoil=LAPSES[lapse])
    for res in (short_run(problem, 40, seed), minimize(problem, APG(20), seed=seed)):
        assert problem.share(res.X) > 0.9 and res.algorithm.gradient_source == "problem"
        assert not res.algorithm.findings.keys() & {"steps", "failures", "noise"}


def test_the_survey_takes_every_gradient_that_is_within_a_tenth():
    problem, rng = Solver(12), np.random.default_rng(0)
    space, refused = Space(problem.xl, problem.xu, problem.xu - problem.xl, 2), {}
    for name, spoil in (("near", LAPSES["a tenth off"]), ("double", FAULTS["double"][0])):
        problem.spoil, refused[name] = spoil, 0
        for X in rng.uniform(-1, 1, (200, 4, 12)):
            survey = Survey(space, X, problem.values(X), rng)
            survey.record(problem.values(survey.X))
            J = problem.evaluate(survey.middles, return_values_of=["F", "dF"])[1]
            refused[name] += survey.fault(J, np.ones(2, dtype=bool)) is not None
    assert refused["near"] == 0 and refused["double"] > 195


@pytest.mark.slow
@pytest.mark.parametrize("flaw", ["noise", "ripples", "kinks", "rounding"])
def test_values_that_are_hard_to_predict_do_not_make_a_right_gradient_wrong(flaw):
    rng = np.random.default_rng(0)

    class Rough(Solver):
        def _evaluate(self, X, out, *args, **kwargs):
            super()._evaluate(X, out)
            more, slopes = {
                "noise": (rng.normal(0, 0.1, X.shape), 0 * X),
                "ripples": (np.sin(40 * X), 40 * np.cos(40 * X)),
                "kinks": (5 * np.abs(X), 5 * np.sign(X)),
                "rounding": (0 * X, 0 * X),
            }[flaw]
            out["F"] = (out["F"] + more.sum(axis=1)[:, None]).round(1 if flaw == "rounding" else 15)
            out["dF"] = out["dF"] + slopes[:, None]

    for seed in (1, 2, 3):
        problem, stages = Rough(), []
        res = short_run(problem, 30, seed, callback=lambda run, to=stages: to.append(run.stage))
        assert res.algorithm.gradient_source == "problem" and stages.count("check") <= 4


@pytest.mark.parametrize("end", [("n_eval", 60), None])
def test_an_adjoint_that_raises_fails_no_design(end):
    problem = Solver(12, spoil=lambda x, dF: dF if x[0] < 0.2 else [][0])
    res = minimize(problem, APG(20, catch=IndexError), end, seed=1)
    assert problem.share(res.X) > 0.9 and res.X[:, 0].max() > 0.25
    assert "failures" not in res.algorithm.findings
    assert "IndexError" in res.algorithm.findings["adjoint"]


def test_a_model_that_raises_by_itself_is_soon_asked_only_once():
    class Fragile(Solver):
        def values(self, X):
            return super().values(X) if (X[:, 0] < 0.1).all() else [][0]

    res = short_run(problem := Fragile(12), 60, catch=IndexError)
    assert (
        len(problem.seen) - len(np.unique(problem.seen, axis=0)) <= 2 + 2
    )  # and the test for noise
    assert "failures" in res.algorithm.findings and "adjoint" not in res.algorithm.findings


def test_derivatives_that_a_wrapper_has_outdated_are_not_used():
    problem = ScaledProblem(Solver(5), 10)
    res = short_run(problem, 20)
    assert res.algorithm.gradient_source != "problem" and len(res.F) > 3


def test_a_wrapper_that_is_found_out_leaves_no_weights_from_its_derivatives():
    class Mirrored(Problem):
        def __init__(self, inner):
            super().__init__(n_var=inner.n_var, n_obj=2, xl=-1.0, xu=1.0)
            self.inner = inner

        def _evaluate(self, X, out, *args, **kwargs):
            self.inner._evaluate(-X, out)

    with pytest.warns(UserWarning, match="do not match"):
        res = short_run(Mirrored(inner := Solver(3)), 30)
    assert inner.share(-res.X) > 0.9 and np.isnan(res.opt.get("weights")).all()


def test_a_demanded_source_is_used_even_if_it_gives_only_some_derivatives():
    class Limited(Solver):
        def _evaluate(self, X, out, *args, **kwargs):
            super()._evaluate(X, out)
            out["G"] = X[:, 0] - 0.3

    res = short_run(Limited(2, n_ieq_constr=1), 150, gradient="problem")
    assert res.algorithm.gradient_source == "problem+finite"
    assert np.isfinite(res.opt.get("weights")).any()


def test_a_demanded_source_that_is_missing_is_refused_at_the_first_call():
    with pytest.raises(ValueError, match="it sets none"):
        short_run(problem := Bowls("finite"), 10, gradient="problem")
    assert len(problem.seen) == 1


@pytest.mark.parametrize(
    ("problem", "gradient", "source"),
    [
        (get_problem("zdt1", n_var=4), "auto", "autograd"),  # written with pymoo's toolbox
        (Bowls("autograd"), "auto", "undecided"),  # a try would cost too much of the budget
        (Bowls("autograd"), "autograd", "autograd"),
        (Bowls("autograd", n_var=30), "auto", "autograd"),  # nothing else could find a front
    ],
)
def test_when_a_short_run_tries_autograd(problem, gradient, source):
    assert short_run(problem, 15, gradient=gradient).algorithm.gradient_source == source
