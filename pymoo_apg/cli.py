"""The ``pymoo-apg`` command."""

from __future__ import annotations

import argparse
import io
import os
import re
import sys
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import timedelta
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pymoo.core.problem import Problem
from pymoo.optimize import minimize
from pymoo.termination.collection import TerminationCollection
from pymoo.termination.max_time import TimeBasedTermination

from pymoo_apg.algorithm import APG
from pymoo_apg.choosing import Front, page
from pymoo_apg.choosing.recorded import Recorded, is_journal
from pymoo_apg.comparison import Budget, compare
from pymoo_apg.comparison.api import DEFAULT_BUDGET, DEFAULT_SEEDS
from pymoo_apg.comparison.catalogue import ALGORITHMS, find_algorithm, find_problem
from pymoo_apg.comparison.checks import SizeRefused, describe, whole_number
from pymoo_apg.comparison.reference import NoFront, own_front
from pymoo_apg.csv_text import as_csv
from pymoo_apg.plots import (
    plot_attainment,
    plot_convergence,
    plot_fronts,
    plot_profiles,
    plot_progress,
    plot_ranks,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["main"]

# Exit statuses. argparse uses 2 for bad arguments, and shells 128 + SIGINT for Ctrl-C.
_NO_RESULT, _BAD_INPUT, _INTERRUPTED = 1, 2, 130

# Sharp on a dense screen and on a printed page.
_DPI = 150

_UNITS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_PROGRESS_EVERY = 5.0  # seconds: often enough to show life, and seldom enough for a log
_PROBLEM_HELP = (
    "a pymoo name such as zdt1, pnl1 to pnl5, or file.py:Name; with sizes, dtlz2,n_obj=5"
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with `argv` (default: the process's arguments); return the exit status."""
    args = _parser().parse_args(argv)
    args.out = args.out.absolute()  # a model may change the working directory
    # A name or a message may hold letters that a redirected Windows console cannot encode.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        return args.run(args)
    except (ValueError, TypeError, OSError) as error:
        if args.traceback:
            raise
        return _fail(str(error), _BAD_INPUT)
    except KeyboardInterrupt:
        kept = "the saved runs" if args.run is _compare else "the journal"
        goes_on = args.run is _compare or bool(args.run is _solve and args.journal)
        return _fail(
            "interrupted." + f" The same command goes on from {kept}." * goes_on, _INTERRUPTED
        )


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pymoo-apg", description="Gradient-based multi-objective optimisation for pymoo."
    )
    parser.add_argument("--version", action="version", version=version("pymoo-apg"))
    commands = parser.add_subparsers(required=True, metavar="{solve,show,compare}")

    solve = commands.add_parser("solve", help="find a problem's Pareto front with APG")
    solve.set_defaults(run=_solve)
    option = solve.add_argument
    option("problem", metavar="PROBLEM", help=_PROBLEM_HELP)
    option("--budget", type=int, metavar="N", help="evaluations (default: stop at convergence)")
    option("--time", type=_seconds, metavar="T", help="time limit: 90, 90s, 30m, 4h or 1:30:00")
    option(
        "--journal", type=Path, metavar="FILE", help="keep each evaluation there, and go on from it"
    )
    option("--workers", type=int, metavar="K", help="evaluations at a time, each in a process")
    option("--seed", type=int, default=1, metavar="S", help="random seed (default: 1)")

    show = commands.add_parser("show", help="write the front so far from a journal")
    show.set_defaults(run=_show)
    show.add_argument("journal", type=Path, metavar="JOURNAL", help="a run may still be writing it")

    contest = commands.add_parser("compare", help="run APG against other algorithms")
    contest.set_defaults(run=_compare)
    option = contest.add_argument
    option("problems", metavar="PROBLEM", nargs="+", help=_PROBLEM_HELP)
    rivals = ", ".join(name for name in ALGORITHMS if name != "apg")
    for flag, kind, default, metavar, text in [
        ("--against", str, "nsga2", "A,B", f"any of {rivals} and file.py:Name"),
        ("--budget", int, DEFAULT_BUDGET, "N", "evaluations a run"),
        ("--seeds", int, DEFAULT_SEEDS, "K", "run the seeds 1 to K"),
        ("--jacobian-cost", float, 0, "C", "evaluations charged for a Jacobian"),
        ("--jobs", int, 1, "J", "processes; -1 for one a usable core"),
    ]:
        option(
            flag, type=kind, default=default, metavar=metavar, help=f"{text} (default: {default})"
        )

    for option in (solve.add_argument, show.add_argument):
        option("--pop-size", type=int, default=100, metavar="N", help="most points (default: 100)")
    for option in (solve.add_argument, contest.add_argument):
        option("--n-var", type=int, metavar="N", help="passed to the problem's constructor")
        option("--n-obj", type=int, metavar="M", help="passed to the problem's constructor")
    for option in (solve.add_argument, show.add_argument, contest.add_argument):
        option("--out", type=Path, default="results", metavar="DIR", help="(default: results)")
        option("--traceback", action="store_true", help="show an error in full")
    return parser


def _seconds(text: str) -> float:
    """A number with a unit, or hours, minutes and seconds as job schedulers write them."""
    seconds = 0.0
    if clock := re.fullmatch(r"(\d+):([0-5]\d):([0-5]\d)", text.strip()):
        seconds = sum(
            int(part) * _UNITS[unit] for part, unit in zip(clock.groups(), "hms", strict=True)
        )
    elif number := re.fullmatch(r"(\d+\.?\d*|\.\d+) *([smhd]?)", text.strip().lower()):
        seconds = float(number[1]) * _UNITS[number[2] or "s"]
    if not seconds:
        raise argparse.ArgumentTypeError(f"{text!r} is no time such as 90, 90s, 30m, 4h or 1:30:00")
    return seconds


class _Progress:
    """Prints a line to standard error now and then. A short run prints none."""

    def __init__(self, algorithm: APG, budget: int | None) -> None:
        self.algorithm, self.of_budget = algorithm, "" if budget is None else f" of {budget:,}"
        self.began = self.printed = time.monotonic()

    def __call__(self, _: object) -> None:
        if (now := time.monotonic()) - self.printed >= _PROGRESS_EVERY:
            self.printed, algorithm = now, self.algorithm
            line = f"{algorithm.evaluator.n_eval:,}{self.of_budget} evaluations"
            if algorithm.opt is not None and len(algorithm.opt):
                line += f", {algorithm.opt.get('feas').sum()} points on the front"
            print(
                f"{timedelta(seconds=round(now - self.began))}  {line}", file=sys.stderr, flush=True
            )


def _solve(args: argparse.Namespace) -> int:
    journal = args.journal and args.journal.absolute()
    _check_writable(args.out, journal)
    name, problem = find_problem(args.problem, **_sizes(args))
    algorithm = APG(args.pop_size, journal=journal, workers=args.workers)
    seed = whole_number("seed", args.seed, least=0)
    ends = [] if args.budget is None else [Budget(args.budget)]
    ends += [] if args.time is None else [TimeBasedTermination(args.time)]
    algorithm.evaluator.callback = _Progress(algorithm, args.budget)
    try:
        termination = TerminationCollection(*ends) if ends else None
        result = minimize(
            problem, algorithm, termination, seed=seed, copy_algorithm=False, copy_termination=False
        )
    except (Exception, SystemExit) as error:  # the user's model may raise anything
        if args.traceback:
            raise
        if journal and str(journal.resolve()) in str(error):  # the file is at fault
            return _fail(str(error), _BAD_INPUT)
        return _fail(f"{name}: {describe(error)} (--traceback shows where)", _NO_RESULT)
    findings = [f"Finding ({code}): {text}" for code, text in algorithm.findings.items()]
    if result.F is None:
        for finding in findings:  # they may be the reason
            print(finding)
        return _fail(f"{name}: {result.message}", _NO_RESULT)

    print(f"{name}: {result.message}", *findings, sep="\n")
    print(
        f"Points: {len(result.opt)}. Evaluations: {algorithm.evaluator.n_eval:,}. "
        f"Jacobians: {algorithm.n_jac:,} ({algorithm.gradient_source}). "
        f"Seconds: {result.exec_time:.2f}."
    )
    reference = None
    with suppress(NoFront):
        reference = own_front(problem)
    figure = plot_fronts(result, reference=reference, title=name)
    _write_front(args.out, Front(result), name, {"front.png": figure})
    return 0


def _show(args: argparse.Namespace) -> int:
    _check_writable(args.out, args.journal)
    recorded, name = Recorded(args.journal), args.journal.name
    count = whole_number("pop_size", args.pop_size, least=1)
    print(f"{name}: {recorded.summary}")
    if (front := recorded.front(count)) is None:
        return _fail(f"{name} has no feasible design yet.", _NO_RESULT)
    print(f"Points: {len(front)}. {recorded.outlook}")
    if thinning := recorded.thinning(len(front), count):
        print(thinning)
    figures = {
        "front.png": plot_fronts({f"{len(recorded):,} evaluations": front.F}, title=name),
        "progress.png": plot_progress(*recorded.progress, name),
    }
    _write_front(args.out, front, name, figures)
    return 0


def _write_front(folder: Path, front: Front, title: str, figures: dict[str, Figure]) -> None:
    front.to_csv(folder / "front.csv")
    for name, figure in figures.items():
        _write_figure(folder / name, figure)
    *names, last = ["front.csv", *figures, *["front.html"] * page.available()]
    if page.available():
        front.to_html(folder / "front.html", title=title)
    print(f"Wrote {', '.join(names)} and {last} in {folder}")
    if not page.available():
        print(page.NEEDS_PLOTLY)


def _compare(args: argparse.Namespace) -> int:
    problems = _told_apart(_load_all(args.problems, _sizes(args)))
    specs = ["apg", *args.against.strip(", ").split(",")]
    algorithms = _told_apart([(spec, *find_algorithm(spec)) for spec in specs])
    _check_writable(args.out)
    for name in ("runs.csv", "summary.csv"):
        if is_journal(args.out / name):
            raise ValueError(
                f"{args.out / name} is a journal, and would be lost; choose another --out."
            )
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _say("warning", str(message))
        comparison = compare(
            problems,
            algorithms,
            args.budget,
            args.seeds,
            jacobian_cost=args.jacobian_cost,
            store=args.out,
            n_jobs=args.jobs,
        )
    comparison.to_csv(args.out / "runs.csv")
    comparison.to_markdown(args.out / "report.md")
    comparison.to_latex(args.out / "report.tex")
    print(comparison)
    solved = list(dict.fromkeys(run.problem for run in comparison.runs if run.status == "ok"))
    if not solved:
        return _fail(f"no run found a front; {args.out / 'runs.csv'} says why.", _NO_RESULT)

    summary = comparison.summary()
    summary.to_csv(args.out / "summary.csv")
    summary.to_markdown(args.out / "summary.md")
    summary.to_latex(args.out / "summary.tex")
    _write_figure(args.out / "profiles.png", plot_profiles(comparison))
    if len(solved) > 1:
        print(f"\n{summary}")
        _write_figure(args.out / "ranks.png", plot_ranks(comparison))
    plots: dict[str, Callable[..., Figure]] = {
        "fronts": plot_fronts,
        "convergence": plot_convergence,
        "attainment": plot_attainment,
    }
    for name, stem in zip(solved, _file_stems(solved), strict=True):
        _write_objectives(args.out / f"{stem}-reference.csv", comparison.references[name].F)
        for kind, plot in plots.items():
            _write_figure(args.out / f"{stem}-{kind}.png", plot(comparison, problem=name))
    print(f"\nWrote runs.csv, the report, the summary and the figures in {args.out}")
    return 0


def _sizes(args: argparse.Namespace) -> dict[str, int]:
    sizes = {"n_var": args.n_var, "n_obj": args.n_obj}
    return {key: whole_number(key, n, least=1) for key, n in sizes.items() if n is not None}


def _load_all(specs: Sequence[str], sizes: dict[str, int]) -> list[tuple[str, str, Problem]]:
    """Give each size to the problems that take it. At least one must."""
    loaded = []
    refusals: dict[str, list[str]] = defaultdict(list)  # the problems, by size
    for spec in (specs := list(dict.fromkeys(specs))):
        own = dict(sizes)
        while True:
            try:
                loaded.append((spec, *find_problem(spec, **own)))
                break
            except SizeRefused as error:
                if error.size not in own or len(refusals[error.size]) == len(specs) - 1:
                    raise
                refusals[error.size].append(spec)
                del own[error.size]
    for size, refusing in refusals.items():
        _say("note", f"--{size.replace('_', '-')} does not apply to {', '.join(refusing)}.")
    return loaded


def _told_apart(found: Sequence[tuple[str, str, Any]]) -> dict[str, Any]:
    """Each item by its name. Where two files define the same name, by the whole argument."""
    names = Counter(name for _, name, _ in found)
    return {
        name if names[name] == 1 or ":" not in spec else spec: item for spec, name, item in found
    }


def _check_writable(folder: Path, journal: Path | None = None) -> None:
    """Fail before the runs, not after them, and without leaving an empty folder behind."""
    if journal and journal.resolve() == (folder / "front.csv").resolve():
        raise ValueError(
            f"The front would be written over the journal {journal}; choose another --out."
        )
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ValueError(f"{nearest} is not a folder that can be written to; choose another --out.")


def _file_stems(names: Sequence[str]) -> list[str]:
    """Return a safe file name for each problem, different even where case is ignored."""
    stems = [re.sub(r"[^\w-]+", "_", name).strip("_") for name in names]
    if len({stem.lower() for stem in stems}) == len(stems):
        return stems
    return [f"{number}-{stem}" for number, stem in enumerate(stems, start=1)]


def _write_objectives(path: Path, F: np.ndarray) -> None:
    header = [f"f{j}" for j in range(1, F.shape[1] + 1)]
    path.write_text(as_csv(header, F), encoding="utf-8", newline="\n")


def _write_figure(path: Path, figure: Figure) -> None:
    import matplotlib.pyplot as plt

    figure.savefig(path, dpi=_DPI)
    plt.close(figure)


def _fail(message: str, status: int) -> int:
    _say("error", message)
    return status


def _say(kind: str, message: str) -> None:
    print(f"pymoo-apg: {kind}:", *message.split(), file=sys.stderr)
