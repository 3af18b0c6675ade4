"""What the user sees: the points as a population, the verbose table and the closing message."""

from __future__ import annotations

from typing import Any

import numpy as np
from pymoo.core.population import Population
from pymoo.util.display.column import Column
from pymoo.util.display.output import Output

from pymoo_apg.descent.engine import Status
from pymoo_apg.descent.space import Space
from pymoo_apg.extras import Outputs
from pymoo_apg.front.points import Points
from pymoo_apg.gradients.exchange import individuals
from pymoo_apg.run import Run

RUNAWAY = 1e6  # ranges of the starts; a design this far out is following an objective to -inf
SOURCES = {
    "problem": "the problem's own gradients",
    "problem+finite": "the problem's own gradients, with finite differences for the rest",
    "autograd": "gradients from autograd",
    "finite": "finite differences",
    "undecided": "no gradients yet",
}


def as_population(
    points: Points, space: Space, names: list[str] | None, extras: list[Outputs]
) -> Population:
    """The points as pymoo's individuals. The problem's `extras` win where a name is taken twice."""
    population = individuals(points.X, names)
    measured = np.isfinite(points.stationarity)
    weights = np.where(measured[:, None], points.weights, np.nan)
    F, G, H = (points.Y[:, block].copy() for block in space.columns.values())
    for i, member in enumerate(population.tolist()):
        member.F, member.G, member.H = F[i], G[i], H[i]
        member.evaluated.update("FGH")
        member.data.update(
            weights=weights[i],
            stationarity=points.stationarity[i],
            status=Status.NAMES[points.status[i]],
        )
        member.set_by_dict(**extras[i])
    return population


def verdict(run: Run) -> tuple[bool, str]:
    """Whether the run succeeded, and one sentence on how it ended."""
    space, complete, front = run.space, run.search.complete, run.front()
    population = run.population() or front
    using = f"using {SOURCES[run.oracle.source]}"
    if not space.feasible(front.Y).any():
        remedy = "check that the constraints can all hold, or" if complete else "run longer, or"
        return False, (
            f"The run ended and no feasible point was found {using}: {remedy} give a feasible "
            "design in sampling (return_least_infeasible=True returns the nearest miss)."
        )
    if not complete:
        return False, (
            f"The run was stopped before it converged, {using}, so these are the best points so "
            "far: allow more evaluations or generations, or give no termination."
        )
    if run.plateau is not None and (run.plateau == front.Y).all():
        return False, (
            "Every start has the same values and nothing better was found: if they are a penalty, "
            "narrow the bounds or give a design that works in sampling."
        )
    far = np.abs(front.X) > RUNAWAY * np.maximum(space.unit, 1.0)
    if far[:, np.isinf(space.upper - space.lower)].any():
        return False, f"An objective seems to fall without limit, {using}: bound the variables."
    counts = np.bincount(population.status, minlength=len(Status.NAMES))
    short = [
        f"{counts[status]} {what}"
        for status, what in (
            (Status.STALLED, "stalled"),
            (Status.NONFINITE, "met a value or gradient that is not finite"),
            (Status.STEP_LIMIT, "ran out of steps"),
        )
        if counts[status]
    ]
    points = f"{len(front)} point{'s' if len(front) > 1 else ''}"
    if not short:
        return True, f"Converged to {points} {using}."
    reached = counts[Status.CONVERGED] + counts[Status.STALLED] + counts[Status.SAMPLED] > 0
    return bool(reached), (
        f"Finished with {points} {using}, but of {len(population)} descents {' and '.join(short)}"
        ": with kinks or noise, APG() with an n_eval budget may improve on them."
    )


class APGOutput(Output):
    """The verbose table. Unlike pymoo's usual one, it never fetches a reference front."""

    def __init__(self) -> None:
        super().__init__()
        widths = {
            "n_jac": 7,
            "stage": 8,
            "n_nds": 6,
            "cv_min": 11,
            "stationarity": 12,
            "gradient": 14,
        }
        self.own = {name: Column(name, width=width) for name, width in widths.items()}
        self.columns += self.own.values()

    def update(self, algorithm: Any) -> None:
        super().update(algorithm)
        feasible, CV, stationarity = algorithm.opt.get("feas", "cv", "stationarity")
        measured = stationarity[np.isfinite(stationarity)]
        row = {
            "n_jac": algorithm.n_jac,
            "stage": algorithm.stage,
            "n_nds": int(feasible.sum()),
            "cv_min": float(CV.min()) if len(CV) else None,
            "stationarity": float(np.median(measured)) if len(measured) else None,
            "gradient": algorithm.gradient_source,
        }
        for name, value in row.items():
            self.own[name].set(value)
