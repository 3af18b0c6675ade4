"""Continuation for a short run with free gradients, at one evaluation for each step."""

from __future__ import annotations

import numpy as np

from pymoo_apg import policy
from pymoo_apg.descent.jacobians import Jacobians, lengths
from pymoo_apg.descent.nearby import Leap
from pymoo_apg.descent.space import Array, row_keys
from pymoo_apg.search.atlas import FIRST_RADIUS, Spot
from pymoo_apg.search.gains import most_gainful
from pymoo_apg.search.geometry import nondominated
from pymoo_apg.search.layout.surface import nearest_others
from pymoo_apg.search.moves.move import Budget, Context, Move, Priority, Task
from pymoo_apg.search.one_thread import one_thread
from pymoo_apg.search.points import Points
from pymoo_apg.search.selection import Frame
from pymoo_apg.search.sites import Site, Sites
from pymoo_apg.search.stages.ends import merits

# The ends go first, until none expects to fall by half the blend of its aim. But they do so for at
# most half the budget, and so many steps each. Then they compete with the gaps.
ENDS_SHARE, END_STEPS = 0.5, 15
# Up to so many evaluations, an end stops where the front is this flat. With more, it goes further
# into the front's tail: the blend falls with the square of the budget.
SHORT_RUN, END_BLEND = 50, 0.02
DENSE = 50  # points: they miss only 1% of the hypervolume, so every other round evens them out
FIRST_PENALTY = 1e3  # extents for a box of violation, until a step has shown what it costs
CLOSE = 0.01  # of the box: a design this near to feasible helps to give the front its scale
STEEPEST = 0.15  # of the blend: a point with a steeper trade-off is too poor to set the scale
FLAT = 1e-9  # of the scale at the starts: a smaller one is only rounding
FADE = 0.3  # the chance of a site, after each try that has left it open
ELSEWHERE = 0.01  # the chance that a point away from the user's reference points is wanted
LOOKS = 5  # times that the best sites are planned afresh, before those at hand must do


class Sketch(Move):
    """Every step starts from the best of all evaluations for its aim, whoever asked for them.

    First the ends and the knee descend. From then on, each evaluation goes to the step that
    promises most hypervolume: into a gap, from an end, or from any point that can still improve.
    """

    label, thrifty = "sketch", True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.n_rounds = 0
        self.begin()

    def begin(self) -> None:
        """Start from nothing."""
        self.atlas.clear(self.space)
        self.sites, self.warp, self.frame = Sites(self.atlas), self.archive.warp, self.archive.frame
        self.front: list[Spot] = []
        self.taken: dict[Site, Leap] = {}  # the steps whose results have yet to come
        self.pending: list[Site] = []  # those of them that went out before this round
        self.nearly_feasible = False  # some spot is
        self.first_frame = self.frame  # of the starts
        self.urgent = True  # the ends have not arrived yet
        # For each end: its steps so far, its price of a violation, and the spots on its own path.
        count = len(self.sites.masks)
        self.n_steps, self.penalties = np.zeros(count), np.full(count, FIRST_PENALTY)
        self.paths: list[set[Spot]] = []

    def priority(self, budget: Budget) -> float:
        if not (budget.plan.sketching and len(self.archive.starts)):
            return Priority.NEVER
        return Priority.AT_ONCE if self.urgent else Priority.LEADING

    def cost(self, budget: Budget) -> float:
        return self.round_size(budget)

    def streams(self, budget: Budget) -> bool:
        return True

    @one_thread()
    def propose(self, budget: Budget) -> Task | None:
        count, pending = int(min(self.round_size(budget), budget.left)), row_keys(budget.pending)
        self.taken = {at: s for at, s in self.taken.items() if row_keys(s.x[None])[0] in pending}
        self.pending, n_old = list(self.taken), len(self.taken)
        if self.atlas.sloped and not self._outdated:
            self.n_rounds, most = self.n_rounds + 1, n_old + count
            early = budget.left > (1 - ENDS_SHARE) * budget.total
            if ends := (early and self.n_steps.mean() < END_STEPS) or not self.nearly_feasible:
                self.taken |= self._to_ends(count)
            self.urgent = ends and any(site.end is not None for site in self.taken)
            if len(self.front) >= DENSE and self.n_rounds % 2:
                self.taken |= self._to_widest_gaps(most - len(self.taken))
            self.taken |= self._to_gains(most - len(self.taken))
            if len(self.taken) == n_old:
                self.taken |= self._to_ends(count)
        X = np.array([step.x for step in self.taken.values()][n_old:]).reshape(-1, self.space.n_var)
        # Random designs keep workers busy. Without any step, they give the other moves a start.
        few = self.diagnosis.n_points < policy.n_starts(budget.total, fewest=True)
        drawn = budget.workers.width > 1 if len(X) else few or not budget.role
        starts = self.archive.starts.X[np.zeros((count - len(X)) * drawn, dtype=int)]
        return np.vstack([X, self.space.draw(starts, self.rng)])

    @one_thread()
    def see(
        self, X: Array, Y: Array, J: Jacobians | None, budget: Budget, asked: Array | None = None
    ) -> None:
        """Take the evaluations of any move. The user may have made `X` in place of the `asked`."""
        if self._outdated:
            self.begin()
        length = min(budget.total, budget.plan.sketch)
        self.sites.end_blend = END_BLEND * min(SHORT_RUN / length, 1) ** 2
        self.atlas.add(X, Y, J)
        asked = X if asked is None else asked
        if not self.paths:  # gradients may have been found only after the starts
            self.atlas.add(self.archive.best.X, self.archive.best.Y, None)
        for site, taken in list(self.taken.items()):
            if len(rows := np.flatnonzero((taken.x == asked).all(axis=1))):
                self._learn(site, self.taken.pop(site)._replace(x=X[rows[0]]))
        if not self.atlas.sloped:
            return
        self.sites.prune()
        self._find_front()
        self.paths = [path.intersection(self.atlas.spots) for path in self.paths]
        self.paths = self.paths or [set(self.atlas.spots) for _ in self.penalties]
        for spot in filter(None, map(self.atlas.find, X)):
            if spot.J is not None or spot.outside:
                step = self.sites.plan(Site((spot,)), self.frame)
                if step and spot.J is not None:
                    spot.multipliers, spot.fall = step.multipliers, max(step.fall, 0.0)

    def labelled(self, points: Points) -> Points:
        """The `points`, with what their own gradients have shown of those that no descent met."""
        if not self.n_rounds or self._outdated:
            return points
        n_obj, points = self.space.n_obj, points[np.arange(len(points))]
        for row in np.flatnonzero(np.isnan(points.weights[:, 0])).tolist():
            if (spot := self.atlas.find(points.X[row])) and spot.multipliers is not None:
                shares = spot.multipliers / spot.multipliers[:n_obj].sum()
                points.weights[row], points.prices[row] = shares[:n_obj], shares[n_obj:]
                unit = spot.multipliers[:n_obj] @ self.frame.extent
                points.stationarity[row] = spot.fall / unit
        return points

    @property
    def _outdated(self) -> bool:
        """Whether an experiment has changed the scale of the variables."""
        return self.warp is not self.archive.warp or self.atlas.space is not self.space

    def _learn(self, site: Site, step: Leap) -> None:
        self.sites.learn(site, step)
        if site.end is not None:
            self.n_steps[site.end] += 1
            path, reached = self.paths[site.end], self.atlas.find(step.x)
            if reached and site.alone:
                path.add(reached)

    def _values(self, spots: list[Spot]) -> tuple[Array, Array]:
        """The objectives of the spots, and how far each is outside the constraints."""
        F = np.array([spot.y[: self.space.n_obj] for spot in spots]).reshape(-1, self.space.n_obj)
        return F, np.array([spot.outside for spot in spots])

    def _find_front(self) -> None:
        F, outside = self._values(spots := self.atlas.spots)
        feasible = np.flatnonzero(outside == 0)
        self.front = [spots[row] for row in feasible[nondominated(F[feasible])]]
        close = np.flatnonzero(outside <= max(CLOSE, outside.min()))
        F = F[close := close[nondominated(F[close])]]
        self.nearly_feasible = outside.min() <= CLOSE
        # Until the front has an extent, the scale is what a short step would change.
        unit = FIRST_RADIUS / 2 * lengths(self.atlas.slopes_at(spots[close[0]]))[0, : F.shape[1]]
        first = self.first_frame.extent if self.paths else np.where(unit > 0, unit, 1.0)
        unit = np.where(unit > FLAT * first, unit, first)
        F = F[nondominated(Frame.around(F, unit).scaled(F), STEEPEST * self.sites.end_blend)]
        extent = np.ptp(F, axis=0)
        self.frame = Frame(F.min(axis=0), np.where(extent > FLAT * first, extent, unit))
        self.first_frame = Frame(self.frame.ideal, first)

    # The ends

    def _best(self, spots: list[Spot], frame: Frame, blend: float) -> list[Spot]:
        """For each end, the best of the `spots`."""
        F, outside = self._values(spots)
        scores = merits(frame.scaled(F), self.sites.masks, blend)
        return [spots[row] for row in (scores + np.outer(self.penalties, outside)).argmin(axis=1)]

    def _ends(self) -> list[Site]:
        best = self._best(self.atlas.spots, self.frame, self.sites.end_blend)
        return [Site((spot,), end) for end, spot in enumerate(best)]

    def _own_paths(self) -> list[Site]:
        """For each end that has come to rest on the knee, a descent of its own from the starts.

        On a concave front, the first end or edge that is reached is a local optimum for all. Its
        extent says nothing, so these descents keep the scale of the starts.
        """
        (knee, *ends), sites = self._ends(), []
        for end, site in enumerate(ends, 1):
            path = [spot for spot in self.atlas.spots if spot in self.paths[end]]
            if site.spots == knee.spots and path:
                sites.append(Site((self._best(path, self.first_frame, 0.0)[end],), end, alone=True))
        return sites

    def _to_ends(self, count: int) -> dict[Site, Leap]:
        shared = self._falling(self._ends(), self.frame, count)
        return shared or self._falling(self._own_paths(), self.first_frame, count)

    def _falling(self, sites: list[Site], frame: Frame, count: int) -> dict[Site, Leap]:
        """The steps that expect most. An end that has had many must leave room for the others."""
        steps, claims = {}, {}
        for site in sites:
            if site not in self.taken and (step := self.sites.plan(site, frame)):
                self.penalties[site.end] = step.merit.penalty[0]
                fall = step.fall / 2 ** self.sites[site].n_tried
                if fall > self.sites.end_blend / 2 and not self.atlas.has(step.x):
                    steps[site], claims[site] = step, min(fall, 1.0) / (1 + self.n_steps[site.end])
        return {site: steps[site] for site in sorted(claims, key=lambda at: -claims[at])[:count]}

    # The gaps, and all other steps

    def _to_gains(self, count: int) -> dict[Site, Leap]:
        """The steps that promise most hypervolume. Only the best sites are planned afresh."""
        if not count:
            return {}
        known, ends = self.sites, self._ends()
        steps = {site: known.plan(site, self.frame) for site in ends if site not in known}
        sites = [*ends, *(Site((spot,)) for spot in self.atlas.spots), *self._gaps()]
        sites = [site for site in sites if site not in self.taken]
        # What the pending steps promise cannot be gained a second time.
        promised = [F for site in self.pending if (F := known[site].F) is not None]
        front, best = np.vstack([self._values(self.front)[0], *promised]), list[Site]()
        for look in range(LOOKS + 1):
            sites = [
                at for at in sites if known[at].F is not None and (look < LOOKS or at in steps)
            ]
            if not sites:
                return {}
            F = np.array([known[site].F for site in sites])
            chance = FADE ** np.array([known[site].n_tried for site in sites])
            chance /= 1 + (np.array([site.spots[0].outside for site in sites]) / CLOSE) ** 2
            chance[self.archive.beyond_focus(F) > 0] *= ELSEWHERE
            rows = most_gainful(F, chance, front, count, self.frame.extent, self.rng)
            best = [sites[row] for row in rows]
            if all(site in steps for site in best):
                break
            steps |= {site: known.plan(site, self.frame) for site in best if site not in steps}
        return {site: step for site in best if (step := steps[site])}

    def _to_widest_gaps(self, count: int) -> dict[Site, Leap]:
        """Where the front is nearly flat or upright, a gap costs next to no hypervolume."""

        def width(site: Site) -> float:
            F = self._values(list(site.spots))[0]
            wanted = self.sites[site].F is not None and not self.archive.beyond_focus(F).all()
            return (
                np.linalg.norm((F[0] - F[1]) / self.frame.extent)
                * wanted
                * FADE ** self.sites[site].n_tried
            )

        gaps = [site for site in self._gaps() if site not in self.pending]
        widest = sorted(gaps, key=width, reverse=True)[:count]
        steps = {site: self.sites.plan(site, self.frame) for site in widest}
        return {
            site: step for site, step in steps.items() if step and self.sites[site].F is not None
        }

    def _gaps(self) -> list[Site]:
        """Neighbours on the front that differ only in variables that steps can move."""
        if len(front := self.front) < 2:
            return []
        Z, held = self.frame.scaled(self._values(front)[0]), ~self.space.movable
        if self.space.n_obj == 2:
            order = Z[:, 0].argsort()
            pairs = np.column_stack([order[:-1], order[1:]])
        else:
            others = nearest_others(Z)[1]
            pairs = np.column_stack([np.arange(len(Z)).repeat(others.shape[1]), others.ravel()])
        options = np.array([spot.x[held] for spot in front])
        pairs = pairs[(options[pairs[:, 0]] == options[pairs[:, 1]]).all(axis=1)]
        return [Site((front[a], front[b])) for a, b in np.unique(np.sort(pairs), axis=0).tolist()]
