"""Compare APG with NSGA-II on ZDT1 at two small budgets, print the outcome and draw the fronts."""

import matplotlib.pyplot as plt
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.problems import get_problem

from pymoo_apg import APG, compare

CONTESTS = {
    "With gradients from autograd": (APG(), 700),
    "With no gradients": (APG(gradient="finite"), 2_500),
}
COLOURS = {"APG": "#0072B2", "NSGA-II": "#D55E00"}

figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
for ax, (title, (apg, budget)) in zip(axes, CONTESTS.items(), strict=True):
    problems, algorithms = {"zdt1": get_problem("zdt1")}, {"APG": apg, "NSGA-II": NSGA2()}
    result = compare(problems, algorithms, budget=budget, seeds=5)
    print(f"{title}\n{result}\n")

    for name, colour in COLOURS.items():
        F = result.median_run("zdt1", name).F
        ax.scatter(*F.T, s=12, color=colour, label=f"{name}: {len(F)} points")
    ax.plot(*result.references["zdt1"].F.T, color="0.6", zorder=0, label="true front")
    ax.set(title=f"{title}: {budget:,} evaluations each", xlabel="$f_1$")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="upper right")
axes[0].set_ylabel("$f_2$")
figure.savefig("quickstart.png", dpi=120)
print("Saved the fronts of the median runs in quickstart.png")
