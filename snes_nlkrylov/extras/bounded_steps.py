"""Our linear solves, with their kept PC and window, for Newton's method within bounds."""

from __future__ import annotations

from petsc4py import PETSc

from ..matrix_free.problem import Problem
from ..matrix_free.residual import Point
from ..newton.steps import NewtonSteps, Terms


class BoundedSteps:
    """Adapts the loop of `projected_newton.py` to `NewtonSteps`, which plans the linear solves.

    `NewtonSteps` knows no bounds, so it is shown residuals without the rows that a bound holds.
    """

    def __init__(self, problem: Problem, steps: NewtonSteps, terms: Terms) -> None:
        self._problem, self._steps, self._terms = problem, steps, terms
        self._iteration = -1

    def arrive(self, here: Point) -> None:
        """Record a new iterate, before its Jacobian is assembled."""
        steps, reduced = self._steps, self._problem.reduced(here.x, here.f)
        steps.linear.close_method()
        self._iteration += 1
        if self._iteration:
            steps.arrive(here.x, reduced)
        else:
            steps.begin(here.x, reduced, self._terms)
        steps.linear.pc.release()

    def take_over(
        self, set_moves: bool, operator: PETSc.Mat, matrix: PETSc.Mat, rhs: PETSc.Vec
    ) -> None:
        """Have our solver do the next KSPSolve. The matrices have the active set taken out."""
        assert self._problem.bounds
        self._steps.note_matrix(operator, matrix, self._problem.bounds.free)
        # The active set may change at the start of a solve without being on the move.
        set_moves &= self._iteration > 0
        self._steps.take_next_solve(rhs, self._iteration, set_moves=set_moves)

    def end(self, root: Point | None) -> None:
        """Record the root for the next solve. After a failure or a last resort, drop the PC."""
        steps = self._steps
        steps.linear.close_method()
        if root and self._iteration >= 0 and not self._problem.counts.used_resort:
            steps.end(root.x, self._problem.reduced(root.x, root.f))
        elif self._iteration >= 0:
            steps.linear.lose_pc("the last solve failed")
