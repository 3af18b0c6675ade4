"""Converts between APG's arrays and pymoo's individuals."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from typing import Any

import numpy as np
from pymoo.core.individual import Individual
from pymoo.core.population import Population
from pymoo.operators.survival.rank_and_crowding.metrics import calc_crowding_distance
from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting

from pymoo_apg.bridge.encoding import Encoding
from pymoo_apg.descent.space import TRANSIT_ROUNDING, Array, Space
from pymoo_apg.trials import Outputs

DERIVATIVES = frozenset(("dF", "dG", "dH"))
STAMPS = frozenset(("n_gen", "n_iter"))  # what pymoo writes on every individual
LARGEST = 1e150  # beyond it squares overflow, so a design with such a value has failed
STANDS_FOR_INF = 1e308  # a value this large is taken for inf, as `nan_to_num` writes it
TOO_LARGE = "Too large"  # the kind of error for a value between LARGEST and STANDS_FOR_INF


def in_order(told: Any, X: Array, encoding: Encoding) -> Population | None:
    """The individuals `told`, in the order of the designs `X`. None if they are not just those."""
    told = Population(told)
    designs = encoding.encode(told)
    if designs.shape == X.shape:
        rows = np.arange(len(X))
        if not same_designs(designs, X, encoding.unit):
            rows[np.lexsort(X.T)] = np.lexsort(designs.T)
        if same_designs(designs[rows], X, encoding.unit):
            return told[rows]
    return None


def with_values(
    encoding: Encoding, space: Space, X: Array, Y: Array, outputs: Iterable[Outputs] = ()
) -> Population:
    """Evaluated individuals, with the `rank` and `crowding` that NSGA-II gives its own."""
    population, feasible = encoding.individuals(X), space.feasible(Y)
    rank, crowding = np.zeros(len(X), dtype=int), np.zeros(len(X))
    if len(rows := np.flatnonzero(feasible)):
        for level, front in enumerate(NonDominatedSorting().do(Y[rows, : space.n_obj])):
            F = Y[rows[front], : space.n_obj]
            rank[rows[front]] = level
            crowding[rows[front]] = calc_crowding_distance(F) if len(F) > 2 else np.inf
        rank[~feasible] = rank.max() + 1
    F, G, H = (Y[:, block].copy() for block in space.columns.values())
    for i, member in enumerate(population.tolist()):
        member.F, member.G, member.H = F[i], G[i], H[i]
        member.evaluated.update("FGH")
        member.data.update(rank=rank[i], crowding=crowding[i])
    for member, own in zip(population.tolist(), _alike(list(outputs)), strict=False):
        member.set_by_dict(**own)
        member.evaluated.update(own.keys() - {"X"})
        if "X" in own:
            member.X = copy.copy(member.X)  # the caller may modify it
    return population


def _alike(outputs: list[Outputs]) -> list[Outputs]:
    """Results from several sources, all with the same outputs, so that pymoo can stack them."""
    examples: Outputs = {}
    for own in outputs:
        examples |= {k: v for k, v in own.items() if k not in examples or isinstance(v, np.ndarray)}
    examples.pop("X", None)

    def like(value: Any, example: Any) -> Any:
        boxed = isinstance(value, float) and isinstance(example, np.ndarray)
        return np.full(example.shape, value) if boxed else value

    return [
        own | {k: like(own[k], v) if k in own else blank_like(v) for k, v in examples.items()}
        for own in outputs
    ]


def keys_to_evaluate(space: Space, derivatives: bool, listed: list[str]) -> list[str]:
    """The outputs to ask the problem for, including all that the user's evaluator has `listed`."""
    present = [key for key, block in space.columns.items() if block.stop > block.start]
    return list(dict.fromkeys([*"FGH", *("d" + key for key in present if derivatives), *listed]))


def read_values(population: Population, space: Space, stand_in: float | None) -> Array:
    """The values ``[F | G | H]``. `stand_in` is what the problem writes in place of NaN."""
    members, Y = population.tolist(), np.empty((len(population), space.n_values))
    for key, block in space.columns.items():
        if width := block.stop - block.start:
            try:
                rows = np.array([getattr(member, key) for member in members], dtype=float)
                Y[:, block] = rows.reshape(len(members), width)
            except ValueError as error:
                raise ValueError(
                    f"Each point needs {width} value(s) of {key}, but some have none or another "
                    "number. Tell only points that have been evaluated, and give NaN where that "
                    "has failed."
                ) from error
    if (large := np.abs(Y) > LARGEST).any():
        for row, j in np.argwhere(large & (np.abs(Y) < STANDS_FOR_INF) & (stand_in != Y)).tolist():
            members[row].raised = (
                f"{TOO_LARGE}: a value is {Y[row, j]:.3g}, and APG takes sizes up to {LARGEST:g}. "
                "Divide it by a constant, or take its logarithm"
            )
    return restore_nan(Y, stand_in)


def read_extras(population: Population, also: Iterable[str] = ()) -> list[Outputs]:
    """Each member's other outputs, such as ``out["mass"]``, and the attributes named in `also`.

    Empty if there are none at all.
    """
    members = population.tolist()
    answered = next((one for one in members if not error_of(one)), members[0])
    # A problem may output the design that it really used, or use a name from STAMPS.
    common = (set(also) - set("FGH")) | ({"X", *STAMPS} & answered.evaluated)
    if not common and all(member.data.keys() <= STAMPS for member in members):
        return []
    return [{key: one.get(key) for key in (one.data.keys() - STAMPS) | common} for one in members]


def error_of(member: Individual) -> str:
    """Why this design has failed: an error that was caught, or a value that is too large."""
    return str(getattr(member, "raised", ""))


def blank_like(output: Any) -> Any:
    """A placeholder shaped like `output`, so that a population can stack members that lack it."""
    if isinstance(output, str):
        return ""
    try:
        return np.full(np.asarray(output, dtype=float).shape, np.nan)[()]
    except (TypeError, ValueError):
        return None


def same_designs(told: Array, X: Array, unit: Array) -> bool:
    return bool((np.abs(told - X) <= TRANSIT_ROUNDING * (np.abs(X) + unit)).all())


def restore_nan(values: Array, stand_in: float | None) -> Array:
    values[np.abs(values) > LARGEST] = np.nan
    if stand_in:  # zero is too common a value to mean a failure
        values[values == stand_in] = np.nan
    return values
