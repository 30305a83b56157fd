"""What the paper's loop and the matrix-free one share: linear updates, Orthomin, endings."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator

from ..._petsc.calls import EPSILON
from ...records import Ending, Iterate, Point, Step, Stop, Task, Trial
from . import floor
from .gauge import Gauge
from .tools import Tools
from .trial import EVENT, MOST_TRIALS, try_length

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


def linearise(tools: Tools, here: Point) -> None:
    if tools.problem.linearise(here) and tools.monitor:
        tools.monitor.note("set-up: a new Jacobian", again=True)


def propose(
    tools: Tools, here: Point, task: Callable[[float], Task], is_linear: bool
) -> Generator[Iterate, None, Step]:
    """A step from `here`. Linear updates add up to one long step, and are yielded on the way.

    `task` takes the reduction that is still needed.
    """
    problem, stopping = tools.problem, tools.stopping
    needed = stopping.target / here.norm
    tools.template.begin_step(here)
    step = tools.template.cycle(here, task(needed))
    for _ in range(CHECK_INTERVAL - 1 if is_linear else 0):
        is_last = problem.snes.getIterationNumber() + 1 >= stopping.max_it
        if is_last or not step.usable or step.eta <= max(CHECK_REDUCTION, needed):
            break
        watch(tools, here, step)
        yield Iterate(here, math.inf, unchecked=step)
        problem.jacobian.move(here, refill=False)
        gain, step = step.gain, tools.template.cycle(here, task(needed / step.eta))
        if not step.usable:
            step = step._replace(gain=gain)  # the run has come to a halt, and still holds its steps
            break
    return step


def watch(tools: Tools, here: Point, step: Step) -> None:
    if tools.monitor:
        tools.monitor.measure(tools.problem, tools.window, here, step)


def agrees(step: Step, trial: Trial | None, theta: float) -> bool:
    """Whether the linear residual is the true one: the paper's angle test, and equal lengths."""
    # ‖a - b‖² = 2‖a‖‖b‖(1 - cos) + (‖a‖ - ‖b‖)²
    return bool(
        trial and trial.length == 1 and trial.model_error**2 < 2 * theta * trial.ratio * step.eta
    )


def descend(tools: Tools, search: Search, here: Point, step: Step) -> Trial | None:
    """Search along a step of the window's. Raises if rounding is what holds f up."""
    problem, stol = tools.problem, min(tools.stopping.stol, EPSILON**0.5)
    watch(tools, here, step)
    (x_norm,) = problem.space.norms(problem.model.without_units(here.x))
    problem.model.to_change_of_x(step.vector)
    with EVENT:
        if step.usable and step.norm < stol * x_norm:
            trial = search(here, step, 1)
            if trial and trial.ratio <= (1 + step.eta) / 2:
                return trial
            if not step.fresh:
                return None
            if floor.step_is_noise(problem, here, step, stol):
                raise Stop(Ending.ROUNDING_FLOOR)
        trial = (
            search(here, step, MOST_TRIALS if step.fresh else FEW_TRIALS) if step.usable else None
        )
        if step.fresh and not trial:
            _diagnose(tools, here, step)
    return trial


def _diagnose(tools: Tools, here: Point, step: Step) -> None:
    problem = tools.problem
    if step.usable and not math.isfinite(problem.space.norms(problem.residual.f)[0]):
        raise Stop(problem.why_not_finite())
    if floor.residual_is_noise(problem, here):
        raise Stop(Ending.ROUNDING_FLOOR)


def gauss_newton(tools: Tools, search: Search, trial: Trial, first: Step) -> Trial:
    """Orthomin's further steps over the window, each with new images."""
    problem, window = tools.problem, tools.window
    for _ in range(GAUSS_NEWTON_STEPS - 1):
        here = problem.move(trial.point)
        if here.norm <= tools.stopping.target:
            break
        try:
            linearise(tools, here)
            tools.template.refresh(window.capacity)
            tools.template.begin_step(here)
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


def iterate(tools: Tools, gauge: Gauge, step: Step, trial: Trial, may_converge: bool) -> Iterate:
    problem, point = tools.problem, trial.point
    norm = gauge.step_norm(trial.length * step.norm, point.merit)
    if problem.parts.scale:
        norm *= problem.space.norms(point.x)[0] / (trial.x_norm or 1)
    is_trusted = tools.stopping.trusts_small_steps
    return Iterate(point, norm if is_trusted else math.inf, trial.length, may_converge)


def after_hooks(tools: Tools, here: Point) -> Point:
    """A hook may change the equations without telling, and the window is then of others."""
    problem = tools.problem
    point = problem.after_hooks(here)
    if point is not here or (problem.facts.has_update_hook and problem.refresh(here)):
        tools.window.restart("the problem changed")
    return point


def predict(tools: Tools, here: Point) -> tuple[Point, Trial | None]:
    """Take the step that earlier solves predict, if a probe shows it to be an inexact Newton step.

    One that is not might lead to another root.
    """
    problem, vector = tools.problem, tools.window.inbox.direction
    if problem.facts.has_hooks or problem.facts.edits_steps:
        return here, None
    if not (tools.past and here is problem.points.start and tools.past.predict(here, vector)):
        return here, None
    problem.activate(here)
    problem.model.choose_frame()
    problem.model.express(here)
    tools.window.residual.zeroEntries()
    step = Step(vector, tools.window.residual, 0, 0.0, 0.0, fresh=False)
    if not try_length(problem, here, step, PROBE).model_error <= PROBE / 2:
        return here, None
    trial = try_length(problem, here, step, 1.0)
    if not trial.ratio < 1:
        return here, None
    if tools.monitor:
        tools.monitor.note("recycled step")
    return problem.move(trial.point), trial
