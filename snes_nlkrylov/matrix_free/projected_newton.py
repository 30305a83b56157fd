"""Newton's method on the unknowns that no bound holds, for the problems that PETSc's loop refuses.

That loop needs the SNES's own matrices and takes no bounds. The method is that of vinewtonrsls:
Benson and Munson, "Flexible complementarity solvers for large-scale applications", 2006.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

from petsc4py import PETSc

from .._petsc.ksp import solve
from .._petsc.linesearch import PetscLineSearch
from .._petsc.pc import ZERO_PIVOT, follow_solution, lent_pc
from .._petsc.snes import count_linear_failure, count_step_failure, function_domain_error_here
from .._petsc.vectors import unlock
from ..records import Ending, PcKind, Stop
from .context import OuterIterate, SolveContext
from .line_search import apply_search
from .problem import Problem
from .residual import Point
from .rounding_floor import small_step_is_real

_Reason = PETSc.KSP.ConvergedReason
_BROKEN = _Reason.DIVERGED_PCSETUP_FAILED, _Reason.DIVERGED_NANORINF


def projected_newton(context: SolveContext, here: Point) -> Iterator[OuterIterate]:
    """Yield Newton's iterates from `here` on. With no bounds they are those of newtonls."""
    problem, stopping = context.problem, context.stopping
    snes, step = problem.snes, problem.snes.getSolutionUpdate()
    while True:
        here = problem.after_edits(here) if problem.facts.has_own_test else here
        here = problem.after_hooks(here)
        found = _step(context, here, step)
        # An update hook may have changed the equations, and not the residual vector.
        if not found and problem.facts.has_update_hook and problem.refresh(here):
            found = _step(context, here, step)
        point, length = found or (here, 0.0)
        if not math.isfinite(point.norm):
            raise Stop(problem.why_not_finite())
        before, here = here.norm, problem.move(point)
        x_norm, step_norm = PetscLineSearch(snes).norms()
        is_small = step_norm < stopping.stol * x_norm
        if is_small and not stopping.trusts_small_steps and here.norm > stopping.target:
            is_small = small_step_is_real(problem, before, step, stopping.stol)
            step_norm = step_norm if is_small else math.inf
        if not found and is_small:
            raise Stop(Ending.ROUNDING_FLOOR)
        if not found and count_step_failure(snes):
            raise Stop(Ending.NO_DESCENT)
        search_norms = (x_norm, step_norm) if step_norm < math.inf else None
        yield OuterIterate(here, step_norm, length, search_norms=search_norms)


def _step(context: SolveContext, here: Point, step: PETSc.Vec) -> tuple[Point, float] | None:
    """One iteration. Returns the new point and α, or None if the line search fails.

    1. Find the active set: the unknowns at a bound that f presses against it.
    2. Solve Newton's system for the other unknowns.
    3. Search along the step, projected into the bounds.
    """
    problem = context.problem
    active_set_moved = problem.activate(here)
    if context.bounded_steps:
        context.bounded_steps.arrive(here)
    problem.jacobian.move(here)
    take_over = (
        partial(context.bounded_steps.take_over, active_set_moved)
        if context.bounded_steps
        else None
    )
    solve_by_ksp(context, here, step, take_over)
    if context.monitor and not take_over:
        context.monitor.note("Newton's step")
    return apply_search(problem, here, step, is_newtons=True)


def solve_by_ksp(
    context: SolveContext,
    here: Point,
    step: PETSc.Vec,
    take_over: Callable[..., None] | None = None,
) -> None:
    """Solve J·step = f by KSPSolve, which sets the PC up as it would under newtonls.

    `take_over` is given the matrices and the right-hand side. It puts our solver in the place of
    the KSP's method, and that solver then counts the work.
    """
    problem = context.problem
    ksp, pc, residual = problem.ksp, problem.preconditioner, problem.residual
    residual.show(here)
    rhs = residual.f
    if problem.bounds:
        rhs = context.window.inbox.image
        problem.bounds.reduce(here.x, here.f, rhs)
    if not problem.jacobian.is_ours:
        pc.follow_ksp()
    is_new = pc.hand_over(*(matrices := problem.solver_matrices()))
    if take_over:
        take_over(*matrices, rhs)
    elif is_new and problem.facts.pc is not PcKind.NONE:
        problem.counts.set_ups += 1
        if context.monitor:
            context.monitor.note("set-up: Newton's step", again=True)
    follow_solution(pc.pc, residual.x)
    if problem.jacobian.differenced:
        residual.last_called = None
    with lent_pc(ksp, pc.pc):
        reason = _solve(problem, rhs, step)
    problem.model.restrict(step)
    if not take_over:
        problem.counts.inner_steps += ksp.getIterationNumber()
        problem.counts.products += ksp.getIterationNumber() * problem.facts.iterates
    if reason >= 0:
        return
    has_failed = reason in _BROKEN and (pc.get_over_failure() or reason == _BROKEN[0])
    if reason == _Reason.DIVERGED_NANORINF:
        flagged = problem.space.anywhere(function_domain_error_here(problem.snes))
        raise Stop(Ending.OUTSIDE_DOMAIN if flagged else Ending.PRODUCT_NOT_FINITE)
    if count_linear_failure(problem.snes):
        raise Stop(Ending.PRECONDITIONER_FAILED if has_failed else Ending.KSP_FAILED)


def _solve(problem: Problem, rhs: PETSc.Vec, step: PETSc.Vec) -> int:
    """Returns the KSP's reason. A zero pivot that raises an error becomes a reason too."""
    try:
        problem.timed(solve)(problem.ksp, rhs, step)
    except PETSc.Error as error:
        if error.ierr not in ZERO_PIVOT or problem.ksp.getErrorIfNotConverged():
            raise
        unlock(rhs)
        problem.ksp.setConvergedReason(_Reason.DIVERGED_PCSETUP_FAILED)
    return problem.ksp.getConvergedReason()
