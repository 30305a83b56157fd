"""Python functions that PETSc's C code calls, and C functions that may call them back."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from ctypes import c_int, c_void_p
from typing import Any

from petsc4py import PETSc

from .calls import Int

#: The C types of a solver's operation, of an update hook, of a KSP's hook, and of a line search.
Operation = ctypes.PYFUNCTYPE(c_int, c_void_p)
Hook = ctypes.PYFUNCTYPE(c_int, c_void_p, Int)
KspHook = ctypes.PYFUNCTYPE(c_int, *[c_void_p] * 4)
Search = ctypes.PYFUNCTYPE(c_int, c_void_p, c_void_p)

#: The code for a Python error would crash petsc4py's handler, as no exception is set meanwhile.
PETSC_ERR_LIB = 76
#: An exception that is on its way out through PETSc's C code.
_pending: list[BaseException] = []


def address_of(pointer: Any) -> int | None:
    # ctypes.cast would tie the pointer into a reference cycle.
    return c_void_p.from_address(ctypes.addressof(pointer)).value


class Callback:
    """A Python function as a C pointer. `run` raises again what the function has raised."""

    def __init__(self, prototype: Any, function: Callable[..., object]) -> None:
        def guarded(*arguments: Any) -> int:
            try:
                without_traps(function, *arguments)
            except BaseException as error:  # ctypes would print it and go on.
                _pending[:] = [error]
                return PETSC_ERR_LIB
            return 0

        self.pointer = prototype(guarded)
        self.address = address_of(self.pointer)


def run(function: Callable[..., int], *arguments: Any) -> None:
    """Call a C function that returns PETSc's error code."""
    if code := function(*arguments):
        raise _pending.pop() if _pending else PETSc.Error(code)


# Floating-point traps, which a program turns on to find errors in its own code.
#
# Our code computes with infinities on purpose, and so does LAPACK. It runs with the traps off.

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
