"""The default's plan: seed, push out the ends, model the front, explore, place, and repeat."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from pymoo_apg.descent.space import Space
from pymoo_apg.search.archive import Archive
from pymoo_apg.search.curve import Curve
from pymoo_apg.search.ends import Ends
from pymoo_apg.search.explorer import CHEAP, Explorer
from pymoo_apg.search.pacing import Pacing
from pymoo_apg.search.points import Points
from pymoo_apg.search.seeding import Seeder
from pymoo_apg.search.surface import Surface
from pymoo_apg.search.wave import Job

# Limits on the rounds of each kind between two complete fronts. Smooth problems need far fewer;
# they end the search on noise, on kinks, and on objectives that fall for ever.
MOST_ROUNDS = {"ends": 12, "grow": 40, "place": 6}
MOST_EXPLORATIONS = 10  # without a termination
SKETCHES = 2  # rounds of placing that may go without Jacobians; the second corrects the first
OUTDATED = 0.1  # of the placed points; when more are dominated, all are placed anew


class Planner:
    """Chooses each next job from the state of the archive.

    Parameters
    ----------
    n_given : how many of the starts, at the top, the user gave.
    count : the most points to return.
    """

    def __init__(
        self, space: Space, n_given: int, count: int, tol: float, rng: np.random.Generator
    ) -> None:
        self.count, self.tol = count, tol
        self.archive = archive = Archive(space, count)
        self.layout: Curve | Surface = (
            Curve(archive, count, tol) if space.n_obj == 2 else Surface(archive, count, tol, rng)
        )
        self.pacing, self.seeder = Pacing(count, archive.places), Seeder(archive, n_given, tol, rng)
        self.ends, self.explorer = Ends(archive), Explorer(archive, self.layout, tol, rng)
        self.rounds = dict.fromkeys(MOST_ROUNDS, 0)
        self.placed = archive.nodes  # the front that is shown
        self.complete = False  # there has been a converged front, or there can be none
        self.settled = False  # `placed` is as good as the archive allows
        self.filled = False  # the last evaluations have gone to filling the front

    def next_job(self) -> Job | None:
        archive, explorer, pacing = self.archive, self.explorer, self.pacing
        if not len(archive.nodes):
            job = self.seeder.seed(pacing) if len(archive.space.free) else None
            self.complete = job is None
            return job
        if self.complete and (job := explorer.challenge()):
            return job
        if explorer.changed or (self.settled and self._outdated()):
            self.settled = explorer.changed = False
            self.rounds = dict.fromkeys(MOST_ROUNDS, 0)
        if explorer.found and explorer.patience:  # another basin, and so another model
            pacing.modelling = 0

        curious = explorer.curious and explorer.rounds < MOST_EXPLORATIONS and not pacing.tight
        may_explore = pacing.allowance.open_ended or curious
        if may_explore and (explorer.patience or pacing.owes_exploring) and not pacing.late:
            return explorer.challenge() or self._scout()
        if not self.settled and (job := self._build()):
            return job
        return self._scout() if may_explore else None

    def fill(self, reached: Points) -> Job | None:
        """The run is about to end: evaluate designs between the points `reached` so far."""
        self.filled = True
        self.archive.add(reached)
        if self.archive.collapsed or not (wave := self.layout.place(first=True)):
            return None
        return Job("place", self.archive.space.snap(wave.X), self._take_filling)

    def _scout(self) -> Job:
        return self.explorer.scout(self.pacing.allowance.jacobian_cost)

    def _build(self) -> Job | None:
        """The next job towards a complete front; None once that front is shown."""
        pacing, explorer = self.pacing, self.explorer
        # A tight budget leaves nothing for later, so it looks now for as long as that finds more.
        look = pacing.may_look and explorer.found and (pacing.tight or not explorer.rounds)
        # Beside costly Jacobians a look for other basins is cheap, so it goes before the model.
        if look and pacing.allowance.jacobian_cost > CHEAP and self.rounds["ends"]:
            return self._scout()
        if job := (self._model() if pacing.may_model else None) or explorer.challenge():
            return job
        if job := self._scout() if look else self._place():
            return job
        self._publish()
        self.settled, self.complete, self.filled = True, True, False
        self.rounds, pacing.modelling = dict.fromkeys(MOST_ROUNDS, 0), 0
        return None

    def _may(self, kind: str) -> bool:
        return self.rounds[kind] < MOST_ROUNDS[kind] and (
            kind == "ends" or not self.archive.collapsed
        )

    def _model(self) -> Job | None:
        if self._may("ends") and (wave := self.ends.sharpen(self.tol)):
            self.rounds["ends"] += 1
            return Job("ends", wave, self.ends.take)
        pacing = self.pacing
        # Before the model grows, since a new piece would outdate it.
        if not pacing.tight and (job := self.explorer.restart(pacing.allowance.jacobian_cost)):
            return job
        if self._may("grow") and (wave := self.layout.refine()):
            self.rounds["grow"] += 1
            # A net loses little with a node; a chain would take the loss for a gap.
            return Job("grow", wave, self.explorer.take_growth, isinstance(self.layout, Surface))
        return None

    def _place(self) -> Job | None:
        done = self.rounds["place"]
        if not self._may("place") or not (wave := self.layout.place(first=not done)):
            return None
        self.rounds["place"] += 1
        sketch = done < SKETCHES and (self.pacing.thrifty or self.archive.rugged)
        if sketch and isinstance(self.layout, Curve):
            return Job("place", self.archive.space.snap(wave.X), self.layout.take_sketch)
        return Job("place", wave, self.archive.add)

    def _take_filling(self, points: Points) -> None:
        self.archive.add(points)
        self._publish()

    def _outdated(self) -> bool:
        archive = self.archive
        gone = cKDTree(archive.Z).query(archive.scaled(self.placed.F))[0] > archive.margin
        return bool(gone.mean() > OUTDATED)

    def _publish(self) -> None:
        """Show the newly placed points, unless the points already shown cover the front better."""
        archive = self.archive
        new = archive.nodes if archive.collapsed else archive.nodes[self.layout.chosen()]
        if len(self.placed) and not archive.collapsed:
            old, outline = archive.best(self.count, self.placed, new[:0]), self.layout.outline()
            gaps = [cKDTree(archive.scaled(p.F)).query(outline.Z)[0].mean() for p in (old, new)]
            new = old if gaps[0] < gaps[1] else new
        self.placed = new
