"""The outputs that a problem gives beside F, G and H, kept for the points that may be returned."""

from __future__ import annotations

from collections.abc import Iterable

from pymoo_apg.bridge.exchange import Outputs
from pymoo_apg.descent.space import Array


class Extras:
    """The outputs of each design, found by its bytes."""

    def __init__(self, outputs: dict[bytes, Outputs]) -> None:
        self.outputs = outputs
        self.n_kept = 0  # at the last clearing out

    @property
    def crowded(self) -> bool:
        """Clearing out only after a doubling keeps its cost for each point constant."""
        return len(self.outputs) > 2 * self.n_kept

    def record(self, X: Array, outputs: list[Outputs]) -> None:
        self.outputs.update(zip((x.tobytes() for x in X), outputs, strict=True))

    def keep_only(self, designs: Iterable[Array]) -> None:
        keys = {x.tobytes() for X in designs for x in X}
        self.outputs = {key: value for key, value in self.outputs.items() if key in keys}
        self.n_kept = len(self.outputs)

    def of(self, X: Array) -> list[Outputs]:
        return [self.outputs.get(x.tobytes(), {}) for x in X]
