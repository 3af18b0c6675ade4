"""Start APG from a short NSGA-II run, to put its points on the front and space them evenly."""

from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.indicators.igd import IGD
from pymoo.optimize import minimize
from pymoo.problems import get_problem

from pymoo_apg import APG

problem = get_problem("zdt2")
rough = minimize(problem, NSGA2(), ("n_gen", 50), seed=1)
polished = minimize(problem, APG(sampling=rough.pop), seed=1)

igd = IGD(problem.pareto_front(n_pareto_points=2000))
for name, res in (("NSGA-II", rough), ("then APG", polished)):
    spent = res.algorithm.evaluator.n_eval
    print(f"{name:>8}: {len(res.F):3} points, IGD {igd(res.F):.4f}, {spent:,} evaluations")
print(polished.message)
