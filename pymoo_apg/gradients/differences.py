"""One-sided finite differences that stay in the box and suit the noise of the values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymoo_apg.descent.scales import typical_spread
from pymoo_apg.descent.space import EPSILON, Array, Space

WIDEST_STEP = 1e-2  # of the box: a longer chord says little about the slope
ONLY_ROUNDING = 1e-13  # of a value's variation: less noise is the rounding of double precision
# The least factor on the step where the numbers are small. A value may be small only through
# cancellation, and then its noise is not.
LEAST_SHRINK = 1e-3
CLIFF = 10.0  # times a value's whole range: a probe that rises so far has met a penalty


@dataclass(frozen=True)
class Precision:
    """For each of the problem's values: its noise, a typical value, and how much it varies.

    Over the starts, `extent` is the whole range, and `spread` that of the low values alone, which
    outliers do not inflate.
    """

    noise: Array
    typical: Array
    spread: Array
    extent: Array

    @classmethod
    def of(cls, Y: Array, noise: Array) -> Precision:
        spread = typical_spread(Y)
        return cls(noise, np.median(Y, axis=0), spread, np.maximum(np.ptp(Y, axis=0), spread))

    def steps(self, space: Space, X: Array, Y: Array, order: int = 1) -> Array:
        """For each point and variable, the step that balances noise against the formula's error."""
        variation = np.maximum(self.spread, np.abs(Y - self.typical))
        relative = (self.noise / variation).max(axis=1, keepdims=True)
        size = np.abs(X) / space.unit
        # Rounding shrinks with the numbers, so the step may too. That matters in a box far wider
        # than the front.
        shrink = np.maximum(size, np.sqrt((np.abs(Y) / variation).max(axis=1, keepdims=True)))
        shrink = np.where(relative < ONLY_ROUNDING, shrink.clip(LEAST_SHRINK, 1.0), 1.0)
        relative = np.maximum(relative, EPSILON * np.maximum(size, 1.0))
        steps = np.minimum(shrink * relative ** (1 / (order + 1)), WIDEST_STEP) * space.unit
        return np.maximum(steps, space.grain)


class Probes:
    """The designs whose differences fill the missing entries of `J`, in place.

    Probe k is the design ``X[point[k]]`` with its ``variable[k]`` set to ``to[k]``. They are built
    a slice at a time: together they can be far larger than `J`.
    """

    def __init__(self, X: Array, Y: Array, J: Array, point: Array, variable: Array, to: Array):
        self.X, self.Y, self.J = X, Y, J
        self.point, self.variable, self.to = point, variable, to

    @classmethod
    def forward(
        cls, space: Space, precision: Precision, X: Array, Y: Array, J: Array, wanted: Array
    ) -> Probes:
        """Probes where the mask `wanted`, of shape (points, n_var), is set."""
        point, variable = np.nonzero(wanted)
        steps = precision.steps(space, X, Y)
        to = space.clip(np.where(X + steps <= space.upper, X + steps, X - steps))
        return cls(X, Y, J, point, variable, to[point, variable])

    def backward(self, space: Space, precision: Precision) -> Probes:
        """Probes on the other side, for those that found no value or a penalty.

        Where the box ends on that side the variable cannot move at all, and its slope is 0.
        """
        slopes = self.J[self.point, :, self.variable]
        steps = self.to - self.X[self.point, self.variable]
        cliff = CLIFF * (precision.extent + np.abs(self.Y[self.point]))
        holes = ~np.isfinite(slopes) | (slopes * steps[:, None] > cliff)
        failed = holes.any(axis=1)
        point, variable = self.point[failed], self.variable[failed]
        to = self.X[point, variable] - steps[failed]
        inside = (to >= space.lower[variable]) & (to <= space.upper[variable])
        blank = np.where(inside, np.nan, 0.0)[:, None]
        self.J[point, :, variable] = np.where(holes[failed], blank, slopes[failed])
        return Probes(self.X, self.Y, self.J, point[inside], variable[inside], to[inside])

    def __len__(self) -> int:
        return len(self.point)

    def __getitem__(self, part: slice) -> Array:
        designs = self.X[self.point[part]]
        designs[np.arange(len(designs)), self.variable[part]] = self.to[part]
        return designs

    def record(self, part: slice, Y: Array) -> None:
        """Take the values `Y` of the probes in `part`. Known entries of `J` are kept."""
        point, variable = self.point[part], self.variable[part]
        with np.errstate(all="ignore"):
            slopes = (Y - self.Y[point]) / (self.to[part] - self.X[point, variable])[:, None]
        known = self.J[point, :, variable]
        self.J[point, :, variable] = np.where(np.isfinite(known), known, slopes)
