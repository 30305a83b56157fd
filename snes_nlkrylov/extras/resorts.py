"""Last resorts for a cold start that Newton has failed on.

Each yields points that may go uphill, and of which the SNES hears nothing. It is followed until it
is near a root, where a faster loop finishes.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from petsc4py import PETSc

from .._petsc.calls import Array
from ..constants import CONTRACTS, CONTRACTS_WELL
from ..endings import Ending, Stop
from ..krylov.arnoldi import Arnoldi
from ..krylov.window import gcr
from ..matrix_free.problem import Problem
from ..matrix_free.residual import Point
from ..matrix_free.rules import PROGRESS, accurate_task
from ..nlkrylov import MOST_CUTS, SUFFICIENT_DECREASE, backtrack
from ..records import Pair, Step, Task
from ..watchdog import Watchdog
from .bounded_steps import solve_by_ksp

#: A resort may go uphill for long, so it has so many steps to make progress.
RESORT_PATIENCE = 60
#: So many steps in a row that contract well show that it is near a root.
FAST_STEPS = 2
#: The first σ of J + σ·diag(J). Later ones aim at this contraction, and change by at most this
#: factor a step.
FIRST_SHIFT, SHIFT_AIM, SHIFT_CHANGE = 0.03, 0.4, 4.0
#: The usual thresholds of a trust region, on the actual decrease of ‖g‖² over the expected one.
POOR_AGREEMENT, GOOD_AGREEMENT = 0.25, 0.75
#: After these endings there is nothing more to try.
_FINAL = Ending.ROUNDING_FLOOR, Ending.EXACT_ROOT
#: Another path to the root would not avoid these.
UNAVOIDABLE = *_FINAL, Ending.OUT_OF_EVALUATIONS, Ending.JACOBIAN_DOMAIN, Ending.NPC_FAILED

Resort = Callable[[Point], Iterator[Point]]


def recover_from(problem: Problem, stop: Stop) -> None:
    """Make ready for another loop, unless there is nothing more to try."""
    if stop.ending in _FINAL and problem.stopping.stol > 0:
        raise stop
    if stop.ending in (Ending.PRODUCT_NOT_FINITE, Ending.PRECONDITIONER_FAILED):
        problem.get_over_failed_pc()
        # A PC's blocks are factored again only if the callback has touched them.
        problem.jacobian.filled_at = None


class LastResorts:
    """Tries them in turn, after PETSc's loop or one in Python."""

    def __init__(self, problem: Problem, subroutine: Callable[[Task], Pair], steps: int) -> None:
        """`steps` is what the application's limit leaves to them all."""
        self._problem, self._residual = problem, problem.residual
        self._subroutine, self._steps_left = subroutine, steps

    def rescue(self, start: Point, failed: Point, finish: Callable[[Point], int]) -> bool:
        """Try each resort from the start, and from where Newton `failed`. True on convergence.

        `finish` runs the faster loop from a point. It returns 0 if that converges, and otherwise
        the steps that it took.
        """
        self._residual.anchor, goal = failed, CONTRACTS * min(failed.norm, start.norm)
        for resort in self._resorts():
            for origin in (start,) if failed is start else (start, failed):
                if self._steps_left <= 1:
                    return False
                found = self._follow(resort, origin, goal)
                self._problem.window.restart("a last resort")
                if found.norm < goal:
                    if not (spent := finish(found)):
                        return True
                    self._steps_left -= spent
                self._residual.show(self._residual.move(failed))
        return False

    def _resorts(self) -> Iterator[Resort]:
        """Those that this problem's matrix and PC allow, in the order to try them."""
        problem, facts, cycle = self._problem, self._problem.facts, self._problem.work.cycle
        is_writable = problem.jacobian.matrix.getType().endswith(("aij", "dense"))
        if facts.assembles and facts.has_one_matrix and is_writable:
            yield self._diagonal_pseudo_time_steps
        if cycle and min(problem.work.m, problem.space.dimension) > 1:
            yield partial(self._hook_steps, cycle.arnoldi)
        yield partial(self._shifted_steps, None, 0)
        if cycle and not problem.has_pc:
            yield from (partial(self._shifted_steps, cycle.arnoldi, sign) for sign in (-1, 1))

    def _follow(self, resort: Resort, here: Point, goal: float) -> Point:
        """Go on until ‖f‖ is below the goal and falls as under Newton near a root, or stalls."""
        problem, watchdog, fast_steps = self._problem, Watchdog(RESORT_PATIENCE, PROGRESS), 0
        problem.counts.used_resort = True
        try:
            for point in resort(self._residual.move(here)):
                fast_steps = fast_steps + 1 if point.norm < CONTRACTS_WELL * here.norm else 0
                here, self._steps_left = self._residual.move(point), self._steps_left - 1
                is_near = fast_steps >= FAST_STEPS or here.norm <= problem.stopping.target
                has_arrived = is_near and here.norm < goal
                if has_arrived or self._steps_left <= 1 or not watchdog.allows(here.norm):
                    break
        except Stop as stop:
            recover_from(problem, stop)
            if stop.ending is Ending.OUT_OF_EVALUATIONS:
                self._steps_left = 0
        return here

    def _diagonal_pseudo_time_steps(self, here: Point) -> Iterator[Point]:
        """Pseudo-transient continuation along x' = -f/diag(J).

        Each step is one Newton step on an implicit Euler step of length 1/σ, so its matrix is J +
        σ·diag(J). It is accepted if a second Newton step with that matrix would be shorter.
        """
        problem, sigma, scratch = self._problem, FIRST_SHIFT, self._problem.space.scratch
        step, left, correction = problem.snes.getSolutionUpdate(), *problem.window.inbox[:2]
        while True:
            problem.activate(here)
            problem.jacobian.move(here)
            matrix = problem.jacobian.matrix
            diagonal = matrix.getDiagonal(scratch).array_r.copy()
            _write_diagonal(matrix, diagonal + sigma * diagonal)
            try:
                solve_by_ksp(problem, None, here, step)
                point, contraction = self._residual.along(here, step, 1.0), math.inf
                if math.isfinite(point.norm):
                    # Solve with the residual of the implicit Euler step, for that second step.
                    left.setArray(point.f.array_r - sigma * diagonal * step.array_r)
                    problem.restrict(left)
                    self._residual.timed(problem.ksp.solve)(left, correction)
                    remaining, length = problem.space.norms(correction, step)
                    contraction = remaining / length if length else math.inf
            finally:
                _write_diagonal(matrix, diagonal)
            if contraction < 1:
                here = point
                sigma *= min(max(contraction / SHIFT_AIM, 1 / SHIFT_CHANGE), SHIFT_CHANGE)
            else:
                sigma *= SHIFT_CHANGE
            yield here

    def _hook_steps(self, arnoldi: Arnoldi, here: Point) -> Iterator[Point]:
        """A trust-region method within the Krylov space of each Newton step.

        The hook step minimises the linear residual within the radius, and turns towards steepest
        descent as that shrinks. See Dennis and Schnabel, "Numerical Methods for Unconstrained
        Optimization and Nonlinear Equations", section 6.4. `gamma` is the step in the Krylov basis.
        """
        problem, radius = self._problem, math.inf
        while (step := self._newton_step(here)).usable and arnoldi.steps:
            newton = arnoldi.minimiser()
            for _ in range(MOST_CUTS):
                gamma = newton if np.linalg.norm(newton) <= radius else arnoldi.within(radius)
                size = float(np.linalg.norm(gamma))
                self._set_step(arnoldi, gamma, here, step)
                expected = 1 - (problem.space.norms(step.model)[0] / here.merit) ** 2
                if not (expected > 0 and size > 0):
                    return
                trial = problem.try_length(here, step, 1.0)
                quality = (1 - trial.merit_ratio * trial.merit_ratio) / expected
                if quality > SUFFICIENT_DECREASE:
                    break
                radius = size / 4
            else:
                return
            radius = 2 * size if quality > GOOD_AGREEMENT else size
            if quality <= POOR_AGREEMENT:
                radius /= 2
            yield (here := trial.point)

    def _shifted_steps(self, arnoldi: Arnoldi | None, sign: int, here: Point) -> Iterator[Point]:
        """Pseudo-transient continuation along x' = -sign·f, or with no `arnoldi` undamped Newton.

        Each step solves (J + σI)·step = f within the Krylov space. σ is proportional to ‖g‖, which
        is the rule of switched evolution relaxation.
        """
        problem, shift_per_norm = self._problem, 0.0
        while (step := self._newton_step(here)).usable:
            if arnoldi and arnoldi.steps:
                # The first pseudo-time step moves x by about half its length.
                (x_norm,) = problem.space.norms(problem.without_units(here.x))
                shift_per_norm = shift_per_norm or 2 * sign / (x_norm or step.norm)
                self._set_step(arnoldi, arnoldi.minimiser(shift_per_norm * here.merit), here, step)
            # With this slope, any finite residual passes.
            whole, slope = problem.try_length(here, step, 1.0), -math.inf
            if not (trial := backtrack(problem, here, step, whole, slope, 2 * MOST_CUTS)):
                return
            yield (here := trial.point)

    def _newton_step(self, here: Point) -> Step:
        """An accurate inner solve from an empty window, whose Krylov basis is kept."""
        problem, window = self._problem, self._problem.window
        problem.rescale(here)
        problem.linearise(here)
        window.restart("last resort")
        problem.begin_step(here)
        next(gcr(window, partial(self._subroutine, accurate_task(problem))))
        step = window.as_step(here.merit)
        problem.restore_units(step.vector)
        return step

    def _set_step(self, arnoldi: Arnoldi, gamma: Array, here: Point, step: Step) -> None:
        """Make the step that with the coordinates `gamma` in the Krylov basis."""
        arnoldi.assemble(gamma, step.vector, step.model)
        self._problem.restore_units(step.vector)
        step.model.aypx(-1.0, here.g)


def _write_diagonal(matrix: PETSc.Mat, diagonal: Array) -> None:
    """Zeros are left out, since the rows of a constraint may have no such entry to write to."""
    present = np.flatnonzero(diagonal)
    rows = (present + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)[:, None]
    if len(rows):
        matrix.setValuesRCV(rows, rows, diagonal[present, None])
    matrix.assemble()
