"""Descents from random designs, as many as the signs of local optima call for.

Scans change one variable at a time, so they miss a basin that differs in several.
"""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.engine import Status
from pymoo_apg.descent.space import Array
from pymoo_apg.search.archive import CLEARLY, Archive
from pymoo_apg.search.geometry import beaten_by
from pymoo_apg.search.points import Points
from pymoo_apg.search.scouts import random_designs
from pymoo_apg.search.wave import FIRST_RADIUS, ROUGH_TOL, Wave, aims, from_designs

PER_TRAP = 4  # so they go on while more than one in four is trapped
IF_CONCAVE = 8  # the seeds may all have come from one basin, and seen no trap
PER_VARIABLE = 10  # past the first, along which a scan sees everything
MOST = 48  # they find a basin that draws a twentieth of the box nine times in ten
USUAL_TRIALS = 12  # of a seed; where descents are longer, there are fewer in proportion
REACH = 3.0  # extents, for the spread of their targets: most then aim past an end
BLEND = 0.003  # a piece beyond an end may gain very little on it


class Restarts:
    """A convex problem shows neither sign, and pays for none before its first front."""

    def __init__(self, archive: Archive, rng: np.random.Generator) -> None:
        self.archive, self.rng = archive, rng
        self.traps = 0  # descents that converged clearly behind another
        self.concave = False  # some step has met negative curvature
        self.seed_trials = 0.0
        self.made = 0

    def note_outcomes(self, points: Points, n_trials: Array, concave: bool) -> None:
        """Look for the signs in a finished wave, before its points join the archive."""
        archive = self.archive
        self.seed_trials = self.seed_trials or max(float(np.median(n_trials)), USUAL_TRIALS)
        self.concave |= concave
        if PER_TRAP * self.traps < MOST:
            ended = (points.status == Status.CONVERGED) & archive.space.feasible(points.Y)
            Z, known = archive.scaled(points.F[ended]), archive.Z
            behind = np.append(beaten_by(Z, np.vstack([Z, known])), beaten_by(known, Z))
            self.traps += int(np.count_nonzero(behind > CLEARLY))

    def owed(self, effort: float) -> Wave | None:
        """The descents that are due, if a share `effort` of them can be afforded."""
        called_for = PER_TRAP * self.traps + IF_CONCAVE * self.concave
        most = min(PER_VARIABLE * (len(self.archive.space.free) - 1), MOST)
        count = int(min(called_for, most) * effort * USUAL_TRIALS / self.seed_trials) - self.made
        return self.wave(count) if count > 0 else None

    def wave(self, count: int) -> Wave:
        archive, rng = self.archive, self.rng
        self.made += count
        kin = archive.nodes[rng.integers(len(archive.nodes), size=count)]
        target = archive.ideal + REACH * archive.scale * rng.standard_normal(kin.F.shape)
        where_to = aims(target, archive.scale, ROUGH_TOL, blend=BLEND, slack=FIRST_RADIUS)
        return from_designs(random_designs(archive.space, kin.X, rng), where_to)
