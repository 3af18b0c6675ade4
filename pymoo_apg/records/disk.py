"""Forces what has been written onto the disk, and notices when another program saves a file."""

from __future__ import annotations

import errno
import os
from contextlib import suppress
from pathlib import Path
from typing import IO, NamedTuple

# Some network file systems cannot be forced. What is written there is as safe as it can be made.
CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)


class Stamp(NamedTuple):
    """What changes when a file is saved."""

    inode: int
    size: int
    modified: int


def stamp_of(path: Path) -> Stamp | None:
    with suppress(FileNotFoundError):
        status = path.stat()
        return Stamp(status.st_ino, status.st_size, status.st_mtime_ns)
    return None


def sync(file: IO[bytes]) -> None:
    file.flush()
    _sync_descriptor(file.fileno())


def sync_folder(folder: Path) -> None:
    """A file's name is a part of its folder, so a new or replaced file is not safe before this."""
    with suppress(PermissionError):  # Windows opens no folders
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _sync_descriptor(descriptor)
        finally:
            os.close(descriptor)


def _sync_descriptor(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in CANNOT_SYNC:
            raise
