"""The application's set-up, and from it the loop that runs and how much we do inside PETSc's."""

from collections.abc import Container
from enum import Enum
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._petsc import ksp as petsc_ksp
from .._petsc import matrices
from .._petsc import snes as petsc_snes
from .._petsc.bounds import has_bounds
from .._petsc.linesearch import PetscLineSearch
from .._petsc.pc import factors_in_place, may_call_application
from ..linear.account import kind_of
from ..records import Method, PcKind
from .settings import Settings

#: With fewer unknowns a solve is too short to repay our Python calls. On a five-point stencil with
#: cheap callbacks the crossing is near this size under LU and ILU; see docs/performance.md.
SMALL = 2000
#: With fewer unknowns, a first solve on a structured grid under a cheap PC is faster in PETSc's
#: code: the Python calls in each of our Krylov steps cost more than the steps that we save.
SMALL_GRID = 15000
#: Under a tighter limit on evaluations, those of the shortcuts might be missed.
FEW_EVALUATIONS = 1000


class Facts(NamedTuple):
    """What the application has chosen, as of the start of a solve. All ranks hold the same."""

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
    #: Whether the DM is a structured grid.
    has_grid: bool

    @property
    def has_hooks(self) -> bool:
        return self.has_update_hook or self.has_right_npc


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
    local = {
        "has_update_hook": petsc_snes.has_update_hook(snes),
        "edits_steps": search.edits_steps(),
        "ksp_changes_the_system": petsc_ksp.changes_the_system(ksp, pc),
        "ksp_has_own_test": petsc_ksp.has_own_test(ksp),
        "ksp_is_inspected": petsc_ksp.is_inspected(ksp),
    }
    anywhere = np.fromiter(local.values(), bool)
    snes.comm.tompi4py().Allreduce(MPI.IN_PLACE, anywhere, MPI.LOR)
    has_left_npc, schedules = petsc_snes.has_left_npc(snes), PETSc.SNES.NormSchedule
    tests = snes.getNormSchedule() in (schedules.NORM_ALWAYS, schedules.NORM_DEFAULT)
    return Facts(
        **dict(zip(local, anywhere.tolist())),
        pc=kind_of(pc, matrix),
        assembles=has_callback and matrix.getType() not in matrices.MATRIX_FREE,
        differenced=operator.getType() == "mffd",
        operator_is_matrix_free=operator.getType() in matrices.MATRIX_FREE,
        has_shells=may_call_application(operator, pc),
        has_one_matrix=operator == matrix,
        factors_in_place=factors_in_place(pc),
        has_null_space=bool(operator.getNullSpace() or operator.getTransposeNullSpace()),
        iterates=petsc_ksp.iterates(ksp),
        lags=matrices.application_sets_lag(snes),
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
        has_grid=snes.getDM().getType() == "da",
    )


class Level(Enum):
    """What we do inside Newton's loop. The values are those of -snes_nlkrylov_level."""

    PLAIN = "plain"
    LINEAR = "linear"
    SHORTCUTS = "shortcuts"


class Choice(NamedTuple):
    """A level, or None for the paper's loop; and why it is no higher one."""

    level: Level | None
    cause: str = ""


TOO_SMALL = Choice(Level.PLAIN, f"the problem has under {SMALL} unknowns; see -snes_nlkrylov_level")


def why_papers_loop(facts: Facts, method: Method, settings: Settings, own_inner: bool) -> str:
    """Why the paper's nonlinear loop should run, or nothing if Newton's should.

    `own_inner` is true if the inner solve is a subroutine, a stock KSP, or tuned by options.
    """
    if own_inner and not facts.has_objective:
        return "the inner solve is the user's"
    if facts.ksp_changes_the_system:
        return ""
    if settings.preset == "paper":
        return "-snes_nlkrylov_preset is paper"
    if facts.has_objective or (facts.ksp_has_own_test and facts.tests):
        return ""
    if not facts.assembles and facts.pc is PcKind.NONE:
        return "there is neither a matrix nor a PC"
    return "" if method.nested or facts.tests else "it smooths with single steps"


def choose_level(
    facts: Facts, settings: Settings, size: int, max_funcs: int, is_lone: bool
) -> Choice:
    """The highest level that is allowed and safe, and that pays.

    `is_lone` is true of the first solve after a reset, unless it is a stage of a TS.
    """
    # A user who has chosen anything that the plain level would ignore gets it at any size.
    asks_for_more = settings.level != "auto" or settings.chosen - {"level", "preset", "summary"}
    has_cheap_steps = facts.has_grid and facts.pc is PcKind.CHEAP and SMALL <= size < SMALL_GRID
    plain = {
        "-snes_nlkrylov_level is plain": settings.level == "plain",
        "the KSP or the PC has hooks, or solves another system": facts.ksp_changes_the_system,
        "the KSP has a -ksp_convergence_test of its own": facts.ksp_has_own_test,
        "the application sets -snes_lag_jacobian or -snes_lag_preconditioner": facts.lags,
        "a nonlinear preconditioner precedes each step": facts.has_right_npc or facts.has_left_npc,
        "-snes_norm_schedule or -snes_convergence_test fixes the steps": not facts.tests,
        "the PC has -pc_factor_in_place": facts.factors_in_place,
        "a lone solve on a small DMDA has a cheap PC; see -snes_nlkrylov_level": (
            is_lone and has_cheap_steps and not (facts.bounded or asks_for_more)
        ),
    }
    linear = {
        "-snes_nlkrylov_level is linear": settings.level == "linear",
        "-snes_lag_jacobian is 1": facts.wants_newtons_steps,
        "the application has an update hook (SNESSetUpdate)": facts.has_update_hook,
        "the line search has a check, a -snes_linesearch_damping or a longest step": (
            facts.edits_steps
        ),
        "the line search lowers an objective (SNESSetObjective)": facts.has_objective,
        "the -snes_linesearch_type keeps state or cuts good steps": not facts.search_is_stateless,
        "the operator is differenced (-snes_mf, -snes_mf_operator)": facts.differenced,
        "the unknowns have bounds": facts.bounded,
        "-snes_max_funcs leaves no evaluations to spare": 0 <= max_funcs < FEW_EVALUATIONS,
    }
    if cause := _first(plain):
        return Choice(Level.PLAIN, cause)
    if size < SMALL and not asks_for_more:
        return TOO_SMALL
    return Choice(Level.LINEAR, cause) if (cause := _first(linear)) else Choice(Level.SHORTCUTS)


def _first(causes: dict[str, bool]) -> str:
    return next((cause for cause, holds in causes.items() if holds), "")
