"""Turns a request for values or Jacobians into designs, and their results into an answer."""

from __future__ import annotations

import copy

import numpy as np
from pymoo.core.problem import Problem

from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.descent import jacobians
from pymoo_apg.descent.jacobians import Jacobians, Pattern, SparseJacobians
from pymoo_apg.descent.space import Answer, Array, Request, Space
from pymoo_apg.gradients.audit import Audit
from pymoo_apg.gradients.differences import Precision, Probes
from pymoo_apg.gradients.source import LARGEST_BATCH, Source
from pymoo_apg.gradients.survey import Survey, usable_rows
from pymoo_apg.gradients.tracing import may_trace, written_for_autograd
from pymoo_apg.gradients.wrappers import origin_of_derivatives
from pymoo_apg.trials import Kind, Results

LARGEST_JACOBIANS = 2**22  # numbers in the derivatives of one batch: 32 MiB, which pymoo copies
LARGEST_PROBED = 2**25  # numbers in one Jacobian that probes may fill, for which it must be dense
NUDGE = 1e-9  # of the box: if a gradient is infinite on a bound, it is taken this far inside


class Oracle(Source):
    """Serves one request at a time, in as many passes as it takes.

    A pass is one set of designs, such as the probes of finite differences. Each pass is given out
    in parts that fit into memory.

    Parameters
    ----------
    wanted : the user's `gradient` setting.
    retake : whether to replace a gradient that is not finite by one taken nearby.
    catches : whether an exception makes a failed design. It may have come from the adjoint alone.
    """

    def __init__(self, space: Space, wanted: str, retake: bool, catches: bool = False) -> None:
        super().__init__(space, wanted, catches)
        self.retake = retake
        self.first_try: tuple[str, Array, Answer] | None = None  # the pass that is being retried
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
        repeats = self.step != "glance" and bool(self.request and self.request.afresh)
        return repeats or self.step in ("survey", "trace", "retry")

    @property
    def least_budget(self) -> int:
        """The fewest evaluations that are of any use now. A part of a Jacobian is of none."""
        return len(self.points) - self.served if self.probing else 1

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
            untried = new if self.wanted == "autograd" else new[:0]  # it need not be known to work
            working = np.vstack([X[usable_rows(Y, self.space)], untried])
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

    def take_loose(self, X: Array, Y: Array, J: Jacobians | None) -> Jacobians | None:
        """Take designs that were asked for with derivatives, outside any request.

        They serve as a glance. Returns their Jacobians, if gradients are free.
        """
        J = self.blank(len(X)) if J is None else self._pinned(J)
        if not (self.free or self.precision or self.origin == "stale"):
            self.n_glances = max(self.n_glances - 1, 0)
            self._take_glance(Y, J)
        if not self.free:
            return None
        if self.precision is None and self.wanted == "auto":
            self.audit.note(X, Y, J)
        return self._without_false_zeros(J)

    def idle_copy(self) -> Oracle:
        """A copy without the current request, which the budget or an exception may have cut off."""
        twin = copy.copy(self)
        twin.audit, twin.first_try = Audit(self.space), None
        twin.lapses = copy.copy(self.lapses)
        twin.step, twin.survey, twin.given, twin.sent = "", None, self.given.copy(), dict(self.sent)
        return twin

    def give_up_tracing(self, reason: str) -> None:
        """Switch to finite differences. The current batch is evaluated again without tracing."""
        super().give_up_tracing(reason)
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

    def _begin_lines(self, survey: Survey) -> None:
        self.survey = survey
        asked = self.wanted in ("auto", "problem") and self.origin != "stale"
        self._begin("survey", survey.X, "given" if asked else "values")

    def _choose_source(self, survey: Survey, step: str, Y: Array, J: Jacobians | None) -> None:
        try:
            if step == "trace":
                self._take_trace(survey, Y, J)
            elif self._take_lines(survey, Y, J):
                self._begin("trace", survey.middles, "traced")
        except ValueError:
            self._begin_lines(survey)  # so that going on after the error cannot skip the check
            raise
        if not self.busy:
            self.survey = None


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
