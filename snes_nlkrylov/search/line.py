"""Trying points along x - α·step."""

from __future__ import annotations

import math
from dataclasses import replace

from ..problem.problem import Problem
from ..records import Point, Step, Trial, Verdict

#: The paper's c₁.
SUFFICIENT_DECREASE = 1e-3

FAILURE = Trial(Verdict.REJECTED)


def decreases_enough(trial: Trial, slope: float) -> bool:
    """Armijo's test, where `slope` is that of -½‖f‖² at α = 0, over ‖f‖²."""
    return trial.ratio < 1 and trial.ratio**2 <= 1 - SUFFICIENT_DECREASE * trial.length * slope


def rejected(trial: Trial) -> Trial:
    return replace(trial, verdict=Verdict.REJECTED, point=None)


class LineSearch:
    """The base of all searches."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        #: ⟨f, f₊⟩/‖f‖² of the last trial.
        self._overlap = math.nan

    def __call__(self, here: Point, step: Step, trials: int) -> Trial:
        raise NotImplementedError

    def _try(self, here: Point, step: Step, length: float) -> Trial:
        point = self._problem.evaluate_along(here, step.vector, length)
        trial = self._measure(here, step, point, length)
        self._problem.residual.note_last_call(trial.point)
        return trial

    def _measure(self, here: Point, step: Step, point: Point, length: float) -> Trial:
        """A trial's figures, in one reduction."""
        space, x, f = self._problem.space, point.x, point.f
        error = space.scratch
        error.waxpy(-1.0, step.model, f)
        pairs = (f, f), (error, error), (x, x), (f, here.f)
        *squares, overlap = (float(d[0].real) for d in space.dots(*pairs))
        norm, error_norm, x_norm = (math.sqrt(abs(square)) for square in squares)
        self._overlap = overlap / here.norm / here.norm
        # A residual can be finite where x is not.
        ratio = norm / here.norm if math.isfinite(x_norm) else math.nan
        figures = length, ratio, error_norm / here.norm, x_norm
        return Trial(Verdict.ACCEPTED, Point(x, f, norm), *figures, backtracked=length != 1)
