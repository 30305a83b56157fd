"""`LinearGCRO`: the linear solver of Newton's loop, as a KSP of its own."""

from petsc4py import PETSc

from .._petsc import process
from .._petsc.callbacks import without_traps
from .._petsc.ksp import (
    allow_no_norm,
    announce_new_matrices,
    has_own_test,
    is_monitored,
    is_solving,
)
from .._petsc.pc import has_hooks, may_call_application, reuses, set_reuse
from ..constants import CYCLE_STEPS, PETSC_RESTART, SHORT_K, WINDOW
from ..records import Method, Sizes, WindowUse
from .sequence import SequenceSolver


class LinearGCRO:
    """A KSP for a sequence of systems whose matrices change a little at a time.

    It keeps the PC and a window of slow modes, and sets the PC up again only when that pays. It
    takes the options of a GMRES, and has none besides.

        -ksp_type python -ksp_python_type snes_nlkrylov.LinearGCRO -pc_type gamg
    """

    def __init__(self) -> None:
        self._solver: SequenceSolver | None = None
        self._ksp_handle: int | None = None
        self._restart, self._holds_pc = PETSC_RESTART, False
        self._solves = 0

    # PETSc calls the methods below.

    def create(self, ksp: PETSc.KSP) -> None:
        process.retire_at_exit(ksp)
        with process.visible_errors(ksp):
            if ksp.getClassName() != "KSP":
                raise ValueError("LinearGCRO is a KSP; -snes_python_type takes snes_nlkrylov.GCRO")
            if self._ksp_handle not in (None, ksp.handle):
                raise ValueError("this LinearGCRO serves another KSP; give each its own")
            self._ksp_handle = ksp.handle
            allow_no_norm(ksp)

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        prefix = ksp.getOptionsPrefix() or ""
        restart = PETSc.Options(prefix).getInt("ksp_gmres_restart", self._restart)
        with process.visible_errors(ksp):
            if restart < 1:
                raise ValueError(f"-{prefix}ksp_gmres_restart takes at least 1, not {restart}")
        if restart != self._restart:
            self.reset(ksp)
        self._restart = restart

    def setUp(self, ksp: PETSc.KSP) -> None:
        """KSPSolve sets the PC up next, for each new matrix. That is for `solve` to decide."""
        pc = ksp.getPC()
        # A PC's own hooks run before `solve`, and need its set-up.
        if self._solver and is_solving(ksp) and not (reuses(pc) or has_hooks(pc)):
            set_reuse(pc, True)
            self._holds_pc = True

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._run(ksp, b, x, is_transposed=False)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._run(ksp, b, x, is_transposed=True)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        if self._solver and viewer.getType() == PETSc.Viewer.Type.ASCII:
            set_ups, solver = self._solver.client.counts.set_ups, self._solver
            viewer.printfASCII(f"  solves: {self._solves}, set-ups of the PC: {set_ups}\n")
            viewer.printfASCII(f"  window: {solver.window_size}, vectors: {solver.work_vectors}\n")

    def reset(self, ksp: PETSc.KSP) -> None:
        if self._solver:
            self._solver.destroy()
        self._solver, self._solves = None, 0

    def destroy(self, ksp: PETSc.KSP) -> None:
        process.forget(ksp)
        if self._ksp_handle == ksp.handle:
            self.reset(ksp)
            self._ksp_handle = None

    def _run(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, is_transposed: bool) -> None:
        pc, side = ksp.getPC(), ksp.getPCSide()
        if self._holds_pc:
            set_reuse(pc, False)
        self._holds_pc = False
        announce_new_matrices(ksp)
        # On the right, PETSc would apply the PC to the iterate that it builds for a monitor.
        if turns := side != PETSc.PC.Side.LEFT and (is_monitored(ksp) or has_own_test(ksp)):
            ksp.setPCSide(PETSc.PC.Side.LEFT)
        try:
            with process.visible_errors(ksp):
                reason = without_traps(self._solver_for(ksp, b, x).solve, ksp, b, x, is_transposed)
        except Exception as error:
            cause = process.original_exception(error)
            raise cause from cause.__cause__
        finally:
            if turns:
                ksp.setPCSide(side)
        self._solves += 1
        ksp.setConvergedReason(reason)

    def _solver_for(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> SequenceSolver:
        if b.getSize() != x.getSize():
            raise ValueError(f"LinearGCRO needs a square matrix, not {b.size} by {x.size}")
        if not self._solver:
            has_shells = may_call_application(ksp.getOperators()[0], ksp.getPC())
            m = min(CYCLE_STEPS, self._restart)
            sizes = Sizes(Method(WindowUse.DEFLATE), m, WINDOW, SHORT_K, follows_restart=True)
            self._solver = SequenceSolver(x, sizes, has_shells, self._restart)
        return self._solver
