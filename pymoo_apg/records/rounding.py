"""How far numbers may have been rounded, as their digits show."""

from __future__ import annotations

from decimal import Decimal

import numpy as np

from pymoo_apg.descent.space import REAL, Array, Space

SAME_VALUE = 1e-9  # of a number's size: far more than another width of batch does to rounding
FEW_DIGITS = 2  # a number such as 0.5 or 12 may well be exact, so its column must say
ROWS_LOOKED_AT = 50  # for the digits of a column
# A rule such as a fixed sum passes the rounding of all variables on to each,
ROUNDINGS_MOVED = 10
LARGEST_MOVE = 1e-3  # but beyond this share of the box it is another design.


def half_units(table: Array, row: int) -> Array:
    """For each number in a row of the `table`, half a unit of its last digit."""
    columns = _finest(table)
    units = np.zeros(table.shape[1])
    for j, number in enumerate(table[row].tolist()):
        digits, unit = _digits(number)
        units[j] = unit if digits > FEW_DIGITS else min(unit, columns[j])
        with np.errstate(over="ignore"):
            if float(single := np.float32(number)) == number:
                units[j] = max(units[j], abs(float(np.spacing(single))))
    return np.where(np.isfinite(units), units, 0.0)


def last_units(numbers: Array) -> Array:
    """A unit of the last digit of each number. A spreadsheet may cut digits off, or round them."""
    return np.array([2 * _digits(number)[1] if number else 1.0 for number in numbers.tolist()])


def near(X: Array, moved: Array, space: Space) -> Array:
    """A mask of the designs that have been `moved` by no more than their rounding explains."""
    distance = np.abs(moved - X) / space.unit
    if not distance.any():
        return np.ones(len(X), dtype=bool)
    rounding = np.where(space.kind == REAL, ROUNDINGS_MOVED * _finest(X) / space.unit, 0.0)
    return np.asarray((distance <= rounding.clip(SAME_VALUE, LARGEST_MOVE)).all(axis=1))


def _finest(table: Array) -> Array:
    """For each column, half a unit of the last digit that it shows; inf if it has only zeros."""
    some = table[:: max(len(table) // ROWS_LOOKED_AT, 1)]
    return np.array([min(_digits(number)[1] for number in column) for column in some.T.tolist()])


def _digits(number: float) -> tuple[int, float]:
    """Its significant digits, and half a unit of the last."""
    _, digits, exponent = Decimal(repr(number)).normalize().as_tuple()
    if not number or not isinstance(exponent, int):
        return 0, np.inf
    # The zeros of 100 are more likely to be exact than those of 1.23e7.
    return len(digits), 0.5 * 10.0 ** (exponent if len(digits) > FEW_DIGITS else min(exponent, 0))
