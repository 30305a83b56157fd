"""The application's set-up, in the terms that the solver decides by. All ranks share them."""

from __future__ import annotations

from collections.abc import Container
from typing import NamedTuple, cast

from mpi4py import MPI
from petsc4py import PETSc

from .._petsc import ksp as petsc_ksp
from .._petsc import snes as petsc_snes
from .._petsc.bounds import has_bounds
from .._petsc.linesearch import PetscLineSearch
from .._petsc.matrices import MATRIX_FREE, application_sets_lag
from .._petsc.pc import factors_in_place, may_call_application
from ..linear.prices import kind_of
from ..records import PcKind

_Flags = tuple[bool, bool, bool, bool, bool]
_SCHEDULES = PETSc.SNES.NormSchedule


class Facts(NamedTuple):
    """What the application has chosen, as of the start of a solve."""

    # A program may set these on one rank alone.
    has_update_hook: bool
    edits_steps: bool
    ksp_changes_the_system: bool
    ksp_has_own_test: bool
    ksp_is_inspected: bool

    pc: PcKind
    #: Whether the Jacobian callback fills a matrix, and whether products are differenced.
    assembles: bool
    differenced: bool
    #: Whether the operator has no entries, so that its products may follow x.
    operator_is_matrix_free: bool
    #: Whether a product or the PC may run code of the application's.
    has_shells: bool
    #: Whether the PC is made from the operator itself, and whether that destroys it.
    has_one_matrix: bool
    factors_in_place: bool
    has_null_space: bool
    #: Whether the KSP is a Krylov method.
    iterates: bool
    #: Whether a lag is other than 1; and whether -snes_lag_jacobian is given at all.
    lags: bool
    wants_newtons_steps: bool

    has_right_npc: bool
    has_left_npc: bool
    has_objective: bool
    search_is_chosen: bool
    search_is_stateless: bool
    search_takes_good_steps: bool
    #: False for a smoother or a nonlinear preconditioner, which just takes its steps.
    tests: bool
    has_own_test: bool
    bounded: bool

    @property
    def has_hooks(self) -> bool:
        return self.has_update_hook or self.has_right_npc

    @property
    def is_matrix_free(self) -> bool:
        """With neither a matrix nor a PC there is nothing to keep but the window."""
        return not self.assembles and self.pc is PcKind.NONE


def read_facts(
    snes: PETSc.SNES,
    pc: PETSc.PC,
    operator: PETSc.Mat,
    matrix: PETSc.Mat,
    has_callback: bool,
    choices: Container[str],
) -> Facts:
    """`pc` is the KSP's own or an empty one, and `choices` are the topics of the options given."""
    ksp, search = snes.getKSP(), PetscLineSearch(snes)
    local = (
        petsc_snes.has_update_hook(snes),
        search.edits_steps(),
        petsc_ksp.changes_the_system(ksp, pc),
        petsc_ksp.has_own_test(ksp),
        petsc_ksp.is_inspected(ksp),
    )
    operator_type, has_left_npc = operator.getType(), petsc_snes.has_left_npc(snes)
    tests = snes.getNormSchedule() in (_SCHEDULES.NORM_ALWAYS, _SCHEDULES.NORM_DEFAULT)
    return Facts(
        *_each_anywhere(snes.comm, local),
        pc=kind_of(pc, matrix),
        assembles=has_callback and matrix.getType() not in MATRIX_FREE,
        differenced=operator_type == "mffd",
        operator_is_matrix_free=operator_type in MATRIX_FREE,
        has_shells=may_call_application(operator, pc),
        has_one_matrix=operator == matrix,
        factors_in_place=factors_in_place(pc),
        has_null_space=bool(operator.getNullSpace() or operator.getTransposeNullSpace()),
        iterates=petsc_ksp.iterates(ksp),
        lags=application_sets_lag(snes),
        wants_newtons_steps="lag" in choices,
        has_right_npc=snes.hasNPC() and not has_left_npc,
        has_left_npc=has_left_npc,
        has_objective=petsc_snes.has_objective(snes),
        search_is_chosen=search.is_chosen() or "search" in choices,
        search_is_stateless=search.is_stateless(),
        search_takes_good_steps=search.takes_good_steps(),
        tests=tests and not petsc_snes.takes_fixed_steps(snes),
        has_own_test=petsc_snes.has_own_test(snes),
        bounded=has_bounds(snes),
    )


def _each_anywhere(comm: PETSc.Comm, flags: _Flags) -> _Flags:
    """Whether each holds on some rank, in one reduction."""
    if comm.size == 1:
        return flags
    bits = sum(flag << place for place, flag in enumerate(flags))
    bits = comm.tompi4py().allreduce(bits, MPI.BOR)
    return cast(_Flags, tuple(bool(bits >> place & 1) for place in range(len(flags))))
