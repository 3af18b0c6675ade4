"""Figures of all the runs of a comparison: convergence, attainment, profiles and ranks."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from math import ceil
from typing import TYPE_CHECKING, Any

import moocore
import numpy as np
from numpy.typing import ArrayLike

from pymoo_apg.comparison import Comparison, Run
from pymoo_apg.comparison.report import charge_in_words
from pymoo_apg.comparison.scoring import MEASURES, quartiles
from pymoo_apg.plots.drawing import (
    COLOURS,
    GREY,
    LINE_STYLES,
    objective_names,
    one_problem,
    panels,
    stacked,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Costs at which the curves are read; about one for every two pixels.
_N_CURVE_SAMPLES = 300

# Levels of IGD, ten to a decade: from the size of the whole front to below what 100 points reach.
# They are fixed, so that an algorithm's profile does not depend on its rivals.
_TARGETS = np.geomspace(1, 1e-3, 31)

_MARGIN = 0.05  # of an attainment plot's range, on each side


def plot_convergence(comparison: Comparison, *, problem: str | None = None) -> Figure:
    """Draw each algorithm's median IGD against its cost, in a band between the quartiles.

    A run that stopped early keeps its last value. A line starts once most runs are feasible.

    Parameters
    ----------
    comparison : Comparison
    problem : str, optional
        Which of its problems, if it has several.
    """
    problem = one_problem(comparison, problem)
    curves = {
        name: [run.curve for run in _completed(comparison, problem, name)]
        for name in comparison.algorithms
    }
    points = stacked([curve[np.isfinite(curve[:, 1])] for own in curves.values() for curve in own])
    costs = _cost_axis(comparison, points[:, 0])

    figure, (ax,) = panels(1, f"{problem}: median and quartiles over the seeds", wide=True)
    lines = []
    for own, colour, style in zip(curves.values(), cycle(COLOURS), cycle(LINE_STYLES)):
        held = [np.r_[np.inf, c[:, 1]][np.searchsorted(c[:, 0], costs, side="right")] for c in own]
        bands = np.array([quartiles(row[i] for row in held) for i in range(len(costs))])
        lower, median, upper = np.where(np.isfinite(bands), bands, np.nan).T
        ax.fill_between(costs, lower, upper, color=colour, alpha=0.2, linewidth=0, step="post")
        lines += ax.step(costs, median, style, color=colour, where="post")
    ax.set(ylabel="IGD (lower is better)", yscale="log" if (points[:, 1] > 0).any() else "linear")
    names = [name if own else f"{name} (failed)" for name, own in curves.items()]
    _finish_cost_axes(ax, comparison, lines, names)
    return figure


def plot_attainment(
    comparison: Comparison,
    *,
    problem: str | None = None,
    objectives: tuple[int, int] = (0, 1),
    labels: Sequence[str] | None = None,
) -> Figure:
    """Draw, for each algorithm, what its best, half and all of its runs attained.

    A run *attains* a point if it returned one that is at least as good in both objectives. A run
    that found nothing feasible attains nothing, and one that raised is left out.

    Parameters
    ----------
    comparison : Comparison
    problem : str, optional
        Which of its problems, if it has several.
    objectives : pair of int, default (0, 1)
        The indices of the two objectives to draw. Any others are ignored.
    labels : list of str, optional
        The names of all the objectives.
    """
    problem = one_problem(comparison, problem)
    reference = comparison.references[problem].F
    names, pair = objective_names(labels, reference.shape[1]), list(np.ravel(objectives))
    if len(pair) != 2 or len(set(pair) & set(range(len(names)))) != 2:
        raise ValueError(
            f"objectives must be two different indices below {len(names)}, got {objectives}."
        )
    surfaces = {
        name: _attained([run.F[:, pair] for run in _completed(comparison, problem, name)])
        for name in comparison.algorithms
    }
    reference = reference[:, pair]
    everything = stacked([reference, *(one for own in surfaces.values() for one in own)])
    low, high = everything.min(axis=0), everything.max(axis=0)
    margin = _MARGIN * np.where(high > low, high - low, 1.0)
    low, high = low - margin, high + margin

    figure, axes = panels(len(surfaces), f"{problem}: what the runs attained")
    for ax, (name, (best, median, worst)), colour in zip(axes, surfaces.items(), cycle(COLOURS)):
        ax.scatter(*reference.T, s=2, color=GREY, zorder=0, label="reference")
        if len(best):
            band = np.vstack([_staircase(best, high), _staircase(worst, high)[::-1]])
            ax.fill(*band.T, color=colour, alpha=0.25, linewidth=0, label="some runs, but not all")
            ax.plot(*_staircase(median, high).T, color=colour, label="half of the runs")
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        ax.set(xlabel=names[pair[0]], ylabel=names[pair[1]])
        ax.set_title(name if len(best) else f"{name} (no front)", parse_math=False)
        ax.legend(loc="best")
    return figure


def plot_profiles(
    comparison: Comparison, *, problem: str | None = None, targets: ArrayLike | None = None
) -> Figure:
    """Draw the share of the targets that each algorithm had reached, against its cost.

    A target is a level of IGD. The share is over all targets, seeds and problems, and a run that
    raised has reached none.

    Parameters
    ----------
    comparison : Comparison
    problem : str, optional
        Use only this problem.
    targets : array_like, optional
        By default 31 levels, ten to a decade from 1 to 0.001.
    """
    levels = _TARGETS if targets is None else np.ravel(np.asarray(targets, dtype=float))
    if not len(levels) or not (np.isfinite(levels) & (levels >= 0)).all():
        raise ValueError(f"targets must be finite levels of IGD, at least 0, got {targets!r}.")
    problems = comparison.problems if problem is None else [one_problem(comparison, problem)]
    reached = {}
    for name in comparison.algorithms:
        runs = [run for one in problems for run in comparison.select(one, name)]
        reached[name] = np.sort([run.cost_to_reach(level) for run in runs for level in levels])
    costs = _cost_axis(comparison, np.concatenate(list(reached.values())))

    where = problems[0] if len(problems) == 1 else f"{len(problems)} problems"
    span = f"{len(levels)} levels of IGD from {levels.max():g} to {levels.min():g}"
    figure, (ax,) = panels(1, f"{where}: {span}", wide=True)
    lines = []
    for own, colour, style in zip(reached.values(), cycle(COLOURS), cycle(LINE_STYLES)):
        shares = np.searchsorted(own, costs, side="right") / len(own)
        lines += ax.step(costs, 100 * shares, style, color=colour, where="post")
    ax.set(ylabel="Targets reached (%)", ylim=(0, 100))
    _finish_cost_axes(ax, comparison, lines, comparison.algorithms)
    return figure


def plot_ranks(comparison: Comparison, *, measure: str = "igd") -> Figure:
    """Draw the mean ranks, with a bar across each group that the tests cannot tell apart.

    Parameters
    ----------
    comparison : Comparison
    measure : str, default "igd"
        As for `Comparison.friedman`.
    """
    test = comparison.friedman(measure)
    names = sorted(test.ranks, key=test.ranks.__getitem__)
    ranks, rows = [test.ranks[name] for name in names], range(len(names))
    title = f"{MEASURES[measure].label} on {test.n_problems} problem{'s' * (test.n_problems > 1)}"
    if not np.isnan(test.p_value):
        title += f": p = {test.p_value:.2g} by {test.method}"
    figure, (ax,) = panels(1, title, wide=True)
    figure.set_figheight(1.8 + 0.35 * len(names))

    colours = dict(zip(comparison.algorithms, cycle(COLOURS)))
    ax.scatter(ranks, rows, color=[colours[name] for name in names], zorder=3)
    for rank, row in zip(ranks, rows, strict=True):
        ax.annotate(f"{rank:.2f}", (rank, row), (7, 0), textcoords="offset points", va="center")
    groups = [group for group in test.groups if len(group) > 1]
    # The bars stand to the right of the worst possible rank and its number.
    step = len(names) / 30
    for place, group in enumerate(groups, start=4):
        ends = [names.index(group[0]), names.index(group[-1])]
        ax.plot([len(names) + place * step] * 2, ends, "k", linewidth=3, solid_capstyle="round")
    ax.set_yticks(rows, names, parse_math=False)
    caption = "Mean rank (1 is best)"
    if groups:
        caption += "\nA bar joins those that cannot be told apart."
    if len(test.groups) > 1 and len(names) > 2:
        caption += f"\nNemenyi's critical difference is {test.critical_difference:.2f}."
    ax.set(xticks=range(1, len(names) + 1), xlabel=caption, ylim=(len(names) - 0.5, -0.5))
    ax.set_xlim(1 - 2 * step, len(names) + (len(groups) + 4) * step)
    ax.grid(axis="y", alpha=0.3)
    return figure


def _completed(comparison: Comparison, problem: str, algorithm: str) -> list[Run]:
    return [run for run in comparison.select(problem, algorithm) if run.status != "failed"]


def _attained(fronts: list[np.ndarray]) -> list[np.ndarray]:
    """Return the corners of what one, at least half, and all of the `fronts` attain."""
    filled = [F for F in fronts if len(F)]
    surfaces = []
    for count in (1, ceil(len(fronts) / 2), len(fronts)):
        if not 0 < count <= len(filled):
            surfaces.append(np.empty((0, 2)))
            continue
        sets = np.repeat(np.arange(1, len(filled) + 1), [len(F) for F in filled])
        # moocore rounds a percentile up to whole runs.
        percentile = 100 * (count - 0.5) / len(filled)
        surfaces.append(moocore.eaf(np.vstack(filled), sets=sets, percentiles=[percentile])[:, :2])
    return surfaces


def _staircase(corners: np.ndarray, far: np.ndarray) -> np.ndarray:
    """Return the edge of what the `corners` attain, from the top of the plot to its right side."""
    if not len(corners):
        return far[None]
    x, y = corners[corners[:, 0].argsort()].T
    return np.column_stack([np.r_[np.repeat(x, 2), far[0]], np.r_[far[1], np.repeat(y, 2)]])


def _cost_axis(comparison: Comparison, costs: np.ndarray) -> np.ndarray:
    costs = np.append(costs[np.isfinite(costs)], comparison.budget)
    first = max(min(costs.min(), costs.max() / 2), 0.5)  # so that the axis is never a point
    return np.geomspace(first, costs.max(), _N_CURVE_SAMPLES)


def _finish_cost_axes(ax: Any, comparison: Comparison, lines: list[Any], names: list[str]) -> None:
    ax.set(xscale="log", xlabel=f"Evaluations ({charge_in_words(comparison)})")
    ax.grid(alpha=0.3)
    # matplotlib drops a label that starts with an underscore, and typesets one with dollars.
    for text, name in zip(ax.legend(lines, ["name"] * len(lines)).get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
