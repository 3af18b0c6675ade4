"""Refuses, before it starts, a run that cannot fit in memory."""

from __future__ import annotations

import os
from pathlib import Path

from pymoo.core.problem import Problem

from pymoo_apg.bridge.sparse_problem import SparseProblem
from pymoo_apg.descent.jacobians import DENSE_LIMIT, kept_sparse

# The most arrays of each kind that are alive at once for each point, from measured peaks.
DESIGNS, JACOBIANS, MATRICES = 40, 12, 12
# Large Jacobians come a few at a time. A dense one is held by the problem, twice by pymoo, and
# once more until the next batch is told.
VALUES, DENSE_COPIES = 20, 5
BYTES_PER_INDIVIDUAL = 20_000  # pymoo's objects for the point and for its probes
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


def require_room(pop_size: int, problem: Problem) -> None:
    n_var, n_values = problem.n_var, problem.n_obj + problem.n_constr
    large = kept_sparse(n_var, problem.n_constr)
    numbers = n_var * (DESIGNS + JACOBIANS * (problem.n_obj if large else n_values))
    numbers += VALUES * n_values + (MATRICES * n_var**2 if n_var <= DENSE_LIMIT else 0)
    each, memory = 8 * numbers + BYTES_PER_INDIVIDUAL, machine_memory()
    dense = large and not isinstance(problem, SparseProblem)
    shared = 8 * DENSE_COPIES * n_var * n_values * dense
    if (needed := shared + pop_size * each) <= memory:
        return
    remedies = []
    if (fits := (memory - shared) // each) > 0:
        remedies.append(f"At most pop_size = {fits:,} fits.")
    if shared > pop_size * each or (dense and not remedies):
        remedies.append(
            f"Dense Jacobians take {shared / 2**30:,.1f} GiB of that: derive the problem from "
            "pymoo_apg.SparseProblem, and give dG and dH as SciPy sparse matrices."
        )
    raise ValueError(
        f"pop_size = {pop_size:,} with n_var = {n_var:,} and {n_values:,} objectives and "
        f"constraints needs about {needed / 2**30:,.1f} GiB of memory, and the limit here is "
        f"{memory / 2**30:,.1f} GiB. {' '.join(remedies) or 'Not even one point fits.'}"
    )
