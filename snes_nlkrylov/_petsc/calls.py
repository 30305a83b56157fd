"""Calling PETSc's C functions, with the scalar and index types of this build."""

from __future__ import annotations

import ctypes
import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from ctypes import byref, c_void_p
from typing import Any

import numpy as np
from numpy.typing import NDArray
from petsc4py import PETSc

Array = NDArray[Any]
EPSILON = float(np.finfo(PETSc.RealType).eps)
#: Stands in for a divisor of zero. It is no subnormal number, as some processes flush those.
TINY = sys.float_info.min
#: PETSC_SQRT_MACHINE_EPSILON, to the digits that PETSc gives it.
ROOT_EPSILON = 1.490116119384766e-08 if EPSILON < 1e-10 else 3.45266983e-04
COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)

# PyDLL, unlike CDLL, re-raises an exception that a Python callback left behind.
library = ctypes.PyDLL(PETSc.__file__)
Int = np.ctypeslib.as_ctypes_type(PETSc.IntType)
Real = np.ctypeslib.as_ctypes_type(PETSc.RealType)


class UnknownPetsc(RuntimeError):
    """This PETSc lacks something that we rely on."""

    def __init__(self, finding: str) -> None:
        version = ".".join(map(str, PETSc.Sys.getVersion()))
        self.cause = f"this release of snes_nlkrylov does not know PETSc {version}: {finding}"
        super().__init__(
            f"{self.cause}. Upgrade snes_nlkrylov, or choose a solver of PETSc's, such as "
            "-snes_type newtonls or -ksp_type gmres"
        )

    @classmethod
    def shown_by(cls, error: Exception) -> UnknownPetsc:
        return error if isinstance(error, cls) else cls(repr(error))


@functools.cache
def has(name: str) -> bool:
    return hasattr(library, name)


def status(name: str, *arguments: Any) -> int:
    pointers = [c_void_p(a.handle) if isinstance(a, PETSc.Object) else a for a in arguments]
    return getattr(library, name)(*pointers)


def call(name: str, *arguments: Any) -> None:
    if code := status(name, *arguments):
        raise PETSc.Error(code)


def get(name: str, kind: Any, *arguments: Any) -> Any:
    """Call a getter. A zeroed int also serves a PetscBool, whose width depends on the version."""
    value = kind()
    call(name, *arguments, byref(value))
    return value.value


def getter(name: str, kind: Any, position: int = 1, length: int = 2) -> Callable[[int], Any]:
    """`get` for a handle, at a third of its cost. Of `length` arguments, one is asked for."""
    function, value = getattr(library, name), kind()
    rest = [byref(value) if at == position else None for at in range(1, length)]

    def read(handle: int) -> Any:
        if code := function(c_void_p(handle), *rest):
            raise PETSc.Error(code)
        return value.value

    return read


def variable(kind: Any, name: str) -> Any:
    """An executable that names a variable of PETSc's holds the live copy of it."""
    program = ctypes.CDLL(None)
    return kind.in_dll(program if hasattr(program, name) else library, name)


@functools.cache
def address(name: str) -> int | None:
    """That of a function, as PETSc's own pointers to it hold it."""
    program = ctypes.CDLL(None)
    home = program if hasattr(program, name) else library
    return ctypes.cast(getattr(home, name), c_void_p).value if hasattr(home, name) else None


def free(memory: Any) -> None:
    """PetscFree, which is a macro."""
    release = ctypes.CFUNCTYPE(ctypes.c_int, c_void_p, ctypes.c_int, c_void_p, c_void_p)
    release(variable(c_void_p, "PetscTrFree").value)(memory, 0, None, None)


def pointer(array: Array) -> c_void_p:
    return c_void_p(array.ctypes.data)


@contextmanager
def silent_errors() -> Iterator[None]:
    call("PetscPushErrorHandler", library.PetscReturnErrorHandler, None)
    try:
        yield
    finally:
        call("PetscPopErrorHandler")
