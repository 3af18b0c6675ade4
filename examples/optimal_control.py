"""Bring a swinging pendulum to rest: soon, or with little torque.

The angle, speed and torque at each of 300 times are the variables, and the law of motion between
each two times is a constraint. Each constraint has a few variables, so its Jacobian is sparse.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from pymoo.optimize import minimize
from scipy import sparse

from pymoo_apg import APG, SparseProblem

STEPS, DURATION = 300, 6.0  # seconds
GRAVITY, FRICTION = 4.0, 0.1  # per unit of inertia, as is the torque
RELEASE = 1.5  # radians
LIMITS = (2.0, 4.0, 1.5)  # of the angle, the speed and the torque
DT = DURATION / STEPS


class Pendulum(SparseProblem):
    """The motion follows the semi-implicit Euler method."""

    def __init__(self) -> None:
        xu = np.repeat(LIMITS, STEPS)
        super().__init__(n_var=3 * STEPS, n_obj=2, n_eq_constr=2 * STEPS, xl=-xu, xu=xu)
        same = sparse.eye(STEPS)
        change = same - sparse.eye(STEPS, k=-1)
        self.linear = sparse.bmat(
            [[change, -DT * same, None], [None, change + DT * FRICTION * same, -DT * same]], "csr"
        )

    def _evaluate(self, X: np.ndarray, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        angle, speed, torque = np.hsplit(X, 3)
        before = np.insert(angle[:, :-1], 0, RELEASE, axis=1)
        out["F"] = [DT * (angle**2).sum(axis=1), DT * (torque**2).sum(axis=1)]
        out["H"] = X @ self.linear.T
        out["H"][:, 0] -= RELEASE
        out["H"][:, STEPS:] += DT * GRAVITY * np.sin(before)
        if "dF" in out:
            none = np.zeros_like(speed)
            slopes = [np.hstack([angle, none, none]), np.hstack([none, none, torque])]
            out["dF"] = 2 * DT * np.stack(slopes, axis=1)
            places = np.arange(STEPS + 1, 2 * STEPS), np.arange(STEPS - 1)
            out["dH"] = [
                self.linear + sparse.csr_matrix((pull, places), self.linear.shape)
                for pull in DT * GRAVITY * np.cos(angle[:, :-1])
            ]


res = minimize(Pendulum(), APG(pop_size=40), seed=1)
shown = res.F[:, 0].argsort()[np.linspace(0, len(res.F) - 1, 5).astype(int)]

print(res.message)
print("swing (rad² s)  effort  peak torque  error in the motion")
for i in shown:
    peak, error = np.abs(res.X[i, -STEPS:]).max(), np.abs(res.H[i]).max()
    print(f"{res.F[i, 0]:14.3f}  {res.F[i, 1]:6.3f}  {peak:11.2f}  {error:19.0e}")

plt.rc("font", family="serif")  # as in all of pymoo's plots
layout = [["front", "angle"], ["front", "torque"]]
figure, axes = plt.subplot_mosaic(layout, figsize=(9, 4.2), layout="constrained")
axes["front"].scatter(*res.F.T, color="0.6", s=12)
times = DT * np.arange(1, STEPS + 1)
for i, colour in zip(shown, plt.cm.viridis(np.linspace(0, 0.85, len(shown))), strict=True):
    angle, _, torque = np.split(res.X[i], 3)
    axes["front"].scatter(*res.F[i], color=colour, s=60)
    axes["angle"].plot(times, angle, color=colour)
    axes["torque"].plot(times, torque, color=colour)
axes["front"].set(title="The front", xlabel="Swing: ∫ angle² dt", ylabel="Effort: ∫ torque² dt")
axes["angle"].set(title="Five of its trajectories", ylabel="Angle (rad)", xticklabels=[])
axes["torque"].set(xlabel="Time (s)", ylabel="Torque")
figure.savefig("optimal_control.png", dpi=120)
print("Saved the front and the trajectories in optimal_control.png")
