"""The SNES's own line search, with the application's pre- and post-checks."""

from __future__ import annotations

from contextlib import ExitStack

from petsc4py import PETSc

from ..._petsc.bounds import guarded_residual
from ..._petsc.linesearch import PetscLineSearch
from ..._petsc.matrices import lent_operator
from ..._petsc.snes import Reason, set_reason
from ..._petsc.solvers import lent_pc
from ...records import Ending, Step, Stop
from ..problem.points import Point
from ..problem.problem import Problem, StoppedByApplication
from .line_search import Trial, measure

#: A length from here up counts as the whole step, since a search that minimises never gives 1.
NEARLY_WHOLE = 0.75


def apply_search(
    problem: Problem, here: Point, step: PETSc.Vec, is_newtons: bool
) -> tuple[Point, float] | None:
    """The point that the search finds along a step, and its length. None if it fails."""
    snes, residual = problem.snes, problem.residual
    residual.check_budget()
    residual.show(here)
    calls, residual.shown, residual.last_called = snes.getFunctionEvaluations(), None, None
    length = _apply(problem, here, step)
    if reason := snes.getConvergedReason():
        _end(problem, reason, is_newtons)
    if length is None:
        return None
    problem.project(residual.x)
    # Told to compute no norms, `basic` leaves out the last residual.
    if snes.getFunctionEvaluations() == calls:
        residual.evaluate()
    point = problem.take()
    if point.norm == here.norm:
        # `bt` may have tried a tiny step and rejected it, so its last call was not at this point.
        residual.last_called = None
    return point, length


def search(problem: Problem, here: Point, step: Step, trials: int = 0) -> Trial | None:
    """That search along a step of the window's. It sets its own number of trials."""
    update = problem.snes.getSolutionUpdate()
    step.vector.copy(update)
    found = apply_search(problem, here, update, is_newtons=False)
    if not found:
        return None
    trial = measure(problem, here, step, *found)
    trial = trial._replace(length=1.0) if trial.length >= NEARLY_WHOLE else trial
    # A search such as `basic` accepts a step uphill. That stands only for an inexact Newton step,
    # and not for one from old images.
    return trial if trial.merit_ratio < 1 or (step.fresh and trial.merit_ratio >= 1) else None


def _apply(problem: Problem, here: Point, step: PETSc.Vec) -> float | None:
    """Call SNESLineSearchApply, lending it our operator and bounds. Returns α, or None."""
    snes, storage, residual = problem.snes, problem.storage, problem.residual
    line = PetscLineSearch(snes)
    apply, strict = problem.timed(line.apply), snes.getErrorIfNotConverged()
    if not (storage.bounds or problem.jacobian.is_ours or strict):
        return apply(residual.x, residual.f, here.norm, step)
    with ExitStack() as stack:
        # Raising is left to SNESSolve, as another loop may follow.
        snes.setErrorIfNotConverged(False)
        stack.callback(snes.setErrorIfNotConverged, strict)
        if problem.jacobian.is_ours:
            stack.enter_context(lent_operator(snes, problem.jacobian.operator))
            stack.enter_context(lent_pc(problem.ksp, problem.preconditioner.pc))
        if storage.bounds and storage.differences:
            # The slope that a search expects must leave out the rows that a bound holds.
            problem.model.restrict(residual.f)
            stack.enter_context(line.within_bounds())
            # Not all searches project before they call the residual, nor does MatMFFD.
            stack.enter_context(
                guarded_residual(snes, storage.differences.probe, storage.bounds.project)
            )
        return apply(residual.x, residual.f, here.norm, step)


def _end(problem: Problem, reason: int, is_newtons: bool) -> None:
    """Raise for a reason that was set during the search.

    If an application's check may have set it, the reason stands, with the x that the check left. So
    does success on a Newton step. Any other reason only ends this loop.
    """
    is_applications = problem.facts.edits_steps or (reason > 0 and is_newtons)
    if reason != Reason.DIVERGED_FUNCTION_COUNT and is_applications:
        point = problem.take()
        if point.norm < float("inf"):
            problem.move(point)
        raise StoppedByApplication
    set_reason(problem.snes, 0)
    if reason > 0:
        # `cp` claims success where a step is orthogonal to f, which only Newton's never is.
        raise Stop(Ending.NO_DESCENT)
    is_count = reason == Reason.DIVERGED_FUNCTION_COUNT
    is_domain = reason == Reason.DIVERGED_FUNCTION_DOMAIN
    ending = Ending.OUTSIDE_DOMAIN if is_domain else Ending.NOT_FINITE
    raise Stop(Ending.OUT_OF_EVALUATIONS if is_count else ending)
