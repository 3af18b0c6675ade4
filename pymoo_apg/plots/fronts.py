"""Figures of single fronts: their points, descent paths, exchange rates and progress."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from pymoo.core.result import Result

from pymoo_apg.algorithm import APG
from pymoo_apg.comparison import Comparison
from pymoo_apg.plots.drawing import (
    COLOURS,
    draw,
    finite_points,
    objective_names,
    one_problem,
    panels,
    reference_layer,
    stacked,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLOUR_MAP = "viridis"  # it suits colour-blind readers
# At an end of the front one objective has next to no weight, in units of its extent. The rate
# there is zero or infinite, and would flatten the rest of a logarithmic axis.
_LEAST_SHARE = 1e-4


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
        problem = one_problem(fronts, problem)
        reference = fronts.references[problem].F if reference is None else reference
        title = title or f"{problem}: each algorithm's median run"
        runs = [fronts.median_run(problem, name) for name in fronts.algorithms]
        fronts = {f"{run.algorithm}, seed {run.seed}": run.F for run in runs}
    elif isinstance(fronts, Result):
        fronts = {type(fronts.algorithm).__name__: fronts}
    elif not isinstance(fronts, Mapping):
        raise TypeError("fronts must be a Comparison, a Result or a dict such as {'APG': res.F}.")

    sets = {name: finite_points(front) for name, front in fronts.items()}
    backdrop = finite_points(reference)
    everything = stacked([*sets.values(), backdrop])
    n_obj = everything.shape[1]
    figure, axes = panels(len(sets), title, three_d=n_obj == 3)
    for ax, (name, F), colour in zip(axes, sets.items(), cycle(COLOURS)):
        layers = [reference_layer(backdrop), (F, {"color": colour, "label": _count(F)})]
        draw(ax, layers, everything, labels)
        # Parallel coordinates print their upper bounds where the title would be.
        ax.set_title(name, parse_math=False, pad=24 if n_obj > 3 else None)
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
    line = {"mode": "plot", "color": COLOURS[5], "linewidth": 0.8, "zorder": 1}
    hollow = {"color": COLOURS[1], "facecolor": "none", "label": "starts"}
    layers = [
        reference_layer(finite_points(reference)),
        *((finite_points(path), line) for path in paths),
        (finite_points(paths[:, 0]), hollow),
        (finite_points(paths[:, -1]), {"color": COLOURS[0], "label": "ends", "zorder": 2}),
    ]
    everything = stacked([F for F, _ in layers])
    figure, (ax,) = panels(1, title, three_d=everything.shape[1] == 3, wide=True)
    draw(ax, layers, everything, labels)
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
    names = objective_names(labels, n_obj)
    figure, axes = panels(n_obj, title, three_d=n_obj == 3)
    if n_obj == 2:
        draw(axes[0], [(F, {"color": COLOURS[0]})], F, labels)
        shares = weights * np.ptp(F, axis=0)
        inner = shares.min(axis=1) > _LEAST_SHARE * shares.sum(axis=1)
        axes[1].scatter(F[inner, 0], weights[inner, 0] / weights[inner, 1], s=16, color=COLOURS[0])
        rate = f"{names[1]} given up per unit of {names[0]} gained"
        axes[1].set(xlabel=names[0], ylabel=rate, yscale="log", xlim=axes[0].get_xlim())
        axes[1].grid(alpha=0.3)
        return figure
    for ax, name, values, weight in zip(axes, names, F.T, weights.T, strict=True):
        if n_obj == 3:
            draw(ax, [(F, {"color": None})], F, labels)
            ax.collections[0].set(array=weight, cmap=_COLOUR_MAP, clim=(0, 1))
            ax.set_title(f"Weight of {name}")
        else:
            ax.scatter(values, weight, s=16, color=COLOURS[0])
            ax.set(xlabel=name, ylabel=f"Weight of {name}")
    if n_obj == 3:
        figure.colorbar(axes[0].collections[0], ax=axes, label="Weight", shrink=0.7)
    return figure


def plot_progress(counts: np.ndarray, shares: np.ndarray, title: str) -> Figure:
    """For the command: a journal's hypervolume, as a share of its latest, over the evaluations."""
    figure, (whole, late) = panels(2, title)
    for ax, first, name in (
        (whole, 0, "The whole run"),
        (late, len(counts) // 2, "Its second half"),
    ):
        ax.step(counts[first:], 100 * shares[first:], color=COLOURS[0], where="post")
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


def _count(F: np.ndarray) -> str:
    return f"{len(F)} point{'s' * (len(F) != 1)}"
