"""What the evaluations have shown about the model. It sets the priors and gives the findings."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.engine import Status
from pymoo_apg.descent.jacobians import Jacobians, row_norms, split, weighted
from pymoo_apg.descent.scales import penalty_levels
from pymoo_apg.descent.space import Array, Space
from pymoo_apg.search.archive import CLEARLY, Archive
from pymoo_apg.search.geometry import beaten_by
from pymoo_apg.search.points import Points

JITTER = 1e-5  # of a value's spread: far above the rounding of single precision
FEW_DIPS = 4  # fewer are as likely to be the bends of one valley
LONG_DESCENT = 8  # trial points; an earlier stall costs little
OFTEN, MEMORY = 0.3, 20  # a share of about so many recent descents
TOUCHING = 1e-7  # of a constraint's spread: a violation this small is a boundary met from outside
THIN_SHARE = 0.1  # of the feasible points; a region with an inside has far fewer such misses


class Diagnosis:
    """A record of signs. The search feeds it what passes by, and `Examination` what it tests."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.n_points = self.n_failed = 0
        self.ceiling = np.full(space.n_obj, np.inf)  # objective values from here up are penalties
        # For each value:
        self.noise = np.zeros(space.n_values)  # as a fraction of its spread
        self.flat = np.zeros(space.n_values, dtype=bool)  # it changes, but without a slope
        self.flat_level = np.full(space.n_values, np.nan)  # where it last had no slope
        # For each variable:
        self.sloped: Array | None = None  # some value has had a slope in it; None before Jacobians
        self.stepped = np.zeros(space.n_var, dtype=bool)  # the values change only by steps
        self.wide = np.zeros(space.n_var, dtype=bool)  # its box dwarfs the front

        self.random = False  # the same design has given different values
        self.flaky = False  # the same design has both failed and worked
        self.ripples = False  # a slope says little about the next hundredth of the box
        self.concave = False  # some step has met negative curvature
        self.dips = 0  # further minima that scans have seen along their lines
        self.traps = 0  # descents that converged clearly behind another
        self.upsets = 0  # converged nodes that a later point clearly beat
        self.stalls = self.most_stalls = 0.0  # the share of recent descents, now and at its peak
        self.n_feasible = self.n_touching = 0
        self.inside = False  # some design has met every inequality with room to spare

    @property
    def working(self) -> bool:
        """Whether some design has given all its values."""
        return self.n_failed < self.n_points

    @property
    def jittery(self) -> Array:
        """A mask of the values that jitter well above rounding."""
        return self.noise > JITTER

    @property
    def rough(self) -> bool:
        """Whether slopes mislead."""
        return self.ripples or self.random or self.flaky or bool(self.flat.any())

    @property
    def kinked(self) -> bool:
        """Whether descents tend to stall, at a high cost."""
        return self.stalls > OFTEN

    @property
    def multimodal(self) -> bool:
        """Whether looking for other basins is likely to pay."""
        return self.upsets > 0 or self.dips >= max(len(self.space.varying) / 2, FEW_DIPS)

    @property
    def thin(self) -> bool:
        """Whether the inequalities can only just be met, as equalities."""
        return not self.inside and self.n_touching > THIN_SHARE * self.n_feasible

    def note_noise(self, noise: Array) -> None:
        """Only the first measure counts: the spread that it is judged by may change."""
        if not self.noise.any():
            self.noise = noise

    def note_penalties(self, starts: Array, F: Array) -> None:
        """Look for penalties among the objectives of the `starts`, which later ones may reveal."""
        both = np.vstack([starts, F])
        levels = penalty_levels(both)
        common = ((starts if len(starts) else F) >= levels).sum(axis=0) > 1
        self.ceiling = np.where(common, np.minimum(self.ceiling, levels), self.ceiling)

    def without_penalties(self, Y: Array) -> Array:
        """`Y`, with NaN for the objectives of a design that was given a penalty."""
        n_obj = self.space.n_obj
        if not (failed := (Y[:, :n_obj] >= self.ceiling).any(axis=1)).any():
            return Y
        Y = Y.copy()
        Y[failed, :n_obj] = np.nan
        return Y

    def note_values(self, Y: Array, spread: Array) -> None:
        self.n_points += len(Y)
        self.n_failed += len(Y) - int(np.isfinite(Y).all(axis=1).sum())
        if self.space.n_ieq and not self.inside:
            G = self.space.columns["G"]
            worst = ((Y[:, G] - self.space.ieq_tolerance) / spread[G]).max(axis=1)
            self.inside = bool((worst < -TOUCHING).any())
            self.n_feasible += int((worst <= 0).sum())
            self.n_touching += int(((worst > 0) & (worst < TOUCHING)).sum())

    def note_slopes(self, Y: Array, J: Jacobians) -> None:
        """Look for variables and values that have no slope."""
        slopes, normals = split(J, self.space.n_obj)
        by_value = np.asarray(slopes.any(axis=2))
        if self.space.n_values > self.space.n_obj:
            by_value = np.hstack([by_value, row_norms(normals) != 0])
        by_variable = np.asarray(weighted(J, np.ones_like(Y)).any(axis=0) | slopes.any(axis=(0, 1)))
        self.sloped = by_variable if self.sloped is None else self.sloped | by_variable
        self.note_levels(Y, ~by_value)

    def note_levels(self, Y: Array, level: Array) -> None:
        """Take a mask of the values in `Y` that have no slope at all."""
        if (level := level & np.isfinite(Y).all(axis=1, keepdims=True)).any():
            n_obj = self.space.n_obj
            self.flat[n_obj:] |= (level[:, n_obj:] & (self.space.excess(Y) > 0)).any(axis=0)
            # One level without a slope is a plateau or an optimum; a second makes it a step.
            levels = np.vstack([np.where(level, Y, np.nan), self.flat_level])
            self.flat_level = np.fmin.reduce(levels)
            self.flat[:n_obj] |= (np.fmax.reduce(levels) > self.flat_level)[:n_obj]

    def note_descents(self, points: Points, n_trials: Array, archive: Archive) -> None:
        """Take a finished wave, before its points become nodes."""
        stalled = (points.status != Status.CONVERGED) & (n_trials >= LONG_DESCENT)
        self.stalls += len(points) / (len(points) + MEMORY) * (float(stalled.mean()) - self.stalls)
        self.most_stalls = max(self.most_stalls, self.stalls)
        if len(archive.nodes):
            ended = (points.status == Status.CONVERGED) & archive.space.feasible(points.Y)
            ended &= n_trials > 1  # one that hardly moved was on a plateau
            Z, known = archive.scaled(points.F[ended]), archive.Z
            self.traps += int((beaten_by(Z, np.vstack([Z, known])) > CLEARLY).sum())
            self.note_rivals(Z, archive)

    def note_rivals(self, Z: Array, archive: Archive) -> None:
        """Take scaled points that may beat the nodes."""
        converged = archive.Z[archive.nodes.status == Status.CONVERGED]
        self.upsets += int((beaten_by(converged, Z) > CLEARLY).sum())
