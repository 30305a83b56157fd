"""The SNES: reasons, nonlinear preconditioners, domain errors and bounds."""

from __future__ import annotations

import ctypes
import functools
import mmap
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import c_int, c_void_p

import numpy as np
from petsc4py import PETSc

from .calls import (
    call,
    get,
    has,
    silent_errors,
    status,
)

Reason = PETSc.SNES.ConvergedReason
DIVERGED_NOT_FINITE: int = getattr(Reason, "DIVERGED_FUNCTION_NANORINF", None) or (
    Reason.DIVERGED_FNORM_NAN
)

_ERR_ARG_WRONGSTATE, _ERR_NOT_CONVERGED = 73, 91
_LINE_SEARCH_FAILED_DOMAIN = 2
_FUNCTION_UNPRECONDITIONED, _FUNCTION_PRECONDITIONED = 0, 1


@contextmanager
def lenient(snes: PETSc.SNES) -> Iterator[None]:
    """Suspend -snes_error_if_not_converged."""
    strict = snes.getErrorIfNotConverged()
    snes.setErrorIfNotConverged(False)
    try:
        yield
    finally:
        snes.setErrorIfNotConverged(strict)


def set_reason(snes: PETSc.SNES, reason: int) -> None:
    """Recent setters raise on a strict SNES, even for 0. Raising is left to SNESSolve."""
    with lenient(snes):
        snes.setConvergedReason(reason)


def has_left_npc(snes: PETSc.SNES) -> bool:
    return snes.hasNPC() and snes.getNPCSide() == PETSc.PC.Side.LEFT


def use_preconditioned_function(snes: PETSc.SNES) -> bool:
    """Choose x - N(x) as the residual; False if the application asked for the other kind."""
    if get("SNESGetFunctionType", c_int, snes) == _FUNCTION_UNPRECONDITIONED:
        return False
    call("SNESSetFunctionType", snes, _FUNCTION_PRECONDITIONED)
    return True


def compute_preconditioned_function(snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
    call("SNESComputeFunctionDefaultNPC", snes, x, f)


def function_domain_error_here(snes: PETSc.SNES, x: PETSc.Vec, *scratch: PETSc.Vec) -> bool:
    """Whether the last residual call flagged a domain error. Collective; spoils two vectors."""
    if has("SNESGetFunctionDomainError"):
        return bool(get("SNESGetFunctionDomainError", c_int, snes))
    # The getter is gone, but a line search that meets an infinite residual reads the flag.
    f, step = scratch
    f.set(np.inf)
    step.zeroEntries()
    no_function = ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p)(lambda *_: 0)
    search = PETSc.SNESLineSearch().create(snes.comm)
    call("SNESLineSearchSetSNES", search, snes)
    call("SNESLineSearchSetFunction", search, no_function)
    with lenient(snes):
        call("SNESLineSearchApply", search, x, f, None, step)
    flagged = get("SNESLineSearchGetReason", c_int, search) == _LINE_SEARCH_FAILED_DOMAIN
    search.destroy()
    return flagged


def checks_jacobian_domain(snes: PETSc.SNES) -> bool:
    return has("SNESGetJacobianDomainError") and bool(
        get("SNESGetCheckJacobianDomainError", c_int, snes)
    )


def jacobian_domain_error_here(snes: PETSc.SNES) -> bool:
    return bool(get("SNESGetJacobianDomainError", c_int, snes))


@functools.cache
def program_links(function: str) -> bool:
    """Whether the running executable names a PETSc function, in C or Fortran. Linux only."""
    try:
        with open("/proc/self/exe", "rb") as file:
            image = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    except (OSError, ValueError):
        return False
    with image:
        return any(image.find(f"{n}\0".encode()) >= 0 for n in (function, f"{function.lower()}_"))


def has_bounds(snes: PETSc.SNES, scratch: PETSc.Vec) -> bool:
    """Whether the application set variable bounds. Spoils the SNES's function vector."""
    if get("DMHasVariableBounds", c_int, snes.getDM()):
        return True
    if has("SNESVIGetVariableBounds"):
        with silent_errors():
            given = status("SNESVIGetVariableBounds", snes, None, None) == 0
        return given or program_links("SNESVISetComputeVariableBounds")
    if not has("SNESSolve_NEWTONLS") or has_left_npc(snes):
        return any(
            map(program_links, ("SNESVISetVariableBounds", "SNESVISetComputeVariableBounds"))
        )
    # Old versions have no getter. Newton's solver refuses bounds on its first line, and when
    # it is handed a NaN as the initial residual it returns before it calls the application.
    scratch.set(np.nan)
    call("SNESSetInitialFunction", snes, scratch)
    with silent_errors():
        code = status("SNESSolve_NEWTONLS", snes)
    set_reason(snes, Reason.CONVERGED_ITERATING)
    if code not in (0, _ERR_NOT_CONVERGED, _ERR_ARG_WRONGSTATE):
        raise PETSc.Error(code)
    return code == _ERR_ARG_WRONGSTATE
