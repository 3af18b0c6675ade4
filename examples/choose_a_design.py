"""From a model to one design: size a welded girder, pick the lightest that sags at most 12 mm.

A steel I-girder spans two supports and carries a load in the middle.
"""

from typing import Any

import numpy as np
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

from pymoo_apg import APG, Front
from pymoo_apg.plots import plot_variables

LOAD, SPAN = 200e3, 8000.0  # newtons and millimetres
MODULUS, DENSITY, STRESS_LIMIT = 210e3, 7.85e-6, 235.0  # steel, in MPa and kg/mm³
HEADROOM = 800.0  # the most height that the building leaves
FLANGE = 12.0  # the thickness of the plate in stock
WEB_SLENDERNESS = 80.0  # height over thickness; more would buckle
TIPPING_RATIO = 4.0  # height over width; more would twist sideways
NAMES = {
    "variables": ["web height (mm)", "web thickness (mm)", "flange width (mm)"],
    "objectives": ["mass (kg)", "sag (mm)"],
    "constraints": ["stress (MPa)", "headroom (mm)", "web buckling", "tipping"],
}


class Girder(Problem):
    def __init__(self) -> None:
        xl, xu = np.array([300.0, 4.0, 100.0]), np.array([1000.0, 12.0, 300.0])
        super().__init__(n_var=3, n_obj=2, n_ieq_constr=4, xl=xl, xu=xu)

    def _evaluate(self, X: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        web_height, web, width = X.T
        height, area = web_height + 2 * FLANGE, web_height * web + 2 * width * FLANGE
        inertia = (width * height**3 - (width - web) * web_height**3) / 12
        out["F"] = [DENSITY * area * SPAN, LOAD * SPAN**3 / (48 * MODULUS * inertia)]
        out["G"] = [
            LOAD * SPAN * height / (8 * inertia) - STRESS_LIMIT,
            height - HEADROOM,
            web_height / web - WEB_SLENDERNESS,
            height / width - TIPPING_RATIO,
        ]


res = minimize(Girder(), APG(pop_size=40), seed=1)
front = Front(res)
design = front.pick(limits=[None, 12.0])

print(res.message)
print(f"The lightest girder within the limit, found in {front.n_eval} more evaluations:")
for name, value in zip(
    NAMES["objectives"] + NAMES["variables"], [*design.F, *design.X], strict=True
):
    print(f"  {name}: {value:.2f}")
weights, prices = design.get("weights"), design.get("prices")
print(f"Allowing 1 mm more sag saves {weights[1] / weights[0]:.2f} kg.")
for name, price in zip(NAMES["constraints"], prices, strict=True):
    if price > 0:
        print(f"Relaxing {name} by 1 saves {price / weights[0]:.2f} kg.")

plot_variables(front, **NAMES).savefig("choose_a_design.png", dpi=120)
print("Saved the variables along the front in choose_a_design.png")
try:
    front.to_html("choose_a_design.html", title="A girder over 8 m", chosen=design, **NAMES)
    print("Saved the page in choose_a_design.html")
except ImportError as missing:
    print(missing)
