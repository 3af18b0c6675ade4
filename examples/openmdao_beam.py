"""Trade a cantilever's mass against its compliance, with a finite-element model in OpenMDAO.

Needs ``pip install openmdao``.
"""

import matplotlib.pyplot as plt
import numpy as np
import openmdao.api as om
from pymoo.optimize import minimize

from pymoo_apg import APG, Front
from pymoo_apg.adapters import OpenMDAOProblem

ELEMENTS, LENGTH, WIDTH = 40, 2.0, 0.05  # metres
LOAD, MODULUS, DENSITY = 2e3, 210e9, 7850.0  # a force at the tip, and steel, in SI units
THINNEST, BASELINE, THICKEST = 40.0, 80.0, 120.0  # heights in millimetres
BUDGET = 60  # evaluations: what a model that takes minutes allows in an afternoon

STEP = LENGTH / ELEMENTS
UNKNOWNS = 2 * ELEMENTS  # the deflection and the slope of each node but the clamped one
FORCES = LOAD * np.eye(UNKNOWNS)[-2]
MASS_PER_HEIGHT = DENSITY * WIDTH * STEP
RIGIDITY = MODULUS * WIDTH / 12  # times the cube of the height, this is EI


def unit_stiffnesses():
    """Each element's part of the stiffness matrix, if its height were 1."""
    # An element bends by the slopes at its ends, measured from its chord.
    bending = np.array([[1 / STEP, 1, -1 / STEP, 0], [1 / STEP, 0, -1 / STEP, 1]])
    element = RIGIDITY / STEP * bending.T @ [[4, 2], [2, 4]] @ bending
    parts = np.zeros((ELEMENTS, UNKNOWNS + 2, UNKNOWNS + 2))
    for i, part in enumerate(parts):
        part[2 * i : 2 * i + 4, 2 * i : 2 * i + 4] = element
    return parts[:, 2:, 2:]


PARTS = unit_stiffnesses()


def stiffness(heights):
    return np.tensordot(heights**3, PARTS, axes=1)


class Equilibrium(om.ImplicitComponent):
    """The displacements at which the beam balances the load."""

    def setup(self):
        self.add_input("height", shape=ELEMENTS, units="m")
        self.add_output("displacement", shape=UNKNOWNS)
        self.declare_partials("displacement", ["height", "displacement"])
        self.linear_solver = om.DirectSolver()  # for the adjoint

    def apply_nonlinear(self, inputs, outputs, residuals):
        residuals["displacement"] = stiffness(inputs["height"]) @ outputs["displacement"] - FORCES

    def solve_nonlinear(self, inputs, outputs):
        outputs["displacement"] = np.linalg.solve(stiffness(inputs["height"]), FORCES)

    def linearize(self, inputs, outputs, partials):
        heights = inputs["height"]
        partials["displacement", "displacement"] = stiffness(heights)
        partials["displacement", "height"] = (PARTS @ outputs["displacement"]).T * 3 * heights**2


class Merits(om.ExplicitComponent):
    """The mass, and the compliance: the load times the deflection under it."""

    def setup(self):
        self.add_input("height", shape=ELEMENTS, units="m")
        self.add_input("displacement", shape=UNKNOWNS)
        self.add_output("mass", units="kg")
        self.add_output("compliance", units="J")
        self.declare_partials("mass", "height", val=MASS_PER_HEIGHT)
        self.declare_partials("compliance", "displacement", val=FORCES)

    def compute(self, inputs, outputs):
        outputs["mass"] = MASS_PER_HEIGHT * inputs["height"].sum()
        outputs["compliance"] = FORCES @ inputs["displacement"]


def beam():
    prob = om.Problem(reports=False)  # or OpenMDAO writes a folder of reports
    model = prob.model
    model.add_subsystem("equilibrium", Equilibrium(), promotes=["*"])
    model.add_subsystem("merits", Merits(), promotes=["*"])
    model.add_design_var("height", lower=THINNEST, upper=THICKEST, units="mm")
    model.add_objective("mass")
    model.add_objective("compliance")
    prob.setup()
    prob.set_val("height", np.full(ELEMENTS, BASELINE), units="mm")
    return prob


def exact_front(count=2000):
    """Masses and compliances by calculus, to compare with.

    The compliance is Σ cᵢ / hᵢ³, so the best heights go with the fourth root of cᵢ, within bounds.
    """
    c = LOAD**2 / (3 * RIGIDITY) * -np.diff(np.linspace(LENGTH, 0, ELEMENTS + 1) ** 3)
    taper = (c / c[0]) ** 0.25
    at_wall = np.geomspace(THINNEST, THICKEST / taper[-1], count)
    heights = np.outer(at_wall, taper).clip(THINNEST, THICKEST) / 1e3
    return MASS_PER_HEIGHT * heights.sum(axis=1), heights**-3 @ c


def main():
    prob = beam()
    problem = OpenMDAOProblem(prob)
    res = minimize(problem, APG(), ("n_eval", BUDGET), seed=1, x0=problem.baseline)

    print(res.message)
    print("Evaluations:", res.algorithm.evaluator.n_eval)
    print("mass (kg)  compliance (J)  least possible (J)  at the wall (mm)  at the tip (mm)")
    exact = exact_front()
    for i in np.unique(np.linspace(0, len(res.F) - 1, 8).astype(int)):
        (mass, compliance), (wall, tip) = res.F[i], res.X[i, [0, -1]]
        least = np.interp(mass, *exact)
        print(f"{mass:9.1f}  {compliance:14.2f}  {least:18.2f}  {wall:16.1f}  {tip:15.1f}")

    problem.set_design(Front(res).pick(budget=0).X)
    print(f"The best compromise sags by {1e3 * prob.get_val('displacement')[-2]:.1f} mm.")

    plt.rc("font", family="serif")  # as in all of pymoo's plots
    figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
    ax.plot(*exact, color="grey", linewidth=1, label="Exact front")
    ax.scatter(*res.F.T, s=18, label=f"APG, {BUDGET} evaluations")
    ax.scatter(*problem.evaluate(problem.baseline), marker="x", label="Baseline")
    ax.set(
        title=f"A cantilever of {ELEMENTS} elements", xlabel="Mass (kg)", ylabel="Compliance (J)"
    )
    ax.legend()
    figure.savefig("openmdao_beam.png", dpi=120)
    print("Saved the front in openmdao_beam.png")


if __name__ == "__main__":
    main()
