"""Comparisons and the command on problems whose variables are not all real."""

import csv
from importlib.util import find_spec

import numpy as np
import pytest
from pymoo.core.problem import Problem
from pymoo.core.variable import Choice, Integer, Real
from script_models import Beam, Features, Staffing
from tiers import slow

from pymoo_apg import compare
from pymoo_apg.algorithm import apg
from pymoo_apg.cli import main

GDE3 = ["gde3"] if find_spec("pymoo.algorithms.moo.gde3") else []


class Matrix(Problem):
    """Declares mixed `vars`, takes a matrix, and accepts only valid designs."""

    def __init__(self):
        variables = {"a": Real(bounds=(0, 1)), "n": Integer(bounds=(1, 9))}
        variables["size"] = Choice(options=[8, 16, 64])
        super().__init__(n_var=3, n_obj=2, xl=[0, 1, 8], xu=[1, 9, 64], vars=variables)

    def _evaluate(self, X, out, *args, **kwargs):
        a, n, size = np.array(X, dtype=float).T
        assert not (n % 1).any() and np.isin(size, [8, 16, 64]).all()
        out["F"] = [a + n, (1 - a) ** 2 + size / n]


@pytest.mark.parametrize(
    ("model", "rivals"),
    [
        slow(Staffing, ["nsga2", "nsga3", "smsemoa", "moead", *GDE3]),
        (Matrix, ["nsga2", "nsga3", "smsemoa", "moead", *GDE3]),
        slow(Features, ["nsga2", "nsga3", "smsemoa", "moead"]),
        slow(Beam, ["nsga2", "nsga3", "smsemoa"]),
    ],
)
def test_every_rival_sends_designs_of_the_form_that_apg_sends(model, rivals):
    result = compare(model(), ["apg", *rivals], budget=200, seeds=1, progress=False)
    assert [(run.status, run.message) for run in result.runs] == [("ok", "")] * len(result.runs)
    assert len({run.X.dtype for run in result.runs}) == 1
    assert all(np.isfinite(run.igd) for run in result.runs)


@pytest.mark.parametrize(("model", "rival"), [(Beam, "moead"), (Beam, "gde3"), (Features, "gde3")])
def test_a_rival_that_cannot_take_the_variables_is_refused_at_once(model, rival):
    with pytest.raises(ValueError, match=f"{rival} .* nsga2"):
        compare(model(), ["apg", rival])


@pytest.mark.slow
def test_the_command_writes_mixed_designs_and_prints_the_findings(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(apg, "findings", lambda run: {"noise": "The values jitter."})
    (file := tmp_path / "mixed_beam.py").write_text("from script_models import Beam")
    problem, options = f"{file}:Beam", ["--budget", "60", "--out", str(tmp_path)]
    assert main(["solve", problem, "--pop-size", "20", *options]) == 0
    assert "\nFinding (noise): The values jitter.\n" in capsys.readouterr().out
    for row in csv.DictReader((tmp_path / "front.csv").read_text().splitlines()):
        assert row["metal"] in Beam.METALS
        assert row["ribs"].isdigit() and row["welded"] in ("True", "False")
    assert main(["compare", problem, "--seeds", "1", *options]) == 0
    runs = csv.DictReader((tmp_path / "runs.csv").read_text().splitlines())
    assert [(run["algorithm"], run["status"]) for run in runs] == [("APG", "ok"), ("NSGA-II", "ok")]
