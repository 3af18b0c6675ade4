"""How far numbers may have been rounded, as their digits show."""

from __future__ import annotations

from decimal import Decimal

import numpy as np

from pymoo_apg.descent.space import REAL, TRANSIT_ROUNDING, Array, Space, row_keys, rows_by_key

SAME_VALUE = 1e-9  # of a number's size: far more than another width of batch does to rounding
FEW_DIGITS = 2  # a number such as 0.5 or 12 may well be exact, so its column must say
ROWS_LOOKED_AT = 50  # for the digits of a column
# A rule such as a fixed sum passes the rounding of all variables on to each,
ROUNDINGS_MOVED = 10
LARGEST_MOVE = 1e-3  # but beyond this share of the box it is another design.
LARGEST_ROUNDING = 0.03  # of the box: one decimal in a box of 2 is still the same design
ALL_DIGITS, MOST_ROWS = 13, 0.9  # a table is exact if that share of its rows show so many digits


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


def partners(X: Array, others: Array, space: Space, rounded: bool) -> list[int | None]:
    """For each design of `X`, its row among the `others`, if it has one. No row serves twice.

    If they may be `rounded`, two designs also match where one is the other with fewer digits.
    """
    rows, free = rows_by_key(others), np.ones(len(others), dtype=bool)
    found = [rows[key].pop(0) if rows.get(key) else None for key in row_keys(X)]
    free[[row for row in found if row is not None]] = False
    for i in [i for i, row in enumerate(found) if row is None]:
        distance = np.abs(others - X[i]) / space.unit
        close = np.flatnonzero(free & (distance <= LARGEST_ROUNDING).all(axis=1))
        for row in close[distance[close].max(axis=1, initial=0.0).argsort()].tolist():
            slack = TRANSIT_ROUNDING * (np.abs(X[i]) + space.unit)
            if rounded:
                slack = slack + np.maximum(
                    _coarseness(X[i], space), _coarseness(others[row], space)
                )
            if (np.abs(others[row] - X[i]) <= slack).all():
                found[i], free[row] = row, False
                break
    return found


def has_all_digits(table: Array) -> bool:
    """Whether its numbers are as a program computed them, and not typed or rounded."""
    rows = table[:: max(len(table) // ROWS_LOOKED_AT, 1)].tolist()
    long = [max(_digits(number)[0] for number in row) >= ALL_DIGITS for row in rows]
    return bool(long) and bool(np.mean(long) >= MOST_ROWS)


def _coarseness(x: Array, space: Space) -> Array:
    """Half a unit of the last digit of each real variable. A 0 has the finest of the others."""
    units = np.array([_digits(number)[1] for number in x.tolist()])
    return np.where(space.kind == REAL, np.where(x == 0, units.min(), units), 0.0)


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
