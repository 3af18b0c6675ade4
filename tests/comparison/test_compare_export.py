"""The exports keep every number, and every name stays text."""

import csv
import io
import re
import shutil
import subprocess
from xml.etree import ElementTree

import pytest
from pymoo.algorithms.moo.nsga2 import NSGA2

from pymoo_apg.comparison import compare
from pymoo_apg.formats import as_latex

AWKWARD = r"a|b <i>&c_1 $5$ 100% {x} \y #~^ [z]*"
FORMULAS = ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1+1", '\r\n =A1,"x"']


def comparison_of(names, problem="pnl1"):
    algorithms = dict.fromkeys(names, NSGA2(pop_size=10))
    return compare({problem: "pnl1"}, algorithms, budget=20, seeds=2, progress=False)


@pytest.fixture(scope="module")
def awkward():
    return comparison_of([AWKWARD, "two\nlines", "γ"])


def read_csv(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_csv_has_the_documented_columns_and_every_digit(awkward):
    text = awkward.to_csv()
    assert text.splitlines()[0] == (
        "problem,algorithm,seed,status,igd,igd_plus,gd,hv,gamma,delta,n_points,n_eval,n_jac,cost,"
        "cost_to_rival,seconds,gradient,message,budget,jacobian_cost,reference,reference_doubt"
    )
    rows = read_csv(text)
    assert [float(row["igd"]) for row in rows] == [run.igd for run in awkward.runs]
    assert [row["algorithm"] for row in rows[::2]] == [AWKWARD, "two lines", "γ"]
    assert (rows[1]["seed"], rows[1]["budget"], rows[1]["reference"]) == ("2", "20", "problem")


def test_csv_leaves_a_missing_measure_empty():
    result = compare("dtlz2", [NSGA2(pop_size=10)], budget=10, seeds=1, progress=False)
    assert read_csv(result.to_csv())[0]["delta"] == ""
    assert "Delta" not in str(result)


def test_no_csv_cell_is_a_formula():
    rows = read_csv(comparison_of(FORMULAS, problem="=cmd").to_csv())
    assert {row["problem"] for row in rows} == {"'=cmd"}
    assert [row["algorithm"] for row in rows[::2]] == ["'" + name.strip() for name in FORMULAS]


def test_markdown_keeps_names_in_their_cells(awkward):
    header = next(line for line in awkward.to_markdown().splitlines() if line.startswith("| pnl1"))
    cells = [cell.strip() for cell in re.split(r"(?<!\\)\|", header)[1:-1]]
    escaped = r"a\|b \<i\>\&c\_1 \$5\$ 100% {x} \\y \#\~^ \[z\]\*"
    assert cells == ["pnl1", escaped, "two lines", "γ"]


def test_latex_escapes_every_special_character(awkward):
    assert (
        r"a\textbar{}b \textless{}i\textgreater{}\&c\_1 \$5\$ 100\% \{x\} \textbackslash{}y "
        r"\#\textasciitilde{}\textasciicircum{} {[}z{]}{*} &"
    ) in awkward.to_latex()
    tables = re.findall(r"begin{tabular}{(l+)}(.*?)\\end{tabular}", awkward.to_latex(), re.S)
    assert len(tables) == 2
    for columns, body in tables:
        rows = [row for row in body.splitlines() if row.endswith(r"\\")]
        assert {len(re.split(r"(?<!\\)&", row)) for row in rows} == {len(columns)}


def test_latex_holds_no_character_that_stops_pdflatex():
    assert as_latex(["ε-MOEA, Somé, a--b"]) == r"$\varepsilon$-MOEA, Somé, a-{}-b"
    assert as_latex(["遗"]) == r"\ifdefined\Umathchar{遗}\else{[U+9057]}\fi{}"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(awkward, tmp_path):
    letters = as_latex([*map(chr, range(0x2300)), "遗🙂"])
    page = rf"\documentclass{{article}}\begin{{document}}{awkward.to_latex()}{letters}"
    (tmp_path / "page.tex").write_text(page + r"\end{document}", encoding="utf-8")
    command = ["pdflatex", "-draftmode", "-halt-on-error", "-interaction=nonstopmode", "page.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=600)
    assert done.returncode == 0, done.stdout[-1000:]


def test_html_shows_names_as_text(awkward):
    page = ElementTree.fromstring(f"<div>{awkward._repr_html_()}</div>")
    assert AWKWARD in ["".join(cell.itertext()) for cell in page.iter("th")]
    assert not list(page.iter("i"))


def test_many_algorithms_are_split_over_tables():
    lines = str(comparison_of("ABCD")).splitlines()
    headers = [
        line.split() for line in lines if line.startswith("pnl1") and "undecided" not in line
    ]
    assert headers == [["pnl1", "A", "B", "C"], ["pnl1", "D"]]


@pytest.mark.parametrize("export", ["to_csv", "to_markdown", "to_latex"])
def test_files_are_utf_8_with_the_text_returned(awkward, export, tmp_path):
    text = getattr(awkward, export)(tmp_path / "file")
    assert (tmp_path / "file").read_bytes() == text.encode()
