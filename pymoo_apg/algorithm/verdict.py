"""Whether a run succeeded, and the message that says how it ended."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.engine import Status
from pymoo_apg.descent.space import row_keys
from pymoo_apg.gradients.untraceable import SLOWER
from pymoo_apg.loop.run import Run
from pymoo_apg.search.growth import late_gain, outlook
from pymoo_apg.search.points import Points
from pymoo_apg.search.protocol import Report

SOURCES = {
    "problem": "the problem's own gradients",
    "problem+finite": "the problem's own gradients, with finite differences for the rest",
    "autograd": "gradients from autograd",
    "finite": "finite differences",
    "undecided": "no gradients yet",
}
SHORTFALLS = {
    Status.STALLED: "stalled",
    Status.NONFINITE: "met a value or gradient that is not finite",
    Status.STEP_LIMIT: "ran out of steps",
    Status.RUNNING: "had not finished",
}


def verdict(
    run: Run, seen: dict[str, str], spent: bool, n_paid: int, brief: bool
) -> tuple[bool, str]:
    """Whether the run succeeded, and the message that says how it ended.

    `seen` holds the findings, `spent` says whether the budget is used up, and `n_paid` is the
    number of evaluations. `brief` says that the budget was never meant to last until convergence,
    which a run that has only read its journal cannot show otherwise.
    """
    front, earlier = run.front(), run.earlier
    if earlier and earlier.success and earlier.holds(run.population() or front):
        return True, earlier.message
    success, message = _ending(run, front, seen, spent, n_paid, brief)
    rows = map(run.trials.find, row_keys(front.X))
    if count := sum(row.origin == "sampling" for row in rows if row):
        message += (
            f" The values of {count} of the points came with them in sampling, and hold to "
            "their digits; if the problem has changed since, give only their X."
        )
    return success, message


def _ending(
    run: Run, front: Points, seen: dict[str, str], spent: bool, n_paid: int, brief: bool
) -> tuple[bool, str]:
    report = run.search.report()
    using = _using(run, fitted=report is not None and report.fitted)
    # A budget small enough for a surrogate or a sketch is not expected to last until convergence.
    thrifty = report is not None and (report.fitted or report.sketched or brief)
    as_planned = spent and thrifty and not run.search.complete
    points = f"{len(front)} point{'s' if len(front) > 1 else ''}"
    pointer = f" See algorithm.findings: {', '.join(seen)}." if seen else ""
    if "thin_constraint" in seen:
        return False, f"The front is incomplete, {using}. {seen['thin_constraint']}"
    if failure := _failure(run, front, using, as_planned):
        return False, failure + pointer
    if report is None:
        population = run.population() or front
        if not (short := _shortfalls(population)):
            return True, f"Converged to {points} {using}.{pointer}"
        reached = np.isin(population.status, (Status.CONVERGED, Status.STALLED, Status.SAMPLED))
        return bool(reached.any()), (
            f"Finished with {points} {using}, but of {len(population)} descents {short}: with "
            f"kinks or noise, the default APG() may improve on them.{pointer}"
        )
    if report.exhausted:
        return True, f"Finished with {points}, when every design had been evaluated.{pointer}"
    if as_planned:
        Y, space = run.trials.values(), run.space
        gain = late_gain(np.where(space.feasible(Y)[:, None], Y[:, : space.n_obj], np.nan), n_paid)
        return True, (
            f"Finished with {points} {using}, when the budget was spent. They are the best that "
            f"were evaluated, and are not certified, so a longer run may find better ones. "
            f"{outlook(gain)}{pointer}"
        )
    if not (doubt := _doubt(report, front)):
        return True, f"Converged to {points} {using}.{pointer}"
    ended = "the front had stopped improving" if report.stalled else "its termination was met"
    if not report.stalled and not report.open_ended:
        ended = "descents could do no more"
    return True, f"Finished with {points} {using}, when {ended}. {doubt}{pointer}"


def _using(run: Run, fitted: bool) -> str:
    oracle = run.oracle
    unused = not oracle.n_jac and (fitted or oracle.source == "finite")
    if unused or not len(run.search.space.free):
        return "using a surrogate" if fitted else "using no gradients"
    slow = oracle.source == "finite" and oracle.untraced == SLOWER
    source = SOURCES[oracle.source] + (f" ({oracle.untraced})" if slow else "")
    return f"using a surrogate and {source}" if fitted else f"using {source}"


def _failure(run: Run, front: Points, using: str, as_planned: bool) -> str | None:
    """A message if the run found no front or only part of one; otherwise None."""
    space, search = run.space, run.search
    if not space.feasible(front.Y).any():
        remedy = "check that the constraints can all hold" if search.complete else "run longer"
        return (
            f"The run ended and no feasible point was found {using}: {remedy}, or give a feasible "
            "design in sampling (return_least_infeasible=True returns the nearest miss)."
        )
    if not (search.complete or as_planned):
        return (
            f"The run was stopped before it converged, {using}, so these are the best points so "
            "far: allow more evaluations or generations, or give no termination."
        )
    if run.plateau is not None and (run.plateau == front.Y).all():
        return (
            "Every start has the same values and nothing better was found: if they are a penalty, "
            "narrow the bounds or give a design that works in sampling."
        )
    if space.escaped(front.X):
        return f"An objective seems to fall without limit, {using}: bound the variables."
    return None


def _doubt(report: Report, front: Points) -> str | None:
    """Why gradients do not certify the `front`; None if they do."""
    diagnosis, space = report.diagnosis, report.space
    if not len(space.varying):
        return None
    if diagnosis.random or diagnosis.flat.any() or space.held.any():
        return "Slopes say too little about this model to certify them."
    if len(space.free) < len(space.varying):
        return "No gradient can certify the values of discrete variables."
    if short := _shortfalls(front):
        return f"Not all are certified: of their descents, {short}."
    # A point between certified neighbours gets weights from them; other samples have NaN.
    if unchecked := int(np.isnan(front.weights).any(axis=1).sum()):
        return f"No gradient was taken at {unchecked} of them."
    if sketched := int(((front.status == Status.SAMPLED) & np.isfinite(front.stationarity)).sum()):
        return f"No descent has certified {sketched} of them."
    if not report.ends_reached:
        return "The ends of the front were still moving."
    return (
        "Slopes were seen to mislead, so a better front may lie near." if diagnosis.rough else None
    )


def _shortfalls(points: Points) -> str:
    counts = np.bincount(points.status, minlength=len(Status.NAMES))
    return " and ".join(
        f"{counts[status]} {what}" for status, what in SHORTFALLS.items() if counts[status]
    )
