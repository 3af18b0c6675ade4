"""A few short lines of points that measure the values' noise and test any claimed gradient."""

from __future__ import annotations

from math import comb

import numpy as np

from pymoo_apg.descent.jacobians import Jacobians, along, chained, finite_rows, lengths
from pymoo_apg.descent.scales import penalty_levels
from pymoo_apg.descent.space import EPSILON, Array, Space
from pymoo_apg.gradients.differences import Precision
from pymoo_apg.gradients.faults import GROSS, SLOPPY, wrong_slope

# Between the points of each line, as a share of the box. Single precision resolves both sizes, and
# fine ripples pass for noise only at the wider.
SPACINGS = np.array([1e-4, 1e-5, 1e-4, 1e-5])
LINES = len(SPACINGS)  # a kink or a plateau may spoil one or two
FEWEST_LINES = 2  # on which a gradient must be off, since one line may have crossed a kink
LENGTH = 7  # points on a line
MIDDLE = LENGTH // 2  # the point of a line at which slopes are compared
ORDER = 5  # differences of this order leave nothing of a smooth function but its noise
# The row of each point in the batch, line after line. They are shuffled, because a model whose
# solver starts from its last answer would hide its noise if neighbours came in order.
BATCH_ROWS = np.random.default_rng(0).permutation(LINES * LENGTH)
MIDDLE_ROWS = BATCH_ROWS[MIDDLE::LENGTH]
DOUBT = 10.0  # the safety factor on the estimated error of a measured slope
# The relative error at which a gradient is refused, if it is not the problem's own:
CLOSE = 1e-3  # one that a wrapper passes on: a smaller change of units does no harm
EXACT = 1e-4  # a traced one, which is right to rounding or not at all


def usable_rows(Y: Array, space: Space) -> Array:
    """A mask of the rows with no NaN, no inf and, unless that leaves none, no penalty."""
    F = Y[:, : space.n_obj]
    finite = np.isfinite(Y).all(axis=1)
    real = finite & (penalty_levels(F) > F).all(axis=1)
    return np.where(real.any(), real, finite)


class Survey:
    """Lines in random directions through the best of the starts `X`, whose values are `Y`."""

    def __init__(self, space: Space, X: Array, Y: Array, rng: np.random.Generator) -> None:
        usable = usable_rows(Y, space)
        X, Y = X[usable], Y[usable]
        self.space, self.sample = space, Y
        ranks = Y[:, : space.n_obj].argsort(axis=0).argsort(axis=0).sum(axis=1)
        bases = X[np.resize(np.argsort(ranks, kind="stable")[:LINES], LINES)]
        steps = rng.uniform(0.2, 1.0, bases.shape) * rng.choice([-1, 1], bases.shape)
        steps *= SPACINGS[:, None] * space.unit * space.movable
        ends = bases + LENGTH * steps
        self.steps = np.where((ends < space.lower) | (ends > space.upper), -steps, steps)
        # The start itself is left out: a user's design often sits on a kink or a bound.
        offsets = np.arange(1, LENGTH + 1)[:, None]
        self.lines = space.clip(bases[:, None] + offsets * self.steps[:, None])
        self.Y = np.full((LINES, LENGTH, space.n_values), np.nan)

    @property
    def X(self) -> Array:
        """The batch to evaluate."""
        return self.lines.reshape(-1, self.space.n_var)[BATCH_ROWS.argsort()]

    @property
    def middles(self) -> Array:
        return self.lines[:, MIDDLE]

    def record(self, Y: Array) -> None:
        """Take the values of the batch `X`."""
        usable = usable_rows(np.vstack([Y, self.sample]), self.space)[: len(Y), None]
        self.Y = np.where(usable, Y, np.nan)[BATCH_ROWS].reshape(self.Y.shape)

    def precision(self) -> Precision:
        """How noisy each value is (after Moré and Wild, 2011)."""
        noise = np.zeros(self.space.n_values)
        travel, estimates = np.ptp(self.Y, axis=1), self.noise()
        for j, column in enumerate(self.sample.T):
            levels = np.unique(self.Y[travel[:, j] == 0, MIDDLE, j])
            if len(moving := np.sort(estimates[travel[:, j] > 0, j])):
                noise[j] = moving[(len(moving) - 1) // 2]
            elif j < self.space.n_obj and (len(levels) > 1 or (len(levels) and not travel.any())):
                # Every line is flat, and not just on one plateau of this objective, so it is
                # rounded. The least gap between the starts' values bounds the rounding.
                gaps = np.diff(np.unique(column))
                noise[j] = gaps.min() if len(gaps) else 0.0
        return Precision.of(self.sample, noise)

    def fault(self, J: Jacobians, given: Array) -> str | None:
        """What, if anything, is grossly wrong in the `given` rows of `J`, taken at the middles."""
        claimed, (measured, doubt) = self._claimed(J), self._slopes()
        # In a random direction the terms of a slope may cancel, but the errors of an inexact
        # adjoint do not. So a line must be off by more than they usually add up to, and so must
        # all lines together.
        usual = lengths(chained(J, self.steps))
        errors = np.abs(claimed - measured)
        off = self._compare(J, GROSS)[0] & (errors > SLOPPY * usual)
        sizes = np.maximum(np.abs(claimed), np.abs(measured))
        unit = np.where(
            (errors > doubt) | (GROSS * sizes > doubt), np.maximum(usual, sizes), np.inf
        )
        overall = np.nansum((errors / unit) ** 2, 0) > GROSS**2 * np.nansum((sizes / unit) ** 2, 0)
        if not (wrong := (off.sum(axis=0) >= FEWEST_LINES) & overall & given).any():
            return None
        along_lines = self.steps / SPACINGS[:, None], measured / SPACINGS[:, None]
        return wrong_slope(self.space, J, *along_lines, int(wrong.argmax()))

    def refutes(self, J: Jacobians) -> bool:
        """Whether any finite row of `J`, taken at the middles, is off by even a small factor."""
        return bool((self._compare(J, CLOSE)[0].sum(axis=0) >= FEWEST_LINES).any())

    def confirms(self, Y: Array, J: Array) -> bool:
        """Whether traced values and Jacobians at the middles are shown to be right."""
        differs, judged = self._compare(J, EXACT)
        with np.errstate(invalid="ignore"):
            changed = np.abs(Y - self.Y[:, MIDDLE]) > DOUBT * self.noise() + EXACT * np.abs(Y)
        # Zeros on a plateau look just like the zeros of a value that was not traced.
        unproven = ~judged.any(axis=0) & ~np.nan_to_num(J).any(axis=(0, 2))
        unproven &= np.ptp(self.sample, axis=0) > 0
        broken = np.isfinite(self.Y[:, MIDDLE]) & ~np.isfinite(J).all(axis=2)
        return not (differs.any() or changed.any() or unproven.any() or broken.all(axis=0).any())

    def noise(self) -> Array:
        """The noise of each value on each line; NaN where a line has a hole."""
        highest = np.diff(self.Y, ORDER, axis=1)
        noise = np.sqrt((highest**2).mean(axis=1) / comb(2 * ORDER, ORDER))
        return np.maximum(noise, EPSILON * np.abs(self.Y[:, MIDDLE]))

    def _slopes(self) -> tuple[Array, Array]:
        """The change of each value over one step at the middle, and a bound on its error."""
        near, far = ((self.Y[:, MIDDLE + k] - self.Y[:, MIDDLE - k]) / (2 * k) for k in (1, 2))
        return near, DOUBT * (np.abs(near - far) + self.noise())

    def _claimed(self, J: Jacobians) -> Array:
        """The change of each value over one step, according to `J`."""
        with np.errstate(all="ignore"):
            return np.where(finite_rows(J), along(J, self.steps), np.nan)

    def _compare(self, J: Jacobians, tolerance: float) -> tuple[Array, Array]:
        """For each line and value: whether `J` is off, and whether a gross error would show."""
        claimed, (measured, doubt) = self._claimed(J), self._slopes()
        size = np.maximum(np.abs(claimed), np.abs(measured))
        if tolerance > EXACT:  # a value too coarse to move at all does not refute a slope
            size[np.ptp(self.Y, axis=1) == 0] = 0.0
            doubt = np.where(size == 0, np.inf, doubt)
        return np.abs(claimed - measured) > tolerance * size + doubt, GROSS * size > doubt
