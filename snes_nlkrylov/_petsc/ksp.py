"""The application's KSP: what it does beyond iterating, and solving in the place of its method."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from ctypes import POINTER, PYFUNCTYPE, c_int, c_void_p
from typing import Any

from petsc4py import PETSc

from .callbacks import Operation, address_of, callback, run
from .calls import Int, address, call, get, has, ignoring_errors, library
from .layout import layout
from .pc import has_hooks

#: These may solve something other than Jx = b.
_OTHER_SYSTEM = "python", "cgls", "lsqr", "qcg", "nash", "stcg", "gltr", "fetidp", "tsirm", "hpddm"
_ONE_APPLICATION = "preonly", "none"
_FLEXIBLE = "fgmres", "pipefgmres", "gcr", "pipegcr", "fcg", "pipefcg", "fbcgs", "fbcgsr"
_Norm = PETSc.KSP.NormType
_Build = PYFUNCTYPE(c_int, c_void_p, c_void_p, POINTER(c_void_p))
#: Not every version has these flags, which change the system or the end of its solve.
_FLAGS = list(filter(has, ["KSPGetDiagonalScale", "KSPGetConvergedNegativeCurvature"]))


def changes_the_system(ksp: PETSc.KSP, pc: PETSc.PC) -> bool:
    """Whether only its own method, on a new PC, gives the step that the application means."""
    return bool(
        has_hooks(pc)
        or ksp.getType() in (*_OTHER_SYSTEM, "chebyshev")  # Its bounds rely on a new PC.
        or any(hook.read(ksp) not in layout().stock_hooks for hook in layout().ksp_hooks)
        or any(get(name, c_int, ksp) for name in _FLAGS)
    )


def has_own_test(ksp: PETSc.KSP) -> bool:
    """Whether something other than its tolerances ends its iterations."""
    # A KSP with no type yet cannot be asked for its norm.
    has_no_norm = bool(ksp.getType()) and ksp.getNormType() == _Norm.NONE
    test = get("KSPGetConvergenceTest", c_void_p, ksp, unwanted=2)
    return iterates(ksp) and (has_no_norm or test != address("KSPConvergedDefault"))


def is_monitored(ksp: PETSc.KSP) -> bool:
    return bool(layout().ksp_monitors.read(ksp))


def is_inspected(ksp: PETSc.KSP) -> bool:
    """Whether the application looks at the iterations of its method."""
    history = get("KSPGetResidualHistory", c_void_p, ksp, unwanted=1)
    return bool(is_monitored(ksp) or history or ksp.getComputeSingularValues())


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
    kind = ksp.getType() or ""
    if kind.endswith("gmres") or kind == "gcr":
        with ignoring_errors():
            return get("KSPGCRGetRestart" if kind == "gcr" else "KSPGMRESGetRestart", Int, ksp)
    return 0


def total_iterations(ksp: PETSc.KSP) -> int:
    return layout().total_iterations.read(ksp)


class Method:
    """Puts a function in the place of a KSP's method, for one KSPSolve.

    KSPSolve still does all the rest: hooks, null spaces, counts and views.
    """

    def __init__(self, ksp: PETSc.KSP, solve: Callable[[], None]) -> None:
        def once(handle: int) -> None:
            self._in_place.close()
            solve()

        if ksp.getType() is None:
            ksp.setType(PETSc.KSP.Type.GMRES)
        self._ksp, self._theirs = ksp, Operation(layout().ksp_solve.read(ksp))
        self._callback = callback(Operation, once)
        self._in_place = ExitStack()
        self._in_place.enter_context(layout().ksp_solve.replaced(ksp, address_of(self._callback)))

    def close(self) -> None:
        """Call it once PETSc has returned from the function. It ends a reference cycle."""
        self._in_place.close()
        self._callback = None

    def run_applications(self) -> None:
        run(self._theirs, self._ksp.handle)


def announce_new_matrices(ksp: PETSc.KSP) -> None:
    """Have its type's set-up called for each new matrix, before the PC's. See `is_solving`."""
    layout().sets_up_for_new_matrix.write(ksp, 1)
    if not get("KSPGetResidualHistory", c_void_p, ksp, unwanted=1):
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
    show_result(ksp, step, norm, ksp.getConvergedReason())
    ksp.monitor(step, norm)


@contextmanager
def showing_solution(ksp: PETSc.KSP) -> Iterator[None]:
    """Meanwhile a monitor that asks for the iterate gets the KSP's solution vector."""

    def build(_: int, place: int | None, result: Any) -> None:
        if place:
            call("VecCopy", ksp.getSolution(), c_void_p(place))
        result[0] = place or ksp.getSolution().handle

    pointer, by_default = callback(_Build, build), address("KSPBuildResidualDefault")
    with (
        layout().build_solution.replaced(ksp, address_of(pointer)),
        layout().build_residual.replaced(ksp, by_default),
    ):
        yield


def view_if_asked(ksp: PETSc.KSP) -> None:
    call("KSPViewFromOptions", ksp, None, b"-ksp_view")


def make_stand_in(ksp: PETSc.KSP, name: str) -> None:
    """Give it a type that only carries monitors and a view, for solves that are ours."""
    call("KSPRegister", name.encode(), library.KSPCreate_PREONLY)
    ksp.setType(name)
