"""The problem's variables and values (`Space`), and the requests and answers that evaluate it."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymoo_apg.descent.jacobians import Jacobians

Array = NDArray[Any]

TRANSIT_ROUNDING = 1e-12  # relative change of a design in a file or a message; far below a probe
EPSILON = float(np.finfo(float).eps)
EQUALITY_TOLERANCE = 1e-4  # pymoo's default
# Snap to a bound within this many units: a square root would magnify a step's rounding error.
SNAP = 1e-12
RUNAWAY = 1e6  # units: a variable without bounds that gets this far out is diverging
REAL, INTEGER, CHOICE = range(3)  # the kinds of variable


def dot(A: Array, B: Array) -> Array:
    """The product of each row of `A` with the same row of `B`."""
    return np.einsum("pn,pn->p", A, B)


def row_keys(table: Array) -> list[bytes]:
    """Each row as a key for a set or a dict. Two designs are the same if their keys are."""
    rows = np.ascontiguousarray(table + 0.0, dtype=float)  # adding 0.0 turns -0.0 into 0.0
    return rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel().tolist()


def rows_by_key(table: Array) -> dict[bytes, list[int]]:
    """For each of the `row_keys`, the indices of the rows that have it, in order."""
    found: dict[bytes, list[int]] = {}
    for row, key in enumerate(row_keys(table)):
        found.setdefault(key, []).append(row)
    return found


def first_rows(table: Array) -> Array:
    """The index of each row that does not repeat an earlier one."""
    return np.sort(np.unique(table, axis=0, return_index=True)[1])


def without_repeats(X: Array) -> Array:
    return X[first_rows(X)]


@dataclass(frozen=True)
class Space:
    """The box, and the layout of a row of values ``Y = [F | G | H]``.

    `unit` is each variable's natural length: the width of its box where it has one.
    A variable of the `kind` INTEGER takes whole numbers; a CHOICE is the index of an option, and
    its order means nothing. Descents leave those alone, and any other that is `held`.
    `grain` is the shortest change of each variable that shows a slope.
    A value of G or |H| up to its `tolerance` is feasible.
    """

    lower: Array
    upper: Array
    unit: Array
    n_obj: int
    n_ieq: int = 0
    n_eq: int = 0
    kind: Array = field(default_factory=lambda: np.array(REAL))
    held: Array = field(default_factory=lambda: np.array(False))
    grain: Array = field(default_factory=lambda: np.array(0.0))
    ieq_tolerance: float = 0.0
    eq_tolerance: float = EQUALITY_TOLERANCE

    @property
    def n_var(self) -> int:
        return len(self.lower)

    @property
    def n_values(self) -> int:
        return self.n_obj + self.n_ieq + self.n_eq

    @cached_property
    def varying(self) -> Array:
        """The indices of the variables that have more than one value."""
        return np.flatnonzero(self.upper > self.lower)

    @cached_property
    def discrete(self) -> Array:
        """The indices of the varying variables that are not real."""
        return np.flatnonzero((self.upper > self.lower) & (self.kind != REAL))

    @cached_property
    def movable(self) -> Array:
        """A mask of the variables that descents move."""
        return (self.upper > self.lower) & (self.kind == REAL) & ~self.held

    @cached_property
    def free(self) -> Array:
        """The indices of the variables that descents move."""
        return np.flatnonzero(self.movable)

    @cached_property
    def columns(self) -> dict[str, slice]:
        """Where F, G and H stand in a row of values."""
        split = self.n_obj + self.n_ieq
        return {
            "F": slice(0, self.n_obj),
            "G": slice(self.n_obj, split),
            "H": slice(split, self.n_values),
        }

    def clip(self, X: Array) -> Array:
        return np.minimum(np.maximum(X, self.lower), self.upper)

    def snap(self, X: Array) -> Array:
        """The nearest valid designs. What is within rounding of a bound is put on it."""
        if self.kind.any():
            X = np.where(self.kind == REAL, X, np.rint(X) + 0.0)  # adding 0.0 turns -0.0 into 0.0
        near = SNAP * self.unit
        X = np.where(X - self.lower <= near, self.lower, X)
        return np.where(self.upper - X <= near, self.upper, X)

    def window(self, X: Array) -> tuple[Array, Array]:
        """The bounds of the part of the box within one `unit` of each design: usually all of it."""
        return np.maximum(self.lower, X - self.unit), np.minimum(self.upper, X + self.unit)

    def draw(self, X: Array, rng: np.random.Generator) -> Array:
        """For each row of `X`, a valid design drawn uniformly from its `window`."""
        (low, high), margin = self.window(X), 0.5 * (self.kind != REAL)
        return self.snap(rng.uniform(low - margin, high + margin))

    def draw_central(self, X: Array, rng: np.random.Generator) -> Array:
        """As `draw`, but from the middle half of the window, and only for the movable variables.

        With many variables a random design is far from everything. Such a one is nearer to the
        front, wherever that lies.
        """
        low, high = self.window(X)
        central = rng.uniform((3 * low + high) / 4, (low + 3 * high) / 4)
        return self.snap(np.where(self.movable, central, X))

    def escaped(self, X: Array) -> bool:
        """Whether a design is so far out that it must be following an objective to -inf."""
        unbounded = np.isinf(self.upper - self.lower)
        return bool((np.abs(X) > RUNAWAY * np.maximum(self.unit, 1.0))[:, unbounded].any())

    def excess(self, Y: Array, equality_tolerance: Array | None = None) -> Array:
        """How far each constraint is broken, (points, n_ieq + n_eq)."""
        G, H = Y[:, self.columns["G"]], Y[:, self.columns["H"]]
        allowed = self.eq_tolerance if equality_tolerance is None else equality_tolerance
        return np.maximum(np.hstack([G - self.ieq_tolerance, np.abs(H) - allowed]), 0.0)

    def feasible(self, Y: Array, equality_tolerance: Array | None = None) -> Array:
        """Whether each row is finite and passes pymoo's test of the constraints."""
        finite = np.all(np.isfinite(Y), axis=1)
        if self.n_values == self.n_obj:
            return finite
        return finite & ~self.excess(Y, equality_tolerance).any(axis=1)


class Request(NamedTuple):
    """Points to evaluate.

    Without `Y` it asks for values, and with `slopes` also for any derivatives that come free.
    With `Y` it asks for the whole Jacobian at any price; `J` is the part already known.
    `afresh` marks a deliberate repeat: the designs are evaluated even if they are known.
    """

    X: Array
    slopes: bool = False
    Y: Array | None = None
    J: Jacobians | None = None
    afresh: bool = False


class Answer(NamedTuple):
    """Values (points, n_values) and Jacobians (points, n_values, n_var); NaN where unknown."""

    Y: Array
    J: Jacobians | None = None
