"""The file beside a journal that keeps its Jacobians. The manual describes the format.

It holds only numbers, so reading it cannot run code. Whatever in it is missing, cut short or
damaged is simply not found, and the run does without it.
"""

from __future__ import annotations

import hashlib
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix, issparse

from pymoo_apg.bridge.jacobians import nonzeros
from pymoo_apg.descent.space import Array, Space
from pymoo_apg.records import disk

HEADER = b"pymoo-apg Jacobians, format 1\n"
ENTRY = struct.Struct("<16sQ")  # the tag of a row, and the size of the compressed data after it
MATRIX = struct.Struct("<2sq")  # its name, such as dF, and its stored entries; -1 if it is dense
SAME_SLOPE = 1e-3  # relative: the error of an iterative solver is less, and a mended formula more

Derivatives = dict[str, Any]  # dF, dG and dH of one design, each dense or sparse


class JacobianFile:
    """An entry is found by its design and values, since people sort and cut the journal."""

    def __init__(self, journal: Path, space: Space) -> None:
        self.path, self.space = journal.with_name(journal.name + ".jacobians"), space
        self._places: dict[bytes, tuple[int, int]] = {}  # by tag: where the data start, their size
        self._end = 0  # of the last whole entry
        self._stamp: disk.Stamp | None = None

    def append(self, X: Array, Y: Array, source: str, found: list[Derivatives], sync: bool) -> None:
        try:
            self._scan()
            with self.path.open("ab") as file:
                file.truncate(self._end)
                self._end = self._end or file.write(HEADER)
                for x, y, derivatives in zip(X, Y, found, strict=True):
                    tag, data = _tag(x, y, source), _packed(derivatives)
                    start = self._end + file.write(ENTRY.pack(tag, len(data)))
                    self._places[tag], self._end = (start, len(data)), start + file.write(data)
                if sync:
                    disk.sync(file)
            self._stamp = disk.stamp_of(self.path)
        except OSError as error:  # the values matter more, and may still fit
            warnings.warn(f"Gradients cannot be saved in {self.path}: {error}", stacklevel=2)

    def read(self, x: Array, y: Array, source: str) -> Derivatives | None:
        try:
            self._scan()
            start, size = self._places[_tag(x, y, source)]
            with self.path.open("rb") as file:
                file.seek(start)
                return self._unpacked(zlib.decompress(file.read(size)))
        except (OSError, LookupError, ValueError, struct.error, zlib.error):
            return None

    def set_aside(self) -> None:
        self.path.replace(old := self.path.with_name(self.path.name + ".old"))
        warnings.warn(
            "The model now gives other gradients than those beside its journal. The run uses only "
            f"the journal's values, and the gradients have been moved to {old}.",
            stacklevel=2,
        )

    def _scan(self) -> None:
        """Find the entries, unless the file is as it was last time."""
        if (stamp := disk.stamp_of(self.path)) == self._stamp:
            return
        self._places, self._end, self._stamp = {}, 0, stamp
        if stamp is not None:
            with self.path.open("rb") as file:
                self._end = len(HEADER) * (file.read(len(HEADER)) == HEADER)
                while self._end and len(head := file.read(ENTRY.size)) == ENTRY.size:
                    (tag, size), start = ENTRY.unpack(head), file.tell()
                    if not 0 < size <= stamp.size - start:
                        break
                    self._places[tag], self._end = (start, size), file.seek(start + size)

    def _unpacked(self, data: bytes) -> Derivatives:
        found, at, n_var = {}, 0, self.space.n_var
        while at < len(data):
            name, count = MATRIX.unpack_from(data, at)
            block, at = self.space.columns[name[1:].decode()], at + MATRIX.size
            shape = block.stop - block.start, n_var
            entries = np.frombuffer(
                data, "<f8", shape[0] * n_var if count < 0 else count, at
            ).copy()
            places = np.frombuffer(data, "<i8", max(count, 0), at + entries.nbytes)
            at += entries.nbytes + places.nbytes
            found[name.decode()] = (
                entries.reshape(shape)
                if count < 0
                else csr_matrix((entries, np.divmod(places, n_var)), shape)
            )
        return found


def agree(old: Derivatives, new: Derivatives) -> bool:
    """Whether each value has the same slope in both, along one fixed direction.

    A slope that is NaN proves nothing: the solver for the gradient may have failed by chance.
    """
    for name in old.keys() & new.keys():
        direction = np.random.default_rng(0).uniform(1, 2, old[name].shape[1])
        with np.errstate(invalid="ignore"):
            change = np.abs(old[name] @ direction - new[name] @ direction)
            if (change > SAME_SLOPE * (abs(old[name]) @ direction)).any():
                return False
    return "dF" in new or "dF" not in old


def _tag(x: Array, y: Array, source: str) -> bytes:
    numbers = (np.nan_to_num(np.append(x, y)) + 0.0).astype("<f8")
    return hashlib.blake2b(numbers.tobytes() + source.encode(), digest_size=16).digest()


def _packed(derivatives: Derivatives) -> bytes:
    parts = []
    for name, matrix in derivatives.items():
        places, entries = nonzeros(matrix) if issparse(matrix) else (np.empty(0), matrix)
        parts.append(MATRIX.pack(name.encode(), len(places) if issparse(matrix) else -1))
        parts += [entries.astype("<f8").tobytes(), places.astype("<i8").tobytes()]
    return zlib.compress(b"".join(parts), level=1)
