"""Last resorts for a cold start that Newton has failed on.

Each yields points that may go uphill, and of which the SNES hears nothing. `LastResorts` in
`safeguard.py` decides how long to follow them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import Array
from ..matrix_free.context import SolveContext
from ..matrix_free.line_search import (
    BLIND_FACTOR,
    MOST_TRIALS,
    SUFFICIENT_DECREASE,
    Trial,
    try_length,
)
from ..matrix_free.projected_newton import solve_by_ksp
from ..matrix_free.residual import Point
from ..matrix_free.rules import TIGHTEST
from ..records import Step, Task

#: The first σ of J + σ·diag(J). Later ones aim at this contraction, and change by at most this
#: factor a step.
FIRST_SHIFT, SHIFT_AIM, SHIFT_CHANGE = 0.03, 0.4, 4.0
#: The usual thresholds of a trust region, on the actual decrease of ‖g‖² over the expected one.
POOR_AGREEMENT, GOOD_AGREEMENT = 0.25, 0.75

Resort = Callable[[Point], Iterator[Point]]


def last_resorts(context: SolveContext) -> list[Resort]:
    """The resorts that this problem's matrix and PC allow, in the order to try them."""
    problem, jacobian = context.problem, context.problem.jacobian
    resorts: list[Resort] = []
    is_writable = problem.facts.has_one_matrix and jacobian.matrix.getType().endswith(
        ("aij", "dense")
    )
    if problem.facts.assembles and is_writable:
        resorts.append(partial(diagonal_pseudo_time_steps, context))
    if context.cycle and min(context.m, problem.space.dimension) > 1:
        resorts.append(partial(hook_steps, context))
    resorts.append(partial(shifted_steps, context, 0))
    if context.cycle and not problem.model.has_pc:
        resorts += [partial(shifted_steps, context, sign) for sign in (-1, 1)]
    return resorts


def diagonal_pseudo_time_steps(context: SolveContext, here: Point) -> Iterator[Point]:
    """Pseudo-transient continuation along x' = -f/diag(J).

    Each step is one Newton step on an implicit Euler step of length 1/σ, so its matrix is J +
    σ·diag(J). It is accepted if a second Newton step with that matrix would be shorter.
    """
    problem, factor = context.problem, FIRST_SHIFT
    step, left, correction = problem.snes.getSolutionUpdate(), *context.window.inbox[:2]
    while True:
        problem.activate(here)
        problem.jacobian.move(here)
        shift = DiagonalShift(problem.jacobian.matrix, factor, problem.space.scratch)
        try:
            solve_by_ksp(context, here, step)
            point, contraction = problem.evaluate_along(here, step, 1.0), math.inf
            if math.isfinite(point.norm):
                # Solve with the residual of the implicit Euler step, for that second step.
                left.setArray(point.f.array_r - shift.values * step.array_r)
                problem.model.restrict(left)
                problem.timed(problem.ksp.solve)(left, correction)
                remaining, length = problem.space.norms(correction, step)
                contraction = remaining / length if length else math.inf
        finally:
            shift.undo()
        if contraction < 1:
            here = problem.move(point)
            factor *= min(max(contraction / SHIFT_AIM, 1 / SHIFT_CHANGE), SHIFT_CHANGE)
        else:
            factor *= SHIFT_CHANGE
        yield here


def hook_steps(context: SolveContext, here: Point) -> Iterator[Point]:
    """A trust-region method within the Krylov space of each Newton step.

    The hook step minimises the linear residual within the radius, and turns towards steepest
    descent as that shrinks. See Dennis and Schnabel, "Numerical Methods for Unconstrained
    Optimization and Nonlinear Equations", section 6.4. `gamma` is the step in the Krylov basis.
    """
    problem, cycle, radius = context.problem, context.cycle, math.inf
    assert cycle
    while (step := _newton_step(context, here)) and cycle.arnoldi.steps:
        newton = cycle.arnoldi.minimiser()
        for _ in range(MOST_TRIALS):
            gamma = newton if np.linalg.norm(newton) <= radius else cycle.arnoldi.within(radius)
            size = float(np.linalg.norm(gamma))
            _set_step(context, gamma, here, step)
            expected = 1 - (problem.space.norms(step.model)[0] / here.merit) ** 2
            if not (expected > 0 and size > 0):
                return
            trial = try_length(problem, here, step, 1.0)
            quality = (1 - trial.merit_ratio * trial.merit_ratio) / expected
            if quality > SUFFICIENT_DECREASE:
                radius = size * _radius_factor(quality)
                break
            radius = size / 4
        else:
            return
        here = problem.move(trial.point)
        yield here


def _radius_factor(quality: float) -> float:
    if quality > GOOD_AGREEMENT:
        return 2.0
    return 1.0 if quality > POOR_AGREEMENT else 0.5


def shifted_steps(context: SolveContext, sign: int, here: Point) -> Iterator[Point]:
    """Pseudo-transient continuation along x' = -sign·f, or undamped Newton steps if sign is 0.

    Each step solves (J + σI)·step = f within the Krylov space. σ is proportional to ‖g‖, which is
    the rule of switched evolution relaxation.
    """
    problem, cycle, shift_per_norm = context.problem, context.cycle, None
    while step := _newton_step(context, here):
        if sign and cycle and cycle.arnoldi.steps:
            # The first pseudo-time step moves x by about half its length.
            (x_norm,) = problem.space.norms(problem.model.without_units(here.x))
            shift_per_norm = shift_per_norm or 2 * sign / (x_norm or step.norm)
            _set_step(context, cycle.arnoldi.minimiser(shift_per_norm * here.merit), here, step)
        trial = _first_finite(context, here, step)
        if not trial:
            return
        here = problem.move(trial.point)
        yield here


def _newton_step(context: SolveContext, here: Point) -> Step | None:
    """An accurate inner solve from an empty window, whose Krylov basis is kept."""
    problem, window = context.problem, context.window
    problem.rescale(here)
    problem.linearise(here)
    window.restart("last resort")
    context.stepper.begin_step(here)
    step = context.stepper.extend_step(here, Task(context.m, TIGHTEST, keep_basis=True))
    problem.model.to_change_of_x(step.vector)
    return step if step.usable else None


def _set_step(context: SolveContext, gamma: Array, here: Point, step: Step) -> None:
    """Make the step that with the coordinates `gamma` in the Krylov basis."""
    assert context.cycle
    context.cycle.arnoldi.assemble(gamma, step.vector, step.model)
    context.problem.model.to_change_of_x(step.vector)
    step.model.aypx(-1.0, here.g)


def _first_finite(context: SolveContext, here: Point, step: Step) -> Trial | None:
    """The whole step, shortened only as far as it takes to get a finite residual."""
    trials = (try_length(context.problem, here, step, BLIND_FACTOR**k) for k in range(MOST_TRIALS))
    return next((trial for trial in trials if math.isfinite(trial.merit_ratio)), None)


class DiagonalShift:
    """Turns the application's matrix J into J + factor·diag(J), in place, until `undo`."""

    def __init__(self, matrix: PETSc.Mat, factor: float, scratch: PETSc.Vec) -> None:
        matrix.getDiagonal(scratch)
        self._matrix, self._diagonal = matrix, scratch.array_r.copy()
        #: What is added to the diagonal.
        self.values = factor * self._diagonal
        self._write(self._diagonal + self.values)

    def undo(self) -> None:
        self._write(self._diagonal)

    def _write(self, diagonal: Array) -> None:
        # The rows of a constraint may have no diagonal entry to write to.
        present = np.flatnonzero(self._diagonal)
        rows = (present + self._matrix.getOwnershipRange()[0]).astype(PETSc.IntType)[:, None]
        if len(rows):
            self._matrix.setValuesRCV(rows, rows, diagonal[present, None])
        self._matrix.assemble()
