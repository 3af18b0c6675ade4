"""The derivatives that a problem gives, read from its individuals."""

from __future__ import annotations

from typing import Any

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from scipy.sparse import issparse

from pymoo_apg.bridge.exchange import restore_nan
from pymoo_apg.descent.jacobians import Jacobians, Pattern, SparseJacobians, joined, kept_sparse
from pymoo_apg.descent.space import Array, Space


def read_jacobians(population: Population, space: Space, stand_in: float | None) -> Jacobians:
    """The derivatives ``[dF; dG; dH]``, not finite where the problem gave none."""
    members = population.tolist()
    if kept_sparse(space.n_var, space.n_values - space.n_obj):
        return _read_nonzeros(members, space, stand_in)
    J = np.full((len(members), space.n_values, space.n_var), np.nan)
    for i, member in enumerate(members):
        for name, derivative in derivatives_of(member, space).items():
            J[i, space.columns[name[1]]] = (
                derivative.toarray() if issparse(derivative) else derivative
            )
    return restore_nan(J, stand_in)


def numbers_sent(member: Individual) -> int:
    """The number of entries in this point's derivatives, whether or not they were asked for."""
    return sum(getattr(derivative, "size", 0) for derivative in (member.dF, member.dG, member.dH))


def has_derivatives(member: Individual) -> bool:
    """Whether the problem set any derivative, if only to NaN. pymoo fills the others with inf."""
    given = (one for one in (member.dF, member.dG, member.dH) if one is not None)
    return any(issparse(one) or (np.asarray(one, dtype=float) != np.inf).any() for one in given)


def derivatives_of(member: Individual, space: Space) -> dict[str, Any]:
    """The member's dF, dG and dH by name, as dense or sparse matrices; absent ones are left out."""
    found = {}
    for key, block in space.columns.items():
        shape, name = (block.stop - block.start, space.n_var), "d" + key
        if not shape[0] or (derivative := getattr(member, name)) is None:
            continue
        if isinstance(derivative, np.ndarray) or not issparse(derivative):
            if not (derivative := np.asarray(derivative)).size:
                continue
            if derivative.size == shape[0] * shape[1]:
                derivative = derivative.reshape(shape)
        if derivative.shape != shape:
            raise ValueError(
                f"Each point's {name} must have the shape {shape}, a row for each value and a "
                f"column for each variable, but it has the shape {derivative.shape}."
            )
        found[name] = derivative
    return found


def _read_nonzeros(members: list[Individual], space: Space, stand_in: float | None) -> Jacobians:
    n_obj, n_var, count = space.n_obj, space.n_var, len(members)
    J = SparseJacobians.blank(count, n_obj, space.n_values - n_obj, n_var)
    places, entries = [[J.pattern.places] for _ in members], [[np.empty(0)] for _ in members]
    given = [(i, *one) for i in range(count) for one in derivatives_of(members[i], space).items()]
    for i, name, derivative in given:
        if (block := space.columns[name[1]]).start < n_obj:
            J.objectives[i] = derivative.toarray() if issparse(derivative) else derivative
            continue
        dense = isinstance(derivative, np.ndarray)
        if dense and np.isinf(derivative[0, 0]) and np.isinf(derivative).all():
            continue  # pymoo fills a derivative that the problem leaves out with inf
        where, values = nonzeros(derivative)
        values, first = restore_nan(values, stand_in), block.start - n_obj
        row = where // n_var
        unknown = np.bincount(row[np.isnan(values)], minlength=derivative.shape[0]) == n_var
        J.unknown[i, first : block.stop - n_obj] = unknown
        places[i].append(where[~unknown[row]] + first * n_var)
        entries[i].append(values[~unknown[row]])
    restore_nan(J.objectives, stand_in)
    parts, pattern = [], J.pattern
    for i in range(count):
        if not np.array_equal(own := np.concatenate(places[i]), pattern.places):
            pattern = Pattern(pattern.shape, own)
        one = slice(i, i + 1)
        parts.append(
            SparseJacobians(
                J.objectives[one], pattern, np.concatenate(entries[i])[None], J.unknown[one]
            )
        )
    return joined(parts)


def nonzeros(matrix: Any) -> tuple[Array, Array]:
    """The sorted flat indices of a matrix's nonzero entries, and a copy of those entries."""
    if not issparse(matrix):
        places = np.flatnonzero(matrix != 0)
        return places, matrix.ravel()[places].astype(float)
    matrix = matrix.tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    n_rows, n_var = matrix.shape
    starts = np.repeat(np.arange(n_rows) * n_var, np.diff(matrix.indptr))
    return starts + matrix.indices, matrix.data.astype(float)
