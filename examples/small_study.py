"""A small study as a paper would report it: one table and three figures, in the folder study/.

Each run is saved there as it ends. Stop the script and start it again, and it goes on.
"""

import sys
from pathlib import Path

from pymoo_apg import compare
from pymoo_apg.plots import plot_attainment, plot_profiles, plot_ranks

PROBLEMS = ["zdt1", "zdt3", "zdt6", "pnl4", "pnl5", "bnh", "srn", "dtlz2"]
ALGORITHMS = ["apg", "slsqp", "nsga2", "smsemoa"]
FOLDER = Path("study")

problems, seeds = (PROBLEMS[1:4:2], 3) if "--quick" in sys.argv else (PROBLEMS, 11)
# A Jacobian is charged as one more evaluation, which is about what an adjoint solver takes.
result = compare(problems, ALGORITHMS, 1000, seeds, jacobian_cost=1, store=FOLDER, n_jobs=-1)

summary = result.summary("igd")
print(summary)
summary.to_latex(FOLDER / "igd.tex")
summary.to_markdown(FOLDER / "igd.md")

plot_ranks(result).savefig(FOLDER / "ranks.png")
plot_attainment(result, problem="zdt3").savefig(FOLDER / "attainment.png")
plot_profiles(result).savefig(FOLDER / "profiles.png")
