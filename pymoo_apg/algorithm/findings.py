"""The diagnosis in words: what the evaluations have shown, and what the user can do about it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pymoo_apg.bridge.bounds import variable_label
from pymoo_apg.bridge.margins import Margins
from pymoo_apg.descent.space import Array, Space
from pymoo_apg.search.diagnosis import OFTEN
from pymoo_apg.search.protocol import Report

Errors = Mapping[str, tuple[int, str]]  # by kind: their count, and the first text

MOST_NAMED = 4  # the most variables or values that one sentence names
MIMICKED = ("noise", "steps", "local_optima", "kinks")  # findings that a random repair also causes


def findings(report: Report | None) -> dict[str, str]:
    """For each code that applies, the evidence and a remedy that the run has not used already."""
    if report is None:
        return {}
    seen, space, found = report.diagnosis, report.space, {}
    n_obj, budgeted = space.n_obj, report.open_ended
    longer = "compare a few seeds" if budgeted else "give an n_eval budget to search for longer"
    is_objective = np.arange(space.n_values) < n_obj
    stepped = seen.stepped.any() or (seen.flat & is_objective).any()

    if seen.random:
        luck = "the front may hold lucky draws"
        if report.confirmed:
            luck = "the front was evaluated again to keep lucky draws out"
        found["noise"] = (
            f"The same design gave different values, so {luck}; "
            "fix the model's random seed, or average several runs inside it."
        )
    elif seen.jittery.any() and not stepped:
        found["noise"] = (
            f"{_values(seen.jittery, space)} jitter by up to {seen.noise.max():.0e} of their "
            "spread between close designs; tighten the tolerances of the model's solvers."
        )
    if stepped:
        what = f"moves of {_variables(seen.stepped)}" if seen.stepped.any() else "moves"
        found["steps"] = (
            f"Values stay constant over small {what}, as with rounding, trees or a cache; declare "
            "whole numbers as integers, and remove rounding or use a smooth model where you can."
        )
    # A beaten descent suggests local optima only if descents seldom stall and move all variables.
    comparable = len(space.free) == len(space.varying) and not (seen.rough or stepped)
    comparable &= seen.most_stalls <= OFTEN and not (seen.kinks or seen.jittery.any())
    beaten = seen.n_trapped + seen.n_overtaken
    if beaten and (comparable or seen.ridged):
        found["local_optima"] = (
            f"Descents ended in different basins, and {beaten} were clearly "
            f"beaten, so a better one may remain; {longer}."
        )
    elif seen.ripples and seen.ridged and not (stepped or seen.random):
        found["local_optima"] = (
            f"The objectives rise and fall many times along lines through the box; {longer}."
        )
    if seen.kinks and not (seen.random or stepped):
        found["kinks"] = (
            f"Up to {seen.most_stalls:.0%} of the descents stalled, where slopes jump as with max "
            "or abs; state each side of the ridge as a constraint on a new variable, or smooth it. "
            "For an L1 term, write each w as u - v with u, v >= 0, and |w| as u + v: see "
            '"Absolute values" in docs/suitability.md.'
        )
    if (flat := seen.flat & ~is_objective).any():
        found["flat_constraint"] = (
            f"{_values(flat, space)} had no slope where broken, so descents cannot follow the "
            "edge; return the amount by which a limit is passed, not only whether it is."
        )
    if seen.thin:
        found["thin_constraint"] = (
            "No design met the inequalities with room to spare, so G seems to hold an equality; "
            "give that as H, without abs or a square."
        )
    if n_failed := seen.n_surely_failed:
        remedy = "give the limit of the region that works as a constraint in G"
        if seen.flaky:
            remedy = "some worked on a second try, so retry inside the model"
        elif space.n_ieq:
            remedy = "return values a little past the constraints, and narrow the bounds"
        found["failures"] = (
            f"{n_failed:,} of {seen.n_points:,} designs gave NaN, inf or a penalty; {remedy}."
        )
    if seen.wide.any():
        found["wide_bounds"] = (
            f"The front takes less than a thousandth of the range of {_variables(seen.wide)}, so "
            "the search kept near it; give bounds of its size, or none."
        )
    return found


def under_random_repair(found: dict[str, str]) -> dict[str, str]:
    """The findings for a run whose repair has turned one design into two different ones."""
    return {code: text for code, text in found.items() if code not in MIMICKED} | {
        "random_repair": (
            "The repair turned the same design into different ones, so close designs do not give "
            "close values; repair to the nearest valid design, or state the rule as G or H."
        )
    }


def with_errors(found: dict[str, str], errors: Errors, code: str = "failures") -> dict[str, str]:
    """The findings, with the count and the first text of each kind of error that was caught."""
    if not errors:
        return found
    named = _listed([f"{count:,} like {text!r}" for count, text in errors.values()])
    return found | {code: f"{found.get(code, 'Some designs failed.')} Errors: {named}."}


def lost_gradients(found: dict[str, str], count: int, errors: Errors) -> dict[str, str]:
    """The findings, if `count` designs raised one of the `errors` only when asked for gradients."""
    if not count:
        return with_errors(found, errors)
    lost = (
        f"{count:,} designs raised an error when asked for derivatives, and were evaluated again "
        "for their values; catch it in the model, and give NaN for the derivatives."
    )
    return with_errors(
        found | {"adjoint": lost}, errors, "failures" if "failures" in found else "adjoint"
    )


def bound_errors(margins: Margins, names: list[str] | None) -> dict[str, str]:
    """The finding for a model that raised an exception on a bound; empty if it did not."""
    if not margins.error:
        return {}
    places = [
        f"{variable_label(j, names)} = {margins.bounds[side, j]:.12g}"
        for j, side in np.argwhere(margins.widths.T).tolist()
    ]
    return {
        "bound_errors": (
            f"The model raised {margins.error} on a bound but not beside it, so designs were kept "
            f"just inside {_listed(places)}; move the bounds to where the model is defined."
        )
    }


def _listed(names: list[str]) -> str:
    more = len(names) - MOST_NAMED
    return ", ".join(names[:MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def _variables(mask: Array) -> str:
    return _listed([f"x[{index}]" for index in np.flatnonzero(mask)])


def _values(mask: Array, space: Space) -> str:
    blocks = space.columns.items()
    return _listed([f"{key}[{row}]" for key, at in blocks for row in np.flatnonzero(mask[at])])
