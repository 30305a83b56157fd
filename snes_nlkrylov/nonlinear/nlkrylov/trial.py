"""Trying a point along x - α·step, and judging it by ‖g‖."""

from __future__ import annotations

import math

from petsc4py import PETSc

from ..._petsc.calls import TINY
from ...records import Point, Step, Trial
from ..problem.problem import Problem

#: The paper's c₁.
SUFFICIENT_DECREASE = 1e-3
#: The most lengths that a search tries.
MOST_TRIALS = 20

EVENT = PETSc.Log.Event("NLKrylovSearch")


def decreases_enough(trial: Trial, slope: float) -> bool:
    """Armijo's test, where `slope` is that of -½‖·‖² at α = 0, over the squared norm."""
    ratio = trial.ratio
    return ratio < 1 and ratio * ratio <= 1 - SUFFICIENT_DECREASE * trial.length * slope


def try_length(problem: Problem, here: Point, step: Step, length: float) -> Trial:
    return measure(problem, here, step, problem.evaluate_along(here, step.vector, length), length)


def measure(problem: Problem, here: Point, step: Step, point: Point, length: float) -> Trial:
    """The figures of a point along a step, in one reduction."""
    model, error = problem.model, problem.space.scratch
    model.express(point)
    error.waxpy(-length, step.model, point.g)
    if length != 1:
        error.axpy(length - 1, here.g)
    x, merit = model.without_units(point.x), here.merit or TINY
    *squares, overlap = problem.space.products((error, error), (x, x), (point.g, here.g))
    error_norm, x_norm = (math.sqrt(abs(square)) for square in squares)
    # A residual can be finite where x is not.
    ratio = point.merit / merit if math.isfinite(x_norm + point.norm) else math.nan
    return Trial(point, length, ratio, error_norm / merit, overlap / merit / merit, x_norm)
