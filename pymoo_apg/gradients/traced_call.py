"""One call of a problem on autograd's arrays, and the signs that it cannot be trusted."""

from __future__ import annotations

import textwrap
import traceback
import weakref
from collections.abc import Callable
from typing import Any

import autograd.numpy as anp
import numpy as np
import pymoo.gradient
from autograd.tracer import getval

from pymoo_apg.bridge.patching import patched
from pymoo_apg.descent.space import Array
from pymoo_apg.gradients.exports import Exported, no_exports
from pymoo_apg.gradients.in_place import updates_in_place
from pymoo_apg.gradients.leftovers import is_kept, mark
from pymoo_apg.gradients.recording import jacobian, record
from pymoo_apg.gradients.trace_cost import TooSlow, TraceCost
from pymoo_apg.gradients.untraceable import SLOWER, Unexplained, Untraceable

LONGEST_QUOTE = 100  # characters of an error, which may print whole arrays


class TracedCall:
    """Traces one call, on one design or on many. It is sent to the workers of a parallel runner.

    Parameters
    ----------
    function : takes the designs, and returns the problem's ``out``.
    first : whether this is the trial of the trace. Any error then only means "untraceable".
    optional : whether differences may be used instead. If so, the trial is refused where probes
        would be faster. If not, the trace goes on when the model prints its numbers.
    n_values : the number of objectives and constraints.
    frugal : whether a trace that has run to its end is kept even if probes would be faster.
    """

    def __init__(
        self,
        function: Callable[[Array], dict[str, Any]],
        first: bool,
        optional: bool,
        n_values: int,
        frugal: bool = False,
    ) -> None:
        self.function, self.first, self.optional = function, first, optional
        self.n_values, self.frugal = n_values, frugal

    def __call__(self, X: Array) -> dict[str, Any] | Untraceable:
        """The outputs with their derivatives, or the reason why there are none."""
        completed: list[bool] = []  # not an attribute, since threads share this object
        if isinstance(result := self._attempt(X, completed), Untraceable) and completed:
            result.n_completed = len(np.atleast_2d(X))
        return result

    def _attempt(self, X: Array, completed: list[bool]) -> dict[str, Any] | Untraceable:
        try:
            with patched(pymoo.gradient, {"active_backend": lambda _: "autograd"}):
                out, marked = self._differentiate(X, completed)
        except TooSlow:
            return Untraceable(SLOWER)
        except Exported:
            return Untraceable("the problem turns its variables into text or plain numbers")
        except Untraceable as reason:
            return Untraceable(str(reason))  # without the frames, which hold the trace
        except (Exception, SystemExit) as error:
            if (refused := _is_refusal(error)) or self.first:
                kind = Untraceable if refused else Unexplained
                return kind(f"the problem raised {_in_brief(error)} when APG tried to trace it")
            raise
        if is_kept(marked, (out, self.function)):
            return Untraceable("the problem keeps the arrays that it is given, or puts them out")
        return out

    def _differentiate(
        self, X: Array, completed: list[bool]
    ) -> tuple[dict[str, Any], weakref.ref[Any]]:
        out: dict[str, Any] = {}
        marks = []
        cost = TraceCost(X, self.n_values) if self.first and self.optional else None

        def values(X: Any) -> Any:
            marks.append(mark(X))
            with updates_in_place(X) as overwritten:
                with no_exports(text_allowed=not self.optional), _without_warnings():
                    given = self.function(X).items()
                completed.append(True)
                if cost is not None and not (cost.pays or self.frugal):
                    raise TooSlow
                out.update((key, _as_array(value)) for key, value in given if value is not None)
                if overwritten and any(map(_has_nan, out.values())):
                    raise Untraceable("the problem may update an array through a view of it")
            for key in "FGH":
                if key in out and np.size(getval(out[key])):
                    out[key] = anp.reshape(out[key], (*X.shape[:-1], -1))
                else:
                    out[key] = np.empty((*X.shape[:-1], 0))
            # The last part ties the result to X even if nothing was traced.
            return anp.concatenate([*(out[key] for key in "FGH"), X[..., :0]], axis=-1)

        J = jacobian(record(values, X, cost), X.shape[-1])
        out = {key: getval(value) for key, value in out.items()}
        ends = np.cumsum([out[key].shape[-1] for key in "FG"])
        out.update(zip(("dF", "dG", "dH"), np.split(J, ends, axis=-2), strict=True))
        return out, marks[0]


def _without_warnings() -> np.errstate:
    """Silence NumPy's warnings, which in a trace name autograd's files and not the model's."""
    modes: dict[str, Any] = {kind: "ignore" for kind, mode in np.geterr().items() if mode == "warn"}
    return np.errstate(**modes)


def _in_brief(error: BaseException) -> str:
    text = textwrap.shorten(str(error), LONGEST_QUOTE, placeholder="...")
    return f"{type(error).__name__}({text!r})"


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
        if value.size and not any(map(np.ndim, map(getval, value.flat))):  # half the operations
            return anp.array_from_args((), {}, *value.flat).reshape(value.shape)
        value = value.tolist()
    return anp.array(value) if isinstance(value, list | tuple) else value


def _has_nan(value: Any) -> bool:
    value = getval(value)
    return isinstance(value, float | np.ndarray | np.floating) and bool(np.any(value != value))
