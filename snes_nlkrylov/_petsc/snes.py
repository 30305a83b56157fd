"""The SNES: reasons, counters, flags, hooks and nonlinear preconditioners."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Iterator
from contextlib import contextmanager
from ctypes import byref, c_int, c_void_p

from petsc4py import PETSc

from .calls import Int, Real, address, call, get
from .fields import Field
from .layout import layout

Reason = PETSc.SNES.ConvergedReason
DIVERGED_NOT_FINITE: int = getattr(Reason, "DIVERGED_FUNCTION_NANORINF", None) or (
    Reason.DIVERGED_FNORM_NAN
)

_UpdateHook = ctypes.PYFUNCTYPE(c_int, c_void_p, Int)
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


def function_domain_error_here(snes: PETSc.SNES) -> bool:
    """Whether the last residual call flagged a domain error."""
    return bool(layout().function_domain_error.read(snes))


def checks_jacobian_domain(snes: PETSc.SNES) -> bool:
    return bool(get("SNESGetCheckJacobianDomainError", c_int, snes))


def take_jacobian_domain_error(snes: PETSc.SNES) -> bool:
    return _take_flag(layout().jacobian_domain_error, snes)


def take_initial_function(snes: PETSc.SNES) -> bool:
    """Whether the function vector holds the start's residual. It serves one solve only."""
    return _take_flag(layout().has_initial_function, snes)


def _take_flag(field: Field, snes: PETSc.SNES) -> bool:
    value = bool(field.read(snes))
    field.write(snes, 0)
    return value


def has_update_hook(snes: PETSc.SNES) -> bool:
    return bool(layout().update_hook.read(snes))


def run_update_hook(snes: PETSc.SNES) -> None:
    """From C, Fortran or petsc4py alike."""
    hook = layout().update_hook.read(snes)
    if hook and (code := _UpdateHook(hook)(snes.handle, snes.getIterationNumber())):
        raise PETSc.Error(code)


def set_norms(snes: PETSc.SNES, x_norm: float, step_norm: float) -> None:
    layout().solution_norm.write(snes, x_norm)
    layout().update_norm.write(snes, step_norm)


def add_linear_iterations(snes: PETSc.SNES, count: int) -> None:
    field = layout().linear_iterations
    field.write(snes, field.read(snes) + count)


def set_step_failures(snes: PETSc.SNES, count: int) -> None:
    layout().step_failures.write(snes, count)


def clear_linear_failures(snes: PETSc.SNES) -> None:
    layout().linear_failures.write(snes, 0)


def count_linear_failure(snes: PETSc.SNES) -> bool:
    """True if the application allows no more."""
    field = layout().linear_failures
    field.write(snes, field.read(snes) + 1)
    return 0 <= snes.getMaxKSPFailures() <= field.read(snes)


def divergence_tolerance(snes: PETSc.SNES) -> float:
    value = get("SNESGetDivergenceTolerance", Real, snes)
    return value if value > 0 else math.inf


def time_step(snes: PETSc.SNES) -> float:
    """That of the TS whose stages the SNES solves, or 0."""
    function, context = c_void_p(), c_void_p()
    call("SNESGetFunction", snes, None, byref(function), byref(context))
    if function.value != address("SNESTSFormFunction"):
        return 0.0
    return get("TSGetTimeStep", Real, context)
