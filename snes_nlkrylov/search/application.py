"""The SNES's own line search, with the application's pre- and post-checks."""

from __future__ import annotations

import math

from .._petsc.linesearch import PetscLineSearch
from ..records import Point, Step, Trial, Verdict
from .line import LineSearch, rejected


class ApplicationSearch(LineSearch):
    def __call__(self, here: Point, step: Step, trials: int) -> Trial:
        problem, point = self._problem, self._problem.points.blank()
        problem.jacobian.affordable_products(1)
        problem.show(here)
        problem.residual.note_last_call(None)
        search = PetscLineSearch(problem.snes)
        length = search.apply(problem.solution, problem.function, here.norm, step.vector)
        problem.solution.copy(point.x)
        problem.function.copy(point.f)
        if length is None:
            return Trial(Verdict.REJECTED, ratio=problem.space.norms(point.f)[0] / here.norm)
        trial = self._measure(here, step, point, length)
        # `basic` takes any step. That is the user's wish for Newton's step, not for a stale one.
        acceptable = trial.ratio < 1 or (step.fresh and math.isfinite(trial.ratio))
        return trial if acceptable else rejected(trial)
