"""A step of pseudo-transient continuation, whose shift is in the assembled matrix."""

from __future__ import annotations

from dataclasses import replace

from ..records import Plan, Point, Step, Trial
from .line import LineSearch, rejected


class PseudoTime(LineSearch):
    def __call__(self, here: Point, step: Step, plan: Plan, trials: int) -> Trial:
        """Taken if Newton's method on the implicit time step would contract."""
        problem, trial = self._problem, self.try_length(here, step, plan, 1.0)
        shift = problem.linearisation.shift
        if not (trial.point and trial.ratio < float("inf") and shift):
            return rejected(trial)
        left = problem.space.scratch
        left.setArray(trial.point.f.array_r - shift.values * step.vector.array_r)
        error = problem.space.norms(problem.model.weigh(left))[0] / here.merit
        # Weighing has overwritten the trial's g.
        trial = replace(trial, point=trial.point.without_frame(), model_error=error)
        return trial if error < 1 else rejected(trial)
