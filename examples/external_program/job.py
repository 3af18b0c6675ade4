"""Optimise an external program on four workers. If this is killed, run it again."""

import subprocess
import sys
from pathlib import Path

from pymoo.core.problem import ElementwiseProblem
from pymoo.core.variable import Choice, Integer, Real
from pymoo.optimize import minimize

from pymoo_apg import APG, Front

PROGRAM = [sys.executable, Path(__file__).with_name("heat_sink.py")]
WORKERS, BUDGET, TIME_OUT = 4, 100, 3  # the last in seconds, far above a normal call's
VARIABLES = {
    "fins": Integer(bounds=(4, 30)),
    "height": Real(bounds=(10, 60)),
    "thickness": Real(bounds=(0.5, 2.5)),
    "metal": Choice(options=["aluminium", "copper"]),
}


class HeatSink(ElementwiseProblem):
    """The least mass and the least rise in temperature."""

    def _evaluate(self, x, out, *args, **kwargs):
        command = [*PROGRAM, *(str(x[name]) for name in VARIABLES)]
        done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=TIME_OUT)
        out["F"] = [float(word) for word in done.stdout.split()]


algorithm = APG(
    pop_size=20,
    workers=WORKERS,
    journal="heat_sink.csv",
    catch=(subprocess.CalledProcessError, subprocess.TimeoutExpired),
)
res = minimize(HeatSink(vars=VARIABLES, n_obj=2), algorithm, ("n_eval", BUDGET), seed=1)
print(res.message, *res.algorithm.findings.values(), sep="\n")
design = Front(res).pick(limits=[None, 25], budget=8)  # the lightest within 25 K

fins, height, thickness, metal = design.X.values()
print(f"Chosen: {fins} fins of {metal}, {height:.1f} by {thickness:.2f} mm")
print(f"Mass and rise: {design.F[0]:.1f} g, {design.F[1]:.1f} K")
