"""A stored study does only what is missing, and never takes another run for the one asked for."""

import csv
import io
import json
import os
import pickle
import shutil
import subprocess
import sys
import threading
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.operators.crossover.sbx import SBX
from pymoo.problems import get_problem
from pymoo.problems.functional import FunctionalProblem
from scipy.stats import norm
from tiers import slow

from pymoo_apg import APG, compare
from pymoo_apg.comparison import run_file, running
from pymoo_apg.comparison.fingerprint import fingerprint

FIXTURE = Path(__file__).with_name("format_1")


@pytest.fixture(autouse=True)
def done(tmp_path, monkeypatch):
    """The runs that this process has begun. The one numbered `done.stop` is interrupted."""

    class Done(list):
        stop = None

    def noted(trial):
        begun.append((trial.problem_name, trial.algorithm_name, trial.seed))
        if len(begun) == begun.stop:
            raise KeyboardInterrupt
        return plain(trial)

    begun, plain = Done(), running._minimize
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(running, "_minimize", noted)
    return begun


class Model(Problem):
    """It counts and logs its calls, reads a file if there is one, and may be noisy."""

    def __init__(self, shift=1.0, noise=0.0):
        super().__init__(n_var=2, n_obj=2, n_ieq_constr=1, xl=0, xu=1)
        self.shift, self.noise, self.calls, self.log = shift, noise, 0, []
        self.lock, self.rng, self.solver = threading.Lock(), np.random.default_rng(0), None

    def _evaluate(self, X, out, *args, **kwargs):
        self.calls += len(X)
        self.log.append(X)
        self.solver = self.solver or NSGA2()
        limit = float(Path("limit").read_text()) if Path("limit").exists() else 2.0
        out["F"] = np.c_[X[:, 0], self.shift - X[:, 0] + X[:, 1]] + self.rng.normal(0, self.noise)
        out["G"] = X[:, 1] - limit


def study(problem="pnl1", algorithm=None, budget=20, seeds=1, store="kept", **settings):
    algorithms = {"A": algorithm or NSGA2(10)}
    return compare(
        {"p": problem}, algorithms, budget, seeds, store=store, progress=False, **settings
    )


def silently(*args, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return study(*args, **settings)


def files():
    return sorted(Path("kept/runs").glob("*.npz"))


def assert_same(result, other):
    assert result.to_csv() == other.to_csv()
    for run, again in zip(result.runs, other.runs, strict=True):
        for name in ("F", "X", "curve"):
            np.testing.assert_array_equal(getattr(run, name), getattr(again, name), strict=True)


def test_an_interrupted_study_goes_on_and_grows(done):
    done.stop = 3
    with pytest.raises(KeyboardInterrupt):
        study(seeds=3)
    first = silently(seeds=3)
    assert [seed for *_, seed in done] == [1, 2, 3, 3]
    assert_same(first, silently(seeds=3))
    larger = partial(compare, {"p": "pnl1", "q": "pnl2"}, {"B": NSGA2(5), "A": NSGA2(10)}, 20, 4)
    grown = larger(store="kept", progress=False)
    assert len(done) == 4 + 16 - 3
    assert [run.igd for run in grown.runs] == [run.igd for run in larger(progress=False).runs]


def test_scores_are_computed_afresh(done):
    assert study().runs[0].igd != silently(reference=np.eye(2)).runs[0].igd and len(done) == 1


@pytest.mark.parametrize("noise", [0, 0.1])
def test_what_running_changes_in_a_problem_is_no_change(done, noise):
    first = study(used := Model(noise=noise), seeds=2)
    assert_same(first, silently(used, seeds=2))
    assert_same(first, silently(fresh := Model(noise=noise), seeds=2))
    assert len(done) == 2 and 1 <= fresh.calls <= (2 if noise else 1)


def shifted(by):
    return FunctionalProblem(1, [np.sum, lambda x: by - x[0]], xl=0, xu=1)


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        ({}, {"budget": 30}, "budget was 20, and is now 30"),
        ({}, {"jacobian_cost": 1}, "jacobian_cost was 0.0"),
        ({}, {"algorithm": NSGA2(5)}, "pop_size was 10, and is now 5"),
        ({}, {"algorithm": NSGA2(10, crossover=SBX(eta=3, prob=0.9))}, "crossover.eta"),
        slow({"algorithm": APG(5)}, {"algorithm": APG(5, explore=False)}, "explore was True"),
        ({}, {"problem": "pnl2"}, "class was PNL1, and is now PNL2"),
        ({"problem": "zdt1"}, {"problem": get_problem("zdt1", n_var=3)}, "problem p has changed"),
        ({"problem": Model(1, 0.1)}, {"problem": Model(2, 0.1)}, "shift was 1, and is now 2"),
        ({"problem": shifted(1)}, {"problem": shifted(2)}, "objs differs"),
    ],
)
def test_a_change_is_named_and_both_versions_are_kept(done, before, after, message):
    first = study(**before)
    with pytest.warns(UserWarning, match=f"1 run must be done again: .*{message}"):
        second = study(**after)
    assert_same(first, silently(**before))
    assert_same(second, silently(**after))
    assert len(done) == 2


def test_a_change_outside_python_is_found_by_evaluating(done):
    study(Model(), seeds=2)
    Path("limit").write_text("0.5")
    with pytest.warns(UserWarning, match="2 runs must be done again: .* other values"):
        assert all(run.X[:, 1].max() <= 0.5 for run in study(Model(), seeds=2).runs)
    Path("limit").write_text("no number")
    with pytest.warns(UserWarning, match="raised ValueError.* without a check"):
        study(Model(), seeds=2)
    assert len(done) == 4


def test_an_attribute_may_be_excluded(done):
    for scratch in "ab":
        problem = Model()
        problem.scratch, problem.exclude_from_store = scratch, ["scratch"]
        silently(problem)
    assert len(done) == 1


def test_the_global_random_state_is_no_part_of_a_problem():
    problem = FunctionalProblem(1, [np.sum, lambda x: norm.cdf(x[0])], xl=0, xu=1)
    before = fingerprint(problem)
    norm.rvs(size=1000)
    assert fingerprint(problem) == before


SOURCE = """
from pymoo.algorithms.moo.nsga2 import NSGA2
RATE = 1
def helper(n, by=3): return [k * 5 for k in range(n)]
class Mine(NSGA2):
    depth = 7
    @property
    def eager(self): return RATE > 0.25
    def _advance(self, **kwargs): return helper(2)
"""


@pytest.mark.parametrize("edit", ["RATE = 1", "by=3", "* 5", "depth = 7", "0.25", "helper(2"])
def test_an_edit_of_code_counts_but_a_comment_does_not(edit):
    def of(source):
        exec(source, names := {"__name__": "script"})
        return fingerprint(names["Mine"]())

    assert of(SOURCE) == of("# a comment\nn = unused = 4\n" + SOURCE)
    assert of(SOURCE) != of(SOURCE.replace(edit, edit + "1"))


def test_a_failed_run_is_tried_again_but_an_infeasible_one_is_not(done):
    Path("limit").write_text("no number")
    assert study(Model()).runs[0].status == "failed"
    Path("limit").write_text("nan")
    assert study(Model(), "slsqp").runs[0].status == "infeasible" and not files()
    Path("limit").write_text("-1")
    assert_same(silently(Model()), result := silently(Model()))
    assert result.runs[0].status == "infeasible" and len(done) == 3


def rewritten(path, **changes):
    with np.load(path) as file:
        arrays = dict(file)
    np.savez(path, **arrays | changes)


class Trap:
    def __reduce__(self):
        return os.mkdir, ("sprung",)


DAMAGES = {
    "empty": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-40]),
    "pickle": lambda path: path.write_bytes(pickle.dumps(Trap())),
    "pickled array": lambda path: rewritten(path, X=np.array([Trap()])),
    "other shape": lambda path: rewritten(path, F=np.eye(3)),
    "other header": lambda path: rewritten(path, header=np.frombuffer(b"[]", np.uint8)),
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_run_is_named_once_and_done_again(done, damage):
    first = study(seeds=2)
    DAMAGES[damage](path := files()[0])
    with pytest.warns(UserWarning, match=f"{path.name}.damaged cannot be read"):
        second = study(seeds=2)
    assert [run.igd for run in first.runs] == [run.igd for run in second.runs]
    assert_same(second, silently(seeds=2))
    assert len(done) == 3 and not Path("sprung").exists()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*cannot be read")
def test_no_changed_byte_gives_another_result():
    first, data = study().runs[0], files()[0].read_bytes()
    for place in range(0, len(data), 11):
        shutil.rmtree("kept")
        Path("kept/runs").mkdir(parents=True)
        changed = data[:place] + bytes([data[place] ^ 0x14]) + data[place + 1 :]
        Path("kept/runs/one.run.npz").write_bytes(changed)
        np.testing.assert_array_equal(study().runs[0].curve, first.curve)


def test_a_later_format_is_refused_and_left_alone():
    study()
    rewritten(files()[0], header=np.frombuffer(json.dumps({"format": 2}).encode(), np.uint8))
    with pytest.raises(ValueError, match="Upgrade pymoo-apg"):
        study()
    assert len(files()) == 1


def test_a_folder_that_cannot_be_used_is_refused_before_the_runs(done):
    Path("file").touch()
    with pytest.raises(ValueError, match="store cannot be file"):
        study(store="file")
    with pytest.raises(TypeError, match="path of a folder"):
        study(store=True)
    assert not done


def test_a_full_disk_loses_no_result(monkeypatch):
    def full(file):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(run_file, "sync", full)
    with pytest.warns(UserWarning, match="could not be saved"):
        assert study().runs[0].status == "ok"
    assert not files()


def test_any_name_stays_in_the_folder(done):
    names = ["../../up", "a/b", "A/B", "遗" * 300, ""]
    for _ in range(2):
        compare({"..": "pnl1"}, dict.fromkeys(names, NSGA2(5)), 5, 1, store="kept", progress=False)
    assert len(done) == len(files()) == 5 and os.listdir() == ["kept"]


@pytest.mark.filterwarnings("ignore:Some stored runs were made with another version")
def test_format_1_opens_whole(done):
    shutil.copytree(FIXTURE / "runs", "kept/runs")
    problems = ["pnl3", f"{FIXTURE / 'stored_bracket.py'}:Bracket"]
    result = compare(problems, [APG(10)], 30, 2, store="kept", progress=False)
    assert not done and [run.n_eval for run in result.runs] == [30] * 4
    design = result.runs[-1].X[0]
    assert [type(value) for value in design.values()] == [float, int, bool, str]
    written = csv.DictReader(io.StringIO(result.summary().to_csv()))
    with open(FIXTURE / "summary.csv", encoding="utf-8") as file:
        for old, new in zip(csv.DictReader(file), written, strict=True):
            assert old.keys() <= new.keys() and old["problem"] == new["problem"]
            assert float(new["APG"]) == pytest.approx(float(old["APG"]), rel=0.1)


KILLED = """
import os, pathlib, time
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo_apg import compare

class Stalls(NSGA2):
    def _setup(self, problem, **kwargs):
        with open("begun", "a") as file:
            file.write(str(self.seed))
        while self.seed == 1 and not os.path.exists("go on"):
            time.sleep(0.05)

compare("zdt1", [Stalls(10)], 20, 4, store="kept", n_jobs=2)
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "killpg"), reason="needs process groups")
def test_a_kill_loses_no_run_that_ended_behind_a_slow_one():
    Path("script.py").write_text(KILLED)
    job = subprocess.Popen([sys.executable, "script.py"], start_new_session=True)
    while len(files()) < 3 and job.poll() is None:
        threading.Event().wait(0.05)
    os.killpg(job.pid, 9)
    job.wait()
    Path("go on").touch()
    subprocess.run([sys.executable, "-W", "error::UserWarning", "script.py"], check=True)
    assert sorted(Path("begun").read_text()) == list("11234") and len(files()) == 4
