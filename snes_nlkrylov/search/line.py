"""Trying points along x - α·step."""

from __future__ import annotations

import math
from dataclasses import replace

from ..problem.problem import Problem
from ..records import Plan, Point, Step, Trial, Verdict

#: The paper's c₁.
SUFFICIENT_DECREASE = 1e-3

FAILURE = Trial(Verdict.REJECTED)


def decreases_enough(ratio: float, length: float, slope: float) -> bool:
    """Armijo's test, where `slope` is that of -½‖·‖² at α = 0, over the squared norm."""
    return ratio < 1 and ratio * ratio <= 1 - SUFFICIENT_DECREASE * length * slope


def rejected(trial: Trial) -> Trial:
    return replace(trial, verdict=Verdict.REJECTED)


class LineSearch:
    """The base of all searches."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        #: ⟨g, g₊⟩/‖g‖² of the last trial.
        self._overlap = math.nan

    def __call__(self, here: Point, step: Step, plan: Plan, trials: int) -> Trial:
        raise NotImplementedError

    def _try(self, here: Point, step: Step, plan: Plan, length: float) -> Trial:
        vectors = self._problem.evaluate_along(here, step.vector, length)
        return self._measure(here, step, plan, vectors, length)

    def _measure(self, here: Point, step: Step, plan: Plan, vectors: Point, length: float) -> Trial:
        """The figures of the point at which the residual was last called."""
        problem, space, x, f = self._problem, self._problem.space, vectors.x, vectors.f
        g = f
        if here.is_weighted:
            norm, x_norm = space.norms(f, x)
            if not (plan.unweighted_below < norm < math.inf):
                # The point is lost, or it ends the solve: either way g would go unused.
                point, ratio = problem.points.create(x, f, norm), norm / here.norm
                problem.residual.note_last_call(point)
                return Trial(Verdict.ACCEPTED, point, length, ratio, 0.0, x_norm, length != 1)
            g = problem.model.weigh(f)
        error = space.scratch
        error.waxpy(-length, step.model, g)
        if length != 1:
            error.axpy(length - 1, here.g)
        pairs = (g, g), (error, error), (x, x), (g, here.g)
        *squares, overlap = (float(d[0].real) for d in space.dots(*pairs))
        merit, error_norm, x_norm = (math.sqrt(abs(square)) for square in squares)
        self._overlap = overlap / here.merit / here.merit
        point = problem.points.create(x, f, merit if g is f else norm)
        point = point if g is f else replace(point, g=g, merit=merit, frame=here.frame)
        problem.residual.note_last_call(point)
        # A residual can be finite where x is not.
        ratio = merit / here.merit if math.isfinite(x_norm) else math.nan
        return Trial(
            Verdict.ACCEPTED, point, length, ratio, error_norm / here.merit, x_norm, length != 1
        )
