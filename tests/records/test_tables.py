"""Earlier results in `sampling`: read by name, in any form, and trusted to their digits."""

import warnings

import numpy as np
import pandas as pd
import pytest
from costly_support import (
    FORMS,
    Simulator,
    bowls,
    bracket,
    cells_in,
    noisy,
    rows_in,
    saved,
    solve,
    volume,
)
from hypothesis import given
from hypothesis import strategies as st
from pymoo.core.repair import Repair
from tiers import slow
from workflow_support import assert_same_run

from pymoo_apg import APG, Front
from pymoo_apg.records.cells import Numbers
from pymoo_apg.records.rounding import half_units
from pymoo_apg.records.sheet import Form

pytestmark = pytest.mark.filterwarnings("error:.* in sampling")

NAMES = ["x1", "x2", "x3", "x4"]
DESIGNS = np.random.default_rng(0).random((200, 4))


def results(function=bowls, X=DESIGNS):
    return pd.DataFrame([[*x, *function(x)] for x in X], columns=[*NAMES, "f1", "f2"])


def repeated(res, table):
    """The rows of the table that the model was given, in that order."""
    X = table[NAMES].to_numpy(dtype=float)
    near = np.abs(np.array(res.problem.calls)[:, None] - X).max(axis=2) < 1e-12
    return np.nonzero(near)[1].tolist()


def first_designs(sampling, problem=None):
    return APG(2, sampling=sampling).setup(problem or Simulator(), seed=1).ask().get("X")


@pytest.mark.parametrize(
    "table",
    [
        pd.DataFrame(DESIGNS[:2, ::-1], columns=NAMES[::-1]),
        pd.DataFrame(DESIGNS[:2, ::-1], columns=["X3", "X2", "X1", "X0"]),
        pd.DataFrame(DESIGNS[:2]),
        pd.DataFrame(DESIGNS[:2], columns=list("abcd")),
        pd.DataFrame(DESIGNS[:2, [0, 3, 1, 2]], columns=["var8", "var11", "var9", "var10"]),
        results(lambda x: [None, np.nan], DESIGNS[:2]).assign(remark="to do"),
    ],
)
def test_designs_are_read_by_name_or_where_there_are_none_by_position(table):
    np.testing.assert_array_equal(first_designs(table), DESIGNS[:2])


def test_one_row_of_a_frame_is_read_by_name():
    row = pd.Series(DESIGNS[0, ::-1], index=NAMES[::-1])
    np.testing.assert_array_equal(first_designs(row)[0], DESIGNS[0])


@pytest.mark.parametrize("header", ["", "x1 x2 x3 x4"])
def test_a_file_from_numpy_is_read(tmp_path, header):
    np.savetxt(tmp_path / "old.txt", DESIGNS[:2], header=header)
    np.testing.assert_array_equal(first_designs(str(tmp_path / "old.txt")), DESIGNS[:2])


@pytest.mark.parametrize("index", [False, True])
def test_the_header_of_a_frame_without_names_is_no_design(tmp_path, index):
    pd.DataFrame(DESIGNS[:2]).to_csv(tmp_path / "old.csv", index=index)
    np.testing.assert_array_equal(first_designs(tmp_path / "old.csv"), DESIGNS[:2])


def test_a_lazy_frame_is_read():
    polars = pytest.importorskip("polars")
    frame = polars.LazyFrame(dict(zip(NAMES, DESIGNS[:2].T, strict=True)))
    np.testing.assert_array_equal(first_designs(frame), DESIGNS[:2])


def test_thousands_below_a_number_in_a_frame_are_not_read_as_decimals():
    with pytest.raises(ValueError, match="whether the mark in 1,250 is a decimal one"):
        first_designs(pd.DataFrame([[0.5] * 4, ["1,250", 0, 0, 0]], columns=NAMES))


@pytest.mark.parametrize("as_frame", [False, True])
def test_a_row_of_units_and_a_repeated_header_are_passed_over(tmp_path, as_frame):
    rows = [NAMES, ["mm", "-", "1/s", ""], DESIGNS[0], *([] if as_frame else [NAMES]), DESIGNS[1]]
    (path := tmp_path / "old.csv").write_bytes(saved(rows))
    # By default, pandas may change the last digit of a number that it reads.
    table = pd.read_csv(path, float_precision="round_trip") if as_frame else path
    np.testing.assert_array_equal(first_designs(table), DESIGNS[:2])


@pytest.mark.parametrize("cell", ["#NV", "#DIV/0!", "Err:502", "-nan(ind)", "1.#QNAN", "*****"])
def test_the_errors_of_programs_are_missing_values(cell):
    table = results(X=DESIGNS[:2]).assign(f1=cell, f2=cell)
    np.testing.assert_array_equal(first_designs(table), DESIGNS[:2])


def test_named_variables_and_their_options_are_read():
    designs = [
        {"metal": None, "hollow": True, "status": 3, "depth": 1.5},
        {"metal": "007", "hollow": False, "status": 0, "depth": 0.5},
    ]
    assert first_designs(pd.DataFrame(designs, dtype=object), bracket()).tolist() == designs
    other_names = pd.DataFrame([[1.5, 3, -1, 1]], columns=list("abcd"))
    with pytest.warns(UserWarning, match="a, b, c, d in sampling are taken for depth, status"):
        assert first_designs(other_names, bracket())[0]["metal"] == -1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x1,x2,x3,y\n0,0,0,0", "has no column x4. Its header is: x1, x2, x3, y. Call the"),
        ("x1,x2,x3,x4,x5\n0,0,0,0,0", "more variables than the problem's 4"),
        ("x1,x2,x3,x4,x4\n0,0,0,0,0", "2 columns are called x4"),
        ("x1,x2,x3,x4\n0,0,0,0\nmm,mm,mm,mm", "line 3: x1 is 'mm', which is no plain number"),
        ("x1,x2,x3,x4\n1 mm,1 mm,1 mm,1 mm", "line 2: x1 is '1 mm', which is no plain number"),
        ("x1,x2,x3,x4,f1,f2\n0,0,0,0,1,1\n,,,,1,1", "line 3: it has no variable"),
        ("x1;x2;x3;x4\n1.500;0;0;0\n12.000;0;0;0", "whether the mark in 1.500 is a decimal one"),
        ("x1;x2;x3;x4\n1,500;0;0;0\n800;0;0;0", "whether the mark in 1,500 is a decimal one"),
        ("x1\tx2\tx3\tx4\n1.500\t0\t0\t0\n800\t0\t0\t0", "whether the mark in 1.500 is a"),
        pytest.param("1," * 10_000_000, "line 1: it has 5,000,000 characters or more", id="long"),
        ("x1,x2,x3,x4\n\n0,5,0,5,0,5,0,5", "line 3: it has 8 cells, and the header has 4"),
        ("x1;x2;x3;x4\n1.234,5;0;0;0", "line 2: x1 is '1.234,5'.* marks between thousands"),
        ("x1;x2;x3;x4\n1.234;0,5;0;0", "whether the mark in 1.234 is a decimal one"),
        ('x1,x2,x3,x4\n"1,234",0,0,0', "whether the mark in 1,234 is a decimal one"),
        ("PK\x03\x04", "is a workbook"),
        ("", "is empty"),
    ],
)
def test_a_file_that_is_unclear_is_refused_with_the_cause(tmp_path, text, message):
    (tmp_path / "old.csv").write_text(text)
    with pytest.raises(ValueError, match=f"old.csv.*{message}"):
        first_designs(tmp_path / "old.csv")


def test_an_unknown_option_is_named_with_a_hint_at_the_encoding(tmp_path):
    rows = [["depth", "status", "metal", "hollow"], [1, 1, "сталь", "WAHR"]]
    (tmp_path / "old.csv").write_bytes(saved(rows, encoding="cp1251"))
    with pytest.raises(ValueError, match=r"line 2: metal .* not one of its options.* not UTF-8"):
        first_designs(tmp_path / "old.csv", bracket())


@pytest.fixture(scope="module")
def front_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("front") / "front.csv"
    Front(solve(bracket(), 80)).to_csv(path)
    return path


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_file_gives_the_same_run(front_file, tmp_path, form):
    (tmp_path / "old.csv").write_bytes(FORMS[form](cells_in(front_file)))
    res, clean = (solve(bracket(), 10, sampling=one) for one in (tmp_path / "old.csv", front_file))
    assert_same_run(res, clean)
    assert "came with them in sampling" in res.message
    assert "stationarity" not in res.opt[0].evaluated  # a column that is no output of the model


@pytest.mark.parametrize(
    "stored",
    [
        slow(lambda table: table),
        slow(lambda table: table.round(6)),
        lambda table: table.round(2),
        slow(lambda table: table.astype(np.float32)),
        slow(lambda table: table.round({"f1": 1, "f2": 3})),
        lambda table: pd.concat([table[:100].round(4), table[100:]]),
    ],
)
def test_rounded_values_are_trusted_to_their_digits(stored):
    res = solve(Simulator(), 40, sampling=(table := stored(results())), surrogate=True)
    assert len(repeated(res, table)) <= 4  # three of the front, and one if the fit sees scatter
    assert volume(res.F) > volume(results()[["f1", "f2"]].to_numpy())


def test_rounding_is_not_taken_for_noise_and_failures_are_not_tried_again(tmp_path):
    def function(x):
        return bowls(x) if x[0] < 0.9 else [np.nan] * 2

    table = results(function).round(3)
    table["status"] = np.where(table["f1"].isna(), "Failed", "ok")
    res = solve(Simulator(function), 600, sampling=table)
    assert set(res.algorithm.findings) == {"failures"} and volume(res.F) > 0.97
    assert table["f1"].isna()[repeated(res, table)].sum() <= 4  # to see if they fail by chance


@pytest.mark.parametrize("seed", range(5))
def test_noisy_values_are_trusted(seed):
    res = solve(Simulator(noisy(0.02, seed)), 10, sampling=(table := results(noisy(0.02))))
    assert "came with them" in res.message and len(set(repeated(res, table)[:5])) <= 4


@pytest.mark.parametrize(("size", "decimals"), [(0.03, 2), (0.1, 1)])
def test_a_few_rounded_rows_with_noise_are_trusted_and_a_change_beyond_it_is_not(size, decimals):
    for seed in range(20):
        table = results(noisy(size, 100 + seed), DESIGNS[seed:][:15].round(decimals)).round(3)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            solve(Simulator(noisy(size, seed)), 7, sampling=table)
    with pytest.warns(UserWarning, match="not those of this model"):
        solve(Simulator(noisy(size, shift=5)), 7, sampling=table)


@pytest.mark.parametrize("decimals", [1, 16])
@pytest.mark.parametrize("setting", ["sampling", "journal"])
def test_replicates_are_averaged_and_show_the_noise(tmp_path, decimals, setting):
    X = np.linspace([0.2] * 4, [0.7] * 4, 6) + 0.01 * DESIGNS[:6]
    table = results(noisy(0.1), np.tile(X := X.round(decimals), (40, 1)))
    table.to_csv(path := tmp_path / "old.csv", index=False)
    res = solve(Simulator(noisy(0.1, 1)), 7 + 240 * (setting == "journal"), **{setting: path})
    old = (res.X[:, None] == X).all(axis=2).any(axis=1)
    assert old.sum() >= 4 and "noise" in res.algorithm.findings
    means = table[["f1", "f2"]].to_numpy().reshape(40, len(X), 2).mean(axis=0)
    rows = (res.X[old, None] == X).all(axis=2).argmax(axis=1)
    np.testing.assert_allclose(res.F[old], means[rows], atol=0.02)  # a reading is off by 0.1


def test_equal_replicates_keep_every_digit_and_are_no_noise():
    once, thrice = (solve(Simulator(), 9, sampling=pd.concat([results()] * n)) for n in (1, 3))
    assert_same_run(thrice, once)
    assert not thrice.algorithm.findings


@pytest.mark.parametrize("status", ["failed", "FAIL", "Diverged"])
def test_the_numbers_of_a_failed_row_are_no_result(status):
    table = results().assign(status="ok")
    table.loc[7, ["f1", "f2", "status"]] = [0.1, 0.3, status]
    res = solve(Simulator(), 9, sampling=table)
    np.testing.assert_allclose(res.F, [bowls(x) for x in res.X])


@pytest.mark.parametrize(("whole", "evaluated"), [(100, 0), (0, 20)])
def test_rows_that_lack_a_value_only_take_the_place_of_random_starts(whole, evaluated):
    (table := results()).loc[whole:, "f2"] = np.nan
    with pytest.warns(UserWarning, match=f"{200 - whole} of the 200 rows in sampling lack some"):
        res = solve(Simulator(), 90, sampling=table)
    assert sum(row >= whole for row in repeated(res, table)) == evaluated


def test_a_column_with_the_opposite_sign_is_named_and_its_best_rows_are_tried():
    table = results(lambda x: np.multiply(bowls(x), [1, -1]))
    with pytest.warns(UserWarning, match="opposite sign.* negate f2 in the table"):
        res = solve(Simulator(), 60, sampling=table)
    F = results()[["f1", "f2"]].to_numpy()
    assert volume(F[repeated(res, table)]) > 0.99 * volume(F)


@pytest.mark.parametrize("inactive", [True, False])
def test_an_empty_variable_counts_only_if_it_has_no_effect(inactive):
    def function(x):
        return bowls(x[:3] if inactive and x[0] > 0.9 else x)

    (table := results(function)).loc[DESIGNS[:, 0] > 0.9, "x4"] = np.nan
    with pytest.warns(UserWarning) as warned:
        res = solve(Simulator(function), 9, sampling=table)
    assert "rows in sampling have no x4" in str(warned[0].message)
    assert any("not those of this model" in str(one.message) for one in warned) != inactive
    np.testing.assert_allclose(res.F, [function(x) for x in res.X])


@pytest.mark.parametrize("rows", [[3], range(0, 200, 5)])
def test_cells_that_were_emptied_by_mistake_cost_only_their_own_rows(rows):
    (table := results()).loc[rows, "x2"] = np.nan
    with pytest.warns(UserWarning) as warned:
        res = solve(Simulator(), 9, sampling=table)
    assert "not those of this model where a variable was empty" in str(warned[-1].message)
    np.testing.assert_allclose(res.F, [bowls(x) for x in res.X])
    whole = table.dropna()[["f1", "f2"]].to_numpy()
    assert (res.F[:, None] <= whole).all(axis=2).any(axis=0).all()
    assert res.algorithm.evaluator.n_eval == 9


@pytest.mark.parametrize("name", ["x{}", "x_{}", "width[{}]"])
@pytest.mark.parametrize("form", ["frame", "levels", "file"])
def test_optunas_export_is_read_by_name(tmp_path, name, form):
    def function(x):
        return {"F": bowls(x * np.linspace(0.5, 1, 12)), "G": [x[10] - 0.8]}

    X = np.random.default_rng(0).random((30, 12))
    F, G = (np.array([function(x)[key] for x in X]) for key in "FG")
    columns = {("params", name.format(j)): X[:, j] for j in range(12)}
    columns = {("number", ""): range(30), ("values", 0): F[:, 0], ("values", 1): F[:, 1]} | dict(
        sorted(columns.items())
    )
    columns["system_attrs", "constraints:c"] = G[:, 0]
    table = pd.DataFrame(columns | {("state", ""): ["COMPLETE"] * 29 + ["FAIL"]})
    if form != "levels":
        table.columns = [f"{first}_{second}".rstrip("_") for first, second in table.columns]
        table.to_csv(tmp_path / "old.csv")
    problem = Simulator(function, n_var=12, n_ieq_constr=1)
    res = solve(problem, 3, sampling=tmp_path / "old.csv" if form == "file" else table)
    assert volume(res.F, 9) == pytest.approx(volume(F[:29][G[:29, 0] <= 0], 9))


def test_optunas_alphabetical_order_is_not_trusted_in_silence():
    table = pd.DataFrame(DESIGNS[:2], columns=[f"params_{name}" for name in "abcd"])
    with pytest.warns(UserWarning, match="a, b, c, d in sampling are taken for x1, x2"):
        first_designs(table)


def test_a_repair_that_only_undoes_the_rounding_keeps_the_values():
    class SumToOne(Repair):
        def _do(self, problem, X, **kwargs):
            return X / X.sum(axis=1, keepdims=True)

    def function(x):
        return [x[0], 1 - x[0] + x[1] ** 2]

    table = results(function, DESIGNS / DESIGNS.sum(axis=1, keepdims=True)).round(5)
    res = solve(Simulator(function), 4, sampling=table, repair=SumToOne())
    assert len(res.X) > 4
    np.testing.assert_allclose(res.X.sum(axis=1), 1, rtol=1e-12)


def test_values_of_another_model_get_a_warning_and_only_the_best_are_tried():
    table = results(lambda x: np.multiply(bowls(x), 1.1)).round(6)
    with pytest.warns(
        UserWarning, match=r"not those of this model: a design with f. = .* now gives"
    ):
        res = solve(Simulator(), 60, sampling=table)
    rows, F = repeated(res, table), table[["f1", "f2"]].to_numpy()
    assert 15 < len(set(rows)) < 30
    assert volume(F[rows[:20]]) > 0.99 * volume(F)
    np.testing.assert_array_equal(res.F, [bowls(x) for x in res.X])


def test_a_table_without_a_constraint_is_evaluated_afresh_the_best_first():
    problem = Simulator(lambda x: {"F": bowls(x), "G": [x[0] - 0.5]}, n_ieq_constr=1)
    with pytest.warns(UserWarning, match="has no column g1"):
        res = solve(problem, 20, sampling=(table := results()))
    F = table[["f1", "f2"]].to_numpy()
    assert res.X[:, 0].max() <= 0.5 and volume(F[repeated(res, table)]) > 0.99 * volume(F)


def test_results_under_other_names_are_not_passed_over_in_silence():
    with pytest.warns(UserWarning, match="If mass, sag hold their results, call those f1, f2"):
        first_designs(results().rename(columns={"f1": "mass", "f2": "sag"}))


def test_results_outside_the_bounds_are_left_out_and_missing_outputs_are_nan():
    problem = Simulator(lambda x: {"F": bowls(x), "mass": x.sum()}, xu=0.8)
    with pytest.warns(UserWarning, match=f"{(DESIGNS > 0.8).any(axis=1).sum()} of the 200 rows"):
        res = solve(problem, 4, sampling=results())
    assert res.X.max() <= 0.8 and 0 < np.isnan(res.opt.get("mass")).sum() < len(res.X)


def test_a_table_and_a_journal_work_together(tmp_path):
    settings = {"sampling": results().round(6), "journal": tmp_path / "runs.csv"}
    first, again, longer = (solve(Simulator(), budget, **settings) for budget in (50, 50, 90))
    assert_same_run(again, first)
    assert len(again.problem.calls) == 2 and len(longer.problem.calls) <= 42
    assert len(rows_in(tmp_path / "runs.csv")) <= 90 and volume(longer.F) >= volume(first.F)


@given(st.lists(st.floats(allow_infinity=False), min_size=1), st.sampled_from(".,"))
def test_numbers_are_read_as_they_were_written(numbers, mark):
    cells = [Form(decimal=mark).text(number) for number in numbers]
    np.testing.assert_array_equal(Numbers(";").read(cells), numbers)


@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=20), st.integers(0, 9))
def test_the_digits_of_a_column_bound_its_rounding(numbers, decimals):
    exact = np.array(numbers)[:, None]
    rounded = np.array([float(f"{number:.{decimals}f}") for number in numbers])[:, None]
    if rounded.any():
        for row in range(len(exact)):
            slack = 4 * np.spacing(np.abs(exact[row]))
            assert np.abs(rounded - exact)[row] <= half_units(rounded, row) * (1 + 1e-9) + slack
