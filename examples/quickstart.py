"""Compare APG with NSGA-II on ZDT1, print the outcome and draw both fronts."""

import matplotlib.pyplot as plt
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.problems import get_problem
from pymoo.visualization.scatter import Scatter

from pymoo_apg import APG, compare

BUDGET = 10_000
COLOURS = {"APG": "#0072B2", "NSGA-II": "#D55E00"}

problems = {"zdt1": get_problem("zdt1")}
result = compare(problems, {"APG": APG(), "NSGA-II": NSGA2()}, budget=BUDGET, seeds=5)
print(result)

plt.rc("font", family="serif")  # as in all of pymoo's plots
figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), sharey=True, layout="constrained")
figure.suptitle(f"ZDT1 after {BUDGET:,} evaluations: the median run of {len(result.seeds)}")
for ax, name in zip(axes, result.algorithms, strict=True):
    run = result.median_run("zdt1", name)
    title = f"{name}: IGD {run.igd:.4f}, {run.n_jac:,} Jacobians"
    plot = Scatter(ax=ax, title=title, legend=True)
    plot.add(result.references["zdt1"].F, plot_type="line", color="0.6", label="true front")
    plot.add(run.F, color=COLOURS[name], s=10, zorder=3, label=f"{run.n_points} points")
    plot.do()
figure.savefig("quickstart.png", dpi=120)
print("\nSaved the two fronts in quickstart.png")
