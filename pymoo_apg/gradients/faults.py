"""When a problem's gradient counts as wrong, and how to say what is wrong with it."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.jacobians import Jacobians, along
from pymoo_apg.descent.space import Array, Space

GROSS = 0.3  # the relative error of a slope at which the problem's own gradient is refused
SLOPPY = 0.12  # each entry of a real adjoint may be off by a tenth, and descents can bear that


def wrong_slope(space: Space, J: Jacobians, steps: Array, measured: Array, value: int) -> str:
    """The message for the wrong row `value` of `J`.

    `measured` has the slopes of all values along the `steps`, one for each design of `J`.
    """
    name, block = next((key, at) for key, at in space.columns.items() if value < at.stop)
    claimed, measured = along(J, steps)[:, value], measured[:, value]
    known = np.isfinite(claimed - measured)
    J, steps, claimed, measured = J[known], steps[known], claimed[known], measured[known]
    worst = np.abs(claimed - measured).argmax()
    return (
        f"The problem's d{name} is wrong in row {value - block.start}: along a test direction it "
        f"gives the slope {claimed[worst]:.4g} where differences of {name} give "
        f"{measured[worst]:.4g}. {_cause(J, steps, measured, name, block, value - block.start)}"
    )


def _cause(J: Jacobians, steps: Array, measured: Array, name: str, block: slice, row: int) -> str:
    """A sentence on the likely mistake."""
    if not isinstance(J, np.ndarray):
        return "Look for a missing term or factor, or an entry in the wrong place."
    part = J[:, block]
    count, rows, n_var = part.shape

    def mended_by(other: Array) -> bool:
        errors = along(other, steps)[:, row] - measured
        return bool(np.linalg.norm(errors) <= SLOPPY * np.linalg.norm(measured))

    if not part[:, row].any():
        return "That row is all zero: it may be unset, or traced through plain numpy."
    if mended_by(-part):
        return "It has the wrong sign."
    if mended_by(part.reshape(count, n_var, rows).transpose(0, 2, 1)):
        return f"It is transposed: d{name} must have the shape (points, {rows}, {n_var})."
    return (
        "Look for a missing term or factor, rows in another order, or a transposed array: "
        f"d{name} must have the shape (points, {rows}, {n_var})."
    )
