"""Our own line searches. Each returns None if no length will do."""

from __future__ import annotations

import math
from typing import NamedTuple

from petsc4py import PETSc

from ..._petsc.calls import TINY
from ...records import Step
from ..problem.points import Point
from ..problem.problem import Problem

#: The paper's c₁.
SUFFICIENT_DECREASE = 1e-3
#: The most lengths that a search tries.
MOST_TRIALS = 20

EVENT = PETSc.Log.Event("NLKrylovSearch")


class Trial(NamedTuple):
    """A point along a step."""

    point: Point
    length: float
    #: ‖g₊‖/‖g‖; NaN if the point is not finite.
    merit_ratio: float
    #: ‖g₊ - what the model expects‖/‖g‖.
    model_error: float
    #: ⟨g, g₊⟩/‖g‖².
    overlap: float = math.nan
    x_norm: float = math.nan


def decreases_enough(trial: Trial, slope: float) -> bool:
    """Armijo's test, where `slope` is that of -½‖·‖² at α = 0, over the squared norm."""
    ratio = trial.merit_ratio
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


class ArmijoSearch:
    """The paper's search: a descent check, halving, and a first length that it remembers."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._first_length = problem, 1.0

    def __call__(self, here: Point, step: Step, trials: int) -> Trial | None:
        first = self._first_length
        trial = try_length(self._problem, here, step, first)
        slope = (1 - trial.overlap) / first  # the paper's ζ over ‖f‖²
        if not math.isfinite(slope):
            slope = 1 - step.eta**2
        elif slope < 0:
            step.vector.scale(-1.0)
            slope, trial = -slope, try_length(self._problem, here, step, first)
        # The paper shortens any step, whatever it rests on.
        for _ in range(MOST_TRIALS if trials > 1 else 0):
            if decreases_enough(trial, slope):
                break
            trial = try_length(self._problem, here, step, trial.length / 2)
        if not decreases_enough(trial, slope):
            return None
        self._first_length = min(1.0, 2 * first) if trial.length == first else first / 2
        return trial


def backtrack(problem: Problem, here: Point, step: Step, trials: int) -> Trial | None:
    """From the whole step down by parabolas, until ‖g‖ falls."""
    length, slope = 1.0, max(1 - step.eta**2, 0.0)
    for _ in range(trials):
        trial = try_length(problem, here, step, length)
        if decreases_enough(trial, slope):
            return trial
        excess = trial.merit_ratio * trial.merit_ratio - 1 + 2 * length * slope
        # A parabola overrates an f that grows faster than it, and one cautious try is cheap.
        least = 0.4 if length == 1 else 0.1
        length *= min(max(length * slope / excess, least), 0.5) if 0 < excess < math.inf else 0.25
    return None
