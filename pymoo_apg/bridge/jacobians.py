"""The derivatives that a problem gives, read from its individuals."""

from __future__ import annotations

import numpy as np
from pymoo.core.population import Population

from pymoo_apg.bridge.exchange import restore_nan
from pymoo_apg.descent.space import Array, Space


def read_jacobians(population: Population, space: Space, stand_in: float | None) -> Array:
    """The derivatives ``[dF; dG; dH]``, not finite where the problem gave none."""
    members = population.tolist()
    J = np.full((len(members), space.n_values, space.n_var), np.nan)
    for key, block in space.columns.items():
        shape = (block.stop - block.start, space.n_var)
        for i, member in enumerate(members if shape[0] else ()):
            derivative = getattr(member, "d" + key)
            if derivative is None or not (derivative := np.asarray(derivative)).size:
                continue
            if derivative.size != shape[0] * shape[1]:
                raise ValueError(
                    f"Each point's d{key} must have the shape {shape}, a row for each value and a "
                    f"column for each variable, but it has the shape {derivative.shape}."
                )
            J[i, block] = derivative.reshape(shape)
    return restore_nan(J, stand_in)
