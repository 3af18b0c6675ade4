"""Jacobians by autograd, for problems written with `pymoo.gradient.toolbox` or plain arithmetic.

pymoo's own wrappers leave the backend switched after an exception, and fail under threads.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import autograd.numpy as anp
import numpy as np
import pymoo.gradient
from autograd import make_vjp
from autograd.tracer import getval
from pymoo.core.problem import Problem

from pymoo_apg.descent.space import Array

# Each value costs a backward pass. With more values than this and than variables, probes are faster.
MOST_VALUES = 100

_lock = threading.Lock()
_backends: list[str] = []  # the backend that each trace under way found active


class Untraceable(Exception):
    """The problem's code does not accept autograd's arrays."""


def may_trace(problem: Problem) -> bool:
    """Whether tracing would run the same code as a plain evaluation does."""
    kind = type(problem)
    wrapped = kind.evaluate is not Problem.evaluate or "evaluate" in vars(problem)
    wrapped |= problem.elementwise and kind.do is not Problem.do
    return not wrapped and not hasattr(problem, "vars")


class TracedProblem(Problem):
    """A view of `problem` that also gives dF, dG and dH.

    It raises `Untraceable` if the problem fails in the way that code does on autograd's arrays,
    or, on the `first` attempt, in any way. A real fault shows again in the plain evaluation.
    """

    def __init__(self, problem: Problem, first: bool) -> None:
        super().__init__(
            n_var=problem.n_var,
            n_obj=problem.n_obj,
            n_ieq_constr=problem.n_ieq_constr,
            n_eq_constr=problem.n_eq_constr,
            requires_kwargs=problem.requires_kwargs,
            replace_nan_values_by=problem.replace_nan_values_by,
            callback=problem.callback,
        )
        self.problem, self.first = problem, first

    def do(
        self, X: Array, return_values_of: list[str], *args: Any, **kwargs: Any
    ) -> dict[str, Any]:
        problem, before = self.problem, dict(vars(self.problem))
        if problem.elementwise:
            call = _TracedCall(problem.elementwise_func(problem, args, kwargs), self.first)
            results = list(problem.elementwise_runner(call, X))
        else:
            call = _TracedCall(lambda X: problem.do(X, list("FGH"), *args, **kwargs), self.first)
            results = [call(X)]
        if reasons := [result for result in results if isinstance(result, str)]:
            vars(problem).clear()  # a broken trace may have left its arrays on the problem
            vars(problem).update(before)
            raise Untraceable(reasons[0])
        out = results[0]
        if problem.elementwise:
            out = {key: np.array([result[key] for result in results]) for key in out}
        return self._format_dict(out, len(X), return_values_of)


class _TracedCall:
    """Traces one call, on one design or on many. It is sent to the workers of a parallel runner."""

    def __init__(self, function: Callable[[Array], dict[str, Any]], first: bool) -> None:
        self.function, self.first = function, first

    def __call__(self, X: Array) -> dict[str, Any] | str:
        """The outputs with their derivatives, or the reason why there are none."""
        try:
            with _autograd_backend():
                return self._differentiate(X)
        except Exception as error:
            refusals = (TypeError, AttributeError, NotImplementedError)
            if self.first or isinstance(error, refusals) or isinstance(error.__cause__, refusals):
                return f"{type(error).__name__}: {error}"
            raise

    def _differentiate(self, X: Array) -> dict[str, Any]:
        out: dict[str, Any] = {}

        def values(X: Array) -> Array:
            out.update((key, _as_array(v)) for key, v in self.function(X).items() if v is not None)
            for key in "FGH":
                if key in out and np.size(getval(out[key])):
                    out[key] = anp.reshape(out[key], (*X.shape[:-1], -1))
                else:
                    out[key] = np.empty((*X.shape[:-1], 0))
            # The last part ties the result to X even if nothing was traced: autograd warns else.
            return anp.concatenate([*(out[key] for key in "FGH"), X[..., :0]], axis=-1)

        pull, Y = make_vjp(values)(X)
        # The designs are independent, so one pass gives the gradient of a value at all of them.
        with np.errstate(all="ignore"):
            J = np.stack([pull(seed * np.ones_like(Y)) for seed in np.eye(Y.shape[-1])], axis=-2)
        out = {key: getval(value) for key, value in out.items()}
        ends = np.cumsum([out[key].shape[-1] for key in "FG"])
        return out | dict(zip(("dF", "dG", "dH"), np.split(J, ends, axis=-2), strict=True))


def _as_array(value: Any) -> Any:
    """Lists and object arrays of traced numbers become one traced array."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    return anp.array(value) if isinstance(value, list | tuple) else value


@contextmanager
def _autograd_backend() -> Iterator[None]:
    """Switch pymoo's global backend until the last of the threads that trace is done."""
    with _lock:
        _backends.append(pymoo.gradient.active_backend)
        pymoo.gradient.activate("autograd")
    try:
        yield
    finally:
        with _lock:
            pymoo.gradient.activate(_backends.pop())
