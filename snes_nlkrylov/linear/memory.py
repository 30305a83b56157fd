"""The memory that is left for work vectors, on the machine and under the job's limits."""

from __future__ import annotations

import math
import os
import resource
from contextlib import suppress
from pathlib import Path

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

#: A control group's limit and its use, in version 2 and in version 1.
_CGROUPS = (
    ("/sys/fs/cgroup", "memory.max", "anon"),
    ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),
)
#: Up to so many bytes a rank are taken without asking, as asking costs more than a small solve.
_TRIFLE = 2**24


def shortage(like: PETSc.Vec, vectors: float, scalars: int = 0) -> tuple[float, float]:
    """So many vectors and `scalars` over the memory that is left; and their bytes. Collective.

    Both figures are those of the node or the process where memory is shortest.
    """
    comm, width = like.comm.tompi4py(), np.dtype(PETSc.ScalarType).itemsize
    if (vectors * like.getSize() / comm.size + scalars) * width < _TRIFLE:
        return 0.0, 0.0
    size = (vectors * like.getLocalSize() + scalars) * width
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    on_node = node.allreduce(size)
    node.Free()
    shares = (on_node / max(_left_on_node(), 1), on_node), (size / max(_left_to_process(), 1), size)
    return comm.allreduce(max(shares), max)


def _left_on_node() -> float:
    left = math.inf
    with suppress(AttributeError, ValueError):
        left = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.rpartition(":")[2].lstrip("/"))
            left = min(left, *(_left_in_group(each) for each in (group, *group.parents)))
    return left


def _left_in_group(group: Path) -> float:
    for root, limit, use in _CGROUPS:
        with suppress(OSError, ValueError, KeyError):
            folder = Path(root) / group
            figures = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            return int((folder / limit).read_text()) - int(figures[use])
    return math.inf


def _left_to_process() -> float:
    """Under `ulimit -v` and `ulimit -d`."""
    pages = [0] * 6
    with suppress(OSError):
        pages = list(map(int, Path("/proc/self/statm").read_text().split()))
    limits = (resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])
    used = ((resource.getrlimit(kind)[0], n * resource.getpagesize()) for kind, n in limits)
    return min((limit - use for limit, use in used if limit > 0), default=math.inf)
