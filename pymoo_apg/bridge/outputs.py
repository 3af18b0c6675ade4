"""A model's outputs before pymoo turns them into arrays of numbers."""

from __future__ import annotations

import traceback
from typing import Any

import numpy as np
from pymoo.core.evaluator import Evaluator
from pymoo.core.population import Population
from pymoo.core.problem import Problem

from pymoo_apg.bridge.catching import Signal
from pymoo_apg.bridge.exchange import DERIVATIVES

# The functions of pymoo that stack the outputs. Each has them in its variable `out`.
STACKING = (Problem._evaluate_elementwise.__code__, Problem._format_dict.__code__)


class HasUnits(Signal, ValueError):
    """A fault of the script, which no `catch` turns into a failed design."""


def evaluate(
    evaluator: Evaluator, problem: Problem, members: Population, keep_text: bool, algorithm: Any
) -> None:
    """One call of the `evaluator`. With `keep_text`, outputs of text stay text."""
    plain = keep_text and type(evaluator) is Evaluator
    keeper = TextKeeper(problem) if plain and TextKeeper.suits(problem) else None
    try:
        evaluator.eval(keeper or problem, members, algorithm=algorithm)
    except Exception as error:
        if (clearer := explained(error)) is not None:
            raise clearer from error
        raise
    if keeper is not None:
        keeper.give_back(members)


def explained(error: Exception) -> Exception | None:
    """An error with the cause, if this one came from pymoo's stacking of outputs."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        outputs = frame.f_locals.get("out", {}) if frame.f_code in STACKING else {}
        for key, value in outputs.items():
            if (unit := _unit_in(value)) is not None:
                return HasUnits(
                    f"out[{key!r}] has the unit {unit}, and pymoo takes only plain numbers. "
                    "Convert it to one fixed unit and give the number, as by pint's q.m_as('mm') "
                    "or astropy's q.to_value('mm')."
                )
        if outputs and "with a sequence" in str(error):
            ragged = [key for key, value in outputs.items() if _is_ragged(value)]
            return ValueError(
                f"The entries of out[{', '.join(map(repr, ragged))}] differ in shape, as where a "
                f"list holds both numbers and arrays. Give each design one flat list. ({error})"
            )
    return None


def _unit_in(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return next((unit for unit in map(_unit_in, value) if unit is not None), None)
    return getattr(value, "units", getattr(value, "unit", None))


def _is_ragged(value: Any) -> bool:
    try:
        np.shape(value)
    except ValueError:
        return True
    return False


class TextKeeper:
    """A view of a problem that remembers its outputs of text. pymoo would turn "007" into 7.0."""

    evaluate = Problem.evaluate

    def __init__(self, problem: Problem) -> None:
        self._problem, self._texts = problem.evaluate.__self__, dict[str, Any]()

    @staticmethod
    def suits(problem: Problem) -> bool:
        return getattr(problem.evaluate, "__func__", None) is Problem.evaluate

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem, name)

    def do(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        out: dict[str, Any] = self._problem.do(*args, **kwargs)
        others = out.keys() - {*"XFGH", *DERIVATIVES}
        self._texts = {key: out[key] for key in others if _is_text(out[key])}
        return out

    def give_back(self, members: Population) -> None:
        for key, texts in self._texts.items():
            if len(texts) == len(members):
                members.set(key, np.array(texts))


def _is_text(column: Any) -> bool:
    listed = isinstance(column, list | tuple) or (isinstance(column, np.ndarray) and column.ndim)
    return bool(listed and len(column)) and all(isinstance(one, str) for one in column)
