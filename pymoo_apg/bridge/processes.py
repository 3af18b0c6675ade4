"""Worker processes of APG's own, which end with the run however it ends."""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from multiprocessing import Pipe
from typing import Any

import cloudpickle
import loky

# The time that a worker has, after its last task, to close the model's files and end its threads.
EXIT_SECONDS = 10.0

_kept: dict[str, Any] = {}  # in a worker: what it was given when it started


class Process:
    """One worker. If several shared a pool, the death of one would end the calls of all.

    It holds the reading end of a pipe, its *lifeline*. The system closes the other end when this
    process ends, even by SIGKILL. Then the worker ends too, with the programs that it has started.
    """

    def __init__(self, packed: bytes) -> None:
        self.packed = packed
        self._start()

    def submit(self, task: Callable[[Any], Any], argument: Any) -> Future[Any]:
        """A worker that has died is replaced first."""
        try:
            return self._pool.submit(task, argument)
        except BrokenExecutor:
            self.close(at_once=True)
            self._start()
            return self._pool.submit(task, argument)

    def close(self, at_once: bool) -> None:
        if at_once:
            self._cut()
        self._pool.shutdown(kill_workers=at_once)
        self._cut()

    def _start(self) -> None:
        self._lifeline = Pipe(duplex=False)
        arguments = self._lifeline[0], self.packed
        self._pool: Any = loky.ProcessPoolExecutor(1, initializer=_begin, initargs=arguments)

    def _cut(self) -> None:
        for end in self._lifeline:
            end.close()


def kept() -> Any:
    """In a worker: the object that was packed for it."""
    if "object" not in _kept:
        _kept["object"] = cloudpickle.loads(_kept.pop("packed"))
    return _kept["object"]


def limit_exit(seconds: float) -> None:
    """See that a thread which the model leaves running cannot keep this worker alive."""

    def watch() -> None:
        threading.main_thread().join()
        time.sleep(seconds)
        os._exit(0)

    threading.Thread(target=watch, daemon=True).start()


def _begin(lifeline: Any, packed: bytes) -> None:
    _kept.update(packed=packed, lifeline=lifeline)
    limit_exit(EXIT_SECONDS)
    if sys.platform != "win32":
        os.setpgid(0, 0)  # the model's programs join this group, so that one signal ends them all
    if sys.platform == "linux":
        import fcntl

        # The system itself sends the signal, so it works while compiled code blocks all threads.
        pipe = lifeline.fileno()
        fcntl.fcntl(pipe, fcntl.F_SETOWN, -os.getpid())
        fcntl.fcntl(pipe, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(pipe, fcntl.F_SETFL, os.O_ASYNC)
    threading.Thread(target=_end_with, args=(lifeline,), daemon=True).start()


def _end_with(lifeline: Any) -> None:
    with suppress(EOFError, OSError):
        lifeline.recv_bytes()
    if sys.platform != "win32":
        os.killpg(0, signal.SIGKILL)
    os._exit(1)
