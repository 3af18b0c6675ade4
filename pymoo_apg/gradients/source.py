"""Where a run's gradients come from, and whether they can be trusted."""

from __future__ import annotations

import warnings

import numpy as np

from pymoo_apg.descent import jacobians
from pymoo_apg.descent.jacobians import Jacobians, SparseJacobians
from pymoo_apg.descent.space import Array, Space
from pymoo_apg.gradients.audit import Audit
from pymoo_apg.gradients.differences import Precision
from pymoo_apg.gradients.lapses import Lapses
from pymoo_apg.gradients.survey import MIDDLE_ROWS, Survey
from pymoo_apg.gradients.tracing import MOST_VALUES
from pymoo_apg.gradients.wrappers import MISMATCH, Origin
from pymoo_apg.trials import Kind

LARGEST_BATCH = 2**21  # numbers in the designs or values of one batch of probes: 16 MiB
GLANCES = 4  # designs, since the model or its adjoint may fail on the first few


class Source:
    """The facts, and the decisions that follow from them. `Oracle` gets the evaluations.

    A long run finds its source by the `survey`. A short one only takes a *glance*: it asks for
    derivatives once, uses what comes, and leaves the check to the `audit`.
    """

    origin: Origin = "own"  # of the problem's derivatives
    likely_traceable = False  # its code is written for autograd, or the user says so

    def __init__(self, space: Space, wanted: str, catches: bool) -> None:
        self.space, self.wanted = space, wanted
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
        self.n_jac = 0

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

    @property
    def may_glance(self) -> bool:
        """Whether the problem may yet show derivatives of its own."""
        return self.n_glances > 0 and self.origin != "stale" and not (self.free or self.precision)

    @property
    def demanded_in_part(self) -> bool:
        """Whether the user insists on the problem's derivatives, and it gives only some."""
        return self.wanted == "problem" and self.claimed and not (self.free or self.may_glance)

    @property
    def _may_trace(self) -> bool:
        few = self.space.n_values <= max(MOST_VALUES, self.space.n_var)
        return self.traceable and (self.wanted == "autograd" or few)

    def give_up_tracing(self, reason: str) -> None:
        if self.wanted == "autograd":
            raise ValueError(
                f"gradient='autograd' cannot be used: {reason}. It needs minimize() and a problem "
                "written with pymoo.gradient.toolbox in place of numpy; else pass gradient='auto'."
            )
        self.traceable, self.untraced = False, reason
        if self.kind == "traced":
            self.kind, self.given[:] = "values", False

    def _take_glance(self, Y: Array, J: Jacobians | None) -> None:
        if J is not None and given_rows(J, self.space).all():
            self.kind, self.given[:] = "given" if self.trace_due else "traced", True
        elif not self.claimed and np.isfinite(Y).all(axis=1).any():
            if self.wanted == "problem":
                self.n_glances = GLANCES  # so that going on after the error meets it again
                self._refuse_missing()
            self.n_glances = 0

    def _take_lines(self, survey: Survey, Y: Array, J: Jacobians | None) -> bool:
        """Take the results of the survey. Returns whether to try autograd next."""
        space = self.space
        survey.record(Y)
        self.precision = survey.precision()
        if J is not None and (given := given_rows(J, space)).any():
            self.n_jac += len(Y)
            # Zeros at some designs are those of a failed adjoint. At all, they are a fault.
            self.lapses.forget_zeros(J, np.asarray(self.lapses.zeros(J).all(axis=0)))
            middles = dense_if_small(J[MIDDLE_ROWS])
            if self.origin == "wrapped" and survey.refutes(middles):
                self._distrust()
                return False
            if self.wanted == "auto" and (fault := survey.fault(middles, given)):
                _refuse_wrong(fault)
            self.kind, self.given = "given", given
        elif self.kind != "given" and self.wanted == "problem":
            self._refuse_missing()
        # An adjoint that worked at the glance is kept, even if it has failed on all these lines.
        return self.kind != "given" and self._may_trace

    def _take_trace(self, survey: Survey, Y: Array, J: Jacobians | None) -> None:
        assert J is not None
        if survey.confirms(Y, jacobians.dense(J)):
            self.kind, self.given[:] = "traced", True
        else:
            self.give_up_tracing("the traced gradient does not agree with differences")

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


def _refuse_wrong(fault: str) -> None:
    raise ValueError(
        f"{fault} See check_gradients(problem) for each entry; pass gradient='finite' "
        "to do without it, or gradient='problem' to use it unchecked."
    )


def dense_if_small(J: Jacobians) -> Jacobians:
    """Make `J` dense unless it is too large. Only dense Jacobians show the cause of a fault."""
    large = isinstance(J, SparseJacobians) and len(J) * np.prod(J.pattern.shape) > LARGEST_BATCH
    return J if large else jacobians.dense(J)


def given_rows(J: Jacobians, space: Space) -> Array:
    """A mask of the values that have derivatives in `J`. pymoo fills the others with inf."""
    if isinstance(J, SparseJacobians):
        return np.append(given_rows(J.objectives, space), ~J.unknown.all(axis=0))
    return np.asarray(np.isfinite(J[:, :, space.free]).any(axis=(0, 2)))
