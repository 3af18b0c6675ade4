"""A check of every entry of a problem's derivatives, for the person who wrote them."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from pymoo.core.evaluator import Evaluator
from pymoo.core.problem import Problem

from pymoo_apg.bridge import exchange
from pymoo_apg.bridge.domain import draw_starts
from pymoo_apg.bridge.jacobians import read_jacobians
from pymoo_apg.bridge.variables import read_encoding
from pymoo_apg.descent.jacobians import (
    Jacobians,
    SparseJacobians,
    dense_columns,
    joined,
    kept_sparse,
    pin,
)
from pymoo_apg.descent.space import EPSILON, Array, Space
from pymoo_apg.gradients.source import LARGEST_BATCH, dense_if_small, given_rows
from pymoo_apg.gradients.survey import DOUBT, LINES, MIDDLE, Survey, usable_rows
from pymoo_apg.gradients.tracing import TracedProblem, Untraceable, may_trace
from pymoo_apg.gradients.wrappers import origin_of_derivatives

__all__ = ["Entry", "GradientReport", "check_gradients"]

CANDIDATES = 20  # random designs, so that some remain if part of the box has no values
# Factors on the step when an entry looks wrong: ripples or a kink may have misled a longer one.
SHORTENINGS = (0.1, 1e-2, 1e-4)
# Entries of a Jacobian that are compared at once. The report on a larger one omits correct zeros.
LARGEST_BLOCK = 2**18
SHOWN = 10  # entries in the printed table
# The weights of two difference formulas, one-sided so that they work on a bound. The third-order
# one gives the slope, and its gap to the other estimates the error.
SECOND_ORDER = np.array([-3 / 2, 2, -1 / 2, 0])
THIRD_ORDER = np.array([-11 / 6, 3, -3 / 2, 1 / 3])


class Entry(NamedTuple):
    """One derivative, at the design where it is worst: ``array[point, row, variable]``."""

    array: str
    row: int
    variable: int
    point: int
    claimed: float
    measured: float
    error: float  # relative, and beyond what the differences themselves may be off by


@dataclass(frozen=True, eq=False)
class GradientReport:
    """What `check_gradients` found. It is true if the derivatives passed.

    Attributes
    ----------
    source : {"problem", "autograd", "none"}
        Whose derivatives were checked.
    entries : list of Entry
        Every entry checked, worst first. Past 262,144 entries, those rightly 0 are left out.
    X : array of shape (points, n_var)
        The designs.
    tol : float
        The largest error that passes.
    notes : list of str
        The likely cause of a gross error, and what could not be checked.
    """

    source: str
    entries: list[Entry]
    X: Array
    tol: float
    notes: list[str]

    @property
    def wrong(self) -> list[Entry]:
        """The entries whose error exceeds `tol`."""
        return [entry for entry in self.entries if entry.error > self.tol]

    @property
    def ok(self) -> bool:
        """Whether there were derivatives to check, and none was wrong."""
        return bool(self.entries) and not self.wrong

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        if not self.entries:
            return "\n".join(["No derivatives could be checked.", *self.notes])
        whose = "The problem's derivatives" if self.source == "problem" else "Autograd's gradients"
        outcome = "pass: all" if self.ok else f"FAIL: {len(self.wrong)} of"
        lines = [
            f"{whose} {outcome} {len(self.entries)} entries {'agree' if self.ok else 'disagree'} "
            f"with differences at {len(self.X)} design(s), to a tolerance of {self.tol:g}.",
            f"{'entry':<14}{'design':>7}{'claimed':>15}{'measured':>15}{'error':>10}",
        ]
        for entry in (self.wrong or self.entries)[:SHOWN]:
            name = f"{entry.array}[{entry.row}, {entry.variable}]"
            lines.append(
                f"{name:<14}{entry.point:>7}{entry.claimed:>15.6g}{entry.measured:>15.6g}"
                f"{entry.error:>10.2g}"
            )
        return "\n".join(lines + self.notes)


def check_gradients(
    problem: Problem, X: Any = None, *, tol: float = 1e-4, seed: int = 0, verbose: bool = True
) -> GradientReport:
    """Compare each entry of dF, dG and dH with finite differences, and print the worst.

    If the problem sets none of them, autograd's are checked. It costs about 3 n_var evaluations
    for each design, all inside the bounds, and up to four times that if an entry looks wrong.

    Parameters
    ----------
    problem : Problem
    X : Population or array of shape (points, n_var), optional
        The designs to check at. By default, four random ones.
    tol : float, default 1e-4
        The relative error that an entry may have, beyond the error of the differences.
    seed : int, default 0
    verbose : bool, default True
        Whether to print the report.

    Returns
    -------
    GradientReport
        True if the derivatives passed, so a test can ``assert check_gradients(problem)``.

    Examples
    --------
    >>> from pymoo_apg.problems import PNL3
    >>> check_gradients(PNL3(), verbose=False).ok
    True
    """
    if not (isinstance(tol, Real) and 0 <= tol < 1):
        raise ValueError(f"tol must be a number in [0, 1), but it is {tol!r}.")
    rng, count = np.random.default_rng(seed), CANDIDATES if X is None else 0
    encoding, designs, _ = draw_starts(problem, X, count, rng, distinct=False)
    space = encoding.space(problem)
    if (
        not len(designs)
        or not (usable := usable_rows(Y := _values(problem, space, designs), space)).any()
    ):
        raise ValueError("No design has finite values. Give X, with designs at which to check.")
    survey = Survey(space, designs, Y, rng)
    survey.record(_values(problem, space, survey.X))
    rows = np.flatnonzero(usable)[: LINES if X is None else None]
    designs, Y = designs[rows], Y[rows]

    source, J, notes = _claims(problem, space, np.vstack([survey.middles, designs]))
    given, entries = given_rows(J, space), []
    if given.any():
        if source == "problem" and (fault := survey.fault(dense_if_small(J[:LINES]), given)):
            notes.append(fault)
        entries = _compare(problem, survey, designs, Y, J[LINES:], given, tol)
        if missing := ["d" + key for key, at in space.columns.items() if not given[at].all()]:
            notes.append(f"APG takes differences for what is missing of {' and '.join(missing)}.")
    report = GradientReport(source, entries, designs, tol, notes)
    if verbose:
        print(report)
    return report


def _evaluated(problem: Problem, space: Space, X: Array, derivatives: bool) -> Any:
    population = read_encoding(problem).individuals(X)
    keys = exchange.keys_to_evaluate(space, derivatives, [])
    return Evaluator(evaluate_values_of=keys).eval(problem, population)


def _values(problem: Problem, space: Space, X: Array) -> Array:
    population = _evaluated(problem, space, X, derivatives=False)
    return exchange.read_values(population, space, problem.replace_nan_values_by)


def _jacobians(problem: Problem, space: Space, X: Array) -> Jacobians:
    large = kept_sparse(space.n_var, space.n_values - space.n_obj)
    populations = (
        _evaluated(problem, space, part, derivatives=True)
        for part in np.split(X, len(X) if large else 1)
    )
    J = joined([read_jacobians(one, space, problem.replace_nan_values_by) for one in populations])
    pin(J, space.upper <= space.lower)
    return J


def _claims(problem: Problem, space: Space, X: Array) -> tuple[str, Jacobians, list[str]]:
    """The source that ``gradient="auto"`` would try, its Jacobians at `X`, and notes on it."""
    J: Jacobians = SparseJacobians.blank(len(X), space.n_obj, problem.n_constr, space.n_var)
    origin, reason = origin_of_derivatives(problem), "it evaluates in its own way"
    lack = "The problem sets no dF of its own"
    if origin == "stale":
        lack = "The problem wraps another, and changes its values but not its derivatives"
    elif given_rows(J := _jacobians(problem, space, X), space).any():
        return "problem", J, []
    try:
        if may_trace(problem):
            J = _jacobians(TracedProblem(problem, first=True), space, X)
            return "autograd", J, [f"{lack}."]
    except Untraceable as error:
        reason = str(error)
    return "none", J, [f"{lack}, and cannot be traced ({reason})."]


def _compare(
    problem: Problem, survey: Survey, X: Array, Y: Array, J: Jacobians, given: Array, tol: float
) -> list[Entry]:
    """Compare the `given` rows of `J` with differences. Returns their entries, worst first."""
    space, entries = survey.space, []
    steps, noise = survey.precision().steps(space, X, Y, order=2), _noise_at(survey, Y)
    width = max(LARGEST_BLOCK // space.n_values, 1)
    with_zeros = space.n_var <= width
    width = min(width, max(LARGEST_BATCH // space.n_var, 1))
    for block in np.split(space.free, range(width, len(space.free), width)):
        claimed = dense_columns(J, block)
        measured, doubt = _measure(problem, space, X, Y, block, steps, noise)
        found = _entries(space, block, claimed, measured, doubt, given, with_zeros)
        for shortening in SHORTENINGS:
            if all(entry.error <= tol for entry in found):
                break
            again = _measure(problem, space, X, Y, block, shortening * steps, noise)[0]
            with np.errstate(invalid="ignore"):
                nearer = np.abs(claimed - again) < np.abs(claimed - measured)
            measured = np.where(nearer, again, measured)
            found = _entries(space, block, claimed, measured, doubt, given, with_zeros)
        entries += found
    return sorted(entries, key=lambda entry: (-entry.error, -abs(entry.claimed - entry.measured)))


def _measure(
    problem: Problem, space: Space, X: Array, Y: Array, block: Array, steps: Array, noise: Array
) -> tuple[Array, Array]:
    """The columns `block` by differences, and a bound on their error. NaN where a probe fails."""
    reach = len(THIRD_ORDER) - 1
    steps = np.where(X + reach * steps <= space.upper, steps, -steps)[:, block]
    measured, doubt = np.empty((2, *Y.shape, len(block)))
    for i, x in enumerate(X):
        values = [np.tile(Y[i], (len(block), 1))]
        for k in range(1, reach + 1):
            probes = np.tile(x, (len(block), 1))
            probes[np.arange(len(block)), block] += k * steps[i]
            values.append(_values(problem, space, space.clip(probes)))
        with np.errstate(all="ignore"):
            changes = (np.array(values) - Y[i]).T
            rough, fine = changes @ SECOND_ORDER, changes @ THIRD_ORDER
            rounding = np.linalg.norm(THIRD_ORDER) * noise[i][:, None]
            measured[i] = fine / steps[i]
            doubt[i] = DOUBT * (np.abs(fine - rough) + rounding) / np.abs(steps[i])
    return measured, doubt


def _noise_at(survey: Survey, Y: Array) -> Array:
    """The noise of the values `Y`, whether it is of a fixed size or grows with them."""
    noise, level = np.nan_to_num(survey.noise()), np.nan_to_num(np.abs(survey.Y[:, MIDDLE]))
    relative = np.median(np.divide(noise, level, out=np.zeros_like(noise), where=level > 0), axis=0)
    fixed = np.maximum(noise.max(axis=0), survey.precision().noise)
    return np.maximum(fixed, np.maximum(relative, EPSILON) * np.abs(Y))


def _entries(
    space: Space,
    variables: Array,
    J: Array,
    measured: Array,
    doubt: Array,
    given: Array,
    with_zeros: bool,
) -> list[Entry]:
    """An entry for each derivative by these `variables`. `doubt` bounds the error of `measured`."""
    with np.errstate(all="ignore"):
        gap, size = np.abs(J - measured), np.maximum(np.abs(J), np.abs(measured))
        errors = np.where(gap > doubt, (gap - doubt) / size, 0.0)
        # A slope that the differences cannot pin down may truly be infinite, as a root's is at 0.
        errors = np.where(np.isfinite(J), errors, np.where(doubt < np.abs(measured), np.inf, 0.0))
    known = np.isfinite(measured) & given[:, None]
    worst, listed = np.where(known, errors, -1.0).argmax(axis=0), np.asarray(known.any(axis=0))
    if not with_zeros:
        listed &= ((J != 0) | (errors > 0)).any(axis=0)
    entries = []
    for key, block in space.columns.items():
        for row, column in np.argwhere(listed[block]).tolist():
            point = int(worst[block.start + row, column])
            at = (point, block.start + row, column)
            numbers = (float(array[at]) for array in (J, measured, errors))
            entries.append(Entry("d" + key, row, int(variables[column]), point, *numbers))
    return entries
