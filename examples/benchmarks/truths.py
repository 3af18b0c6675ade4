"""Models of which it is known what is wrong with them, if anything. For `findings.py`."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pymoo.core.problem import ElementwiseProblem, Problem
from pymoo.core.repair import Repair
from pymoo.core.variable import Choice, Real
from pymoo.problems import get_problem

N_VAR = 6
CENTRES = np.array([[0.2, 0.7, 0.3, 0.25, 0.8, 0.35], [0.75, 0.3, 0.65, 0.7, 0.4, 0.6]])
MIDDLE, ALONG = CENTRES.mean(axis=0), CENTRES[1] - CENTRES[0]
ACROSS = np.ones(N_VAR) - ALONG.sum() * ALONG / (ALONG @ ALONG)
TURN = np.linalg.qr(np.random.default_rng(0).standard_normal((N_VAR, N_VAR)))[0]


class Model(ElementwiseProblem):
    """A black box. `fun` gives two objectives, and then the inequalities."""

    def __init__(self, fun: Callable[[Any], Any], **options: Any) -> None:
        box = {} if "vars" in options else {"n_var": N_VAR, "xl": 0.0, "xu": 1.0}
        super().__init__(n_obj=2, **(box | options))
        self.fun = fun

    def _evaluate(self, x: Any, out: dict[str, Any], *args: Any, **kwargs: Any) -> None:
        y = self.fun(x if isinstance(x, dict) else np.array([float(v) for v in x]))
        out["F"], out["G"] = y[:2], y[2:]


class Truth(NamedTuple):
    make: Callable[[], Problem]
    code: str | None = None  # the finding that it should get
    also: tuple[str, ...] = ()  # others that are true of it
    settings: Callable[[], dict[str, Any]] = dict


def model(fun: Callable[[Any], Any], **options: Any) -> Callable[[], Problem]:
    return lambda: Model(fun, **options)


def limited(limit: Callable[[Any], float]) -> Callable[[], Problem]:
    return model(lambda x: [*bowls(x), limit(x)], n_ieq_constr=1)


def builtin(name: str, **options: Any) -> Callable[[], Problem]:
    return lambda: get_problem(name, **options)


def bowls(x: np.ndarray) -> np.ndarray:
    return ((x[..., None, :] - CENTRES) ** 2).sum(axis=-1) / (ALONG @ ALONG)


def past_limit(x: np.ndarray) -> float:
    """Positive on the whole front of `bowls`."""
    return 0.2 - (x - MIDDLE) @ ACROSS


def by_chance(change: Callable[[np.ndarray, np.random.Generator], Any]) -> Callable[[], Problem]:
    def make() -> Problem:
        rng = np.random.default_rng(0)
        return Model(lambda x: change(bowls(x), rng))

    return make


def warm_solver(tolerance: float = 1e-3) -> Problem:
    """It iterates from its last answer, until a step is below the `tolerance`."""
    last = [0.0]

    def fun(x: np.ndarray) -> list[float]:
        (first, second), step = bowls(x), np.inf
        while abs(step) >= tolerance:
            last[0] += (step := 0.3 * (second - last[0]))
        return [first, last[0]]

    return Model(fun)


def options() -> Problem:
    """Each kind has a variable of its own, and a piece of the front."""
    kinds = {"a": (0, 0.8, 0.2), "b": (0.3, 0.35, 0.9), "c": (0.7, 0, 0.6)}

    def fun(x: dict[str, Any]) -> list[float]:
        cost, loss, best = kinds[x["kind"]]
        off = 8 * (x[x["kind"]] - best) ** 2
        return [cost + x["size"] / 2, loss + 0.4 * (1 - x["size"]) ** 2 + off]

    reals = {name: Real(bounds=(0, 1)) for name in ["size", *kinds]}
    return Model(fun, vars={"kind": Choice(options=list(kinds)), **reals})


def supply(n_var: int = 40, most: float = 3e8) -> Problem:
    """A model with large bounds that are not too wide: its front spans them."""
    cost, smoke = np.random.default_rng(0).uniform(0.1, 1, (2, n_var))
    return Model(lambda x: [-x @ cost, x @ smoke], n_var=n_var, xu=most)


def two_wells(x: np.ndarray) -> np.ndarray:
    across = (x - MIDDLE) @ ACROSS / np.linalg.norm(ACROSS)
    return bowls(x) + 3 * np.exp(-(((across - 0.25) / 0.1) ** 2))


class RandomCuts(Repair):
    """While the variables sum to too much, halves one of them at random."""

    def _do(self, problem: Problem, X: np.ndarray, **kwargs: Any) -> np.ndarray:
        X, rng = X.copy(), kwargs["random_state"]
        for x in X:
            while x.sum() > 3:
                x[rng.integers(len(x))] /= 2
        return X


class Shrinking(Repair):
    def _do(self, problem: Problem, X: np.ndarray, **kwargs: Any) -> np.ndarray:
        return 3 * (X + 1e-9) / (X + 1e-9).sum(axis=1, keepdims=True)


class Jiggling(Repair):
    def _do(self, problem: Problem, X: np.ndarray, **kwargs: Any) -> np.ndarray:
        return np.where(X < 0.4, kwargs["random_state"].uniform(0.4, 0.45, X.shape), X)


def in_decades(x: np.ndarray) -> np.ndarray:
    return bowls(1 + np.log10(x) / 8)


def valley(x: np.ndarray) -> np.ndarray:
    return ((x - CENTRES) @ TURN) ** 2 @ np.logspace(0, 5, N_VAR)


def ripples(x: np.ndarray, waves: int) -> float:
    return 0.05 * (np.sin(waves * np.pi * x) ** 2).sum()


TRUTHS = {
    "bowls": Truth(model(bowls)),
    "valley": Truth(model(valley)),
    "quartic": Truth(model(lambda x: bowls(x) ** 2)),
    "steep": Truth(model(lambda x: np.exp(3 * bowls(x)))),
    "decades": Truth(model(in_decades, xl=1e-8)),
    "tiny bound": Truth(model(bowls, xl=1e-8)),
    "small front": Truth(model(lambda x: bowls(300 * x))),
    "limit": Truth(limited(past_limit)),
    "options": Truth(options),
    "supply": Truth(supply),
    "smooth repair": Truth(model(bowls), settings=lambda: {"repair": Shrinking()}),
    "zdt1": Truth(builtin("zdt1", n_var=10)),
    "dtlz2": Truth(builtin("dtlz2", n_var=7)),
    "bnh": Truth(builtin("bnh")),
    "welded beam": Truth(builtin("welded_beam")),
    "added noise": Truth(by_chance(lambda F, rng: F + rng.normal(0, 0.02, 2)), "noise"),
    "faint noise": Truth(by_chance(lambda F, rng: F * rng.normal(1, 1e-3, 2)), "noise"),
    "warm solver": Truth(warm_solver, "noise"),
    "rounded inputs": Truth(model(lambda x: bowls(x.round(1))), "steps"),
    "one rounded input": Truth(model(lambda x: bowls(np.append(x[:5], x[5].round(1)))), "steps"),
    "rounded outputs": Truth(model(lambda x: bowls(x).round(2)), "steps"),
    "ripples": Truth(model(lambda x: bowls(x) + ripples(x[1:], 14)), "local_optima"),
    "turned ripples": Truth(model(lambda x: bowls(x) + ripples(x @ TURN, 8)), "local_optima"),
    "two wells": Truth(model(two_wells), "local_optima"),
    "zdt4": Truth(builtin("zdt4", n_var=5), "local_optima"),
    "max": Truth(model(lambda x: np.abs(x - CENTRES).max(axis=1)), "kinks"),
    "abs": Truth(model(lambda x: np.abs((x - CENTRES) @ TURN).sum(axis=1)), "kinks"),
    "exact penalty": Truth(model(lambda x: bowls(x) + 5 * max(past_limit(x), 0)), "kinks"),
    "pass or fail": Truth(limited(lambda x: float(past_limit(x) > 0)), "flat_constraint"),
    "count of faults": Truth(limited(lambda x: (x < 0.35).sum()), "flat_constraint"),
    "abs in G": Truth(limited(lambda x: abs(past_limit(x))), "thin_constraint", ("kinks",)),
    "square in G": Truth(limited(lambda x: past_limit(x) ** 2), "thin_constraint"),
    "hidden limit": Truth(model(lambda x: bowls(x) + (past_limit(x) > 0 and np.nan)), "failures"),
    "penalty": Truth(model(lambda x: bowls(x) if past_limit(x) < 0 else [1e10] * 2), "failures"),
    "flaky": Truth(by_chance(lambda F, rng: F + (rng.random() < 0.2 and np.nan)), "failures"),
    "log": Truth(model(lambda x: bowls(x) - [0, 1e-3 * math.log(x[0])]), "bound_errors"),
    "division": Truth(model(lambda x: bowls(x) + 1e-3 / float(1 - x[1])), "bound_errors"),
    "huge box": Truth(model(bowls, xl=-1e9, xu=1e9), "wide_bounds"),
    "large box": Truth(model(bowls, xu=1e6), "wide_bounds"),
    "random cuts": Truth(model(bowls), "random_repair", settings=lambda: {"repair": RandomCuts()}),
    "random fill": Truth(model(bowls), "random_repair", settings=lambda: {"repair": Jiggling()}),
}
