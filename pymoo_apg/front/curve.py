"""The front of two objectives: a chain of nodes, split until it is known, then marked off evenly."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from pymoo_apg.descent.space import Array
from pymoo_apg.front.archive import Archive
from pymoo_apg.front.geometry import even_subset
from pymoo_apg.front.points import Points
from pymoo_apg.front.wave import Wave, aims, between, interpolate

SEGMENTS = 20  # of a smooth chain; then a design between two nodes is within a step of the front
MOST_PARTS = 4  # more at once would start too far from any node
BEND = 0.2  # sine of the angle between a chord and a node's tangent that hints at a gap or a kink
# These are fractions of the spacing of the final points.
SHORTEST = 0.7  # segment worth splitting
SAME_SEGMENT = 0.1  # a segment whose ends moved less than this is the one already tried
ON_PLACE, NEAR_PLACE = 0.06, 0.2  # a node this near needs no descent; all this near is even enough
LEAST_SPACING = 1e-4  # of the extent, for a front of separate points
# A segment is tried from between its ends, then from each end. After that it is a gap.
FROM_ENDS, GAP = 1, 2
OFF_END = 0.02  # of the segment: at the end itself an objective is often stationary
THINNEST = 1e-6  # the least ratio of the sides of a segment's box
SPLIT_BLEND = 1e-3  # within its own box, a segment has a slope near 1
SPLIT_SLACK = 0.25  # of a part: any node near the middle splits it well
ON_MODEL = 1e-4  # of the extent; far below the spacing, and above the error of the model


class Chain(NamedTuple):
    """The segments between nodes that follow each other."""

    lengths: Array
    attempts: Array
    smooth: Array
    spacing: float  # of the points of a front of the archive's size

    @property
    def arc(self) -> Array:
        """Each node's distance along the front, in which gaps have no length."""
        return np.append(0.0, np.cumsum(self.lengths * (self.attempts < GAP)))


class Curve:
    """Places `count` points at equal arc length."""

    def __init__(self, count: int, tol: float) -> None:
        self.count, self.tol = count, tol
        self.tried = np.empty((0, 2, 2))  # the ends of each segment that a wave was sent into

    def restart(self) -> None:
        """Forget what was tried: the nodes have moved to another basin."""
        self.tried = self.tried[:0]

    def reach(self, archive: Archive) -> float:
        """A point farther than this from every node is on a stretch not yet known."""
        return max(archive.places / self.count, 1.0) * self._chain(archive).spacing

    def refine(self, archive: Archive) -> Wave | None:
        """Descents into the segments that are long, or that may hide a gap or a kink."""
        chain = self._chain(archive)
        longest = max(chain.arc[-1] / SEGMENTS, chain.spacing)
        allowed = np.where(chain.smooth, longest, SHORTEST * chain.spacing)
        segments = np.flatnonzero((chain.lengths > allowed) & (chain.attempts < GAP))
        if not len(segments):
            return None
        parts = np.ceil(chain.lengths / allowed)[segments].clip(2, MOST_PARTS).astype(int)
        parts[chain.attempts[segments] == FROM_ENDS] = 2
        fraction = np.concatenate([np.arange(1, n) / n for n in parts])
        segments, parts = np.repeat(segments, parts - 1), np.repeat(parts, parts - 1)
        length = chain.lengths[segments]
        # In the units of the segment's own box, its diagonal is sure to cross the front between
        # the two nodes, however steep the front is there.
        sides = np.abs(np.diff(archive.Z, axis=0))[segments]
        scale = np.maximum(sides, THINNEST * length[:, None]) * archive.scale
        return self._enter(
            archive,
            chain,
            segments,
            fraction,
            scale,
            self.tol / length,
            SPLIT_BLEND,
            SPLIT_SLACK * 2 / parts,
        )

    def place(self, archive: Archive, first: bool) -> Wave | None:
        """Descents to the places that have no node yet."""
        chain = self._chain(archive)
        segments, fraction, spacing = self._places(archive, chain)
        miss = np.minimum(fraction, 1 - fraction) * chain.lengths[segments] / spacing
        if miss.max() <= NEAR_PLACE:
            return None
        todo, each = miss > (ON_PLACE if first else NEAR_PLACE / 2), np.ones((miss > 0).size)
        return self._enter(
            archive,
            chain,
            segments[todo],
            fraction[todo],
            np.tile(archive.scale, (todo.sum(), 1)),
            self.tol * each[todo],
            0.0,
            ON_PLACE * min(spacing, chain.spacing) * each[todo],
        )

    def chosen(self, archive: Archive) -> Array:
        """The node nearest to each place."""
        segments, fraction, _ = self._places(archive, self._chain(archive))
        return np.unique(segments + (fraction > 0.5))

    def vouch(self, archive: Archive, points: Points) -> Points:
        """Those of `points` that lie on the curve which the nodes and their normals describe."""
        Z, P = archive.Z, archive.scaled(points.F)
        left = (np.searchsorted(Z[:, 0], P[:, 0]) - 1).clip(0, len(Z) - 2)
        chord = Z[left + 1] - Z[left]
        fraction = np.einsum("pj,pj->p", P - Z[left], chord) / np.einsum("pj,pj->p", chord, chord)
        normals = _normals(archive)
        normal = interpolate(normals, left, left + 1, fraction)
        # A smooth curve runs midway between its chord and the mean of its two tangents.
        above = np.einsum("pj,pj->p", normal, P - interpolate(Z, left, left + 1, fraction))
        for node, share in ((left, 1 - fraction), (left + 1, fraction)):
            above += share * np.einsum("pj,pj->p", normals[node], P - Z[node])
        weights = normal / archive.scale
        points.weights[:] = weights / weights.sum(axis=1, keepdims=True)
        points.models[:] = archive.nodes.models[left + (fraction > 0.5)]
        return points[self._chain(archive).smooth[left] & (np.abs(above) / 2 <= ON_MODEL)]

    def _chain(self, archive: Archive) -> Chain:
        Z = archive.Z
        chords = np.diff(Z, axis=0)
        lengths = np.linalg.norm(chords, axis=1)
        normals = _normals(archive)
        off = np.fmax(
            *(np.abs(np.einsum("pj,pj->p", n, chords)) for n in (normals[:-1], normals[1:]))
        )
        attempts = np.zeros(len(lengths), dtype=int)
        if len(self.tried):
            tried = cKDTree(archive.scaled(self.tried).reshape(-1, 4))
            same = np.minimum(SAME_SEGMENT * lengths.sum() / archive.places, SAME_SEGMENT * lengths)
            attempts = tried.query_ball_point(np.hstack([Z[:-1], Z[1:]]), same, return_length=True)
        spacing = max(lengths[attempts < GAP].sum() / archive.places, LEAST_SPACING)
        return Chain(lengths, attempts, ~(off > BEND * lengths), spacing)

    def _places(self, archive: Archive, chain: Chain) -> tuple[Array, Array, float]:
        """Each place as a segment and a fraction of it, and the distance between places."""
        arc, gaps = chain.arc, np.flatnonzero(chain.attempts >= GAP)
        first, last = np.append(0, gaps + 1), np.append(gaps, len(arc) - 1)
        lengths = arc[last] - arc[first]
        if self.count == 1:
            nodes = np.array([np.abs(arc - arc[-1] / 2).argmin()])
        elif len(first) >= self.count:
            nodes = even_subset(archive.Z, self.count)
        else:
            # The outer ends take a point each. Elsewhere a point stands in the middle of its share.
            pinned = np.zeros((2, len(first)))
            pinned[0, 0] = pinned[1, -1] = 0.5
            shares = 1 - pinned.sum(axis=0)
            for _ in range(self.count - len(first)):
                with np.errstate(divide="ignore", invalid="ignore"):
                    gain = np.where(
                        lengths > LEAST_SPACING * (shares + 1),
                        lengths**2 / (shares * (shares + 1)),
                        0,
                    )
                if gain.any():
                    shares[gain.argmax()] += 1
            counts = np.rint(shares + pinned.sum(axis=0)).astype(int)
            piece = np.repeat(np.arange(len(first)), counts)
            order = np.concatenate([np.arange(n) for n in counts]) + 0.5 - pinned[0, piece]
            along = arc[first][piece] + order * (lengths / np.maximum(shares, 0.5))[piece]
            left = (np.searchsorted(arc, along) - 1).clip(
                first[piece], np.maximum(last - 1, first)[piece]
            )
            segments = np.minimum(left, len(arc) - 2)
            fraction = ((along - arc[segments]) / chain.lengths[segments]).clip(0, 1)
            fraction[left > segments] = 1.0
            return segments, fraction, max(arc[-1] / self.count, LEAST_SPACING)
        segments = np.minimum(nodes, len(arc) - 2)
        return segments, (nodes - segments).astype(float), 1.0

    def _enter(
        self,
        archive: Archive,
        chain: Chain,
        segments: Array,
        fraction: Array,
        scale: Array,
        tol: Array,
        blend: float,
        slack: Array,
    ) -> Wave:
        """Descents to points of segments: from between the ends or, if that failed, from each."""
        F, entered = archive.nodes.F, np.unique(segments)
        recent = self.tried[-8 * archive.places :]
        self.tried = np.concatenate([recent, np.stack([F[entered], F[entered + 1]], axis=1)])
        again = np.flatnonzero(chain.attempts[segments] == FROM_ENDS)
        rows = np.append(np.arange(len(segments)), again)
        start = np.append(fraction, np.full(len(again), 1 - OFF_END))
        start[again] = OFF_END
        left = segments[rows]
        target = interpolate(F, left, left + 1, fraction[rows])
        where_to = aims(target, scale[rows], tol[rows], blend=max(blend, 1e-5), slack=slack[rows])
        return between(archive.nodes, left, left + 1, start, where_to)


def _normals(archive: Archive) -> Array:
    normals = archive.nodes.weights * archive.scale
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)
