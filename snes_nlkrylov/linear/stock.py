"""PETSc's GMRES and CG on the PC of another KSP, for the solves in which ours would not pay."""

from petsc4py import PETSc

from .._petsc.pc import without_hooks
from ..constants import PETSC_RESTART
from ..krylov.operator import Show

_Norm, _Side, _Reason = PETSc.KSP.NormType, PETSc.PC.Side, PETSc.KSP.ConvergedReason
#: The caller's test ends a solve, so the KSP's own limit must not.
_NO_LIMIT = 2**31 - 1


class StockMethod:
    """Runs in C, and hands each step's norm to the caller's test."""

    def __init__(self) -> None:
        self._ksp, self._is_transposed, self.restart = PETSc.KSP(), False, PETSC_RESTART

    def prepare(self, kind: str, pc: PETSc.PC, is_left: bool, is_transposed: bool = False) -> None:
        """It tests the preconditioned residual if the PC `is_left`, and else the true one."""
        ksp, self._is_transposed = self._ksp, is_transposed
        if not ksp:
            ksp.create(pc.comm)
            # Under this prefix no option of the user's applies to it.
            ksp.setOptionsPrefix("nlkrylov_stock_")
            ksp.setTolerances(max_it=_NO_LIMIT)
        ksp.setPC(pc)
        # On the right the PC may vary, as under any flexible method that the application had.
        ksp.setType("fgmres" if kind == "gmres" and not (is_left or is_transposed) else kind)
        ksp.setGMRESRestart(self.restart)
        ksp.setNormType(_Norm.PRECONDITIONED if is_left else _Norm.UNPRECONDITIONED)
        ksp.setPCSide(_Side.LEFT if is_left or kind == "cg" else _Side.RIGHT)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec, is_done: Show) -> int:
        """`is_done` hears of the start and of each step. Returns the KSP's own reason."""
        last_step = -1

        def test(_: PETSc.KSP, step: int, norm: float) -> int:
            nonlocal last_step
            # GMRES tests a step again when it restarts.
            is_new, last_step = step > last_step, step
            return _Reason.CONVERGED_ITS if is_new and is_done(step, norm) else 0

        ksp = self._ksp
        ksp.setConvergenceTest(test)
        try:
            with without_hooks(ksp.getPC()):
                (ksp.solveTranspose if self._is_transposed else ksp.solve)(b, x)
        finally:
            ksp.setConvergenceTest(None)
        return ksp.getConvergedReason()

    def build_solution(self, x: PETSc.Vec) -> None:
        """From within `is_done`."""
        self._ksp.buildSolution(x)

    def destroy(self) -> None:
        self._ksp.destroy()
