"""What the user sees: the points as a population, and the verbose table."""

from __future__ import annotations

from typing import Any

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.util.display.column import Column
from pymoo.util.display.output import Output

from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.bridge.exchange import with_values
from pymoo_apg.descent.engine import Status
from pymoo_apg.descent.space import Array, Space
from pymoo_apg.search.points import Points
from pymoo_apg.trials import Outputs


def as_population(
    points: Points, encoding: Encoding, space: Space, extras: list[Outputs]
) -> Population:
    """The points as a population. The problem's `extras` override APG's data of the same name."""
    population = with_values(encoding, space, points.X, points.Y, extras)
    measured = np.isfinite(points.stationarity)
    weights = np.where(measured[:, None], points.weights, np.nan)
    for i, member in enumerate(population.tolist()):
        member.data = {
            "weights": weights[i],
            "prices": points.prices[i].copy(),
            "stationarity": points.stationarity[i],
            "status": Status.NAMES[points.status[i]],
            **member.data,
        }
    return population


def reported(members: Population, key: str, width: int) -> Array:
    """APG's data `key` for each member; NaN if missing, or if the problem has such an output."""

    def row(one: Individual) -> Any:
        own = key not in one.evaluated and np.size(one.data.get(key, ())) == width
        return np.ravel(one.data.get(key, ())) if own else np.full(width, np.nan)

    return np.array([row(one) for one in members], dtype=float).reshape(len(members), width)


class APGOutput(Output):
    """The verbose table. Unlike pymoo's usual one, it never fetches a reference front."""

    def __init__(self) -> None:
        super().__init__()
        widths = {
            "n_jac": 7,
            "stage": 8,
            "n_nds": 6,
            "cv_min": 11,
            "stationarity": 12,
            "gradient": 14,
        }
        self.own = {name: Column(name, width=width) for name, width in widths.items()}
        self.columns += self.own.values()

    def update(self, algorithm: Any) -> None:
        super().update(algorithm)
        feasible, CV, stationarity = algorithm.opt.get("feas", "cv", "stationarity")
        measured = stationarity[np.isfinite(stationarity)]
        row = {
            "n_jac": algorithm.n_jac,
            "stage": algorithm.stage,
            "n_nds": int(feasible.sum()),
            "cv_min": float(CV.min()) if len(CV) else None,
            "stationarity": float(np.median(measured)) if len(measured) else None,
            "gradient": algorithm.gradient_source,
        }
        for name, value in row.items():
            self.own[name].set(value)
