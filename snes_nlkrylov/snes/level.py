"""Which loop runs a solve, and how much we do inside PETSc's."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple

from ..records import Method
from .facts import Facts
from .settings import Settings

#: With fewer unknowns a solve is too short to repay our Python calls. On a five-point stencil with
#: cheap callbacks the crossing is near this size under LU and ILU; see docs/performance.md.
SMALL = 2000
#: Under a tighter limit on evaluations, those of the shortcuts might be missed.
FEW_EVALUATIONS = 1000


class Level(Enum):
    """What we do inside Newton's loop. The values are those of -snes_nlkrylov_level."""

    PLAIN = "plain"
    LINEAR = "linear"
    SHORTCUTS = "shortcuts"


class Choice(NamedTuple):
    """A level, or None for the paper's loop; and why it is no higher one."""

    level: Level | None
    cause: str = ""


MATRIX_FREE = "there is neither a matrix nor a PC"
TOO_SMALL = Choice(Level.PLAIN, f"the problem has under {SMALL} unknowns; see -snes_nlkrylov_level")
SHORT_OF_MEMORY = Choice(Level.PLAIN, "the work vectors would not fit into the memory that is left")
INEXACT_PC = Choice(Level.PLAIN, "-ksp_type preonly has a PC that is no inverse of the matrix")
SHORTCUTS_HAVE_LOST = Choice(Level.LINEAR, "shortcuts have lately cost more than they saved")
LINEAR_SOLVES_HAVE_LOST = Choice(
    Level.PLAIN, "our linear solves have lately cost more than the KSP's"
)


def why_papers_loop(facts: Facts, method: Method, settings: Settings, own_inner: bool) -> str:
    """What asks for the paper's nonlinear loop, if anything does that it can serve.

    The user has their `own_inner` solve if it is a subroutine, a stock KSP, or tuned by options.
    """
    if own_inner and not facts.has_objective:
        return "the inner solve is the user's"
    if facts.ksp_changes_the_system:
        return ""
    if settings.preset == "paper":
        return "-snes_nlkrylov_preset is paper"
    if facts.has_objective or (facts.ksp_has_own_test and facts.tests):
        return ""
    if facts.is_matrix_free:
        return MATRIX_FREE
    return "" if method.nested or facts.tests else "it smooths with single steps"


def choose_level(facts: Facts, settings: Settings, size: int, max_funcs: int) -> Choice:
    """The highest level that is allowed and safe, and that pays."""
    plain = {
        "-snes_nlkrylov_level is plain": settings.level == "plain",
        "the KSP or the PC has hooks, or solves another system": facts.ksp_changes_the_system,
        "the KSP has a -ksp_convergence_test of its own": facts.ksp_has_own_test,
        "the application sets -snes_lag_jacobian or -snes_lag_preconditioner": facts.lags,
        "a nonlinear preconditioner precedes each step": facts.has_right_npc or facts.has_left_npc,
        "-snes_norm_schedule or -snes_convergence_test fixes the steps": not facts.tests,
        "the PC has -pc_factor_in_place": facts.factors_in_place,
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
        "the KSP has a -ksp_monitor or a history": facts.ksp_is_inspected,
        "the operator is differenced (-snes_mf, -snes_mf_operator)": facts.differenced,
        "the unknowns have bounds": facts.bounded,
        "-snes_max_funcs leaves no evaluations to spare": 0 <= max_funcs < FEW_EVALUATIONS,
    }
    if cause := _first(plain):
        return Choice(Level.PLAIN, cause)
    if size < SMALL and not settings.asks_for_something:
        return TOO_SMALL
    return Choice(Level.LINEAR, cause) if (cause := _first(linear)) else Choice(Level.SHORTCUTS)


def _first(causes: dict[str, bool]) -> str:
    return next((cause for cause, holds in causes.items() if holds), "")
