"""The slowest descents of one wave, which go on as a part of the next."""

from __future__ import annotations

from pymoo_apg.search.moves.move import Budget
from pymoo_apg.search.stages.stage import Stage
from pymoo_apg.search.wave import Wave


class Stragglers(Stage):
    """Holds them until then. Waiting for them would take many batches of one or two designs."""

    label, progress = "grow", 0.5
    wave: Wave | None = None

    def may_go_on(self) -> bool:
        """Always. Each descent keeps its count of trial points, and so comes to an end."""
        return True

    def propose(self, budget: Budget) -> Wave | None:
        wave, self.wave = self.wave, None
        return wave
