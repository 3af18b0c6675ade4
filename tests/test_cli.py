"""The command, from its arguments to its files."""

import csv
import subprocess
import sys
import time
from pathlib import Path

import moocore
import numpy as np
import pytest
from costly_support import FORMS, Killed, Simulator, bowls, bracket, cells_in, solve, volume
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.indicators.igd import IGD
from pymoo.optimize import minimize

from pymoo_apg import cli
from pymoo_apg.choosing import page
from pymoo_apg.choosing.recorded import Recorded
from pymoo_apg.cli import main
from pymoo_apg.comparison.catalogue import find_problem
from pymoo_apg.problems import PNL1, PNL3

MODEL = """\
import numpy as np
from pymoo.core.problem import ElementwiseProblem
from pymoo.core.variable import Real

class Can(ElementwiseProblem):
    unit = "µm"

    def __init__(self, least=0.5):
        super().__init__(n_var=2, n_obj=2, n_ieq_constr=1, xl=0.1, xu=2.0)
        self.least = least

    def _evaluate(self, x, out):
        out["F"] = [x[0] ** 2 + x[0] * x[1], -x[0] ** 2 * x[1]]
        out["G"] = [self.least - x[1]]

class Broken(Can):
    def _evaluate(self, x, out):
        raise RuntimeError("no mesh")

class Named(ElementwiseProblem):
    def __init__(self):
        super().__init__(vars={"=width": Real(bounds=(0, 1))}, n_obj=2)

    def _evaluate(self, x, out):
        out["F"] = [x["=width"] ** 2, (x["=width"] - 1) ** 2]

impossible = Can(least=3.0)

def sized(size):
    return Can()
"""
MINE = """\
from pymoo.algorithms.moo.nsga2 import NSGA2

class Mine(NSGA2):
    def __init__(self):
        super().__init__(pop_size=10)

built = NSGA2(5)
APG = NSGA2(4)

def fitted(problem):
    return NSGA2(2 * problem.n_obj)
"""
SMALL = "--budget 30 --pop-size 10"


@pytest.fixture(autouse=True)
def folder_with_a_model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("model.py").write_text(MODEL, encoding="utf-8")


def command(line):
    return main(line.split())


def read_csv(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def is_png(path):
    return Path(path).read_bytes().startswith(b"\x89PNG")


def test_solve_writes_a_front_that_the_problem_confirms(capsys):
    assert command("solve model.py:Can --budget 200 --pop-size 10 --out a/b") == 0
    table = np.genfromtxt("a/b/front.csv", delimiter=",", names=True)
    assert " ".join(table.dtype.names) == "x1 x2 f1 f2 g1 weight1 weight2 stationarity price_g1"
    np.testing.assert_allclose(table["f2"], -(table["x1"] ** 2) * table["x2"])
    assert (table["x2"] >= 0.5).all()
    assert f"Points: {len(table)}." in capsys.readouterr().out
    assert is_png("a/b/front.png")


def test_solve_writes_the_page():
    pytest.importorskip("plotly")
    assert command(f"solve model.py:Can {SMALL}") == 0
    assert "<h1>Can</h1>" in Path("results/front.html").read_text(encoding="utf-8")


def test_solve_says_how_to_get_the_page(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "plotly", None)
    assert command(f"solve model.py:Can {SMALL}") == 0
    assert "pip install plotly" in capsys.readouterr().out
    assert sorted(path.name for path in Path("results").iterdir()) == ["front.csv", "front.png"]


def test_solve_uses_the_names_of_the_variables():
    assert command(f"solve model.py:Named {SMALL}") == 0
    row = read_csv("results/front.csv")[-1]
    assert float(row["f1"]) == pytest.approx(float(row["'=width"]) ** 2)


@pytest.mark.parametrize(("problem", "last"), [("sphere", "f1"), ("dtlz2 --n-obj 4", "f4")])
def test_solve_takes_any_number_of_objectives(problem, last):
    assert command(f"solve {problem} --n-var 5 {SMALL}") == 0
    header = list(read_csv("results/front.csv")[0])
    assert (header[4:6], header[header.index("weight1") - 1]) == (["x5", "f1"], last)


@pytest.mark.slow
def test_compare_writes_rows_that_minimize_reproduces(capsys):
    assert command("compare PNL3 --budget 100 --seeds 2 --out out") == 0
    rows = read_csv("out/runs.csv")
    assert [(row["problem"], row["algorithm"], row["seed"]) for row in rows] == [
        ("pnl3", name, seed) for name in ("APG", "NSGA-II") for seed in "12"
    ]
    F = minimize(PNL3(), NSGA2(), ("n_eval", 100), seed=2).F
    reference = np.loadtxt("out/pnl3-reference.csv", delimiter=",", skiprows=1)
    assert float(rows[-1]["igd"]) == pytest.approx(IGD(reference, zero_to_one=True)(F))
    assert "Head to head" in capsys.readouterr().out
    assert is_png("out/pnl3-fronts.png")
    assert is_png("out/pnl3-convergence.png")


@pytest.mark.slow
def test_every_rival_runs():
    assert command("compare pnl1 --against nsga3,smsemoa,MOEA/D,paper --budget 100 --seeds 1") == 0
    statuses = {row["algorithm"]: row["status"] for row in read_csv("results/runs.csv")}
    assert statuses == dict.fromkeys(["APG", "NSGA-III", "SMS-EMOA", "MOEA/D", "APG.paper"], "ok")


@pytest.mark.slow
@pytest.mark.filterwarnings("always")
def test_compare_takes_own_algorithms_and_sizes_and_goes_on(capsys):
    Path("mine.py").write_text(MINE)
    line = "compare zdt1 dtlz2 dtlz2,n_obj=4,n-var=6 --n-obj 3 --budget 20 --out out --against "
    line += "mine.py:Mine,mine.py:built,mine.py:fitted,mine.py:APG --seeds "
    assert command(line + "1") == 0
    errors = capsys.readouterr().err
    assert "note: --n-obj does not apply to zdt1" in errors and "warning: With 1 seed," in errors
    sizes = {path.name: len(read_csv(path)[0]) for path in Path("out").glob("*-reference.csv")}
    stems = {"zdt1": 2, "dtlz2": 3, "dtlz2_n_obj_4_n_var_6": 4}
    assert sizes == {f"{stem}-reference.csv": n_obj for stem, n_obj in stems.items()}
    names = list(read_csv("out/summary.csv")[0])[1:6]
    assert names == ["APG", "Mine", "built", "fitted", "mine.py:APG"]
    assert all(is_png(f"out/{name}.png") for name in ("ranks", "profiles", "dtlz2-attainment"))
    first = read_csv("out/runs.csv")
    assert {row["status"] for row in first} == {"ok"}
    assert command(line + "2 --jobs 2") == 0
    assert [row["seconds"] for row in read_csv("out/runs.csv")[::2]] == [
        row["seconds"] for row in first
    ]
    assert len(list(Path("out/runs").iterdir())) == 30


@pytest.mark.slow
def test_two_files_may_define_the_same_name():
    Path("other.py").write_text("from model import Broken as Can")
    assert command("compare model.py:Can other.py:Can --budget 100 --seeds 1") == 0
    statuses = {row["problem"]: row["status"] for row in read_csv("results/runs.csv")}
    assert statuses == {"model.py:Can": "ok", "other.py:Can": "failed"}
    assert is_png("results/model_py_Can-fronts.png")


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("solve zdt", 2, "Did you mean zdt1, zdt2"),
        ("compare pnl1 pln2", 2, "pnl2"),
        ("compare pnl1 --against nsga", 2, "Did you mean nsga2, nsga3?"),
        ("compare pnl1 --against model.py:Can", 2, "instance of pymoo's Algorithm"),
        ("compare pnl1 --against model.py", 2, "Name the algorithm"),
        ("compare pnl1 zdt1 --n-obj 3", 2, "Cannot build zdt1"),
        ("compare zdt1,n_obj=3 dtlz2", 2, "Cannot build zdt1"),
        ("compare dtlz2,n_obj=many", 2, "n_obj must be a whole number"),
        ("solve wfg1", 2, "Cannot build wfg1"),
        ("solve modle.py:Can", 2, "Did you mean model.py?"),
        ("solve model.py:can", 2, "defines: Can, Broken, Named, impossible."),
        ("solve model.py", 2, "as in model.py:Name"),
        ("solve model.py:np", 2, "gives a module"),
        ("solve model.py:sized", 2, "problem = sized(...)"),
        ("solve model.py:impossible --n-var 3", 2, "already built"),
        ("solve pnl1 --budget 0", 2, "budget must be"),
        ("solve pnl1 --out model.py/x", 2, "choose another --out"),
        ("solve model.py:Broken", 1, "RuntimeError: no mesh"),
        (f"solve model.py:impossible {SMALL}", 1, "feasible"),
    ],
)
def test_a_fault_gets_one_line_and_writes_nothing(line, status, message, capsys):
    assert command(line) == status
    (error,) = capsys.readouterr().err.splitlines()
    assert message in error
    assert not Path("results").exists()


def test_a_comparison_with_no_result_says_so_and_keeps_its_rows():
    assert command("compare model.py:Broken --seeds 1") == 1
    assert {row["message"] for row in read_csv("results/runs.csv")} == {"RuntimeError: no mesh"}


def test_a_model_that_exits_is_a_failure(capsys):
    Path("quitter.py").write_text(MODEL.replace('RuntimeError("no mesh")', "SystemExit(0)"))
    assert command("solve quitter.py:Broken") == 1
    assert "SystemExit" in capsys.readouterr().err


def test_traceback_shows_the_error_itself():
    with pytest.raises(RuntimeError, match="no mesh"):
        command("solve model.py:Broken --traceback")


@pytest.mark.parametrize(
    "content",
    [
        MODEL.encode("utf-8-sig"),
        MODEL.encode("utf-16"),
        MODEL.encode("utf-32"),
        MODEL.replace("\n", "\r\n").encode(),
        f"# coding: cp1252\n{MODEL}".encode("cp1252"),
    ],
    ids=["bom", "utf-16", "utf-32", "crlf", "declared"],
)
def test_a_file_is_read_however_it_was_saved(content):
    Path("my model.v2.py").write_bytes(content)
    assert find_problem("my model.v2.py:Can")[1].unit == "µm"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (MODEL.encode("cp1252"), "line 6: not valid utf-8. Save the file as UTF-8"),
        (MODEL.encode("utf-16-le"), "Save it as UTF-8"),
        (b"\nimport not_installed", "line 2: ModuleNotFoundError"),
        (b"\n\nclass Can(", "SyntaxError.*line 3"),
        (b"raise SystemExit(3)", "line 1: SystemExit"),
    ],
    ids=["undeclared", "unmarked", "import", "syntax", "exit"],
)
def test_a_file_that_cannot_be_loaded_says_where(content, message):
    Path("faulty.py").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        find_problem("faulty.py:Can")


@pytest.mark.slow
def test_workers_get_a_problem_even_if_they_cannot_import_its_file():
    Path("plain.py").write_text(MODEL, encoding="utf-8")
    Path("wide.py").write_text(MODEL, encoding="utf-16")
    Path("two.parts.py").write_text(MODEL, encoding="utf-8")
    problems = "plain.py:Can wide.py:Can two.parts.py:Can"
    assert command(f"compare {problems} --budget 200 --seeds 1 --jobs 2 --out out") == 0
    assert [row["status"] for row in read_csv("out/runs.csv")] == ["ok"] * 6


@pytest.mark.slow
def test_what_a_model_writes_on_a_worker_reaches_its_file():
    Path("logged.py").write_text(
        "from model import Can\n"
        "LOG = open('log.txt', 'a')\n"
        "class Logged(Can):\n"
        "    def _evaluate(self, x, out):\n"
        "        LOG.write('.')\n"
        "        super()._evaluate(x, out)\n"
    )
    assert command("compare logged.py:Logged --budget 100 --seeds 1 --jobs 2") == 0
    assert Path("log.txt").read_text() == "." * 200


def test_a_model_may_change_the_working_directory(tmp_path):
    Path("work").mkdir()
    Path("moving.py").write_text("import os\nfrom model import Can\nos.chdir('work')")
    assert command(f"solve moving.py:Can {SMALL} --out out") == 0
    assert is_png(tmp_path / "out" / "front.png")


def test_a_file_named_like_a_module_does_not_replace_it():
    Path("csv.py").write_text("from pymoo_apg.problems import PNL1\nassert __name__ != '__main__'")
    assert isinstance(find_problem("csv.py:PNL1")[1], PNL1)
    assert sys.modules["csv"] is csv


def test_the_module_runs_as_a_program():
    done = subprocess.run([sys.executable, "-m", "pymoo_apg", "solve", "zdt"], capture_output=True)
    assert done.returncode == 2
    assert done.stderr.startswith(b"pymoo-apg: error: Unknown problem 'zdt'.")


def test_solve_goes_on_from_its_journal_and_shows_progress(capsys, monkeypatch):
    assert command("solve model.py:Can --budget 30 --journal runs.csv") == 0
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(cli, "_PROGRESS_EVERY", 0)
    assert command("solve model.py:Can --budget 50 --time 2h --journal runs.csv") == 0
    assert 45 < len(read_csv("runs.csv")) <= 50
    assert "  41 of 50 evaluations, " in capsys.readouterr().err
    assert command("solve model.py:Named --journal runs.csv") == 2
    assert "runs.csv is not a journal of this model" in capsys.readouterr().err


@pytest.mark.slow
def test_solve_on_workers(capsys):
    assert command("solve model.py:Can --budget 14 --workers 2 --journal runs.csv") == 0
    assert "Evaluations: 14." in capsys.readouterr().out
    assert [row["status"] for row in read_csv("runs.csv")] == ["ok"] * 14
    assert command("solve model.py:Can --workers 0") == 2


@pytest.mark.parametrize("limit", ["1200", "1200s", "20M", "0:20:00", "0.34h"])
def test_solve_keeps_to_a_time_limit(limit, monkeypatch):
    (journal := Path("runs.csv")).touch()
    monkeypatch.setattr(time, "time", lambda: 100 * len(read_csv(journal)))
    assert command(f"solve model.py:Can --time {limit} --journal runs.csv") == 0
    assert len(read_csv("runs.csv")) == 12


@pytest.mark.parametrize("limit", ["0", "10:00", "soon"])
def test_a_bad_time_is_refused(limit, capsys):
    with pytest.raises(SystemExit):
        command(f"solve pnl1 --time {limit}")
    assert "is no time such as 90" in capsys.readouterr().err


@pytest.mark.parametrize("form", FORMS)
def test_the_front_of_a_journal_is_read_in_any_form_and_without_its_probes(form):
    res = solve(bracket(), 40, journal=(path := Path("runs.csv")), pop_size=100)
    path.write_bytes(FORMS[form](cells_in(path)))
    front = Recorded(path).front(100)
    np.testing.assert_allclose(front.F, res.F, rtol=1e-3)
    designs = [{name.lower(): value for name, value in x.items()} for x in front.X]
    assert [repr(x["status"]) for x in designs] == [str(x["status"]) for x in res.X]


def test_show_works_while_the_job_runs(capsys):
    def function(x):
        if len(problem.calls) == 41:
            with open("runs.csv", "a") as file:
                file.write("0.1,0.2")
            assert command("show runs.csv --pop-size 3") == 0
            raise Killed
        return {"F": bowls(x), "G": [x[0] - 0.5]}

    with pytest.raises(Killed):
        solve(problem := Simulator(function, n_ieq_constr=1), journal="runs.csv")
    rows = read_csv("results/front.csv")
    assert len(rows) == 3 and all(float(row["x1"]) <= 0.5 for row in rows)
    assert "40 evaluations, of which 0 failed" in capsys.readouterr().out
    assert is_png("results/front.png") and is_png("results/progress.png")
    assert Path("results/front.html").exists() == page.available()


@pytest.mark.parametrize(
    ("count", "last", "said"),
    [
        (5, 12, "thinned to 5 of 12 non-dominated designs (evenly spread)"),
        (20, 10.001, "thinned to 11 of 12 non-dominated designs (the others lie very close"),
        (20, 12, None),
    ],
)
def test_show_says_when_it_thins_the_front(count, last, said, capsys):
    lines = [f"{x},{x},{-x}" for x in [*range(11), last]]
    Path("runs.csv").write_text("\n".join(["x1,f1,f2", *lines, "5,9,9", ""]))
    assert command(f"show runs.csv --pop-size {count}") == 0
    texts = [capsys.readouterr().out]
    texts += [Path("results/front.html").read_text(encoding="utf-8")] if page.available() else []
    assert all(said in text if said else "is thinned" not in text for text in texts)


def test_the_progress_of_a_journal_is_its_hypervolume():
    problem = solve(Simulator(), 300, journal="runs.csv").problem
    F = np.array([bowls(x) for x in problem.calls])
    front = F[moocore.is_nondominated(F)]
    corner = front.max(axis=0) + 0.1 * np.ptp(front, axis=0)
    counts, shares = Recorded(Path("runs.csv")).progress
    exact = [volume(F[:count], corner) / volume(F, corner) for count in counts]
    np.testing.assert_allclose(shares, exact, atol=0.01)


@pytest.mark.parametrize(
    ("text", "status", "message"),
    [
        (None, 2, "There is no file runs.csv"),
        ("", 2, "is empty"),
        ("a,b\n1,2\n", 2, "has no f1"),
        ("x1,f1,g1\n1,2,3\n", 1, "has no feasible design yet"),
    ],
)
def test_show_says_why_there_is_no_front(text, status, message, capsys):
    if text is not None:
        Path("runs.csv").write_text(text)
    assert command("show runs.csv") == status
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "line"), [("runs", "compare pnl1 --out ."), ("front", "show front.csv --out .")]
)
def test_no_command_writes_over_a_journal(name, line, capsys):
    solve(Simulator(), 5, journal=f"{name}.csv")
    assert command(line) == 2 and "choose another --out" in capsys.readouterr().err
    assert len(read_csv(f"{name}.csv")) == 5
