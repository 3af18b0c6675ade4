"""What the algorithm holds, and shows: results, history entries and checkpoints."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterable, Mapping
from os import PathLike
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from pymoo.core.algorithm import Algorithm
from pymoo.core.duplicate import DuplicateElimination
from pymoo.core.population import Population
from pymoo.core.result import Result
from pymoo.util.archive import Archive

from pymoo_apg.algorithm import checkpoint, format_1
from pymoo_apg.algorithm.earlier import Earlier
from pymoo_apg.algorithm.findings import bound_errors, findings, under_random_repair, with_errors
from pymoo_apg.algorithm.known import Known
from pymoo_apg.algorithm.pace import Pace
from pymoo_apg.algorithm.reporting import as_population
from pymoo_apg.algorithm.run import Run
from pymoo_apg.algorithm.stopping import Limits, limits
from pymoo_apg.algorithm.verdict import verdict
from pymoo_apg.bridge.breeding import Breeding
from pymoo_apg.bridge.calling import Caller
from pymoo_apg.bridge.catching import Errors
from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.bridge.margins import Margins
from pymoo_apg.bridge.rules import Repair, rules_of
from pymoo_apg.bridge.variables import may_take_either_form, other_form
from pymoo_apg.descent.space import Array
from pymoo_apg.gradients.oracle import Kind
from pymoo_apg.records.replay import Place, Replay
from pymoo_apg.search.points import Points

NO_RUN = (
    "This algorithm has no run to go on with: call setup(problem) first. An entry of res.history "
    "cannot be resumed; pickle the algorithm itself for that."
)


class Asked(NamedTuple):
    """A batch that waits for its values. Checkpoints store it by these names."""

    X: Array  # as the run knows it
    sent: Array  # after the repair
    kind: Kind
    infills: Population
    n_eval: int  # once it is told
    listed: list[str]  # the evaluator's own `evaluate_values_of`


class State(Algorithm):
    """An algorithm whose points and outcome follow from a `Run`, or from a stored one.

    Its attributes are the outer layer of a checkpoint. They are plain data or pymoo's objects,
    except those that `__getstate__` translates. One that is added needs a default on the class.
    """

    archive: Archive | None
    history: list[State]
    encoding: Encoding  # between the run's arrays and the problem's designs, once it is set up
    _margins: Margins  # likewise; an entry of the history has none
    pop_size: int
    gradient: str
    surrogate: bool | str = "auto"
    n_offsprings: int | None = None
    crossover: Any = None
    mutation: Any = None
    mating: Any = None
    repair: Any = None
    eliminate_duplicates: Any = True
    journal: str | PathLike[str] | None = None
    catch: Errors = ()
    _method: dict[str, Any]
    _pace: Pace
    _place: Place | None = None  # in the journal
    _ledger: Replay | None = None  # what has been read of the journal; a copy reads it again
    _checked: Population | None = None  # the journal's designs that wait for fresh values
    _errors: Mapping[str, tuple[int, str]] = MappingProxyType({})  # by kind: a count, and the first
    _run: Run | None = None
    _asked: Asked | None = None
    _stored: dict[str, Any] | None = None  # the points of a run that another release stored
    _outcome: dict[str, Any] | None = None  # the verdict and findings, where no run gives them
    _inside_next = _setting_optimum = False
    _filled = False  # generations may have several batches
    _warned = False  # of their cost
    _n_repaired_twice = 0  # designs, to see whether the repair works by chance
    _random_repair = False

    def __init__(self, explore: bool, **options: Any) -> None:
        super().__init__(**options)
        self.explore, self._breeding = explore, Breeding(self)
        self._pace = Pace()
        self._begin()

    def _begin(self) -> None:
        self._run = self._stored = self._outcome = None
        self._n_told = 0  # unlike n_iter, it is also right in a checkpoint that a callback writes
        self._n_spent = 0  # the points that this run has sent
        self._uncounted = 0  # those of them in a call that failed
        self._n_first = 0  # what NSGA-II would pay for its first generation
        self._batches: list[Population] = []  # of the generation under way
        self._views: dict[str, Population] = {}
        self.is_initialized = self._warned = self._random_repair = False
        self._n_repaired_twice, self._errors = 0, {}
        self.n_jac, self.gradient_source, self.stage, self.progress = 0, "undecided", "sample", 0.0
        self._initialize()

    def _forget_counts(self) -> None:
        """Those of an earlier run would end the next one at once."""
        self.evaluator.n_eval, self.termination.perc, self.history = 0, 0.0, []
        self.termination.force_termination = False

    def _note_errors(self, texts: Iterable[str]) -> None:
        errors = dict(self._errors)
        for text in filter(None, texts):
            count, first = errors.get(kind := text.partition(":")[0], (0, text))
            errors[kind] = count + 1, first
        self._errors = errors

    def _withdraw(self) -> None:
        """No batch waits any more, so the evaluator asks for what the user told it to."""
        if self._asked is not None:
            self.evaluator.evaluate_values_of, self._asked = self._asked.listed, None

    def _new_run(self, starts: Array, n_given: int, known: Known | None) -> Run:
        raise NotImplementedError

    @property
    def _repairs(self) -> list[Repair]:
        """What every design passes through. Gradients that the user demands allow none."""
        if self.gradient in ("problem", "autograd"):
            return []
        return rules_of(self, bool(self.encoding.names)).repairs

    @property
    def _replay(self) -> Replay | None:
        """None without a journal. A problem that may take either form has an encoding for each."""
        if self._ledger is None and self._place is not None:
            encodings = [self.encoding]
            if may_take_either_form(self.problem):
                encodings.append(other_form(self.problem, self.encoding))
            optional = self.gradient == "auto"
            self._ledger = Replay(self._place, self.problem, encodings, optional)
        return self._ledger

    def _caller(self, kind: Kind = "values") -> Caller:
        parts = self.problem, self.encoding, self._margins, self._repairs, self.evaluator
        mended = self._run.extras.outputs if self._random_repair and self._run else None
        return Caller(*parts, self, self.random_state, mended, self.catch, self._replay, kind)

    @property
    def _limits(self) -> Limits:
        return limits(self.termination, self._room)

    def _room(self, limit: Limits) -> float:
        """About how many more evaluations the `limit` allows."""
        width = self.n_offsprings or self.pop_size
        return min(
            limit.evaluations - self.evaluator.n_eval - self._uncounted,
            (limit.generations - self._n_told) * width,
            self._pace.evaluations_in(limit.seconds - self._seconds_spent),
        )

    @property
    def _seconds_spent(self) -> float:
        """As of the latest batch."""
        return max(self._pace.told_at - self.start_time, 0.0)

    @property
    def _seconds_left(self) -> float:
        return self._limits.seconds - self._seconds_spent

    @property
    def _live(self) -> Run:
        return self._run or self._resume()

    def _resume(self, X: Array | None = None, Y: Array | None = None) -> Run:
        """A new run from the stored points, and from the batch that waited if that is told."""
        if (stored := self._stored) is None:
            raise RuntimeError(NO_RUN)
        warnings.warn(
            "Another release of pymoo-apg wrote this checkpoint. The run goes on from its stored "
            "points, so its path may differ from that of an unbroken run.",
            stacklevel=2,
        )
        starts, n_given = stored["starts"], stored["n_given"]
        space = self.encoding.space(self.problem)
        if X is not None and Y is not None and self._method["spread"]:
            gains = checkpoint.gains(stored, X, Y, space)
            starts, n_given = np.vstack([gains, starts]), n_given + len(gains)
        run = self._new_run(starts, n_given, Known(stored["X"], stored["Y"]))
        run.oracle.n_jac, run.extras.outputs = self.n_jac, dict(stored["outputs"])
        run.extras.n_kept = len(stored["outputs"])
        if self._outcome is not None and (shown := self._views.get("pop")) is not None:
            run.earlier = Earlier.of(shown, stored, self._outcome, space)
        self._run, self._stored = run, None
        return run

    # Results

    @property
    def opt(self) -> Population | None:
        """The best points so far. Built when read, for a population costs more than a step."""
        if "opt" not in self._views and self._run is not None and self.is_initialized:
            self._views["opt"] = self._distinct(self._as_population(self._run.front()))
        return self._views.get("opt")

    @opt.setter
    def opt(self, value: Population | None) -> None:
        if self._setting_optimum:
            self._views.update(pop=self.pop, opt=value)
        else:
            _refuse_points("opt", value)

    @property
    def pop(self) -> Population | None:
        """Every start's point if the starts are independent, else the front."""
        if "pop" not in self._views and self._run is not None and self.is_initialized:
            points = self._run.population()
            self._views["pop"] = self.opt if points is None else self._as_population(points)
        return self._views.get("pop")

    @pop.setter
    def pop(self, value: Population | None) -> None:
        _refuse_points("pop", value)

    @property
    def findings(self) -> dict[str, str]:
        """What the evaluations have shown about the model: by code, the evidence and a remedy."""
        if self._outcome is not None:
            return dict(self._outcome["findings"])
        if (run := self._run) is None or not self.is_initialized:
            return {}
        found = (run.earlier.findings if run.earlier else {}) | findings(run.search.report())
        if self._random_repair:
            found = under_random_repair(found)
        return with_errors(found, self._errors) | bound_errors(self._margins, self.encoding.names)

    def result(self) -> Result:
        """The result so far, with `success` and `message`. The run can go on afterwards."""
        res = super().result()
        res.algorithm = self
        res.success, res.message = self._verdict()
        return res

    def _verdict(self) -> tuple[bool | None, str | None]:
        if not self.is_initialized:
            return False, "No point has been evaluated yet."
        if self._outcome is not None or (run := self._run) is None:
            return self._outcome["verdict"] if self._outcome else (None, None)
        spent = self._room(self._limits) < 1
        success, message = verdict(run, self.findings, spent, self._n_spent)
        if run.trusted and (count := sum(x.tobytes() in run.trusted for x in run.front().X)):
            message += (
                f" The values of {count} of the points came with them in sampling, and hold to "
                "their digits; if the problem has changed since, give only their X."
            )
        return success, message

    def _as_population(self, points: Points) -> Population:
        run = self._live
        return as_population(points, self.encoding, run.space, run.extras.of(points.X))

    def _distinct(self, front: Population) -> Population:
        """Designs that the search tells apart may be the same after the repair, or to the user."""
        if self._repairs and len(front):
            first = np.unique(self.encoding.encode(front), axis=0, return_index=True)[1]
            front = front[np.sort(first)]
        if isinstance(self.eliminate_duplicates, DuplicateElimination):
            front = self.eliminate_duplicates.do(front)
        return front

    # Copies

    def _snapshot(self) -> State:
        """An entry of the history: the points and counts, without the run's inner state."""
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self), history=None, callback=None, display=None)
        del twin._margins
        twin._pace, twin._place, twin._ledger = Pace(), None, None
        twin._run, twin._views = None, {"opt": self.opt, "pop": self.pop}
        twin._outcome, twin._batches = {"verdict": (None, None), "findings": self.findings}, []
        twin.evaluator, twin.archive = copy.copy(self.evaluator), copy.copy(self.archive)
        stand_ins = {id(self): twin, id(self.problem): self.problem}  # if these two refer to them
        twin.termination, twin.data = copy.deepcopy((self.termination, self.data), stand_ins)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        state = {**vars(self), "_format": checkpoint.FORMAT, "_inside_next": False}
        del state["_breeding"], state["_run"]
        state.update(_ledger=None, _pace=vars(self._pace), _place=self._place and vars(self._place))
        if "encoding" in state:
            state["encoding"] = vars(self.encoding)
        if "_margins" in state:
            state["_margins"] = vars(self._margins)
        state["_asked"] = self._asked._asdict() if self._asked else None
        if (run := self._run) is not None:
            state["_stored"] = checkpoint.points_of(run)
            state["_inner"] = checkpoint.seal(run, self._shared(run.extras.outputs))
            state["_outcome"] = {"verdict": self._verdict(), "findings": self.findings}
            if self.is_initialized:
                state["_views"] = {"opt": self.opt, "pop": self.pop}
        # pymoo's archive is an array, and pickle drops the attributes of those.
        state["_archive_settings"] = getattr(self.archive, "__dict__", {})
        if getattr(self.display, "progress", None):  # the bar holds a generator
            state["display"] = copy.copy(self.display)
            state["display"].progress = None
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (found := state.pop("_format")) == 1:
            format_1.upgrade(state)
        elif found != checkpoint.FORMAT:
            raise ValueError(
                f"This checkpoint has format {found}, and this release of pymoo-apg reads formats "
                f"up to {checkpoint.FORMAT}. Upgrade to the release that wrote it, or a later one."
            )
        for name, value in state.pop("_archive_settings").items():
            setattr(state["archive"], name, value)
        if "encoding" in state:
            state["encoding"] = encoding = Encoding(**state["encoding"])
            margins = state.get("_margins")
            state["_margins"] = Margins(**margins) if margins else Margins.none(encoding)
        place, state["_pace"] = state.get("_place"), Pace(**state.get("_pace", {}))
        state["_place"] = place and Place(**place)
        inner, asked = state.pop("_inner", None), state.pop("_asked")
        self.__dict__.update(state, _breeding=Breeding(self), _run=None)
        self._asked = Asked(**asked) if asked else None
        if inner is not None and self._stored is not None:
            self._run = checkpoint.unseal(inner, self._shared(self._stored["outputs"]))
        if self._run is not None:
            self._stored = self._outcome = None
        elif self._asked is not None:  # a new run has no use for derivatives that the old wanted
            self._asked = self._asked._replace(kind="values")

    def _shared(self, outputs: dict[bytes, Any]) -> dict[str, Any]:
        """What the run holds of the outer layer. The user's objects stay out of the inner one."""
        return {"rng": self.random_state, "breeding": self._breeding, "outputs": outputs}


def _refuse_points(name: str, value: Population | None) -> None:
    """pymoo may clear `pop` and `opt`. Points put there would have no effect on the run."""
    if value is not None and len(value):
        raise AttributeError(
            f"APG's {name} follows from the run and cannot be set. Give designs in sampling."
        )
