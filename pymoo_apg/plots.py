"""Figures of fronts, convergence, descent paths, exchange rates and variables.

Each function returns a matplotlib figure and needs no screen. Save it with ``savefig``, show it
with ``matplotlib.pyplot.show()``, and free it with ``matplotlib.pyplot.close``.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping, Sequence
from itertools import cycle
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from pymoo.core.result import Result

from pymoo_apg.algorithm import APG
from pymoo_apg.choosing.plot import plot_variables
from pymoo_apg.comparison import Comparison
from pymoo_apg.comparison.scoring import quartiles

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["plot_convergence", "plot_fronts", "plot_paths", "plot_variables", "plot_weights"]

# Okabe and Ito's colours stay apart under the common kinds of colour blindness, as does viridis.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_COLOUR_MAP = "viridis"
_GREY = "#AAAAAA"
# Lines differ in more than colour, for print.
_LINE_STYLES = ("-", "--", "-.", ":")

_PANEL_INCHES = (4.8, 4.0)
_PANELS_PER_ROW = 3
# Elevation and azimuth that look at a front from the side away from the ideal point.
_VIEW = (25, 45)
# Parallel coordinates draw a line a point; more reference lines than this are a solid band.
_MOST_REFERENCE_LINES = 200
# Costs at which the convergence curves are read; about one for every two pixels.
_N_CURVE_SAMPLES = 300
# At an end of the front one objective has next to no weight, in units of its extent. The rate
# there is zero or infinite, and would flatten the rest of a logarithmic axis.
_LEAST_SHARE = 1e-4

_Layer = tuple[np.ndarray, dict[str, Any]]


def plot_fronts(
    fronts: Comparison | Result | Mapping[str, Result | ArrayLike | None],
    *,
    problem: str | None = None,
    reference: ArrayLike | None = None,
    labels: Sequence[str] | None = None,
    title: str | None = None,
) -> Figure:
    """Draw fronts side by side on the same scales, each over the reference.

    Two and three objectives use pymoo's `Scatter`, and more its parallel coordinates, `PCP`.

    Parameters
    ----------
    fronts : Comparison, Result, or dict of Result or array of shape (n_points, n_obj)
        A comparison shows each algorithm's run of median IGD. A dict's keys title the panels.
    problem : str, optional
        Which of a comparison's problems, if it has several.
    reference : array_like of shape (n_points, n_obj), optional
        Drawn in grey. A comparison brings its own.
    labels : list of str, optional
        The objectives' names.
    title : str, optional
    """
    if isinstance(fronts, Comparison):
        problem = _one_problem(fronts, problem)
        reference = fronts.references[problem].F if reference is None else reference
        title = title or f"{problem}: each algorithm's median run"
        runs = [fronts.median_run(problem, name) for name in fronts.algorithms]
        fronts = {f"{run.algorithm}, seed {run.seed}": run.F for run in runs}
    elif isinstance(fronts, Result):
        fronts = {type(fronts.algorithm).__name__: fronts}
    elif not isinstance(fronts, Mapping):
        raise TypeError("fronts must be a Comparison, a Result or a dict such as {'APG': res.F}.")

    sets = {name: _points(front) for name, front in fronts.items()}
    backdrop = _points(reference)
    everything = _stack([*sets.values(), backdrop])
    n_obj = everything.shape[1]
    figure, axes = _panels(len(sets), title, three_d=n_obj == 3)
    for ax, (name, F), colour in zip(axes, sets.items(), cycle(_COLOURS)):
        layers = [_reference_layer(backdrop), (F, {"color": colour, "label": _count(F)})]
        _draw(ax, layers, everything, labels)
        # Parallel coordinates print their upper bounds where the title would be.
        ax.set_title(name, parse_math=False, pad=24 if n_obj > 3 else None)
    return figure


def plot_convergence(comparison: Comparison, *, problem: str | None = None) -> Figure:
    """Draw each algorithm's median IGD against its cost, in a band between the quartiles.

    A run that stopped early keeps its last value. A line starts once most runs are feasible.

    Parameters
    ----------
    comparison : Comparison
    problem : str, optional
        Which of its problems, if it has several.
    """
    problem = _one_problem(comparison, problem)
    curves = {
        name: [run.curve for run in comparison.select(problem, name) if run.status != "failed"]
        for name in comparison.algorithms
    }
    points = _stack([curve[np.isfinite(curve[:, 1])] for own in curves.values() for curve in own])
    last = max(points[:, 0].max(), comparison.budget)
    costs = np.geomspace(max(points[:, 0].min(), 1), last, _N_CURVE_SAMPLES)

    figure, (ax,) = _panels(1, f"{problem}: median and quartiles over the seeds", wide=True)
    lines = []
    for own, colour, style in zip(curves.values(), cycle(_COLOURS), cycle(_LINE_STYLES)):
        held = [np.r_[np.inf, c[:, 1]][np.searchsorted(c[:, 0], costs, side="right")] for c in own]
        bands = np.array([quartiles(row[i] for row in held) for i in range(len(costs))])
        lower, median, upper = np.where(np.isfinite(bands), bands, np.nan).T
        ax.fill_between(costs, lower, upper, color=colour, alpha=0.2, linewidth=0, step="post")
        lines += ax.step(costs, median, style, color=colour, where="post")
    charge = comparison.jacobian_cost
    jacobians = f"a Jacobian costs {charge:g} more" if charge else "Jacobians are not charged"
    ax.set(xscale="log", xlabel=f"Evaluations ({jacobians})", ylabel="IGD (lower is better)")
    if (points[:, 1] > 0).any():
        ax.set_yscale("log")
    ax.grid(alpha=0.3)
    names = [name if own else f"{name} (failed)" for name, own in curves.items()]
    # matplotlib drops a label that starts with an underscore, and typesets one with dollars.
    for text, name in zip(ax.legend(lines, ["name"] * len(lines)).get_texts(), names, strict=True):
        text.set(text=name, parse_math=False)
    return figure


def plot_paths(
    result: Result,
    *,
    reference: ArrayLike | None = None,
    labels: Sequence[str] | None = None,
    title: str | None = None,
) -> Figure:
    """Draw each start's descent through objective space, for two or three objectives.

    Parameters
    ----------
    result : Result
        Of ``APG(spread=False)`` or ``APG.paper()``, run with ``save_history=True``.
    reference, labels, title
        As in `plot_fronts`.
    """
    # With spread, `pop` is the front itself, and its rows follow no start.
    if not isinstance(result.algorithm, APG) or result.algorithm.pop is result.algorithm.opt:
        raise ValueError(
            "Only independent starts have paths: use APG(spread=False) or APG.paper()."
        )
    if not result.history:
        raise ValueError("The result has no history: pass save_history=True to minimize.")
    if result.problem.n_obj not in (2, 3):
        raise ValueError(f"Paths need two or three objectives, got {result.problem.n_obj}.")

    paths = np.stack([entry.pop.get("F") for entry in result.history], axis=1)
    line = {"mode": "plot", "color": _COLOURS[5], "linewidth": 0.8, "zorder": 1}
    hollow = {"color": _COLOURS[1], "facecolor": "none", "label": "starts"}
    layers = [
        _reference_layer(_points(reference)),
        *((_points(path), line) for path in paths),
        (_points(paths[:, 0]), hollow),
        (_points(paths[:, -1]), {"color": _COLOURS[0], "label": "ends", "zorder": 2}),
    ]
    everything = _stack([F for F, _ in layers])
    figure, (ax,) = _panels(1, title, three_d=everything.shape[1] == 3, wide=True)
    _draw(ax, layers, everything, labels)
    return figure


def plot_weights(
    result: Result, *, labels: Sequence[str] | None = None, title: str | None = None
) -> Figure:
    """Draw the local exchange rate between the objectives along the front.

    With two objectives: the front, and α₁/α₂, the f₂ given up for each unit of f₁ gained. With
    three: the front coloured by each weight in turn. With more: each weight against its objective.

    Parameters
    ----------
    result : Result
        Of an APG run. Points without weights are left out, as is the rate at the front's ends.
    labels, title
        As in `plot_fronts`.
    """
    F, weights = _weighted_points(result)
    n_obj = F.shape[1]
    names = _objective_names(labels, n_obj)
    figure, axes = _panels(n_obj, title, three_d=n_obj == 3)
    if n_obj == 2:
        _draw(axes[0], [(F, {"color": _COLOURS[0]})], F, labels)
        shares = weights * np.ptp(F, axis=0)
        inner = shares.min(axis=1) > _LEAST_SHARE * shares.sum(axis=1)
        axes[1].scatter(F[inner, 0], weights[inner, 0] / weights[inner, 1], s=16, color=_COLOURS[0])
        rate = f"{names[1]} given up per unit of {names[0]} gained"
        axes[1].set(xlabel=names[0], ylabel=rate, yscale="log", xlim=axes[0].get_xlim())
        axes[1].grid(alpha=0.3)
        return figure
    for ax, name, values, weight in zip(axes, names, F.T, weights.T, strict=True):
        if n_obj == 3:
            _draw(ax, [(F, {"color": None})], F, labels)
            ax.collections[0].set(array=weight, cmap=_COLOUR_MAP, clim=(0, 1))
            ax.set_title(f"Weight of {name}")
        else:
            ax.scatter(values, weight, s=16, color=_COLOURS[0])
            ax.set(xlabel=name, ylabel=f"Weight of {name}")
    if n_obj == 3:
        figure.colorbar(axes[0].collections[0], ax=axes, label="Weight", shrink=0.7)
    return figure


def plot_progress(counts: np.ndarray, shares: np.ndarray, title: str) -> Figure:
    """For the command: a journal's hypervolume, as a share of its latest, over the evaluations."""
    figure, (whole, late) = _panels(2, title)
    for ax, first, name in (
        (whole, 0, "The whole run"),
        (late, len(counts) // 2, "Its second half"),
    ):
        ax.step(counts[first:], 100 * shares[first:], color=_COLOURS[0], where="post")
        ax.set(title=name, xlabel="Evaluations", ylabel="Hypervolume (% of the latest)")
        ax.ticklabel_format(useOffset=False)
        ax.grid(alpha=0.3)
    return figure


def _weighted_points(result: Result) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(result.algorithm, APG) or result.problem.n_obj < 2:
        raise ValueError("Weights come from a run of APG on two or more objectives.")
    if result.opt is not None:
        F, weights = result.opt.get("F", "weights")
        known = np.isfinite(weights).all(axis=1)
        if known.any():
            return F[known], weights[known]
        if result.success and result.algorithm.surrogate:  # it may never have needed a gradient
            warnings.warn(
                "No point has weights, so none are drawn: give the run a larger budget, "
                "or surrogate=False.",
                stacklevel=3,
            )
            return F, weights
    raise ValueError("No feasible point has weights yet: give the run a larger budget.")


def _one_problem(comparison: Comparison, problem: str | None) -> str:
    if problem is None and len(comparison.problems) == 1:
        return comparison.problems[0]
    if problem is None or problem not in comparison.problems:
        raise ValueError(f"problem must be one of {comparison.problems}, got {problem!r}.")
    return problem


def _points(front: Result | ArrayLike | None) -> np.ndarray:
    """Return the finite rows of a front. pymoo gives None for a front that is empty."""
    values = front.F if isinstance(front, Result) else front
    F = np.empty((0, 0)) if values is None else np.atleast_2d(np.asarray(values, dtype=float))
    return F[np.isfinite(F).all(axis=1)]


def _stack(sets: Sequence[np.ndarray]) -> np.ndarray:
    filled = [F for F in sets if F.size]
    if not filled:
        raise ValueError("There is nothing to draw: no run found a feasible point.")
    if len({F.shape[1:] for F in filled}) > 1:
        shapes = ", ".join(str(F.shape) for F in filled)
        raise ValueError(f"Every front needs the same shape (n_points, n_obj), got {shapes}.")
    return np.vstack(filled)


def _count(F: np.ndarray) -> str:
    return f"{len(F)} point{'s' * (len(F) != 1)}"


def _reference_layer(F: np.ndarray) -> _Layer:
    if F.shape[1] > 3:
        F = F[:: ceil(len(F) / _MOST_REFERENCE_LINES) or 1]
    return F, {"color": _GREY, "label": "reference", "s": 2, "zorder": 0}


def _objective_names(labels: Sequence[str] | None, n_obj: int) -> list[str]:
    if labels is None:
        return [f"$f_{{{j}}}$" for j in range(1, n_obj + 1)]
    if isinstance(labels, str) or len(labels) != n_obj:
        raise ValueError(f"labels must be a list of {n_obj} names, got {labels!r}.")
    # A lone dollar is money, but two such names in one label would enclose a formula.
    dollar = re.compile(r"(?<!\\)\$")
    return [
        dollar.sub(r"\\$", name) if len(dollar.findall(name)) % 2 else name
        for name in map(str, labels)
    ]


def _panels(
    count: int, title: str | None, *, three_d: bool = False, wide: bool = False
) -> tuple[Figure, list[Any]]:
    import matplotlib.pyplot as plt

    n_rows = ceil(count / _PANELS_PER_ROW)
    n_columns = ceil(count / n_rows)
    width, height = _PANEL_INCHES
    # A lone panel of matplotlib's usual size.
    size = None if wide else (width * n_columns, height * n_rows)
    figure = plt.figure(figsize=size, layout="constrained")
    if title:
        figure.suptitle(title, parse_math=False)
    # Without its own ordering, a 3-D panel keeps the reference behind the points.
    kind: dict[str, Any] = {"projection": "3d", "computed_zorder": False} if three_d else {}
    return figure, [figure.add_subplot(n_rows, n_columns, i + 1, **kind) for i in range(count)]


def _draw(
    ax: Any, layers: Sequence[_Layer], everything: np.ndarray, labels: Sequence[str] | None
) -> None:
    """Draw the layers with pymoo, on scales that hold `everything`."""
    import matplotlib.pyplot as plt
    from pymoo.visualization.pcp import PCP
    from pymoo.visualization.scatter import Scatter

    n_obj = everything.shape[1]
    names = _objective_names(labels, n_obj)
    bounds = np.array([everything.min(axis=0), everything.max(axis=0)])
    # pymoo's constructors switch the font of every later figure.
    with plt.rc_context():
        if n_obj > 3:
            axis_style = {"color": "black", "linewidth": 0.8}
            plot = PCP(ax=ax, labels=names, bounds=bounds, axis_style=axis_style)
        else:
            plot = Scatter(ax=ax, labels=names, angle=_VIEW)

    if n_obj > 3:
        plt.sca(ax)  # PCP draws on the current axes
        for F, style in layers:
            if F.size:
                line = {"color": style["color"], "linewidth": 0.7, "alpha": 0.6}
                plot.add(F[:1], label=style["label"], **line).add(F[1:], **line)
    else:
        for F, style in layers:
            if F.size:
                plot.add(F, **(style if "mode" in style else {"s": 16, **style}))
    # Two invisible corners give every panel the same scales, even one with no points.
    plot.add(bounds, visible=False).do()

    if n_obj == 3:
        ax.set_box_aspect(None, zoom=0.88)  # or the layout cuts off the axis labels
        ax.locator_params(nbins=5)
    if any("label" in style and F.size for F, style in layers):
        if n_obj > 3:
            ax.spines[:].set_visible(False)
            ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, frameon=False)
        else:
            ax.legend(loc="upper right")
