"""The adapter for PyTorch."""

from __future__ import annotations

from typing import Any

import numpy as np

from pymoo_apg.adapters.base import LOOP, AdaptedProblem, Outputs, gathered
from pymoo_apg.descent.space import Array

WIDEST = 256  # designs in one pass; each holds the whole graph of the model


class TorchProblem(AdaptedProblem):
    """A pymoo problem with exact Jacobians, from a PyTorch function or module of one design.

    Parameters
    ----------
    function : callable
        Takes a CPU tensor of shape (n_var,). Returns the objectives as a tensor or a list, or a
        dict with them as "F", any constraints as "G" (≤ 0) and "H" (= 0), and any other outputs.
    n_var, xl, xu, **options
        As for `JaxProblem`.

    Attributes
    ----------
    dtype : str
        "float64", or "float32" if the function accepts only that, as most networks do.
    mode : str
        "reverse", or "loop" if `torch.vmap` cannot batch the function.
    """

    LIBRARY = "torch"
    MODES = ("reverse", LOOP)

    def _run(self, X: Array, derivatives: bool) -> tuple[Outputs, Outputs]:
        import torch

        with torch.inference_mode(False):  # a caller's inference mode would hide every gradient
            results = self._of_many(torch.tensor(X), derivatives)

        def join(parts: list[Any]) -> Array:
            arrays = [part.detach().cpu().numpy() for part in parts]
            return np.stack(arrays) if self.mode == LOOP else np.concatenate(arrays)

        jacobians, outputs = (gathered(list(parts), join) for parts in zip(*results, strict=True))
        return outputs, jacobians if derivatives else {}

    def _of_many(self, designs: Any, derivatives: bool) -> list[tuple[Outputs, Outputs]]:
        import torch

        if self.mode == LOOP:
            return [self._of_one(x, derivatives) for x in designs]
        one = torch.func.jacrev(self._outputs, has_aux=True) if derivatives else self._outputs
        with torch.no_grad():  # spares a module's parameters a graph; jacrev still works
            return [torch.vmap(one)(piece) for piece in designs.split(WIDEST)]

    def _of_one(self, x: Any, derivatives: bool) -> tuple[Outputs, Outputs]:
        """Jacobians and outputs by plain backward passes, which any `autograd.Function` allows."""
        import torch

        with torch.set_grad_enabled(derivatives):
            x = x.clone().requires_grad_(derivatives)
            vectors, outputs = self._outputs(x)

            def gradient(value: Any) -> Any:
                if not value.requires_grad:
                    return torch.zeros_like(x)
                return torch.autograd.grad(value, x, retain_graph=True, materialize_grads=True)[0]

            vectors = vectors if derivatives else {}
            return {key: torch.stack([*map(gradient, v)]) for key, v in vectors.items()}, outputs

    def _array(self, value: Any) -> Any:
        import torch

        return torch.as_tensor(value, dtype=getattr(torch, self.dtype))

    def _join(self, parts: list[Any]) -> Any:
        import torch

        return torch.cat(parts)
