"""Problems that wrap another, and pass on derivatives that no longer match."""

from __future__ import annotations

from pymoo.constraints.as_obj import ConstraintsAsObjective
from pymoo.constraints.as_penalty import ConstraintsAsPenalty
from pymoo.core.problem import Problem


def has_stale_derivatives(problem: Problem) -> bool:
    """These wrappers change F, but pass on the dF of the problem inside."""
    return isinstance(problem, ConstraintsAsPenalty | ConstraintsAsObjective)
