"""Evolutionary moves, which need no gradients: one has its own population, one uses the front."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from pymoo_apg.descent.space import EPSILON, Array, row_keys
from pymoo_apg.search.children import (
    Family,
    between,
    coordinate,
    crossed,
    differential,
    fitted,
    nearby,
    relabelled,
    screened,
    shuffled,
    valid,
)
from pymoo_apg.search.moves.move import Budget, Context, Move, Priority, Task
from pymoo_apg.search.points import Points
from pymoo_apg.search.selection import best_of, survivors

Operator = Callable[[Family], Array]
DISCRETE = (screened, relabelled, shuffled)

# The population size is SIZE × budget^SIZE_POWER, within SIZES: 22 for a budget of 2,000. A small
# population converges sooner, and a large one misses fewer basins.
SIZE, SIZE_POWER, SIZES = 0.075, 0.75, (12, 100)
SMOOTH_WIDENING = 4  # on a smooth model children only explore, so a few wider generations do
NEIGHBOURS = 0.25  # share of the population that counts as a parent's neighbours
AT_ENDS = 0.4  # share of parents taken from the front's ends, if all variables are discrete
LEAST_SHARE = 0.4  # share of the children split evenly among the operators, whatever their success
LEAD = 3.0  # the weight of an operator that suits the problem; the usual weight is 1
FADING = 0.8  # factor on the counts of children and survivors after each generation
PRIOR_SURVIVORS = 0.01  # credited to every operator, so that no success rate is 0
LAST_STRETCH = 2_500  # `fitted` is used only in this many last evaluations: enough to converge
ATTEMPTS = 6  # tries to breed designs that are new; the last try draws them at random


class Breeding(Move):
    """Breeds one generation per turn, favouring operators whose children lately survived."""

    label = "evolve"
    operators: tuple[Operator, ...] = (crossed, differential, coordinate, nearby, fitted, *DISCRETE)

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        n_kinds = len(self.operators) + (self.wishes.breed is not None)
        self.born, self.survived = np.ones((2, n_kinds))
        self.kinds: dict[bytes, list[int]] = {}  # by design, the operator of each pending child

    @abstractmethod
    def parents(self, size: int) -> tuple[Points, Array]:
        """The members, and the rank of each."""

    @abstractmethod
    def select(self, children: Points, size: int) -> Array:
        """Take the evaluated children; return a mask of those that survive."""

    def cost(self, budget: Budget) -> float:
        """The children of a generation: one for each member, or more if batches are to be wide."""
        if budget.wanted:
            return budget.wanted
        wide = budget.narrowest * (SMOOTH_WIDENING if self.diagnosis.smooth else 1)
        return min(max(self._size(budget), wide), budget.widest)

    def streams(self, budget: Budget) -> bool:
        return True

    def propose(self, budget: Budget) -> Task | None:
        size, space = self._size(budget), self.space
        (members, ranks), shares = self.parents(size), self._shares(budget)
        batches, kinds = [], []
        missing = wanted = int(self.cost(budget))
        for attempt in range(ATTEMPTS):
            counts = self.rng.multinomial(missing, shares)
            X, kind = self._breed(members, ranks, counts)
            if attempt == ATTEMPTS - 1:
                X = space.draw(X, self.rng)
            new = self.archive.unseen(X) if self.wishes.distinct else np.ones(len(X), dtype=bool)
            batches.append(X[new])
            kinds.append(kind[new])
            if (missing := missing - new.sum()) <= wanted // 2:
                break
        X, pending = np.vstack(batches), row_keys(budget.pending)
        self.kinds = {key: self.kinds[key] for key in pending if key in self.kinds}
        for key, operator in zip(row_keys(X), np.concatenate(kinds).tolist(), strict=True):
            self.kinds.setdefault(key, []).append(operator)
        return X

    def take(self, points: Points, budget: Budget) -> Task | None:
        survived, count = self.select(points, size := self._size(budget)), len(self.born)
        # A child that the user has changed counts for no operator.
        kinds = np.array([(self.kinds.get(key) or [count]).pop(0) for key in row_keys(points.X)])
        fading = FADING ** (len(points) / size) if budget.wanted else FADING
        self.born = fading * self.born + np.bincount(kinds, minlength=count)[:count]
        self.survived = fading * self.survived + np.bincount(kinds[survived], None, count)[:count]
        return None

    def _size(self, budget: Budget) -> int:
        return int(min(max(SIZE * budget.total**SIZE_POWER, SIZES[0]), SIZES[1]))

    def weight(self, operator: Operator, budget: Budget) -> float:
        """How well an operator suits the problem's mix of real and discrete variables."""
        discrete = self._discrete_share
        if operator in DISCRETE:
            return LEAD * discrete
        if operator is nearby:
            return max(LEAD * discrete, 1.0)
        if operator in (coordinate, fitted):
            return float(discrete < 1)
        return 1.0

    @property
    def _discrete_share(self) -> float:
        return len(self.space.discrete) / len(self.space.varying)

    def _shares(self, budget: Budget) -> Array:
        weights = np.full(len(self.born), LEAD)  # the last may be the user's own operators
        weights[: len(self.operators)] = [self.weight(one, budget) for one in self.operators]
        success = weights * (self.survived + PRIOR_SURVIVORS) / (self.born + 1)
        allowed = weights > 0
        return LEAST_SHARE * allowed / allowed.sum() + (1 - LEAST_SHARE) * success / success.sum()

    def _parents_of(self, count: int, members: Points, ranks: Array) -> Array:
        """Each child's parent: the winner of a binary tournament, or an end of the front."""
        pairs = self.rng.integers(len(members), size=(2, count))
        parents = np.where(ranks[pairs[0]] <= ranks[pairs[1]], pairs[0], pairs[1])
        if self._discrete_share and self.space.n_obj > 1:
            best = np.flatnonzero(ranks == ranks.min())
            ends = self.rng.choice(best[members.F[best].argmin(axis=0)], count)
            return np.where(self.rng.random(count) < AT_ENDS * self._discrete_share, ends, parents)
        return parents

    def _breed(self, members: Points, ranks: Array, counts: Array) -> tuple[Array, Array]:
        """Breed `counts[k]` children with operator k. Returns them and each one's operator."""
        space, rng, history, count = self.space, self.rng, self.history, counts.sum()
        parents = self._parents_of(count, members, ranks)
        # Measure distance by rank in each objective: it needs no scale, and groups failed designs.
        positions = members.F.argsort(axis=0).argsort(axis=0)
        distance = np.abs(positions[parents, None] - positions).sum(axis=2)
        near = distance.argsort(axis=1)[:, : max(int(NEIGHBOURS * len(members)), 4)]
        batches, stop = [], 0
        for kind, n_children in zip(self.operators, counts.tolist(), strict=False):
            part = slice(stop, stop := stop + n_children)
            family = Family(members.X, parents[part], near[part], space, rng, history)
            batches.append(kind(family) if n_children else members.X[:0])
        X = valid(
            np.vstack(batches), Family(members.X, parents[:stop], near[:stop], space, rng, history)
        )
        if self.wishes.breed is not None and stop < count:
            warp = self.archive.warp
            own = self.wishes.breed(warp.outward(members.X), members.Y, count - stop, rng)
            own = warp.inward(space.snap(own[: count - stop]))
            X, counts[-1] = np.vstack([X, own]), len(own)
        return X, np.repeat(np.arange(len(counts)), counts)


class Evolution(Breeding):
    """An evolutionary algorithm that begins from the starts.

    It takes no members from other moves, whose polished local optima would crowd out the rest.
    """

    members: Points | None = None
    ranks: Array
    origin: Points | None = None  # the starts that the members came from

    def priority(self, budget: Budget) -> float:
        if not len(self.archive.starts) or not len(self.space.varying):
            return Priority.NEVER
        descending = len(self.space.free) and self.diagnosis.working
        return Priority.SPARE if descending and not self.diagnosis.rough else Priority.LEADING

    def weight(self, operator: Operator, budget: Budget) -> float:
        """`fitted` steps draw all members into one basin, so they wait for the end of the run."""
        early = operator is fitted and budget.left > LAST_STRETCH
        return 0.0 if early else super().weight(operator, budget)

    def parents(self, size: int) -> tuple[Points, Array]:
        if self.members is None or self.origin is not self.archive.starts:
            self.origin, self.members = self.archive.starts, self.archive.starts[:0]
            self.select(self.origin, size)
        return self.members, self.ranks

    def select(self, children: Points, size: int) -> Array:
        assert self.members is not None
        pool, archive = children + self.members, self.archive
        violation = archive.violation(pool.Y)
        feasible = violation == 0  # feasible points far from the reference points rank just behind
        violation[feasible] = EPSILON * archive.beyond_focus(pool.F[feasible])
        rows, self.ranks = survivors(pool.F, violation, size, archive.frame.extent)
        self.members = pool[rows]
        survived = np.zeros(len(pool), dtype=bool)
        survived[rows] = True
        return survived[: len(children)]


class Recombination(Breeding):
    """Breeds from the best points that any move has found."""

    operators = (crossed, differential, coordinate, between, fitted, *DISCRETE)

    def priority(self, budget: Budget) -> float:
        if not len(self.archive.samples) or not len(self.space.varying):
            return Priority.NEVER
        return Priority.USEFUL

    def parents(self, size: int) -> tuple[Points, Array]:
        samples = self.archive.focused(self.archive.samples)
        if len(samples) > size:
            rows = self.rng.permutation(len(samples))[: 2 * size]  # thinning all samples is slow
            samples = samples[np.append(rows, samples.F.argmin(axis=0))]
            samples = samples[best_of(samples.F, size, self.archive.frame.extent)]
        return samples, np.zeros(len(samples))

    def select(self, children: Points, size: int) -> Array:
        return np.isin(children.F[:, 0], self.archive.samples.F[:, 0])
