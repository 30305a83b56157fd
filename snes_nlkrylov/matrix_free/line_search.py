"""Our own line searches along x - α·step. They judge by ‖g‖, and return None if they fail."""

from __future__ import annotations

import math
from contextlib import ExitStack
from typing import NamedTuple

from petsc4py import PETSc

from .._petsc.bounds import guarded_residual
from .._petsc.calls import TINY
from .._petsc.linesearch import PetscLineSearch
from .._petsc.matrices import lent_operator
from .._petsc.pc import lent_pc
from .._petsc.snes import Reason, set_reason
from ..records import Ending, Step, Stop
from .problem import Problem, StoppedByApplication
from .residual import Point

#: The paper's c₁ in Armijo's condition.
SUFFICIENT_DECREASE = 1e-3
#: The most lengths that a search tries.
MOST_TRIALS = 20
#: Backtracking multiplies the length by a factor between these two.
SMALLEST_FACTOR, LARGEST_FACTOR = 0.1, 0.5
#: The first factor is at least this. A parabola cuts too much where f grows faster than it does,
#: and one more trial is cheap.
SMALLEST_FIRST_FACTOR = 0.4
#: The factor where there is nothing to interpolate, as after a residual that is not finite.
BLIND_FACTOR = 0.25

SEARCH_EVENT = PETSc.Log.Event("NLKrylovSearch")


class Trial(NamedTuple):
    """A point that a search has tried, with its residual g₊ measured against the g before."""

    point: Point
    #: The α of x - α·step.
    length: float
    #: ‖g₊‖/‖g‖; NaN if the point is not finite.
    merit_ratio: float
    #: ‖g₊ - what the model expects‖/‖g‖.
    model_error: float
    #: ⟨g, g₊⟩/‖g‖².
    overlap: float
    #: ‖x₊‖, in units of the scale if there is one.
    x_norm: float


def decreases_enough(trial: Trial, slope: float) -> bool:
    """Armijo's condition. `slope` is the paper's ζ/‖g‖², the initial rate of descent."""
    ratio = trial.merit_ratio
    return ratio < 1 and ratio * ratio <= 1 - SUFFICIENT_DECREASE * trial.length * slope


def try_length(problem: Problem, here: Point, step: Step, length: float) -> Trial:
    """Evaluate the residual at x - length·step."""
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
    """The paper's algorithm "Armijo-Goldstein-Linesearch", with its rule for the first length.

    It is a class because that length carries over from one search to the next.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._first_length = problem, 1.0

    def __call__(self, here: Point, step: Step, trials: int) -> Trial | None:
        first = self._first_length
        trial = try_length(self._problem, here, step, first)
        # Estimate ζ/‖g‖² by a difference, or by the linear model if the trial is not finite.
        slope = (1 - trial.overlap) / first
        if not math.isfinite(slope):
            slope = 1 - step.eta**2
        elif slope < 0:
            # The step leads uphill, so go the other way.
            step.vector.scale(-1.0)
            slope, trial = -slope, try_length(self._problem, here, step, first)
        # The paper halves any step, so steps from old images get all the trials too.
        for _ in range(MOST_TRIALS if trials > 1 else 0):
            if decreases_enough(trial, slope):
                break
            trial = try_length(self._problem, here, step, trial.length / 2)
        if not decreases_enough(trial, slope):
            return None
        self._first_length = min(1.0, 2 * first) if trial.length == first else first / 2
        return trial


def backtrack(problem: Problem, here: Point, step: Step, trials: int) -> Trial | None:
    """Backtracking with quadratic interpolation of ‖g‖², until Armijo's condition holds."""
    length, slope = 1.0, max(1 - step.eta**2, 0.0)
    for _ in range(trials):
        trial = try_length(problem, here, step, length)
        if decreases_enough(trial, slope):
            return trial
        # This is how far ‖g₊‖²/‖g‖² lies above its tangent at α = 0.
        excess = trial.merit_ratio * trial.merit_ratio - 1 + 2 * length * slope
        if 0 < excess < math.inf:
            smallest = SMALLEST_FIRST_FACTOR if length == 1 else SMALLEST_FACTOR
            length *= min(max(length * slope / excess, smallest), LARGEST_FACTOR)
        else:
            length *= BLIND_FACTOR
    return None


# The SNES's own line search, with the application's pre- and post-checks.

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
