"""The adapter for JAX."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from pymoo_apg.adapters.base import LOOP, AdaptedProblem, Outputs, gathered
from pymoo_apg.descent.space import Array

# JAX compiles anew for each size of batch, so batches are cut into pieces of these few sizes.
# Unlike padding, that wastes no evaluation, and it bounds the memory.
WIDTHS = (64, 8, 1)


class JaxProblem(AdaptedProblem):
    """A pymoo problem with exact Jacobians, from a JAX function of one design.

    It computes in double precision without changing JAX's global setting. A function that uses
    `jax.random` runs under that setting instead, as a key gives other numbers in double precision.

    Parameters
    ----------
    function : callable
        Takes an array of shape (n_var,). Returns the objectives as an array or a list, or a dict
        with them as "F", any constraints as "G" (≤ 0) and "H" (= 0), and any other outputs.
        It is called at one design when the problem is made, to count them.
    n_var : int, optional
        By default, the length of the bounds.
    xl, xu : float or array of shape (n_var,), optional
    **options
        The options of pymoo's `Problem`.

    Attributes
    ----------
    dtype : str
        "float64", or "float32" if the function accepts only that or draws its numbers in it.
    mode : str
        "reverse"; "forward" for a function with a `while_loop`; "loop" if it cannot be compiled.
    """

    LIBRARY = "jax"
    MODES = ("reverse", "forward", LOOP)

    _users_x64 = False

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_compiled"}

    def _choose_mode(self, X: Array) -> Outputs:
        import jax

        # Keep the precision that the user has set: a worker or another thread may not share it.
        self._users_x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
        return super()._choose_mode(X)

    def _is_faithful(self, X: Array) -> bool:
        return self.dtype == "float32" or self._users_x64 or not self._draws_numbers(X)

    def _draws_numbers(self, X: Array) -> bool:
        import jax

        with self._precision():
            if self.mode != LOOP:  # JAX's program shows every branch, and is traced already
                return "random_bits" in str(jax.make_jaxpr(self._of_many(True))(X))
        # This setting changes all random numbers and nothing else, so it shows any use of them.
        outputs = []
        for setting in (False, True):
            with jax.threefry_partitionable(setting):
                outputs.append(self._run(X, False)[0])
        first, second = outputs
        return not all(np.array_equal(first[key], second[key], equal_nan=True) for key in first)

    def _precision(self) -> AbstractContextManager[None]:
        import jax
        import jax.experimental

        # `enable_x64` left `experimental` in JAX 0.8.
        home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
        return home.enable_x64(self.dtype == "float64" or self._users_x64)

    def _run(self, X: Array, derivatives: bool) -> tuple[Outputs, Outputs]:
        import jax

        with self._precision():
            if self.mode == LOOP:
                one = self._of_one(derivatives)
                results = [one(jax.numpy.asarray(x)) for x in X]
            else:
                results = list(map(self._of_many(derivatives), _pieces(X)))
        join = np.stack if self.mode == LOOP else np.concatenate
        jacobians, outputs = (gathered(list(parts), join) for parts in zip(*results, strict=True))
        return outputs, jacobians

    def _of_one(self, derivatives: bool) -> Callable[[Any], tuple[Outputs, Outputs]]:
        import jax

        if not derivatives:
            return lambda x: ({}, self._outputs(x)[1])
        return (jax.jacfwd if self.mode == "forward" else jax.jacrev)(self._outputs, has_aux=True)

    def _of_many(self, derivatives: bool) -> Callable[[Any], tuple[Outputs, Outputs]]:
        import jax

        compiled = self.__dict__.setdefault("_compiled", {})
        if (key := (self.mode, derivatives)) not in compiled:
            compiled[key] = jax.jit(jax.vmap(self._of_one(derivatives)))
        return compiled[key]

    def _array(self, value: Any) -> Any:
        import jax.numpy as jnp

        return jnp.asarray(value, dtype=self.dtype)

    def _join(self, parts: list[Any]) -> Any:
        import jax.numpy as jnp

        return jnp.concatenate(parts)


def _pieces(X: Array) -> Iterator[Array]:
    for width in WIDTHS:
        while len(X) >= width:
            yield X[:width]
            X = X[width:]
