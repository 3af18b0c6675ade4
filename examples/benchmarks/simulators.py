"""Two engineering models from PyPI. They need ``pip install '.[simulators]'`` in a clone."""

from typing import Any

import numpy as np
from pymoo.core.problem import ElementwiseProblem, Problem
from scipy.stats import binom

N_WEIGHTS = 8  # of Kulfan's shape functions, on each side
STATIONS = np.linspace(0.05, 0.95, 19)  # along the chord
ANGLES = np.array([2.0, 10.0])  # degrees, in cruise and when landing
REYNOLDS = 1e6
LEAST_THICKNESS, LEAST_CONFIDENCE = 0.1, 0.8


class Airfoil(ElementwiseProblem):
    """Drag in cruise against lift when landing, by Peter Sharpe's NeuralFoil. 16 variables."""

    def __init__(self) -> None:
        lower, upper = np.repeat([[0.05, -0.3], [0.45, 0.04]], N_WEIGHTS, axis=1)
        super().__init__(n_var=2 * N_WEIGHTS, n_obj=2, n_ieq_constr=2, xl=lower, xu=upper)

    def _evaluate(self, x: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        import neuralfoil

        top, bottom = np.split(x, 2)
        shape = {"upper_weights": top, "lower_weights": bottom}
        aero = neuralfoil.get_aero_from_kulfan_parameters(
            shape | {"leading_edge_weight": 0.0, "TE_thickness": 0.0}, ANGLES, REYNOLDS
        )
        bernstein = binom.pmf(np.arange(N_WEIGHTS), N_WEIGHTS - 1, STATIONS[:, None])
        thickness = np.sqrt(STATIONS) * (1 - STATIONS) * (bernstein @ (top - bottom))
        out["F"] = [aero["CD"][0], -aero["CL"][1]]
        out["G"] = [
            LEAST_THICKNESS - thickness.max(),
            LEAST_CONFIDENCE - aero["analysis_confidence"].min(),
        ]


def actuator() -> Problem:
    """Cost against safety of a geared motor: cs1 of MODAct (Picard and Schiffmann, 2021).

    It has 20 variables, some of them rounded inside the model, and few designs are feasible.
    """
    from modact.interfaces.pymoo import PymopProblem

    return PymopProblem("cs1")
