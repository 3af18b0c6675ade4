"""Jacobians by autograd, for problems written with `pymoo.gradient.toolbox` or plain arithmetic.

pymoo's own wrappers leave the backend switched after an exception, and fail under threads.
"""

from __future__ import annotations

import sys
import warnings
from functools import cache
from typing import Any

import numpy as np
from pymoo.core.problem import Problem

from pymoo_apg.bridge.variables import variable_names
from pymoo_apg.descent.space import Array
from pymoo_apg.gradients.untraceable import Unexplained, Untraceable

__all__ = ["MOST_VALUES", "TracedProblem", "Untraceable", "may_trace", "written_for_autograd"]

# Each value costs a backward pass. With more than this, and than variables, probes are faster.
MOST_VALUES = 100
TOOLBOXES = ("pymoo.gradient.toolbox", "autograd.numpy")


def may_trace(problem: Problem) -> bool:
    """Whether tracing would run the same code as a plain evaluation does."""
    bypassed = ("evaluate", "do", "_evaluate_elementwise") if problem.elementwise else ("evaluate",)
    return variable_names(problem) is None and all(
        getattr(getattr(problem, name), "__func__", None) is getattr(Problem, name)
        for name in bypassed
    )


def written_for_autograd(problem: Problem) -> bool:
    """Whether the module of its `_evaluate` has imported pymoo's toolbox or autograd's NumPy."""
    names = getattr(problem._evaluate, "__globals__", {}).values()
    return any(one is sys.modules.get(box, names) for box in TOOLBOXES for one in names)


class TracedProblem(Problem):
    """A view of `problem` that also gives dF, dG and dH.

    It raises `Untraceable` if the problem keeps autograd's arrays, or fails in the way that code
    does on them, or, on the `first` attempt, fails in any way. A real fault shows again in the
    plain evaluation. If tracing is `optional`, the first attempt also raises if probes are faster.
    In a `frugal` run evaluations matter more than time, so only a very long trace is too slow.
    """

    def __init__(
        self, problem: Problem, first: bool, optional: bool = False, frugal: bool = False
    ) -> None:
        super().__init__(
            n_var=problem.n_var,
            n_obj=problem.n_obj,
            n_ieq_constr=problem.n_ieq_constr,
            n_eq_constr=problem.n_eq_constr,
            requires_kwargs=problem.requires_kwargs,
            replace_nan_values_by=problem.replace_nan_values_by,
            callback=problem.callback,
        )
        self.problem, self.first, self.optional, self.frugal = problem, first, optional, frugal
        self.xl, self.xu, self.data = problem.xl, problem.xu, problem.data

    def __getattr__(self, name: str) -> Any:
        """An evaluator of the user's may read anything from its problem."""
        if "problem" not in vars(self):
            raise AttributeError(name)
        return getattr(self.problem, name)

    def do(
        self, X: Array, return_values_of: list[str], *args: Any, **kwargs: Any
    ) -> dict[str, Any]:
        if self.first:
            _autograd_behaves.cache_clear()
        if not _autograd_behaves():
            raise Untraceable("APG cannot trace with the installed version of autograd")
        from pymoo_apg.gradients.rollback import clear_of_traces, remember
        from pymoo_apg.gradients.traced_call import TracedCall

        problem, restore = self.problem, remember(self.problem)
        terms = self.first, self.optional, self.n_obj + self.n_constr, self.frugal
        if problem.elementwise:
            call = TracedCall(problem.elementwise_func(problem, args, kwargs), *terms)
            results = list(problem.elementwise_runner(call, X))
        else:
            call = TracedCall(lambda X: problem.do(X, list("FGH"), *args, **kwargs), *terms)
            results = [call(X)]
        if reasons := [result for result in results if isinstance(result, Untraceable)]:
            # Calls that ran to their end were paid for, so the problem's own logs keep them too.
            if all(reason.n_completed for reason in reasons):
                reasons[0].n_completed = len(X)
                clear_of_traces(problem)
            else:
                reasons[0].n_completed = 0
                restore()
            if isinstance(reasons[0], Unexplained):
                warnings.warn(
                    f"APG uses finite differences, because {reasons[0]}. Pass gradient='finite' to "
                    "skip that attempt.",
                    stacklevel=1,
                )
            raise reasons[0]
        out = results[0]
        if problem.elementwise:
            out = {key: np.array([result[key] for result in results]) for key in out}
        return self._format_dict(out, len(X), return_values_of)


@cache
def _autograd_behaves() -> bool:
    """The modules that use autograd's private parts are imported here, as even that may fail."""
    try:
        from pymoo_apg.gradients import recording, rollback, traced_call  # noqa: F401

        return recording.self_test()
    except Exception:
        return False
