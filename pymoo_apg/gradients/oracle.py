"""Turns a request for values or Jacobians into batches of points, and those into an answer."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from pymoo_apg.descent.space import Answer, Array, Request, Space
from pymoo_apg.gradients.differences import Precision, Probes
from pymoo_apg.gradients.survey import LENGTH, MIDDLE, Survey
from pymoo_apg.gradients.tracing import MOST_VALUES

Kind = Literal["values", "given", "traced"]

LARGEST_BATCH = 2**21  # numbers in the designs or values of one batch of probes: 16 MiB
NUDGE = 1e-9  # of the box: how far inside a gradient is taken when it is infinite on a bound


class Batch(NamedTuple):
    X: Array
    kind: Kind  # what to get beside the values: nothing, the problem's derivatives, or a trace


class Oracle:
    """Serves one request at a time, in as many passes and batches as it takes.

    Parameters
    ----------
    wanted : the user's `gradient` setting.
    repair : whether to replace a gradient that is not finite by one taken nearby.
    """

    def __init__(self, space: Space, wanted: str, repair: bool) -> None:
        self.space, self.wanted, self.repair = space, wanted, repair
        self.kind: Kind = "values"
        self.given = np.zeros(space.n_values, dtype=bool)  # the rows of J that need no probes
        self.precision: Precision | None = None
        self.survey: Survey | None = None
        self.traceable = wanted in ("auto", "autograd")
        self.n_jac = 0
        self.request: Request | None = None
        # The pass under way: its name, its points, and what has come back so far.
        self.step = ""
        self.points: Array | Probes = np.empty((0, space.n_var))
        self.points_kind: Kind = "values"
        self.served = 0
        self.parts: list[Answer] = []
        self.J, self.rows = np.empty(0), np.empty(0, dtype=int)

    @property
    def busy(self) -> bool:
        return bool(self.step)

    @property
    def source(self) -> str:
        """Where the gradients come from, in words."""
        if self.precision is None or self.survey is not None:
            return "undecided"
        if self.kind == "given":
            return "problem" if self.given.all() else "problem+finite"
        return "autograd" if self.kind == "traced" else "finite"

    @property
    def jacobian_cost(self) -> int:
        return 0 if self.given.all() else len(self.space.free)

    def unfinished(self) -> tuple[Array, Array]:
        """The designs and values of a request for values that is answered only in part."""
        if self.step == "values" and self.parts:
            return self.points[: self.served], np.vstack([part.Y for part in self.parts])
        return np.empty((0, self.space.n_var)), np.empty((0, self.space.n_values))

    def begin_survey(self, Y: Array, rng: np.random.Generator) -> None:
        """Find out where gradients can come from, near the starts, whose values `Y` just came."""
        assert self.request is not None
        survey = Survey(self.space, self.request.X, Y, rng)
        if len(self.space.free):
            self._begin_lines(survey)
        else:
            self.precision = survey.precision()

    def begin(self, request: Request) -> Answer | None:
        """Take up a request. Returns the answer at once if no evaluation can add to it."""
        self.request = request
        if request.Y is None:
            self._begin("values", request.X, self.kind if request.slopes else "values")
        elif request.J is not None:
            self.J = request.J.copy()
            return self._next_remedy("exact")
        else:
            self.J = self._pinned(np.full((*request.Y.shape, self.space.n_var), np.nan))
            self.rows = np.arange(len(request.X))
            if not self.given.any():
                return self._next_remedy("nudged")
            self._begin("exact", request.X, self.kind)
        return None

    def batch(self, limit: float) -> Batch:
        """The next points to evaluate, at most `limit`. It is the same until they are absorbed."""
        if isinstance(self.points, Probes):
            widest = max(self.space.n_var, self.space.n_values)
            limit = min(limit, max(LARGEST_BATCH // widest, 1))
        stop = int(min(self.served + limit, len(self.points)))
        return Batch(self.points[self.served : stop], self.points_kind)

    def give_up_tracing(self, reason: str) -> None:
        """Go on with differences. The batch that could not be traced is to be evaluated plainly."""
        if self.wanted == "autograd":
            raise ValueError(
                f"gradient='autograd' cannot be used: {reason}. It needs minimize() and a problem "
                "written with pymoo.gradient.toolbox in place of numpy; else pass gradient='auto'."
            )
        self.traceable = False
        if self.kind == "traced":
            self.kind, self.given[:] = "values", False
        if self.points_kind == "traced":
            self.points_kind = "values"
        if self.step == "trace":
            self.step, self.survey = "", None

    def absorb(self, Y: Array, J: Array | None) -> Answer | None:
        """Take the values of a batch. Returns the answer if that completes the request."""
        part = slice(self.served, self.served + len(Y))
        self.served = part.stop
        if isinstance(self.points, Probes):
            self.points.record(part, Y)
            self.J = self.points.J  # the same array, except in a checkpoint that joblib wrote
        else:
            if self.points_kind != "values" and self.step != "survey":
                self.n_jac += len(Y)
            self.parts.append(Answer(Y, J))
        if self.served < len(self.points):
            return None

        step, self.step = self.step, ""
        if self.survey is not None:
            self._choose_source(self.survey, step, *self._gathered())
            return None
        if step == "values":
            Y, J = self._gathered()
            return Answer(Y, J if self.points_kind != "values" else None)
        if step in ("exact", "nudged"):
            known = self.J[self.rows]
            self.J[self.rows] = np.where(np.isfinite(known), known, self._gathered()[1])
        return self._next_remedy(step)

    def _begin(self, step: str, points: Array | Probes, kind: Kind) -> None:
        self.step, self.points, self.points_kind = step, points, kind
        self.served, self.parts = 0, []

    def _gathered(self) -> tuple[Array, Array]:
        """The values and Jacobians of the finished pass."""
        parts, self.parts = self.parts, []
        Y = np.vstack([part.Y for part in parts])
        if self.points_kind == "values":
            return Y, np.broadcast_to(np.nan, (*Y.shape, self.space.n_var))
        slopes = [part.J for part in parts if part.J is not None]
        J = np.concatenate(slopes) if len(slopes) > 1 else slopes[0]
        if self.survey is None:
            J[:, ~self.given] = np.nan
        return Y, self._pinned(J)

    def _pinned(self, J: Array) -> Array:
        J[:, :, ~self.space.movable] = 0.0
        return J

    def _next_remedy(self, last: str) -> Answer | None:
        """Begin the next pass that can fill holes in `J`: a nudge, probes, then probes backward."""
        assert self.request is not None and self.request.Y is not None and self.precision
        X, space = self.request.X, self.space
        broken = np.asarray(~np.isfinite(self.J)[:, self.given].all(axis=(1, 2)))
        if last == "exact" and self.repair and broken.any():
            self.rows = np.flatnonzero(broken)
            step = NUDGE * space.unit * space.movable
            nudged = np.where(X + 2 * step < space.upper, X + step, X - step)
            self._begin("nudged", space.clip(nudged[self.rows]), self.kind)
        elif last in ("exact", "nudged"):
            wanted = ~np.isfinite(self.J).all(axis=1) & (self.repair | ~broken[:, None])
            probes = Probes.forward(space, self.precision, X, self.request.Y, self.J, wanted)
            if len(probes):
                self.n_jac += 0 if self.given.any() else len(X)
                self._begin("forward", probes, "values")
        elif last == "forward" and self.repair:
            assert isinstance(self.points, Probes)
            if len(probes := self.points.backward(space, self.precision)):
                self._begin("backward", probes, "values")
        return None if self.busy else Answer(self.request.Y, self.J)

    def _begin_lines(self, survey: Survey) -> None:
        self.survey = survey
        self._begin("survey", survey.X, "given" if self.wanted in ("auto", "problem") else "values")

    def _choose_source(self, survey: Survey, step: str, Y: Array, J: Array) -> None:
        try:
            (self._take_lines if step == "survey" else self._take_trace)(survey, Y, J)
        except ValueError:
            self._begin_lines(survey)  # so that going on after the error cannot skip the check
            raise
        if not self.busy:
            self.survey = None

    def _take_lines(self, survey: Survey, Y: Array, J: Array) -> None:
        space = self.space
        survey.record(Y)
        self.precision = survey.precision()
        if (given := given_rows(J, space)).any():
            self.n_jac += len(Y)
            if self.wanted == "auto" and (fault := survey.fault(J[MIDDLE::LENGTH], given)):
                raise ValueError(
                    f"{fault} See check_gradients(problem) for each entry; pass gradient='finite' "
                    "to do without it, or gradient='problem' to use it unchecked."
                )
            self.kind, self.given = "given", given
        elif self.wanted == "problem":
            raise ValueError(
                "gradient='problem' needs the problem to set out['dF'], of shape "
                f"(points, {space.n_obj}, {space.n_var}), but it sets none. Use gradient='auto'."
            )
        elif self.traceable and (
            self.wanted == "autograd" or space.n_values <= max(MOST_VALUES, space.n_var)
        ):
            self._begin("trace", survey.middles, "traced")

    def _take_trace(self, survey: Survey, Y: Array, J: Array) -> None:
        if survey.confirms(Y, J):
            self.kind, self.given[:] = "traced", True
        else:
            self.give_up_tracing("the traced gradient does not agree with differences")


def given_rows(J: Array, space: Space) -> Array:
    """A mask of the values that have derivatives in `J`. pymoo fills the others with inf."""
    return np.asarray(np.isfinite(J[:, :, space.free]).any(axis=(0, 2)))
