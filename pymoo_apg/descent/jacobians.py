"""The Jacobians of many points: one dense array where that is small, else only the nonzeros.

The functions here take either form, so that the rest of the method need not know which it has.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

DENSE_LIMIT = 100  # variables; beyond it, factorising B costs more than the steps that it saves
SMALL_JACOBIAN = 2**14  # numbers: a hundred of these, with their copies, take about 100 MiB


def kept_sparse(n_var: int, n_constr: int) -> bool:
    """Whether a problem of this size has `SparseJacobians`."""
    return n_constr > 0 and (n_var > DENSE_LIMIT or n_var * n_constr > SMALL_JACOBIAN)


class Pattern:
    """The places in a matrix that may be nonzero. `places` index the flattened matrix, in order."""

    def __init__(self, shape: tuple[int, int], places: Array) -> None:
        self.shape, self.places = shape, places
        self.row, self.column = np.divmod(places, shape[1])

    def __len__(self) -> int:
        return len(self.places)

    def __or__(self, other: Pattern) -> Pattern:
        """The union. It is this very object if `other` adds nothing, so its solver is reused."""
        if other is self or np.array_equal(self.places, other.places):
            return self
        places = np.union1d(self.places, other.places)
        return self if len(places) == len(self) else Pattern(self.shape, places)


@dataclass(frozen=True)
class SparseJacobians:
    """Stands for an array (points, n_obj + n_constr, n_var). All points share one pattern."""

    objectives: Array  # (points, n_obj, n_var)
    pattern: Pattern  # of the constraints' rows
    entries: Array  # (points, len(pattern))
    unknown: Array  # (points, n_constr): the rows of which nothing is known

    @classmethod
    def of(cls, J: Array, n_obj: int) -> SparseJacobians:
        rows = J[:, n_obj:]
        unknown = np.asarray(~np.isfinite(rows).any(axis=2))
        used = (rows != 0) & ~unknown[:, :, None]
        pattern = Pattern((rows.shape[1], rows.shape[2]), np.flatnonzero(used.any(axis=0)))
        entries = np.where(unknown[:, pattern.row], 0.0, rows[:, pattern.row, pattern.column])
        return cls(J[:, :n_obj].copy(), pattern, entries, unknown)

    @classmethod
    def blank(cls, count: int, n_obj: int, n_constr: int, n_var: int) -> SparseJacobians:
        """Jacobians of which nothing is known."""
        nowhere = Pattern((n_constr, n_var), np.empty(0, dtype=int))
        objectives = np.full((count, n_obj, n_var), np.nan)
        return cls(objectives, nowhere, np.empty((count, 0)), np.ones((count, n_constr), bool))

    def __len__(self) -> int:
        return len(self.entries)

    def __getitem__(self, points: Any) -> SparseJacobians:
        parts = self.objectives[points], self.pattern, self.entries[points], self.unknown[points]
        return SparseJacobians(*parts)

    def copy(self) -> SparseJacobians:
        return self[np.arange(len(self))]

    def on(self, pattern: Pattern) -> SparseJacobians:
        """The same Jacobians on a pattern that holds their own."""
        if len(pattern) == len(self.pattern):
            return replace(self, pattern=pattern)
        entries = np.zeros((len(self), len(pattern)))
        entries[:, np.searchsorted(pattern.places, self.pattern.places)] = self.entries
        return replace(self, pattern=pattern, entries=entries)

    def row_sums(self, entries: Array) -> Array:
        """The sum over each constraint's row of `entries`, which lie on the pattern."""
        return _sums(self.pattern.row, entries, self.pattern.shape[0])


Jacobians = Array | SparseJacobians


def _sums(groups: Array, entries: Array, size: int) -> Array:
    sums = np.empty((len(entries), size))
    for total, one in zip(sums, entries, strict=True):
        total[:] = np.bincount(groups, one, size)
    return sums


def dense(J: Jacobians) -> Array:
    if not isinstance(J, SparseJacobians):
        return J
    rows = np.zeros((len(J), *J.pattern.shape))
    rows[:, J.pattern.row, J.pattern.column] = J.entries
    rows[J.unknown] = np.nan
    return np.concatenate([J.objectives, rows], axis=1)


def chained(J: Jacobians, factors: Array) -> Jacobians:
    """The chain rule: each column times its factor. `factors` is (n_var,) or (points, n_var)."""
    if not isinstance(J, SparseJacobians):
        return J * factors[..., None, :]
    entries = J.entries * factors[..., J.pattern.column]
    return replace(J, objectives=J.objectives * factors[..., None, :], entries=entries)


def dense_columns(J: Jacobians, variables: Array) -> Array:
    """Only the columns of these `variables`, which are in order."""
    if not isinstance(J, SparseJacobians):
        return J[:, :, variables]
    (n_constr, _), kept = J.pattern.shape, np.isin(J.pattern.column, variables)
    column = np.searchsorted(variables, J.pattern.column[kept])
    pattern = Pattern((n_constr, len(variables)), J.pattern.row[kept] * len(variables) + column)
    return dense(
        SparseJacobians(J.objectives[:, :, variables], pattern, J.entries[:, kept], J.unknown)
    )


def joined(parts: Sequence[Any]) -> Jacobians:
    """The Jacobians of all `parts`, which have the same form."""
    if len(parts) == 1:
        return parts[0]
    if not isinstance(parts[0], SparseJacobians):
        return np.concatenate(parts)
    pattern = parts[-1].pattern
    for part in parts:
        pattern |= part.pattern
    return SparseJacobians(
        np.concatenate([part.objectives for part in parts]),
        pattern,
        np.concatenate([part.on(pattern).entries for part in parts]),
        np.concatenate([part.unknown for part in parts]),
    )


def mixed(J: Jacobians, shares: Array) -> Jacobians:
    """One Jacobian: the sum of those of all the points, each times its share."""
    if not isinstance(J, SparseJacobians):
        return np.tensordot(shares, J, 1)[None]
    objectives, unknown = np.tensordot(shares, J.objectives, 1), np.asarray(J.unknown.any(axis=0))
    return SparseJacobians(objectives[None], J.pattern, (shares @ J.entries)[None], unknown[None])


def finite_rows(J: Jacobians) -> Array:
    """A mask of the rows whose entries are all finite, (points, n_values)."""
    if not isinstance(J, SparseJacobians):
        return np.asarray(np.isfinite(J).all(axis=2))
    whole = ~J.unknown
    point, entry = np.nonzero(~np.isfinite(J.entries))
    whole[point, J.pattern.row[entry]] = False
    return np.hstack([np.isfinite(J.objectives).all(axis=2), whole])


def forget(J: Jacobians, values: Array) -> None:
    """Mark the rows in the mask `values` as unknown."""
    if not isinstance(J, SparseJacobians):
        J[:, values] = np.nan
        return
    first, rest = np.split(values, [J.objectives.shape[1]])
    J.objectives[:, first], J.unknown[:, rest] = np.nan, True
    J.entries[:, rest[J.pattern.row]] = 0.0


def forget_points(J: Jacobians, points: Array) -> None:
    """Mark all that is known at these `points` as unknown."""
    if not isinstance(J, SparseJacobians):
        J[points] = np.nan
        return
    J.objectives[points], J.entries[points], J.unknown[points] = np.nan, 0.0, True


def pin(J: Jacobians, variables: Array) -> None:
    """Set the columns in the mask `variables` to zero."""
    if not isinstance(J, SparseJacobians):
        J[:, :, variables] = 0.0
        return
    J.objectives[:, :, variables] = J.entries[:, variables[J.pattern.column]] = 0.0


def filled(J: Any, points: Array, other: Any) -> Jacobians:
    """`J`, with the unknown entries of its `points` taken from `other`. It may change `J`."""
    if not isinstance(J, SparseJacobians):
        J[points] = np.where(np.isfinite(J[points]), J[points], other)
        return J
    pattern = other.pattern | J.pattern
    J, other = J.on(pattern), other.on(pattern)
    filled(J.objectives, points, other.objectives)
    known = np.isfinite(J.entries[points]) & ~J.unknown[points][:, pattern.row]
    lacking = other.unknown[:, pattern.row]
    J.entries[points] = np.where(known | lacking, J.entries[points], other.entries)
    J.unknown[points] &= other.unknown
    return J


def along(J: Jacobians, S: Array) -> Array:
    """Each Jacobian times its row of `S`, (points, n_values)."""
    if not isinstance(J, SparseJacobians):
        return np.einsum("pkn,pn->pk", J, S)
    rows = J.row_sums(J.entries * S[:, J.pattern.column])
    rows[J.unknown] = np.nan
    return np.hstack([along(J.objectives, S), rows])


def weighted(J: Jacobians, weights: Array) -> Array:
    """The sum of each Jacobian's rows with its row of `weights`, (points, n_var)."""
    if not isinstance(J, SparseJacobians):
        return np.einsum("pk,pkn->pn", weights, J)
    n_obj, pattern = J.objectives.shape[1], J.pattern
    terms = J.entries * weights[:, n_obj:][:, pattern.row]
    total = _sums(pattern.column, terms, pattern.shape[1])
    return total + weighted(J.objectives, weights[:, :n_obj])


def split(J: Jacobians, n_obj: int) -> tuple[Array, Jacobians]:
    """The rows of the objectives, and those of the constraints."""
    if not isinstance(J, SparseJacobians):
        return J[:, :n_obj], J[:, n_obj:]
    return J.objectives, replace(J, objectives=J.objectives[:, :0])


def row_norms(normals: Jacobians) -> Array:
    """The length of each of the constraints' rows."""
    if not isinstance(normals, SparseJacobians):
        return np.sqrt(np.einsum("pkn,pkn->pk", normals, normals))
    return np.sqrt(normals.row_sums(normals.entries**2))


def lengths(J: Jacobians) -> Array:
    """The length of each row, (points, n_values)."""
    if not isinstance(J, SparseJacobians):
        return row_norms(J)
    return np.hstack([row_norms(J.objectives), row_norms(J)])


def divided(normals: Jacobians, norms: Array) -> Jacobians:
    """Each of the constraints' rows over its entry of `norms`."""
    if not isinstance(normals, SparseJacobians):
        return normals / norms[:, :, None]
    return replace(normals, entries=normals.entries / norms[:, normals.pattern.row])
