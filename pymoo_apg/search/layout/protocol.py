"""What a layout is."""

from __future__ import annotations

from typing import Protocol

from pymoo_apg.descent.space import Array
from pymoo_apg.search.wave import Wave


class Layout(Protocol):
    """A rule for where on the front the final points go."""

    def place(self, done: int, most: int) -> Wave | None:
        """Descents to the places that have no node yet, after `done` such waves.

        The run could not evaluate more than `most` designs, so no more places need be planned.
        """

    def chosen(self) -> Array:
        """The rows of the nodes that stand for the places."""
