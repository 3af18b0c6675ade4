"""One number for how far a front has come, for any number of objectives.

Diagonals run through a grid of targets, like those that descents follow. The depth of a front is
the mean height at which they enter the region that it dominates, in units of its extent. With two
objectives a change of depth is a change of hypervolume.
"""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.space import Array
from pymoo_apg.search.selection import Frame

TARGETS = 128  # about as fine as a front of the usual size
OVERHANG = 1.2  # the targets reach past the ends, so that extending the front counts
MOST_GAIN = 3.0  # extents for one batch; the first points of a front would gain infinitely much
DRIFT = 0.2  # of the extent: a frame that has moved this far is outdated


class Gauge:
    """Measures what each batch of new points gains."""

    def __init__(self, n_obj: int, rng: np.random.Generator) -> None:
        along = (np.arange(TARGETS) + 0.5) / TARGETS
        shares = np.c_[along, 1 - along] if n_obj == 2 else rng.dirichlet(np.ones(n_obj), TARGETS)
        self.targets = OVERHANG * (shares - 1 / n_obj)
        self.frame: Frame | None = None
        self.depths = np.empty(0)

    def depths_of(self, Z: Array) -> Array:
        """The depth of a scaled front on each diagonal. Lower is better."""
        heights = Z[:, :1] - self.targets[:, 0]
        for j in range(1, Z.shape[1]):
            np.maximum(heights, Z[:, j : j + 1] - self.targets[:, j], out=heights)
        return heights.min(axis=0, initial=np.inf)

    def gain(self, old: Array, new: Array, frame: Frame) -> float:
        """What the values `new` add to the front `old`. `frame` is that of both."""
        last = self.frame
        if last is None or (np.abs(np.subtract(frame, last)) > DRIFT * frame.extent).any():
            last = self.frame = frame
            self.depths = self.depths_of(frame.scaled(old))
        before, self.depths = self.depths, np.minimum(self.depths, self.depths_of(last.scaled(new)))
        return min(float((before - self.depths).mean()), MOST_GAIN)
