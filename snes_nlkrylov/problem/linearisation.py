"""Renewing the Jacobian and the PC as a plan asks."""

from __future__ import annotations

import contextlib

from petsc4py import PETSc

from .._petsc.bounds import use_galerkin
from ..records import Ending, Origin, PcKind, Plan, Point, Rebuild, Stop
from .jacobian import Jacobian
from .linear import LinearSolver, describe
from .parts import Parts
from .shift import DiagonalShift


class Linearisation:
    def __init__(
        self, snes: PETSc.SNES, parts: Parts, jacobian: Jacobian, linear: LinearSolver
    ) -> None:
        self._snes, self._parts, self._jacobian, self._linear = snes, parts, jacobian, linear
        self._pc = parts.preconditioner
        #: The Jacobian as another's solver gets it.
        self.operator = jacobian.operator
        self.shift: DiagonalShift | None = None
        self.set_ups = 0
        #: Why the last renewal set up the PC, if it did.
        self.set_up_cause = ""
        if parts.reduced:
            parts.reduced.begin(jacobian.multiply)

    def renew(self, here: Point, plan: Plan) -> None:
        jacobian, pc, cause, self.set_up_cause = self._jacobian, self._pc, plan.set_up_cause, ""
        if plan.rebuild is Rebuild.NOTHING:
            if plan.origin is Origin.LINEAR_RUN:
                jacobian.show(here)
            return
        self.undo_shift()
        jacobian.stretch(plan.stretch)
        if self._refill(here, plan.rebuild is Rebuild.MATRICES):
            self._check_linear_solver()
            if not (cause or self._pc_is_of_use()):
                cause = "the matrix changed"
            if not (cause or self._parts.bounds) and self._linear.pc is PcKind.DEAR:
                pc.note_partial_change()
        if plan.diagonal_shift:
            self.shift = DiagonalShift(
                jacobian.matrix, plan.diagonal_shift, self._parts.space.scratch
            )
        if not cause:
            pc.keep(jacobian.operator)
        elif pc.set_up(jacobian.operator, jacobian.matrix, *self._solver_matrices()):
            self.set_ups, self.set_up_cause = self.set_ups + 1, cause

    def audit(self, root: Point) -> bool:
        """Assemble at a root. False if the PC that led there was made for other equations."""
        with contextlib.suppress(Stop):
            self._refill(root, matrices=True)
        self._pc.keep(self._jacobian.operator)
        return self._pc_is_of_use()

    def _pc_is_of_use(self) -> bool:
        pc, matrix = self._pc, self._jacobian.matrix
        return pc.fits(matrix) and not pc.diagonal.has_other_units(matrix)

    def _solver_matrices(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        jacobian, reduced = self._jacobian, self._parts.reduced
        self.operator, matrix = jacobian.operator, jacobian.matrix
        if reduced:
            use_galerkin(self._pc.pc)
            self.operator, matrix = reduced.build(self.operator, matrix)
        return self.operator, matrix

    def undo_shift(self) -> None:
        if self.shift:
            self.shift.undo()
        self.shift = None

    def _refill(self, here: Point, matrices: bool) -> bool:
        """True if the Jacobian callback ran."""
        self._pc.lower_flag()
        called = self._jacobian.move(here, matrices)
        if called:
            self._pc.note_assembly()
        return called

    def _check_linear_solver(self) -> None:
        """A callback may change the PC or attach a null space, for which we have no vectors."""
        jacobian, ksp, planned = self._jacobian, self._snes.getKSP(), self._linear
        if not jacobian.assembles:
            return
        if self._pc.pc != ksp.getPC():
            self._pc.follow(ksp.getPC())
            raise Stop(Ending.NEW_LINEAR_SOLVER)
        now = describe(
            ksp, self._pc.pc, jacobian.operator, jacobian.matrix, bool(self._parts.bounds)
        )
        needs_basis = now.has_null_space > planned.has_null_space and now.pc is PcKind.NONE
        if (
            needs_basis
            or now.pc != planned.pc
            or now.changes_the_system > planned.changes_the_system
        ):
            self._linear = now
            raise Stop(Ending.NEW_LINEAR_SOLVER)

    def leave_at(self, root: Point) -> None:
        """Assemble at the root, for whoever takes an adjoint or reads the matrix."""
        self._refill(root, matrices=True)
        self._snes.getKSP().setOperators(*self._solver_matrices())
