"""Last resorts for a cold start that Newton has failed on.

Each yields points that may go uphill, and of which the SNES hears nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ..._petsc.calls import Array
from ...records import Point, Step, Task, Trial
from ..problem.shift import DiagonalShift
from .effort import TIGHTEST
from .projected_newton import solve_by_ksp
from .tools import Tools
from .trial import MOST_TRIALS, SUFFICIENT_DECREASE, try_length

#: The first shift of the diagonal. Later ones aim at this model error.
FIRST_SHIFT, SHIFT_AIM = 0.03, 0.4

Resort = Callable[[Point], Iterator[Point]]


def last_resorts(tools: Tools) -> list[Resort]:
    problem, jacobian = tools.problem, tools.problem.jacobian
    resorts: list[Resort] = []
    is_writable = problem.facts.has_one_matrix and jacobian.matrix.getType().endswith(
        ("aij", "dense")
    )
    if problem.facts.assembles and is_writable:
        resorts.append(partial(local_time_steps, tools))
    if tools.krylov and min(tools.m, problem.space.dimension) > 1:
        resorts.append(partial(hook_steps, tools))
    resorts.append(partial(shifted_steps, tools, 0))
    if tools.krylov and not problem.model.has_pc:
        resorts += [partial(shifted_steps, tools, sign) for sign in (-1, 1)]
    return resorts


def local_time_steps(tools: Tools, here: Point) -> Iterator[Point]:
    """Pseudo-transient continuation along x' = -f/diag(J), on the matrix J + σ·diag(J)."""
    problem, factor = tools.problem, FIRST_SHIFT
    step, left, correction = problem.snes.getSolutionUpdate(), *tools.window.inbox[:2]
    while True:
        problem.activate(here)
        problem.jacobian.move(here)
        shift = DiagonalShift(problem.jacobian.matrix, factor, problem.space.scratch)
        try:
            solve_by_ksp(tools, here, step)
            point, error = problem.evaluate_along(here, step, 1.0), math.inf
            if math.isfinite(point.norm):
                # How well Newton's method on the implicit time step contracts.
                left.setArray(point.f.array_r - shift.values * step.array_r)
                problem.model.restrict(left)
                problem.timed(problem.ksp.solve)(left, correction)
                remaining, length = problem.space.norms(correction, step)
                error = remaining / length if length else math.inf
        finally:
            shift.undo()
        here = problem.move(point) if error < 1 else here
        factor *= min(max(error / SHIFT_AIM, 0.25), 4.0) if error < 1 else 4.0
        yield here


def hook_steps(tools: Tools, here: Point) -> Iterator[Point]:
    """A trust region within the Krylov space. Its steps turn to steepest descent as it shrinks."""
    problem, krylov, radius = tools.problem, tools.krylov, math.inf
    assert krylov
    while (step := _newton_step(tools, here)) and krylov.projected:
        newton = krylov.projected.minimiser()
        for _ in range(MOST_TRIALS):
            gamma = newton if np.linalg.norm(newton) <= radius else krylov.projected.within(radius)
            size = float(np.linalg.norm(gamma))
            _bend(tools, gamma, here, step)
            expected = 1 - (problem.space.norms(step.model)[0] / here.merit) ** 2
            if not (expected > 0 and size > 0):
                return
            trial = try_length(problem, here, step, 1.0)
            quality = (1 - trial.ratio * trial.ratio) / expected
            radius = size * (2 if quality > 0.75 else 1 if quality > 0.25 else 0.5)
            if quality > SUFFICIENT_DECREASE:
                break
            radius = size / 4
        else:
            return
        here = problem.move(trial.point)
        yield here


def shifted_steps(tools: Tools, sign: int, here: Point) -> Iterator[Point]:
    """Pseudo-transient continuation along x' = -sign·f. With no sign, undamped Newton steps."""
    problem, krylov, shift_per_norm = tools.problem, tools.krylov, None
    while step := _newton_step(tools, here):
        if sign and krylov and krylov.projected:
            # The first pseudo-time step moves x by about half its length.
            (x_norm,) = problem.space.norms(problem.model.without_units(here.x))
            shift_per_norm = shift_per_norm or 2 * sign / (x_norm or step.norm)
            _bend(tools, krylov.projected.minimiser(shift_per_norm * here.merit), here, step)
        trial = _first_finite(tools, here, step)
        if not trial:
            return
        here = problem.move(trial.point)
        yield here


def _newton_step(tools: Tools, here: Point) -> Step | None:
    problem, window = tools.problem, tools.window
    problem.rescale(here)
    problem.linearise(here)
    window.restart("last resort")
    tools.template.begin_step(here)
    step = tools.template.cycle(here, Task(tools.m, TIGHTEST, keep_basis=True))
    problem.model.to_change_of_x(step.vector)
    return step if step.usable else None


def _bend(tools: Tools, gamma: Array, here: Point, step: Step) -> None:
    assert tools.krylov
    tools.krylov.arnoldi.assemble(gamma, step.vector, step.model)
    tools.problem.model.to_change_of_x(step.vector)
    step.model.aypx(-1.0, here.g)


def _first_finite(tools: Tools, here: Point, step: Step) -> Trial | None:
    """Only the edge of the domain shortens a step."""
    trials = (try_length(tools.problem, here, step, 0.25**k) for k in range(MOST_TRIALS))
    return next((trial for trial in trials if math.isfinite(trial.ratio)), None)
