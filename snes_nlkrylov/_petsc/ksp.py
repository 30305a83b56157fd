"""The application's KSP: what it does beyond iterating, and solving in the place of its method."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable
from ctypes import byref, c_int, c_void_p

from petsc4py import PETSc

from .callbacks import Callback, Operation, address_of, run
from .calls import Int, address, call, getter, has, library, silent_errors, status
from .layout import layout
from .pc import has_hooks

#: These solve something other than Jx = b, or rely on a PC that is new.
_OWN_MIND = (
    *("python", "cgls", "lsqr", "qcg", "nash", "stcg", "gltr", "fetidp", "tsirm", "hpddm"),
    "chebyshev",
)
_ONE_APPLICATION = "preonly", "none"
_FLEXIBLE = "fgmres", "pipefgmres", "gcr", "pipegcr", "fcg", "pipefcg", "fbcgs", "fbcgsr"
_Norm = PETSc.KSP.NormType
_test = getter("KSPGetConvergenceTest", c_void_p, 1, 4)
_history = getter("KSPGetResidualHistory", c_void_p, 1, 3)
_total_iterations = getter("KSPGetTotalIterations", Int)
_scales = getter("KSPGetDiagonalScale", c_int) if has("KSPGetDiagonalScale") else lambda _: False
_stops_at_curvature = (
    getter("KSPGetConvergedNegativeCurvature", c_int)
    if has("KSPGetConvergedNegativeCurvature")
    else lambda _: False
)


def changes_the_system(ksp: PETSc.KSP, pc: PETSc.PC) -> bool:
    """Whether only its own method, on a new PC, gives the step that the application means."""
    fields, (pre, post) = layout(), layout().ksp_hooks
    return bool(
        has_hooks(pc)
        or ksp.getType() in _OWN_MIND
        or not {pre.read(ksp), post.read(ksp)} <= fields.stock_hooks
        or _scales(ksp.handle)
        or _stops_at_curvature(ksp.handle)
    )


def has_own_test(ksp: PETSc.KSP) -> bool:
    """Whether something other than its tolerances ends its iterations."""
    # A KSP with no type yet cannot be asked for its norm.
    has_no_norm = bool(ksp.getType()) and ksp.getNormType() == _Norm.NONE
    return iterates(ksp) and (has_no_norm or _test(ksp.handle) != address("KSPConvergedDefault"))


def is_monitored(ksp: PETSc.KSP) -> bool:
    return bool(layout().ksp_monitors.read(ksp))


def is_inspected(ksp: PETSc.KSP) -> bool:
    """Whether the application looks at the iterations of its method."""
    return bool(is_monitored(ksp) or _history(ksp.handle) or ksp.getComputeSingularValues())


def iterates(ksp: PETSc.KSP) -> bool:
    return ksp.getType() not in _ONE_APPLICATION


def tests_on_the_left(ksp: PETSc.KSP) -> bool:
    """Whether it judges by the preconditioned residual, and so takes its PC to be fixed."""
    kind = ksp.getType()
    if kind != "python" and (kind in _FLEXIBLE or ksp.getPC().getType() == "ksp"):
        return False
    return kind is None or kind in _ONE_APPLICATION or ksp.getNormType() == _Norm.PRECONDITIONED


def tested_norm(ksp: PETSc.KSP, r: PETSc.Vec, z: PETSc.Vec) -> float:
    """That of a residual r, with z = M⁻¹r, which the KSP holds against its atol."""
    kind = ksp.getNormType()
    pair = {_Norm.PRECONDITIONED: (z, z), _Norm.NATURAL: (r, z)}.get(kind, (r, r))
    return abs(PETSc.Vec.dot(*pair)) ** 0.5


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
    return _total_iterations(ksp.handle)


class Method:
    """Puts a function in the place of a KSP's method, for one KSPSolve.

    KSPSolve still does all the rest: hooks, null spaces, counts and views.
    """

    def __init__(self, ksp: PETSc.KSP, solve: Callable[[], None]) -> None:
        def once(handle: int) -> None:
            self._restore()
            solve()

        if ksp.getType() is None:
            ksp.setType(PETSc.KSP.Type.GMRES)
        self._ksp, self._field = ksp, layout().ksp_solve
        self._theirs = Operation(self._field.read(ksp))
        self._callback: Callback | None = Callback(Operation, once)
        self._field.write(ksp, self._callback.address)

    def _restore(self) -> None:
        if self._callback and self._field.read(self._ksp) == self._callback.address:
            self._field.write(self._ksp, address_of(self._theirs))

    def close(self) -> None:
        """Call it once PETSc has returned from the function. It ends a reference cycle."""
        self._restore()
        self._callback = None

    def run_applications(self) -> None:
        run(self._theirs, self._ksp.handle)


def announce_new_matrices(ksp: PETSc.KSP) -> None:
    """Have its type's set-up called for each new matrix, before the PC's. See `is_solving`."""
    layout().sets_up_for_new_matrix.write(ksp, 1)
    if not _history(ksp.handle):
        ksp.setConvergenceHistory(1, reset=True)


def is_solving(ksp: PETSc.KSP) -> bool:
    """During that set-up: whether KSPSolve has called it. Only KSPSolve clears the history."""
    return not len(ksp.getConvergenceHistory())


def allow_no_norm(ksp: PETSc.KSP) -> None:
    """PETSc refuses -ksp_norm_type none for a Python KSP, though a smoother needs it."""
    for side in PETSc.PC.Side.LEFT, PETSc.PC.Side.RIGHT:
        call("KSPSetSupportedNorm", ksp, _Norm.NONE, side, Int(1))


def solve(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
    """KSPSolve, which raises again what a `Method` has raised."""
    run(library.KSPSolve, *(c_void_p(obj.handle) for obj in (ksp, b, x)))


def show_result(ksp: PETSc.KSP, steps: int, norm: float, reason: int) -> None:
    ksp.setIterationNumber(steps)
    ksp.setResidualNorm(norm if norm >= 0 else math.inf)
    ksp.setConvergedReason(reason)


def record_solve(ksp: PETSc.KSP, steps: int, norm: float, reason: int) -> None:
    """Leave what KSPSolve would, for a solve that was done outside it."""
    show_result(ksp, steps, norm, reason)
    layout().total_iterations.write(ksp, total_iterations(ksp) + steps)
    call("KSPConvergedReasonViewFromOptions", ksp)


def show_step(ksp: PETSc.KSP, step: int, norm: float) -> None:
    """Tell the KSP's monitors of a step that was taken in its place."""
    ksp.setIterationNumber(step)
    ksp.setResidualNorm(norm if norm >= 0 else math.inf)
    ksp.monitor(step, norm)


def view_if_asked(ksp: PETSc.KSP) -> None:
    call("KSPViewFromOptions", ksp, None, ctypes.c_char_p(b"-ksp_view"))


def make_stand_in(ksp: PETSc.KSP, name: str) -> None:
    """Give it a type that only carries monitors and a view, for solves that are ours."""
    call("KSPRegister", name.encode(), library.KSPCreate_PREONLY)
    ksp.setType(name)
