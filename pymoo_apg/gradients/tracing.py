"""Jacobians by autograd, for problems written with `pymoo.gradient.toolbox` or plain arithmetic.

pymoo's own wrappers leave the backend switched after an exception, and fail under threads.
"""

from __future__ import annotations

import threading
import traceback
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import autograd.numpy as anp
import numpy as np
import pymoo.gradient
from autograd import make_vjp
from autograd.tracer import getval
from pymoo.core.problem import Problem

from pymoo_apg.bridge.exchange import variable_names
from pymoo_apg.descent.space import Array
from pymoo_apg.gradients.in_place import updates_in_place
from pymoo_apg.gradients.leftovers import is_kept, mark
from pymoo_apg.gradients.rollback import remember

# Each value costs a backward pass. With more than this, and than variables, probes are faster.
MOST_VALUES = 100

_lock = threading.Lock()
_backends: list[str] = []  # the backend that each trace under way found active


class Untraceable(Exception):
    """The problem's code does not accept autograd's arrays."""


class _Unexplained(Untraceable):
    """The first trace failed where a plain call had not, but with no sign that it was the cause."""


def may_trace(problem: Problem) -> bool:
    """Whether tracing would run the same code as a plain evaluation does."""
    bypassed = ("evaluate", "do", "_evaluate_elementwise") if problem.elementwise else ("evaluate",)
    return variable_names(problem) is None and all(
        getattr(getattr(problem, name), "__func__", None) is getattr(Problem, name)
        for name in bypassed
    )


class TracedProblem(Problem):
    """A view of `problem` that also gives dF, dG and dH.

    It raises `Untraceable` if the problem keeps autograd's arrays, or fails in the way that code
    does on them, or, on the `first` attempt, fails in any way. A real fault shows again in the
    plain evaluation.
    """

    def __init__(self, problem: Problem, first: bool, optional: bool = False) -> None:
        super().__init__(
            n_var=problem.n_var,
            n_obj=problem.n_obj,
            n_ieq_constr=problem.n_ieq_constr,
            n_eq_constr=problem.n_eq_constr,
            requires_kwargs=problem.requires_kwargs,
            replace_nan_values_by=problem.replace_nan_values_by,
            callback=problem.callback,
        )
        self.problem, self.first, self.optional = problem, first, optional
        self.xl, self.xu, self.data = problem.xl, problem.xu, problem.data

    def __getattr__(self, name: str) -> Any:
        """An evaluator of the user's may read anything from its problem."""
        if "problem" not in vars(self):
            raise AttributeError(name)
        return getattr(self.problem, name)

    def do(
        self, X: Array, return_values_of: list[str], *args: Any, **kwargs: Any
    ) -> dict[str, Any]:
        problem, restore = self.problem, remember(self.problem)
        if problem.elementwise:
            call = _TracedCall(problem.elementwise_func(problem, args, kwargs), self.first)
            results = list(problem.elementwise_runner(call, X))
        else:
            call = _TracedCall(lambda X: problem.do(X, list("FGH"), *args, **kwargs), self.first)
            results = [call(X)]
        if reasons := [result for result in results if isinstance(result, Untraceable)]:
            restore()
            if isinstance(reasons[0], _Unexplained):
                warnings.warn(
                    f"The problem raised {reasons[0]} when APG tried it with autograd's arrays, so "
                    "APG uses finite differences. Pass gradient='finite' to skip that attempt.",
                    stacklevel=1,
                )
            raise reasons[0]
        out = results[0]
        if problem.elementwise:
            out = {key: np.array([result[key] for result in results]) for key in out}
        return self._format_dict(out, len(X), return_values_of)


class _TracedCall:
    """Traces one call, on one design or on many. It is sent to the workers of a parallel runner."""

    def __init__(self, function: Callable[[Array], dict[str, Any]], first: bool) -> None:
        self.function, self.first = function, first

    def __call__(self, X: Array) -> dict[str, Any] | Untraceable:
        """The outputs with their derivatives, or the reason why there are none."""
        try:
            with _autograd_backend():
                out, marked = self._differentiate(X)
        except Untraceable as reason:
            return Untraceable(str(reason))  # without the frames, which hold the trace
        except Exception as error:
            if (refused := _is_refusal(error)) or self.first:
                kind = Untraceable if refused else _Unexplained
                return kind(f"{type(error).__name__}({str(error)!r})")
            raise
        if any(map(_shows_the_trace, out.values())):
            return Untraceable("an output holds traced numbers as text or inside an object")
        kept = is_kept(marked, (out, self.function))
        return Untraceable("the problem keeps what it is given") if kept else out

    def _differentiate(self, X: Array) -> tuple[dict[str, Any], weakref.ref[Any]]:
        out: dict[str, Any] = {}
        marks = []

        def values(X: Any) -> Array:
            # Autograd numbers nested traces with one counter for all threads. A trace that the
            # model starts gets at least 1, but may get this one's number.
            X._trace = 0
            marks.append(mark(X))
            with updates_in_place(X) as overwritten:
                given = self.function(X).items()
                out.update((key, _as_array(value)) for key, value in given if value is not None)
                if overwritten and any(map(_has_nan, out.values())):
                    raise Untraceable("the problem may update an array through a view of it")
            for key in "FGH":
                if key in out and np.size(getval(out[key])):
                    out[key] = anp.reshape(out[key], (*X.shape[:-1], -1))
                else:
                    out[key] = np.empty((*X.shape[:-1], 0))
            # The last part ties the result to X even if nothing was traced: autograd warns else.
            return anp.concatenate([*(out[key] for key in "FGH"), X[..., :0]], axis=-1)

        pull, Y = make_vjp(values)(X.copy())  # a worker's X may be read-only
        # The designs are independent, so one pass gives the gradient of a value at all of them.
        with np.errstate(all="ignore"):
            J = np.stack([pull(seed * np.ones_like(Y)) for seed in np.eye(Y.shape[-1])], axis=-2)
        out = {key: getval(value) for key, value in out.items()}
        ends = np.cumsum([out[key].shape[-1] for key in "FG"])
        out.update(zip(("dF", "dG", "dH"), np.split(J, ends, axis=-2), strict=True))
        return out, marks[0]


def _is_refusal(error: BaseException | None) -> bool:
    """Whether `error`, or its cause, is what code does when it meets autograd's arrays."""
    if error is None:
        return False
    frames = traceback.walk_tb(error.__traceback__)
    innermost = [frame.f_globals.get("__name__", "") for frame, _ in frames][-1:]
    return (
        isinstance(error, TypeError | AttributeError | NotImplementedError | AssertionError)
        or "ArrayBox" in str(error)
        or any(name.startswith("autograd.") for name in innermost)
        or _is_refusal(error.__cause__)
    )


def _as_array(value: Any) -> Any:
    """Lists and object arrays of traced numbers become one traced array."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    return anp.array(value) if isinstance(value, list | tuple) else value


def _has_nan(value: Any) -> bool:
    value = getval(value)
    return isinstance(value, float | np.ndarray | np.floating) and bool(np.any(value != value))


def _shows_the_trace(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "OU" and "ArrayBox" in str(value.tolist())
    return "ArrayBox" in str(value)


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
