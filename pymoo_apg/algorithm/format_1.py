"""Opens checkpoints of format 1, which pickled the run's inner objects by their names.

Those classes have gone or changed, and pickle looks them up before any check of ours can run. But
it first meets `Run` or `Method`, in modules that exist only here. From then until the algorithm is
complete, every old name gives that thread a `_Record`, which takes any state. `upgrade` then reads
the points from the records. Nothing else knows their layout.
"""

from __future__ import annotations

import sys
import threading
import weakref
from types import ModuleType
from typing import Any

import moocore
import numpy as np
from scipy.spatial import cKDTree

from pymoo_apg.algorithm import reporting, stopping
from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.bridge.exchange import DERIVATIVES, with_values
from pymoo_apg.descent.space import Array, Space

INNER_MODULES = [
    f"pymoo_apg.{package}.{module}"
    for package, modules in {
        "descent": "aimed curvature engine limited merit printed quadratic space subproblem",
        "gradients": "differences oracle survey",
        "front": "archive curve ends explorer independent pacing planner points restarts scouts "
        "search seeding spreading surface wave",
    }.items()
    for module in modules.split()
]
# The constants with which that release chose the points to show.
STATUSES = ("running", "converged", "stalled", "nonfinite", "step_limit", "sampled")
MARGIN, LONE_MARGIN, DUPLICATE, EXTREME, TIE_BREAK = 1e-4, 1e-10, 1e-6, 1e-3, 1e-5
LOOSE_PER_PLACE, RUNAWAY = 2, 1e6

# Standing in for the old classes

_lock = threading.RLock()
_readers: dict[int, Any] = {}  # by thread, the finalizer that ends its reading
_displaced: dict[str, ModuleType | None] = {}


def _any_method(owner: Any, name: str) -> Any:
    """Bound methods were pickled by name, on the object or on its class. None is ever called."""
    if name.startswith("__"):
        raise AttributeError(name)
    return _any_method


class _AnyMethods(type):
    __getattr__ = _any_method


class _Record(metaclass=_AnyMethods):
    """An old object's attributes, or an old named tuple's `fields`."""

    fields: tuple[Any, ...]
    __getattr__ = _any_method

    def __new__(cls, *fields: Any) -> Any:
        record = super().__new__(cls)
        record.fields = fields
        return record


class _FirstRecord(_Record):
    def __new__(cls) -> Any:
        record, thread = super().__new__(cls), threading.get_ident()
        with _lock:
            if not _readers:
                _displaced.update({name: sys.modules.get(name) for name in INNER_MODULES})
                sys.modules.update({name: _Shadow(name) for name in INNER_MODULES})
            if thread not in _readers:  # if the file is broken, the record is dropped
                _readers[thread] = weakref.finalize(record, _stop_reading, thread)
        return record


class _Shadow(ModuleType):
    """An old module to a thread that is reading, and today's to any other."""

    def __getattr__(self, name: str) -> Any:
        if threading.get_ident() in _readers and not name.startswith("__"):
            return _Record
        return getattr(_displaced.get(self.__name__), name)


def _stop_reading(thread: int) -> None:
    with _lock:
        del _readers[thread]
        for name, module in () if _readers else _displaced.items():
            if module is None:
                del sys.modules[name]
            else:
                sys.modules[name] = module


def _provide(module: str, **names: Any) -> None:
    sys.modules[f"pymoo_apg.{module}"] = ModuleType(f"pymoo_apg.{module}")
    vars(sys.modules[f"pymoo_apg.{module}"]).update(names)


_provide("run", Run=_FirstRecord)
_provide("settings", Method=_FirstRecord)
_provide("driver", Asked=_Record)
_provide("extras", Extras=_Record)
_provide("stopping", Convergence=stopping.Convergence)
_provide("reporting", APGOutput=reporting.APGOutput)

# Reading the records


def upgrade(state: dict[str, Any]) -> None:
    """Turn the state of an algorithm into the outer layer of format 2."""
    if finalizer := _readers.get(threading.get_ident()):
        finalizer()
    method, run, evaluator = state["_method"], state.pop("_run"), state["evaluator"]
    state["_method"] = {**vars(method.constants), "tol": method.tol, "spread": method.spread}
    del state["_method"]["fields"]
    spent = evaluator.n_eval + state["_uncounted"]
    state.update(_n_spent=spent, _n_first=state["pop_size"], _batches=[])
    # That release left its own wishes in the evaluator's list.
    listed = [key for key in evaluator.evaluate_values_of if key not in DERIVATIVES]
    if (asked := state["_asked"]) is None:
        evaluator.evaluate_values_of = listed
    else:
        batch, infills, n_eval = asked.fields
        X, kind = batch.fields
        state["_asked"] = {"X": X, "sent": X, "kind": kind, "infills": infills}
        state["_asked"].update(n_eval=n_eval, listed=listed)
    if run is None:
        return

    old, names = run.space, list(getattr(state["problem"], "vars", None) or ()) or None
    encoding = Encoding(old.lower, old.upper, old.unit, np.zeros(len(old.unit), int), names)
    space = Space(old.lower, old.upper, old.unit, old.n_obj, old.n_ieq, old.n_eq)
    read = _spreading if method.spread else _independent
    starts, n_given, known, population, front = read(
        run.search, _answered(run.oracle, space), space
    )
    if len(front) > run.pop_size:
        front = front[_even(front.F / [_spread(column) for column in front.F.T], run.pop_size)]
    front = front[np.lexsort(front.F.T[::-1])]
    outputs = run.extras.outputs
    state["encoding"] = vars(encoding)
    state["_stored"] = {"starts": starts, "n_given": n_given, "X": known.X, "Y": known.Y}
    state["_stored"]["outputs"] = outputs
    state["_outcome"] = {"verdict": _verdict(run, front, population, space), "findings": {}}
    if state["is_initialized"]:
        views = state["_views"]
        opt = views.setdefault("opt", front.individuals(encoding, space, outputs))
        own = opt if population is None else population.individuals(encoding, space, outputs)
        views.setdefault("pop", own)


class _Table:
    """Designs, values, weights, stationarity and status, with a row for each point."""

    def __init__(self, *columns: Array) -> None:
        self.columns = columns
        self.X, self.Y, self.weights, self.stationarity, self.status = columns
        self.F = self.Y[:, : self.weights.shape[1]]

    @classmethod
    def of(cls, old: Any) -> _Table:
        return cls(old.X, old.Y, old.weights, old.stationarity, old.status)

    @classmethod
    def sampled(cls, X: Array, Y: Array, space: Space) -> _Table:
        blank = np.full((len(X), space.n_obj), np.nan)
        return cls(X, Y, blank, blank[:, 0], np.full(len(X), STATUSES.index("sampled")))

    def __len__(self) -> int:
        return len(self.X)

    def __getitem__(self, rows: Any) -> _Table:
        return _Table(*(column[rows] for column in self.columns))

    def __add__(self, other: _Table) -> _Table:
        return _Table(*map(np.concatenate, zip(self.columns, other.columns, strict=True)))

    def finite(self) -> _Table:
        return self[np.isfinite(self.Y).all(axis=1)]

    def nearest_miss(self, space: Space) -> _Table:
        return self.finite()[np.argsort(space.excess(self.finite().Y).sum(1), kind="stable")[:1]]

    def individuals(self, encoding: Encoding, space: Space, outputs: dict[bytes, Any]) -> Any:
        extras = [outputs.get(x.tobytes(), {}) for x in self.X]
        population = with_values(encoding, space, self.X, self.Y, extras)
        weights = np.where(np.isfinite(self.stationarity)[:, None], self.weights, np.nan)
        for i, member in enumerate(population):
            own = {"weights": weights[i], "stationarity": self.stationarity[i]}
            member.data = {**own, "status": STATUSES[self.status[i]], **member.data}
        return population


# The starts, how many count as given, the known points, each start's point, and the front.
_Reading = tuple[Array, int, _Table, _Table | None, _Table]


def _answered(oracle: Any, space: Space) -> _Table:
    """The part of a request for values that has come back."""
    parts = [part.fields[0] for part in oracle.parts] if oracle.step == "values" else []
    Y = np.vstack([np.empty((0, space.n_values)), *parts])
    return _Table.sampled(
        oracle.points[: len(Y)] if parts else np.empty((0, space.n_var)), Y, space
    )


def _independent(search: Any, answered: _Table, space: Space) -> _Reading:
    own = answered if search.descents is None else _Table.of(search.descents)
    starts, feasible = (
        search.starts if search.descents is None else own.X,
        own[space.feasible(own.Y)],
    )
    front = feasible[_best(feasible.F)] if len(feasible) else own.nearest_miss(space)
    return starts, len(starts), own, own, front


def _spreading(search: Any, answered: _Table, space: Space) -> _Reading:
    archive, planner = search.archive, search.planner
    nodes, placed, loose = map(_Table.of, (archive.nodes, planner.placed, archive._loose))
    others = answered[~(search.ceiling <= answered.F).any(axis=1)]
    under_way = others[:0] if search.descents is None else _Table.of(search.descents)
    if not search.complete:
        others = under_way + others
    unsorted = sum((_Table.sampled(X, Y, space) for X, Y in archive._unsorted), others[:0])
    if len(unsorted):
        loose = loose + unsorted[space.feasible(unsorted.Y, archive.equality_tolerance)]
        loose = loose[_best(np.vstack([nodes.F, loose.F]))[len(nodes) :]]
        if len(loose) > 2 * (room := LOOSE_PER_PLACE * archive.places):
            loose = loose[_even((loose.F - archive.ideal) / archive.scale, room)]
    descended = placed + nodes + others[space.feasible(others.Y)]
    front = _shown(archive, planner.count, placed, descended, loose)
    if not len(front):
        front = (_Table.of(archive._least_infeasible) + unsorted).nearest_miss(space)

    if not (planner.seeder.rounds or len(planner.seeder.unused.X)):  # the starts have no values yet
        return search.job.fields[1], planner.seeder.n_given, answered, None, front
    best = (front + descended + loose + under_way).finite()
    known = best + _Table.of(planner.seeder.unused)
    rows = np.sort(np.unique(known.X, axis=0, return_index=True)[1])
    return known.X[rows], int((rows < len(best)).sum()), known[rows], None, front


def _shown(archive: Any, count: int, placed: _Table, descended: _Table, loose: _Table) -> _Table:
    """The placed points, or those that beat them, filled up evenly from the rest."""

    def scaled(table: _Table) -> Array:
        return (table.F - archive.ideal) / archive.scale

    rivals = scaled(descended) - (LONE_MARGIN if archive.collapsed else MARGIN)
    pool = descended + loose[[not (rivals <= z).all(axis=1).any() for z in scaled(loose)]]
    if not len(pool := pool[_best(pool.F)]):
        return pool
    Z = scaled(pool)
    if archive.collapsed and len(archive.nodes.X) and np.ptp(Z, axis=0).max() <= DUPLICATE:
        return pool[[Z.sum(axis=1).argmin()]]
    if not len(placed):
        return pool[_even(Z, count, DUPLICATE)]
    heirs = [
        np.where((f >= pool.F).all(axis=1), np.linalg.norm(Z - z, axis=1), np.inf).argmin()
        for f, z in zip(placed.F, scaled(placed), strict=True)
    ]
    return pool[_even(Z, count, MARGIN, sorted(set(heirs)))]


def _spread(values: Array) -> float:
    """How far the lowest quarter of the values reach above the least."""
    heights = np.unique(values)[1:] - values.min()
    return heights[len(heights) // 4] if len(heights) else 1.0


def _best(F: Array) -> Array:
    if len(F) < 2 or F.shape[1] == 1:
        return np.arange(len(F)) == (F[:, 0].argmin() if len(F) else -1)
    return moocore.is_nondominated(F)


def _even(Z: Array, count: int, apart: float = 0.0, first: list[Any] | None = None) -> list[Any]:
    """The rows `first`, or else the extremes, and then each time the farthest from them all."""
    rows = first or []
    for column in () if first else (*-Z.T, *Z.T):
        if not rows or column[rows].min() > column.min() + EXTREME:
            rows.append((column + TIE_BREAK * Z.sum(axis=1)).argmin())
    while len(rows) < count and (distance := cKDTree(Z[rows]).query(Z)[0]).max() > apart:
        rows.append(distance.argmax())
    return rows[:count]


def _verdict(run: Any, front: _Table, population: _Table | None, space: Space) -> tuple[bool, str]:
    ended = {STATUSES[status] for status in (population or front).status}
    if not space.feasible(front.Y).any():
        return False, "No feasible point was found before this run was stored."
    if not run.search.complete:
        return False, "The run was stored before it converged: these are the best points so far."
    if run.plateau is not None and (run.plateau == front.Y).all():
        return False, "Every start has the same values and nothing better was found."
    if (np.abs(front.X) > RUNAWAY * space.unit.clip(1))[
        :, np.isinf(space.upper - space.lower)
    ].any():
        return False, "An objective seems to fall without limit: bound the variables."
    if ended <= {"converged", "sampled", "running"}:
        return True, f"Converged to {len(front)} points before this run was stored."
    reached = bool(ended & {"converged", "stalled", "sampled"})
    return reached, f"Finished with {len(front)} points, of which not all converged."
