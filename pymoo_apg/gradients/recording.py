"""Records a function's operations with autograd, and pulls Jacobians back through them.

This module, `in_place`, `exports` and `leftovers` rest on private parts of autograd. `self_test`
shows whether those still behave as they are assumed to.
"""

from __future__ import annotations

import traceback
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import autograd
import autograd.numpy as anp
import numpy as np
from autograd.core import add_outgrads
from autograd.extend import VJPNode
from autograd.numpy.numpy_boxes import ArrayBox
from autograd.tracer import new_box, notrace_primitives, trace, trace_stack
from autograd.util import toposort

from pymoo_apg.descent.space import Array
from pymoo_apg.gradients.in_place import updates_in_place
from pymoo_apg.gradients.leftovers import mark, reaches
from pymoo_apg.gradients.trace_cost import TraceCost

# The level of our trace. Autograd counts nested traces from 0, with a counter that all threads
# share and that an exception leaves too high. A fixed level below 0 avoids that counter, and
# encloses any trace that the model starts itself.
OUTERMOST = -0.5

_cost: ContextVar[TraceCost | None] = ContextVar("cost", default=None)


class _CountedNode(VJPNode):
    """A node that counts its operation. Autograd passes the root's class on to every later node."""

    __slots__ = ()

    def __init__(self, value: Any, function: Any, operands: Any, *rest: Any) -> None:
        super().__init__(value, function, operands, *rest)
        if (cost := _cost.get()) is not None:
            # Indexing reads only what it returns.
            cost.count(value, () if function is ArrayBox.__getitem__ else operands)


notrace_primitives[_CountedNode] = notrace_primitives[VJPNode]  # comparisons and the like


def record(function: Callable[[Any], Any], X: Array, cost: TraceCost | None) -> Any:
    """Call `function` on a traced copy of `X`, and count its operations in `cost`."""
    root = (VJPNode if cost is None else _CountedNode).new_root()
    token, depth = _cost.set(cost), trace_stack.top
    try:
        return function(new_box(X.copy(), OUTERMOST, root))  # a worker's X may be read-only
    except BaseException as error:
        frames = [frame.f_code for frame, _ in traceback.walk_tb(error.__traceback__)]
        if broken_off := frames.count(trace.__code__):  # the model's own traces, left open
            trace_stack.top = max(trace_stack.top - broken_off, min(depth, trace_stack.top))
        raise
    finally:
        _cost.reset(token)


def jacobian(Y: Any, n_var: int) -> Array:
    """The Jacobian of the recorded values `Y`: one design's, or with a row for each design."""
    ones, nodes = np.ones(Y.shape), list(toposort(Y._node))
    # The designs are independent, so one pass gives the gradient of a value at all of them.
    with np.errstate(all="ignore"):
        gradients = [_pull_back(seed * ones, nodes) for seed in np.eye(Y.shape[-1])]
    zero = np.zeros((*Y.shape[:-1], n_var))
    return np.stack([zero if one is None else one for one in gradients], axis=-2)


def _pull_back(seed: Array, nodes: list[VJPNode]) -> Array | None:
    """Autograd's backward pass, from the first of the `nodes` to the last. None if it ends in 0.

    It leaves out the operations that the seeded value does not depend on. That saves most of the
    time, and keeps an infinite slope of one value from making NaN of the others' gradients.
    """
    totals = {nodes[0]: (seed, False)}
    for node in nodes[:-1]:
        if node not in totals:
            continue
        gradient = totals.pop(node)[0]
        if isinstance(gradient, np.ndarray | float) and not np.count_nonzero(gradient):
            continue
        for parent, part in zip(node.parents, node.vjp(gradient), strict=True):
            totals[parent] = add_outgrads(totals.get(parent), part)
    return totals[nodes[-1]][0] if totals else None


def self_test() -> bool:
    """Whether a function that needs each of the private parts gets its known Jacobian."""
    x, seen = np.array([2.0, 3.0]), []

    def function(x: Any) -> Any:
        marked = mark(x)
        with updates_in_place(x):
            alias = square = x * 1.0
            view = square[:1]
            square *= x
            seen.extend([np.isnan(view._value).all(), reaches([alias], marked())])
        same = autograd.grad(lambda y: anp.sum(y * x))(np.ones(2))
        return alias * same * (x > 0)

    cost = TraceCost(x, len(x))
    J = jacobian(record(function, x, cost), len(x))
    return all(seen) and cost.n_operations > 0 and np.array_equal(J, np.diag(3 * x**2))
