"""Keeps a second run away from a journal. The system frees the lock of a run that is killed."""

from __future__ import annotations

import gc
import os
import struct
import sys
import threading
import warnings
from pathlib import Path
from weakref import WeakValueDictionary

from fasteners import InterProcessLock

if sys.platform != "win32":
    import fcntl

    class _FileLock(InterProcessLock):
        """It belongs to the open file. The library's own belongs to the process, which loses it on
        closing the file anywhere, as when a model copies its folder.
        """

        def trylock(self) -> None:
            if hasattr(fcntl, "F_OFD_SETLK"):  # unlike `flock`, it holds across a cluster's nodes
                whole_file = struct.pack("h62x", fcntl.F_WRLCK)
                fcntl.fcntl(self.lockfile, fcntl.F_OFD_SETLK, whole_file)
            else:
                fcntl.flock(self.lockfile, fcntl.LOCK_EX | fcntl.LOCK_NB)

        def unlock(self) -> None:
            if hasattr(fcntl, "F_OFD_SETLK"):
                fcntl.fcntl(self.lockfile, fcntl.F_OFD_SETLK, struct.pack("h62x", fcntl.F_UNLCK))
            else:
                fcntl.flock(self.lockfile, fcntl.LOCK_UN)

    def _let_go() -> None:
        """A forked worker shares the open file, and would keep the lock of a run that is killed."""
        for lock in list(_held.values()):
            lock.close()

    os.register_at_fork(after_in_child=_let_go)
else:
    _FileLock = InterProcessLock

# The locks of this process, so that the copies of one run can share theirs.
_held: WeakValueDictionary[tuple[int, Path], Lock] = WeakValueDictionary()
_guard = threading.Lock()


class Lock:
    """Held until it is released, or until no run refers to it. Copies of a run have one `owner`."""

    def __init__(self, journal: Path, owner: str) -> None:
        self.key, self.owner = (os.getpid(), journal), owner
        self.lock = _FileLock(journal.with_name(f".{journal.name}.lock"))

    @property
    def held(self) -> bool:
        return _held.get(self.key) is self

    def release(self) -> None:
        with _guard:
            if self.held:
                del _held[self.key]
                if self.lock.acquired:
                    self.lock.release()

    def close(self) -> None:
        if self.lock.lockfile is not None:
            self.lock.lockfile.close()

    __del__ = close


def taken_here(journal: Path, owner: str) -> bool:
    """Whether another run of this process holds the lock."""
    key = os.getpid(), journal
    if getattr(_held.get(key), "owner", owner) != owner:
        gc.collect()  # a run that has been dropped lingers, for it refers to itself
    return bool(getattr(_held.get(key), "owner", owner) != owner)


def acquire(journal: Path, owner: str) -> Lock:
    """The lock of the `journal`, which is a resolved path."""
    taken_here(journal, owner)
    with _guard:
        lock = _held.get((os.getpid(), journal))
        if lock is None and _acquired(new := Lock(journal, owner)):
            lock = _held[new.key] = new
    if lock is None or lock.owner != owner:
        raise ValueError(
            f"Another run is using the journal {journal}. Let it end or stop it, or give this run "
            "a journal of its own."
        )
    return lock


def _acquired(new: Lock) -> bool:
    try:
        return bool(new.lock.acquire(blocking=False))
    except threading.ThreadError:  # as on some clusters
        warnings.warn(
            f"The file system of {new.key[1]} has no locks. Take care that no two runs use that "
            "journal at once.",
            stacklevel=2,
        )
        return True
