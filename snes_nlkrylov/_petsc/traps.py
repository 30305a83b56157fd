"""Floating-point traps, which a program turns on to find errors in its own code.

Our code computes with infinities on purpose, and so does LAPACK. It runs with the traps off.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from typing import Any

_libm = ctypes.CDLL(None)
#: Only the GNU C library tells which traps are on.
enabled_traps: Callable[[], int] = getattr(_libm, "fegetexcept", lambda: 0)


def without_traps(function: Callable[..., Any], *arguments: Any) -> Any:
    if (traps := enabled_traps()) <= 0:
        return function(*arguments)
    _libm.fedisableexcept(traps)
    _suspended.append(traps)
    try:
        return function(*arguments)
    finally:
        _enable(_suspended.pop())


def with_traps(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call the application's code with the traps that `without_traps` has turned off."""
    if not _suspended:
        return function(*arguments)
    traps = _suspended[-1]
    _enable(traps)
    try:
        return function(*arguments)
    finally:
        _libm.fedisableexcept(traps)


def _enable(traps: int) -> None:
    # A flag that was raised in the meantime would trap at the next instruction.
    _libm.feclearexcept(traps)
    _libm.feenableexcept(traps)


_suspended: list[int] = []
