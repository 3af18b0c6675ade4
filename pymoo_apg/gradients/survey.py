"""A few short lines of points that measure the values' noise and test any claimed gradient."""

from __future__ import annotations

from math import comb

import numpy as np

from pymoo_apg.descent.space import EPSILON, Array, Space
from pymoo_apg.front.geometry import typical_spread
from pymoo_apg.gradients.differences import Precision

LINES = 4  # a kink or a plateau may spoil one or two
LENGTH = 7  # points on a line: the fifth differences of a smooth function then show only noise
MIDDLE = LENGTH // 2
SPACING = 1e-4  # of the box: single precision still resolves it
ORDER = 5
DOUBT = 10.0  # times the estimated error of a measured slope
GROSS = 0.3  # a relative error that no approximate gradient should have
EXACT = 1e-4  # a traced gradient is right to rounding, or not at all


class Survey:
    """Lines in random directions through the best of the starts `X`, whose values are `Y`."""

    def __init__(self, space: Space, X: Array, Y: Array, rng: np.random.Generator) -> None:
        self.space, self.sample = space, Y
        ranks = Y[:, : space.n_obj].argsort(axis=0).argsort(axis=0).sum(axis=1)
        bases = X[np.resize(np.argsort(ranks, kind="stable")[:LINES], LINES)]
        steps = rng.uniform(0.2, 1.0, bases.shape) * rng.choice([-SPACING, SPACING], bases.shape)
        steps *= space.unit * (space.upper > space.lower)
        ends = bases + LENGTH * steps
        self.steps = np.where((ends < space.lower) | (ends > space.upper), -steps, steps)
        # The start itself is left out: a user's design often sits on a kink or a bound.
        along = np.arange(1, LENGTH + 1)[:, None]
        self.lines = space.clip(bases[:, None] + along * self.steps[:, None])
        self.Y = np.full((LINES, LENGTH, space.n_values), np.nan)

    @property
    def X(self) -> Array:
        return self.lines.reshape(-1, self.space.n_var)

    @property
    def middles(self) -> Array:
        return self.lines[:, MIDDLE]

    def record(self, Y: Array) -> None:
        self.Y = np.where(np.isfinite(Y), Y, np.nan).reshape(self.Y.shape)

    def precision(self) -> Precision:
        """How noisy each value is (after Moré and Wild, 2011)."""
        noise = np.sort(np.nan_to_num(self._noise()), axis=0)[(LINES - 1) // 2]
        spread = typical_spread(self.sample)
        still = (np.nan_to_num(np.ptp(self.Y, axis=1)) == 0).all(axis=0)
        if still[: self.space.n_obj].all():  # steps or coarse rounding: only a long probe tells
            noise = spread * (np.ptp(self.sample, axis=0) > 0)
        return Precision(noise, np.median(self.sample, axis=0), spread)

    def fault(self, J: Array, given: Array) -> str | None:
        """What is grossly wrong with the `given` rows of the Jacobians at the middles, if anything."""
        wrong = self._wrong_rows(J) & given
        if not wrong.any():
            return None
        column = int(wrong.argmax())
        name, block = next((k, s) for k, s in self.space.columns.items() if column < s.stop)
        claimed, (measured, _) = self._claimed(J)[:, column], self._slopes()
        line = np.nanargmax(np.abs(claimed - measured[:, column]))
        return (
            f"The problem's d{name} is wrong in row {column - block.start}: along a test direction "
            f"it gives the slope {claimed[line] / SPACING:.4g} where differences of {name} give "
            f"{measured[line, column] / SPACING:.4g}. {self._cause(J, name, block, column)} "
            "See check_gradients(problem) for each entry; pass gradient='finite' to do without "
            "it, or gradient='problem' to use it unchecked."
        )

    def confirms(self, Y: Array, J: Array) -> bool:
        """Whether traced values and Jacobians at the middles are shown to be right."""
        differs, judged = self._compare(J, EXACT)
        with np.errstate(invalid="ignore"):
            changed = np.abs(Y - self.Y[:, MIDDLE]) > DOUBT * self._noise() + EXACT * np.abs(Y)
        # Zeros on a plateau look just like the zeros of a value that was not traced.
        unproven = ~judged.any(axis=0) & ~np.nan_to_num(J).any(axis=(0, 2))
        unproven &= np.ptp(self.sample, axis=0) > 0
        broken = np.isfinite(self.Y[:, MIDDLE]) & ~np.isfinite(J).all(axis=2)
        return not (differs.any() or changed.any() or unproven.any() or broken.all(axis=0).any())

    def _noise(self) -> Array:
        highest = np.diff(self.Y, ORDER, axis=1)
        noise = np.sqrt((highest**2).mean(axis=1) / comb(2 * ORDER, ORDER))
        return np.maximum(noise, EPSILON * np.abs(self.Y[:, MIDDLE]))

    def _slopes(self) -> tuple[Array, Array]:
        """The change of each value over one step at the middle, and a bound on its error."""
        near, far = ((self.Y[:, MIDDLE + k] - self.Y[:, MIDDLE - k]) / (2 * k) for k in (1, 2))
        return near, DOUBT * (np.abs(near - far) + self._noise())

    def _claimed(self, J: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.einsum("lkn,ln->lk", np.where(np.isfinite(J), J, np.nan), self.steps)

    def _compare(self, J: Array, tolerance: float) -> tuple[Array, Array]:
        """For each line and value: whether `J` is off, and whether the line could have shown it."""
        claimed, (measured, doubt) = self._claimed(J), self._slopes()
        size = np.maximum(np.abs(claimed), np.abs(measured))
        if tolerance == GROSS:  # a value too coarse to move at all does not refute a slope
            size[np.ptp(self.Y, axis=1) == 0] = 0.0
            doubt = np.where(size == 0, np.inf, doubt)
        return np.abs(claimed - measured) > tolerance * size + doubt, GROSS * size > doubt

    def _wrong_rows(self, J: Array) -> Array:
        differs, judged = self._compare(J, GROSS)
        count = differs.sum(axis=0)
        return (count >= 2) & (2 * count >= judged.sum(axis=0))

    def _cause(self, J: Array, name: str, block: slice, column: int) -> str:
        def mends(part: Array) -> bool:
            other = J.copy()
            other[:, block] = part
            return not self._compare(other, GROSS)[0][:, column].any()

        part = J[:, block]
        lines, rows, n_var = part.shape
        if not part[:, column - block.start].any():
            return "That row is all zero: it may be unset, or traced through plain numpy."
        if mends(-part):
            return "It has the wrong sign."
        if mends(part.reshape(lines, n_var, rows).transpose(0, 2, 1)):
            return f"It is transposed: d{name} must have the shape (points, {rows}, {n_var})."
        return (
            "Look for a missing term or factor, rows in another order, or a transposed array: "
            f"d{name} must have the shape (points, {rows}, {n_var})."
        )
