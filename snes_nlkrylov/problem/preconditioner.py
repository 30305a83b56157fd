"""The application's PC: setting it up, keeping it over a newer matrix, and applying it."""

from __future__ import annotations

from petsc4py import PETSc

from .._petsc.matrices import nonzero_state
from .._petsc.solvers import (
    clear_failure,
    factor_size,
    has_operators,
    pc_failed_here,
    reuses,
    set_up_pc,
)
from ..records import Ending, Factors, PcKind, Stop
from ..vectors.space import Space
from .diagonal import Diagonal
from .linear import LinearSolver


class Preconditioner:
    """It outlives a solve, as the factors do."""

    def __init__(self, space: Space) -> None:
        self._space = space
        #: Rises whenever the PC becomes another operator.
        self.version = 0
        self.diagonal, self.factors = Diagonal(space), Factors()
        self._left_behind: tuple[object, ...] = ()
        self._built_from: tuple[object, ...] = ()
        self._built_at_state, self._is_unused = -1, False
        #: Those of J and of its transpose.
        self._null_space: tuple[PETSc.NullSpace, PETSc.NullSpace] | None = None

    def begin(self, ksp: PETSc.KSP, pc: PETSc.PC, linear: LinearSolver, matrix: PETSc.Mat) -> str:
        """Start a solve. Says what the application has changed since the last, if anything."""
        self._ksp, self.pc, self._linear = ksp, pc, linear
        self._flag_of_application = reuses(pc)
        if not self._left_behind:
            return "no factors yet"
        if (pc.handle, pc.getType()) != self._left_behind[:2] or not has_operators(pc):
            return "the PC changed"
        changed = self._fingerprint(matrix) != self._left_behind
        return "the matrix changed" if self._space.anywhere(changed) else ""

    def end(self, matrix: PETSc.Mat, keeps: bool) -> None:
        """Take our flag off, so that whoever uses the PC next gets one for the present matrix."""
        self.lower_flag()
        self._left_behind = self._fingerprint(matrix) if keeps and has_operators(self.pc) else ()

    def lower_flag(self) -> None:
        self.pc.setReusePreconditioner(self._flag_of_application)

    def _fingerprint(self, matrix: PETSc.Mat) -> tuple[object, ...]:
        pc = self.pc
        return (
            pc.handle,
            pc.getType(),
            matrix.handle,
            matrix.stateGet(),
            pc.getOperators()[1].handle,
        )

    def note_assembly(self) -> None:
        """SNESComputeJacobian has set the reuse flag as the application's lag asks."""
        self._flag_of_application = reuses(self.pc)

    def note_partial_change(self) -> None:
        """A kept PC may still read the new matrix, as multigrid's finest smoother does."""
        self.version += 1

    def fits(self, matrix: PETSc.Mat) -> bool:
        """Whether the factors could stay over this matrix: the same object, and its pattern."""
        return not self._space.anywhere(self._structure(matrix) != self._built_from)

    def _structure(self, matrix: PETSc.Mat) -> tuple[object, ...]:
        return self.pc.handle, self.pc.getType(), matrix.handle, nonzero_state(matrix)

    def keep(self, operator: PETSc.Mat) -> None:
        self.pc.setReusePreconditioner(True)
        self._null_space = operator.getNullSpace(), operator.getTransposeNullSpace()

    def follow(self, pc: PETSc.PC) -> None:
        """The application has put another PC into its KSP."""
        self.pc = pc

    def set_up(
        self, jacobian: PETSc.Mat, source: PETSc.Mat, operator: PETSc.Mat, matrix: PETSc.Mat
    ) -> bool:
        """Set up for the last two, which are the first two or are reduced from them.

        False if there was nothing to do, as under the application's own lag.
        """
        pc, space = self.pc, self._space
        self._null_space = jacobian.getNullSpace(), jacobian.getTransposeNullSpace()
        self.lower_flag()
        (self._ksp if pc == self._ksp.getPC() else pc).setOperators(operator, matrix)
        if self._linear.pc is PcKind.NONE:
            set_up_pc(pc)
            return False
        is_restructured = not self.fits(source)
        is_new = is_restructured or (
            not self._flag_of_application
            and space.anywhere(matrix.stateGet() != self._built_at_state)
        )
        if is_new:
            self.diagonal.note(source)
        if is_new and self._built_from:
            self.get_over_failure()
        # Such a KSP may rewrite the matrix first, so the set-up is left to it.
        if not self._linear.changes_the_system and space.anywhere(not set_up_pc(pc)):
            raise Stop(Ending.PRECONDITIONER_FAILED)
        self._built_from, self._built_at_state = self._structure(source), matrix.stateGet()
        self.version += is_new
        self._is_unused |= is_new
        if not self._is_unused:
            self._hold()
        if is_restructured:
            fill, is_native = factor_size(pc)
            self.factors = Factors(space.maxima(fill)[0], is_native)
        return is_new

    def apply(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        self.pc.apply(r, z)
        if self._is_unused:
            self._hold()
        if self._null_space and self._null_space[0]:
            self._null_space[0].remove(z)

    def _hold(self) -> None:
        """A Picard residual refills the matrix, which would set the PC up again at every trial.

        This must wait for a first application, which is when block Jacobi factors its blocks.
        """
        self._is_unused = False
        self.pc.setReusePreconditioner(not self._linear.changes_the_system or reuses(self.pc))

    def project_on_range(self, f: PETSc.Vec) -> None:
        if self._null_space and self._null_space[1]:
            self._null_space[1].remove(f)

    def solve(self, f: PETSc.Vec, g: PETSc.Vec) -> None:
        """g = M⁻¹f, for a residual that may lie outside the Jacobian's range."""
        if self.goes_through_ksp:
            self._ksp.solve(f, g)
            self._hold()
        elif self._null_space and self._null_space[1]:
            f.copy(self._space.scratch)
            self.project_on_range(self._space.scratch)
            self.apply(self._space.scratch, g)
        else:
            self.apply(f, g)

    @property
    def goes_through_ksp(self) -> bool:
        return self._linear.pc is PcKind.DIRECT and not self._linear.iterates

    def get_over_failure(self) -> bool:
        """Whether a set-up failed, which shows by giving Inf. Leaves the PC fit for the next."""
        failed = self._space.anywhere(pc_failed_here(self.pc))
        if failed:
            clear_failure(self.pc)
        return failed
