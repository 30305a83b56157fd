"""The application's KSP: what it does beyond iterating, and showing it a solve of ours."""

from __future__ import annotations

import ctypes
import math
from ctypes import byref, c_int, c_void_p

from petsc4py import PETSc

from .calls import Int, address, call, get, has, silent_errors, status
from .layout import layout

#: These solve something other than Jx = b, or do not iterate at all.
_OWN_MIND = "python", "cgls", "lsqr", "qcg", "nash", "stcg", "gltr", "fetidp", "tsirm", "hpddm"
_ERR_NOT_CONVERGED = 91
_ONE_APPLICATION = "preonly", "none"
_RIGHT_ONLY = "fgmres", "pipefgmres", "gcr", "pipegcr", "fcg", "pipefcg", "fbcgs", "fbcgsr"


def changes_the_system(ksp: PETSc.KSP) -> bool:
    """Whether only a real KSPSolve on it gives the step that the application means."""
    fields, pc = layout(), ksp.getPC()
    if pc.getType() == "python":
        pc_has_hooks = any(hasattr(pc.getPythonContext(), f"{w}Solve") for w in ("pre", "post"))
    else:
        pc_has_hooks = any(hook.read(pc) for hook in fields.pc_hooks)
    return (
        pc_has_hooks
        or ksp.getType() in _OWN_MIND
        or any(hook.read(ksp) not in fields.stock_hooks for hook in fields.ksp_hooks)
        or (has("KSPGetDiagonalScale") and bool(get("KSPGetDiagonalScale", c_int, ksp)))
    )


def is_inspected(ksp: PETSc.KSP) -> bool:
    """Whether the application looks into its solves, further than -ksp_monitor does."""
    fields, test, history = layout(), c_void_p(), c_void_p()
    call("KSPGetConvergenceTest", ksp, byref(test), None, None)
    call("KSPGetResidualHistory", ksp, byref(history), None)
    plain = None, address("KSPMonitorResidual"), address("KSPMonitorResidualShort")
    return bool(
        fields.first_ksp_monitor.read(ksp) not in plain
        or fields.second_ksp_monitor.read(ksp)
        or test.value not in (address("KSPConvergedDefault"), address("KSPConvergedSkip"))
        or history
        or ksp.getComputeSingularValues()
    )


def is_monitored(ksp: PETSc.KSP) -> bool:
    return bool(layout().first_ksp_monitor.read(ksp))


def iterates(ksp: PETSc.KSP) -> bool:
    return ksp.getType() not in _ONE_APPLICATION


def is_right_preconditioned(ksp: PETSc.KSP) -> bool:
    if ksp.getType() is None:
        return False
    return ksp.getType() in _RIGHT_ONLY or ksp.getPCSide() == PETSc.PC.Side.RIGHT


def restart_length(ksp: PETSc.KSP) -> int:
    """0 for a method that has none."""
    length, kind = Int(), ksp.getType() or ""
    if kind.endswith("gmres") or kind == "gcr":
        with silent_errors():
            status(
                "KSPGCRGetRestart" if kind == "gcr" else "KSPGMRESGetRestart", ksp, byref(length)
            )
    return length.value


def total_iterations(ksp: PETSc.KSP) -> int:
    return layout().total_iterations.read(ksp)


def record_solve(ksp: PETSc.KSP, steps: int, norm: float, reason: int) -> None:
    """Leave what KSPSolve would, for a solve that was done in its place."""
    ksp.setIterationNumber(steps)
    ksp.setResidualNorm(norm)
    ksp.setConvergedReason(reason)
    layout().total_iterations.write(ksp, total_iterations(ksp) + steps)
    call("KSPConvergedReasonViewFromOptions", ksp)


def record_failure(snes: PETSc.SNES, reason: int) -> None:
    """The same for a failure that ends the nonlinear solve."""
    failures = layout().linear_failures
    failures.write(snes, max(failures.read(snes), 1))
    if snes.getKSP().getConvergedReason() >= 0:
        record_solve(snes.getKSP(), 0, math.inf, reason)
    if get("KSPGetErrorIfNotConverged", c_int, snes.getKSP()):
        raise PETSc.Error(_ERR_NOT_CONVERGED)


def view_if_asked(ksp: PETSc.KSP) -> None:
    call("KSPViewFromOptions", ksp, None, ctypes.c_char_p(b"-ksp_view"))
