"""The process: citations, an embedded interpreter, exceptions, and the exit."""

import atexit
import ctypes
import functools
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import c_int, c_void_p

from petsc4py import PETSc

from .calls import UnknownPetsc, call, get, variable

#: PETSc 3.18 destroys leftover objects after the interpreter has gone, and crashes on any of
#: type "python". Raw handles are kept, since a reference would keep the objects alive.
_python_objects: dict[int, str] = {}
_HARMLESS_TYPES = {"SNES": b"ksponly", "KSP": b"preonly", "Mat": b"shell"}


@functools.cache
def cite(entry: str) -> None:
    """PetscCitationsRegister, which is an inline function."""
    text, citations = entry.encode(), variable(c_void_p, "PetscCitationsList")
    buffer = get("PetscSegBufferGet", c_void_p, citations, ctypes.c_size_t(len(text)))
    ctypes.memmove(buffer, text, len(text))


def is_embedded() -> bool:
    """Whether Python runs inside a C or Fortran program, and so has no script of its own."""
    return not sys.orig_argv


@contextmanager
def visible_errors(solver: PETSc.Object) -> Iterator[None]:
    """Print an exception in a C or Fortran program, which would see only an error code."""
    try:
        yield
    except Exception as error:
        show_error(solver, error)
        raise


def show_error(solver: PETSc.Object, error: Exception) -> None:
    # PETSc has reported its own errors already.
    if is_embedded() and not isinstance(error, PETSc.Error):
        is_explained = isinstance(error, ValueError | UnknownPetsc)
        text = str(error) if is_explained else traceback.format_exc()
        print(f"[{solver.comm.rank}] snes_nlkrylov: {text}", file=sys.stderr, flush=True)


def original_exception(error: BaseException) -> BaseException:
    """Recent petsc4py wraps a callback's exception once for each C function that it crosses."""
    while isinstance(error, PETSc.Error) and error.__cause__ is not None:
        error = error.__cause__
    return error


def wants_help() -> bool:
    return bool(get("PetscOptionsHasHelp", c_int, None))


def retire_at_exit(obj: PETSc.Object) -> None:
    _python_objects[obj.handle] = obj.getClassName()


def forget(obj: PETSc.Object) -> None:
    _python_objects.pop(obj.handle, None)


@atexit.register
def _retire() -> None:
    # A C or Fortran program ends the interpreter in PetscFinalize, after the types are gone.
    while _python_objects and not (PETSc.Sys.isFinalized() or is_embedded()):
        handle, kind = _python_objects.popitem()
        call(f"{kind}SetType", c_void_p(handle), _HARMLESS_TYPES[kind])
