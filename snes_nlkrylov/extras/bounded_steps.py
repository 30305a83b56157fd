"""Newton's steps on the unknowns that no bound holds, for the problems that PETSc's loop refuses.

That loop needs the SNES's own matrices and takes no bounds. The method is that of vinewtonrsls:
Benson and Munson, "Flexible complementarity solvers for large-scale applications", 2006.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from petsc4py import PETSc

from .._petsc.ksp import solve
from .._petsc.linesearch import PetscLineSearch
from .._petsc.pc import ZERO_PIVOT, follow_solution, lent_pc
from .._petsc.snes import count_linear_failure, count_step_failure
from .._petsc.vectors import unlock
from ..endings import Ending, Stop
from ..matrix_free.problem import Problem
from ..matrix_free.residual import Iterate, Point
from ..matrix_free.subroutine import BROKEN_KSP
from ..newton.steps import NewtonSteps, Terms
from .diagnosis import small_step_is_real

_Reason = PETSc.KSP.ConvergedReason


def projected_newton(problem: Problem, ours: BoundedSteps | None, here: Point) -> Iterator[Iterate]:
    """Yield Newton's iterates from `here` on. With no bounds they are those of newtonls."""
    residual, stopping = problem.residual, problem.stopping
    snes, step = problem.snes, problem.snes.getSolutionUpdate()
    while True:
        here = residual.after_hooks(residual.after_test(here))
        found = _step(problem, ours, here, step)
        if not found and residual.refresh_after_hook(here):
            found = _step(problem, ours, here, step)
        point, length = found or (here, 0.0)
        before, here = here.norm, residual.move(residual.if_finite(point))
        x_norm, step_norm = PetscLineSearch(snes).norms()
        is_small = step_norm < stopping.stol * x_norm
        if is_small and not stopping.trusts_small_steps and here.norm > stopping.target:
            is_small = small_step_is_real(problem, here, before, step, stopping.stol)
            step_norm = step_norm if is_small else math.inf
        if not found and (is_small or count_step_failure(snes)):
            raise Stop(Ending.ROUNDING_FLOOR if is_small else Ending.NO_DESCENT)
        search_norms = (x_norm, step_norm) if step_norm < math.inf else None
        yield Iterate(here, step_norm, length, search_norms=search_norms)


def _step(
    problem: Problem, ours: BoundedSteps | None, here: Point, step: PETSc.Vec
) -> tuple[Point, float] | None:
    """One iteration. Returns the new point and α, or None if the line search fails.

    1. Find the active set: the unknowns at a bound that f presses against it.
    2. Solve Newton's system for the other unknowns.
    3. Search along the step, projected into the bounds.
    """
    set_has_moved = problem.activate(here)
    if ours:
        ours.arrive(here, set_has_moved)
    problem.jacobian.move(here)
    solve_by_ksp(problem, ours, here, step)
    problem.note("" if ours else "Newton's step")
    return problem.apply_search(here, step, is_newtons=True)


def solve_by_ksp(problem: Problem, ours: BoundedSteps | None, here: Point, step: PETSc.Vec) -> None:
    """Solve J·step = f by KSPSolve, which sets the PC up as it would under newtonls.

    If `ours` is given, it takes the place of the KSP's method, and counts its own work.
    """
    ksp, residual, counts, bounds = problem.ksp, problem.residual, problem.counts, problem.bounds
    residual.show(here)
    rhs = bounds.reduce(here.x, here.f, problem.window.inbox.image) if bounds else residual.f
    if not problem.jacobian.is_ours:
        # A callback may have put another PC into the KSP.
        problem.pc = ksp.getPC()
    matrix, is_new = problem.hand_over_matrices()
    if ours:
        ours.take_over(matrix, rhs)
    elif is_new:
        counts.set_ups += 1
        problem.note("set-up: Newton's step", again=True)
    follow_solution(problem.pc, residual.x)
    if problem.jacobian.differenced:
        residual.last_called = None
    reason = _solve(problem, rhs, step)
    problem.restrict(step)
    if not ours:
        counts.inner_steps += ksp.getIterationNumber()
        counts.products += ksp.getIterationNumber() * problem.facts.iterates
    has_failed = reason in BROKEN_KSP and problem.get_over_failed_pc()
    if reason == _Reason.DIVERGED_NANORINF:
        is_outside = residual.why_not_finite() is Ending.OUTSIDE_DOMAIN
        raise Stop(Ending.OUTSIDE_DOMAIN if is_outside else Ending.PRODUCT_NOT_FINITE)
    if reason < 0 and count_linear_failure(problem.snes):
        has_failed |= reason == _Reason.DIVERGED_PCSETUP_FAILED
        raise Stop(Ending.PRECONDITIONER_FAILED if has_failed else Ending.KSP_FAILED)


def _solve(problem: Problem, rhs: PETSc.Vec, step: PETSc.Vec) -> int:
    """Returns the KSP's reason. A zero pivot that raises an error becomes a reason too."""
    with lent_pc(problem.ksp, problem.pc):
        try:
            problem.residual.timed(solve)(problem.ksp, rhs, step)
        except PETSc.Error as error:
            if error.ierr not in ZERO_PIVOT or problem.ksp.getErrorIfNotConverged():
                raise
            unlock(rhs)
            problem.ksp.setConvergedReason(_Reason.DIVERGED_PCSETUP_FAILED)
        return problem.ksp.getConvergedReason()


class BoundedSteps:
    """Has `NewtonSteps` do that loop's linear solves, with its kept PC and window.

    `NewtonSteps` knows no bounds, so it is shown residuals without the rows that a bound holds.
    """

    def __init__(self, problem: Problem, steps: NewtonSteps, terms: Terms) -> None:
        self._problem, self._steps, self._terms = problem, steps, terms
        self._iteration, self._set_moves = -1, False

    def arrive(self, here: Point, set_has_moved: bool) -> None:
        """Record a new iterate, before its Jacobian is assembled."""
        steps, reduced = self._steps, self._problem.residual.reduced(here.x, here.f)
        steps.linear.close_method()
        self._iteration += 1
        # The active set may change at the start of a solve without being on the move.
        self._set_moves = set_has_moved and self._iteration > 0
        if self._iteration:
            steps.arrive(here.x, reduced)
        else:
            steps.begin(here.x, reduced, self._terms)
        steps.linear.pc.release()

    def take_over(self, matrix: PETSc.Mat, rhs: PETSc.Vec) -> None:
        """Have our solver do the next KSPSolve. The PC's matrix has the active set taken out."""
        self._steps.note_matrix(self._problem.operator, matrix, self._problem.free)
        self._steps.take_next_solve(rhs, self._iteration, set_moves=self._set_moves)

    def end(self, root: Point | None) -> None:
        """Record the root for the next solve. After a failure or a last resort, drop the PC."""
        steps = self._steps
        steps.linear.close_method()
        if root and self._iteration >= 0 and not self._problem.counts.used_resort:
            steps.end(root.x, self._problem.residual.reduced(root.x, root.f))
        elif self._iteration >= 0:
            steps.linear.lose_pc("the last solve failed")
