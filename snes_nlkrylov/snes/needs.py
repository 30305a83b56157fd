"""How a solve is carried out, as far as that decides on its vectors."""

from __future__ import annotations

from dataclasses import dataclass

from petsc4py import PETSc

from .._petsc.bounds import has_bounds
from .._petsc.snes import has_left_npc
from .._petsc.solvers import factors_in_place
from ..directions.recycled import SOLVES
from ..problem.linear import LinearSolver
from ..records import Method, PcKind, WindowUse
from .choices import Choices
from .presets import PRESETS
from .protocol import runs_tests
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
    adapts: bool
    #: The most inner steps.
    m: int
    #: Whether the application's KSP is the subroutine, or our own Krylov method.
    by_ksp: bool
    krylov: bool
    #: Whether that has a preconditioner; whether steps may be judged by ‖M⁻¹f‖; and whether they
    #: always are, except in a remedy.
    preconditioned: bool
    weighs: bool
    always_weighs: bool
    #: Whether solves start with a recycled step.
    predicts: bool
    #: Whether a product or the PC may run code of the application's.
    has_shells: bool
    bounded: bool

    @property
    def k(self) -> int:
        return 1 if self.by_ksp else min(self.settings.k, max(self.size, 1))

    @property
    def capacity(self) -> int:
        """The most vectors in a Krylov basis."""
        steps = self.m + self.k * (self.method.use is WindowUse.AUGMENT)
        return min(steps, max(self.size, 1)) if self.krylov else 0

    @property
    def long_vectors(self) -> int:
        """Those whose number a setting decides."""
        bases = self.capacity * (1 + self.has_second_basis)
        return 2 * self.k + bases + 2 * SOLVES * self.predicts

    @property
    def has_second_basis(self) -> bool:
        """A remedy that preconditions from the right makes do with the halves of one."""
        return (
            self.krylov and self.preconditioned and not (self.always_weighs and self.capacity > 3)
        )


def decide(
    snes: PETSc.SNES,
    method: Method,
    settings: Settings,
    choices: Choices,
    linear: LinearSolver,
    inner_is_chosen: bool,
) -> Needs:
    """`inner_is_chosen` says that the user has named a stock KSP, or written a subroutine."""
    x, adapts, tests = snes.getSolution(), PRESETS[settings.preset].adapts, runs_tests(snes)
    must_run = linear.changes_the_system or (adapts and linear.is_inspected)
    by_ksp, krylov = must_run and not inner_is_chosen, not (must_run or inner_is_chosen)
    has_pc, is_direct = linear.pc is not PcKind.NONE, linear.pc is PcKind.DIRECT
    # A smoother is there to lower ‖f‖, and at little cost.
    weighs = adapts and krylov and (is_direct or (has_pc and linear.is_left and tests))
    always_weighs = weighs and linear.pc is not PcKind.CHEAP
    predicts = always_weighs and tests and not choices.lags(snes)
    is_long = linear.restart > PETSC_RESTART and not is_direct
    needs = Needs(
        x.getSize(),
        x.getType(),
        settings,
        method,
        adapts,
        m=linear.restart if adapts and is_long and "m" not in settings.chosen else settings.m,
        by_ksp=by_ksp,
        krylov=krylov,
        preconditioned=has_pc or linear.has_null_space,
        weighs=weighs,
        always_weighs=always_weighs,
        predicts=predicts if settings.recycle is None else settings.recycle and not by_ksp,
        has_shells=linear.has_shells,
        bounded=has_bounds(snes),
    )
    _refuse_unsupported(snes, needs)
    return needs


def _refuse_unsupported(snes: PETSc.SNES, needs: Needs) -> None:
    if needs.bounded and not needs.adapts:
        raise ValueError("the paper preset cannot keep to variable bounds; use the default one")
    if needs.bounded and has_left_npc(snes):
        raise ValueError("variable bounds do not work with a left nonlinear preconditioner")
    if needs.bounded and factors_in_place(snes.getKSP().getPC()):
        raise ValueError("variable bounds do not work with -pc_factor_in_place")
    if needs.settings.scale is not None and not needs.adapts:
        raise ValueError("the paper preset takes no -snes_nlkrylov_scale; use the default one")
