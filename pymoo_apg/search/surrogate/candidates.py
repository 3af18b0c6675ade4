"""Finds the front of a fit: by a small evolution, and onto equalities by descents."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from pymoo_apg.descent.aimed import StepConstants
from pymoo_apg.descent.space import Array
from pymoo_apg.search.children import Family, between, coordinate, crossed, differential, valid
from pymoo_apg.search.moves.move import Context, Part
from pymoo_apg.search.selection import Frame, survivors
from pymoo_apg.search.surrogate.fit import Fit, Guess
from pymoo_apg.search.wave import FAR_BLEND, LOOSE_TOL, aims, from_designs

# Each round goes on from the last one's members, so few generations will do.
MEMBERS, GENERATIONS = 40, 5
OPERATORS = (crossed, differential, coordinate, between)
CHILDREN = 40  # of each operator in a generation, and drawn at random in the first
NEIGHBOURS = 8  # of a parent, for the children that lie between
NEAR_EQUALITY = 0.05  # of its typical size: as near as evolution need come
DESCENT_STEPS = 10  # onto equalities; without any, descents would only cost time


class Candidates(Part):
    """One round's search of a `fit`."""

    def __init__(self, context: Context, fit: Fit, constants: StepConstants) -> None:
        super().__init__(context)
        self.fit, self.constants = fit, constants

    def search(self, starts: Array, wanted: int) -> tuple[Guess, Array]:
        """All the designs that were tried, enough to choose `wanted` from, and the best of them."""
        fit, space, size = self.fit, self.space, max(MEMBERS, wanted)
        drawn = space.draw(starts[self.rng.integers(len(starts), size=CHILDREN)], self.rng)
        tried = [fit.guess(np.vstack([starts, drawn]))]
        members = self._best(tried[0], size)
        for _ in range(GENERATIONS):
            tried.append(fit.guess(self._children(members.X, CHILDREN * size // MEMBERS)))
            members = self._best(members.joined(tried[-1]), size)
        if fit.space.n_eq and len(space.free):
            tried.append(fit.guess(self._descended(members)))
            members = self._best(tried[-1].joined(members), size)
        return tried[0].joined(*tried[1:]), members.X

    def _best(self, guess: Guess, count: int) -> Guess:
        space, archive = self.fit.space, self.archive
        F, violation = guess.Y[:, : space.n_obj], np.zeros(len(guess.Y))
        if space.n_values > space.n_obj:
            violation = space.excess(guess.Y, np.array(NEAR_EQUALITY)).sum(axis=1)
        violation += archive.beyond_focus(F)
        return guess.only(survivors(F, violation, count, archive.frame.extent)[0])

    def _children(self, X: Array, each: int) -> Array:
        near = cdist(*[X / self.space.unit] * 2).argsort(axis=1)[:, :NEIGHBOURS]
        parents = self.rng.integers(len(X), size=(len(OPERATORS), each))
        history = self.archive.nodes[:0]  # these operators fit nothing

        def family(rows: Array) -> Family:
            return Family(X, rows, near[rows], self.space, self.rng, history)

        children = [breed(family(rows)) for breed, rows in zip(OPERATORS, parents, strict=True)]
        return valid(np.vstack(children), family(parents.ravel()))

    def _descended(self, members: Guess) -> Array:
        space = self.fit.space
        F = members.Y[:, : space.n_obj]
        scale = Frame.around(F, self.archive.frame.extent).extent
        wave = from_designs(members.X, aims(F, scale, LOOSE_TOL, blend=FAR_BLEND, slack=0.0))
        descents = wave.launch(space, self.constants, None, DESCENT_STEPS)
        while len(descents.running):
            descents.receive(self.fit.answer(descents.request().X))
        return descents.X
