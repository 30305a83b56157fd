"""Python functions that PETSc's C code calls, and C functions that may call them back.

A program turns floating-point traps on to find errors in its own code. Ours computes with
infinities on purpose, and so does LAPACK, so it runs with the traps off.
"""

import ctypes
from collections import deque
from collections.abc import Callable
from ctypes import c_int, c_void_p
from typing import Any

from petsc4py import PETSc

from .calls import Int

#: The C types of a solver's operations, and of an update hook.
Operation = ctypes.PYFUNCTYPE(c_int, c_void_p)
OperationWithArgument = ctypes.PYFUNCTYPE(c_int, c_void_p, c_void_p)
Hook = ctypes.PYFUNCTYPE(c_int, c_void_p, Int)
#: The code for a Python error would crash petsc4py's handler, as no exception is set meanwhile.
PETSC_ERR_LIB = 76
#: An exception that is on its way out through PETSc's C code.
_pending = deque[BaseException](maxlen=1)
_libm = ctypes.CDLL(None)
#: Only the GNU C library tells which traps are on.
_enabled_traps: Callable[[], int] = getattr(_libm, "fegetexcept", lambda: 0)
#: The traps that each open call of `without_traps` has turned off.
_suspended: list[int] = []


def address_of(pointer: Any) -> int | None:
    # ctypes.cast would tie the pointer into a reference cycle.
    return c_void_p.from_address(ctypes.addressof(pointer)).value


def callback(prototype: Any, function: Callable[..., Any], report: Any = _pending.append) -> Any:
    """A Python function as a C pointer. Unless it is reported, `run` raises its exception again."""

    def guarded(*arguments: Any) -> int:
        try:
            return without_traps(function, *arguments) or 0
        except BaseException as error:  # ctypes would print it and go on.
            report(error)
            return PETSC_ERR_LIB

    return prototype(guarded)


def run(function: Callable[..., int], *arguments: Any) -> None:
    """Call a C function that returns PETSc's error code."""
    if code := function(*arguments):
        raise _pending.pop() if _pending else PETSc.Error(code)


def without_traps(function: Callable[..., Any], *arguments: Any) -> Any:
    if (traps := _enabled_traps()) <= 0:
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
