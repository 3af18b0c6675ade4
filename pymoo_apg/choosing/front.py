"""A result as something to choose from."""

from __future__ import annotations

import copy
import warnings
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.core.result import Result

from pymoo_apg.algorithm.capacity import require_few_objectives, require_room
from pymoo_apg.algorithm.settings import check
from pymoo_apg.choosing import page
from pymoo_apg.choosing.arguments import (
    read_budget,
    read_side,
    read_weights,
    read_whole,
    read_window,
)
from pymoo_apg.choosing.model import Model
from pymoo_apg.choosing.picking import Goal, improve
from pymoo_apg.choosing.refusals import empty_window, out_of_reach
from pymoo_apg.choosing.table import Names, Table
from pymoo_apg.choosing.window import Window
from pymoo_apg.choosing.zooming import filled, zoom_into
from pymoo_apg.descent.space import Array
from pymoo_apg.search.geometry import nondominated
from pymoo_apg.search.points import Points


class Front:
    """The feasible front of a result, from which to pick a design.

    Parameters
    ----------
    res : Result
        Of any pymoo algorithm. It is never changed.
    gradient : {"auto", "problem", "autograd", "finite"}, optional
        As for `APG`. The default is what APG's run used, and else "auto".
    repair : Repair, optional
        A rule for new designs, beside the repairs of the run. Where the rules of the run cannot be
        known, new designs need it: give ``NoRepair()`` if there are none.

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

    def __init__(self, res: Result, *, gradient: str | None = None, repair: Any = None) -> None:
        if not isinstance(res, Result):
            raise TypeError(f"Front takes the result of minimize, not a {type(res).__name__}.")
        if gradient is not None:
            check(gradient=gradient)
        check(repair=repair)
        members = [one for one in ([] if res.opt is None else res.opt) if _usable(one)]
        if not members:
            raise ValueError(
                "The result has no feasible point to choose from. "
                + (res.message or "Run longer, or check that the constraints can all hold.")
            )
        self.opt = Population([_copied(one) for one in members])
        self.problem, self._algorithm, self._gradient = res.problem, res.algorithm, gradient
        self._repair = repair
        self._message = res.message or ""
        self._findings = dict(getattr(res.algorithm, "findings", {}))
        self._window = Window.open(self.F.shape[1])
        self._whole = self  # the front that this one was zoomed from, which holds the model
        self._model: Model | None = None
        self._spent = 0  # evaluations by earlier models, which a pickle leaves out
        self._near_misses: list[Individual] = []  # found for limits that could not be met

    @property
    def X(self) -> Array:
        return self.opt.get("X")

    @property
    def F(self) -> Array:
        return self.opt.get("F")

    @property
    def n_eval(self) -> int:
        whole = self._whole
        return whole._spent + (whole._model.n_eval if whole._model else 0)

    def __len__(self) -> int:
        return len(self.opt)

    def __getstate__(self) -> dict[str, Any]:
        return _without_model(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases stored the model, and lack the attributes that have been added."""
        vars(self).update(_without_model({"_repair": None, "_spent": 0, **state}))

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
        F, extent, left = self.F, self._extent, read_budget(budget)
        upper = read_side("limits", limits, F.shape[1], np.inf)
        window = self._window.under(upper)
        goal = Goal(F.min(axis=0), read_weights(weights, np.isfinite(upper)), extent, window)
        members = Population([*self.opt, *(self._near_misses if left else ())])
        model, known = self._begin(members, left, one_design=True)

        if not window.holds(known.F).any():
            reach = Goal.under(upper, extent, self._window)
            if model is not None:
                known += (nearest := improve(model, reach, known))
            if not window.holds(known.F).any():
                if model is not None:
                    self._near_misses.append(model.members(nearest)[0])
                closest = known.F[reach.merit(known.F).argmin()]
                raise ValueError(out_of_reach(upper, closest, extent, left))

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
        F, extent, left = self.F, self._extent, read_budget(budget)
        asked, count = read_window(lower, upper, F.shape[1]), read_whole("count", count, 1)
        require_few_objectives(F.shape[1])

        around = Population([*self.opt, *(() if self is self._whole else self._whole.opt)])
        model, known = self._begin(around, left, one_design=False)
        found, window = Population(), (asked & self._window).unbeaten_by(known.F)
        if model is not None:
            count = int(min(count, len(around) + left))  # each new point costs an evaluation
            require_room(count, self.problem, len(model.space.free) > 0, "count")
            points, window = zoom_into(model, window, known, extent, count)
            found = model.members(points)
            self._warn_of_failures(model)
        outdated = model is not None and model.lucky and len(found) > 0
        kept = () if outdated else self.opt[window.holds(F)]
        if not (members := [*found, *map(_copied, kept)]):
            if model is not None:
                F = np.vstack([known.F, model.feasible().F])
                F = F[nondominated(F)]
            raise ValueError(empty_window(asked, F, extent, left))
        part = copy.copy(self)  # without the model, as in a pickle
        part.opt, part._window = filled(members, len(found), count), window
        part._near_misses = []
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
        members, row = (self.opt, None) if chosen is None else page.with_chosen(self.opt, chosen)
        table = Table(members, self.problem, variables, objectives, constraints)
        _write(path, page.render(table, self._message, self._findings, title, row))

    def __repr__(self) -> str:
        return (
            f"<Front of {len(self)} point{'s' * (len(self) > 1)} in {self.F.shape[1]} objectives>"
        )

    def _repr_html_(self) -> str:
        table = Table(self.opt, self.problem)
        return page.for_notebook(table, repr(self).strip("<>"), self._message, self._findings)

    # Evaluating

    @property
    def _extent(self) -> Array:
        """The range of each objective; for one that has none, its size."""
        F = self.F
        extent, size = np.ptp(F, axis=0), np.abs(F[0])
        return np.where(extent > 0, extent, np.where(size > 0, size, 1.0))

    def _begin(
        self, members: Population, budget: float, one_design: bool
    ) -> tuple[Model | None, Points]:
        """The model, unless nothing is to be evaluated, and `members` as points."""
        whole, F = self._whole, members.get("F")
        if budget and whole._model is None:
            try:
                whole._model = Model(
                    self.problem, self._algorithm, whole.opt, self._gradient, self._repair
                )
            except (TypeError, ValueError) as reason:
                warnings.warn(
                    f"The choice is among the known points, as with budget=0. {reason}",
                    stacklevel=3,
                )
        if budget and (model := whole._model) is not None:
            known = model.begin(members, budget)
            if model.ready(one_design):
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


def _without_model(state: dict[str, Any]) -> dict[str, Any]:
    """The model's classes change between releases, and it can be built again."""
    spent = state["_spent"] + (state["_model"].n_eval if state["_model"] else 0)
    return {**state, "_model": None, "_spent": spent}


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


def _write(path: str | PathLike[str], text: str) -> None:
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text, encoding="utf-8", newline="\n")
