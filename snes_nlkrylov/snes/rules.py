"""Reads the application's set-up into the policy's rules."""

from __future__ import annotations

import math

from petsc4py import PETSc

from .._petsc.snes import divergence_tolerance, time_step
from ..policy.rules import Rules
from ..problem.jacobian import Jacobian
from ..problem.problem import Problem
from ..records import PcKind
from .choices import Choices
from .needs import Needs
from .protocol import runs_tests


def read_rules(
    problem: Problem, needs: Needs, choices: Choices, jumps: tuple[float, float]
) -> Rules:
    snes, linear, settings = problem.snes, problem.linear, needs.settings
    rtol, _, _, max_it = snes.getKSP().getTolerances()
    searches, failures = choices.searches(snes), snes.getMaxStepFailures()
    has_operator = bool(snes.getJacobian()[0]) and not problem.jacobian.differenced
    is_scaled = settings.scale is not None
    is_plain = not (problem.has_hooks or needs.weighs or needs.by_ksp or needs.bounded or is_scaled)
    return Rules(
        needs.method,
        needs.m,
        settings.k,
        needs.adapts,
        # A linear update has no true residual to show to a hook, or to weigh.
        update=settings.update if is_plain else "nonlinear",
        theta=settings.theta,
        predicts=needs.predicts,
        recycles=bool(settings.recycle),
        jump_over_root=jumps[0],
        jump_over_step=jumps[1],
        every_step_needs_jacobian=bool(settings.monitor) or searches,
        assembles=problem.jacobian.assembles,
        lags=choices.lags(snes),
        # A TS assembles what its adjoints need, and a lag says how old the matrix may be.
        assembles_at_root=settings.final_jacobian
        and problem.jacobian.assembles
        and runs_tests(snes)
        and not (time_step(snes) or choices.lags(snes)),
        pc=linear.pc if needs.krylov else _as_cheap(linear.pc),
        weighs=needs.weighs,
        is_scaled=is_scaled,
        bounded=needs.bounded,
        follows_active_set=needs.bounded
        and not (needs.krylov and linear.pc in (PcKind.DEAR, PcKind.NONE)),
        ksp_is_subroutine=needs.by_ksp,
        ksp_can_take_over=needs.adapts and needs.krylov and linear.iterates and has_operator,
        long_restart=needs.m > settings.m,
        linear_rtol=_linear_rtol(snes, rtol, linear.iterates),
        linear_max_it=max_it if linear.iterates else Rules.linear_max_it,
        has_basis=needs.krylov and min(needs.m, needs.size) > 1,
        # Under a preconditioner M the shift would be by M, which for a good M only damps.
        can_shift=needs.krylov and not needs.preconditioned,
        can_shift_matrix=needs.weighs and _is_writable(problem.jacobian) and not choices.lags(snes),
        tests=runs_tests(snes),
        application_searches=searches,
        max_failures=failures if failures >= 0 else math.inf,
        stol=choices.stol(snes),
        divtol=divergence_tolerance(snes),
    )


def _is_writable(jacobian: Jacobian) -> bool:
    kind = jacobian.matrix.getType()
    return (
        jacobian.assembles
        and jacobian.operator == jacobian.matrix
        and kind.endswith(("aij", "dense"))
    )


def _as_cheap(kind: PcKind) -> PcKind:
    """Another's inner solve has no guard against a PC that is older than the matrix."""
    return kind if kind is PcKind.NONE else PcKind.CHEAP


def _linear_rtol(snes: PETSc.SNES, rtol: float, iterates: bool) -> float:
    """Under forcing the KSP's tolerance is only that of its last solve."""
    return rtol if iterates and not snes.getUseEW() else Rules.linear_rtol
