"""The application's KSP: what it does beyond iterating, and showing it a solve of ours."""

from __future__ import annotations

import ctypes
import math
from ctypes import byref, c_int, c_void_p

from petsc4py import PETSc

from .calls import Int, address, call, getter, has, silent_errors, status
from .layout import layout

#: These solve something other than Jx = b, or do not iterate at all.
_OWN_MIND = "python", "cgls", "lsqr", "qcg", "nash", "stcg", "gltr", "fetidp", "tsirm", "hpddm"
_ONE_APPLICATION = "preonly", "none"
_RIGHT_ONLY = "fgmres", "pipefgmres", "gcr", "pipegcr", "fcg", "pipefcg", "fbcgs", "fbcgsr"
_test = getter("KSPGetConvergenceTest", c_void_p, 1, 4)
_history = getter("KSPGetResidualHistory", c_void_p, 1, 3)
_scales = getter("KSPGetDiagonalScale", c_int) if has("KSPGetDiagonalScale") else lambda _: False
_stops_at_curvature = (
    getter("KSPGetConvergedNegativeCurvature", c_int)
    if has("KSPGetConvergedNegativeCurvature")
    else lambda _: False
)


def changes_the_system(ksp: PETSc.KSP, pc: PETSc.PC) -> bool:
    """Whether only a real KSPSolve on it gives the step that the application means."""
    fields, (pre, post) = layout(), layout().ksp_hooks
    if pc.getType() == "python":
        pc_has_hooks = any(hasattr(pc.getPythonContext(), f"{w}Solve") for w in ("pre", "post"))
    else:
        pc_has_hooks = fields.pc_hooks[0].read(pc) or fields.pc_hooks[1].read(pc)
    return bool(
        pc_has_hooks
        or ksp.getType() in _OWN_MIND
        or not {pre.read(ksp), post.read(ksp)} <= fields.stock_hooks
        or _scales(ksp.handle)
        or _stops_at_curvature(ksp.handle)
    )


def is_inspected(ksp: PETSc.KSP) -> bool:
    """Whether the application looks into its solves, further than -ksp_monitor does."""
    fields = layout()
    plain = None, address("KSPMonitorResidual"), address("KSPMonitorResidualShort")
    return bool(
        fields.first_ksp_monitor.read(ksp) not in plain
        or fields.second_ksp_monitor.read(ksp)
        or _test(ksp.handle) not in (address("KSPConvergedDefault"), address("KSPConvergedSkip"))
        or _history(ksp.handle)
        or ksp.getComputeSingularValues()
    )


def is_monitored(ksp: PETSc.KSP) -> bool:
    return bool(layout().first_ksp_monitor.read(ksp))


def iterates(ksp: PETSc.KSP) -> bool:
    return ksp.getType() not in _ONE_APPLICATION


def is_right_preconditioned(ksp: PETSc.KSP) -> bool:
    kind = ksp.getType()
    if kind is None or kind in _ONE_APPLICATION:
        return False
    return kind in _RIGHT_ONLY or ksp.getPCSide() == PETSc.PC.Side.RIGHT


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
    ksp.setResidualNorm(norm if norm >= 0 else math.inf)
    ksp.setConvergedReason(reason)
    layout().total_iterations.write(ksp, total_iterations(ksp) + steps)
    call("KSPConvergedReasonViewFromOptions", ksp)


def show_step(ksp: PETSc.KSP, step: int, norm: float) -> None:
    """Tell the KSP's monitors of a step that was taken in its place."""
    ksp.setIterationNumber(step)
    ksp.setResidualNorm(norm if norm >= 0 else math.inf)
    ksp.monitor(step, norm)


def view_if_asked(ksp: PETSc.KSP) -> None:
    call("KSPViewFromOptions", ksp, None, ctypes.c_char_p(b"-ksp_view"))
