"""The parts of the search that can be switched off, for `ablation.py`. A new one joins `PARTS`."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import numpy as np

from pymoo_apg.search import children, scheduler, turn
from pymoo_apg.search.experiments.ripples import RippleTest
from pymoo_apg.search.layout.curve import Curve
from pymoo_apg.search.layout.surface import Surface
from pymoo_apg.search.moves import continuation, evolve, extend, options, restart, scan
from pymoo_apg.search.moves.move import Priority
from pymoo_apg.search.stages import place, polish
from pymoo_apg.search.stages.ends import PushingEnds

Change = tuple[object, str, object]  # a module or class, the name of an attribute, and its stand-in


def never(move: type) -> list[Change]:
    return [(move, "priority", lambda self, budget: Priority.NEVER)]


def skipped(owner: type, method: str) -> list[Change]:
    return [(owner, method, lambda *args: None)]


def unborn(kind: object) -> list[Change]:
    return [
        (move, "operators", tuple(one for one in move.operators if one is not kind))
        for move in (evolve.Evolution, evolve.Recombination)
    ]


KINDS = dict.fromkeys([*evolve.Evolution.operators, *evolve.Recombination.operators])
PARTS: dict[str, list[Change]] = {
    "continuation": never(continuation.Continuation),
    "extend": never(extend.Extension),
    "options": never(options.Options),
    "scan": never(scan.Scan),
    "restart": never(restart.Restarts),
    "evolve": never(evolve.Evolution),
    "recombine": never(evolve.Recombination),
    "ripple_test": never(RippleTest),
    **{kind.__name__: unborn(kind) for kind in KINDS},
    "ends": skipped(PushingEnds, "propose"),
    "polish": skipped(polish.Polishing, "propose"),
    "fill": skipped(place.Filling, "propose"),
    "predictions": [(place, "PREDICTIONS", 0)],
    "branches": skipped(Curve, "_follow_branches"),
    "edges": skipped(Surface, "_check_edges"),
    "new_piece": [(polish, "NEW_PIECE", np.inf)],
    "last_part": [(continuation, "LAST_PART", 0.0)],
    "fine_scans": [(scan, "RIPPLED_LINE", 0)],
    "scan_onward": [(scan, "ONWARD", np.inf)],
    "late_fits": [(evolve, "LAST_STRETCH", np.inf)],
    "success_of_kinds": [(evolve, "LEAST_SHARE", 1.0)],
    "at_ends": [(evolve, "AT_ENDS", 0.0)],
    "lead": [(evolve, "LEAD", 1.0)],
    "flips": [(children, "FLIPS", 0.0)],
    "greed": [(scheduler, "GREED", 0.0)],
    "surcharge": [(scheduler, "SURCHARGE", 0.0)],
    "hurry": [(turn, "STRAGGLERS", 0.0)],
}


@contextmanager
def switched_off(part: str | None) -> Iterator[None]:
    """Within the block the search lacks this part; None leaves it whole."""
    with ExitStack() as stack:
        for change in PARTS[part] if part else []:
            stack.enter_context(patch.object(*change))
        yield
