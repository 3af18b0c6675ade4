"""All that the verdict and the findings are told about a search."""

from __future__ import annotations

from dataclasses import dataclass

from pymoo_apg.descent.space import Space
from pymoo_apg.search.diagnosis import Diagnosis


@dataclass(frozen=True)
class Report:
    """What the search has learnt about the model, and how far it has come."""

    space: Space  # as the experiments have left it
    diagnosis: Diagnosis
    open_ended: bool  # the user's termination, not convergence, is to end the run
    exhausted: bool  # every design has been evaluated
    stalled: bool  # the latest evaluations have gained next to nothing
    ends_reached: bool  # the ends of the front had stopped moving when the points were placed
    confirmed: bool  # the values of the front are means of repeats
    fitted: bool  # a surrogate has chosen designs
