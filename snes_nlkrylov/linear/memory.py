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

from ..constants import SPARE_MEMORY

#: A control group's limit and its use, in version 2 and in version 1.
_CGROUPS = (
    ("/sys/fs/cgroup", "memory.max", "anon"),
    ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),
)
#: Up to so many bytes a rank are taken without asking the node, as that is slow.
_TRIFLE = 2**24
#: OpenBLAS maps 128 MB in its first product with a matrix, and ends the process if it cannot.
_BLAS_BUFFER = 160 * 2**20


def shortage(like: PETSc.Vec, vectors: float, scalars: int = 0) -> tuple[float, float]:
    """So many vectors and `scalars` over the memory that is left; and their bytes. Collective.

    Both figures are those of the node or the process where memory is shortest.
    """
    comm, width = like.comm.tompi4py(), np.dtype(PETSc.ScalarType).itemsize
    size = (vectors * like.getLocalSize() + scalars) * width
    shares = [(size / max(_left_to_process() - _BLAS_BUFFER, 1), size)]
    if (vectors * like.getSize() / comm.size + scalars) * width >= _TRIFLE:
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        on_node = node.allreduce(size)
        node.Free()
        shares.append((on_node / max(_left_on_node(), 1), on_node))
    return comm.allreduce(max(shares), max)


def has_room(like: PETSc.Vec, vectors: float) -> bool:
    """Whether so many vectors that nobody has asked for leave enough to the application."""
    return shortage(like, vectors)[0] <= SPARE_MEMORY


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
    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    if max(limits) <= 0:
        return math.inf
    pages = [0] * 6
    with suppress(OSError):
        pages = list(map(int, Path("/proc/self/statm").read_text().split()))
    used = (count * resource.getpagesize() for count in (pages[0], pages[5]))
    return min(limit - use for limit, use in zip(limits, used) if limit > 0)
