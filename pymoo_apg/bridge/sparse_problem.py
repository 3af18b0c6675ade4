"""A pymoo problem whose derivatives may be SciPy sparse matrices."""

from __future__ import annotations

from typing import Any

import numpy as np
from pymoo.core.problem import Problem
from scipy.sparse import issparse

__all__ = ["SparseProblem"]

DERIVATIVES = ("dF", "dG", "dH")


class SparseProblem(Problem):
    """A `Problem` that may set ``out["dG"]``, ``out["dH"]`` and ``out["dF"]`` to sparse matrices.

    Give a list with one matrix for each point, with a row for each value and a column for each
    variable, or a single matrix if it is the same for all points. With ``elementwise=True``, give
    the one point's matrix. Any of SciPy's formats will do, and dense arrays work as in pymoo.

    Examples
    --------
    >>> from scipy import sparse
    >>> class Rising(SparseProblem):
    ...     def _evaluate(self, X, out, *args, **kwargs):
    ...         out["F"], out["G"] = X[:, :1], X[:, :-1] - X[:, 1:]
    ...         out["dG"] = sparse.eye(3, 4) - sparse.eye(3, 4, 1)
    >>> problem = Rising(n_var=4, n_ieq_constr=3, xl=0, xu=1)
    >>> [dG.nnz for dG in problem.evaluate(np.zeros((2, 4)), return_values_of=["dG"])]
    [6, 6]
    """

    def _format_dict(
        self, out: dict[str, Any], N: int, return_values_of: list[str]
    ) -> dict[str, Any]:
        """Keep sparse derivatives from pymoo, which reshapes them and fills in missing ones."""
        if self.replace_nan_values_by is not None:
            raise ValueError(
                "pymoo cannot apply replace_nan_values_by to sparse matrices. Leave it out: APG "
                "takes a NaN for a failed evaluation."
            )
        held = {}
        for key in DERIVATIVES:
            value = out.get(key)
            if (value is None and key in return_values_of and key != "dF") or _has_sparse(value):
                held[key] = _one_for_each(key, value, N)
        rest = {key: value for key, value in out.items() if key not in held}
        wanted = [key for key in return_values_of if key not in held]
        return super()._format_dict(rest, N, wanted) | held


def _has_sparse(value: Any) -> bool:
    listed = isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object)
    return issparse(value) or (listed and any(issparse(one) for one in value))


def _one_for_each(key: str, value: Any, count: int) -> np.ndarray:
    """An array of objects, which pymoo hands out to the individuals. Empty if `value` is None."""
    if value is None:
        return np.empty((count, 0))
    matrices = [value] * count if issparse(value) else value
    if len(matrices) != count:
        raise ValueError(
            f"out[{key!r}] must have one sparse matrix for each of the {count} points, but it has "
            f"{len(matrices)}."
        )
    held = np.empty(count, dtype=object)
    for i, matrix in enumerate(matrices):
        held[i] = matrix
    return held
