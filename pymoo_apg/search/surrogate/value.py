"""The fit of one objective or constraint, on the scale that makes it smoothest."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from pymoo_apg.descent.space import Array
from pymoo_apg.search.surrogate.process import Data, Prediction, Process, usual_settings

Kind = Literal["F", "G", "H"]

# Times the typical value. A warp is linear up to about its knee, and logarithmic beyond.
KNEES = (1e3, 1.0, 0.1, 0.01)
FEWEST_TO_WARP = 4  # different values
FIRST_TRIALS, TRIALS = 20, 8  # of settings; later tunings go on from the last
SIGN_DOUBT = 10.0  # a variance that says next to nothing, until the sign is learnt
LARGEST_EXPONENT = 100.0  # keeps wild guesses, and their squares, finite


class Tuning(NamedTuple):
    """All that one round's fit hands on to the next."""

    settings: Array
    knee: float


class Warp(NamedTuple):
    """z = (asinh((y − origin) / knee) − centre) / width. For a constraint, 0 stays 0."""

    origin: float
    knee: float
    centre: float = 0.0
    width: float = 1.0

    @classmethod
    def of(cls, y: Array, kind: Kind, knee: float) -> Warp:
        origin = y.min() if kind == "F" else 0.0
        if not len(sizes := np.abs(y - origin)[y != origin]):
            return cls(origin, 1.0)
        warp = cls(origin, knee * float(np.median(sizes)))
        z = warp.forward(y)
        centre = z.mean() if kind == "F" else 0.0
        return warp._replace(centre=centre, width=np.sqrt(np.mean((z - centre) ** 2)))

    def forward(self, y: Array) -> Array:
        return (np.arcsinh((y - self.origin) / self.knee) - self.centre) / self.width

    def back(self, z: Array) -> tuple[Array, Array]:
        """The values, and their slopes in `z`."""
        exponent = np.clip(z * self.width + self.centre, -LARGEST_EXPONENT, LARGEST_EXPONENT)
        values = self.origin + self.knee * np.sinh(exponent)
        return values, self.knee * self.width * np.cosh(exponent)


class ValueFit:
    """Fits the finite ones of the values `y` at the inputs `U`, going on from the `last` round."""

    def __init__(self, U: Array, y: Array, kind: Kind, last: Tuning | None, tune: bool) -> None:
        U, y, self.kind = U[np.isfinite(y)], y[np.isfinite(y)], kind
        signs = only_signs(y) if kind == "G" else np.zeros(len(y))
        exact, tune = signs == 0, tune or last is None
        settings, knee = last or Tuning(usual_settings(U.shape[1]), KNEES[0])
        if tune and len(np.unique(y[exact])) >= FEWEST_TO_WARP:
            knee = _likeliest_knee(U[exact], y[exact], kind, settings)
        self.warp = Warp.of(y[exact], kind, knee)
        z = np.where(exact, self.warp.forward(y), signs)
        self.process = Process(Data(U, z, SIGN_DOUBT * ~exact), settings)
        self.process.learn_signs(signs)
        if tune:
            self.process = self.process.tuned(TRIALS if last else FIRST_TRIALS)
            self.process.learn_signs(signs)
        self.tuning = Tuning(self.process.settings, knee)

    def predict(self, U: Array, deviations: float, slopes: bool) -> Prediction:
        """An objective's bound is in its own units. A constraint's is warped to unit size."""
        warped = self.process.predict(U, deviations, slopes)
        if self.kind != "F":
            return warped
        bound, stretch = self.warp.back(warped.bound)
        if not self.process.data.z.any():  # a constant objective has no scale for deviations
            bound[:], stretch[:] = self.warp.origin, 0.0
        J = None if warped.slopes is None else warped.slopes * stretch[:, None]
        return Prediction(bound, warped.deviation * stretch, J)


def only_signs(g: Array) -> Array:
    """±1 where a constraint says only that it is broken, or that it holds; 0 where it says more.

    That is so on a side where it has one value only, as has max(g, 0) or a flag.
    """
    signs = np.zeros(len(g))
    for sign, side in ((1, g > 0), (-1, g <= 0)):
        if side.any() and np.ptp(g[side]) == 0 and (side.sum() > 1 or not g[side][0]):
            signs[side] = sign
    if len(np.unique(g)) == 2 and signs.any():  # a flag, of which one side has been seen once
        signs = np.where(g > 0, 1.0, -1.0)
    return signs


def _likeliest_knee(U: Array, y: Array, kind: Kind, settings: Array) -> float:
    """The knee under which `y` is likeliest, with the process scaled to suit each warp."""
    whitener = Process(Data(U, np.zeros(len(y)), np.zeros(len(y))), settings).whitener

    def misfit(knee: float) -> float:
        warp = Warp.of(y, kind, knee)
        z = warp.forward(y)
        return len(y) * np.log(np.linalg.norm(whitener @ z)) + np.log(warp.back(z)[1]).sum()

    return min(KNEES, key=misfit)
