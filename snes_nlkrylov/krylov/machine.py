"""What the machine offers to blocks of vectors: a tuned BLAS on one thread, and memory."""

import ctypes
import math
import os
import resource
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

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
_NUMPY_2 = int(np.__version__.split(".")[0]) >= 2


class _Threads(NamedTuple):
    """A library's thread count. `swap` sets it, and returns the argument that restores it."""

    get: Callable[[], int]
    swap: Callable[[int], int]


#: The functions that get and set the thread count, by which a tuned library is known.
_CONTROLS = (
    *(
        (f"{prefix}openblas_get_num_threads{suffix}", f"{prefix}openblas_set_num_threads{suffix}")
        for prefix in ("", "scipy_")
        for suffix in ("", "64_")
    ),
    ("bli_thread_get_num_threads", "bli_thread_set_num_threads"),
    ("flexiblas_get_num_threads", "flexiblas_set_num_threads"),
)


def _swapping(get: Any, put: Any) -> _Threads:
    def swap(count: int) -> int:
        before = get()
        # BLIS takes 64 bits, and the others read the lower half of the same register.
        put(ctypes.c_ssize_t(count))
        return before

    return _Threads(get, swap)


def _find_threads(library: Any) -> _Threads | None:
    if hasattr(library, "MKL_Set_Num_Threads_Local"):
        # The count of the calling thread overrides all of MKL's other settings.
        return _Threads(library.MKL_Get_Max_Threads, library.MKL_Set_Num_Threads_Local)
    for names in _CONTROLS:
        if all(hasattr(library, name) for name in names):
            return _swapping(*(getattr(library, name) for name in names))
    return None


def _numpy_library() -> ctypes.CDLL:
    """Look-ups in it reach the BLAS that NumPy links, which need not be PETSc's."""
    package = "numpy._core" if _NUMPY_2 else "numpy.core"
    return ctypes.CDLL(sys.modules[f"{package}._multiarray_umath"].__file__)


_threads = _find_threads(_numpy_library())

#: A tuned BLAS beats the Vec kernels on short vectors and draws on long ones, where the reference
#: BLAS loses. An unknown one is left alone, since it could not be kept on one thread.
IS_FAST = _threads is not None


def serial_dot() -> Callable[..., Any]:
    """`ndarray.dot` on one thread, as the cores belong to MPI ranks, and quiet about NaN."""
    # Only NumPy 2 warns in a dot product.
    dot = np.errstate(all="ignore")(np.ndarray.dot) if _NUMPY_2 else np.ndarray.dot
    # BLIS says -1 where no count was given.
    if _threads is None or _threads.get() <= 1:
        return dot
    swap = _threads.swap

    def dot_on_one_thread(*arguments: Any) -> Any:
        before = swap(1)
        try:
            return dot(*arguments)
        finally:
            swap(before)

    return dot_on_one_thread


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
