"""NumPy's BLAS: whether it is fast, and how to keep it on one thread."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

_NUMPY_2 = int(np.__version__.split(".")[0]) >= 2


def _openblas_thread_controls() -> tuple[Any, Any] | None:
    module = "numpy._core" if _NUMPY_2 else "numpy.core"
    library = ctypes.CDLL(sys.modules[f"{module}._multiarray_umath"].__file__)
    for pattern in ("openblas_{}", "openblas_{}64_", "scipy_openblas_{}", "scipy_openblas_{}64_"):
        names = [pattern.format(f"{verb}_num_threads") for verb in ("get", "set")]
        if all(hasattr(library, name) for name in names):
            return getattr(library, names[0]), getattr(library, names[1])
    return None


_controls = _openblas_thread_controls()

#: The reference BLAS is three times slower than PETSc's own kernels, OpenBLAS twice as fast.
IS_FAST = _controls is not None


def serial_dot() -> Callable[..., Any]:
    """`ndarray.dot` on one thread, as the cores belong to MPI ranks, and quiet about NaN."""
    # Only NumPy 2 warns in a dot product.
    dot = np.errstate(all="ignore")(np.ndarray.dot) if _NUMPY_2 else np.ndarray.dot
    if _controls is None or _controls[0]() == 1:
        return dot
    get_threads, set_threads = _controls

    def dot_on_one_thread(*arguments: Any) -> Any:
        threads = get_threads()
        set_threads(1)
        try:
            return dot(*arguments)
        finally:
            set_threads(threads)

    return dot_on_one_thread
