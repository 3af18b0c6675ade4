"""A result as something to choose from."""

from __future__ import annotations

import copy
import html
import warnings
from decimal import Decimal
from math import ceil
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.result import Result

from pymoo_apg.algorithm.settings import check
from pymoo_apg.choosing import page
from pymoo_apg.choosing.model import Model
from pymoo_apg.choosing.picking import Goal, improve
from pymoo_apg.choosing.table import Names, Table
from pymoo_apg.choosing.window import Window
from pymoo_apg.choosing.zooming import filled, zoom_into
from pymoo_apg.comparison import formats
from pymoo_apg.descent.space import Array
from pymoo_apg.search.geometry import nondominated
from pymoo_apg.search.points import Points

DIGITS = 4  # of the extent, in a limit that a message offers


class Front:
    """The feasible front of a result, from which to pick a design.

    Parameters
    ----------
    res : Result
        Of any pymoo algorithm. It is never changed.
    gradient : {"auto", "problem", "autograd", "finite"}, optional
        As for `APG`. The default is what APG's run used, and else "auto".

    Attributes
    ----------
    X, F : arrays of shape (points, n_var) and (points, n_obj)
        As in `res`. With named variables, `X` holds a dict for each point.
    opt : Population
        The points, with their G, H, "weights" and "prices".
    problem : Problem
    n_eval : int
        The evaluations that picking and zooming have cost. A zoomed front shares the count.

    Examples
    --------
    >>> from pymoo.optimize import minimize
    >>> from pymoo.problems import get_problem
    >>> from pymoo_apg import APG
    >>> front = Front(minimize(get_problem("zdt1"), APG(10), seed=1))
    >>> front.pick(limits=[0.25, None]).F.round(6).tolist()
    [0.25, 0.5]
    """

    def __init__(self, res: Result, *, gradient: str | None = None) -> None:
        if not isinstance(res, Result):
            raise TypeError(f"Front takes the result of minimize, not a {type(res).__name__}.")
        if gradient is not None:
            check(gradient=gradient)
        members = [one for one in ([] if res.opt is None else res.opt) if _usable(one)]
        if not members:
            raise ValueError(
                "The result has no feasible point to choose from. "
                + (res.message or "Run longer, or check that the constraints can all hold.")
            )
        self.opt = Population([_copied(one) for one in members])
        self.problem, self._algorithm, self._gradient = res.problem, res.algorithm, gradient
        self._message = res.message or ""
        self._findings = dict(getattr(res.algorithm, "findings", {}))
        self._window = Window.open(self.F.shape[1])
        self._whole = self  # the front that this one was zoomed from, which holds the model
        self._model: Model | None = None
        self._near_misses: list[Individual] = []  # found for limits that could not be met

    @property
    def X(self) -> Array:
        return self.opt.get("X")

    @property
    def F(self) -> Array:
        return self.opt.get("F")

    @property
    def n_eval(self) -> int:
        return self._whole._model.n_eval if self._whole._model else 0

    def __len__(self) -> int:
        return len(self.opt)

    # Choosing

    def pick(
        self,
        *,
        weights: ArrayLike | None = None,
        limits: Any = None,
        budget: int | None = None,
    ) -> Individual:
        """The best compromise, which need not be one of the known points.

        It minimises the largest wⱼ (fⱼ − idealⱼ) / extentⱼ, with the ideal and extent of `F`.

        Parameters
        ----------
        weights : array_like of shape (n_obj,), optional
            How much each objective matters. The default is equal weights.
        limits : list of n_obj numbers or None, optional
            The most that each objective may be. The weights then count among the objectives that
            have no limit, or among all if all have one.
        budget : int, optional
            The most evaluations to use. 0 chooses among the known points.

        Returns
        -------
        Individual
            Evaluated and feasible, with ``get("weights")`` and ``get("prices")``.

        Raises
        ------
        ValueError
            If the limits cannot be met. The message gives the nearest that can.
        """
        F, extent, left = self.F, self._extent, _budget(budget)
        upper = _side("limits", limits, F.shape[1], np.inf)
        window = self._window.under(upper)
        goal = Goal(F.min(axis=0), _weights(weights, np.isfinite(upper)), extent, window)
        members = Population([*self.opt, *(self._near_misses if left else ())])
        model, known = self._begin(members, left)

        if not window.holds(known.F).any():
            reach = Goal.under(upper, extent, self._window)
            if model is not None:
                known += (nearest := improve(model, reach, known))
            if not window.holds(known.F).any():
                if model is not None:
                    self._near_misses.append(model.members(nearest)[0])
                closest = known.F[reach.merit(known.F).argmin()]
                raise ValueError(_out_of_reach(upper, closest, extent, left))

        if model is not None:
            best = improve(model, goal, known)
            self._warn_of_failures(model)
            same = (known.X[: len(members)] == best.X).all(axis=1)
            if np.isfinite(best.stationarity[0]) or not same.any():
                return model.members(best)[0]
            return _copied(members[same.argmax()])
        return _copied(members[goal.merit(known.F).argmin()])

    def zoom(self, lower: Any, upper: Any, count: int = 100, *, budget: int | None = None) -> Front:
        """The part of the front with ``lower ≤ F ≤ upper``, filled evenly with new points.

        Parameters
        ----------
        lower, upper : lists of n_obj numbers or None
            None leaves a side open, for one objective or for all.
        count : int, default 100
            The most points to return.
        budget : int, optional
            The most evaluations to use. 0 chooses among the known points.

        Raises
        ------
        ValueError
            If no part of the front is in the window. The message gives the nearest point.
        """
        F, extent, left = self.F, self._extent, _budget(budget)
        n_obj = F.shape[1]
        asked = Window(_side("lower", lower, n_obj, -np.inf), _side("upper", upper, n_obj, np.inf))
        if len(crossed := np.flatnonzero(asked.lower >= asked.upper)):
            j = crossed[0]
            raise ValueError(
                f"lower must be below upper, but objective {j} has {asked.lower[j]:g} and "
                f"{asked.upper[j]:g}. For one value of an objective use pick(limits=...)."
            )
        if isinstance(count, bool) or not isinstance(count, Integral) or count < 1:
            raise ValueError(f"count must be a whole number of at least 1, but it is {count!r}.")

        around = Population([*self.opt, *(() if self is self._whole else self._whole.opt)])
        model, known = self._begin(around, left)
        found, window = Population(), (asked & self._window).unbeaten_by(known.F)
        if model is not None:
            points, window = zoom_into(model, window, known, extent, int(count))
            found = model.members(points)
            self._warn_of_failures(model)
        if not (members := [*found, *map(_copied, self.opt[window.holds(F)])]):
            if model is not None:
                F = np.vstack([known.F, model.feasible().F])
                F = F[nondominated(F)]
            nearest = np.array(_rounded_up(F[asked.distance(F, extent).argmin()], extent))
            raise ValueError(
                f"No part of the front was found within the limits lower={_listed(asked.lower)} "
                f"and upper={_listed(asked.upper)}{_for(left)}. The nearest known point has "
                f"F = {_listed(nearest)}: widen the limits towards it."
            )
        part = copy.copy(self)
        part.opt, part._window = filled(members, len(found), int(count)), window
        part._model, part._near_misses = None, []
        return part

    # Showing

    def to_csv(
        self,
        path: str | PathLike[str],
        *,
        variables: Names = None,
        objectives: Names = None,
        constraints: Names = None,
    ) -> None:
        """Write a row for each point: X, F, G, H, weights, stationarity and prices.

        `variables`, `objectives` and `constraints` name the columns; G's come before H's.
        """
        _write(path, Table(self.opt, self.problem, variables, objectives, constraints).as_csv())

    def to_html(
        self,
        path: str | PathLike[str],
        *,
        variables: Names = None,
        objectives: Names = None,
        constraints: Names = None,
        title: str | None = None,
        chosen: Individual | None = None,
    ) -> None:
        """Write an interactive page, as one file that opens offline. It needs plotly.

        The names are as for `to_csv`. The page opens on the design `chosen`, such as one from
        `pick`, and marks it.
        """
        _write(path, self._page(variables, objectives, constraints, title, chosen))

    def __repr__(self) -> str:
        return (
            f"<Front of {len(self)} point{'s' * (len(self) > 1)} in {self.F.shape[1]} objectives>"
        )

    def _repr_html_(self) -> str:
        if page.available():
            return page.FRAME.format(html.escape(self._page(None, None, None, None, None)))
        table = Table(self.opt, self.problem)
        ranges = zip(table.objectives, self.F.min(axis=0), self.F.max(axis=0), strict=True)
        rows = [[name, f"{low:.6g}", f"{high:.6g}"] for name, low, high in ranges]
        summary = formats.Table([["Objective", "Least", "Most"], *rows])
        return formats.as_html([f"{repr(self)[1:-1]}. {self._message}", summary, page.NEEDS_PLOTLY])

    def _page(
        self,
        variables: Names,
        objectives: Names,
        constraints: Names,
        title: str | None,
        chosen: Individual | None,
    ) -> str:
        members, row = list(self.opt), None
        if chosen is not None:
            if not isinstance(chosen, Individual) or np.shape(chosen.F) != self.F.shape[1:]:
                raise ValueError("chosen must be a design of this problem, as pick returns it.")
            same = [np.array_equal(one.F, chosen.F) for one in members]
            row = same.index(True) if any(same) else len(members)
            members[row : row + 1] = [chosen]
        table = Table(Population(members), self.problem, variables, objectives, constraints)
        if title is None:
            title = "Pareto front" if self.problem is None else type(self.problem).__name__
        return page.render(table, str(title), self._message, self._findings, row)

    # Evaluating

    @property
    def _extent(self) -> Array:
        """The range of each objective; for one that has none, its size."""
        F = self.F
        extent, size = np.ptp(F, axis=0), np.abs(F[0])
        return np.where(extent > 0, extent, np.where(size > 0, size, 1.0))

    def _begin(self, members: Population, budget: float) -> tuple[Model | None, Points]:
        """The model, unless nothing is to be evaluated, and `members` as points."""
        whole, F = self._whole, members.get("F")
        if budget and whole._model is None:
            try:
                whole._model = Model(self.problem, self._algorithm, whole.opt, self._gradient)
            except (TypeError, ValueError) as reason:
                warnings.warn(
                    f"The choice is among the known points, as with budget=0. {reason}",
                    stacklevel=3,
                )
        if budget and (model := whole._model) is not None:
            known = model.begin(members, budget)
            if model.ready():
                return model, known
            self._warn_of_failures(model)
        return None, Points.sampled(np.empty((len(F), 0)), F, F.shape[1])

    @staticmethod
    def _warn_of_failures(model: Model) -> None:
        if model.n_tried and not model.n_finite:
            warnings.warn(
                f"None of {model.n_tried} evaluations gave finite values, so the choice is among "
                "the known points. If the problem is evaluated outside pymoo, pass budget=0.",
                stacklevel=3,
            )


def _usable(one: Individual) -> bool:
    return bool(one.feas) and one.F is not None and bool(np.isfinite(one.F).all())


def _copied(one: Individual) -> Individual:
    """A copy with the attributes that APG gives its own points."""
    twin = copy.deepcopy(one)
    twin.data.setdefault("weights", np.full(len(one.F), np.nan))
    twin.data.setdefault("prices", np.full(np.size(one.G) + np.size(one.H), np.nan))
    twin.data.setdefault("stationarity", np.nan)
    twin.data.setdefault("status", "sampled")
    return twin


def _budget(budget: int | None) -> float:
    if budget is None:
        return np.inf
    if isinstance(budget, bool) or not isinstance(budget, Integral) or budget < 0:
        raise ValueError(f"budget must be a whole number of at least 0, but it is {budget!r}.")
    return int(budget)


def _side(name: str, given: Any, n_obj: int, open_: float) -> Array:
    """One side of a window, with `open_` for None."""
    try:
        entries = [None] * n_obj if given is None else given
        side = np.array([open_ if value is None else value for value in entries], dtype=float)
    except (TypeError, ValueError):
        side = np.empty(0)
    if side.shape != (n_obj,) or not (np.isfinite(side) | (side == open_)).all():
        raise ValueError(
            f"{name} must be a list with a number or None for each of the {n_obj} objectives, but "
            f"it is {given!r}."
        )
    return side


def _weights(given: ArrayLike | None, limited: Array) -> Array:
    """The weights that count beside the limits, scaled to a largest of 1."""
    try:
        weights = np.ones(len(limited)) if given is None else np.array(given, dtype=float)
    except (TypeError, ValueError):
        weights = np.empty(0)
    if weights.shape != limited.shape or not (np.isfinite(weights) & (weights >= 0)).all():
        raise ValueError(
            f"weights must be a list with a number of at least 0 for each of the {len(limited)} "
            f"objectives, but it is {given!r}."
        )
    weights = weights if limited.all() else weights * ~limited
    if not weights.any():
        which = "an objective that has no limit" if 0 < limited.mean() < 1 else "some objective"
        raise ValueError(f"weights must be above 0 for {which}, but they are {given!r}.")
    return weights / weights.max()


def _out_of_reach(limits: Array, nearest: Array, extent: Array, budget: float) -> str:
    met = np.where(nearest <= limits, limits, _rounded_up(nearest, extent))
    return (
        f"No design was found that meets limits={_listed(limits)}{_for(budget)}. The nearest that "
        f"are known to be met are limits={_listed(met)}."
    )


def _rounded_up(F: Array, extent: Array) -> list[float]:
    steps = [Decimal(10) ** (int(np.log10(size) // 1) - DIGITS) for size in extent]
    pairs = zip(F.tolist(), steps, strict=True)
    return [float(ceil(Decimal(repr(value)) / step) * step) for value, step in pairs]


def _for(budget: float) -> str:
    return "" if budget == np.inf else f" with budget={budget}"


def _listed(values: Array) -> str:
    return str([value if np.isfinite(value) else None for value in values.tolist()])


def _write(path: str | PathLike[str], text: str) -> None:
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text, encoding="utf-8", newline="\n")
