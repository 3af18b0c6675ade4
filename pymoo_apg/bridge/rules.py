"""The rules that a script keeps its designs to, as far as its operators show them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from pymoo.core.infill import InfillCriterion
from pymoo.core.population import Population
from pymoo.core.problem import Problem
from pymoo.core.repair import NoRepair
from pymoo.operators.repair.bounds_repair import BoundsRepair
from pymoo.operators.repair.rounding import RoundingRepair

Repair = Callable[..., Population]  # called as pymoo calls an algorithm's `repair`

# Inside an operator these only make a child valid, as every design of APG is.
VALIDATING = (NoRepair, RoundingRepair, BoundsRepair)
MAKING_DESIGNS = ("__call__", "do", "_do", "infill", "_infill", "_next")


class Rules(NamedTuple):
    """The repairs that a whole design can pass through, in order; and the others, by name."""

    repairs: list[Repair]
    unusable: list[str]


def rules_of(algorithm: Any, dicts: bool) -> Rules:
    """Those of any pymoo algorithm, on a problem whose designs may be `dicts`."""
    rules, last = Rules([], []), getattr(algorithm, "repair", None)
    for operator, partly in _operators(algorithm):
        repair = getattr(operator, "repair", None)
        if repair is None or repair is last or _only_validates(repair):
            continue
        if isinstance(operator, InfillCriterion):
            rules.repairs.append(repair)
        elif partly or dicts:  # it is written for a matrix of some of the variables
            rules.unusable.append(type(repair).__name__)
        else:
            rules.repairs.append(partial(_as_in_an_operator, repair))
    if last is not None and type(last) is not NoRepair:
        rules.repairs.append(last)
    return rules


def foreign_code(algorithm: Any) -> list[str]:
    """The parts that make designs by other code than pymoo's, which may keep any rule."""
    parts = [algorithm, *(operator for operator, _ in _operators(algorithm))]
    return [type(part).__name__ for part in parts if not _is_pymoos(part)]


def repaired(
    population: Population, repairs: list[Repair], problem: Problem, **context: Any
) -> Population:
    """The population after the `repairs`, which get `context` as they do in pymoo."""
    count = len(population)
    for repair in repairs if count else ():
        population = repair(problem, population, **context)
        if not isinstance(population, Population) or len(population) != count:
            raise ValueError(
                f"repair must return a Population of the {count} designs that it was given. "
                "Subclass pymoo's Repair, and return the mended X from its _do."
            )
    return population


def _operators(owner: Any) -> Iterator[tuple[Any, bool]]:
    """Each operator in the order in which it acts, and whether it gets only some variables."""
    if (mating := getattr(owner, "mating", None)) is not None:
        yield from _operators(mating)
        yield mating, False
        return
    for name in ("crossover", "mutation"):
        if isinstance(held := getattr(owner, name, None), dict):
            yield from ((operator, True) for operator in held.values())
        elif callable(held):
            yield held, False


def _only_validates(repair: Any) -> bool:
    return isinstance(repair, VALIDATING) and _is_pymoos(repair)


def _is_pymoos(part: Any) -> bool:
    methods = [getattr(part, name) for name in MAKING_DESIGNS if hasattr(part, name)]
    return all(str(getattr(method, "__module__", "")).startswith("pymoo.") for method in methods)


def _as_in_an_operator(
    repair: Any, problem: Problem, population: Population, **_: Any
) -> Population:
    """There pymoo passes no keywords, and the repair works in place."""
    repair.do(problem, population)
    return population
