"""Refuses, before it starts, a run that is too large."""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from pathlib import Path

from pymoo.core.problem import Problem

from pymoo_apg.bridge.sparse_problem import SparseProblem
from pymoo_apg.descent.jacobians import DENSE_LIMIT, kept_sparse

MOST_OBJECTIVES = 254  # moocore compares up to 255 columns, and the violation takes one
# The most arrays of each kind that are alive at once for each point, from measured peaks.
DESIGNS, JACOBIANS, MATRICES = 40, 12, 12
# Large Jacobians come a few at a time. A dense one is held by the problem, twice by pymoo, and
# once more until the next batch is told.
VALUES, DENSE_COPIES = 20, 5
BYTES_PER_INDIVIDUAL = 20_000  # pymoo's objects for the point and for its probes
ASSUMED_MEMORY = 64 * 2**30  # where the system does not tell
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# The caps of `ulimit -v` and `ulimit -d`, and the field of this file that counts against each.
PROCESS_CAPS, PROCESS_PAGES = {"RLIMIT_AS": 0, "RLIMIT_DATA": 5}, Path("/proc/self/statm")


def machine_memory() -> int:
    """The bytes of memory that this process could use."""
    try:
        limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    except (AttributeError, ValueError, OSError):
        limits = [ASSUMED_MEMORY]
    for path in map(Path, CONTAINER_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits + _left_under_caps())


def _left_under_caps() -> list[int]:
    """Such a cap also counts what the libraries have mapped already, which is often most of it."""
    if sys.platform == "win32":
        return []
    import resource

    left = []
    for name, field in PROCESS_CAPS.items():
        if (cap := resource.getrlimit(getattr(resource, name))[0]) != resource.RLIM_INFINITY:
            with suppress(OSError):
                cap -= int(PROCESS_PAGES.read_text().split()[field]) * resource.getpagesize()
            left.append(max(cap, 0))
    return left


def require_few_objectives(n_obj: int) -> None:
    if n_obj > MOST_OBJECTIVES:
        raise ValueError(
            f"The problem has {n_obj:,} objectives, and the limit is {MOST_OBJECTIVES}. Sum those "
            "that belong together, or state some as constraints."
        )


def require_room(count: int, problem: Problem, slopes: bool, setting: str = "pop_size") -> None:
    """Room for `count` points and, with `slopes`, their Jacobians. `setting` names the count."""
    require_few_objectives(problem.n_obj)
    n_var, n_values = problem.n_var, problem.n_obj + problem.n_constr
    numbers, shared = n_var * DESIGNS + VALUES * n_values, 0
    large = slopes and kept_sparse(n_var, problem.n_constr)
    if slopes:
        numbers += JACOBIANS * n_var * (problem.n_obj if large else n_values)
        numbers += MATRICES * n_var**2 if n_var <= DENSE_LIMIT else 0
    if dense := large and not isinstance(problem, SparseProblem):
        shared = 8 * DENSE_COPIES * n_var * n_values
    each, memory = 8 * numbers + BYTES_PER_INDIVIDUAL, machine_memory()
    if (needed := shared + count * each) <= memory:
        return
    remedies = []
    if (fits := (memory - shared) // each) > 0:
        remedies.append(f"At most {setting} = {fits:,} fits.")
    if shared > count * each or (dense and not remedies):
        remedies.append(
            f"Dense Jacobians take {shared / 2**30:,.1f} GiB of that: derive the problem from "
            "pymoo_apg.SparseProblem, and give dG and dH as SciPy sparse matrices."
        )
    raise ValueError(
        f"{setting} = {count:,} with n_var = {n_var:,} and {n_values:,} objectives and "
        f"constraints needs about {needed / 2**30:,.1f} GiB of memory, and the limit here is "
        f"{memory / 2**30:,.1f} GiB. {' '.join(remedies) or 'Not even one point fits.'}"
    )
