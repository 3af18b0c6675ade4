"""The problem of the stored study in this folder. If it is changed, that study no longer holds."""

from pymoo.core.problem import ElementwiseProblem
from pymoo.core.variable import Binary, Choice, Integer, Real


class Bracket(ElementwiseProblem):
    def __init__(self):
        variables = {
            "width": Real(bounds=(0, 1)),
            "bolts": Integer(bounds=(1, 4)),
            "ribbed": Binary(),
            "metal": Choice(options=["steel", "tin"]),
        }
        super().__init__(vars=variables, n_obj=2, n_ieq_constr=1)

    def _evaluate(self, x, out):
        mass = x["width"] + x["bolts"] / 10 + x["ribbed"] / 5 + len(x["metal"]) / 20
        out["F"], out["G"] = [mass, 1 / mass + x["bolts"] % 2], [0.1 - x["width"]]
