"""How a solve is carried out, as far as that decides on its vectors."""

from __future__ import annotations

from dataclasses import dataclass

from petsc4py import PETSc

from .._petsc.ksp import restart_length
from ..directions.prediction import SOLVES
from ..problem.facts import Facts
from ..records import Method, PcKind, WindowUse
from .settings import Settings

#: A longer restart than this default is a choice, which our inner solves follow.
PETSC_RESTART = 30


@dataclass(frozen=True)
class Needs:
    """What a workspace was built for. It is the same on every rank."""

    size: int
    vec_type: str
    settings: Settings
    method: Method
    #: The most inner steps.
    m: int
    #: Why every step is Newton's own, if it is.
    newton_cause: str
    #: Whether the inner solves are ours, and not a stock KSP or a user's subroutine.
    krylov: bool
    #: Whether the strategy is the accelerated one; whether its short linear solves are GCR's.
    accelerates: bool
    has_gcr: bool
    pc: PcKind
    has_matrices: bool
    preconditioned: bool
    #: Whether solves start with a recycled step.
    predicts: bool
    #: Whether a product or the PC may run code of the application's.
    has_shells: bool
    bounded: bool

    @property
    def k(self) -> int:
        return 1 if self.newton_cause else min(self.settings.k, max(self.size, 1))

    @property
    def capacity(self) -> int:
        """The most vectors in a Krylov basis."""
        steps = self.m + self.k * (self.method.use is WindowUse.AUGMENT)
        return min(steps, max(self.size, 1)) if self.krylov else 0

    @property
    def keeps_slow_modes(self) -> bool:
        """Whether GCR has the window, and takes the long linear solves too."""
        return self.has_gcr and self.pc in (PcKind.EXPENSIVE, PcKind.DIRECT)

    @property
    def has_second_basis(self) -> bool:
        return self.krylov and (self.preconditioned or self.has_gcr)

    @property
    def long_vectors(self) -> int:
        """Those whose number a setting decides."""
        bases = self.capacity * (1 + self.has_second_basis)
        return (2 + self.keeps_slow_modes) * self.k + bases + 2 * SOLVES * self.predicts


def why_newton(facts: Facts, method: Method, max_it: int, limits_steps: bool) -> str:
    """What in the application's set-up rules shortcuts out, if anything."""
    is_watched = facts.ksp_is_inspected and not facts.ksp_applies_pc
    causes = {
        "the KSP or the PC has hooks, or solves another system": facts.ksp_changes_the_system,
        "the KSP is watched by a monitor, a test or a history": is_watched,
        "the line search lowers an objective": facts.has_objective,
    }
    if not facts.is_matrix_free:
        # With a search that takes no product, nobody may ever have multiplied by the Mat.
        has_own_solver = not facts.iterates and (facts.has_shell_pc or not facts.has_one_matrix)
        is_placeholder = has_own_solver and facts.search_is_chosen and not facts.has_own_product
        causes |= {
            "the application sets a lag": facts.lags,
            "an update hook or a nonlinear preconditioner precedes each step": facts.has_hooks,
            "the line search has a check, a damping or a longest step": facts.edits_steps
            or limits_steps,
            "the number of steps is fixed": max_it == 1 or (method.nested and not facts.tests),
            "the PC factors in place": facts.factors_in_place,
            "the PC is the whole solver, and the Mat may be a placeholder": is_placeholder,
        }
    return next((cause for cause, holds in causes.items() if holds), "")


def decide(
    snes: PETSc.SNES,
    method: Method,
    settings: Settings,
    facts: Facts,
    newton_cause: str,
    inner_is_foreign: bool,
    inner_is_tuned: bool,
) -> Needs:
    """The inner solve is foreign if it is a stock KSP or a subroutine, and tuned by any option."""
    x, is_default = snes.getSolution(), settings.preset == "default"
    if inner_is_foreign and not facts.has_objective or not is_default:
        newton_cause = newton_cause if facts.ksp_changes_the_system and not inner_is_foreign else ""
    krylov = not (newton_cause or inner_is_foreign)
    accelerates = is_default and not (newton_cause or facts.is_matrix_free) and facts.tests
    accelerates &= not (facts.has_hooks or facts.edits_steps or facts.lags)
    restart = restart_length(snes.getKSP()) if is_default and "m" not in settings.chosen else 0
    recycles = accelerates if settings.recycle is None else settings.recycle and not newton_cause
    needs = Needs(
        x.getSize(),
        x.getType(),
        settings,
        method,
        restart if restart > PETSC_RESTART and facts.pc is not PcKind.DIRECT else settings.m,
        newton_cause,
        krylov,
        accelerates,
        accelerates and krylov and not inner_is_tuned,
        facts.pc,
        accelerates or facts.has_null_space,
        facts.pc is not PcKind.NONE or facts.has_null_space,
        recycles,
        facts.has_shells,
        facts.bounded,
    )
    _refuse_unsupported(facts, settings)
    return needs


def _refuse_unsupported(facts: Facts, settings: Settings) -> None:
    if facts.bounded and settings.preset == "paper":
        raise ValueError("the paper preset cannot keep to variable bounds; use the default one")
    if facts.bounded and facts.has_left_npc:
        raise ValueError("variable bounds do not work with a left nonlinear preconditioner")
    if facts.bounded and facts.factors_in_place:
        raise ValueError("variable bounds do not work with -pc_factor_in_place")
    if settings.scale is not None and settings.preset == "paper":
        raise ValueError("the paper preset takes no -snes_nlkrylov_scale; use the default one")
