"""A front as a CSV file, a figure and in a notebook."""

import csv
import html
import io
import re
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from choosing_support import Formula, Mixed, front_of
from hypothesis import given
from hypothesis import strategies as st
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.problems import get_problem

from pymoo_apg import APG, Front
from pymoo_apg.choosing.table import Table
from pymoo_apg.csv_text import Option, as_csv, column_names
from pymoo_apg.plots import plot_variables


@pytest.fixture(scope="module")
def res():
    problem = Formula(G=lambda X: np.c_[X[:, 2] - 0.5, -1 - X[:, 0]])
    return minimize(problem, APG(20), seed=1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def written(front, folder, **names):
    front.to_csv(folder / "new" / "front.csv", **names)
    with open(folder / "new" / "front.csv", newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def test_csv_holds_every_digit(res, tmp_path):
    header, *rows = written(Front(res), tmp_path, constraints=["roof", "floor"])
    assert header[4:] == [
        "f2",
        "roof",
        "floor",
        "weight1",
        "weight2",
        "stationarity",
        "price_roof",
        "price_floor",
    ]
    expected = np.column_stack(res.opt.get("X", "F", "G", "weights", "stationarity", "prices"))
    np.testing.assert_array_equal(np.array(rows, dtype=float), expected)


def test_names_and_options_are_no_formulas(tmp_path):
    front = Front(minimize(Mixed(("=1+1", "tin")), APG(5), ("n_eval", 300), seed=1))
    header, *rows = written(front, tmp_path, objectives=["@cost", 'a,"b"\n'])
    assert header[:5] == ["size", "plies", "metal", "'@cost", 'a,"b"']
    assert rows[2][1:3] == [str(front.X[2]["plies"]), "'=1+1"]


def test_variables_keep_their_names_and_no_column_shares_one(tmp_path):
    names = ["weight1", "f1", "f1_2", "stationarity", "DN\u00a050"]
    front = front_of([dict.fromkeys(names, 0.5)], np.array([[1.0, 2.0]]))
    header, row = written(front, tmp_path)
    assert header == [*names, "f1_3", "f2", "weight1_2", "weight2", "stationarity_2"]
    assert row[5] == "1.0"


@given(st.lists(st.text("a_2\n ", max_size=4)))
def test_column_names_differ_and_are_changed_only_where_they_must_be(names):
    result = column_names(names)
    assert len(set(result)) == len(names) and column_names(result) == result
    assert not any("\n" in name for name in result)


@pytest.mark.parametrize(
    ("options", "cells"),
    [
        ([-1, None, -2.5e-7], ["-1", "None", "-2.5e-07"]),
        ([1, 2.5], ["1", "2.5"]),
        ([True, 2], ["True", "2"]),
        ([1, "1", "x"], ["1", "'1'", "x"]),
        (["DN\u00a050", " a", "a ", "two\r\nlines"], None),
        (["-1+1", "\t=A1", "'=A1", "'tis"], ["'-1+1", "'\t=A1", "''=A1", "'tis"]),
        ([2**70, 2**70 + 1], [str(2**70), str(2**70 + 1)]),
    ],
)
def test_options_read_back_as_they_were(options, cells, tmp_path):
    t = np.arange(len(options), dtype=float)
    rows = written(front_of([{"kind": one} for one in options], np.c_[t, -t]), tmp_path)[1:]
    assert [row[0] for row in rows] == (cells or options)


@given(st.text("'=+-@1.e ,\"\t\r\n\u00a0a"))
def test_the_documented_rule_reads_any_text_back_and_none_is_a_formula(text):
    (cell, _) = list(csv.reader(io.StringIO(as_csv(["a", "b"], [[Option(text), 0]]), newline="")))[
        1
    ]
    assert re.sub(r"^'(?=['\s]*[=+\-@])", "", cell) == text
    if cell.lstrip().startswith(tuple("=+-@")):
        assert float(cell) == float(text)


def test_a_small_trend_is_not_taken_for_the_error_of_descents():
    t, error = np.linspace(0, 1, 20), np.random.default_rng(1).normal(0, 1e-9, 20)
    X = np.c_[t, 1e-13 + 8e-13 * t, 1.7e9 + 1000 * t, 0.5 + error, np.tile(np.c_[t], 5)]
    box = Problem(n_var=9, xl=0, xu=np.array([1, 1, 2e9, *[1] * 6]))
    shares = plot_variables(front_of(X, np.c_[t, -t], box)).axes[0].collections[0].get_array()
    assert np.flatnonzero(shares.reshape(9, -1).mask.all(axis=1)).tolist() == [3]


def test_an_outlier_does_not_set_the_colours_of_its_variable():
    t, error = np.linspace(0, 1, 40), np.random.default_rng(1).normal(0, 1e-6, 40)
    X = np.c_[0.5 + error, 0.01 * t, np.tile(np.c_[t], 7)]
    X[7, :2] = 0.9
    front = front_of(X, np.c_[t, -t], Problem(n_var=9, xl=0, xu=1))
    shades = plot_variables(front).axes[0].collections[0].get_array().reshape(9, -1)
    assert np.flatnonzero(~shades.mask[0]).tolist() == [7] and (shades[:2, 7] == 1).all()
    np.testing.assert_allclose(np.delete(shades[1:3], 7, axis=1), [np.delete(t, 7)] * 2)


@given(st.lists(st.integers(-(10**6), 10**6), min_size=1, max_size=30))
def test_shades_keep_the_order_of_the_values_and_never_hide_a_large_change(values):
    x, t = np.array(values) / 1e6, np.arange(len(values), dtype=float)
    front = front_of(np.c_[x, t / 30], np.c_[t, -t], Problem(n_var=2, xl=-1, xu=1))
    shades = Table(front.opt, front.problem).variation.shades[0][x.argsort()]
    grey = np.isnan(shades)
    assert (np.diff([0, *shades[~grey], 1]) >= 0).all()
    assert not grey.any() or np.ptp(np.sort(x)[grey]) <= 0.006


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e6])
def test_without_prices_only_a_constraint_at_its_limit_binds(unit):
    t = np.arange(4.0)
    G = unit * np.c_[[-7.6, -1e2, -1e4, -1e6], [-0.006, -1e-14, 0, -0.5]]
    table = Table(front_of(np.c_[t], np.c_[t, -t], G=G).opt, None)
    assert table.binding.T.tolist() == [[False] * 4, [False, True, True, False]]


def test_an_output_of_the_problem_is_not_taken_for_the_weights(tmp_path):
    res = minimize(Formula(weights=lambda X: X[:, :2]), NSGA2(10), ("n_gen", 2), seed=1)
    assert written(Front(res), tmp_path)[1][-3:] == ["", "", ""]


def test_the_figure_shows_the_variables_and_where_a_constraint_starts_to_bind(res):
    *panels, strip = plot_variables(res, constraints=["$roof$ $", "floor"]).axes
    for ax, x in zip(panels, res.X.T, strict=True):
        np.testing.assert_array_equal(ax.collections[0].get_offsets(), np.c_[res.F[:, 0], x])
    assert [label.get_text() for label in strip.get_yticklabels()] == ["$roof$ $"]
    (line,) = strip.lines
    assert line.get_xdata()[0] == pytest.approx(3 * 0.3**2, abs=0.04)  # where x reaches 0.5
    assert strip.collections[0].get_offsets()[:, 0].min() > line.get_xdata()[0]
    strip.figure.canvas.draw()


def test_many_variables_share_a_map_in_which_steady_ones_are_blank():
    res = minimize(get_problem("dtlz2", n_var=12), APG(10), seed=1)
    shares = plot_variables(Front(res), along=2).axes[0].collections[0].get_array().reshape(12, -1)
    assert shares[2:].mask.all() and np.ptp(shares[:2], axis=1).tolist() == [1, 1]
    with pytest.raises(ValueError, match="along must be an index from 0 to 2"):
        plot_variables(res, along=3)


def test_a_notebook_gets_the_page_in_a_frame(res):
    pytest.importorskip("plotly")
    shown = Front(res)._repr_html_()
    assert shown.startswith("<iframe") and shown.count("<") == 2
    assert "<h1>Formula</h1>" in html.unescape(shown[:20_000])


def test_without_plotly(res, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly", None)
    assert "<td>f2</td>" in Front(res)._repr_html_()
    close = front_of(np.eye(2), np.array([[1.7e9, 1], [1.7e9 + 1000, 0]]))
    assert "<td>1.7e+09</td><td>1.700001e+09</td>" in close._repr_html_()
    with pytest.raises(ImportError, match="pip install plotly"):
        Front(res).to_html(tmp_path / "front.html")
    assert not list(tmp_path.iterdir())
