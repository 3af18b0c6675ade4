"""Whether a run succeeded, and the message that says how it ended."""

from __future__ import annotations

import numpy as np

from pymoo_apg.algorithm.run import Run
from pymoo_apg.descent.engine import Status

RUNAWAY = 1e6  # ranges of the starts; a design this far out is following an objective to -inf
SOURCES = {
    "problem": "the problem's own gradients",
    "problem+finite": "the problem's own gradients, with finite differences for the rest",
    "autograd": "gradients from autograd",
    "finite": "finite differences",
    "undecided": "no gradients yet",
}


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


def findings(run: Run) -> dict[str, str]:
    """What the evaluations have shown about the model, each with a remedy."""
    return {}
