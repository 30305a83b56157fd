"""The SNES's own line search, with the application's pre- and post-checks."""

from __future__ import annotations

import math
from contextlib import ExitStack
from dataclasses import replace

from .._petsc.bounds import guarded_residual
from .._petsc.linesearch import PetscLineSearch
from ..records import Plan, Point, Step, Trial, Verdict
from .line import LineSearch, rejected

#: A search that minimises never takes exactly the whole step.
NEARLY_WHOLE = 0.75


class ApplicationSearch(LineSearch):
    def __call__(self, here: Point, step: Step, plan: Plan, trials: int) -> Trial:
        problem, snes, vectors = self._problem, self._problem.snes, self._problem.points.blank()
        problem.jacobian.affordable_products(1)
        problem.show(here)
        problem.residual.note_last_call(None)
        calls = snes.getFunctionEvaluations()
        length = self._apply(here, step)
        problem.project(problem.solution)
        problem.solution.copy(vectors.x)
        problem.function.copy(vectors.f)
        if length is None:
            return Trial(Verdict.REJECTED, ratio=problem.space.norms(vectors.f)[0] / here.norm)
        # Told to compute no norms, `basic` leaves out the last residual.
        if snes.getFunctionEvaluations() == calls:
            problem.residual.evaluate(vectors.x, vectors.f)
        trial = self._measure(here, step, plan, vectors, length)
        trial = replace(trial, backtracked=length < NEARLY_WHOLE)
        # `basic` takes any step. That is the user's wish for Newton's step, not for a stale one.
        contracts = trial.ratio < 1 and trial.point and trial.point.norm <= plan.ceiling
        return (
            trial if contracts or (step.fresh and math.isfinite(trial.ratio)) else rejected(trial)
        )

    def _apply(self, here: Point, step: Step) -> float | None:
        problem, parts, search = (
            self._problem,
            self._problem.parts,
            PetscLineSearch(self._problem.snes),
        )
        with ExitStack() as stack:
            if parts.bounds and parts.differences:
                # The slope that a search expects must leave out the rows that a bound holds.
                problem.model.restrict(problem.function)
                stack.enter_context(search.within_bounds())
                # Not all searches project before they call the residual, nor does MatMFFD.
                guard = guarded_residual(
                    problem.snes, parts.differences.probe, parts.bounds.project
                )
                stack.enter_context(guard)
            return search.apply(problem.solution, problem.function, here.norm, step.vector)
