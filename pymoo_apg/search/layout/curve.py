"""The front of two objectives: a chain of nodes, split until known, then marked off evenly."""

from __future__ import annotations

import heapq
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from pymoo_apg.descent.engine import Status
from pymoo_apg.descent.merit import Aims
from pymoo_apg.descent.space import Array, dot
from pymoo_apg.search.archive import NODES_PER_PLACE, Archive, Outline
from pymoo_apg.search.diagnosis import Diagnosis
from pymoo_apg.search.geometry import even_subset
from pymoo_apg.search.points import Points
from pymoo_apg.search.wave import Wave, aims, between, from_points, interpolate, joined

SEGMENTS = 20  # of a smooth chain; then a design between two nodes is within a step of the front
# The parts that one wave splits a segment into. More would start too far from any node, but a wide
# wave finds a gap or a kink in fewer rounds.
MOST_PARTS, MOST_WIDE_PARTS = 4, 8
BEND = 0.2  # sine of the angle between a chord and a node's tangent that hints at a gap or a kink

# These are fractions of the spacing of the final points.
SHORTEST = 0.7  # segment worth splitting
SAME_SEGMENT = 0.1  # a segment whose ends moved less than this is the one already tried
ON_PLACE = 0.06  # a node this near its place needs no descent
NEAR_PLACE = 0.2  # when all are this near, the front is even enough
OUTLINE_STEP = 0.25  # between the points of the outline

LEAST_SPACING = 1e-4  # of the extent, for a front of separate points
# A segment is tried from between its ends, then from each end. After that it is a gap.
FROM_ENDS, GAP = 1, 2
JUMP = 8.0  # times the usual change of design for a length of front: a jump to another branch
PAST = 0.05  # of the front's length: how far a branch is followed past a jump
OFF_END = 0.02  # of a segment: starts keep off its ends, where an objective is often stationary
THINNEST = 1e-9  # the least ratio of the sides of a segment's box
THIN_TOL = 1e-2  # of a box's short side: on a flat tail, a point any looser would be dominated
SPLIT_BLEND = 1e-3  # within its own box, a segment has a slope near 1
SPLIT_SLACK = 0.5  # of a part: any node near the middle splits it well
# Of the extent: a point this near the curve through the nodes is on the front. That is far below
# the spacing, and above the error of the curve.
ON_CURVE = 1e-4


class Chain(NamedTuple):
    """The segments between nodes that follow each other."""

    sides: Array  # of the box that the two nodes span
    lengths: Array
    attempts: Array  # the waves that were sent into each; from `GAP` on, it is a gap
    smooth: Array  # a mask: the nodes' normals hint at no gap or kink
    spacing: float  # of `Archive.places` even points

    @property
    def arc(self) -> Array:
        """Each node's distance along the front, in which gaps have no length."""
        return np.append(0.0, np.cumsum(self.lengths * (self.attempts < GAP)))


class Curve:
    """Places `count` points at equal arc length."""

    def __init__(self, archive: Archive, diagnosis: Diagnosis, count: int, tol: float) -> None:
        self.archive, self.diagnosis, self.count, self.tol = archive, diagnosis, count, tol
        self.tried = np.empty((0, 2, 2))  # the ends of each segment that a wave was sent into
        self.crossed = np.empty((0, 2))  # the jumps that have been followed
        self._tried_before = 0  # the rows of `tried` that are older than the last wave

    def outline(self) -> Outline:
        chain, Z = self._chain(), self.archive.Z
        arc = chain.arc
        along = np.arange(0.0, arc[-1], OUTLINE_STEP * chain.spacing)
        along = along[along < arc[-1]]  # rounding
        left = np.searchsorted(arc, along, side="right") - 1
        filled = interpolate(Z, left, left + 1, (along - arc[left]) / chain.lengths[left])
        return Outline(np.vstack([filled, Z]), SHORTEST * chain.spacing)

    def refine(self, wide: bool) -> Wave | None:
        """Descents into the segments that are long, or that may hide a gap or a kink."""
        chain = self._chain()
        longest = max(chain.arc[-1] / SEGMENTS, chain.spacing)
        allowed = np.where(chain.smooth, longest, SHORTEST * chain.spacing)
        segments = np.flatnonzero((chain.lengths > allowed) & (chain.attempts < GAP))
        if not len(segments):
            return self._follow_branches(chain)
        size, most = (allowed, MOST_WIDE_PARTS) if wide else (longest, MOST_PARTS)
        parts = np.ceil(chain.lengths / size)[segments].clip(2, most).astype(int)
        parts[chain.attempts[segments] == FROM_ENDS] = 2
        fraction = np.concatenate([np.arange(1, n) / n for n in parts])
        segments, parts = np.repeat(segments, parts - 1), np.repeat(parts, parts - 1)
        # In the units of the segment's own box, its diagonal is sure to cross the front between
        # the two nodes, however steep the front is there.
        where_to = aims(
            interpolate(self.archive.nodes.F, segments, segments + 1, fraction),
            chain.sides[segments] * self.archive.scale,
            self.tol / chain.lengths[segments],
            blend=SPLIT_BLEND,
            slack=SPLIT_SLACK / parts,
        )
        wave = self._enter(chain, segments, fraction, where_to)
        branches = self._follow_branches(chain)
        return joined([wave, branches]) if branches else wave

    def place(self, done: int, most: int) -> Wave | None:
        """Descents to the places that have no node yet, after `done` such waves."""
        chain = self._chain()
        segments, fraction, spacing = self._places(chain)
        miss = np.minimum(fraction, 1 - fraction) * chain.lengths[segments] / spacing
        if miss.max() <= NEAR_PLACE:
            return None
        todo = miss > (NEAR_PLACE / 2 if done else ON_PLACE)
        segments, fraction = segments[todo], fraction[todo]
        spacing = min(spacing, chain.spacing)
        thin = chain.sides[segments].min(axis=1) * np.minimum(spacing / chain.lengths[segments], 1)
        where_to = aims(
            interpolate(self.archive.nodes.F, segments, segments + 1, fraction),
            self.archive.scale,
            np.minimum(self.tol, THIN_TOL * thin),
            slack=ON_PLACE * spacing,
        )
        return self._enter(chain, segments, fraction, where_to)

    def chosen(self) -> Array:
        """The node nearest to each place."""
        segments, fraction, _ = self._places(self._chain())
        return np.unique(segments + (fraction > 0.5))

    def confirmed(self, points: Points) -> Points:
        """Those evaluated starts of the last wave that lie on the curve, with its normals."""
        archive = self.archive
        points = points[archive.space.feasible(points.Y, archive.equality_tolerance)]
        Z, P, normals = archive.Z, archive.scaled(points.F), self._normals()
        left = (np.searchsorted(Z[:, 0], P[:, 0]) - 1).clip(0, len(Z) - 2)
        chord = Z[left + 1] - Z[left]
        fraction = (dot(P - Z[left], chord) / dot(chord, chord)).clip(0, 1)
        normal = interpolate(normals, left, left + 1, fraction)
        # A smooth curve runs midway between its chord and the mean of its two tangents.
        above = dot(normal, P - interpolate(Z, left, left + 1, fraction))
        for node, share in ((left, 1 - fraction), (left + 1, fraction)):
            above += share * dot(normals[node], P - Z[node])
        weights = normal / archive.scale
        points.weights[:] = weights / weights.sum(axis=1, keepdims=True)
        points.models[:] = archive.nodes.models[left + (fraction > 0.5)]
        self.tried = self.tried[: self._tried_before]  # an evaluation is no attempt
        return points[self._chain().smooth[left] & (np.abs(above) / 2 <= ON_CURVE)]

    def _follow_branches(self, chain: Chain) -> Wave | None:
        """Where the design jumps between two nodes, follow each one's branch past the other.

        Both branches may be locally optimal there, and only one of them is the front.
        """
        archive, nodes = self.archive, self.archive.nodes
        pace = np.linalg.norm(np.diff(nodes.X, axis=0) / archive.space.unit, axis=1) / chain.lengths
        beside = np.minimum(np.append(pace[1:], np.inf), np.append(np.inf, pace[:-1]))
        jumps = np.flatnonzero(pace > JUMP * np.maximum(np.median(pace), beside))
        middles = (nodes.F[jumps] + nodes.F[jumps + 1]) / 2
        if len(self.crossed) and len(jumps):
            distance = cKDTree(archive.scaled(self.crossed)).query(archive.scaled(middles))[0]
            new = distance > np.maximum(chain.lengths[jumps] / 2, chain.spacing)
            jumps, middles = jumps[new], middles[new]
        if not len(jumps) or self.diagnosis.kinked:
            return None
        self.crossed = np.vstack([self.crossed, middles])
        arc = np.append(0.0, np.cumsum(chain.lengths))
        past = PAST * arc[-1]
        along = np.append(arc[jumps + 1] + past, arc[jumps] - past)
        target = np.column_stack([np.interp(along, arc, f) for f in nodes.F.T])
        where_to = aims(target, archive.scale, self.tol, slack=chain.spacing, radius=PAST)
        return from_points(nodes[np.append(jumps, jumps + 1)], where_to)

    def _normals(self) -> Array:
        """The nodes' unit normals; NaN at a kink, where the weights are those of one side."""
        nodes = self.archive.nodes
        normals = nodes.weights * self.archive.scale
        normals[(nodes.status != Status.CONVERGED) & (nodes.status != Status.SAMPLED)] = np.nan
        return normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def _chain(self) -> Chain:
        archive, normals = self.archive, self._normals()
        Z = archive.Z
        chords = np.diff(Z, axis=0)
        lengths = np.linalg.norm(chords, axis=1)
        normals[[0, -1]] = np.nan  # at an end, the weights need not be normal to the front
        off = np.fmax(np.abs(dot(normals[:-1], chords)), np.abs(dot(normals[1:], chords)))
        attempts = np.zeros(len(lengths), dtype=int)
        if len(self.tried):
            tried = cKDTree(archive.scaled(self.tried).reshape(-1, 4))
            same = SAME_SEGMENT * np.minimum(lengths.sum() / archive.places, lengths)
            attempts = tried.query_ball_point(np.hstack([Z[:-1], Z[1:]]), same, return_length=True)
        spacing = max(lengths[attempts < GAP].sum() / archive.places, LEAST_SPACING)
        sides = np.maximum(np.abs(chords), THINNEST * lengths[:, None])
        return Chain(sides, lengths, attempts, ~(off > BEND * lengths), spacing)

    def _places(self, chain: Chain) -> tuple[Array, Array, float]:
        """Each place as a segment and a fraction of it, and the distance between places."""
        arc, gaps = chain.arc, np.flatnonzero(chain.attempts >= GAP)
        first, last = np.append(0, gaps + 1), np.append(gaps, len(arc) - 1)
        if len(first) >= self.count:  # no piece gets more than a point
            middle = np.array([np.abs(arc - arc[-1] / 2).argmin()])
            nodes = even_subset(self.archive.Z, self.count) if self.count > 1 else middle
            segments = np.minimum(nodes, len(arc) - 2)
            return segments, (nodes - segments).astype(float), 1.0

        # The outer ends take a point each. Elsewhere a point stands in the middle of its share.
        head, tail = np.zeros((2, len(first)))
        head[0] = tail[-1] = 0.5
        lengths = arc[last] - arc[first]
        counts = _share_out(lengths, head + tail, self.count)
        piece = np.repeat(np.arange(len(first)), counts)
        order = np.concatenate([np.arange(n) for n in counts]) + 0.5 - head[piece]
        step = lengths / np.maximum(counts - head - tail, 0.5)
        along = arc[first][piece] + order * step[piece]
        left = np.searchsorted(arc, along) - 1
        left = left.clip(first[piece], np.maximum(last - 1, first)[piece])
        segments = np.minimum(left, len(arc) - 2)
        fraction = ((along - arc[segments]) / chain.lengths[segments]).clip(0, 1)
        fraction[left > segments] = 1.0  # the last node, alone on its piece
        return segments, fraction, max(arc[-1] / self.count, LEAST_SPACING)

    def _enter(self, chain: Chain, segments: Array, fraction: Array, where_to: Aims) -> Wave:
        """Descents to points of segments: from between the ends or, if that failed, from each."""
        nodes, entered = self.archive.nodes, np.unique(segments)
        recent = self.tried[-NODES_PER_PLACE * self.archive.places :]
        self._tried_before = len(recent)
        ends = np.stack([nodes.F[entered], nodes.F[entered + 1]], axis=1)
        self.tried = np.concatenate([recent, ends])
        again = np.flatnonzero(chain.attempts[segments] == FROM_ENDS)
        rows = np.append(np.arange(len(segments)), again)
        start = np.append(fraction, np.full(len(again), 1 - OFF_END))
        start[again] = OFF_END
        left = segments[rows]
        return between(self.archive.space, nodes[left], nodes[left + 1], start, where_to.only(rows))


def _share_out(lengths: Array, pinned: Array, total: int) -> Array:
    """How many points each piece gets: one, and the rest where they close the widest spaces."""

    def priority(piece: int) -> tuple[float, int]:
        shares = counts[piece] - pinned[piece]
        return shares * (shares + 1) / lengths[piece] ** 2, piece

    counts = np.ones(len(lengths), dtype=int)
    queue = sorted(priority(piece) for piece in np.flatnonzero(lengths > LEAST_SPACING).tolist())
    for _ in range(total - len(lengths)):
        if queue:
            _, piece = heapq.heappop(queue)
            counts[piece] += 1
            if lengths[piece] > LEAST_SPACING * counts[piece]:
                heapq.heappush(queue, priority(piece))
    return counts
