"""What must hold for every mix of a model, settings and a workflow.

A new feature joins as a value in `TRAITS`, `SETTINGS`, `ENDS` or `WORKFLOWS`. For a long hunt, set
MIXES to the number of draws for each workflow.
"""

import contextlib
import csv
import io
import os
import pickle
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import moocore
import numpy as np
import pytest
from hypothesis import HealthCheck, assume, example, given, settings
from hypothesis import strategies as st
from mix_models import TRAITS, Crash, MixedUp, Traits
from pymoo.core.evaluator import Evaluator
from pymoo.core.population import Population
from pymoo.core.repair import Repair
from pymoo.core.termination import TerminateIfAll
from pymoo.operators.crossover.ux import UX
from pymoo.operators.mutation.pm import PM
from pymoo.operators.sampling.rnd import FloatRandomSampling
from pymoo.optimize import minimize
from pymoo.termination import get_termination
from tiers import slow_except
from worker_support import AtOnce
from workflow_support import TwinnedByChance

from pymoo_apg import APG, Front, compare
from pymoo_apg.algorithm import checkpoint
from pymoo_apg.choosing import page
from pymoo_apg.choosing.table import Table
from pymoo_apg.descent import quiet

DRAWS = int(os.environ.get("MIXES", 20))
CLEARLY = 0.02  # of the range of the values


def new_file():
    return Path(tempfile.mkdtemp()) / "runs.csv"


@pytest.fixture(autouse=True, scope="module")
def files_in_pytests_folder(tmp_path_factory):
    with mock.patch.object(tempfile, "tempdir", str(tmp_path_factory.mktemp("mixes"))):
        yield


class Twinned(Repair):
    """The rule that the first variable equals the third, which is of its kind in every matrix."""

    def _do(self, problem, X, **kwargs):
        X[:, 0] = X[:, 2]
        return X


SETTINGS = {
    "ref_dirs": lambda mix, rng: rng.dirichlet(np.ones(mix.model.n_obj), mix.pop_size),
    "ref_points": lambda mix, rng: rng.random((2, mix.model.n_obj)) * mix.model.scale[0],
    "n_offsprings": lambda mix, rng: int(rng.choice([1, 7, 50])),
    "repair": lambda mix, rng: TwinnedByChance(twin=2) if mix.seed % 2 else Twinned(),
    "mutation": lambda mix, rng: PM(vtype=float, repair=Twinned()),
    "crossover": lambda mix, rng: UX(),
    "sampling": lambda mix, rng: FloatRandomSampling(),
    "eliminate_duplicates": lambda mix, rng: False,
    "explore": lambda mix, rng: False,
    "spread": lambda mix, rng: False,
    "surrogate": lambda mix, rng: True if rng.random() < 0.3 else "auto",
    "gradient": lambda mix, rng: "finite",
    "journal": lambda mix, rng: new_file(),
    "catch": lambda mix, rng: (Crash,),
    "save_history": lambda mix, rng: True,
    "return_least_infeasible": lambda mix, rng: True,
}
ENDS = [("n_eval", n) for n in (400, 2, 30, 120, 1200, 60)] + [
    ("n_gen", 2),
    ("n_gen", 12),
    None,
    None,
]


@dataclass(frozen=True)
class Mix:
    model: Traits
    pop_size: int
    settings: tuple[str, ...]
    end: tuple[str, int] | None
    seed: int

    @property
    def twinned(self):
        return bool({"repair", "mutation"} & set(self.settings))

    @property
    def allowed(self):
        """Whether a script could be written so. What APG refuses is tested elsewhere."""
        model, names = self.model, set(self.settings)
        matrix = not model.variables.startswith("named")
        breeding = {"ref_dirs", "ref_points", "mutation", "crossover", "surrogate"}
        return not (
            {"ref_dirs", "ref_points"} <= names
            or ("spread" in names and (model.variables != "real" or names & breeding))
            or (self.twinned and not (matrix and model.n_var > 3 and model.variables != "binary"))
            or (names & {"mutation", "crossover"} and (model.box == "open" or not matrix))
            or (self.end is None and (model.n_var > 6 or "n_offsprings" in names))
            or model.n_var * self.pop_size > 1500  # these two only for the time
        )

    @property
    def budget(self):
        return self.end[1] if self.end and self.end[0] == "n_eval" else np.inf

    def algorithm(self, **more):
        rng = np.random.default_rng(self.seed)
        given = {name: SETTINGS[name](self, rng) for name in self.settings}
        usual = {"surrogate": False}  # it is slow, so not in all
        usual |= {"catch": (Crash,)} if self.model.flaw == "crashing" else {}
        return APG(self.pop_size, **usual | given | more)

    def set_up(self, **more):
        problem = MixedUp(self.model, self.seed)
        return self.algorithm(**more).setup(problem, termination=self.end, seed=self.seed)


@st.composite
def mixes(draw):
    """Hypothesis favours near repeats of a draw, so each trait is also shifted by the seed."""
    seed = draw(st.integers(0, 10**6))
    rng = np.random.default_rng(seed)

    def one_of(values):
        shift = rng.integers(len(values)) if seed else 0
        return values[(draw(st.integers(0, len(values) - 1)) + shift) % len(values)]

    model = Traits(**{name: one_of(values) for name, values in TRAITS.items()})
    names = {one_of([None] * 6 + list(SETTINGS)) for _ in range(3)} - {None}
    names |= {"surrogate"} if one_of([False] * 4 + [True]) else set()
    mix = Mix(model, one_of([10, 1, 4, 10, 25, 100]), tuple(sorted(names)), one_of(ENDS), seed)
    assume(mix.allowed)
    return mix


# What must hold


def check_designs(mix, problem, members):
    """They were evaluated, are feasible, keep the rule, and carry their own values."""
    U = problem.places(members.get("X"))
    F, G, H = problem.truth(U)
    assert {u.tobytes() for u in U} <= {u.tobytes() for u in problem.log}
    assert (G <= 0).all() and (np.abs(H) <= 1e-4).all()
    if mix.model.flaw == "noise" or (mix.model.flaw == "penalty" and np.isnan(F).any()):
        assert np.isfinite(members.get("F")).all()
    else:
        np.testing.assert_allclose(members.get("F"), F, rtol=1e-12, atol=1e-14 * mix.model.scale[0])
    np.testing.assert_allclose(members.get("load").ravel(), U.sum(axis=1), rtol=1e-12)
    weights = members.get("weights")
    weights = weights[np.isfinite(weights).all(axis=1)]
    assert (weights >= -1e-9).all() and np.allclose(weights.sum(axis=1), 1)


def check_result(mix, res, paid_before=0):
    problem, U = res.problem, np.array(res.problem.log[paid_before:])
    assert len(U) <= mix.budget
    assert not mix.twinned or (U[:, 0] == U[:, 2]).all()
    assert ("bound_errors" in res.algorithm.findings) <= (mix.model.flaw == "raising")
    by_chance = isinstance(res.algorithm.repair, TwinnedByChance)
    assert ("random_repair" in res.algorithm.findings) <= by_chance
    F, G, H = problem.truth(U.reshape(-1, problem.n_var))
    good = np.isfinite(F).all(axis=1) & (G <= 0).all(axis=1) & (np.abs(H) <= 1e-9).all(axis=1)
    if res.opt is None or not res.opt.get("feas").any():
        assert not res.success and (not good.any() or "spread" in mix.settings)
        return
    check_designs(mix, problem, res.opt)
    found = res.opt.get("F")
    assert len(np.unique(problem.places(res.opt.get("X")), axis=0)) == len(found) <= mix.pop_size
    assert moocore.is_nondominated(np.tile(found, 2), keep_weakly=True).all()
    if mix.model.flaw != "noise" and "spread" not in mix.settings and good.any():
        gap = CLEARLY * (np.ptp(F[good], axis=0) + mix.model.scale[0])
        assert not (F[good, None] < found - gap).all(axis=2).any(), "a better design was lost"
    if res.message.startswith("Converged") and "spread" not in mix.settings:
        assert set(res.opt.get("status")) <= {"converged", "sampled"}


def check_same(res, other):
    assert (res.success, res.message) == (other.success, other.message)
    assert res.algorithm.evaluator.n_eval == other.algorithm.evaluator.n_eval
    np.testing.assert_array_equal(res.pop.get("F"), other.pop.get("F"))


# The workflows


def plain(mix):
    check_result(mix, res := mix.set_up().run())
    assert len(res.problem.log) == res.algorithm.evaluator.n_eval
    paid = [(row.key, row.kind) for row in res.algorithm._trials if row.origin == "search"]
    assert len(set(paid)) == len(paid) or "spread" in mix.settings, "a design was paid twice"


def evaluated(algorithm, problem, pop):
    return Evaluator().eval(problem, pop, evaluate_values_of=algorithm.evaluator.evaluate_values_of)


def by_asking(algorithm):
    assume(algorithm.problem.traits.flaw not in ("raising", "crashing"))  # the loop would raise
    while algorithm.has_next() and len(pop := algorithm.ask()):
        algorithm.tell(infills=evaluated(algorithm, algorithm.problem, pop)[::-1])
    return algorithm.result()


def ask_and_tell(mix):
    check_result(mix, by_asking(mix.set_up()))


def check_open_run(mix, res):
    check_result(mix, res)
    if (journal := res.algorithm.journal) and mix.model.flaw != "raising":
        rows = [row for row in rows_in(journal) if row["status"] != "pending"]
        assert len(rows) == len(res.problem.log)


def in_any_order(mix):
    """Any number of designs is asked for, and any of them told. Now and then the run is stored."""
    assume(mix.model.flaw not in ("raising", "crashing"))
    mix = Mix(**vars(mix) | {"end": mix.end or ("n_eval", 150)})
    algorithm, rng, out = mix.set_up(), np.random.default_rng(mix.seed), []
    problem, most = algorithm.problem, int(rng.choice([2, 8, 40]) + min(mix.budget, 2000) // 30)
    for _ in range(rng.integers(4)):  # it may have begun in batches
        if algorithm.has_next() and len(pop := algorithm.ask()):
            algorithm.tell(evaluated(algorithm, problem, pop))
    while algorithm.has_next() or out:
        if algorithm.has_next():
            new = algorithm.ask(count := int(rng.integers(1, most + 1)))
            assert len(new) <= count
            out += list(evaluated(algorithm, problem, new))
        if rng.random() < 0.05:
            algorithm = pickle.loads(pickle.dumps(algorithm))
        out = [out[row] for row in rng.permutation(len(out))]
        kept = min(rng.integers(max(len(out), 1)), most)
        algorithm.tell(Population(out[kept:]))
        del out[kept:]
    res = algorithm.result()
    res.problem = problem
    check_open_run(mix, res)


def on_workers(mix):
    mix = Mix(**vars(mix) | {"end": mix.end or ("n_eval", 150)})
    workers = int(np.random.default_rng(mix.seed).choice([3, 16]) + min(mix.budget, 2000) // 60)
    check_open_run(mix, res := mix.set_up(workers=workers, executor=AtOnce()).run())
    if mix.end[0] == "n_gen" and "n_offsprings" not in mix.settings:
        assert len(res.problem.log) <= mix.pop_size * mix.end[1]


def rows_in(journal):
    return list(csv.DictReader(journal.read_text().splitlines()))


def killed(mix):
    """The journal ends at any byte, and the same script goes on from there.

    Now and then the file of Jacobians is lost too.
    """
    journal, rng = new_file(), np.random.default_rng(mix.seed)
    solve = by_asking if mix.seed % 3 == 0 else APG.run
    whole = solve(mix.set_up(journal=journal))
    rows, text = rows_in(journal), journal.read_bytes()
    assert len(whole.problem.log) - 3 <= len(rows) <= len(whole.problem.log)  # less a slow trace
    noisy = mix.model.flaw == "noise"
    journal.write_bytes(text if noisy else text[: rng.integers(len(text) * 1.1)])
    kept = max(journal.read_text().count("\n") - 1, 0)
    if lost := mix.seed % 4 == 3:
        journal.with_name("runs.csv.jacobians").unlink(missing_ok=True)
    res = solve(mix.set_up(journal=journal))
    paid = len(res.problem.log)
    if lost and any(row["gradient"] for row in rows):
        assert kept + paid <= mix.budget + 2
        res.problem.log = whole.problem.log[:kept] + res.problem.log
        check_result(Mix(**vars(mix) | {"end": None}), res)
    else:
        assert kept + paid <= len(whole.problem.log) + 2
        assert res.success == whole.success
        assert res.algorithm.findings.keys() == whole.algorithm.findings.keys()
        for key in ("F", "load"):
            np.testing.assert_array_equal(res.pop.get(key), whole.pop.get(key))
        assert len(rows_in(journal)) == len(rows)


def saved_over(mix):
    """Time and again, a spreadsheet saves the journal as it was after the first generation."""
    journal, opened = new_file(), []

    def save(algorithm):
        opened.append(opened[0] if opened else journal.read_bytes())
        if len(opened) in (2, 4, 9) or not algorithm.has_next():
            journal.write_bytes(opened[0])

    check_same(
        mix.set_up(journal=journal, callback=save).run(),
        mix.set_up(journal=(whole := new_file())).run(),
    )
    assert [row | {"seconds": 0} for row in rows_in(journal)] == [
        row | {"seconds": 0} for row in rows_in(whole)
    ]


def another_script(mix):
    """It starts from the rows of a shorter run, and can itself be run again for nothing."""
    journal, problem = new_file(), MixedUp(mix.model, mix.seed)
    minimize(problem, mix.algorithm(journal=journal), ("n_eval", 60), seed=mix.seed + 1)
    paid = len(problem.log)
    res = minimize(problem, mix.algorithm(journal=journal), mix.end, seed=mix.seed)
    assert len(problem.log) <= max(mix.budget, paid) + 2
    check_result(Mix(**vars(mix) | {"end": None}), res)
    if mix.model.flaw != "raising":
        again = mix.set_up(journal=journal).run()
        assert len(again.problem.log) <= 2
        np.testing.assert_array_equal(res.pop.get("F"), again.pop.get("F"))


def from_a_table(mix):
    table, problem = new_file(), MixedUp(mix.model, mix.seed)
    minimize(problem, mix.algorithm(journal=table), ("n_eval", 60), seed=mix.seed + 1)
    if mix.seed % 2:  # as two files that were joined, so that each row has a replicate
        table.write_bytes(2 * table.read_bytes())
    paid = len(problem.log)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".* in sampling")
        res = minimize(problem, mix.algorithm(sampling=table), mix.end, seed=mix.seed)
    assert len(problem.log) - paid <= mix.budget
    check_result(Mix(**vars(mix) | {"end": None}), res)


def against_the_clock(mix):
    """Each design takes a second of a clock that stands still otherwise."""
    assume(mix.budget < np.inf)
    problem = MixedUp(mix.model, mix.seed)
    with mock.patch("time.time", lambda: float(len(problem.log))):
        end = get_termination("time", mix.budget)
        end = TerminateIfAll(end, get_termination("n_eval", 1)) if mix.seed % 2 else end
        res = minimize(problem, mix.algorithm(), end, seed=mix.seed)
    unmeasured = res.algorithm.n_offsprings or 1
    assert len(problem.log) <= max(mix.budget, unmeasured)
    check_result(Mix(**vars(mix) | {"end": None}), res)


def checkpoints(mix):
    """Neither storing a run nor looking at it changes it."""
    algorithm = mix.set_up()
    while algorithm.has_next():
        algorithm.next()
        if algorithm.n_gen in (2, 3, 5, 9, 17, 40):
            algorithm.result()
            algorithm = pickle.loads(pickle.dumps(algorithm))
    check_same(algorithm.result(), mix.set_up().run())


def later_release(mix):
    first = mix.set_up().run()
    spent, stored = len(first.problem.log), pickle.dumps(first.algorithm)
    with mock.patch.object(checkpoint, "FINGERPRINT", "another"):
        algorithm = pickle.loads(stored)
    check_same(algorithm.result(), first)
    algorithm.termination = get_termination("n_eval", first.algorithm.evaluator.n_eval + 80)
    res = algorithm.run()
    assert len(res.problem.log) <= spent + 80
    check_result(Mix(**vars(mix) | {"end": None}), res)
    assert first.algorithm.findings.keys() <= algorithm.findings.keys()
    assert res.success or not first.message.startswith("Converged")


def warm_start(mix):
    problem = MixedUp(mix.model, mix.seed)
    first = minimize(problem, mix.algorithm(), ("n_eval", 60), seed=mix.seed + 1)
    paid = len(problem.log)
    res = minimize(problem, mix.algorithm(sampling=first.pop), mix.end, seed=mix.seed)
    check_result(mix, res, paid)


def check_page(table):
    """What the page shows of a constraint has evidence, and each variable has its shades."""
    n_ieq, shades = table.G.shape[1], table.variation.shades
    evidence = (table.prices[:, :n_ieq] > 0) | (table.G >= -1e-6)
    assert evidence[table.binding[:, :n_ieq]].all()
    assert shades.shape == (len(table.X), len(table.F)) and not (np.abs(shades - 0.5) > 0.5).any()
    assert not page.available() or f'"count": {len(table.F)},' in page.render(table, "", {})


def choosing(mix):
    res = mix.set_up().run()
    if res.opt is None or not res.opt.get("feas").any():
        return
    front, problem, paid = Front(res), res.problem, len(res.problem.log)
    design, limits = front.pick(budget=60), np.median(front.F, axis=0)
    limits = [limits[0], *[None] * (len(limits) - 1)]
    part = front.zoom(None, limits, 6, budget=100)
    assert len(part) <= 6 and (part.F[:, 0] <= limits[0]).all()
    assert front.n_eval == len(problem.log) - paid <= 160
    for members in (part.opt, np.array([design]).view(type(part.opt))):
        check_designs(mix, problem, members)
    assert not mix.twinned or all(u[0] == u[2] for u in problem.log)
    check_page(table := Table(part.opt, problem))
    header, *rows = csv.reader(io.StringIO(table.as_csv()))
    assert len(set(header)) == len(header)
    columns = slice(problem.n_var, problem.n_var + problem.n_obj)
    np.testing.assert_array_equal(np.array(rows)[:, columns].astype(float), part.F)


def in_a_study(mix):
    """A stored study opens whole with a new problem object, and keeps its rivals to the budget."""
    assume("journal" not in mix.settings and mix.model.n_obj > 1 and mix.model.n_var < 100)
    budget, folder = min(mix.budget, 120), tempfile.mkdtemp()
    rivals = {"sweep": "slsqp"} if mix.model.variables == "real" else {}

    def study():
        problem, algorithms = MixedUp(mix.model, mix.seed), {"APG": mix.algorithm(), **rivals}
        with np.errstate(all="ignore"):  # the rival does not shield a model from its bounds
            result = compare(problem, algorithms, budget, [mix.seed], store=folder, progress=False)
        return problem, result

    (problem, first), (fresh, second) = study(), study()
    failed = [run for run in first.runs if run.status == "failed"]
    assert not failed or mix.model.flaw in ("raising", "crashing", "holes"), failed
    assert failed or len(fresh.log) <= 2
    for run, again in zip(first.runs, second.runs, strict=True):
        if run.status == "ok":
            assert run.n_eval == again.n_eval <= budget and run.igd == again.igd
            np.testing.assert_array_equal(run.F, again.F)
            np.testing.assert_array_equal(U := problem.places(run.X), fresh.places(again.X))
            _, G, H = problem.truth(U)
            assert (G <= 0).all() and (np.abs(H) <= 1e-4).all()
            assert run.algorithm in second.summary().to_latex()


WORKFLOWS = [plain, ask_and_tell, checkpoints, later_release, warm_start, choosing]
WORKFLOWS += [killed, saved_over, another_script, from_a_table, against_the_clock]
WORKFLOWS += [in_any_order, on_workers, in_a_study]


@contextlib.contextmanager
def strictly():
    """A NaN or an overflow inside the method is an error here, though users never see one."""
    with warnings.catch_warnings(), mock.patch.dict(quiet.FLOAT_ERRORS, all="warn", under="ignore"):
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", category=RuntimeWarning)
        yield


def met_before(end, *names, pop_size=10, seed=1, **traits):
    """A mix that has shown a fault. What it does not name is the first value of each trait."""
    model = Traits(**{name: values[0] for name, values in TRAITS.items()} | traits)
    return example(mix=Mix(model, pop_size, names, end, seed))


@pytest.mark.parametrize("workflow", slow_except(WORKFLOWS, plain, ask_and_tell))
@met_before(("n_eval", 1200), variables="typed", flaw="rounded")
@met_before(("n_eval", 30), slopes="adjoint", constraint="both", n_var=14)
@met_before(("n_eval", 400), "crossover", box="decades", slopes="given", constraint="limit")
@met_before(
    ("n_eval", 120),
    "n_offsprings",
    "sampling",
    pop_size=25,
    seed=5,
    variables="named",
    box="open",
    shape="kinks",
    flaw="noise",
    constraint="limit",
)
@met_before(("n_eval", 400), "eliminate_duplicates", variables="binary", n_var=2, flaw="noise")
@met_before(
    None,
    "ref_points",
    variables="typed",
    n_var=4,
    box="far",
    constraint="both",
    slopes="given",
    seed=5125,
)
@settings(max_examples=DRAWS, suppress_health_check=list(HealthCheck))
@given(mix=mixes())
def test_every_mix(workflow, mix):
    with strictly():
        try:
            workflow(mix)
        except ValueError as error:
            if not (
                mix.model.flaw in ("holes", "crashing") and "starts has finite values" in str(error)
            ):
                raise
