"""`compare`: check the input, run the trials, score them and judge."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping
from itertools import groupby
from os import PathLike

import loky
from numpy.typing import ArrayLike
from pymoo.core.algorithm import Algorithm
from pymoo.core.problem import Problem

from pymoo_apg.comparison import inputs
from pymoo_apg.comparison.budget import Budget
from pymoo_apg.comparison.checks import whole_number
from pymoo_apg.comparison.ranking import fewest_seeds, judge
from pymoo_apg.comparison.reference import choose_reference
from pymoo_apg.comparison.result import Comparison
from pymoo_apg.comparison.running import Outcome, Trial, check_picklable, run_trials
from pymoo_apg.comparison.scoring import score_runs
from pymoo_apg.comparison.store import Store

# 250 generations of 100, the budget of the paper that introduced NSGA-II.
DEFAULT_BUDGET = 25_000

# Odd, so that the median is a run. If all runs of one side beat all of the other's, so many keep
# that significant after the correction for dozens of tests.
DEFAULT_SEEDS = 11


def compare(
    problems: Problem | str | Iterable[Problem | str] | Mapping[str, Problem | str],
    algorithms: Iterable[Algorithm | str]
    | Mapping[str, Algorithm | str | Callable[[Problem], Algorithm]]
    | None = None,
    budget: int = DEFAULT_BUDGET,
    seeds: int | Iterable[int] = DEFAULT_SEEDS,
    *,
    jacobian_cost: float = 0.0,
    reference: ArrayLike | Mapping[str, ArrayLike] | None = None,
    store: str | PathLike[str] | None = None,
    n_jobs: int = 1,
    progress: bool = True,
) -> Comparison:
    """Run each algorithm on each problem with each seed, all on the same budget.

    A run is ``minimize(problem, algorithm, ("n_eval", budget), seed=seed)``, or the same with
    `Budget` if Jacobians are charged. One that raises or finds nothing feasible is reported as
    such, and the others are kept.

    Parameters
    ----------
    problems : Problem or str, or a list or dict of them
        A string is a pymoo name, ``"pnl1"`` to ``"pnl5"``, or ``"file.py:Name"``. Sizes may follow,
        as in ``"dtlz2,n_obj=5"``. The keys of a dict are the names shown.
    algorithms : dict or list, default ``["apg", "nsga2"]``
        Each is a pymoo algorithm, a function from a problem to one, or one of ``"apg"``,
        ``"paper"``, ``"nsga2"``, ``"nsga3"``, ``"smsemoa"``, ``"moead"``, ``"gde3"``, ``"slsqp"``
        and ``"file.py:Name"``. A rival of pymoo's that is given by name, as the default is, gets
        operators that fit the problem's variables. The first is tested against each of the others.
    budget : int, default 25,000
        The evaluations for each run. Finite-difference probes count.
    seeds : int or list of int, default 11
        The seeds, or a count n for the seeds 1 to n.
    jacobian_cost : float, default 0
        The evaluations charged for a Jacobian, on top of its point.
    reference : array_like of shape (n_points, n_obj), or a dict of them by problem, optional
        The front to measure against. Without one, the problem's own is used at 1,000 points if
        it needs no download, and otherwise an even sample of the best front of all the runs.
    store : path of a folder, optional
        Save each run there as it ends, and do only the runs that it lacks. A run is done again,
        with a warning, if its problem, algorithm or budget has changed.
    n_jobs : int, default 1
        The number of processes; -1 for one on each core that this process may use.
    progress : bool, default True
        Show a progress bar on standard error.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> result = compare("pnl1", ["slsqp", "nsga2"], budget=100, seeds=4, progress=False)
    >>> [(run.algorithm, run.seed, run.status) for run in result.runs[3:5]]
    [('SLSQP', 4, 'ok'), ('NSGA-II', 1, 'ok')]
    """
    named = inputs.named_problems(problems)
    given = inputs.given_fronts(reference, named)
    seeds = inputs.seed_list(seeds)
    termination = Budget(budget, jacobian_cost=jacobian_cost)
    n_jobs = loky.cpu_count() if n_jobs == -1 else whole_number("n_jobs", n_jobs, least=1)
    algorithms = ("apg", "nsga2") if algorithms is None else algorithms
    entrants = inputs.named_algorithms(algorithms, named)
    trials = [
        Trial(name, problem, algorithm_name, algorithm, seed, termination, store is not None)
        for name, problem in named.items()
        for algorithm_name, algorithm in entrants[name].items()
        for seed in seeds
    ]

    if n_jobs > 1:
        check_picklable(trials)
    _warn_of_few_seeds(len(seeds), sum(len(own) - 1 for own in entrants.values()))

    outcomes = _outcomes(trials, None if store is None else Store(store, trials), n_jobs, progress)

    runs, references = [], {}
    for name, group in groupby(trials, key=lambda trial: trial.problem_name):
        finished = [(trial, outcomes.pop(trial)) for trial in group]
        references[name] = choose_reference(named[name], given.get(name), finished)
        runs += score_runs(finished, references[name].F)
    return Comparison(
        problems=list(named),
        algorithms=list(dict.fromkeys(run.algorithm for run in runs)),
        seeds=seeds,
        budget=termination.budget,
        jacobian_cost=termination.jacobian_cost,
        runs=runs,
        references=references,
        verdicts=judge(runs, references),
    )


def _warn_of_few_seeds(n_seeds: int, n_tests: int) -> None:
    if n_seeds < (needed := fewest_seeds(n_tests)):
        warnings.warn(
            f"With {n_seeds} seed{'s' * (n_seeds > 1)}, no difference can be significant in this "
            f"study, however large it is. Use at least {needed} seeds.",
            stacklevel=3,
        )


def _outcomes(
    trials: list[Trial], store: Store | None, n_jobs: int, progress: bool
) -> dict[Trial, Outcome]:
    outcomes = store.recall() if store else {}

    def keep(trial: Trial, outcome: Outcome) -> None:
        outcomes[trial] = outcome
        if store:
            store.save(trial, outcome)

    run_trials([trial for trial in trials if trial not in outcomes], n_jobs, progress, keep)
    return outcomes
