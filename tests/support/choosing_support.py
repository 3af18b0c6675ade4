"""Problems for the tests of choosing."""

import numpy as np
from pymoo.core.population import Population
from pymoo.core.problem import ElementwiseProblem, Problem
from pymoo.core.result import Result
from pymoo.core.variable import Choice, Integer, Real

from pymoo_apg import Front


def front_of(X, F, problem=None, **values):
    res = Result()
    res.opt, res.problem = Population.new(X=X, F=F, **values), problem
    return Front(res)


def bowls(X):
    """The Pareto set is the diagonal from 0.2 to 0.8."""
    return np.column_stack([((X - 0.2) ** 2).sum(1), ((X - 0.8) ** 2).sum(1)])


class Formula(Problem):
    """Plain functions on the unit box, which only differences can differentiate."""

    def __init__(self, n_var=3, n_obj=2, **parts):
        self.parts, self.seen = {"F": bowls, **parts}, []
        n_ieq, n_eq = (np.size(parts[k](np.zeros((1, n_var)))) if k in parts else 0 for k in "GH")
        super().__init__(n_var, n_obj, n_ieq, n_eq, xl=0.0, xu=1.0)

    def _evaluate(self, X, out, *args, **kwargs):
        X = np.asarray(X, dtype=float)
        self.seen.extend(X.copy())
        out.update({key: part(X) for key, part in self.parts.items()})


class Mixed(ElementwiseProblem):
    """Its front is f₂ = (1 − f₁)², with the first metal and three plies."""

    def __init__(self, metals=("steel", "tin")):
        self.metals = metals
        variables = {
            "size": Real(bounds=(0, 1)),
            "plies": Integer(bounds=(1, 6)),
            "metal": Choice(options=list(metals)),
        }
        super().__init__(vars=variables, n_obj=2)

    def _evaluate(self, x, out, *args, **kwargs):
        waste = 0.1 * (x["plies"] - 3) ** 2 + 0.2 * self.metals.index(x["metal"])
        out["F"] = [x["size"], (1 - x["size"]) ** 2 + waste]
