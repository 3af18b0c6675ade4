"""The paper's table, and the tests of ranks."""

import csv
import io
import shutil
import subprocess
import warnings
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from study_support import RAISES, study_of

from pymoo_apg.comparison.friedman import rank_test

LOW, MIDDLE, HIGH = (np.arange(1, 8) / 100 + start for start in (0.1, 0.2, 0.3))
AWKWARD = r"=a|b <i>&c_1 $5$ 100% {x} \y #~^ [z]* (+)"

# The ranks of Table 6 in Demšar (2006), "Statistical comparisons of classifiers over multiple data
# sets", Journal of Machine Learning Research 7.
PUBLISHED = {
    "C4.5": [4, 1, 4, 4, 4, 1, 3, 2.5, 4, 2.5, 4, 3, 4, 3],
    "C4.5+m": [3, 2, 1, 1, 2, 2.5, 2, 2.5, 3, 2.5, 2.5, 2, 1, 1],
    "C4.5+cf": [2, 3, 2, 3, 3, 4, 4, 4, 2, 2.5, 1, 4, 2, 4],
    "C4.5+m+cf": [1, 4, 3, 2, 1, 2.5, 1, 1, 1, 2.5, 2.5, 1, 3, 2],
}


@pytest.fixture(scope="module")
def study():
    return study_of(
        {
            "one": {"A": MIDDLE, "B": LOW, "C": HIGH},
            "two": {"A": LOW, "B": LOW + 0.001, "C": MIDDLE},
        }
    )


def cells(summary):
    lines = [line for line in summary.to_markdown().splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[2:]]


def test_the_table_has_medians_marks_counts_and_ranks(study):
    assert cells(study.summary()) == [
        ["one", "2.40e-1 (3.0e-2)", "**1.40e-1 + (3.0e-2)**", "3.40e-1 - (3.0e-2)"],
        ["two", "**1.40e-1 (3.0e-2)**", "1.41e-1 = (3.0e-2)", "2.40e-1 - (3.0e-2)"],
        ["+/-/=", "", "1/0/1", "0/2/0"],
        ["Mean rank", "1.50", "1.50", "3.00"],
    ]
    assert "1.40e-1 + (3.0e-2) *" in str(study.summary())


def test_a_higher_hypervolume_is_better(study):
    assert study.ranks("hv") == study.ranks() == {"A": 1.5, "B": 1.5, "C": 3}
    assert cells(study.summary("hv"))[0][2] == "**1.0560 + (0.0330)**"


def test_the_csv_agrees_with_the_quartiles_and_the_verdicts(study):
    for measure in ("hv", "igd"):
        table = csv.DictReader(io.StringIO(study.summary(measure).to_csv()))
        rows = {row["problem"]: row for row in table}
        written = [float(rows["one"][key]) for key in ("B: lower", "B", "B: upper")]
        assert written == pytest.approx(study.quartiles(measure, "one", "B"))
    for verdict in study.verdicts:
        assert float(rows[verdict.problem][f"{verdict.rival}: p_value"]) == verdict.p_value
    assert float(rows["one"]["B: p_value"]) == pytest.approx(4 * 2 / 3432)


def test_one_lucky_run_does_not_rank_first():
    lucky, flaky = [0.01, *[None] * 6], [RAISES, *LOW[1:]]
    result = study_of({"p": {"A": MIDDLE, "lucky": lucky, "flaky": flaky, "broken": [RAISES] * 7}})
    assert result.ranks() == {"A": 2, "lucky": 3.5, "flaky": 1, "broken": 3.5}
    row = [r"n/a - \[1/7\]", r"**1.45e-1 + (2.5e-2) \[6/7\]**", r"n/a \[0/7\]"]
    assert cells(result.summary())[0][2:] == row


def test_a_problem_without_the_measure_is_left_out_and_named():
    result = study_of({"p": {"A": [2], "B": [1]}, "hopeless": {"A": [None], "B": [None]}})
    assert result.ranks() == {"A": 2, "B": 1}
    assert "No run has this measure on hopeless." in result.summary().to_markdown()
    with pytest.raises(ValueError, match="No run has a value of igd"):
        study_of({"hopeless": {"A": [None]}}).summary()


def test_too_few_seeds_are_named_before_the_runs():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        study_of({"p": {"A": LOW[:4], "B": HIGH[:4]}})
        study_of({"p": {"A": [1]}})
        with pytest.raises(UserWarning, match="at least 5 seeds"):
            study_of({name: {"A": LOW[:4], "B": HIGH[:4]} for name in "pq"})


def test_friedman_and_nemenyi_reproduce_a_published_example():
    test = study_of(
        {f"p{i}": {k: [v[i]] for k, v in PUBLISHED.items()} for i in range(14)}
    ).friedman()
    assert list(test.ranks.values()) == pytest.approx([3.143, 2.000, 2.893, 1.964], abs=5e-4)
    # The paper's 9.28 is not corrected for ties: three pairs, and one tie of all four.
    ties = 1 - (3 * (2**3 - 2) + 4**3 - 4) / (14 * (4**3 - 4))
    assert test.statistic * ties == pytest.approx(9.28, abs=0.01)
    assert test.critical_difference == pytest.approx(1.25, abs=0.005)
    assert test.p_value < 0.05 and len(test.groups) == 1


@pytest.mark.parametrize(("n_wins", "n_groups"), [(5, 1), (6, 2)])
def test_two_algorithms_get_the_sign_test(n_wins, n_groups):
    test = rank_test("AB", np.array([[0, 1]] * n_wins + [[1, 1]]))
    assert test.p_value == pytest.approx(2 / 2**n_wins) and len(test.groups) == n_groups


@settings(max_examples=25)
@given(seed=st.integers(0, 999), k=st.integers(3, 8), n=st.integers(2, 40), trend=st.floats(0, 1))
def test_groups_join_exactly_the_pairs_that_do_not_differ(seed, k, n, trend):
    losses = np.round(np.random.default_rng(seed).random((n, k)) + trend * np.arange(k), 1)
    test, mirrored = rank_test(range(k), losses), rank_test(range(k), np.exp(losses[::-1]))
    assert test.ranks == pytest.approx(mirrored.ranks)
    assert sum(test.ranks.values()) == pytest.approx(k * (k + 1) / 2)
    for a, b in np.ndindex(k, k):
        differ = (
            test.p_value < 0.05 and abs(test.ranks[a] - test.ranks[b]) > test.critical_difference
        )
        assert any({a, b} <= set(group) for group in test.groups) != differ


def test_names_stay_text():
    summary = study_of({AWKWARD: {AWKWARD: [1], "two\nlines": [2]}}).summary()
    header, row = csv.reader(io.StringIO(summary.to_csv()))
    assert header[1:3] == ["'" + AWKWARD, "two lines"] and row[0] == "'" + AWKWARD
    assert summary.to_markdown().count(r"=a\|b \<i\>\&c\_1 \$5\$") == 3
    page = ElementTree.fromstring(f"<div>{summary._repr_html_()}</div>")
    assert not list(page.iter("i")) and len(list(page.iter("b"))) == 1
    latex = summary.to_latex(caption="50% & more", label="tab:mine")
    assert r"\caption{50\% \& more}" in latex and r"\label{tab:mine}" in latex
    assert latex.count(r"\$5\$ 100\% \{x\} \textbackslash{}y") == 2
    with pytest.raises(ValueError, match="label may hold only"):
        summary.to_latex(label="a}b")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize(
    ("n_algorithms", "n_problems", "n_tables"), [(8, 16, 1), (9, 33, 6), (1, 1, 1)]
)
def test_the_latex_fits_the_page(n_algorithms, n_problems, n_tables, tmp_path):
    names = ["APG", "NSGA-III", "SMS-EMOA", "MOEA/D", "W" * 20, AWKWARD, "ε-遗", "APG.paper", "x"]
    row = {name: LOW * 10.0 ** (3 - 2 * i) for i, name in enumerate(names[:n_algorithms])}
    table = {f"problem_{i}": row for i in range(n_problems - 1)} | {"a_long_" * 4: row}
    latex = study_of(table).summary().to_latex()
    page = rf"\documentclass{{article}}\begin{{document}}{latex}\end{{document}}"
    (tmp_path / "page.tex").write_text(page, encoding="utf-8")
    command = ["pdflatex", "-draftmode", "-halt-on-error", "-interaction=nonstopmode", "page.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=600)
    assert done.returncode == 0, done.stdout[-1000:]
    assert b"Overfull" not in done.stdout and b"too large" not in done.stdout, done.stdout
    assert latex.count(r"\caption") == n_tables
