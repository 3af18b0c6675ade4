"""Runs that other releases stored still open, and go on from their points."""

import gzip
import io
import json
import pickle
import pickletools
import shutil
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
from pymoo.operators.repair.to_bound import ToBoundOutOfBoundsRepair
from pymoo.problems import get_problem
from pymoo.termination import get_termination
from workflow_support import POP_SIZE, Bowls, Custom, assert_whole_front, bowl_slopes, bowls, solve

from pymoo_apg import APG
from pymoo_apg.algorithm import apg, checkpoint, format_1

FOLDER = Path(__file__).parents[1] / "checkpoints"
EXPECTED = {
    f"{path.parent.name}/{name}": shown
    for path in sorted(FOLDER.glob("*/expected.json"))
    for name, shown in json.loads(path.read_text()).items()
}
RUNS = [name for name, shown in EXPECTED.items() if shown]
FORMATS = sorted({name.split("/")[0] for name in EXPECTED})
ANOTHER = "its path may differ"


@pytest.fixture
def later_release(monkeypatch):
    """Whatever is stored is loaded by other code."""

    class Different(str):
        __hash__ = str.__hash__

        def __ne__(self, other):
            return True

        def __reduce__(self):
            return str, ("earlier",)

    monkeypatch.setattr(checkpoint, "FINGERPRINT", Different())


def stored_bytes(name):
    return gzip.decompress((FOLDER / f"{name}.gz").read_bytes())


def load(name):
    if name.endswith(("dill", "joblib")):  # joblib takes on dill's ways once that is imported
        pytest.importorskip("dill")
    if name.endswith("joblib"):
        return pytest.importorskip("joblib").load(io.BytesIO(stored_bytes(name)))
    stored = pickle.loads(stored_bytes(name))
    algorithm = getattr(stored, "algorithm", stored)
    if algorithm.journal:
        algorithm._place.path = Path(shutil.copy((FOLDER / name).parent / "journal.csv", "."))
    return algorithm


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def reloaded(algorithm):
    return pickle.loads(pickle.dumps(algorithm))


def model_of(algorithm):
    """The runs that wait for a batch have a problem without code."""
    problem = algorithm.problem
    return get_problem("zdt1", n_var=3) if problem.name() == "Problem" else problem


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_stored_run_shows_what_its_release_showed(name, later_release):
    expected = EXPECTED[name]
    for algorithm in (load(name), reloaded(load(name))):
        assert [algorithm.evaluator.n_eval, algorithm.n_gen, algorithm.n_jac] == expected["counts"]
        assert algorithm.result().success == expected["verdict"][0]
        assert [len(entry.opt) for entry in algorithm.history] == expected["history"]
        assert (algorithm.pop_size, algorithm.findings) == (6, expected.get("findings", {}))
        for table in {"opt", "pop"} & expected.keys():
            X, F = getattr(algorithm, table).get("X", "F")
            np.testing.assert_array_equal(F, expected[table])
            np.testing.assert_allclose(model_of(algorithm).evaluate(X, return_values_of=["F"]), F)


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_goes_on_without_paying_for_its_points(name, later_release):
    algorithm, sent = load(name), []
    algorithm.problem = model_of(algorithm)
    algorithm.problem.callback = lambda X, out: sent.append(np.array(X))
    before, spent = algorithm.opt, algorithm.evaluator.n_eval
    algorithm.termination = get_termination("n_eval", spent + 60)
    with pytest.warns(UserWarning, match=ANOTHER):
        res = algorithm.run()
    assert spent < algorithm.evaluator.n_eval == spent + sum(map(len, sent)) <= spent + 60
    assert algorithm.n_jac >= EXPECTED[name]["counts"][2]
    if before is not None:
        assert not (sent[0][:, None] == before.get("X")).all(axis=2).any()
        if "paper" not in name and "independent" not in name:
            assert (res.F.min(axis=0) <= before.get("F").min(axis=0) + 1e-2).all()


@pytest.mark.parametrize("name", [name for name in RUNS if "asked" in name])
def test_a_batch_that_waited_can_be_told(name, later_release):
    algorithm, problem = load(name), get_problem("zdt1", n_var=3)
    waiting, spent = algorithm.ask(), algorithm.evaluator.n_eval
    assert waiting is algorithm.ask()
    with pytest.warns(UserWarning, match=ANOTHER):
        algorithm.tell(waiting.set("F", problem.evaluate(waiting.get("X"))))
    assert algorithm.evaluator.n_eval == spent + len(waiting)
    assert (algorithm.opt.get("F").min(axis=0) <= waiting.get("F").min(axis=0) + 1e-3).all()
    assert not (algorithm.ask().get("X")[:, None] == waiting.get("X")).all(axis=2).any()
    while algorithm.has_next():
        pop = algorithm.ask()
        algorithm.tell(pop.set("F", problem.evaluate(pop.get("X"))))
    F = algorithm.result().F
    np.testing.assert_allclose(F[:, 1], 1 - np.sqrt(F[:, 0]), atol=1e-3)


@pytest.mark.parametrize("folder", FORMATS)
def test_stored_settings_are_kept(folder):
    fresh = APG(6, gradient="finite", tol=1e-5, sigma=0.2)
    runs = [one.setup(Bowls(), seed=1).run() for one in (load(f"{folder}/unused.pkl"), fresh)]
    np.testing.assert_array_equal(runs[0].X, runs[1].X)
    assert load(f"{folder}/paper.pkl")._method == APG.paper(memory=3)._method
    assert load(f"{folder}/constraints.pkl").archive.max_size == 150


def inner_modules():
    return [sys.modules.get(name) for name in format_1.INNER_MODULES]


def test_format_1_needs_none_of_its_classes(monkeypatch):
    for name in format_1.INNER_MODULES:
        monkeypatch.setitem(sys.modules, name, type(sys)(name))
    before = inner_modules()
    for name in RUNS:
        assert load(name).pop_size == 6
    assert inner_modules() == before


def test_a_broken_file_of_format_1_leaves_the_modules_as_they_were():
    before, data = inner_modules(), stored_bytes("format_1/exploring.pkl")
    for end in range(len(data) // 20, len(data) - 1, len(data) // 20):
        with pytest.raises((pickle.UnpicklingError, EOFError)):
            pickle.loads(data[:end])
        assert inner_modules() == before


def test_another_thread_can_write_a_checkpoint_while_format_1_is_read():
    algorithm, copies = solve(Bowls(), ("n_eval", 100)).algorithm, []

    class Interrupted(pickle.Unpickler):
        def find_class(self, module, name):
            if name == "Descents":
                thread = threading.Thread(target=lambda: copies.append(reloaded(algorithm)))
                thread.start()
                thread.join()
            return super().find_class(module, name)

    assert Interrupted(io.BytesIO(stored_bytes("format_1/paper.pkl"))).load().pop_size == 6
    assert type(copies[0]._run.space) is type(algorithm._run.space)


def test_a_checkpoint_names_only_classes_that_are_here_to_stay():
    algorithm = APG(POP_SIZE).setup(Bowls(), seed=1, save_history=True)
    for _ in range(10):
        algorithm.next()
    algorithm.ask()
    texts = {arg for _, arg, _ in pickletools.genops(pickle.dumps(algorithm)) if type(arg) is str}
    assert {text for text in texts if text.startswith("pymoo_apg")} == {
        f"pymoo_apg.algorithm.{module}" for module in ("apg", "reporting", "stopping")
    }


@pytest.mark.parametrize("source", ["problem", "finite"])
def test_a_later_release_has_every_evaluation_and_pays_for_none_again(source, later_release):
    first = solve(Bowls(source), ("n_eval", 300)).algorithm
    state = first.__getstate__()
    assert set(state) == {
        *("_format", "settings", "counters", "variables", "trials", "front", "verdict"),
        *("waiting", "journal", "archive", "objects", "search"),
    }
    assert not [name for name in state["objects"] if name.startswith("_")]
    np.testing.assert_array_equal(state["trials"]["X"], first.problem.seen)
    np.testing.assert_array_equal(state["trials"]["Y"], bowls(first.problem.seen))
    algorithm = reloaded(first)
    sloped = [row for row in algorithm._trials if row.origin == "search" and row.kind == "given"]
    assert (len(sloped) > 20) == (source == "problem")
    for row, x in zip(sloped, algorithm._trials.designs(row.id for row in sloped), strict=True):
        np.testing.assert_array_equal(row.jacobian[0], bowl_slopes(x))
    resumed(algorithm, 300)
    paid = [(row.key, row.kind) for row in algorithm._trials if row.exact]
    assert len(set(paid)) == len(paid) == algorithm.evaluator.n_eval > 580


def test_a_checkpoint_of_a_newer_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "FORMAT", checkpoint.FORMAT + 1)
        data = pickle.dumps(APG())
    with pytest.raises(ValueError, match=r"has format 4.*the release that wrote it"):
        pickle.loads(data)


@pytest.mark.parametrize("spent", [5, 12, 30, 200, 600])
def test_a_later_release_finishes_the_run_and_keeps_the_other_outputs(spent, later_release):
    algorithm = reloaded(solve(Custom(weighed), ("n_eval", spent)).algorithm)
    algorithm.termination = get_termination("n_eval", spent + 1)
    with pytest.warns(UserWarning, match=ANOTHER):
        res = algorithm.run()
    np.testing.assert_array_equal(res.opt.get("mass"), res.X.sum(axis=1))
    algorithm.termination = get_termination("n_eval", spent + 1000)
    assert_whole_front(algorithm.run().F)


def weighed(X):
    X = np.array(X, dtype=float)
    return {"F": bowls(X), "mass": X.sum(axis=1)}


def test_findings_are_those_of_their_time_in_history_and_after_loading(monkeypatch, later_release):
    def findings(report):
        return {"noise": f"after {report.diagnosis.n_points}"}

    monkeypatch.setattr(apg, "findings", findings)
    assert APG().findings == APG().setup(Bowls()).findings == {}
    res = solve(Bowls("problem"), ("n_eval", 100), save_history=True)
    told = [entry.findings["noise"] for entry in res.history]
    assert len(set(told)) > 2 and told[-1] == res.algorithm.findings["noise"]
    assert [entry.findings["noise"] for entry in reloaded(res).history] == told
    assert reloaded(res.algorithm).findings == res.algorithm.findings
    assert reloaded(res.algorithm).result().message == res.message


LABELS = ("X", "F", "weights", "prices", "stationarity", "status")


def resumed(algorithm, more):
    algorithm.termination = get_termination("n_eval", algorithm.evaluator.n_eval + more)
    with pytest.warns(UserWarning, match=ANOTHER):
        return algorithm.run()


@pytest.mark.parametrize("more", [1, 100, 1000])
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("bnh", {}),
        ("dtlz2", {}),
        ("bnh", {"repair": ToBoundOutOfBoundsRepair()}),
        ("bnh", {"spread": False}),
    ],
)
def test_a_converged_run_keeps_its_points_and_verdict(name, settings, more, later_release):
    first = res = solve(get_problem(name), settings=settings)
    assert first.message.startswith("Converged")
    for _ in range(2):
        res = resumed(reloaded(res.algorithm), more)
        assert (res.success, res.message) == (True, first.message)
        for key in LABELS:
            np.testing.assert_array_equal(res.pop.get(key), first.pop.get(key))


@pytest.mark.parametrize("folder", FORMATS)
def test_so_does_a_real_file(folder, later_release):
    first = (algorithm := load(f"{folder}/finished.pkl")).result()
    res = resumed(algorithm, 100)
    assert (res.success, res.message) == (True, first.message)
    np.testing.assert_array_equal(res.opt.get("weights"), first.opt.get("weights"))
    assert np.isfinite(res.opt.get("weights")).all()


def test_an_unfinished_run_keeps_its_weights_and_findings_but_earns_its_verdict(later_release):
    problem = get_problem("zdt1", n_var=5)
    problem.callback = fail_at_the_top
    algorithm = APG(12).setup(problem, seed=1)
    while algorithm.evaluator.n_eval < 90:
        algorithm.next()
    first = algorithm.result()
    first.problem.callback = None
    res = resumed(reloaded(first.algorithm), 1)
    weights = {x.tobytes(): own for x, own in zip(*first.opt.get("X", "weights"), strict=True)}
    kept = [one for one in res.opt if one.X.tobytes() in weights]
    assert sum(np.isfinite(one.get("weights")).all() for one in kept) >= 2
    for one in kept:
        np.testing.assert_array_equal(one.get("weights"), weights[one.X.tobytes()])
    assert not res.success and "failures" in res.algorithm.findings


def fail_at_the_top(X, out):
    out["F"][X[:, 1] > 0.8] = np.nan
