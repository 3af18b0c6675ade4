"""The colours, panels and axes that all figures share."""

from __future__ import annotations

import re
from collections.abc import Sequence
from math import ceil
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from pymoo.core.result import Result

from pymoo_apg.comparison import Comparison

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours stay apart under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#777777")
GREY = "#AAAAAA"
# Lines differ in more than colour, for print.
LINE_STYLES = ("-", "--", "-.", ":")

_PANEL_INCHES = (4.8, 4.0)
_PANELS_PER_ROW = 3
# Elevation and azimuth that look at a front from the side away from the ideal point.
_VIEW = (25, 45)
# Parallel coordinates draw a line a point; more reference lines than this are a solid band.
_MOST_REFERENCE_LINES = 200

_Layer = tuple[np.ndarray, dict[str, Any]]


def one_problem(comparison: Comparison, problem: str | None) -> str:
    if problem is None and len(comparison.problems) == 1:
        return comparison.problems[0]
    if problem is None or problem not in comparison.problems:
        raise ValueError(f"problem must be one of {comparison.problems}, got {problem!r}.")
    return problem


def finite_points(front: Result | ArrayLike | None) -> np.ndarray:
    """Return the finite rows of a front. pymoo gives None for a front that is empty."""
    values = front.F if isinstance(front, Result) else front
    F = np.empty((0, 0)) if values is None else np.atleast_2d(np.asarray(values, dtype=float))
    return F[np.isfinite(F).all(axis=1)]


def stacked(sets: Sequence[np.ndarray]) -> np.ndarray:
    filled = [F for F in sets if F.size]
    if not filled:
        raise ValueError("There is nothing to draw: no run found a feasible point.")
    if len({F.shape[1:] for F in filled}) > 1:
        shapes = ", ".join(str(F.shape) for F in filled)
        raise ValueError(f"Every front needs the same shape (n_points, n_obj), got {shapes}.")
    return np.vstack(filled)


def reference_layer(F: np.ndarray) -> _Layer:
    if F.shape[1] > 3:
        F = F[:: ceil(len(F) / _MOST_REFERENCE_LINES) or 1]
    return F, {"color": GREY, "label": "reference", "s": 2, "zorder": 0}


def objective_names(labels: Sequence[str] | None, n_obj: int) -> list[str]:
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


def panels(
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


def draw(
    ax: Any, layers: Sequence[_Layer], everything: np.ndarray, labels: Sequence[str] | None
) -> None:
    """Draw the layers with pymoo, on scales that hold `everything`."""
    import matplotlib.pyplot as plt
    from pymoo.visualization.pcp import PCP
    from pymoo.visualization.scatter import Scatter

    n_obj = everything.shape[1]
    names = objective_names(labels, n_obj)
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
