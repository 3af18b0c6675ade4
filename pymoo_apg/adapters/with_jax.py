"""The adapter for JAX."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from pymoo_apg.adapters.base import LOOP, AdaptedProblem, Outputs, gathered
from pymoo_apg.descent.space import Array

# JAX compiles anew for each width, and APG's batches have any. Cutting them into these few wastes
# no evaluation, as padding would, and bounds the memory.
WIDTHS = (64, 8, 1)


class JaxProblem(AdaptedProblem):
    """A pymoo problem with exact Jacobians, from a JAX function of one design.

    It computes in double precision without changing JAX's global setting.

    Parameters
    ----------
    function : callable
        Takes an array of shape (n_var,). Returns the objectives as an array or a list, or a dict
        with them as "F", any constraints as "G" (≤ 0) and "H" (= 0), and any other outputs.
        It is called at one design at once, to count them.
    n_var : int, optional
        By default, the length of the bounds.
    xl, xu : float or array of shape (n_var,), optional
    **options
        The options of pymoo's `Problem`.

    Attributes
    ----------
    dtype : str
        "float64", or "float32" if the function accepts only that.
    mode : str
        "reverse"; "forward" for a function with a `while_loop`; "loop" if it cannot be compiled.
    """

    LIBRARY = "jax"
    MODES = ("reverse", "forward", LOOP)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_compiled"}

    def _run(self, X: Array, derivatives: bool) -> tuple[Outputs, Outputs]:
        import jax
        import jax.experimental

        # It left `experimental` in JAX 0.8.
        home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
        with home.enable_x64(self.dtype == "float64"):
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
