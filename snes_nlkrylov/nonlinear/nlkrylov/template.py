"""What the paper's loop and the matrix-free one share: linear updates, Orthomin, endings."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Generator

from ..._petsc.calls import EPSILON
from ...records import Ending, Step, Stop, Task
from ..problem.points import Point
from . import rounding_floor
from .context import OuterIterate, SolveContext
from .line_search import EVENT, MOST_TRIALS, Trial, try_length

Search = Callable[[Point, Step, int], Trial | None]

#: A run of linear steps is checked against f after this many,
CHECK_INTERVAL = 10
#: or once it claims this reduction, since the Jacobian stands still while it lasts.
CHECK_REDUCTION = 0.1
#: Orthomin takes at most so many Gauss-Newton steps, until one gains this part of the first.
GAUSS_NEWTON_STEPS, GAUSS_NEWTON_TOLERANCE = 20, 1e-3
#: A step from old information is cheaper to replace than to shorten.
FEW_TRIALS = 3
#: How far along a predicted step the residual is probed.
PROBE = 0.01
#: Steps measure the error once they have together reduced the residual so far.
EVIDENCE = 1e-3


class StepNormEstimator:
    """A capped inner solve gives short steps far from any root, so several are taken as one."""

    def __init__(self, merit: float) -> None:
        self._path = 0.0
        self._marks = deque([(merit, 0.0)])

    def step_norm(self, length: float, merit: float) -> float:
        self._path += length
        marks = self._marks
        marks.append((merit, self._path))
        while len(marks) > 2 and merit <= EVIDENCE * marks[1][0]:
            marks.popleft()
        return self._path - marks[0][1] if merit <= EVIDENCE * marks[0][0] else math.inf


def linearise(context: SolveContext, here: Point) -> None:
    if context.problem.linearise(here) and context.monitor:
        context.monitor.note("set-up: a new Jacobian", again=True)


def propose(
    context: SolveContext, here: Point, task: Callable[[float], Task], is_linear: bool
) -> Generator[OuterIterate, None, Step]:
    """A step from `here`. Linear updates add up to one long step, and are yielded on the way.

    `task` takes the reduction that is still needed.
    """
    problem, stopping = context.problem, context.stopping
    needed = stopping.target / here.norm
    context.stepper.begin_step(here)
    step = context.stepper.extend_step(here, task(needed))
    for _ in range(CHECK_INTERVAL - 1 if is_linear else 0):
        is_last = problem.snes.getIterationNumber() + 1 >= stopping.max_it
        if is_last or not step.usable or step.eta <= max(CHECK_REDUCTION, needed):
            break
        watch(context, here, step)
        yield OuterIterate(here, math.inf, linear_update=step)
        problem.jacobian.move(here, refill=False)
        gain, step = step.gain, context.stepper.extend_step(here, task(needed / step.eta))
        if not step.usable:
            step = step._replace(gain=gain)  # the run has come to a halt, and still holds its steps
            break
    return step


def watch(context: SolveContext, here: Point, step: Step) -> None:
    if context.monitor:
        context.monitor.measure(context.problem, context.window, here, step)


def agrees(step: Step, trial: Trial | None, theta: float) -> bool:
    """Whether the linear residual is the true one: the paper's angle test, and equal lengths."""
    # ‖a - b‖² = 2‖a‖‖b‖(1 - cos) + (‖a‖ - ‖b‖)²
    return bool(
        trial
        and trial.length == 1
        and trial.model_error**2 < 2 * theta * trial.merit_ratio * step.eta
    )


def descend(context: SolveContext, search: Search, here: Point, step: Step) -> Trial | None:
    """Search along a step of the window's. Raises if rounding is what holds f up."""
    problem, stol = context.problem, min(context.stopping.stol, EPSILON**0.5)
    watch(context, here, step)
    (x_norm,) = problem.space.norms(problem.model.without_units(here.x))
    problem.model.to_change_of_x(step.vector)
    with EVENT:
        if step.usable and step.norm < stol * x_norm:
            trial = search(here, step, 1)
            if trial and trial.merit_ratio <= (1 + step.eta) / 2:
                return trial
            if not step.fresh:
                return None
            if rounding_floor.step_is_noise(problem, here, step, stol):
                raise Stop(Ending.ROUNDING_FLOOR)
        trial = (
            search(here, step, MOST_TRIALS if step.fresh else FEW_TRIALS) if step.usable else None
        )
        if step.fresh and not trial:
            _diagnose(context, here, step)
    return trial


def _diagnose(context: SolveContext, here: Point, step: Step) -> None:
    problem = context.problem
    if step.usable and not math.isfinite(problem.space.norms(problem.residual.f)[0]):
        raise Stop(problem.why_not_finite())
    if rounding_floor.residual_is_noise(problem, here):
        raise Stop(Ending.ROUNDING_FLOOR)


def gauss_newton(context: SolveContext, search: Search, trial: Trial, first: Step) -> Trial:
    """Orthomin's further steps over the window, each with new images."""
    problem, window = context.problem, context.window
    for _ in range(GAUSS_NEWTON_STEPS - 1):
        here = problem.move(trial.point)
        if here.norm <= context.stopping.target:
            break
        try:
            linearise(context, here)
            context.stepper.refresh(window.capacity)
            context.stepper.begin_step(here)
            step = window.minimise(here.merit)
            problem.model.to_change_of_x(step.vector)
            gains = step.usable and step.gain > GAUSS_NEWTON_TOLERANCE * first.gain
            better = search(here, step, FEW_TRIALS) if gains else None
        except Stop:
            break  # the SNES must hear of this point; the next iteration meets the fault again
        if not better:
            break
        trial = better
    return trial


def iterate(
    context: SolveContext,
    estimator: StepNormEstimator,
    step: Step,
    trial: Trial,
    may_converge: bool,
) -> OuterIterate:
    problem, point = context.problem, trial.point
    norm = estimator.step_norm(trial.length * step.norm, point.merit)
    if problem.storage.scale:
        norm *= problem.space.norms(point.x)[0] / (trial.x_norm or 1)
    is_trusted = context.stopping.trusts_small_steps
    return OuterIterate(point, norm if is_trusted else math.inf, trial.length, may_converge)


def after_hooks(context: SolveContext, here: Point) -> Point:
    """A hook may change the equations without telling, and the window is then of others."""
    problem = context.problem
    point = problem.after_hooks(here)
    if point is not here or (problem.facts.has_update_hook and problem.refresh(here)):
        context.window.restart("the problem changed")
    return point


def predict(context: SolveContext, here: Point) -> tuple[Point, Trial | None]:
    """Take the step that earlier solves predict, if a probe shows it to be an inexact Newton step.

    One that is not might lead to another root.
    """
    problem, vector = context.problem, context.window.inbox.direction
    if problem.facts.has_hooks or problem.facts.edits_steps:
        return here, None
    if not (context.past and here is problem.points.start and context.past.predict(here, vector)):
        return here, None
    problem.activate(here)
    problem.model.choose_frame()
    problem.model.express(here)
    context.window.residual.zeroEntries()
    step = Step(vector, context.window.residual, 0, 0.0, 0.0, fresh=False)
    if not try_length(problem, here, step, PROBE).model_error <= PROBE / 2:
        return here, None
    trial = try_length(problem, here, step, 1.0)
    if not trial.merit_ratio < 1:
        return here, None
    if context.monitor:
        context.monitor.note("recycled step")
    return problem.move(trial.point), trial
