"""One finished run as a file: NumPy's ``.npz``, with numbers and JSON only. It cannot run code."""

from __future__ import annotations

import json
import zipfile
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pymoo.core.problem import Problem

from pymoo_apg.comparison.fingerprint import Fingerprint
from pymoo_apg.comparison.running import Outcome, Witness
from pymoo_apg.records.disk import sync, sync_folder

FORMAT = 1

# The attributes of an `Outcome` that are single values, with their types.
_TOTALS = {"n_eval": int, "n_jac": int, "cost": float, "seconds": float, "gradient": str}


class LaterFormat(ValueError):
    """A later release wrote the file."""


@dataclass(frozen=True)
class Label:
    """Which run a file holds, and what it was made with."""

    problem: str
    algorithm: str
    seed: int
    budget: int
    jacobian_cost: float
    call: str  # the call of `compare` that made it. The calls' names sort by time
    release: dict[str, str]
    #: These two are by "problem" and "algorithm". The second has the paths that running changed.
    fingerprints: dict[str, Fingerprint]
    unsteady: dict[str, list[str]]


def write_run(path: Path, label: Label, outcome: Outcome, problem: Problem) -> None:
    """The file appears whole or not at all."""
    header = {"format": FORMAT, "label": asdict(label)}
    header |= {name: kind(getattr(outcome, name)) for name, kind in _TOTALS.items()}
    fronts = [F for _, F in outcome.snapshots]
    arrays = {
        "header": _as_bytes(header),
        "F": outcome.F.astype(float),
        "costs": np.array([cost for cost, _ in outcome.snapshots], dtype=float),
        "sizes": np.array([len(F) for F in fronts], dtype=int),
        "fronts": np.vstack([outcome.F[:0], *fronts]).astype(float),
        **_packed("X", outcome.X, problem),
    }
    if (witness := outcome.witness) is not None:
        arrays |= {"values": witness.values, "spread": witness.spread}
        arrays |= _packed("witness", witness.X, problem)
    unfinished = path.with_suffix(".part")
    with unfinished.open("wb") as file:
        np.savez_compressed(file, **arrays)  # type: ignore[arg-type,unused-ignore]
        sync(file)
    unfinished.replace(path)
    sync_folder(path.parent)


def read_label(path: Path) -> Label:
    header = json.loads(_arrays(path, ["header"])["header"].tobytes())
    if header["format"] > FORMAT:
        raise LaterFormat(
            f"{path} has format {header['format']}, and this release reads up to {FORMAT}. "
            "Upgrade pymoo-apg, or use another folder."
        )
    label = Label(**header["label"])
    for role in ("problem", "algorithm"):
        texts = [getattr(label, role), label.call, *label.unsteady[role], *label.release.values()]
        if not all(isinstance(one, str) for one in [*texts, *label.fingerprints[role].values()]):
            raise ValueError("its header has values of the wrong kind")
    hash((label.seed, label.budget, label.jacobian_cost))
    return label


def read_outcome(path: Path, problem: Problem) -> Outcome:
    """Raises some `Exception` if the file is damaged. The archive has a checksum for each part."""
    arrays = _arrays(path)
    header = json.loads(arrays["header"].tobytes())
    F, fronts, X = arrays["F"], arrays["fronts"], _unpacked("X", arrays, problem)
    for front in (F, fronts):
        if front.shape[1:] != (problem.n_obj,) or not np.isfinite(front).all():
            raise ValueError("its fronts do not fit the problem")
    if len(X) != len(F) or arrays["sizes"].sum() != len(fronts):
        raise ValueError("its parts do not fit each other")
    parts = np.split(fronts, arrays["sizes"].cumsum())[:-1]
    totals: dict[str, Any] = {name: kind(header[name]) for name, kind in _TOTALS.items()}
    snapshots = list(zip(arrays["costs"].tolist(), parts, strict=True))
    outcome = Outcome(F, X, snapshots=snapshots, **totals)
    if "values" in arrays:
        design = _unpacked("witness", arrays, problem)
        outcome.witness = Witness(design, arrays["values"], arrays["spread"])
    return outcome


def _arrays(path: Path, names: list[str] | None = None) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(path) as archive:
        if names is None and archive.testzip() is not None:
            raise ValueError("a checksum is wrong")
    with np.load(path, allow_pickle=False) as file:
        return {name: file[name] for name in names or file.files}


def _as_bytes(data: Any) -> np.ndarray:
    return np.frombuffer(json.dumps(data).encode(), dtype=np.uint8)


def _packed(name: str, X: np.ndarray, problem: Problem) -> dict[str, np.ndarray]:
    """Designs that are not a matrix of numbers go as JSON."""
    if X.dtype != object:
        return {name: X}
    cells = [_as_json(cell, problem) for cell in X.flat]
    return {f"{name}_json": _as_bytes({"shape": X.shape, "cells": cells})}


def _unpacked(name: str, arrays: dict[str, np.ndarray], problem: Problem) -> np.ndarray:
    if name in arrays:
        return arrays[name]
    data = json.loads(arrays[f"{name}_json"].tobytes())
    X = np.empty(len(data["cells"]), dtype=object)
    for index, cell in enumerate(data["cells"]):
        X[index] = _from_json(cell, problem)
    return X.reshape(data["shape"])


def _as_json(value: Any, problem: Problem, variable: Any = None) -> Any:
    """Plain values stay. Others become ``{kind: content}``, so that they come back as they were."""
    value = value.item() if isinstance(value, np.generic) else value
    if value is None or type(value) in (bool, int, float, str):
        return value
    for index, option in enumerate(_options(problem, variable)):
        if option is value or (type(option) is type(value) and np.array_equal(option, value)):
            return {"option": index}
    if isinstance(value, dict):
        pairs = [[_as_json(k, problem), _as_json(v, problem, k)] for k, v in value.items()]
        return {"dict": pairs}
    if isinstance(value, list | tuple | np.ndarray):
        kind = (
            "array" if isinstance(value, np.ndarray) else "list" if type(value) is list else "tuple"
        )
        return {kind: [_as_json(item, problem) for item in value]}
    return {"text": repr(value)}


def _from_json(data: Any, problem: Problem, variable: Any = None) -> Any:
    if not isinstance(data, dict):
        return data
    ((kind, content),) = data.items()
    if kind == "option":
        return _options(problem, variable)[content]
    if kind == "dict":
        return {(k := _from_json(key, problem)): _from_json(v, problem, k) for key, v in content}
    if kind == "text":
        return content
    build: Any = {"array": np.array, "list": list, "tuple": tuple}[kind]
    return build([_from_json(item, problem) for item in content])


def _options(problem: Problem, variable: Any) -> list[Any]:
    declared = (getattr(problem, "vars", None) or {}).get(variable)
    return list(getattr(declared, "options", ()))
