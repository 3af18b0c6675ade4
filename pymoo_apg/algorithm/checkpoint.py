"""Checkpoints: what a pickle of the algorithm holds. The manual describes each section.

All but the section "search" is plain data or the user's objects, from which any later release can
go on. That one section is a cache: the run itself, as bytes that only the code which wrote them
opens. So the classes of a run may change freely.
"""

from __future__ import annotations

import copy
import hashlib
import io
import os
import pickle
from dataclasses import replace
from pathlib import Path
from typing import Any

import moocore
import numpy as np
from pymoo.core.population import Population

from pymoo_apg.algorithm import format_1, format_2
from pymoo_apg.algorithm.caller import Asked
from pymoo_apg.algorithm.pace import Pace
from pymoo_apg.algorithm.planner import Tally
from pymoo_apg.algorithm.reporting import reported
from pymoo_apg.algorithm.tickets import Ticket, Tickets
from pymoo_apg.bridge.breeding import Breeding
from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.bridge.exchange import read_values
from pymoo_apg.bridge.margins import Margins
from pymoo_apg.descent.engine import Status
from pymoo_apg.descent.jacobians import Pattern, SparseJacobians
from pymoo_apg.descent.space import Array, Space, row_keys, rows_by_key
from pymoo_apg.loop.earlier import Earlier
from pymoo_apg.loop.run import Run
from pymoo_apg.records.replay import Place
from pymoo_apg.search.points import Points
from pymoo_apg.trials import Results, Trial, Trials

FORMAT = 3  # raise it, and convert the older ones, when a name here goes or changes its meaning
SETTINGS = "pop_size n_offsprings gradient surrogate explore journal ref_dirs ref_points"
LATER_SETTINGS = {
    "workers": None,
    "verify": True,
    "_needs_executor": False,
}  # what a checkpoint without them means
COUNTERS = "n_jac gradient_source stage progress"
FIELDS: dict[type, str] = {
    Tally: "n_told n_spent n_uncounted n_first filled warned_of_cost warned_of_failures "
    "n_repaired_twice random_repair errors",
    Pace: "sent_at told_at batches first later widest calls",
    Encoding: "lower upper unit kind names dtype options origins",
    Margins: "bounds unit widths tried error",
    Asked: "ids X sent kind infills n_eval listed",
    Place: "path n_eval owner run checks n_earlier n_told exact rounding examples same_slopes "
    "stamp",
    Ticket: "id x sent kind member since inherited",
    Tickets: "all n_eval listed workers check",
}
UNSTORED = ("_breeding", "_ledger", "_crew", "_executor", "_inside_next", "_setting_optimum")


def _fingerprint() -> str:
    """A hash of the package's source. If that is not installed, it is unique to this process."""
    paths = sorted(Path(__file__).parent.parent.rglob("*.py"))
    source = b"".join(path.read_bytes() for path in paths).replace(b"\r\n", b"\n")
    return hashlib.sha256(source or os.urandom(32)).hexdigest()


FINGERPRINT = _fingerprint()  # now, for the files may be replaced while a long run goes on


def write(algorithm: Any) -> dict[str, Any]:
    objects = {name: one for name, one in vars(algorithm).items() if name not in UNSTORED}

    def take(name: str) -> Any:
        return _plain(objects.pop(name, None))

    run, shown, starts, verdict = map(take, ("_run", "_views", "_stored", "_outcome"))
    if run is not None:
        starts = dict(zip(("starts", "n_given", "X", "Y"), run.resumption(), strict=True))
        verdict = {"verdict": algorithm._verdict(), "findings": algorithm.findings}
        shown = {"opt": algorithm.opt, "pop": algorithm.pop} if algorithm.is_initialized else shown
    if getattr(algorithm.display, "progress", None):  # the bar holds a generator
        objects["display"] = copy.copy(algorithm.display)
        objects["display"].progress = None
    counters = {name: take(name) for name in COUNTERS.split()}
    settings = {name: take(name) for name in (*SETTINGS.split(), *LATER_SETTINGS)}
    if tickets := take("_tickets"):
        tickets["all"] = list(map(_plain, tickets["all"]))
    return {
        "_format": FORMAT,
        "settings": settings | {"method": take("_method")},
        "counters": counters | {"tally": take("_tally"), "pace": take("_pace")},
        "variables": {"encoding": take("encoding"), "margins": take("_margins")},
        "trials": None if (trials := take("_trials")) is None else _columns(trials),
        "front": {"shown": shown, "starts": starts},
        "verdict": verdict,
        "waiting": {"batch": take("_asked"), "told": take("_batches"), "tickets": tickets},
        "journal": take("_place"),
        "archive": getattr(algorithm.archive, "__dict__", {}),  # pickle drops these of an array
        "objects": objects,
        "search": run and _seal(run, _shared(algorithm)),
    }


def _plain(found: Any) -> Any:
    fields = FIELDS.get(type(found))
    return {key: getattr(found, key) for key in fields.split()} if fields else found


def read(state: dict[str, Any], algorithm: Any) -> None:
    if (found := state.pop("_format")) not in range(1, FORMAT + 1):
        raise ValueError(
            f"This checkpoint has format {found}, and this release of pymoo-apg reads formats "
            f"up to {FORMAT}. Upgrade to the release that wrote it, or a later one."
        )
    if found == 1:
        format_1.upgrade(state)
    if found <= 2:
        state = format_2.upgrade(state)
    own, waiting = vars(algorithm), state["waiting"]
    own.update(state["objects"], **(LATER_SETTINGS | state["settings"]), **state["counters"])
    if tickets := waiting.get("tickets"):
        own["_tickets"] = Tickets(**tickets | {"all": [Ticket(**one) for one in tickets["all"]]})
    own.update(
        _method=own.pop("method"),
        _tally=Tally(**own.pop("tally")),
        _pace=Pace(**own.pop("pace")),
        _trials=state["trials"] and _trials(state["trials"]),
        _views=state["front"]["shown"],
        _asked=waiting["batch"] and Asked(**waiting["batch"]),
        _batches=waiting["told"],
        _place=state["journal"] and Place(**state["journal"]),
        _breeding=Breeding(algorithm),
    )
    for name, value in state["archive"].items():
        setattr(algorithm.archive, name, value)
    if encoding := state["variables"]["encoding"]:
        own["encoding"], margins = Encoding(**encoding), state["variables"]["margins"]
        own["_margins"] = Margins(**margins) if margins else Margins.none(own["encoding"])
    run = state["search"] and _unseal(state["search"], _shared(algorithm))
    stored, outcome = (None, None) if run else (state["front"]["starts"], state["verdict"])
    own.update(_run=run, _stored=stored, _outcome=outcome)
    if not run and algorithm._asked:  # a new run has no use for derivatives that the old wanted
        own["_asked"] = algorithm._asked._replace(kind="values")


# The record


def _columns(trials: Trials) -> dict[str, Any]:
    rows = [*trials, *map(trials.__getitem__, trials.pending())]
    columns = {
        key: [getattr(row, key) for row in rows] for key in ("id", "origin", "state", "outputs")
    }
    jacobians: dict[int, Any] = {}
    for row in rows:
        if isinstance(J := row.jacobian, SparseJacobians):
            jacobians[row.id] = row.kind, (J.objectives, J.pattern.places, J.entries, J.unknown)
        elif J is not None:
            jacobians[row.id] = row.kind, J
    tables = {"X": trials.designs(columns["id"]), "Y": trials.values(), "jacobians": jacobians}
    return columns | tables | {"n_added": trials.n_added, "room": trials.room}


def _trials(columns: dict[str, Any]) -> Trials:
    X, Y, patterns = columns["X"], columns["Y"], dict[int, Pattern]()
    trials = Trials(X.shape[1], Y.shape[1])
    trials.n_added, trials.room = columns["n_added"], trials.room | columns["room"]
    values = row_keys(Y) + [b""] * (len(X) - len(Y))  # the pending rows come last
    plain = columns["id"], row_keys(X), columns["origin"], columns["state"], values
    rows = []
    for fields in zip(*plain, columns["outputs"], strict=True):
        kind, J = columns["jacobians"].get(fields[0], ("values", None))
        if isinstance(J, tuple):
            objectives, places, entries, unknown = J
            if id(places) not in patterns:
                patterns[id(places)] = Pattern((unknown.shape[1], trials.n_var), places)
            J = SparseJacobians(objectives, patterns[id(places)], entries, unknown)
        rows.append(Trial._make((*fields, kind, J)))
    trials.restore(rows)
    return trials


# The cache


def _shared(algorithm: Any) -> dict[str, Any]:
    """What the run holds of the other sections. The user's objects stay out of the cache."""
    return {name: getattr(algorithm, name) for name in ("random_state", "_breeding", "_trials")}


def _seal(run: Run, shared: dict[str, Any]) -> tuple[str, bytes]:
    names = {id(value): name for name, value in shared.items()}

    class Writer(pickle.Pickler):
        def persistent_id(self, value: Any) -> str | None:
            return names.get(id(value))

    Writer(file := io.BytesIO(), pickle.DEFAULT_PROTOCOL).dump(run)
    return FINGERPRINT, file.getvalue()


def _unseal(sealed: tuple[str, bytes], shared: dict[str, Any]) -> Run | None:
    """The run, or None if other code wrote it."""

    class Reader(pickle.Unpickler):
        def persistent_load(self, name: str) -> Any:
            return shared[name]

    try:
        return None if sealed[0] != FINGERPRINT else Reader(io.BytesIO(sealed[1])).load()
    except (ImportError, AttributeError, TypeError, ValueError):
        return None  # it holds objects of another version of SciPy or NumPy


# Going on without the cache


def starts_of(
    stored: dict[str, Any],
    trials: Trials,
    told: tuple[Array, Results] | None,
    space: Space,
    spread: bool,
) -> tuple[Array, int]:
    """The starts of the new run, and how many count as given. The `trials` get their values.

    The designs of a batch that has just been `told` join them, if nothing beats them.
    """
    starts, X, Y = stored["starts"], stored["X"], stored["Y"]
    trials.drop_pending()
    trials.correct(X, Y, trials.outputs(X))
    if told is None:
        return starts, stored["n_given"]
    trials.learn(*told, "earlier")
    X, Y, present = told[0], np.vstack([told[1].Y, Y]), set(row_keys(starts))
    good = np.flatnonzero(np.isfinite(Y).all(axis=1) & spread)
    merits = np.column_stack([Y[good, : space.n_obj], space.excess(Y[good]).sum(axis=1)])
    best = good[moocore.is_nondominated(merits)] if len(good) else good
    X = X[best[best < len(X)]]
    X = X[[key not in present for key in row_keys(X)]]
    return np.vstack([X, starts]), stored["n_given"] + len(X)


def earlier(
    shown: Population, stored: dict[str, Any], outcome: dict[str, Any], space: Space
) -> Earlier:
    """The points that the stored run has `shown`, with all that it knew of them."""
    X, Y, n_obj = stored["X"], stored["Y"], space.n_obj
    # They are matched by their values, for a repair may have changed the designs that are shown.
    found = map(rows_by_key(Y).get, row_keys(read_values(shown, space, None)))
    rows = np.array([own.pop(0) if own else -1 for own in found], dtype=int)
    shown, rows = shown[rows >= 0], rows[rows >= 0]
    names = [str(one.data.get("status")) for one in shown]
    status = [Status.NAMES.index(one if one in Status.NAMES else "sampled") for one in names]
    points = replace(
        Points.sampled(X[rows], Y[rows], n_obj),
        weights=reported(shown, "weights", n_obj),
        prices=reported(shown, "prices", space.n_values - n_obj),
        stationarity=reported(shown, "stationarity", 1)[:, 0],
        status=np.array(status, dtype=np.int8),
    )
    success, message = outcome["verdict"]
    return Earlier(points, bool(success), message or "", outcome["findings"])
