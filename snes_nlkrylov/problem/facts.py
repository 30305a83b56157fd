"""The application's set-up, in the terms that the solver decides by. All ranks share them."""

from __future__ import annotations

from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

from .._petsc import ksp as petsc_ksp
from .._petsc import snes as petsc_snes
from .._petsc.bounds import has_bounds
from .._petsc.linesearch import PetscLineSearch
from .._petsc.matrices import MATRIX_FREE, SHELLS, application_sets_lag, can_multiply
from .._petsc.solvers import factors_in_place, redundant_type
from ..records import PcKind

_DIRECT = "lu", "cholesky", "qr", "svd"
#: Their set-up costs less than an assembly. None is PETSc's default before its first set-up.
_CHEAP = None, "jacobi", "pbjacobi", "vpbjacobi", "sor", "ilu", "icc", "bjacobi", "asm", "gasm"
_MAY_HOLD_SHELLS = *SHELLS, "composite", "ksp", "mg", "mat"
_SCHEDULES = PETSc.SNES.NormSchedule


class Facts(NamedTuple):
    # A program may set these on one rank alone.
    has_update_hook: bool
    edits_steps: bool
    ksp_changes_the_system: bool
    ksp_is_inspected: bool

    pc: PcKind
    #: Whether the Jacobian callback fills a matrix, and whether products are differenced.
    assembles: bool
    differenced: bool
    #: Whether a product or the PC may run code of the application's, and whether the PC is such.
    has_shells: bool
    has_shell_pc: bool
    #: Whether the operator is made for products alone.
    has_own_product: bool
    #: Whether the PC is made from the operator itself, and whether that destroys it.
    has_one_matrix: bool
    factors_in_place: bool
    has_null_space: bool
    #: Whether the KSP is a Krylov method.
    iterates: bool
    #: Whether it preconditions from the left, which needs a PC that is a fixed operator.
    is_left: bool
    lags: bool

    has_right_npc: bool
    has_left_npc: bool
    has_objective: bool
    search_is_chosen: bool
    takes_full_steps: bool
    #: False for a smoother or a nonlinear preconditioner, which just takes its steps.
    tests: bool
    has_own_test: bool
    bounded: bool

    @property
    def has_hooks(self) -> bool:
        return self.has_update_hook or self.has_right_npc

    @property
    def ksp_applies_pc(self) -> bool:
        """Whether each use of the factors is a real KSPSolve, so that its monitors see it."""
        return self.ksp_is_inspected and not self.iterates and self.pc is PcKind.DIRECT

    @property
    def is_matrix_free(self) -> bool:
        """With neither a matrix nor a PC there is nothing to keep but the window."""
        return not self.assembles and self.pc is PcKind.NONE


def read_facts(
    snes: PETSc.SNES, pc: PETSc.PC, operator: PETSc.Mat, matrix: PETSc.Mat, has_callback: bool
) -> Facts:
    """`pc` is the KSP's own, or an empty one where that is of no use."""
    ksp, search = snes.getKSP(), PetscLineSearch(snes)
    local = (
        petsc_snes.has_update_hook(snes),
        search.edits_steps(),
        petsc_ksp.changes_the_system(ksp, pc),
        petsc_ksp.is_inspected(ksp),
    )
    pc_type, operator_type = pc.getType(), operator.getType()
    has_entries, has_left_npc = matrix.getType() not in MATRIX_FREE, petsc_snes.has_left_npc(snes)
    tests = snes.getNormSchedule() in (_SCHEDULES.NORM_ALWAYS, _SCHEDULES.NORM_DEFAULT)
    return Facts(
        *_each_anywhere(snes.comm, local),
        _kind(redundant_type(pc) if pc_type == "redundant" else pc_type, has_entries),
        has_callback and has_entries,
        operator_type == "mffd",
        operator_type in (*SHELLS, "composite") or pc_type in _MAY_HOLD_SHELLS,
        pc_type in (*SHELLS, "lmvm", "mat"),
        operator_type in MATRIX_FREE and can_multiply(operator),
        operator == matrix,
        factors_in_place(pc),
        bool(operator.getNullSpace() or operator.getTransposeNullSpace()),
        petsc_ksp.iterates(ksp),
        pc_type != "ksp" and not petsc_ksp.is_right_preconditioned(ksp),
        application_sets_lag(snes),
        snes.hasNPC() and not has_left_npc,
        has_left_npc,
        petsc_snes.has_objective(snes),
        search.is_chosen(),
        search.takes_full_steps(),
        tests and not petsc_snes.takes_fixed_steps(snes),
        petsc_snes.has_own_test(snes),
        has_bounds(snes),
    )


def _each_anywhere(comm: PETSc.Comm, flags: tuple[bool, ...]) -> tuple[bool, bool, bool, bool]:
    bits = sum(flag << place for place, flag in enumerate(flags))
    if comm.size > 1:
        bits = comm.tompi4py().allreduce(bits, MPI.BOR)
    return bool(bits & 1), bool(bits & 2), bool(bits & 4), bool(bits & 8)


def _kind(name: str | None, has_entries: bool) -> PcKind:
    if name == "none" or (name is None and not has_entries):
        return PcKind.NONE
    if name in _CHEAP:
        return PcKind.CHEAP
    return PcKind.DIRECT if name in _DIRECT else PcKind.EXPENSIVE
