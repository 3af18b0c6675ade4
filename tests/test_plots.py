"""The figures hold the data they claim to, on labelled axes."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.optimize import minimize
from pymoo.problems import get_problem
from study_support import study_of

from pymoo_apg import APG
from pymoo_apg.comparison import compare
from pymoo_apg.plots import (
    plot_attainment,
    plot_convergence,
    plot_fronts,
    plot_paths,
    plot_profiles,
    plot_ranks,
    plot_weights,
)
from pymoo_apg.problems import PNL1, PNL3

# Mathtext would refuse this, and a legend would drop it.
AWKWARD = r"_a $\nope$"


@pytest.fixture(autouse=True)
def screenless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def contest():
    algorithms = {"APG": APG(20, surrogate=False), AWKWARD: NSGA2(pop_size=20), "moead": "moead"}
    return compare("bnh", algorithms, budget=200, seeds=3, progress=False)


def solve(problem, algorithm, **options):
    return minimize(problem, algorithm, ("n_eval", 300), seed=1, **options)


def rendered(figure):
    figure.savefig(io.BytesIO(), dpi=20)
    return figure


def scattered(ax):
    return [np.asarray(points.get_offsets()) for points in ax.collections if points.get_visible()]


def test_fronts_show_the_median_run_over_the_reference_on_shared_scales(contest):
    font = plt.rcParams["font.family"]
    axes = rendered(plot_fronts(contest, labels=["cost", "mass"])).axes
    run = sorted(contest.select("bnh", AWKWARD), key=lambda run: run.igd)[1]
    reference, points = scattered(axes[1])
    np.testing.assert_array_equal(reference, contest.references["bnh"].F)
    np.testing.assert_array_equal(points, run.F)
    assert axes[1].get_title() == f"{AWKWARD}, seed {run.seed}"
    assert {(ax.get_xlabel(), ax.get_ylabel()) for ax in axes} == {("cost", "mass")}
    assert plt.rcParams["font.family"] == font


def test_fronts_of_different_extents_share_their_scales():
    axes = plot_fronts({"near": np.eye(2), "far": 9 * np.eye(2), "none": None}).axes
    assert len({(ax.get_xlim(), ax.get_ylim()) for ax in axes}) == 1
    assert axes[0].get_xlim()[1] > 9


def test_three_objectives_are_drawn_in_space():
    (ax,) = rendered(plot_fronts({"a": np.eye(3)}, reference=np.eye(3) / 2)).axes
    assert (ax.name, ax.get_zlabel()) == ("3d", "$f_{3}$")


def test_more_objectives_are_parallel_coordinates_each_in_its_own_panel():
    fronts = {"a": np.eye(5)[:1], "b": 2 * np.eye(5)}
    for ax, F in zip(rendered(plot_fronts(fronts)).axes, fronts.values(), strict=True):
        lines = [line.get_ydata() for line in ax.lines if line.get_visible()]
        np.testing.assert_allclose([y for y in lines if len(y) == 5], F / 2)
        assert ax.get_xticklabels()[-1].get_text() == "$f_{5}$"


def test_convergence_ends_at_the_final_quartiles(contest):
    (ax,) = rendered(plot_convergence(contest)).axes
    for name, line, band in zip(["APG", AWKWARD], ax.lines, ax.collections, strict=False):
        lower, median, upper = contest.quartiles("igd", "bnh", name)
        assert (line.get_xdata()[-1], line.get_ydata()[-1]) == pytest.approx((200, median))
        x, y = band.get_paths()[-1].vertices.T
        assert {lower, upper} <= set(y[x == 200])
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names == ["APG", AWKWARD, "moead (failed)"]


@pytest.mark.parametrize("algorithm", [APG(5, spread=False), APG.paper(5)])
def test_paths_run_from_each_start_to_its_end(algorithm):
    starts = np.column_stack([np.linspace(0.2, 0.9, 5), np.linspace(4, 1, 5)])
    result = solve(PNL3(), algorithm, sampling=starts, save_history=True)
    (ax,) = rendered(plot_paths(result, reference=PNL3().pareto_front())).axes
    paths = np.array([line.get_xydata() for line in ax.lines])
    np.testing.assert_allclose(paths[:, 0], PNL3().evaluate(starts))
    np.testing.assert_array_equal(paths[:, -1], result.pop.get("F"))


def test_the_exchange_rate_is_the_slope_of_the_front():
    _, ax = rendered(plot_weights(solve(PNL1(), APG(20)))).axes
    ((f1, rate),) = (points.T for points in scattered(ax))
    x = np.sqrt(f1)
    inner = (x > 0.01) & (x < 1.99)
    assert inner.sum() >= 15
    np.testing.assert_allclose(rate[inner], (2 - x[inner]) / x[inner], rtol=0.02)


@pytest.mark.parametrize("n_obj", [2, 3, 4])
def test_a_run_on_a_surrogate_alone_has_no_weights_to_draw(n_obj):
    problem = get_problem("dtlz2", n_var=5, n_obj=n_obj)
    result = minimize(problem, APG(gradient="finite"), ("n_eval", 12), seed=1)
    with pytest.warns(UserWarning, match="surrogate=False"):
        assert len(rendered(plot_weights(result)).axes) >= n_obj


def test_two_prices_in_one_label_do_not_enclose_a_formula():
    figure = plot_weights(solve(PNL1(), APG(5)), labels=["tax, % of 1 $", "cost ($)"])
    rate = rendered(figure).axes[1].get_ylabel()
    assert rate.count("$") == rate.count(r"\$")


@pytest.mark.slow
@pytest.mark.parametrize("n_obj", [3, 4])
def test_more_objectives_get_a_panel_a_weight(n_obj):
    result = solve(get_problem("dtlz2", n_var=5, n_obj=n_obj), APG(10))
    weights = result.opt.get("weights")
    last = rendered(plot_weights(result)).axes[n_obj - 1].collections[0]
    shown = last.get_array() if n_obj == 3 else last.get_offsets()[:, 1]
    np.testing.assert_array_equal(shown, weights[np.isfinite(weights[:, 0]), -1])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot_fronts(np.eye(2)), "must be a Comparison, a Result or a dict"),
        (lambda: plot_fronts({"a": None}), "nothing to draw"),
        (lambda: plot_fronts({"a": np.eye(2)}, reference=np.eye(3)), "same shape"),
        (lambda: plot_fronts({"a": np.eye(2)}, labels=["one"]), "list of 2 names"),
        (lambda: plot_paths(solve(PNL1(), APG(5), save_history=True)), "spread=False"),
        (lambda: plot_paths(solve(PNL1(), APG.paper(5))), "save_history=True"),
        (lambda: plot_weights(solve(PNL1(), NSGA2())), "run of APG"),
    ],
)
def test_bad_input_is_named(draw, message):
    with pytest.raises((TypeError, ValueError), match=message):
        draw()


def test_a_wrong_problem_is_named(contest):
    with pytest.raises(ValueError, match=r"one of \['bnh'\]"):
        plot_convergence(contest, problem="zdt1")


@pytest.mark.parametrize("n_empty", [0, 1, 3, 5])
def test_attainment_counts_the_runs_that_reach_each_point(n_empty):
    rng = np.random.default_rng(n_empty)
    fronts = [rng.random((4 * (seed >= n_empty), 3)) for seed in range(5)]
    result = study_of({"p": {AWKWARD: fronts}}, reference=np.eye(3))
    (ax,) = rendered(plot_attainment(result, objectives=(2, 0), labels=list("abc"))).axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("c", "a")
    assert ax.get_title().startswith(AWKWARD) and bool(ax.lines) == (n_empty < 5)
    for point in rng.random((200 * (n_empty < 5), 2)):
        count = sum((F[:, [2, 0]] <= point).all(axis=1).any() for F in fronts)
        assert (ax.lines[0].get_xydata() <= point).all(axis=1).any() == (count >= 3)
        assert ax.patches[0].get_path().contains_point(point) == (0 < count < 5)


def test_a_profile_is_the_share_of_runs_and_targets_reached(contest):
    targets = [0.3, 0.03]
    (ax,) = rendered(plot_profiles(contest, targets=targets)).axes
    assert [text.get_text() for text in ax.get_legend().get_texts()] == contest.algorithms
    for line, name in zip(ax.lines, contest.algorithms, strict=True):
        curves = [run.curve for run in contest.select("bnh", name)]
        for cost, share in line.get_xydata()[::13]:
            best = np.array([c[c[:, 0] <= cost, 1].min(initial=np.inf) for c in curves])
            assert share == pytest.approx(100 * (best[:, None] <= targets).mean())
    assert ax.lines[0].get_ydata()[-1] > 0 == ax.lines[2].get_ydata()[-1]


def test_ranks_are_drawn_in_order_with_a_bar_for_each_group():
    result = study_of({f"p{i}": {"b": [2], AWKWARD: [1], "c": [3]} for i in range(6)})
    (ax,) = rendered(plot_ranks(result)).axes
    assert [label.get_text() for label in ax.get_yticklabels()] == [AWKWARD, "b", "c"]
    assert scattered(ax)[0].tolist() == [[1, 0], [2, 1], [3, 2]]
    assert [list(line.get_ydata()) for line in ax.lines] == [[0, 1], [1, 2]]


@pytest.mark.parametrize(
    ("plot", "setting", "value"),
    [
        (plot_attainment, "objectives", (0, 0)),
        (plot_attainment, "objectives", (0, 2)),
        (plot_profiles, "targets", []),
        (plot_profiles, "problem", "zdt1"),
        (plot_ranks, "measure", "IGD"),
    ],
)
def test_a_bad_setting_of_a_study_plot_is_named(contest, plot, setting, value):
    with pytest.raises(ValueError, match=f"{setting} must be"):
        plot(contest, **{setting: value})
