"""What the application's KSP and PC are, in the terms that the solver decides by."""

from __future__ import annotations

from dataclasses import dataclass

from petsc4py import PETSc

from .._petsc import ksp as petsc_ksp
from .._petsc.matrices import MATRIX_FREE, SHELLS
from .._petsc.solvers import redundant_type
from ..records import PcKind

_DIRECT = "lu", "cholesky", "qr", "svd"
#: Their set-up costs less than an assembly. None is PETSc's default before its first set-up.
_CHEAP = None, "jacobi", "pbjacobi", "vpbjacobi", "sor", "ilu", "icc", "bjacobi", "asm", "gasm"
_MAY_HOLD_SHELLS = *SHELLS, "composite", "ksp", "mg", "mat"


@dataclass(frozen=True)
class LinearSolver:
    pc: PcKind
    #: Whether each step must come from a real KSPSolve, and whether that is only for watching.
    changes_the_system: bool = False
    is_inspected: bool = False
    #: Whether the KSP is a Krylov method, and whether it judges by the preconditioned residual.
    iterates: bool = False
    is_left: bool = False
    has_null_space: bool = False
    restart: int = 0
    has_shells: bool = False


def describe(
    ksp: PETSc.KSP, pc: PETSc.PC, operator: PETSc.Mat, matrix: PETSc.Mat, bounded: bool
) -> LinearSolver:
    """`pc` is the KSP's own, or an empty one where that is of no use."""
    kind, null_space = _kind(pc, operator, matrix), bool(operator.getNullSpace())
    if bounded and kind is PcKind.DIRECT:
        # Factors are exact for one active set only, and are kept over others.
        kind = PcKind.DEAR
    has_shells = operator.getType() in (*SHELLS, "composite") or pc.getType() in _MAY_HOLD_SHELLS
    if pc != ksp.getPC():
        return LinearSolver(kind, has_null_space=null_space, has_shells=has_shells)
    iterates = petsc_ksp.iterates(ksp)
    is_flexible = pc.getType() == "ksp" or (iterates and petsc_ksp.is_right_preconditioned(ksp))
    return LinearSolver(
        kind,
        petsc_ksp.changes_the_system(ksp),
        # Kept factors are applied through such a KSP, so it shows the truth by itself.
        petsc_ksp.is_inspected(ksp) and (iterates or kind is not PcKind.DIRECT),
        iterates,
        kind is PcKind.DIRECT or not is_flexible,
        null_space,
        petsc_ksp.restart_length(ksp),
        has_shells,
    )


def _kind(pc: PETSc.PC, operator: PETSc.Mat, matrix: PETSc.Mat) -> PcKind:
    name = redundant_type(pc) if pc.getType() == "redundant" else pc.getType()
    has_entries = matrix.getType() not in MATRIX_FREE
    if name == "none" or (name is None and not has_entries):
        return PcKind.NONE
    if name in _CHEAP or not has_entries:
        return PcKind.CHEAP
    return PcKind.DIRECT if name in _DIRECT and operator == matrix else PcKind.DEAR
