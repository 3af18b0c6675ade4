"""Stage 5: a node at the place of each final point."""

from __future__ import annotations

from pymoo_apg.descent.engine import Status
from pymoo_apg.descent.space import Array
from pymoo_apg.search.layout.curve import Curve
from pymoo_apg.search.layout.protocol import Layout
from pymoo_apg.search.moves.move import Budget, Context, Task
from pymoo_apg.search.points import Points
from pymoo_apg.search.stages.stage import Stage
from pymoo_apg.search.wave import Wave

COSTLY = 1_000  # probes: Jacobians are costly if one at every place would take more
PREDICTIONS = 2  # rounds that may go without Jacobians; the second corrects the first


class Placing(Stage):
    """Descends to each place from the design that its neighbouring nodes predict.

    On a curve with costly Jacobians, the predicted designs are first only evaluated. Most land on
    the front, and need no descent.
    """

    label, progress, most_rounds = "place", 0.9, 6

    def __init__(self, context: Context, layout: Layout) -> None:
        super().__init__(context)
        self.layout = layout

    def propose(self, budget: Budget) -> Task | None:
        wave = self._to_places(budget)
        costly = self.wishes.count * budget.jacobian > COSTLY
        if wave and costly and isinstance(self.layout, Curve) and self.rounds < PREDICTIONS:
            return self.space.snap(wave.X)
        return wave

    def take(self, points: Points, budget: Budget) -> None:
        if isinstance(self.layout, Curve) and (points.status == Status.SAMPLED).all():
            points = self.layout.confirmed(points)
        self.archive.add(points)

    def _to_places(self, budget: Budget) -> Wave | None:
        return None if self.archive.collapsed else self.layout.place(self.rounds, int(budget.total))


class Filling(Placing):
    """Evaluates the predicted designs when the budget has no room for more descents."""

    most_rounds = 1

    def propose(self, budget: Budget) -> Array | None:
        wave = None if self.diagnosis.rough else self._to_places(budget)
        return self.space.snap(wave.X) if wave else None

    def take(self, points: Points, budget: Budget) -> None:
        """All become nodes, since no evaluations are left to correct them."""
        self.archive.add(points)
