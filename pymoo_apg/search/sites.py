"""The places from which the sketch can take a step, and what it expects of each."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymoo_apg.descent.merit import Aims
from pymoo_apg.descent.nearby import Leap, Sloped, leap
from pymoo_apg.descent.space import Array
from pymoo_apg.search.atlas import Atlas, Spot
from pymoo_apg.search.geometry import EDGE_BLEND
from pymoo_apg.search.layout.curve import SPLIT_BLEND
from pymoo_apg.search.selection import Frame
from pymoo_apg.search.stages.ends import directions
from pymoo_apg.search.wave import FAR_BLEND, LOOSE_TOL, aims

NEAR = 8  # evaluations that give a step its curvature; more add little, and cost time
GAP_SLACK = 0.2  # of a gap's length: any point this near its middle fills it
THINNEST = 1e-3  # the least ratio of the sides of a gap's box
FRACTIONS = (0.5, 0.25, 0.75)  # of the way across a gap, for the first tries
MENDING = 10.0  # times its distance from the constraints: the longest step from an infeasible spot
# A step from a spot is believed to gain only this share of what its model says, and to end at most
# this many extents beyond the best known values. Models are worst where they promise most.
BELIEF, BEYOND = 0.6, 0.5
# The trust region. After a step that gains GOOD of what was expected, the next may be longer by
# GROWTH. After one that loses, it must be shorter by CUT; so must a second try from the same spot.
GOOD, GROWTH, CUT = 0.5, 2.0, 0.4


class Site(NamedTuple):
    """One spot to improve on, or two with a gap between them.

    With an `end`, the step from the spot lowers the objectives in that row of `Sites.masks`. If it
    goes `alone`, it all but ignores the others.
    """

    spots: tuple[Spot, ...]
    end: int | None = None
    alone: bool = False


@dataclass
class Prospect:
    F: Array | None  # expected after the step; None if that would not be new and feasible
    radius: float
    n_tried: int = 0


class Sites:
    """Plans steps, and keeps what they promise. A plan itself is large, and soon outdated."""

    def __init__(self, atlas: Atlas) -> None:
        self.atlas, n_obj = atlas, atlas.space.n_obj
        # The first "end" lowers all objectives, and so goes to the knee of the front.
        self.masks = np.vstack([np.ones(n_obj, dtype=bool), directions(n_obj)])
        self.end_blend = 0.0  # an end gives up so much of its own objective for the others
        self._prospects: dict[Site, Prospect] = {}

    def __contains__(self, site: Site) -> bool:
        return site in self._prospects

    def __getitem__(self, site: Site) -> Prospect:
        """Until its step is planned, a site promises the mean of its spots."""
        if site not in self._prospects:
            F = np.mean([spot.y[: self.atlas.space.n_obj] for spot in site.spots], axis=0)
            self._prospects[site] = Prospect(F, max(spot.radius for spot in site.spots))
        return self._prospects[site]

    def plan(self, site: Site, frame: Frame) -> Leap | None:
        """The step from a site, with all that is known now. It updates the prospect."""
        atlas, prospect = self.atlas, self[site]
        base, aim = self._aim(site, frame)
        step = leap(base, atlas.table(atlas.nearest(base.X[0], NEAR)), aim, atlas.space)
        prospect.F = None
        if step and step.feasible and not atlas.has(step.x):
            F = step.F + np.maximum(step.change, BELIEF * step.change)
            prospect.F = np.maximum(F, frame.ideal - BEYOND * frame.extent)
        return step

    def learn(self, site: Site, step: Leap) -> None:
        """Take the outcome of a step that has been evaluated."""
        prospect, reached = self[site], self.atlas.find(step.x)
        radius, prospect.n_tried = prospect.radius, prospect.n_tried + 1
        if len(site.spots) == 1:
            prospect.radius, success = CUT * step.length, step.success(reached.y) if reached else 0
            if success > GOOD:
                radius = min(max(radius / GROWTH, GROWTH * step.length), 1.0)
            elif success <= 0:
                radius = prospect.radius
        if reached:
            reached.radius = radius

    def prune(self) -> None:
        """Forget the sites of spots that the atlas has dropped."""
        kept = set(self.atlas.spots)
        self._prospects = {at: p for at, p in self._prospects.items() if kept.issuperset(at.spots)}

    def _aim(self, site: Site, frame: Frame) -> tuple[Sloped, Aims]:
        base, prospect, space = self.atlas.table(list(site.spots)), self[site], self.atlas.space
        F, scale, blend, slack = base.Y[:, : space.n_obj], frame.extent, FAR_BLEND, np.inf
        radius = prospect.radius
        if site.end is None and (outside := site.spots[0].outside):
            radius = min(radius, MENDING * outside)  # a longer step would break a constraint again
        if site.end is not None:
            F, slack = np.where(self.masks[[site.end]], frame.ideal, np.inf), 0.0
            blend = EDGE_BLEND if site.alone else self.end_blend
        elif len(F) == 2:  # the design between the two is never evaluated
            share = FRACTIONS[prospect.n_tried % len(FRACTIONS)]
            shares, sides = np.array([share, 1 - share]), np.abs(F[0] - F[1]) / scale
            base, F, length = (
                base.mix(shares, space.unit),
                (shares @ F)[None],
                np.hypot.reduce(sides),
            )
            if space.n_obj == 2:  # the diagonal of the gap's own box is sure to cross the front
                scale = scale * np.maximum(sides / length, THINNEST)
            blend, slack = SPLIT_BLEND, GAP_SLACK * length
        return base, aims(F, scale, LOOSE_TOL, blend=blend, slack=slack, radius=radius)
