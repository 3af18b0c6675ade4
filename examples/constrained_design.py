"""Size a two-bar truss for little steel and little sag, without yielding or buckling.

Two tubes lean together and carry a load at their apex. The model gives no derivatives.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

from pymoo_apg import APG

LOAD, HALF_SPAN = 150e3, 1.5  # newtons and metres
MODULUS, DENSITY, STRESS_LIMIT = 210e9, 7850.0, 235e6  # structural steel, in SI units
BUCKLING_FACTOR = 2.0  # of safety, since no real tube is straight
SLENDERNESS_LIMIT = 50.0  # diameter over wall; a thinner wall would crumple
LIMITS = ("yield", "buckling", "thin wall")
ACTIVE = 1e-3  # a design this near to a limit is held by it


class Truss(Problem):
    """The variables are the apex's height and the tubes' mean diameter and wall, in metres."""

    def __init__(self) -> None:
        xl, xu = np.array([0.5, 0.02, 0.001]), np.array([3.0, 0.12, 0.005])
        super().__init__(n_var=3, n_obj=2, n_ieq_constr=len(LIMITS), xl=xl, xu=xu)

    def _evaluate(self, X: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        height, diameter, wall = X.T
        length, area = np.sqrt(HALF_SPAN**2 + height**2), np.pi * diameter * wall
        stress = LOAD * length / (2 * height * area)
        buckling_stress = np.pi**2 * MODULUS * (diameter**2 + wall**2) / (8 * length**2)
        sag = stress * length**2 / (MODULUS * height)
        out["F"] = [2 * DENSITY * area * length, 1e3 * sag]
        out["G"] = [
            stress / STRESS_LIMIT - 1,
            BUCKLING_FACTOR * stress / buckling_stress - 1,
            diameter / (SLENDERNESS_LIMIT * wall) - 1,
        ]


res = minimize(Truss(), APG(pop_size=40), seed=1)
order = res.F[:, 0].argsort()

print(res.message)
print("mass (kg)  sag (mm)  height (m)  diameter (mm)  wall (mm)  held by")
for i in order[np.linspace(0, len(order) - 1, 6).astype(int)]:
    (mass, sag), (height, diameter, wall) = res.F[i], res.X[i] * [1, 1e3, 1e3]
    held_by = ", ".join(np.compress(res.G[i] > -ACTIVE, LIMITS)) or "-"
    print(f"{mass:9.1f}  {sag:8.2f}  {height:10.2f}  {diameter:13.1f}  {wall:9.2f}  {held_by}")

plt.rc("font", family="serif")  # as in all of pymoo's plots
figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
dots = ax.scatter(*res.F.T, c=res.X[:, 0], s=18)
ax.set(title=f"A two-bar truss under {LOAD / 1e3:g} kN", xlabel="Mass (kg)", ylabel="Sag (mm)")
figure.colorbar(dots, label="Height of the apex (m)")
figure.savefig("constrained_design.png", dpi=120)
print("Saved the front in constrained_design.png")
