"""The application's PC, kept over matrices that are newer than it."""

from typing import NamedTuple

from petsc4py import PETSc

from .._petsc.matrices import nonzero_state
from .._petsc.pc import is_set_up, set_finest_matrix, set_reuse, set_up_pc, set_up_state
from ..stopwatch import Timed

#: Once set up, these no longer read the matrix.
_SELF_CONTAINED = (
    *("none", "lu", "cholesky", "qr", "svd", "redundant", "ilu", "icc", "jacobi", "hypre"),
    *("bjacobi", "asm"),
)


class Changes(NamedTuple):
    """What others have done to the PC and its matrix since our last solve."""

    #: The PC, its type, the matrix or its pattern is another.
    is_replaced: bool
    is_refilled: bool
    is_set_up: bool


class KeptPreconditioner:
    """Holds the PC as it is while we use it. Anyone else gets one for the present matrix."""

    def __init__(self) -> None:
        self.pc, self._matrix = PETSc.PC(), PETSc.Mat()
        #: What the PC was made from: its own identity and type, and the matrix with its pattern.
        self._source: tuple[object, ...] = ()
        #: The matrix's state at the set-up, and at the end of our last solve.
        self._state_at_set_up = self._state = -1
        #: Whether the matrix has been filled again since the set-up.
        self.is_old = False
        self._copy = PETSc.Mat()
        self._has_copy = self._is_held = self._shows_copy = False

    def begin(self, ksp: PETSc.KSP, timed: Timed) -> None:
        self._ksp, self._apply, self._set_up = ksp, timed(PETSc.PC.apply), timed(set_up_pc)

    def end(self) -> None:
        self.release()
        self._ksp = PETSc.KSP()

    @property
    def is_self_contained(self) -> bool:
        """Whether it stays the same operator while the matrix changes."""
        return self._has_copy or self.pc.getType() in _SELF_CONTAINED

    @property
    def is_as_we_set_it_up(self) -> bool:
        """Whether a set-up for the same matrix would change nothing on this rank."""
        is_same = self.is_same_pc() and set_up_state(self.pc) == self._state_at_set_up
        return is_same and self.is_self_contained

    def changes_here(self) -> Changes:
        """Those that this rank sees."""
        pc = self._ksp.getPC()
        if not (self._source and is_set_up(pc)):
            return Changes(is_replaced=True, is_refilled=True, is_set_up=False)
        is_replaced = self._identity(pc, pc.getOperators()[1]) != self._source
        is_renewed = set_up_state(pc) not in (self._state_at_set_up, -1)
        return Changes(is_replaced, self._matrix.stateGet() != self._state, is_renewed)

    def fits_here(self, matrix: PETSc.Mat) -> bool:
        """Whether the PC was made from this very matrix, and its pattern is the same."""
        return self._identity(self._ksp.getPC(), matrix) == self._source

    def is_same_pc(self) -> bool:
        """Whether the KSP still has the PC that was set up, whatever its matrix is now."""
        pc = self._ksp.getPC()
        return (pc.handle, pc.getType()) == self._source[:2]

    def _identity(self, pc: PETSc.PC, matrix: PETSc.Mat) -> tuple[object, ...]:
        return pc.handle, pc.getType(), is_set_up(pc), matrix.handle, nonzero_state(matrix)

    def note_end_of_solve(self) -> None:
        self._state = self._matrix.stateGet()

    def set_up(self) -> bool:
        """For the KSP's present matrix. False if that met a zero pivot on this rank."""
        self.release()
        return self._set_up(self._ksp.getPC())

    def note_set_up(self, keeps_pattern: bool) -> None:
        """The PC has been made for the KSP's present matrix."""
        self.pc, self.is_old = self._ksp.getPC(), False
        operator, self._matrix = self.pc.getOperators()
        self._source = self._identity(self.pc, self._matrix)
        self._state_at_set_up = self._matrix.stateGet()
        # Over a refilled matrix, GAMG would have a new finest level and old coarse ones. That
        # makes it erratic, so the finest level then gets a copy of the old matrix.
        self._has_copy = self.pc.getType() == "gamg" and (
            operator == self._matrix or not self.pc.getUseAmat()
        )
        if self._has_copy and self._copy and keeps_pattern:
            self._matrix.copy(self._copy, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            return
        self._copy.destroy()
        self._copy = self._matrix.duplicate(copy=True) if self._has_copy else self._copy

    def hold(self) -> None:
        """Keep PETSc from setting it up for the newer matrix."""
        if self._is_held:
            return
        self._is_held, self._shows_copy = True, self._has_copy and self.is_old
        set_reuse(self.pc, True)
        if self._shows_copy:
            set_finest_matrix(self.pc, self._copy)

    def release(self) -> None:
        if not self._is_held:
            return
        if self._shows_copy:
            set_finest_matrix(self.pc, self._matrix)
        self._is_held = self._shows_copy = False
        set_reuse(self.pc, False)

    def hold_if_old(self) -> None:
        # A new PC may finish its set-up in its first application, which a hold would prevent.
        if self.is_old or (self._matrix and self._matrix.stateGet() != self._state_at_set_up):
            self.hold()

    def apply(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        self.hold_if_old()
        self._apply(self.pc, r, z)

    def destroy(self) -> None:
        self._copy.destroy()
        self.pc.destroy()
        self._matrix.destroy()
