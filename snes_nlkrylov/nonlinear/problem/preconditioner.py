"""The application's PC, set up for each new matrix as under Newton."""

from __future__ import annotations

from petsc4py import PETSc

from ..._petsc.solvers import get_over_failure, reuses, set_up_pc
from ...linear.vectors.space import Space
from ...records import Ending, Stop
from ...stopwatch import Timed


class Preconditioner:
    """Hands the matrices to the PC, and applies it with the null space taken out."""

    def __init__(self, space: Space) -> None:
        self._space = space
        #: The matrix of the last set-up, and its state then.
        self._built_at: tuple[int, int] | None = None
        self.null_space = PETSc.NullSpace()

    def begin(self, ksp: PETSc.KSP, pc: PETSc.PC, timed: Timed) -> None:
        """Use this KSP and PC for one solve."""
        self._ksp, self.pc = ksp, pc
        self._apply, self._set_up = timed(pc.apply), timed(set_up_pc)

    def end(self) -> None:
        """Drop the references to the application's objects, since this outlives the solve."""
        del self._ksp, self.pc, self._apply, self._set_up

    def follow_ksp(self) -> None:
        """A callback may have put another PC into the KSP."""
        self.pc = self._ksp.getPC()

    def hand_over(self, operator: PETSc.Mat, matrix: PETSc.Mat) -> bool:
        """Give the KSP its matrices. True if the next use of the PC will set it up."""
        (self._ksp if self.pc == self._ksp.getPC() else self.pc).setOperators(operator, matrix)
        state = matrix.handle, matrix.stateGet()
        is_due = state != self._built_at and not (self._built_at and reuses(self.pc))
        self._built_at = state if is_due else self._built_at
        return is_due

    def set_up(self, operator: PETSc.Mat, matrix: PETSc.Mat) -> bool:
        """Set the PC up for these matrices. False if it was up to date, or is reused."""
        is_new = self.hand_over(operator, matrix)
        if self._space.anywhere(not self._set_up(self.pc)):
            raise Stop(Ending.PRECONDITIONER_FAILED)
        return is_new

    def apply(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        self._apply(r, z)
        if self.null_space:
            self.null_space.remove(z)

    def get_over_failure(self) -> bool:
        """After NaN or Inf: whether the set-up had failed. Leaves the PC fit for the next."""
        return self._space.anywhere(get_over_failure(self.pc))
