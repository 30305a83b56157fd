"""Trying points along x - α·step."""

from __future__ import annotations

import math
from dataclasses import replace

from ..problem.problem import Problem
from ..records import PLAIN_FRAME, Plan, Point, Step, Trial, Vec, Verdict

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

    def try_length(self, here: Point, step: Step, plan: Plan, length: float) -> Trial:
        vectors = self._problem.evaluate_along(here, step.vector, length)
        return self._measure(here, step, plan, vectors, length)

    def _measure(self, here: Point, step: Step, plan: Plan, vectors: Point, length: float) -> Trial:
        """The figures of the point at which the residual was last called."""
        problem, x, f = self._problem, vectors.x, vectors.f
        if here.frame == PLAIN_FRAME:
            merit, error, x_norm = self._compare(here, step, x, f, length)
            point = problem.points.create(x, f, merit)
        else:
            point = problem.point(x, f)
            if here.is_weighted and not plan.unweighted_below < point.norm < math.inf:
                # The point is lost, or it ends the solve: either way g would go unused.
                merit, error = here.merit * point.level / here.level, 0.0
                (x_norm,) = problem.space.norms(problem.model.without_units(x))
            else:
                g = problem.model.weigh(f, x)
                merit, error, x_norm = self._compare(here, step, x, g, length)
                point = replace(
                    point, g=g, merit=merit, frame=here.frame, is_weighted=here.is_weighted
                )
        problem.residual.note_last_call(point)
        # A residual can be finite where x is not.
        ratio = merit / here.merit if math.isfinite(x_norm + point.norm) else math.nan
        trial = Trial(
            Verdict.ACCEPTED, point, length, ratio, error / here.merit, x_norm, length < 1
        )
        return self._look_at_bounds(here, trial) if problem.bounds and ratio < math.inf else trial

    def _compare(self, here: Point, step: Step, x: Vec, g: Vec, length: float) -> list[float]:
        """The norms of g₊, of its distance from the model, and of x₊, in one reduction."""
        space, error = self._problem.space, self._problem.space.scratch
        error.waxpy(-length, step.model, g)
        if length != 1:
            error.axpy(length - 1, here.g)
        x = self._problem.model.without_units(x)
        pairs = (g, g), (error, error), (x, x), (g, here.g)
        *squares, overlap = space.products(*pairs)
        self._overlap = overlap / here.merit / here.merit
        return [math.sqrt(abs(square)) for square in squares]

    def _look_at_bounds(self, here: Point, trial: Trial) -> Trial:
        """A step that meets a bound leaves the model though the Jacobian may still hold."""
        problem, point, space = self._problem, trial.point, self._problem.space
        bounds, move, error = problem.bounds, problem.parts.spare, space.scratch
        assert point and bounds and move
        if not space.anywhere(bounds.reduce(point.x, point.f, error)):
            return trial
        trial = replace(trial, changes_active_set=True)
        if problem.jacobian.differenced:
            return trial
        move.waxpy(-1.0, point.x, here.x)
        problem.jacobian.multiply(move, error)
        error.axpy(1.0, point.f)
        error.axpy(-1.0, here.f)
        problem.model.restrict(error)
        return replace(trial, nonlinearity=space.norms(error)[0] / here.norm)
