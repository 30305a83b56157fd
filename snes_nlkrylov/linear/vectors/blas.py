"""NumPy's BLAS: whether it is a tuned one, and how to keep it on one thread."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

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
