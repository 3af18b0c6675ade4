"""Trade a tapered cantilever's mass against its deflection, with exact Jacobians from JAX.

Needs ``pip install jax``.
"""

import jax.numpy as jnp
from pymoo.optimize import minimize

from pymoo_apg import APG
from pymoo_apg.adapters import JaxProblem

SEGMENTS, LENGTH, WIDTH = 20, 2.0, 0.05  # metres
LOAD, MODULUS, DENSITY, STRESS_LIMIT = 2e3, 210e9, 7850.0, 150e6  # steel, in SI units


def cantilever(heights):
    """One design: the height of each segment, from the wall to the loaded tip."""
    arms = jnp.linspace(LENGTH, 0, SEGMENTS + 1)
    inertia = WIDTH * heights**3 / 12
    mass = DENSITY * WIDTH * LENGTH * heights.mean()
    deflection = LOAD / (3 * MODULUS) * jnp.sum(-jnp.diff(arms**3) / inertia)
    stress = LOAD * arms[:-1] * heights / (2 * inertia)
    return {"F": [mass, 1e3 * deflection], "G": stress / STRESS_LIMIT - 1, "peak": stress.max()}


problem = JaxProblem(cantilever, n_var=SEGMENTS, xl=0.01, xu=0.15)
res = minimize(problem, APG(pop_size=10), seed=1)

print(res.message)
print("mass (kg)  deflection (mm)  peak stress (MPa)")
for (mass, deflection), peak in zip(res.F, res.opt.get("peak"), strict=True):
    print(f"{mass:9.1f}  {deflection:15.2f}  {peak / 1e6:17.0f}")
