"""Turns a request for values or Jacobians into designs, and their results into an answer."""

from __future__ import annotations

import copy
import warnings

import numpy as np
from pymoo.core.problem import Problem

from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.descent import jacobians
from pymoo_apg.descent.jacobians import Jacobians, Pattern, SparseJacobians
from pymoo_apg.descent.space import Answer, Array, Request, Space
from pymoo_apg.gradients.audit import Audit
from pymoo_apg.gradients.differences import Precision, Probes
from pymoo_apg.gradients.lapses import Lapses
from pymoo_apg.gradients.survey import MIDDLE_ROWS, Survey, usable_rows
from pymoo_apg.gradients.tracing import MOST_VALUES, may_trace, written_for_autograd
from pymoo_apg.gradients.wrappers import MISMATCH, Origin, origin_of_derivatives
from pymoo_apg.trials import Kind, Results

LARGEST_BATCH = 2**21  # numbers in the designs or values of one batch of probes: 16 MiB
LARGEST_JACOBIANS = 2**22  # numbers in the derivatives of one batch: 32 MiB, which pymoo copies
LARGEST_PROBED = 2**25  # numbers in one Jacobian that probes may fill, for which it must be dense
NUDGE = 1e-9  # of the box: if a gradient is infinite on a bound, it is taken this far inside
GLANCES = 4  # designs, since the model or its adjoint may fail on the first few


class Oracle:
    """Serves one request at a time, in as many passes as it takes.

    A pass is one set of designs, such as the probes of finite differences. Each pass is given out
    in parts that fit into memory.

    Parameters
    ----------
    wanted : the user's `gradient` setting.
    retake : whether to replace a gradient that is not finite by one taken nearby.
    catches : whether an exception makes a failed design. It may have come from the adjoint alone.
    """

    origin: Origin = "own"  # of the problem's derivatives
    likely_traceable = False  # its code is written for autograd, or the user says so

    def __init__(self, space: Space, wanted: str, retake: bool, catches: bool = False) -> None:
        self.space, self.wanted, self.retake = space, wanted, retake
        self.kind: Kind = "values"
        self.given = np.zeros(space.n_values, dtype=bool)  # marks the rows of J that need no probes
        self.precision: Precision | None = None
        self.survey: Survey | None = None
        self.traceable = wanted in ("auto", "autograd")
        self.untraced = ""  # why tracing was given up
        # The glances that may yet be taken: at the problem's own derivatives, and at autograd.
        self.n_glances, self.trace_due = GLANCES * (wanted in ("auto", "problem")), True
        self.claimed = False  # the problem has set some derivative, though it may not be finite
        self.audit = Audit(space)
        self.lapses = Lapses(space.n_obj, catches)
        self.first_try: tuple[str, Array, Answer] | None = None  # the pass that is being retried
        self.n_jac = 0
        self.sent: dict[Kind, int] = {}  # entries in one point's derivatives in the last batch
        self.pattern: Pattern | None = None  # the union of all sparsity patterns so far
        self.request: Request | None = None
        # The pass under way: its name, its points, and what has come back so far.
        self.step = ""
        self.points: Array | Probes = np.empty((0, space.n_var))
        self.points_kind: Kind = "values"
        self.served = 0
        self.parts: list[Answer] = []
        self.J: Jacobians = np.empty(0)
        # Indices into the request: the points of this pass, and the points still to be probed.
        self.rows = self.unprobed = np.empty(0, dtype=int)

    @property
    def sparse(self) -> bool:
        return jacobians.kept_sparse(self.space.n_var, self.space.n_values - self.space.n_obj)

    @property
    def busy(self) -> bool:
        return bool(self.step)

    @property
    def probing(self) -> bool:
        """Whether the pass serves only to get or check gradients."""
        return self.step not in ("values", "retry") and not self.shows_own

    @property
    def checking(self) -> bool:
        return self.survey is not None or self.step == "audit"

    @property
    def shows_own(self) -> bool:
        """Whether the pass is a glance at the problem's own derivatives, which has new designs."""
        return self.step == "glance" and self.points_kind == "given"

    @property
    def afresh(self) -> bool:
        """Whether to evaluate the pass even if its designs are known, as checks require."""
        if self.step == "glance":
            return False
        return self.step in ("survey", "trace", "retry") or bool(
            self.request and self.request.afresh
        )

    @property
    def least_budget(self) -> int:
        """The fewest evaluations that are of any use now. A part of a Jacobian is of none."""
        return len(self.points) - self.served if self.probing else 1

    @property
    def source(self) -> str:
        """Where the gradients come from, in words."""
        if not self.free and (self.precision is None or self.survey is not None):
            return "undecided"
        if self.kind == "given":
            return "problem" if self.given.all() else "problem+finite"
        return "autograd" if self.kind == "traced" else "finite"

    @property
    def free(self) -> bool:
        """Whether whole Jacobians come with the values."""
        return bool(self.given.all())

    @property
    def jacobian_cost(self) -> int:
        return 0 if self.free else len(self.space.free)

    def unfinished(self) -> tuple[Array, Array]:
        """The designs and values of a request for values that is answered only in part."""
        if self.first_try and self.first_try[0] == "values":
            return self.first_try[1], self.first_try[2].Y
        if self.step == "values" and self.parts:
            return self.points[: self.served], np.vstack([part.Y for part in self.parts])
        return np.empty((0, self.space.n_var)), np.empty((0, self.space.n_values))

    def begin_survey(self, X: Array, Y: Array, rng: np.random.Generator) -> None:
        """Find out where gradients can come from, near the starts `X`, whose values are `Y`."""
        survey = Survey(self.space, X, Y, rng)
        if len(self.space.free):
            self._begin_lines(survey)
        else:
            self.precision = survey.precision()

    @property
    def may_glance(self) -> bool:
        """Whether the problem may yet show derivatives of its own."""
        return self.n_glances > 0 and self.origin != "stale" and not (self.free or self.precision)

    @property
    def demanded_in_part(self) -> bool:
        """Whether the user insists on the problem's derivatives, and it gives only some."""
        return self.wanted == "problem" and self.claimed and not (self.free or self.may_glance)

    def begin_glance(self, new: Array, X: Array, Y: Array, long_shot: bool) -> bool:
        """Look for free gradients at next to no cost, unless that is done. True if it begins.

        The problem's own come with the `new` designs, which are to be evaluated anyway. Autograd is
        tried on one of the designs `X`, whose values are `Y`, if it is likely to work or the run
        can take a `long_shot`. What is found is used at once, and the `audit` watches it.
        """
        if self.may_glance:
            if len(new):
                self.n_glances -= 1
                self._begin("glance", new, "given")
        elif not (self.free or self.precision or self.claimed) and self._may_trace:
            working = np.vstack(
                [X[usable_rows(Y, self.space)], new[: int(self.wanted == "autograd")]]
            )
            if self.trace_due and (long_shot or self.likely_traceable) and len(working):
                self.trace_due = False
                self._begin("glance", working[:1], "traced")
        return self.busy

    def begin_check(self) -> bool:
        """Pay for a check of the gradients if the audit doubts them. Returns whether it does."""
        self._act_on_audit()
        if self.free and (X := self.audit.check()) is not None:
            self._begin("audit", X, self.kind)
        return self.busy

    def begin(self, request: Request) -> Answer | None:
        """Start on a request. Returns the answer at once if it needs no evaluation."""
        self.request = request
        if request.Y is None:
            self._begin("values", request.X, self.kind if request.slopes else "values")
        elif request.J is not None:
            self.J = request.J.copy()
            return self._next_remedy("exact")
        else:
            self.J = self.blank(len(request.X))
            self.rows = np.arange(len(request.X))
            if not self.given.any():
                return self._next_remedy("nudged")
            self._begin("exact", request.X, self.kind)
        return None

    def part(self) -> Array:
        """The next designs of the pass. Repeated calls return the same ones until `absorb`."""
        n_var, n_values, size = self.space.n_var, self.space.n_values, len(self.points)
        if self.sparse:  # a problem may send dense derivatives even where none are asked for
            sent = self.sent.get(self.points_kind, n_var * n_values)
            size = min(size, LARGEST_JACOBIANS // max(sent, 1))
        if self.sparse or isinstance(self.points, Probes):
            size = min(size, LARGEST_BATCH // max(n_var, n_values))
        return self.points[self.served : self.served + max(size, 1)]

    def note_paid(self, results: Results) -> None:
        """Count the Jacobians that the model has given. A survey counts its own."""
        self.sent[results.kind] = results.n_sent
        self.claimed |= results.J is not None and results.kind == "given"
        if results.J is not None and self.step != "survey":
            self.n_jac += len(results.Y)

    def idle_copy(self) -> Oracle:
        """A copy without the current request, which the budget or an exception may have cut off."""
        twin = copy.copy(self)
        twin.audit, twin.first_try = Audit(self.space), None
        twin.lapses = copy.copy(self.lapses)
        twin.step, twin.survey, twin.given, twin.sent = "", None, self.given.copy(), dict(self.sent)
        return twin

    def give_up_tracing(self, reason: str) -> None:
        """Switch to finite differences. The current batch is evaluated again without tracing."""
        if self.wanted == "autograd":
            raise ValueError(
                f"gradient='autograd' cannot be used: {reason}. It needs minimize() and a problem "
                "written with pymoo.gradient.toolbox in place of numpy; else pass gradient='auto'."
            )
        self.traceable, self.untraced = False, reason
        if self.kind == "traced":
            self.kind, self.given[:] = "values", False
        if self.points_kind == "traced":
            self.points_kind = "values"
            if self.step in ("trace", "glance", "audit"):
                self.step, self.survey = "", None

    def absorb(self, Y: Array, J: Jacobians | None) -> Answer | None:
        """Take the results of the `part`. Returns the answer if that completes the request."""
        part = slice(self.served, self.served + len(Y))
        self.served = part.stop
        if isinstance(self.points, Probes):
            self.points.record(part, Y)
        else:
            self.parts.append(Answer(Y, J))
        if self.served < len(self.points):
            return None

        step, self.step = self.step, ""
        if isinstance(self.points, Probes):
            return self._next_remedy(step)
        X, (Y, J) = self.points, self._gathered(step)
        if step == "retry":
            step, X, (Y, J) = self._after_retry(Y)
        elif self._begin_retry(step, X, Answer(Y, J)):
            return None

        if self.survey is not None:
            self._choose_source(self.survey, step, Y, J)
        elif step == "glance":
            self._take_glance(Y, J)
        elif step == "audit" and J is not None:
            self.audit.take(X, Y, J)
            self._act_on_audit()
        elif step == "values":
            if J is not None and self.precision is None and self.wanted == "auto":
                self.audit.note(X, Y, J)
            return Answer(Y, None if J is None else self._without_false_zeros(J))
        elif step in ("exact", "nudged"):
            if J is not None:
                assert self.request is not None and self.request.Y is not None
                if step == "nudged":
                    self.lapses.note_nudge(self.request.Y[self.rows], Y, J)
                self.J = jacobians.filled(self.J, self.rows, self._without_false_zeros(J))
            return self._next_remedy(step)
        return None

    def _begin(self, step: str, points: Array | Probes, kind: Kind) -> None:
        self.step, self.points, self.points_kind = step, points, kind
        self.served, self.parts = 0, []

    def _gathered(self, step: str) -> tuple[Array, Jacobians | None]:
        """The values and Jacobians of the finished pass."""
        parts, self.parts = self.parts, []
        Y = np.vstack([part.Y for part in parts]) if len(parts) > 1 else parts[0].Y
        if parts[0].J is None or self.points_kind == "values":
            return Y, None
        J = jacobians.joined([part.J for part in parts])
        if self.survey is None and step != "glance" and not self.free:
            jacobians.forget(J, ~self.given)
        return Y, self._pinned(J)

    def _begin_retry(self, step: str, X: Array, answer: Answer) -> bool:
        """Ask for the values alone of designs that have failed. Returns whether there are any."""
        wanted = step in ("values", "glance", "survey") and self.points_kind == "given"
        if wanted and (failed := self.lapses.to_retry(answer.Y)).any():
            self.first_try = step, X, answer
            self._begin("retry", X[failed], "values")
        return self.busy

    def _after_retry(self, again: Array) -> tuple[str, Array, Answer]:
        assert self.first_try is not None
        (step, X, answer), self.first_try = self.first_try, None
        self.lapses.mend(answer.Y, again)
        self.claimed |= self.lapses.n_lost > 0
        return step, X, answer

    def _without_false_zeros(self, J: Jacobians) -> Jacobians:
        if self.kind == "given":
            self.lapses.forget_zeros(J)
        return J

    def blank(self, count: int) -> Jacobians:
        n_obj, n_values, n_var = self.space.n_obj, self.space.n_values, self.space.n_var
        if self.sparse:
            return self._pinned(SparseJacobians.blank(count, n_obj, n_values - n_obj, n_var))
        return self._pinned(np.full((count, n_values, n_var), np.nan))

    def _pinned(self, J: Jacobians) -> Jacobians:
        """`J` with zeros for the variables that descents do not move, on the shared pattern."""
        if not (movable := self.space.movable).all():
            jacobians.pin(J, ~movable)
        if isinstance(J, SparseJacobians):
            self.pattern = J.pattern if self.pattern is None else self.pattern | J.pattern
            return J.on(self.pattern)
        return J

    def _next_remedy(self, last: str) -> Answer | None:
        """Start the next pass that fills gaps in `J`: a nudge, forward probes, backward probes."""
        assert self.request is not None and self.request.Y is not None
        X, space = self.request.X, self.space
        if last in ("exact", "nudged"):
            holes = ~jacobians.finite_rows(self.J)
            broken = holes[:, self.given].any(axis=1)
            if last == "exact" and self.retake and broken.any():
                self.rows = np.flatnonzero(broken)
                step = NUDGE * space.unit * space.movable
                nudged = np.where(X + 2 * step < space.upper, X + step, X - step)
                self._begin("nudged", space.clip(nudged[self.rows]), self.kind)
                return None
            self.unprobed = np.flatnonzero(holes.any(axis=1) & (self.retake | ~broken))
        else:
            probed = self.points
            assert isinstance(probed, Probes)
            backward = last == "forward" and self.retake
            if backward and len(probes := probed.backward(space, self._precision)):
                self._begin("backward", probes, "values")
                return None
            self._take_probed(probed.J)
        self._probe_next_points()
        return None if self.busy else Answer(self.request.Y, self.J)

    def _probe_next_points(self) -> None:
        """Begin probes at as many of the `unprobed` points as have room for dense Jacobians."""
        assert self.request is not None and self.request.Y is not None
        space, size = self.space, self.space.n_values * self.space.n_var
        if self.sparse and size > LARGEST_PROBED:
            return self._require_all_given()
        while len(self.unprobed) and not self.busy:
            room = max(LARGEST_JACOBIANS // size, 1) if self.sparse else len(self.unprobed)
            self.rows, self.unprobed = self.unprobed[:room], self.unprobed[room:]
            J = jacobians.dense(self.J[self.rows])
            jacobians.pin(J, ~space.movable)
            X, Y = self.request.X[self.rows], self.request.Y[self.rows]
            wanted = np.asarray(~np.isfinite(J).all(axis=1))
            probes = Probes.forward(space, self._precision, X, Y, J, wanted)
            if len(probes):
                self.n_jac += 0 if self.given.any() else len(J)
                self._begin("forward", probes, "values")
            else:
                self._take_probed(J)

    @property
    def _precision(self) -> Precision:
        """As measured; or, in a run that had no survey, that of double precision."""
        assert self.request is not None and self.request.Y is not None
        return self.precision or Precision.of(self.request.Y, np.zeros(self.space.n_values))

    def _take_probed(self, J: Array) -> None:
        found = self._pinned(SparseJacobians.of(J, self.space.n_obj)) if self.sparse else J
        self.J = jacobians.filled(self.J, self.rows, found)

    def _require_all_given(self) -> None:
        space = self.space
        if missing := ["d" + key for key, at in space.columns.items() if not self.given[at].all()]:
            raise ValueError(
                f"The problem gives no {' or '.join(missing)}, and differences can fill a Jacobian "
                f"of at most {LARGEST_PROBED:,} entries, not {space.n_values:,} × {space.n_var:,}. "
                "Derive the problem from pymoo_apg.SparseProblem, and give all its derivatives."
            )

    # Where gradients come from

    @property
    def _may_trace(self) -> bool:
        few = self.space.n_values <= max(MOST_VALUES, self.space.n_var)
        return self.traceable and (self.wanted == "autograd" or few)

    def _take_glance(self, Y: Array, J: Jacobians | None) -> None:
        if J is not None and given_rows(J, self.space).all():
            self.kind, self.given[:] = "given" if self.trace_due else "traced", True
        elif not self.claimed and np.isfinite(Y).all(axis=1).any():
            if self.wanted == "problem":
                self.n_glances = GLANCES  # so that going on after the error meets it again
                self._refuse_missing()
            self.n_glances = 0

    def _act_on_audit(self) -> None:
        if not (fault := self.audit.fault):
            return
        if self.kind == "given" and self.origin != "wrapped":
            _refuse_wrong(fault)
        self._distrust()
        self.audit = Audit(self.space)

    def _distrust(self) -> None:
        """Do without derivatives that the user has not written."""
        if self.kind != "traced" and self.origin == "wrapped":
            warnings.warn(MISMATCH, stacklevel=1)
            self.give_up_tracing("the derivatives that the wrapper passes on do not match")
            self.kind, self.given[:], self.origin = "values", False, "stale"
        else:
            self.give_up_tracing("the traced gradient does not agree with differences")

    def _refuse_missing(self) -> None:
        space = self.space
        raise ValueError(
            "gradient='problem' needs the problem to set out['dF'], of shape "
            f"(points, {space.n_obj}, {space.n_var}), but it sets none. Use gradient='auto'."
        )

    def _begin_lines(self, survey: Survey) -> None:
        self.survey = survey
        asked = self.wanted in ("auto", "problem") and self.origin != "stale"
        self._begin("survey", survey.X, "given" if asked else "values")

    def _choose_source(self, survey: Survey, step: str, Y: Array, J: Jacobians | None) -> None:
        try:
            (self._take_lines if step == "survey" else self._take_trace)(survey, Y, J)
        except ValueError:
            self._begin_lines(survey)  # so that going on after the error cannot skip the check
            raise
        if not self.busy:
            self.survey = None

    def _take_lines(self, survey: Survey, Y: Array, J: Jacobians | None) -> None:
        space = self.space
        survey.record(Y)
        self.precision = survey.precision()
        if J is not None and (given := given_rows(J, space)).any():
            self.n_jac += len(Y)
            # Zeros at some designs are those of a failed adjoint. At all, they are a fault.
            self.lapses.forget_zeros(J, np.asarray(self.lapses.zeros(J).all(axis=0)))
            middles = dense_if_small(J[MIDDLE_ROWS])
            if self.origin == "wrapped" and survey.refutes(middles):
                return self._distrust()
            if self.wanted == "auto" and (fault := survey.fault(middles, given)):
                _refuse_wrong(fault)
            self.kind, self.given = "given", given
        elif self.kind == "given":  # the adjoint has failed on these lines, but not at the glance
            return None
        elif self.wanted == "problem":
            self._refuse_missing()
        elif self._may_trace:
            self._begin("trace", survey.middles, "traced")
        return None

    def _take_trace(self, survey: Survey, Y: Array, J: Jacobians | None) -> None:
        assert J is not None
        if survey.confirms(Y, jacobians.dense(J)):
            self.kind, self.given[:] = "traced", True
        else:
            self.give_up_tracing("the traced gradient does not agree with differences")


def _refuse_wrong(fault: str) -> None:
    raise ValueError(
        f"{fault} See check_gradients(problem) for each entry; pass gradient='finite' "
        "to do without it, or gradient='problem' to use it unchecked."
    )


def oracle_for(
    problem: Problem, encoding: Encoding, wanted: str, retake: bool, catches: bool
) -> Oracle:
    """A new oracle, with the sources of gradients that `problem` cannot support ruled out."""
    oracle = Oracle(encoding.space(problem), wanted, retake, catches)
    oracle.likely_traceable = wanted == "autograd" or written_for_autograd(problem)
    if wanted == "auto":
        oracle.origin = origin_of_derivatives(problem)
    if encoding.names or not may_trace(problem):
        oracle.give_up_tracing("this problem evaluates in its own way, which cannot be traced")
    return oracle


def dense_if_small(J: Jacobians) -> Jacobians:
    """Make `J` dense unless it is too large. Only dense Jacobians show the cause of a fault."""
    large = isinstance(J, SparseJacobians) and len(J) * np.prod(J.pattern.shape) > LARGEST_BATCH
    return J if large else jacobians.dense(J)


def given_rows(J: Jacobians, space: Space) -> Array:
    """A mask of the values that have derivatives in `J`. pymoo fills the others with inf."""
    if isinstance(J, SparseJacobians):
        return np.append(given_rows(J.objectives, space), ~J.unknown.all(axis=0))
    return np.asarray(np.isfinite(J[:, :, space.free]).any(axis=(0, 2)))
