"""Converts a checkpoint of format 2, which was the algorithm's attributes, into format 3.

It only moves plain data from one name to another, and does not change when the package does.
"""

from __future__ import annotations

from typing import Any

import numpy as np


def upgrade(old: dict[str, Any]) -> dict[str, Any]:
    """The defaults are for attributes that only some releases of that format had."""
    take = old.pop
    settings = {name: take(name) for name in ("pop_size", "gradient", "explore")}
    settings |= {name: take(name, None) for name in ("n_offsprings", "ref_dirs", "ref_points")}
    settings |= {"surrogate": take("surrogate", "auto"), "journal": take("journal", None)}
    objects = dict.fromkeys(("crossover", "mutation", "mating", "repair"))
    objects |= {"eliminate_duplicates": True, "catch": ()}
    counters = {name: take(name) for name in ("n_jac", "gradient_source", "stage", "progress")}
    counts = ("n_told", "n_spent", "n_first", "filled", "n_repaired_twice", "random_repair")
    tally = {name: take("_" + name) for name in counts if "_" + name in old}
    tally |= {"n_uncounted": take("_uncounted"), "errors": dict(take("_errors", {}))}
    for name in ("_inner", "_ledger", "_inside_next", "_setting_optimum", "_warned"):
        take(name, None)
    if batch := take("_asked"):
        batch["ids"] = []
    if (checked := take("_checked", None)) is not None:  # a journal's designs waited for a check
        batch = {"ids": [], "X": None, "sent": None, "kind": "values", "infills": checked}
        batch |= {"n_eval": 0, "listed": old["evaluator"].evaluate_values_of}
    trials = None
    if starts := take("_stored", None):  # these were all the evaluations that it kept
        X, Y, outputs = starts["X"], starts["Y"], starts.pop("outputs")
        trials = {"X": X + 0.0, "Y": Y, "id": range(len(X)), "n_added": len(X), "room": {}}
        trials["state"] = ["ok" if np.isfinite(y).all() else "failed" for y in Y]
        trials["outputs"] = [outputs.get(x.tobytes(), {}) for x in X]
        trials |= {"origin": ["inexact"] * len(X), "jacobians": {}}
    return {
        "settings": settings | {"method": take("_method")},
        "counters": counters | {"tally": tally, "pace": take("_pace", {})},
        "variables": {"encoding": take("encoding", None), "margins": take("_margins", None)},
        "trials": trials,
        "front": {"shown": take("_views"), "starts": starts},
        "verdict": take("_outcome", None),
        "waiting": {"batch": batch, "told": take("_batches")},
        "journal": take("_place", None),
        "archive": take("_archive_settings"),
        "objects": objects | old,
        "search": None,
    }
