"""The kinds of child that evolution breeds. Each gives one design for each parent of a family."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pymoo_apg.descent.scales import typical_spread
from pymoo_apg.descent.space import CHOICE, REAL, Array, Space, dot
from pymoo_apg.search.additive import Additive
from pymoo_apg.search.points import Points
from pymoo_apg.search.regression import Quadratic, n_terms

CROSSOVER_INDEX, MUTATION_INDEX = 15, 20  # those of pymoo's NSGA-II
DIFFERENCE = (0.3, 0.9)  # the usual range of the factor of differential evolution
FURTHER = 0.5  # variables, on average, that a step in one variable also changes
LEAPS = 0.2  # the share of such steps that ignore the members, who may all agree on a poor value
SHORTEST_LEAP = 0.01  # of the longest, which is half the box
DAMPING = (0.03, 3.0)  # of the fitted curvature: from nearly a Newton step to a short one
POINTS_PER_TERM = 3  # for the most local fit
CANDIDATES, ROUNDS = 10, 8  # for a screened child; more would favour the errors of the fit
CHANGES = 2.0  # further variables of a candidate, on average: a tight constraint needs several
SCREENING_POINTS = 600  # the latest evaluations, for the additive fit
FLIPS = 0.2  # discrete variables of a child that mutate, on average; more undo the crossover
OVERSHOOT = 0.5  # of the way to a neighbour, past either end


class Family(NamedTuple):
    """The members, and for each child its parent and that parent's neighbours, nearest first."""

    X: Array
    parents: Array
    neighbours: Array  # (children, count); the first is the parent itself
    space: Space
    rng: np.random.Generator
    history: Points  # the latest evaluations that gave values

    def anyone(self) -> Array:
        return self.X[self.rng.integers(len(self.X), size=len(self.parents))]

    def recent(self) -> Points:
        """The latest evaluations: a random number, from just enough for a fit up to all."""
        count = len(self.history)
        least = min(POINTS_PER_TERM * n_terms(self.space.n_var, cross_terms=False), count)
        return self.history[-int(least * (count / max(least, 1)) ** self.rng.random()) :]

    def few_variables(self, share: float, times: int = 1) -> Array:
        """For each child, `times` over, a mask of one variable and others at the chance `share`."""
        count, varying = times * len(self.parents), self.space.varying
        mask = self.rng.random((count, self.space.n_var)) < share
        mask[np.arange(count), varying[self.rng.integers(len(varying), size=count)]] = True
        return mask


def crossed(family: Family) -> Array:
    """Simulated binary crossover and polynomial mutation (Deb and Agrawal, 1995)."""
    space, rng = family.space, family.rng
    first, second = family.X[family.parents], family.anyone()
    u, swap, cross, v, mutate = rng.random((5, *first.shape))
    spread = np.where(u < 0.5, 2 * u, 0.5 / (1 - u)) ** (1 / (CROSSOVER_INDEX + 1))
    mixed = (first + second + np.where(swap < 0.5, spread, -spread) * (first - second)) / 2
    shift = np.sign(v - 0.5) * (1 - (1 - np.abs(2 * v - 1)) ** (1 / (MUTATION_INDEX + 1)))
    return np.where(cross < 0.5, mixed, first) + (mutate < 1 / space.n_var) * shift * space.unit


def differential(family: Family) -> Array:
    """A step by the difference of two members (Storn and Price, 1997), in all variables."""
    factor = family.rng.uniform(*DIFFERENCE, (len(family.parents), 1))
    return family.X[family.parents] + factor * (family.anyone() - family.anyone())


def coordinate(family: Family) -> Array:
    """A differential step in about one variable, which suits variables that act separately."""
    parents, space, rng = family.X[family.parents], family.space, family.rng
    step = family.anyone() - family.anyone()
    step *= np.where(rng.random((len(parents), 1)) < 0.5, 1.0, rng.random((len(parents), 1)))
    lengths = space.unit / 2 * SHORTEST_LEAP ** rng.random(step.shape) ** 2
    leaping = (step == 0) | (rng.random(step.shape) < LEAPS)
    step = np.where(leaping, lengths * rng.standard_normal(step.shape), step)
    return parents + step * family.few_variables(FURTHER / space.n_var)


def between(family: Family) -> Array:
    """A point on the line to a near neighbour, which fills in the front and extends it."""
    count, rng = len(family.parents), family.rng
    size = family.neighbours.shape[1]
    pick = np.minimum(1 + (rng.random(count) ** 2 * (size - 1)).astype(int), size - 1)
    first, second = family.X[family.parents], family.X[family.neighbours[np.arange(count), pick]]
    return first + rng.uniform(-OVERSHOOT, 1 + OVERSHOOT, (count, 1)) * (second - first)


def nearby(family: Family) -> Array:
    """A draw from the Gaussian of the parent's neighbours, which follows a slanted valley.

    Each discrete value is that of one neighbour: means would soon leave the members all alike.
    """
    group, discrete = family.X[family.neighbours], family.space.discrete
    centre, (count, size, _) = group.mean(axis=1), group.shape
    mix = family.rng.standard_normal((count, size)) / np.sqrt(size)
    X = centre + np.einsum("pk,pkn->pn", mix, group - centre[:, None])
    donors = family.rng.integers(size, size=(count, len(discrete)))
    X[:, discrete] = group[np.arange(count)[:, None], donors, discrete]
    return X


def fitted(family: Family) -> Array:
    """A step down a quadratic fitted to the latest evaluations."""
    recent, X = family.recent(), between(family)
    if (model := Quadratic.fit(recent.X, recent.F)) is None:
        return X
    return model.descend(X, DAMPING[0] * (DAMPING[1] / DAMPING[0]) ** family.rng.random(len(X)))


def screened(family: Family) -> Array:
    """The parent, improved in rounds by the changes that an additive fit expects most of.

    Rounding spoils a fitted step in discrete variables, but not a choice among valid designs.
    """
    history, space, rng = family.history[-SCREENING_POINTS:], family.space, family.rng
    if (model := Additive.fit(history.X, history.Y, space.n_obj)) is None:
        return relabelled(family)
    X, count, spread = family.X[family.parents], len(family.parents), typical_spread(history.Y)
    weights = np.tile(rng.dirichlet(np.ones(space.n_obj), count), (CANDIDATES, 1))
    for done in range(ROUNDS):
        donors = history.X[rng.integers(len(history), size=CANDIDATES * count)]
        changed = family.few_variables(CHANGES / space.n_var, CANDIDATES)
        changed[:count] &= done == 0  # later, staying is one of the candidates
        candidates = np.where(changed, donors, np.tile(X, (CANDIDATES, 1)))
        Y = model.predict(candidates)
        merit = dot(weights, (Y / spread)[:, : space.n_obj])
        broken = (space.excess(Y) / spread[space.n_obj :]).sum(axis=1)
        best = np.lexsort(np.reshape([merit, broken], (2, CANDIDATES, count)), axis=0)[0]
        X = candidates[best * count + np.arange(count)]
    return X


def relabelled(family: Family) -> Array:
    """In a stretch of the discrete variables, all that have one value get another.

    That needs no order among the values, as when each names a machine, and it leaps dead zones.
    """
    children, space, rng = family.X[family.parents], family.space, family.rng
    discrete, lengths = space.discrete, _any_count(len(space.discrete), len(children), rng)
    for x, length in zip(children, lengths, strict=True):
        stretch = np.roll(discrete, -rng.integers(len(discrete)))[:length]
        low, high = (side[stretch[0]] for side in space.window(x))
        old, new = x[stretch[0]], np.floor(rng.uniform(np.ceil(low), np.floor(high)))
        x[stretch[x[stretch] == old]] = new + (new >= old)
    return children


def shuffled(family: Family) -> Array:
    """Some discrete variables pass their values round, each as a share of its range.

    Among variables of one range that keeps their sum, which a tight constraint may need.
    """
    children, space, rng = family.X[family.parents], family.space, family.rng
    low, high = (side[:, space.discrete] for side in space.window(children))
    shares = (children[:, space.discrete] - low) / (high - low)
    for row, count in zip(shares, _any_count(shares.shape[1], len(shares), rng), strict=True):
        some = rng.permutation(len(row))[: count + 1]
        row[some] = row[np.roll(some, 1)]
    children[:, space.discrete] = low + shares * (high - low)
    return children


def _any_count(most: int, size: int, rng: np.random.Generator) -> Array:
    """Counts from 1 to `most`, of every order of magnitude: how many changes pay is not known."""
    return ((most + 1) ** rng.random(size)).astype(int)


def valid(children: Array, family: Family) -> Array:
    """The `children` as valid designs, with their discrete variables mutated now and then.

    Arithmetic seldom moves an integer, and means nothing for a choice, which takes a member's.
    """
    space, rng = family.space, family.rng
    if space.kind.any():
        parents, choice = family.X[family.parents], space.kind == CHOICE
        children = np.where(choice & (np.rint(children) != parents), family.anyone(), children)
        children = space.snap(children)
        still = (children == parents).all(axis=1, keepdims=True)
        mutate = rng.random(children.shape) < FLIPS / space.n_var
        mutate |= still & family.few_variables(0)
        step = rng.choice([-1.0, 1.0], children.shape)
        step[(children + step < space.lower) | (children + step > space.upper)] *= -1
        mutated = np.where(choice, space.draw(children, rng), children + step)
        children = np.where(mutate & (space.kind != REAL), mutated, children)
    return space.snap(children)
