"""The application's PC: setting it up, keeping it over a newer matrix, and applying it."""

from __future__ import annotations

from petsc4py import PETSc

from .._petsc.matrices import nonzero_state
from .._petsc.solvers import (
    clear_failure,
    hand_back,
    has_operators,
    pc_failed_here,
    reuses,
    set_up_pc,
)
from ..records import Ending, Stop
from ..vectors.space import Space
from .stopwatch import Timed

_SELF_CONTAINED = "none", "lu", "cholesky", "qr", "svd", "ilu", "icc", "jacobi", "hypre"


class Preconditioner:
    """It outlives a solve, as the factors do."""

    def __init__(self, space: Space) -> None:
        self._space = space
        #: The matrices that the KSP is meant to have, and a copy that stands in for them.
        self._matrices: tuple[PETSc.Mat, PETSc.Mat] | None = None
        self._copy: PETSc.Mat | None = None
        self._shows_copy = self._is_unused = False
        self._built_from: tuple[object, ...] = ()
        self._built_at: tuple[int, int] | None = None
        self._left_behind: tuple[object, ...] = ()
        self.null_space = PETSc.NullSpace()

    def begin(self, ksp: PETSc.KSP, pc: PETSc.PC, by_ksp: bool, timed: Timed) -> None:
        self._ksp, self.pc = ksp, pc
        self._apply, self._set_up = timed(ksp.solve if by_ksp else pc.apply), timed(set_up_pc)

    def is_untouched_here(self, matrix: PETSc.Mat) -> bool:
        """Whether the PC and the matrix are on this rank as the last solve left them."""
        if not (self._left_behind and has_operators(self.pc)):
            return False
        return self._fingerprint(matrix) == self._left_behind

    def end(self, matrix: PETSc.Mat, keeps: bool) -> None:
        self.release()
        self._left_behind = self._fingerprint(matrix) if keeps and self._matrices else ()
        del self._ksp, self.pc, self._apply, self._set_up

    def _fingerprint(self, matrix: PETSc.Mat) -> tuple[object, ...]:
        return *self._structure(matrix), matrix.stateGet(), self.pc.getOperators()[1].handle

    def _structure(self, matrix: PETSc.Mat) -> tuple[object, ...]:
        return self.pc.handle, self.pc.getType(), matrix.handle, nonzero_state(matrix)

    def fits(self, matrix: PETSc.Mat) -> bool:
        """Whether the factors could stay over this matrix: the same object, and its pattern."""
        return not self._space.anywhere(self._structure(matrix) != self._built_from)

    @property
    def is_self_contained(self) -> bool:
        """Whether it stays the same operator while held. Multigrid's finest level would not."""
        return self._shows_copy or self.pc.getType() in _SELF_CONTAINED

    def hold(self) -> None:
        """Keep the PC as it is, whatever becomes of the matrix."""
        self._is_unused = False
        self.pc.setReusePreconditioner(True)

    def release(self) -> None:
        """Whoever uses the PC next gets one for the present matrix."""
        if self._shows_copy and self._matrices:
            self._set_operators(*self._matrices)
            self._shows_copy = False
        self.pc.setReusePreconditioner(False)

    def _set_operators(self, operator: PETSc.Mat, matrix: PETSc.Mat) -> None:
        (self._ksp if self.pc == self._ksp.getPC() else self.pc).setOperators(operator, matrix)

    def follow_ksp(self, is_ours: bool) -> Preconditioner:
        """A callback may have put another PC into the KSP."""
        if not is_ours:
            self.pc = self._ksp.getPC()
        return self

    def hand_over(self, operator: PETSc.Mat, matrix: PETSc.Mat) -> bool:
        """Give the KSP its matrices. True if the next use of the PC will set it up."""
        self._set_operators(operator, matrix)
        self._matrices, self._shows_copy = (operator, matrix), False
        state = matrix.handle, matrix.stateGet()
        is_due = state != self._built_at and not (self._built_at and reuses(self.pc))
        self._built_at = state if is_due else self._built_at
        return is_due

    def note_source(self, source: PETSc.Mat) -> None:
        """The PC is now made for this matrix, or for one that is reduced from it."""
        self._built_from = self._structure(source)

    def set_up(self, operator: PETSc.Mat, matrix: PETSc.Mat, freezes: bool) -> bool:
        """False if there was nothing to do.

        Kept over a refilled matrix, GAMG has a new finest level over old coarse ones, and turns
        erratic. With `freezes` it is made for a copy, and stays a fixed operator.
        """
        if freezes and self.pc.getType() == "gamg" and operator == matrix:
            self._freeze(matrix)
            is_new = True
        else:
            is_new = self.hand_over(operator, matrix)
        if self._space.anywhere(not self._set_up(self.pc)):
            raise Stop(Ending.PRECONDITIONER_FAILED)
        # Block Jacobi may factor its blocks at the first application, which a hold would stop.
        self._is_unused = True
        return is_new

    def _freeze(self, matrix: PETSc.Mat) -> None:
        if self._copy and self.fits(matrix):
            matrix.copy(self._copy, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            if self.pc.getOperators()[1] != self._copy and self._built_at is None:
                hand_back(self.pc, self._copy)
        else:
            self._copy = matrix.duplicate(copy=True)
        self._copy.setNearNullSpace(matrix.getNearNullSpace())
        self._copy.setNullSpace(matrix.getNullSpace())
        self._set_operators(self._copy, self._copy)
        self._matrices, self._shows_copy, self._built_at = (matrix, matrix), True, None

    def apply(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        self._apply(r, z)
        if self._is_unused:
            self.hold()
        if self.null_space:
            self.null_space.remove(z)

    def get_over_failure(self) -> bool:
        """After NaN or Inf: whether the set-up had failed. Leaves the PC fit for the next."""
        failed = self._space.anywhere(pc_failed_here(self.pc))
        if self._matrices:
            clear_failure(self.pc)
            self.pc.getOperators()[1].stateIncrease()
        return failed

    def destroy(self) -> None:
        if self._copy:
            self._copy.destroy()
        self._matrices = None
