"""Stage 3: more nodes, between and beyond the known ones, until they show the front's shape."""

from __future__ import annotations

from pymoo_apg.search.layout.curve import Curve
from pymoo_apg.search.layout.preferred import Focus
from pymoo_apg.search.layout.protocol import Layout
from pymoo_apg.search.layout.surface import Surface
from pymoo_apg.search.moves.move import Budget, Context
from pymoo_apg.search.stages.stage import Stage
from pymoo_apg.search.wave import Wave


class Growing(Stage):
    """The `shape` knows where nodes are missing. Near reference points, only those are added."""

    label, progress, most_rounds = "grow", 0.5, 40

    def __init__(self, context: Context, shape: Curve | Surface, layout: Layout) -> None:
        super().__init__(context)
        self.shape, self.layout = shape, layout

    def propose(self, budget: Budget) -> Wave | None:
        if self.archive.collapsed:
            return None
        # Wide waves spend evaluations to save batches, which pays if the run goes on anyway.
        goes_on = budget.fixed or not self.diagnosis.smooth
        wave = self.shape.refine(wide=goes_on and not budget.jacobian)
        return self.layout.narrowed(wave) if isinstance(self.layout, Focus) else wave
