"""Refuses, before it starts, a run that cannot fit in memory."""

from __future__ import annotations

import os
from pathlib import Path

from pymoo_apg.descent.curvature import DENSE_LIMIT

# The most arrays of each kind that are alive at once for each point, from measured peaks.
DESIGNS, JACOBIANS, MATRICES = 40, 12, 12
BYTES_PER_INDIVIDUAL = 20_000  # pymoo's objects for the point and for its probes or scouts
ASSUMED_MEMORY = 64 * 2**30  # where the system does not tell
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_memory() -> int:
    """The bytes of memory that this process could use."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        limits = [ASSUMED_MEMORY]
    for path in map(Path, CONTAINER_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def require_room(pop_size: int, n_var: int, n_values: int) -> None:
    numbers = n_var * (DESIGNS + JACOBIANS * n_values)
    numbers += MATRICES * n_var**2 if n_var <= DENSE_LIMIT else 0
    each, memory = 8 * numbers + BYTES_PER_INDIVIDUAL, machine_memory()
    if pop_size * each > memory:
        raise ValueError(
            f"pop_size = {pop_size:,} with n_var = {n_var:,} and {n_values:,} objectives and "
            f"constraints needs about {pop_size * each / 2**30:,.1f} GiB of memory, and the limit "
            f"here is {memory / 2**30:,.1f} GiB. At most pop_size = {memory // each:,} fits."
        )
