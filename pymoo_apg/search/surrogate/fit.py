"""A cheap stand-in for the whole problem."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from pymoo_apg.descent.scales import typical_spread
from pymoo_apg.descent.space import CHOICE, Answer, Array, Space
from pymoo_apg.search.points import Points
from pymoo_apg.search.surrogate.value import Kind, Tuning, ValueFit

CAUTION = 0.3  # standard deviations inside each inequality: on its edge, half would be infeasible
MOST_INEQUALITIES = 12  # each has a fit; of more, those broken least often share the last
FAILURE, OTHERS = -1, -2  # keys of the fit of failures and of that shared fit; others go by column
ON_EQUALITY = 0.1  # of the tolerance: the rest is left for the fit's error


class Guess(NamedTuple):
    """Designs, their values in the fit's space, and the chance that each is feasible."""

    X: Array
    Y: Array
    chance: Array

    def only(self, rows: Array) -> Guess:
        return Guess(*(part[rows] for part in self))

    def joined(self, *others: Guess) -> Guess:
        return Guess(*map(np.concatenate, zip(self, *others, strict=True)))


def inputs(X: Array, space: Space) -> Array:
    """The designs in units of the box, with a column for each option of a choice."""
    ordered = _ordered(space)
    options = [  # two options lie as far apart as the ends of a range
        (X[:, [j]] == np.arange(space.lower[j], space.upper[j] + 1)) / np.sqrt(2)
        for j in np.flatnonzero(space.kind == CHOICE)
    ]
    return np.hstack([X[:, ordered] / space.unit[ordered], *options])


class Fit:
    """Fits the `points`. Its `space` has their objectives, but constraints of its own.

    Its objectives are lowered by `hope` standard deviations. The `tunings` are read and updated.
    """

    def __init__(
        self, space: Space, points: Points, tunings: dict[int, Tuning], tune: bool, hope: float
    ) -> None:
        U, Y = inputs(points.X, space), points.Y
        self.centre, self.shifts = U.mean(axis=0), {"F": -hope, "G": CAUTION, "H": 0.0}
        F, H = (range(space.n_values)[space.columns[kind]] for kind in "FH")
        # Until a design has given the objectives, all are alike in them.
        columns: dict[Kind, dict[int, Array]] = {
            "F": {j: Y[:, j] if np.isfinite(Y[:, j]).any() else np.zeros(len(Y)) for j in F},
            "G": {j: g for j, g in _inequalities(Y, space).items() if _varies(g)},
            "H": {j: Y[:, j] for j in H if _varies(Y[:, j])},
        }
        self.values: list[ValueFit] = []
        for kind, group in columns.items():
            for j, y in group.items():
                self.values.append(ValueFit(U - self.centre, y, kind, tunings.get(j), tune))
                tunings[j] = self.values[-1].tuning
        tolerances = [
            one.warp.forward(np.array(ON_EQUALITY * space.eq_tolerance))
            for one in self.values
            if one.kind == "H"
        ]
        self.space = replace(
            space,
            n_ieq=len(columns["G"]),
            n_eq=len(columns["H"]),
            ieq_tolerance=0.0,
            eq_tolerance=float(min(tolerances, default=0.0)),
        )

    @property
    def scatter(self) -> float:
        """The largest share of an objective's variance that the fit puts down to noise."""
        return max(one.process.noise for one in self.values[: self.space.n_obj])

    def guess(self, X: Array) -> Guess:
        U, G = inputs(X, self.space) - self.centre, self.space.columns["G"]
        parts = [one.predict(U, self.shifts[one.kind], slopes=False) for one in self.values]
        Y, deviations = (np.array([part[k] for part in parts]).T for k in range(2))
        return Guess(X, Y, ndtr(CAUTION - Y[:, G] / deviations[:, G]).prod(axis=1))

    def answer(self, X: Array) -> Answer:
        """Values and Jacobians, as a descent gets them from a problem."""
        space = self.space
        U = inputs(X, space) - self.centre
        parts = [one.predict(U, self.shifts[one.kind], slopes=True) for one in self.values]
        Y, slopes = (np.array([part[k] for part in parts]).swapaxes(0, 1) for k in (0, 2))
        ordered, J = _ordered(space), np.zeros((*Y.shape, space.n_var))
        J[:, :, ordered] = slopes[:, :, : len(ordered)] / space.unit[ordered]
        return Answer(Y, J * space.movable)


def _ordered(space: Space) -> Array:
    return np.flatnonzero((space.upper > space.lower) & (space.kind != CHOICE))


def _varies(y: Array) -> bool:
    return len(np.unique(y[np.isfinite(y)])) > 1


def _inequalities(Y: Array, space: Space) -> dict[int, Array]:
    """The values that must be at most 0, by their keys.

    One is a flag of failure. It is NaN where a broken constraint may explain the failure.
    """
    G = Y[:, space.columns["G"]] - space.ieq_tolerance
    G = np.where(np.isfinite(G), G, np.nan)
    broken = G > 0
    order = np.lexsort([-np.nanmax(G / typical_spread(G), axis=0, initial=-np.inf), -broken.sum(0)])
    own = order if len(order) <= MOST_INEQUALITIES else order[: MOST_INEQUALITIES - 1]
    found = {space.n_obj + int(j): G[:, j] for j in own}
    if (rest := G[:, order[len(own) :]]).size:
        found[OTHERS] = (rest / typical_spread(rest)).max(axis=1)
    failed = ~np.isfinite(Y).all(axis=1)
    return found | {FAILURE: np.where(failed & broken.any(axis=1), np.nan, failed)}
