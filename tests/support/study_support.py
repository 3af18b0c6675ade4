"""Comparisons whose outcomes are given, so that a test knows what each table must say."""

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.population import Population
from pymoo.core.problem import Problem

from pymoo_apg import compare

RAISES = "raises"


class Returns(Algorithm):
    """Returns the front that it is given for the seed. A number stands for that IGD from (0, 0)."""

    def __init__(self, outcomes):
        super().__init__()
        self.outcomes = outcomes

    def _initialize_advance(self, **kwargs):
        self._advance()

    def _advance(self, **kwargs):
        self.evaluator.n_eval += 1
        if (F := self.outcomes[self.seed - 1]) is RAISES:
            raise RuntimeError("no licence")
        F = np.empty((0, 2)) if F is None else np.array([[F, 0.0]]) if np.isscalar(F) else F
        self.pop = Population.new(X=np.zeros((len(F), 1)), F=F)

    def _set_optimum(self):
        self.opt = self.pop


def study_of(table, reference=((0, 0),), n_obj=None, vtype=float):
    """`table` has, for each problem and algorithm, the outcome of each seed."""
    n_obj = n_obj or len(reference[0])
    problems = {name: Problem(1, n_obj, xl=0, xu=1, vtype=vtype, key=name) for name in table}
    row = next(iter(table.values()))
    algorithms = {name: lambda p, name=name: Returns(table[p.data["key"]][name]) for name in row}
    references = None if reference is None else dict.fromkeys(table, reference)
    n_seeds = len(next(iter(row.values())))
    return compare(problems, algorithms, 2, n_seeds, reference=references, progress=False)
