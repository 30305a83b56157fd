"""NumPy's BLAS: whether it is fast, and how to keep it on one thread."""

from __future__ import annotations

import contextlib
import ctypes
import sys
from typing import Any

import numpy as np

_NUMPY_2 = int(np.__version__.split(".")[0]) >= 2
_NO_CONTEXT: Any = contextlib.nullcontext()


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


class Serial:
    """Runs BLAS on one thread, as the cores belong to MPI ranks, and lets NaN pass quietly."""

    def __enter__(self) -> None:
        # Only NumPy 2 warns in a dot product, and only there is errstate cheap.
        self._quiet = np.errstate(all="ignore") if _NUMPY_2 else _NO_CONTEXT
        self._quiet.__enter__()
        self._threads = _controls[0]() if _controls else 1
        if _controls and self._threads > 1:
            _controls[1](1)

    def __exit__(self, *exception: Any) -> None:
        if _controls and self._threads > 1:
            _controls[1](self._threads)
        self._quiet.__exit__(*exception)
