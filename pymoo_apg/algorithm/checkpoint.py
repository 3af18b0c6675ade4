"""The two layers in which a checkpoint holds a run.

The outer is plain data, from which any release can go on. The inner is the run itself, as bytes
that only the code which wrote them opens. So the classes of a run may change freely.
"""

from __future__ import annotations

import hashlib
import io
import os
import pickle
from pathlib import Path
from typing import Any

import moocore
import numpy as np

from pymoo_apg.algorithm.run import Run
from pymoo_apg.descent.space import Array, Space

FORMAT = 2  # raise it, and keep reading the older ones, when the outer layer changes
INNER_PACKAGES = ("algorithm", "records", "search", "gradients", "bridge", "descent")


def _fingerprint() -> str:
    """Of the source of every class that a run can hold. Without source, of this process."""
    root = Path(__file__).parent.parent
    paths = [path for name in INNER_PACKAGES for path in sorted((root / name).rglob("*.py"))]
    source = b"".join(path.read_bytes() for path in paths).replace(b"\r\n", b"\n")
    return hashlib.sha256(source or os.urandom(32)).hexdigest()


FINGERPRINT = _fingerprint()  # now, for the files may be replaced while a long run goes on


def points_of(run: Run) -> dict[str, Any]:
    """The outer layer: the starts for a new run, the values known, and the other outputs."""
    starts, n_given, X, Y = run.resumption()
    return {"starts": starts, "n_given": n_given, "X": X, "Y": Y, "outputs": run.extras.outputs}


def gains(stored: dict[str, Any], X: Array, Y: Array, space: Space) -> Array:
    """The designs of a batch that are not among the `stored` starts, and that nothing beats."""
    values = np.vstack([Y, stored["Y"]])
    rows = np.flatnonzero(np.isfinite(values).all(axis=1))
    merits = np.column_stack([values[rows, : space.n_obj], space.excess(values[rows]).sum(axis=1)])
    best = rows[moocore.is_nondominated(merits)] if len(rows) else rows
    present = {x.tobytes() for x in stored["starts"]}
    return X[[row for row in best[best < len(X)] if X[row].tobytes() not in present]]


def seal(run: Run, shared: dict[str, Any]) -> tuple[str, bytes]:
    """The inner layer. It refers by name to the `shared` objects."""
    names = {id(value): name for name, value in shared.items()}

    class Writer(pickle.Pickler):
        def persistent_id(self, value: Any) -> str | None:
            return names.get(id(value))

    Writer(file := io.BytesIO(), pickle.DEFAULT_PROTOCOL).dump(run)
    return FINGERPRINT, file.getvalue()


def unseal(inner: tuple[str, bytes], shared: dict[str, Any]) -> Run | None:
    """The run, or None if other code wrote it."""

    class Reader(pickle.Unpickler):
        def persistent_load(self, name: str) -> Any:
            return shared[name]

    if inner[0] != FINGERPRINT:
        return None
    try:
        return Reader(io.BytesIO(inner[1])).load()
    except (ImportError, AttributeError, TypeError, ValueError):
        return None  # it holds objects of another version of SciPy or NumPy
