"""Figures of fronts, descent paths, exchange rates, variables and whole studies.

Each function returns a matplotlib figure and needs no screen. Save it with ``savefig``, show it
with ``matplotlib.pyplot.show()``, and free it with ``matplotlib.pyplot.close``.
"""

from pymoo_apg.choosing.plot import plot_variables
from pymoo_apg.plots.fronts import plot_fronts, plot_paths, plot_weights
from pymoo_apg.plots.fronts import plot_progress as plot_progress  # for the command
from pymoo_apg.plots.studies import plot_attainment, plot_convergence, plot_profiles, plot_ranks

__all__ = [
    "plot_attainment",
    "plot_convergence",
    "plot_fronts",
    "plot_paths",
    "plot_profiles",
    "plot_ranks",
    "plot_variables",
    "plot_weights",
]
