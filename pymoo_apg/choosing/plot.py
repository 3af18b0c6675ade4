"""A figure of how the design changes along the front."""

from __future__ import annotations

from math import ceil
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from pymoo.core.result import Result

from pymoo_apg.choosing.front import Front
from pymoo_apg.choosing.table import Names, Table, as_numbers
from pymoo_apg.descent.space import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#AAAAAA"  # as in the other figures
MOST_PANELS = 8  # more variables share one heat map
MOST_NAMES = 20  # labels on a vertical axis
MOST_CHANGES = 12  # dotted lines where a constraint starts or stops binding; more hide the points
# In inches: the figure's width, then the heights of a panel, the map, a labelled row and the rest.
WIDTH, PANEL, MAP, STRIP, MARGIN = 7.0, 1.15, 4.0, 0.22, 0.7


def plot_variables(
    front: Front | Result,
    *,
    variables: Names = None,
    objectives: Names = None,
    constraints: Names = None,
    along: int = 0,
    title: str | None = None,
) -> Figure:
    """Draw each variable against one objective, and below them where each constraint binds.

    With two objectives, dotted lines mark where a constraint starts or stops binding. More than
    eight variables share one heat map, each coloured by its own range without outliers.

    Parameters
    ----------
    front : Front or Result
    variables, objectives, constraints : list of str, optional
        Names, as for `Front.to_csv`.
    along : int, default 0
        The index of the objective on the horizontal axis.
    title : str, optional
    """
    import matplotlib.pyplot as plt

    front = front if isinstance(front, Front) else Front(front)
    F = front.F
    if not isinstance(along, Integral) or not 0 <= along < F.shape[1]:
        raise ValueError(f"along must be an index from 0 to {F.shape[1] - 1}, but it is {along!r}.")
    table = Table(
        front.opt[F[:, along].argsort()], front.problem, variables, objectives, constraints
    )
    f, binding = table.F[:, along], table.binding[:, : table.G.shape[1]]
    # If there are too many, prefer the constraints that bind on only a part of the front.
    shown = np.flatnonzero(binding.any(axis=0))
    shown = np.sort(shown[np.argsort(binding[:, shown].all(axis=0), kind="stable")[:MOST_NAMES]])

    panels = len(table.X) <= MOST_PANELS
    heights = list(map(_panel_height, table.X)) if panels else [MAP]
    heights += [STRIP * (len(shown) + 1)] * bool(len(shown))
    figure = plt.figure(figsize=(WIDTH, sum(heights) + MARGIN), layout="constrained")
    axes = figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
    if title:
        figure.suptitle(title, parse_math=False)
    if panels:
        steady = table.variation.steady
        for ax, *variable in zip(axes, table.X, table.variables, steady, strict=False):
            _draw_panel(ax, f, *variable)
    else:
        _draw_map(axes[0], f, table)
    if len(shown):
        _draw_binding(axes[-1], f, binding[:, shown], [table.constraints[k] for k in shown])
    changes = np.flatnonzero((binding[1:] != binding[:-1]).any(axis=1))
    if F.shape[1] == 2 and len(changes) <= MOST_CHANGES:
        for ax in axes:
            for place in (f[changes] + f[changes + 1]) / 2:
                ax.axvline(place, color=GREY, linestyle=":", linewidth=1)
    axes[-1].set_xlabel(table.objectives[along], parse_math=False)
    return figure


def _panel_height(column: Array) -> float:
    return max(PANEL, STRIP * min(len(as_numbers(column)[1] or ()), MOST_NAMES))


def _draw_panel(ax: Any, f: Array, column: Array, name: str, steady: bool) -> None:
    values, options = as_numbers(column)
    ax.scatter(f, values, s=12, color=BLUE)
    ax.set_title(name, loc="left", fontsize="medium", parse_math=False)
    if options:
        ax.set_yticks(range(len(options)), map(str, options), parse_math=False)
        ax.set_ylim(-0.5, len(options) - 0.5)
    elif steady:
        room = max(abs(values[0]) / 10, 10 * np.ptp(values)) or 1.0
        ax.set_ylim(values[0] - room, values[0] + room)
    ax.spines[["top", "right"]].set_visible(False)


def _draw_map(ax: Any, f: Array, table: Table) -> None:
    shares = table.variation.shades
    rows = np.arange(len(shares))
    mesh = ax.pcolormesh(f, rows, shares, shading="nearest", vmin=0, vmax=1, rasterized=True)
    bar = ax.figure.colorbar(mesh, ax=ax, label="Of its usual range on the front; grey if steady")
    bar.set_ticks([0, 1], labels=["least", "most"])
    named = rows[:: ceil(len(rows) / MOST_NAMES)]
    ax.set_yticks(named, [table.variables[i] for i in named], parse_math=False)
    ax.set(facecolor="#EEEEEE", ylim=(len(rows) - 0.5, -0.5))


def _draw_binding(ax: Any, f: Array, binding: Array, names: list[str]) -> None:
    point, constraint = np.nonzero(binding)
    ax.scatter(f[point], constraint, s=20, marker="s", color=ORANGE)
    ax.set_title("Constraints that bind", loc="left", fontsize="medium")
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.spines[["top", "right"]].set_visible(False)
