"""What the evaluations have shown about the model. It sets the priorities and the findings."""

from __future__ import annotations

import numpy as np

from pymoo_apg.descent.engine import Status
from pymoo_apg.descent.jacobians import Jacobians, row_norms, split, weighted
from pymoo_apg.descent.scales import penalty_levels
from pymoo_apg.descent.space import Array, Space
from pymoo_apg.search.archive import CLEARLY, Archive
from pymoo_apg.search.geometry import beaten_by
from pymoo_apg.search.points import Points
from pymoo_apg.search.selection import Frame
from pymoo_apg.search.wave import BASE_TRIALS

JITTER = 1e-5  # of a value's spread: far above the rounding of single precision
SCATTER, SURE_OF_SCATTER = 2e-4, 60  # of the variance: a fit to so many smooth values leaves less
NO_PENALTY = 10.0  # extents of the front: a value so near it is a real one
FEW_MINIMA = 4  # fewer, on the lines of a scan, are as likely to be the bends of one valley
LONG_DESCENT = 8  # trial points; an earlier stall costs little
SLOW_DESCENT = 20  # trial points: more than most descents on a smooth model take
OFTEN, MEMORY = 0.3, 20  # a share of about so many recent descents
STALLS_KEPT = 4  # the latest, for a closer look
TOUCHING = 1e-7  # of a constraint's spread: a violation this small is a boundary met from outside
THIN_SHARE = 0.1  # of the feasible points; a region with an inside has far fewer such misses


class Diagnosis:
    """Anyone may read the fields. They are written only here, by the methods `note_…`."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.n_points = self.n_failed = 0
        self._n_penalised = 0  # of those that failed
        self.ceiling = np.full(space.n_obj, np.inf)  # objective values from here up are penalties

        # For each value:
        self.noise = np.zeros(space.n_values)  # as a fraction of its spread, or of the front
        self.flat = np.zeros(space.n_values, dtype=bool)  # it changes, but without a slope
        self._noise = self._spread = np.zeros(space.n_values)  # in its own units, as first measured
        self._flat_levels = np.full((2, space.n_obj), np.nan)  # the least and most without a slope
        self._ideal = self._extent = np.zeros(space.n_obj)  # of the front

        # For each variable:
        self.slopeless = np.zeros(space.n_var, dtype=bool)  # no Jacobian so far had a slope in it
        self.stepped = np.zeros(space.n_var, dtype=bool)  # the values form a staircase in it
        self.wide = np.zeros(space.n_var, dtype=bool)  # its range dwarfs the front
        self._has_jacobians = False

        # From experiments, scans and fits:
        self.random = False  # the same design has given different values
        self.flaky = False  # the same design has both failed and worked
        self.ripples = False  # a slope says little about the next hundredth of the box
        self.kinks = False  # slopes jump where descents have stalled
        self.n_other_minima = 0  # on the lines of scans, beyond a ridge and off the front
        self.scattered = False  # a fit puts a part of an objective down to noise

        # From descents:
        self.concave = False  # some step has met negative curvature
        self.slow_descents = False  # some descent has needed many trial points
        self.n_trapped = 0  # descents that converged clearly behind a known point
        self.n_overtaken = 0  # converged nodes that a later point clearly beat
        self.most_stalls = self._stalls = 0.0  # the share of recent descents, at its peak and now
        self.stalled = Points.none(space)  # where the latest of those ended
        self._n_steps = 0  # of all waves
        self._n_vain_steps = 0  # spent on waiting for a descent that then ran out of trial points

        # Of the inequalities:
        self._rounding: Array | float = 0.0
        self._has_inside = False  # some design has met them all with room to spare
        self._n_feasible = self._n_touching = 0

    @property
    def working(self) -> bool:
        """Whether some design has given all its values."""
        return self.n_failed < self.n_points

    @property
    def n_surely_failed(self) -> int:
        """Without the penalties, if the front has since come near them: they were a flat tail."""
        near = self.ceiling - self._ideal < NO_PENALTY * self._extent
        return self.n_failed - self._n_penalised * bool(near[np.isfinite(self.ceiling)].all())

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
        return self._stalls > OFTEN

    @property
    def crawling(self) -> bool:
        """Whether waves tend to end only when a descent runs out of trial points, as at a cusp."""
        return self._n_vain_steps > OFTEN * self._n_steps

    @property
    def smooth(self) -> bool:
        """Whether nothing speaks against descents."""
        return not (self.kinked or self.crawling or self.rough)

    @property
    def ridged(self) -> bool:
        """Whether lines through the front cross many ridges."""
        return self.n_other_minima >= max(len(self.space.varying) / 2, FEW_MINIMA)

    @property
    def multimodal(self) -> bool:
        """Whether looking for other basins is likely to pay."""
        return self.n_overtaken > 0 or self.ridged

    @property
    def thin(self) -> bool:
        """Whether the inequalities can only just be met, as equalities."""
        return not self._has_inside and self._n_touching > THIN_SHARE * self._n_feasible

    def without_penalties(self, Y: Array) -> Array:
        """`Y`, with NaN for the objectives of a design that was given a penalty."""
        n_obj = self.space.n_obj
        if not (failed := (Y[:, :n_obj] >= self.ceiling).any(axis=1)).any():
            return Y
        Y = Y.copy()
        Y[failed, :n_obj] = np.nan
        return Y

    # What passes by

    def note_scale(self, noise: Array | float, spread: Array, front: Frame) -> None:
        """Take the measured noise, the spread of the starts, and the frame of the front.

        Starts in a flat tail differ by little more than rounding, which then looks like noise or
        steps. So both are judged by the front too. Only the first spread counts: new starts in a
        smaller box would make old noise look larger.
        """
        self._ideal, self._extent = _, extent = front
        if not self._noise.any():
            self._noise, self._spread = noise + np.zeros_like(spread), spread
        scale = self._spread.copy()
        scale[: len(extent)] = np.maximum(scale[: len(extent)], extent)
        self.noise = self._noise / scale
        self._judge_levels()

    def note_penalties(self, starts: Array, F: Array) -> None:
        """Look for penalties among the objectives of the `starts`, which later ones may reveal."""
        both = np.vstack([starts, F])
        levels = penalty_levels(both)
        common = ((starts if len(starts) else F) >= levels).sum(axis=0) > 1
        self.ceiling = np.where(common, np.minimum(self.ceiling, levels), self.ceiling)

    def note_values(self, given: Array, Y: Array, spread: Array) -> None:
        """Take values as the model has `given` them, and as `Y`, without their penalties."""
        self.n_points += len(Y)
        if n_failed := len(Y) - int(np.isfinite(Y).all(axis=1).sum()):
            self.n_failed += n_failed
            self._n_penalised += n_failed - int((~np.isfinite(given)).any(axis=1).sum())
        if self.space.n_ieq and not self._has_inside:
            G = self.space.columns["G"]
            worst = ((Y[:, G] - self.space.ieq_tolerance) / spread[G]).max(axis=1)
            self._has_inside = bool((worst < -TOUCHING).any())
            self._n_feasible += int((worst <= 0).sum())
            self._n_touching += int(((worst > 0) & (worst < TOUCHING)).sum())

    def excuse(self, count: int) -> None:
        """So many of the NaN that come next are no failures: their designs were not waited for."""
        self.n_points, self.n_failed = self.n_points - count, self.n_failed - count

    def note_slopes(self, Y: Array, J: Jacobians) -> None:
        """Look for variables and values that have no slope."""
        slopes, normals = split(J, self.space.n_obj)
        if not self._has_jacobians:
            self._has_jacobians, self.slopeless[:] = True, True
        if self.slopeless.any():
            self.slopeless &= ~(weighted(J, np.ones_like(Y)).any(axis=0) | slopes.any(axis=(0, 1)))
        sloped = np.asarray(slopes.any(axis=2))
        if self.space.n_values > self.space.n_obj:
            sloped = np.hstack([sloped, row_norms(normals) != 0])
        if not sloped.all():
            self.note_levels(Y, ~sloped)

    def note_levels(self, Y: Array, level: Array) -> None:
        """Take a mask of the values in `Y` that have no slope at all."""
        if (level := level & np.isfinite(Y).all(axis=1, keepdims=True)).any():
            n_obj = self.space.n_obj
            self.flat[n_obj:] |= (level[:, n_obj:] & (self.space.excess(Y) > 0)).any(axis=0)
            levels = np.vstack([np.where(level, Y, np.nan)[:, :n_obj], self._flat_levels])
            self._flat_levels = np.array([np.fmin.reduce(levels), np.fmax.reduce(levels)])
            self._judge_levels()

    def _judge_levels(self) -> None:
        """One level without a slope is a plateau or an optimum; a second makes a staircase."""
        lowest, highest = self._flat_levels
        self.flat[: self.space.n_obj] = highest - lowest > JITTER * self._extent

    def note_step(self, n_steps: int, concave: bool) -> None:
        """Take the steps of a wave under way, and whether it has met negative curvature."""
        self.slow_descents |= n_steps > SLOW_DESCENT
        self.concave |= concave

    def note_descents(
        self, points: Points, n_trials: Array, n_steps: int, archive: Archive
    ) -> None:
        """Take the finished descents of a wave of `n_steps`, before they become nodes."""
        stalled = (points.status != Status.CONVERGED) & (n_trials >= LONG_DESCENT)
        self._stalls += len(points) / (len(points) + MEMORY) * float(stalled.mean() - self._stalls)
        self.stalled = (self.stalled + points[stalled])[-STALLS_KEPT:]
        # A descent that is cut off sooner has only run out of budget.
        cut_off = (points.status == Status.STEP_LIMIT) & (n_trials >= BASE_TRIALS)
        self._n_steps += n_steps
        self._n_vain_steps += int(n_trials[cut_off].max(initial=0))
        self.most_stalls = max(self.most_stalls, self._stalls)
        if len(archive.nodes):
            ended = (points.status == Status.CONVERGED) & archive.space.feasible(points.Y)
            ended &= n_trials > 1  # one that hardly moved was on a plateau
            Z, known = archive.scaled(points.F[ended]), archive.Z
            self.n_trapped += int((beaten_by(Z, np.vstack([Z, known])) > CLEARLY).sum())
            converged = known[archive.nodes.status == Status.CONVERGED]
            self.note_overtaken(int((beaten_by(converged, Z) > CLEARLY).sum()))

    def note_overtaken(self, count: int) -> None:
        self.n_overtaken += count

    # What experiments and scans find

    def note_repeats(self, first: Array, again: Array, spread: Array) -> None:
        """Take the values of two evaluations of the same designs."""
        worked, works = (np.isfinite(Y).all(axis=1) for Y in (first, again))
        self.flaky = bool((worked != works).any())
        gaps = np.abs(again - first)[worked & works]
        self.random |= bool((gaps > JITTER * spread + self._rounding).any())

    def note_earlier_results(self, rounding: Array | float, noisy: bool) -> None:
        """Take how far their values may be off, and whether their replicates have differed."""
        self._rounding = rounding
        self.random |= noisy

    def note_scatter(self, share: float, n_points: int) -> None:
        """Take the share of an objective's variance that a fit to `n_points` leaves to noise."""
        self.scattered |= share > SCATTER and n_points >= SURE_OF_SCATTER

    def note_ripples(self) -> None:
        self.ripples = True

    def note_kinks(self) -> None:
        self.kinks = True

    def note_other_minima(self, count: int) -> None:
        self.n_other_minima += count

    def note_staircases(self, variables: Array) -> None:
        """The steps in this mask of variables explain what looked like plateaus and basins."""
        self.stepped = variables
        self.flat[:], self._flat_levels[:] = False, np.nan
        self.n_trapped = self.n_overtaken = 0

    def note_wide_bounds(self, variables: Array) -> None:
        """What looked like ripples and basins in these ranges may be smooth near the front."""
        self.wide |= variables
        self.ripples, self.n_trapped, self.n_overtaken = False, 0, 0

    def note_fitting_bounds(self, variables: Array) -> None:
        self.wide &= ~variables
