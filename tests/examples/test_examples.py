"""Every script in examples/ runs, and what it prints or draws makes sense."""

import re
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from browsers import path_of
from matplotlib.image import imread
from script_support import ROOT, run_script
from tiers import slow_except

EXAMPLES = ROOT / "examples"
# Parts of the benchmark that its scripts import. They do nothing when run.
MODULES = {
    f"benchmarks/{name}.py"
    for name in ("cases", "costs", "models", "quality", "simulators", "solvers", "tables")
} | {f"benchmarks/{name}.py" for name in ("ipopt_sweep", "large_models", "search_parts", "truths")}
MODULES |= {"benchmarks/browsers.py", "benchmarks/simulated_workers.py"}
MODULES |= {"external_program/heat_sink.py", "external_program/job.py"}  # run by the third
NEEDS = {
    "jax_model.py": "jax",
    "openmdao_beam.py": "openmdao",
    "benchmarks/bbob_biobj.py": "cocoex",
}
NUMBER = r"\d[\d,]*\.?\d*(?:e[-+]\d+)?"


def numbers(text: str) -> list[float]:
    return [float(found.replace(",", "")) for found in re.findall(NUMBER, text)]


def row(output: str, label: str, after: str = "") -> list[float]:
    """The numbers that follow the first `label` to start a line, below the text `after`."""
    found = re.search(rf"^[| ]*{re.escape(label)}(.*)", output[output.index(after) :], re.MULTILINE)
    assert found, output
    return numbers(found[1])


def columns(output: str) -> np.ndarray:
    """The columns of a plain table, whose rows start with a number."""
    table = np.array([numbers(line) for line in output.splitlines() if re.match(r" *\d", line)])
    assert len(table) > 2, output
    return table.T


def is_rising(values: np.ndarray) -> bool:
    return bool((np.diff(values) > 0).all())


def has_coloured_marks(image: Path) -> bool:
    """Empty axes are black on white."""
    return bool((np.ptp(imread(image)[..., :3], axis=2) > 0.3).any())


def check_ask_tell_checkpoint(output: str, folder: Path) -> None:
    assert "Converged to 20 points using finite differences" in output


def check_choose_a_design(output: str, folder: Path) -> None:
    (mass,), (sag,) = row(output, "mass (kg):"), row(output, "sag (mm):")
    # The inertia goes nearly with the square of the mass here, and the sag with its inverse.
    assert row(output, "Allowing 1 mm more sag saves") == pytest.approx([mass / sag / 2], rel=0.1)
    assert sag == 12 and re.findall("Relaxing (.*) by", output) == ["web buckling", "tipping"]
    assert has_coloured_marks(folder / "choose_a_design.png")
    assert (folder / "choose_a_design.html").exists() or "pip install plotly" in output


def check_constrained_design(output: str, folder: Path) -> None:
    mass, sag, height, *_ = columns(output)
    assert is_rising(mass) and is_rising(-sag)
    # By calculus, 45° is best where no limit holds, and a slope of √2 gives the least sag.
    np.testing.assert_allclose(height[[2, -1]], [1.5, 1.5 * np.sqrt(2)], atol=0.03)
    assert "yield, buckling" in output
    assert has_coloured_marks(folder / "constrained_design.png")


def check_dask_cluster(output: str, folder: Path) -> None:
    assert "The same front as a serial run: True" in output
    assert "With workers: Finished with" in output


def check_kill_and_resume(output: str, folder: Path) -> None:
    (killed,), (mass, rise) = row(output, "Killed after"), row(output, "Mass and rise:")
    assert 40 <= killed < 100 <= row(output, "Evaluations in the journal:")[0] <= 108
    assert mass < 200 and rise <= 25 and "too narrow to mesh" in output
    runs = {line.split(",")[-2] for line in (folder / "heat_sink.csv").read_text().splitlines()}
    assert runs == {"run", "1", "2", "pick"}
    assert has_coloured_marks(folder / "results/progress.png")


def check_jax_model(output: str, folder: Path) -> None:
    mass, deflection, stress = columns(output)
    assert is_rising(mass) and is_rising(-deflection)
    assert stress[0] == stress.max() == 150  # the lightest beam is at the limit


def check_openmdao_beam(output: str, folder: Path) -> None:
    mass, compliance, least, *_ = columns(output)
    assert is_rising(mass) and is_rising(-compliance)
    assert (compliance > 0.995 * least).all()  # both are rounded
    assert np.median(compliance / least) < 1.03 and (compliance < 1.15 * least).all()
    # The exact front runs from 31.4 kg to 7.1 J, and is nearly flat at its heavy end.
    assert mass[0] < 32 and compliance[-1] < 8 and row(output, "Finished with")[0] >= 35
    assert row(output, "Evaluations:")[0] <= 60
    assert has_coloured_marks(folder / "openmdao_beam.png")
    assert [path.name for path in folder.iterdir()] == ["openmdao_beam.png"]


def check_optimal_control(output: str, folder: Path) -> None:
    swing, effort, peak, error = columns(output)
    assert is_rising(swing) and is_rising(-effort) and error.max() < 1e-6
    assert peak[0] == 1.5 and peak[-1] == 0  # from full torque to a free swing
    assert has_coloured_marks(folder / "optimal_control.png")


def check_large(output: str, folder: Path) -> None:
    n_var, n_constr, points, jacobians, _, _, *ipopt = row(output, "oscillator-sparse")
    assert (n_var, n_constr) == (120, 80) and 100 < jacobians <= points
    assert 0.9 < ipopt[-1] < 1.05 if find_spec("casadi") else "not run" in output


def check_polish_nsga2(output: str, folder: Path) -> None:
    (_, rough, _), (_, polished, _) = row(output, "NSGA-II:"), row(output, "then APG:")
    assert polished < rough / 10


def check_portfolio(output: str, folder: Path) -> None:
    risk, gain, held, invested = columns(output)
    assert is_rising(risk) and is_rising(gain)
    assert held[0] > held[-1] == 1  # the safest is diversified; the richest is the best asset
    np.testing.assert_allclose(invested, 100, atol=0.01)
    assert has_coloured_marks(folder / "portfolio.png")


def check_quickstart(output: str, folder: Path) -> None:
    assert re.search(r"zdt1 +NSGA-II +APG ", output)  # the problem, the rival and the winner
    assert has_coloured_marks(folder / "quickstart.png")


def check_reproduce_paper(output: str, folder: Path) -> None:
    assert row(output, "APG() ", after="Gamma")[0] < row(output, "Table 2", after="Gamma")[0]
    assert has_coloured_marks(folder / "paper_fronts.png")


def check_bbob_biobj(output: str, folder: Path) -> None:
    labels = ("APG, no gradients |", "APG, free gradients |", "NSGA-II |", "GDE3 |", "SMS-EMOA |")
    shares = np.array([row(output, label) for label in labels])
    assert (np.diff(shares) >= 0).all() and (shares[:, -1] > 0).all() and (shares < 100).all()
    assert shares[1, -1] > shares[2:, -1].max()  # on smooth functions, with free gradients
    assert has_coloured_marks(folder / "bbob_biobj.png")


def check_adjoint(output: str, folder: Path) -> None:
    apg, sweep, nsga2 = row(output, "cantilever |")
    assert 0.95 < apg <= 1 and nsga2 < 0.9 < sweep <= 1
    (small, _, less), (large, _, more) = row(output, "50 |"), row(output, "500 |")
    assert min(small, large) > 0.95 and less < more < 12 * less  # memory grows linearly
    assert has_coloured_marks(folder / "adjoint.png")


def check_budgets(output: str, folder: Path) -> None:
    free, finite = (row(output, "quadratics |", after) for after in ("Free grad", "No grad"))
    assert max(finite) < free[0] < free[1] and free[1] > 0.95
    assert has_coloured_marks(folder / "budgets.png")


def check_costly(output: str, folder: Path) -> None:
    fitted, unfitted, nsga2 = row(output, "zdt1 |")
    assert fitted > 0.9 > 2 * max(unfitted, nsga2)
    assert has_coloured_marks(folder / "costly.png")


def check_ablation(output: str, folder: Path) -> None:
    cells = re.search(r"^\| continuation \|(.*)\|$", output, re.MULTILINE)[1].split("|")
    assert float(cells[0].split()[0]) < 0  # without descents the front is worse,
    assert float(cells[-2]) > 2  # for several times the evaluations


def check_discrete(output: str, folder: Path) -> None:
    assert row(output, "cargo")[0] > 1


def check_findings(output: str, folder: Path) -> None:
    assert row(output, "`noise`") == [0, 1, 0, 1]  # false, given, missed, due
    assert row(output, "`local_optima`")[3] == 1 and row(output, "False in all:")[0] == 0


def check_long_jobs(output: str, folder: Path) -> None:
    _, evaluations, _, _, rivals, _ = row(output, "50 ms")
    assert 1 <= evaluations <= 20 < rivals  # a second holds 20, and NSGA-II ends its generation
    assert row(output, "2,000")[-1] > 0


def check_outlook(output: str, folder: Path) -> None:
    runs, gained, median, most = row(output, "3% or more")[-4:]
    assert 1 <= gained <= runs <= 2 and 2 < median <= most + 1


def check_page_speed(output: str, folder: Path) -> None:
    n_obj, opening, *answers = row(output, "100 |")
    assert n_obj == 3 and opening > 0 and len(answers) == 3 and min(answers[:2]) > 0


def check_parallel(output: str, folder: Path) -> None:
    evaluations, rounds, _, _, *speed_ups = row(output, "without | none", after="Counted")
    assert evaluations > rounds
    assert 1 < speed_ups[0] <= 2 < speed_ups[-1]


def check_small_study(output: str, folder: Path) -> None:
    ranks = row(output, "Mean rank")
    assert sum(ranks) == pytest.approx(10, abs=0.02) and max(ranks[:2]) < min(ranks[2:])
    assert r"\label{tab:igd}" in (folder / "study/igd.tex").read_text(encoding="utf-8")
    for name in ("attainment", "profiles", "ranks"):
        assert has_coloured_marks(folder / f"study/{name}.png")


def check_study_size(output: str, folder: Path) -> None:
    (few, _, less), (many, _, more) = row(output, "Base |"), row(output, "Ten times the seeds |")
    assert many == 10 * few and less < more < 12 * less  # memory grows linearly


def check_union(output: str, folder: Path) -> None:
    verdicts, reversals, _, _, unflagged, _ = row(output, "Even sample |")
    assert verdicts > 0 == reversals == unflagged
    assert row(output, "All best points |")[1] > 0


def check_peers(output: str, folder: Path) -> None:
    apg, points, jacobians, black_box, nsga2, nsga3, slsqp, _ = row(output, "zdt1", "### Quality")
    assert 0.99 < apg < 1.1 < min(nsga2, nsga3) and 0.99 < black_box < 1.1
    assert 0.99 < slsqp < 1.1
    assert 0 < jacobians <= points < 1000
    costs = row(output, "zdt1", after="### Own time")
    assert len(costs) == 8 and min(costs[-3:]) > 0


def check_scaling(output: str, folder: Path) -> None:
    tables = output.split("###")[1:]
    assert len(tables) == 3
    for table in tables:
        small, large = (np.array(numbers(line)) for line in re.findall("n_var.*", table))
        assert large[:2].prod() == 10 * small[:2].prod()
        points, _, traced, _ = row(table, "Factor")
        assert points == pytest.approx(large[2] / small[2], abs=0.051)
        assert traced > 1
        assert large[-1] > large[-2]  # the process holds all that was traced


def check_workers(output: str, folder: Path) -> None:
    idle, serial, on_workers, *_ = row(output, "tnk, with gradients |")
    assert 0 < idle < 40 and min(serial, on_workers) > 0.5
    _, idle, waiting, *_ = row(output, "16 calls on 8 |")
    assert waiting < idle
    assert has_coloured_marks(folder / "workers.png")


CHECKS: dict[str, Callable[[str, Path], None]] = {
    "ask_tell_checkpoint.py": check_ask_tell_checkpoint,
    "choose_a_design.py": check_choose_a_design,
    "constrained_design.py": check_constrained_design,
    "dask_cluster.py": check_dask_cluster,
    "external_program/kill_and_resume.py": check_kill_and_resume,
    "jax_model.py": check_jax_model,
    "openmdao_beam.py": check_openmdao_beam,
    "optimal_control.py": check_optimal_control,
    "polish_nsga2.py": check_polish_nsga2,
    "portfolio.py": check_portfolio,
    "quickstart.py": check_quickstart,
    "reproduce_paper.py": check_reproduce_paper,
    "small_study.py": check_small_study,
    "benchmarks/ablation.py": check_ablation,
    "benchmarks/adjoint.py": check_adjoint,
    "benchmarks/bbob_biobj.py": check_bbob_biobj,
    "benchmarks/budgets.py": check_budgets,
    "benchmarks/costly.py": check_costly,
    "benchmarks/discrete.py": check_discrete,
    "benchmarks/findings.py": check_findings,
    "benchmarks/large.py": check_large,
    "benchmarks/long_jobs.py": check_long_jobs,
    "benchmarks/outlook.py": check_outlook,
    "benchmarks/page_speed.py": check_page_speed,
    "benchmarks/parallel.py": check_parallel,
    "benchmarks/peers.py": check_peers,
    "benchmarks/scaling.py": check_scaling,
    "benchmarks/study_size.py": check_study_size,
    "benchmarks/union.py": check_union,
    "benchmarks/workers.py": check_workers,
}
QUICK = ("ask_tell_checkpoint.py", "constrained_design.py", "polish_nsga2.py")


def test_every_script_has_a_check() -> None:
    found = {path.relative_to(EXAMPLES).as_posix() for path in EXAMPLES.rglob("*.py")}
    assert found == CHECKS.keys() | MODULES


@pytest.mark.parametrize("name", slow_except(CHECKS, *QUICK))
def test_script(name: str, tmp_path: Path) -> None:
    if name in NEEDS:
        pytest.importorskip(NEEDS[name])
    if name == "benchmarks/page_speed.py" and not path_of("chromium"):
        pytest.skip("needs Chromium")
    script = EXAMPLES / name
    options = ["--quick"] if '"--quick"' in script.read_text(encoding="utf-8") else []
    CHECKS[name](run_script(script, tmp_path, *options), tmp_path)


@pytest.mark.slow
def test_bbob_biobj_reads_the_peers_from_its_cache(tmp_path: Path) -> None:
    pytest.importorskip("cocoex")
    command = (EXAMPLES / "benchmarks/bbob_biobj.py", tmp_path, "1", "--quick", "--cache=kept")
    first = run_script(*command)
    kept = sorted((tmp_path / "kept").rglob("*.txt"))
    solvers = [file.name.split("_")[0] for file in kept]
    assert solvers == ["GDE3", "NSGA-II, 20 members", "NSGA-II", "SMS-EMOA"]
    np.savetxt(kept[0], [[1, -1.0]])  # every target, at the first evaluation
    second = run_script(*command)
    assert set(row(second, "GDE3 |")) == {100}
    assert row(second, "NSGA-II |") == row(first, "NSGA-II |")


@pytest.mark.slow
def test_bbob_biobj_on_a_costly_budget(tmp_path: Path) -> None:
    pytest.importorskip("cocoex")
    output = run_script(EXAMPLES / "benchmarks/bbob_biobj.py", tmp_path, "1", "--quick", "--costly")
    assert row(output, "APG, no gradients |")[0] > 2 * row(output, "NSGA-II, 20 members |")[0] > 0


@pytest.mark.slow
def test_peers_runs_only_the_cases_and_solvers_asked_for(tmp_path: Path) -> None:
    options = ("pnl5", "--quick", "--slsqp-max-var=1")
    output = run_script(EXAMPLES / "benchmarks/peers.py", tmp_path, *options)
    assert set(re.findall(r"^\| ([a-z]\w+)", output, re.MULTILINE)) == {"pnl5"}
    assert re.search(r"^\| pnl5 .* not run \|$", output, re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("option", "message"), [("zdt9", "got zdt9"), ("--seeds=0", "at least 1, got 0")]
)
def test_peers_refuses_bad_arguments(option: str, message: str, tmp_path: Path) -> None:
    assert message in run_script(EXAMPLES / "benchmarks/peers.py", tmp_path, option, status=2)
