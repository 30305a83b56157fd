"""The linear level for Newton's method within bounds."""

from __future__ import annotations

from petsc4py import PETSc

from ..newton.steps import NewtonSteps, Terms
from ..problem.points import Point
from ..problem.problem import Problem


class BoundedSteps:
    """Shows the projected iterates and their reduced residuals to `NewtonSteps`."""

    def __init__(self, problem: Problem, steps: NewtonSteps, terms: Terms) -> None:
        self._problem, self._steps, self._terms = problem, steps, terms
        self._iteration = -1

    def arrive(self, here: Point) -> None:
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
        """The matrices have the active set taken out."""
        assert self._problem.bounds
        self._steps.note_matrix(operator, matrix, self._problem.bounds.free)
        # The first set of a solve is no sign that the next will be another.
        set_moves &= self._iteration > 0
        self._steps.take_next_solve(rhs, self._iteration, set_moves=set_moves)

    def end(self, root: Point | None) -> None:
        steps = self._steps
        steps.linear.close_method()
        if root and self._iteration >= 0 and not self._problem.counts.used_resort:
            steps.end(root.x, self._problem.reduced(root.x, root.f))
        elif self._iteration >= 0:
            steps.linear.lose_pc("the last solve failed")
