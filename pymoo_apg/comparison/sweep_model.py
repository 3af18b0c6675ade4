"""A problem as the SLSQP sweep sees it: values and Jacobians, one design at a time."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from pymoo.core.evaluator import Evaluator
from pymoo.core.individual import Individual
from pymoo.core.problem import Problem

from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.bridge.exchange import keys_to_evaluate, read_values
from pymoo_apg.bridge.jacobians import has_derivatives, read_jacobians
from pymoo_apg.descent.jacobians import dense
from pymoo_apg.descent.space import Array
from pymoo_apg.gradients.tracing import TracedProblem, Untraceable, may_trace
from pymoo_apg.gradients.wrappers import origin_of_derivatives

# The step of a forward difference, as a share of the box: a few times the root of rounding error.
_STEP = 1e-7

# A claimed slope may differ from a forward difference by this share of its largest possible size.
_AGREEMENT = 1e-2
_ROUNDING = 1e-15  # of a value, which a difference may also be off by


class Spent(Exception):
    """The next evaluation would pass the limit."""


@dataclass(eq=False)
class Design:
    """An evaluated design, with its values ``[F | G | H]`` and what is known of their Jacobian."""

    x: Array
    values: Array
    jacobian: Array | None
    member: Individual
    is_probed: bool = False


class SweepModel:
    """Gets gradients from the same sources as APG, so that neither has an advantage.

    Those are the problem's own, else autograd, else finite differences. The first design with
    finite values decides. The evaluator's count never passes `limit`.
    """

    def __init__(self, problem: Problem, encoding: Encoding, evaluator: Evaluator) -> None:
        self.problem, self.encoding, self.evaluator = problem, encoding, evaluator
        self.space = encoding.space(problem)
        self.source, self.n_jac, self.limit = "undecided", 0, np.inf
        self.share = np.inf  # the count at which a solve should stop, if its design is feasible
        self.probed = np.ones(self.space.n_values, dtype=bool)  # the rows that need differences

    @property
    def step_cost(self) -> int:
        """The evaluations for one design with its Jacobian."""
        return 1 + len(self.space.free) * bool(self.probed.any())

    @property
    def is_share_spent(self) -> bool:
        return bool(self.evaluator.n_eval >= self.share)

    def design(self, x: Array) -> Design:
        """Evaluate `x`, with the derivatives that need no further evaluation."""
        if self.source == "autograd":
            try:
                return self._evaluate(TracedProblem(self.problem, first=False), x[None], True)[0]
            except Untraceable:
                self.source, self.probed[:] = "finite", True
        (design,) = self._evaluate(self.problem, x[None], self.source != "finite")
        if self.source == "undecided" and np.isfinite(design.values).all():
            with suppress(Spent):  # the design itself has been paid for
                self._choose_source(design)
        return design

    def jacobian(self, design: Design) -> Array:
        """Return the design's Jacobian, with forward differences for what no one supplies."""
        if design.jacobian is None:
            design.jacobian = np.full((self.space.n_values, self.space.n_var), np.nan)
        if self.probed.any() and not design.is_probed and len(free := self.space.free):
            steps = self._inward_steps(design.x)
            probes = self._evaluate(self.problem, design.x + np.diag(steps)[free], False)
            slopes = np.array([one.values - design.values for one in probes]).T / steps[free]
            design.jacobian[np.ix_(self.probed, free)] = slopes[self.probed]
            design.is_probed = True
        return design.jacobian

    def _choose_source(self, design: Design) -> None:
        # A wrapper may change a problem's values, and pass its derivatives on unchanged.
        is_own = origin_of_derivatives(self.problem) == "own"
        if design.jacobian is not None and (is_own or self._matches_a_difference(design)):
            # pymoo leaves inf where the problem has set nothing. NaN is an adjoint that failed.
            for key, rows in self.space.columns.items():
                given = getattr(design.member, "d" + key)
                self.probed[rows] = isinstance(given, np.ndarray) and (given == np.inf).all()
            self.source = "problem+finite" if self.probed.any() else "problem"
        elif (traced := self._traced(design.x)) and self._matches_a_difference(traced):
            self.source, self.probed[:], design.jacobian = "autograd", False, traced.jacobian
        else:
            self.source = "finite"

    def _traced(self, x: Array) -> Design | None:
        try:
            if may_trace(self.problem):
                return self._evaluate(TracedProblem(self.problem, first=True), x[None], True)[0]
        except Untraceable as reason:
            self.evaluator.n_eval += reason.n_completed
        return None

    def _matches_a_difference(self, design: Design) -> bool:
        step, J = self._inward_steps(design.x) * self.space.movable, design.jacobian
        (probe,) = self._evaluate(self.problem, (design.x + step)[None], False)
        rounding = _ROUNDING * abs(design.values)
        return J is not None and bool(
            (
                abs(probe.values - design.values - J @ step)
                <= _AGREEMENT * abs(J) @ abs(step) + rounding
            ).all()
        )

    def _inward_steps(self, x: Array) -> Array:
        steps = _STEP * self.space.unit
        return np.where(x + steps > self.space.upper, -steps, steps)

    def _evaluate(self, view: Problem, X: Array, derivatives: bool) -> list[Design]:
        """Only a single design is ever evaluated with `derivatives`."""
        if self.evaluator.n_eval + len(X) > self.limit:
            raise Spent
        space, stand_in = self.space, self.problem.replace_nan_values_by
        members, keys = self.encoding.individuals(X), keys_to_evaluate(space, derivatives, [])
        self.evaluator.eval(view, members, evaluate_values_of=keys)
        Y = read_values(members, space, stand_in)
        designs = [Design(x, y, None, one) for x, y, one in zip(X, Y, members, strict=True)]
        if derivatives and has_derivatives(members[0]):
            designs[0].jacobian = dense(read_jacobians(members, space, stand_in))[0]
            self.n_jac += 1
        return designs
