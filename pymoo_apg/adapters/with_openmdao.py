"""The adapter for OpenMDAO."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pymoo.core.problem import Problem

from pymoo_apg.adapters.openmdao_model import Model, Quantity, is_numerical
from pymoo_apg.bridge.bounds import AS_GOOD_AS_INFINITE, HUGE_THROUGHOUT
from pymoo_apg.bridge.catching import describe
from pymoo_apg.descent.space import Array

__all__ = ["OpenMDAOProblem"]

NO_VALUES = "The model could not be solved at a design, which therefore has NaN values"
NO_DERIVATIVES = "compute_totals failed at a design, which therefore has NaN derivatives"


class Row(NamedTuple):
    """One value of F, G or H, which is (the response at `place` - `limit`) * `weight`."""

    key: str
    name: str
    place: int
    limit: float
    weight: float


class OpenMDAOProblem(Problem):
    """A pymoo problem from an OpenMDAO problem, with its total derivatives.

    X and F are in the units of the declarations, without their scaling. An objective with a
    negative scaler is maximised, so F holds its negative. G and H are distances from the limits,
    times the size of the constraint's scaler. A design that raises `AnalysisError` has NaN values.

    Parameters
    ----------
    prob : openmdao.api.Problem
        Set up, with its design variables, objectives and constraints. Evaluations run in this
        very object, and its driver is not run.
    replace_nan_values_by : float, optional
        As for pymoo's `Problem`, for algorithms that cannot handle NaN.

    Attributes
    ----------
    baseline : array of shape (n_var,)
        The design that the model held when this problem was made.
    names : dict
        The names of the "variables", "objectives" and "constraints" (those of G, then those of H),
        as the keywords of `Front.to_csv` and `Front.to_html`.
    """

    def __init__(self, prob: Any, *, replace_nan_values_by: float | None = None) -> None:
        model = Model(prob)
        lower, upper = np.hstack([_limits(one) for one in model.variables])
        rows = sorted(_rows(model), key=lambda row: row.key)
        keys, names, self._places, self._limits, self._weights = map(
            np.array, zip(*rows, strict=True)
        )
        self._blocks = {key: keys == key for key in "FGH"}
        n_obj, n_ieq, n_eq = (int(block.sum()) for block in self._blocks.values())
        super().__init__(
            n_var=len(lower),
            n_obj=n_obj,
            n_ieq_constr=n_ieq,
            n_eq_constr=n_eq,
            xl=None if np.isinf(lower).all() else lower,
            xu=None if np.isinf(upper).all() else upper,
            vtype=float,
            replace_nan_values_by=replace_nan_values_by,
        )
        self._model: Model | None = model  # None in a pickle
        self._warned: set[str] = set()
        self.baseline = model.values(model.variables)
        self.names = {
            "variables": [name for one in model.variables for name in _with_units(one)],
            "objectives": names[:n_obj].tolist(),
            "constraints": names[n_obj:].tolist(),
        }

    def set_design(self, x: ArrayLike) -> None:
        """Put the design `x` into the model and solve it, so that `prob.get_val` reads its results.

        If that raises an error, the model is left as it was.
        """
        if np.shape(x) != (self.n_var,):
            given = f"has the shape {np.shape(x)}" if np.ndim(x) else f"is {x!r}"
            raise ValueError(
                f"x must be one design of {self.n_var} number(s), such as res.X[0] or "
                f"Front(res).pick().X, but it {given}."
            )
        model = self._live_model()
        with model.undone_on_error():
            model.solve(np.asarray(x, dtype=float))

    def evaluate(self, X: Any, *args: Any, **kwargs: Any) -> Any:
        """As in pymoo. APG never tries autograd on a problem that overrides this."""
        return super().evaluate(X, *args, **kwargs)

    def _evaluate(self, X: Array, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        X = np.array(X, dtype=float)  # if a wrapper is being traced, this stops that at once
        model = self._live_model()
        wanted = model.differentiable and any("d" + key in out for key in self._blocks)
        Y = np.full((len(X), len(self._places)), np.nan)
        J = np.full((*Y.shape, self.n_var if wanted else 0), np.nan)
        for i, x in enumerate(X):
            with self._tolerating(NO_VALUES), model.undone_on_error(or_on_nan=True):
                model.solve(x)
                y = (model.values(model.responses)[self._places] - self._limits) * self._weights
                if model.has_diverged() or not np.isfinite(y).all():
                    continue
                Y[i] = y
                if wanted:
                    with self._tolerating(NO_DERIVATIVES), model.undone_on_error():
                        J[i] = model.jacobian()[self._places] * self._weights[:, None]
        for key, block in self._blocks.items():
            if block.any():
                out[key] = Y[:, block]
                if wanted:
                    out["d" + key] = J[:, block]

    @contextmanager
    def _tolerating(self, outcome: str) -> Iterator[None]:
        """Go on after a numerical failure. The first is shown, as the model may be at fault."""
        try:
            yield
        except Exception as error:
            if not is_numerical(error):
                raise
            if outcome not in self._warned:
                self._warned.add(outcome)
                warnings.warn(
                    f"{outcome}. Further cases are not shown. ({describe(error)})", stacklevel=1
                )

    def _live_model(self) -> Model:
        if self._model is None:
            raise RuntimeError(
                "This OpenMDAOProblem comes from a pickle, which cannot hold an OpenMDAO model. To "
                "go on from a checkpoint, set algorithm.problem = OpenMDAOProblem(prob). To "
                "compare algorithms, run one job at a time."
            )
        return self._model


def _rows(model: Model) -> Iterator[Row]:
    place = 0
    for one in model.objectives:
        for name, scaler in zip(_with_units(one), one.setting("total_scaler", 1), strict=True):
            sign = -1.0 if scaler < 0 else 1.0
            yield Row("F", f"negative {name}" if scaler < 0 else name, place, 0.0, sign)
            place += 1
    for one in model.constraints:
        # pymoo's tolerance for an equality is absolute, so here the user's scaling matters.
        weights = np.abs(one.setting("total_scaler", 1))
        for name, low, high, weight in zip(one.labels(), *_limits(one), weights, strict=True):
            if low == high:  # as two inequalities, it would leave nothing between them
                yield Row("H", name, place, low, weight)
            if -np.inf < low < high:
                yield Row("G", f"{name} lower", place, low, -weight)
            if low < high < np.inf:
                yield Row("G", f"{name} upper", place, high, weight)
            place += 1


def _limits(one: Quantity) -> Array:
    """The lower and the upper limit of each entry, infinite where it has none."""
    if one.declared.get("equals") is not None:
        return np.array([one.setting("equals", np.nan)] * 2)
    lower, upper = one.setting("lower", -np.inf), one.setting("upper", np.inf)
    for name, low, high in zip(one.labels(), lower, upper, strict=True):
        if low > high:
            raise ValueError(f"{name!r} has lower = {low} above upper = {high}. Swap them.")
    no_lower = (lower <= -AS_GOOD_AS_INFINITE) & (upper > -HUGE_THROUGHOUT)
    no_upper = (upper >= AS_GOOD_AS_INFINITE) & (lower < HUGE_THROUGHOUT)
    return np.array([np.where(no_lower, -np.inf, lower), np.where(no_upper, np.inf, upper)])


def _with_units(one: Quantity) -> list[str]:
    return [f"{name} ({one.units})" if one.units else name for name in one.labels()]
