"""Models with noise, steps, failures or awkward limits: the front, and what the run says of it."""

import moocore
import numpy as np
import pytest
from front_support import n_eval, solve
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from tiers import slow, slow_except
from truths import CENTRES, MIDDLE, N_VAR, TRUTHS, Model, bowls, past_limit

from pymoo_apg import APG

LEVEL = 0.99  # of the hypervolume: about what another seed does to NSGA-II's
PERFECT = 1.21 - 1 / 6  # the hypervolume of the whole front of `bowls`


class BlackBox(Problem):
    """No gradients, and no way to trace them."""

    def __init__(self, F, G=None, xl=0.0, xu=1.0):
        super().__init__(n_var=N_VAR, n_obj=2, n_ieq_constr=int(G is not None), xl=xl, xu=xu)
        self.F, self.G = F, G

    def _evaluate(self, X, out, *args, **kwargs):
        X = np.asarray(X, dtype=float)
        out["F"] = self.F(X)
        if self.G is not None:
            out["G"] = self.G(X)


def noisy(level):
    rng = np.random.default_rng(0)
    return BlackBox(lambda X: bowls(X) + level * rng.standard_normal((len(X), 2)))


def failing(where, value=np.nan):
    return lambda X: np.where(where(X)[:, None], value, bowls(X))


def flaky():
    rng = np.random.default_rng(0)
    return BlackBox(failing(lambda X: rng.random(len(X)) < 0.25))


def cached(digits=5, **box):
    kept = {}

    def recall(x):
        return kept.setdefault(x.round(digits).tobytes(), bowls(x[None])[0])

    return BlackBox(lambda X: np.array([recall(x) for x in X]), **box)


def far_out(X):
    return ((X - MIDDLE) ** 2).sum(axis=1) - 0.05


def rippled(X):
    return bowls(X) + 0.05 * (np.sin(14 * np.pi * X[:, 1:]) ** 2).sum(axis=1, keepdims=True)


def ridges(X):
    return np.column_stack(
        [np.abs(X - CENTRES[0]).max(axis=1), np.abs(X - CENTRES[1]).mean(axis=1)]
    )


KINDS = {
    "noise": (lambda: noisy(0.03), "noise"),
    "rounded": (lambda: BlackBox(lambda X: bowls(X.round(1))), "steps"),
    "half_rounded": (
        lambda: BlackBox(lambda X: bowls(np.c_[X[:, :3], X[:, 3:].round(1)])),
        "steps",
    ),
    "printed": (lambda: BlackBox(lambda X: bowls(X).round(2)), "steps"),
    "cached": (cached, "steps"),
    "flaky": (flaky, "failures"),
    "hidden_limit": (lambda: BlackBox(failing(lambda X: past_limit(X) > 0)), "failures"),
    "penalty": (lambda: BlackBox(failing(lambda X: past_limit(X) > 0, 1e10)), "failures"),
    "skipped": (lambda: BlackBox(failing(lambda X: far_out(X) > 0), far_out), "failures"),
    "pass_fail": (lambda: BlackBox(bowls, lambda X: 1.0 * (past_limit(X) > 0)), "flat_constraint"),
    "rippled": (lambda: BlackBox(rippled), "local_optima"),
    "ridges": (lambda: BlackBox(ridges), "kinks"),
    "wide": (lambda: BlackBox(bowls, xl=-1e9, xu=1e9), "wide_bounds"),
}


def volume(kind, res):
    """Of the returned designs, without the noise or the random failures."""
    if res.X is None:
        return 0.0
    truth = bowls if kind in ("noise", "flaky") else res.problem.F
    F = truth(np.atleast_2d(res.X))  # NSGA-II may return designs that failed
    return moocore.hypervolume(F[np.isfinite(F).all(axis=1)], ref=[1.1, 1.1])


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_rough_model_is_level_with_nsga2_or_ahead_and_is_named(kind):
    make, code = KINDS[kind]
    ours = solve(make(), 3000)
    theirs = minimize(make(), NSGA2(), ("n_eval", 3000), seed=1) if kind != "skipped" else ours
    assert volume(kind, ours) >= max(LEVEL * volume(kind, theirs), 0.5)
    assert code in ours.algorithm.findings and code in ours.message
    assert "give an n_eval budget" not in " ".join(ours.algorithm.findings.values())
    if code in ("noise", "flat_constraint", "kinks") or "rounded" in kind:
        assert not ours.message.startswith("Converged")


@pytest.mark.slow
@pytest.mark.parametrize("budget", [200, 1000])
@pytest.mark.parametrize("kind", ["smooth", "noise", "rounded", "rippled"])
def test_a_small_budget_beats_nsga2(kind, budget):
    make = KINDS[kind][0] if kind in KINDS else lambda: BlackBox(bowls)
    ours, theirs = (
        [volume(kind, minimize(make(), A(), ("n_eval", budget), seed=seed)) for seed in (1, 2, 3)]
        for A in (APG, NSGA2)
    )
    assert np.median(ours) > np.median(theirs)


@pytest.mark.parametrize("name", slow_except(TRUTHS, "square in G", "huge box"))
def test_what_is_wrong_is_named_and_nothing_else(name):
    truth = TRUTHS[name]
    found = solve(truth.make(), 3000, **truth.settings()).algorithm.findings.keys()
    assert found <= {truth.code, *truth.also}
    # Where descents converge all the same, there is no cause to look.
    assert truth.code in {*found, None} or name in ("two wells", "max", "abs")


@pytest.mark.parametrize("seed", slow_except([1, 2, 3, 4], 1))
def test_stalls_on_a_smooth_model_are_no_kinks(seed):
    res = solve(TRUTHS["square in G"].make(), 3000, seed)
    assert res.algorithm._run.search.diagnosis.most_stalls > 0.1
    assert "kinks" not in res.algorithm.findings


def test_the_rounding_in_a_huge_box_is_no_noise():
    assert list(solve(TRUTHS["huge box"].make(), 1000).algorithm.findings) == ["wide_bounds"]


@pytest.mark.parametrize(("n_var", "seed"), [(10, 2), slow(12, 1), slow(12, 3), slow(15, 1)])
def test_a_flat_tail_is_neither_noise_nor_steps_nor_a_penalty(n_var, seed):
    def fonseca(x):
        return [1 - np.exp(-((x - sign / n_var**0.5) ** 2).sum()) for sign in (1, -1)]

    res = solve(Model(fonseca, n_var=n_var, xl=-4, xu=4), seed=seed)
    assert not {"noise", "steps", "failures"} & res.algorithm.findings.keys()
    assert moocore.hypervolume(res.F, ref=1.1) > 0.54


def test_an_l1_term_is_pointed_to_the_recipe_that_gives_exact_zeros():
    # Shrinking each entry by t towards 0 is the best trade of the distance against the L1 norm.
    target = np.array([2, -1, 0.5, 0.1, 0])

    def as_it_is(w):
        return [((w - target) ** 2).sum(), np.abs(w).sum()]

    def split(x):
        return [((x[:5] - x[5:] - target) ** 2).sum(), x.sum()]

    kinked = solve(Model(as_it_is, n_var=5, xl=-3, xu=3))
    assert '"Absolute values" in docs/suitability.md' in kinked.algorithm.findings["kinks"]
    res = solve(Model(split, n_var=10, xl=0, xu=3))
    W = res.X[:, :5] - res.X[:, 5:]
    shrunk = np.sign(target) * np.maximum(np.abs(target) - (2 - W[:, :1]), 0)
    assert res.message.startswith("Converged") and not res.algorithm.findings
    np.testing.assert_allclose(W, shrunk, atol=0.01)
    assert (W[np.abs(target) < 2 - W[:, :1] - 0.01] == 0).all()
    np.testing.assert_allclose([res.F[:, 1].min(), res.F[:, 1].max()], [0, 3.6], atol=0.01)


def test_a_smooth_model_converges_with_no_findings():
    res = solve(BlackBox(bowls))
    assert res.message.startswith("Converged") and not res.algorithm.findings
    assert volume("smooth", res) > 0.995 * PERFECT


@pytest.mark.parametrize("kind", ["noise", "rounded", "pass_fail"])
def test_a_rough_model_ends_by_itself(kind):
    res = solve(KINDS[kind][0]())
    assert res.success and n_eval(res) < 20_000 and "stopped improving" in res.message


@pytest.mark.slow
def test_lucky_draws_do_not_flatter_the_front():
    ours, theirs = (minimize(noisy(0.05), A(), ("n_eval", 3000), seed=1) for A in (APG, NSGA2))
    luck = [(bowls(res.X) - res.F).mean() for res in (ours, theirs)]
    assert abs(luck[0]) < luck[1] / 3


@pytest.mark.parametrize("kind", slow_except(["flaky", "cached", "wide"], "flaky"))
def test_a_smooth_front_behind_a_fault_is_still_whole(kind):
    res = solve(KINDS[kind][0](), 5000)
    assert len(res.F) == 100 and volume(kind, res) > 0.99 * PERFECT


@pytest.mark.parametrize("seed", slow_except([1, 2, 3], 1))
def test_steps_that_some_probes_cross_are_found_in_every_variable(seed):
    res = solve(cached(6, xl=-1.0, xu=2.0), 3000, seed=seed)
    assert list(res.algorithm.findings) == ["steps"]
    assert np.median(np.sqrt(res.F).sum(axis=1)) < 1 + 1e-4


def test_a_summed_violation_reaches_exactly_zero():
    def cost_and_violation(X):
        stresses = 1 / X[:, :3] ** 2 + X[:, 3:]
        return np.column_stack([X[:, :3].sum(axis=1), np.maximum(stresses - 4, 0).sum(axis=1)])

    res = solve(BlackBox(cost_and_violation, xl=np.repeat([4e-4, 0], 3)), 5000)
    assert res.F[:, 1].max() > 1e6
    assert res.F[res.F[:, 1] == 0, 0].min() == pytest.approx(1.5, rel=0.05)


def test_an_equality_in_g_is_no_success():
    res = solve(BlackBox(bowls, lambda X: np.abs(past_limit(X))))
    assert not res.success and "H" in res.algorithm.findings["thin_constraint"]


def test_an_infeasible_band_before_the_front_is_crossed():
    def band(X):
        distance = np.sqrt(bowls(X)).sum(axis=1)  # 1 on the front
        return (distance - 1.05) * (1.9 - distance)

    assert volume("band", solve(BlackBox(bowls, band))) > 0.99 * PERFECT


@pytest.mark.parametrize("seed", slow_except([1, 2, 3], 1))
def test_under_a_random_repair_each_design_keeps_its_own_values(seed):
    truth = TRUTHS["random cuts"]
    res = solve(truth.make(), 3000, seed, **truth.settings())
    np.testing.assert_allclose(res.F, res.problem.evaluate(res.X), rtol=1e-12)
